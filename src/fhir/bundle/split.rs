//! Cuts a Bundle of any length into windows, each a small Bundle of its own.
//!
//! It only finds where entries end. Every byte lands in some window, and the tree's
//! reader judges the window, so a cut in the wrong place can only cause a refusal.

use super::json_scan::JsonScanner;
use super::xml_scan::XmlScanner;
use crate::fhir::media::Format;
use crate::fhir::schema;
use crate::fhir::tree::{self, Malformed, Tree};

/// Some consecutive members and entries of a Bundle.
pub(crate) struct Window {
    bytes: Vec<u8>,
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
}

impl Window {
    pub(crate) fn parse(&self, nesting: usize) -> Result<Tree<'_>, Malformed> {
        Tree::parse_as(&self.bytes, nesting, schema::resource("Bundle"))
    }

    /// The window as JSON, whose parts, unlike XML's, depend on no prefix declared around them.
    pub(crate) fn into_json(self, nesting: usize) -> Result<Self, Malformed> {
        Ok(Self { bytes: tree::as_json(self.bytes, nesting)?, ..self })
    }
}

/// Finds the places between entries, in one format.
pub(super) trait Scanner: Send + Sync {
    /// Reads on to the end of `buffer`.
    fn scan(&mut self, buffer: &[u8]);

    /// The most bytes that it has seen between two such places.
    fn longest_piece(&self) -> usize;

    /// Takes all before the last such place out of `buffer`, and makes both parts Bundles.
    fn cut(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>>;
}

pub(crate) struct Splitter {
    window_bytes: usize,
    resource_bytes: usize,
    buffer: Vec<u8>,
    is_first: bool,
    scanner: Option<Box<dyn Scanner>>,
}

impl Splitter {
    /// A Bundle of up to `window_bytes` stays whole. No entry may pass `resource_bytes`.
    pub(crate) fn new(window_bytes: usize, resource_bytes: usize) -> Self {
        let window_bytes = window_bytes.min(resource_bytes);
        Self { window_bytes, resource_bytes, buffer: Vec::new(), is_first: true, scanner: None }
    }

    pub(crate) fn reserve(&mut self, bytes: usize) {
        self.buffer.reserve(bytes);
    }

    /// Takes more of the body, and gives a window if one is full.
    pub(crate) fn push(&mut self, chunk: &[u8]) -> Result<Option<Window>, Malformed> {
        self.buffer.extend_from_slice(chunk);
        if self.buffer.len() <= self.window_bytes {
            return Ok(None);
        }
        let scanner = self.scanner.get_or_insert_with(|| match Format::of(&self.buffer) {
            Format::Json => Box::new(JsonScanner::default()),
            Format::Xml => Box::new(XmlScanner::default()),
        });
        scanner.scan(&self.buffer);
        if scanner.longest_piece() > self.resource_bytes {
            return Err(Malformed::Size(self.resource_bytes));
        }
        let Some(bytes) = scanner.cut(&mut self.buffer) else { return Ok(None) };
        Ok(Some(Window { bytes, is_first: std::mem::take(&mut self.is_first), is_last: false }))
    }

    /// What is left when the body has ended.
    pub(crate) fn finish(&mut self) -> Window {
        Window { bytes: std::mem::take(&mut self.buffer), is_first: self.is_first, is_last: true }
    }
}

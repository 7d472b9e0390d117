//! Cuts a Bundle of any length into windows, each a small Bundle of its own.
//!
//! It only finds where entries end. Every byte lands in some window, and the tree's
//! reader judges the window, so a cut in the wrong place can only cause a refusal.

use crate::fhir::schema;
use crate::fhir::tree::{Malformed, Tree};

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
}

pub(crate) struct Splitter {
    window_bytes: usize,
    resource_bytes: usize,
    buffer: Vec<u8>,
    is_first: bool,
    scanner: JsonScanner,
}

impl Splitter {
    /// A Bundle of up to `window_bytes` stays whole. No entry may pass `resource_bytes`.
    pub(crate) fn new(window_bytes: usize, resource_bytes: usize) -> Self {
        let window_bytes = window_bytes.min(resource_bytes);
        Self {
            window_bytes,
            resource_bytes,
            buffer: Vec::new(),
            is_first: true,
            scanner: JsonScanner::default(),
        }
    }

    /// Takes more of the body, and gives a window if one is full.
    pub(crate) fn push(&mut self, chunk: &[u8]) -> Result<Option<Window>, Malformed> {
        self.buffer.extend_from_slice(chunk);
        if self.buffer.len() <= self.window_bytes {
            return Ok(None);
        }
        self.scanner.scan(&self.buffer);
        if self.scanner.longest_piece() > self.resource_bytes {
            return Err(Malformed::Size(self.resource_bytes));
        }
        let Some(bytes) = self.scanner.cut(&mut self.buffer) else { return Ok(None) };
        Ok(Some(Window { bytes, is_first: std::mem::take(&mut self.is_first), is_last: false }))
    }

    /// What is left when the body has ended.
    pub(crate) fn finish(&mut self) -> Window {
        Window { bytes: std::mem::take(&mut self.buffer), is_first: self.is_first, is_last: true }
    }
}

#[derive(Default)]
struct JsonScanner {
    at: usize,
    depth: usize,
    in_string: bool,
    /// Where the name of the Bundle's current member starts.
    member: usize,
    in_entries: bool,
    /// The last comma between two entries.
    comma: Option<usize>,
    longest: usize,
}

impl JsonScanner {
    const OPENING: &[u8] = b"{\"entry\":[";

    fn scan(&mut self, buffer: &[u8]) {
        while let Some(rest) = buffer.get(self.at..).filter(|rest| !rest.is_empty()) {
            if self.in_string {
                let found = memchr::memchr2(b'"', b'\\', rest);
                let is_escape = found.and_then(|at| rest.get(at)) == Some(&b'\\');
                self.in_string = found.is_none() || is_escape;
                self.at += found.map_or(rest.len(), |at| at + 1 + usize::from(is_escape));
                continue;
            }
            match (rest.first(), self.depth) {
                (Some(b'"'), depth) => {
                    self.in_string = true;
                    self.member = if depth == 1 { self.at } else { self.member };
                }
                (Some(b'['), 1) => {
                    let name = buffer
                        .get(self.member..self.at)
                        .and_then(|text| text.trim_ascii_end().strip_suffix(b":"));
                    self.in_entries = name.is_some_and(|name| {
                        serde_json::from_slice::<String>(name).is_ok_and(|name| name == "entry")
                    });
                    self.depth += 1;
                }
                (Some(b'[' | b'{'), _) => self.depth += 1,
                (Some(b']' | b'}'), depth) => {
                    self.depth = depth.saturating_sub(1);
                    self.in_entries &= depth > 2;
                }
                (Some(b','), 2) if self.in_entries => {
                    self.longest = self.longest_piece();
                    self.comma = Some(self.at);
                }
                _ => {}
            }
            self.at += 1;
        }
    }

    fn longest_piece(&self) -> usize {
        self.longest.max(self.at - self.comma.unwrap_or(0))
    }

    /// Takes all before the last comma out of `buffer`, and makes both parts Bundles.
    fn cut(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let comma = self.comma?;
        let after = buffer.get(comma + 1..)?;
        // With no entry after it, the comma is an error that the cut would mend.
        after.trim_ascii_start().first().filter(|&&byte| byte != b']')?;
        let mut window = std::mem::replace(buffer, [Self::OPENING, after].concat());
        window.truncate(comma);
        if window.trim_ascii_end().ends_with(b"[") {
            window.push(b',');
        }
        window.extend_from_slice(b"]}");
        let moved = |at: usize| (at + Self::OPENING.len()).saturating_sub(comma + 1);
        (self.at, self.member, self.comma) = (moved(self.at), moved(self.member), None);
        Some(window)
    }
}

//! Writes one Bundle out of the parts of several.

use serde_json::Value;

use crate::fhir::schema;
use crate::fhir::tree::{Edits, Node};

/// Parts of one name must come one after another.
#[derive(Default)]
pub(crate) struct Joiner {
    out: String,
    /// The name of the last part, and whether it opened a list.
    last: Option<(String, bool)>,
}

impl Joiner {
    /// Begins a Bundle of this type.
    pub(crate) fn bundle(kind: &str) -> Self {
        let mut joiner = Self::default();
        joiner.push_new("resourceType", &"Bundle".into());
        joiner.push_new("type", &kind.into());
        joiner
    }

    /// Adds a child of some Bundle, with `edits` made.
    pub(crate) fn push(&mut self, part: Node<'_>, edits: &Edits) {
        if !edits.removes(part) {
            self.begin(part.name(), part.is_listed());
            part.write(edits, &mut self.out);
        }
    }

    /// Adds new content, given in FHIR's JSON form.
    pub(crate) fn push_new(&mut self, name: &str, content: &Value) {
        self.push_text(name, &content.to_string());
    }

    /// Adds a part that [`Node::to_text`] wrote.
    pub(crate) fn push_text(&mut self, name: &str, content: &str) {
        let element = schema::resource("Bundle").and_then(|bundle| bundle.element(name));
        self.begin(name, element.is_some_and(schema::Element::repeats));
        self.out.push_str(content);
    }

    fn begin(&mut self, name: &str, is_listed: bool) {
        self.out.push_str(match &self.last {
            None => "{",
            Some((last, true)) if last == name => return self.out.push(','),
            Some((_, true)) => "],",
            Some((_, false)) => ",",
        });
        self.out.push_str(&Value::from(name).to_string());
        self.out.push_str(if is_listed { ":[" } else { ":" });
        self.last = Some((name.to_owned(), is_listed));
    }

    /// What has been written since the last call.
    pub(crate) fn take(&mut self) -> String {
        std::mem::take(&mut self.out)
    }

    /// The rest, with the Bundle closed.
    pub(crate) fn finish(&mut self) -> String {
        self.out.push_str(match self.last {
            None => "{}",
            Some((_, true)) => "]}",
            Some((_, false)) => "}",
        });
        self.take()
    }
}

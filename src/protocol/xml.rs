//! Small XML messages, read whole. No error quotes what it could not read.

use uppsala::{Document, NodeId, Parser};

#[derive(Clone, Copy)]
pub(crate) struct Element<'d> {
    pub(crate) document: &'d Document<'d>,
    pub(crate) id: NodeId,
}

pub(crate) fn parse(text: &str) -> Result<Document<'_>, String> {
    let parser = Parser::new().with_forbid_dtd(true).with_max_depth(32);
    parser
        .parse(text.trim_start_matches('\u{feff}'))
        .map_err(|_| "it is not well-formed XML, or has a DTD".into())
}

/// For an attribute's value, or an element's text.
pub(crate) fn escape(text: &str) -> std::borrow::Cow<'_, str> {
    quick_xml::escape::escape(text)
}

impl<'d> Element<'d> {
    pub(crate) fn root(document: &'d Document<'d>) -> Self {
        Self { document, id: document.document_element().unwrap_or(document.root()) }
    }

    pub(crate) fn is(self, namespace: &str, name: &str) -> bool {
        self.document
            .element(self.id)
            .is_some_and(|element| element.matches_name_ns(namespace, name))
    }

    pub(crate) fn children(self) -> impl Iterator<Item = Self> {
        let elements = self
            .document
            .children(self.id)
            .into_iter()
            .filter(move |id| self.document.element(*id).is_some());
        elements.map(move |id| Self { id, ..self })
    }

    pub(crate) fn all(self, namespace: &str, name: &str) -> Vec<Self> {
        self.children().filter(|child| child.is(namespace, name)).collect()
    }

    /// The child of this name, of which there must be exactly one.
    pub(crate) fn one(self, namespace: &str, name: &str) -> Result<Self, String> {
        match self.all(namespace, name)[..] {
            [only] => Ok(only),
            _ => Err(format!("it must have exactly one <{name}> in its place")),
        }
    }

    /// The attributes that are in no namespace.
    pub(crate) fn attributes(self) -> impl Iterator<Item = (&'d str, &'d str)> {
        let all =
            self.document.element(self.id).into_iter().flat_map(|element| &element.attributes);
        all.filter(|one| one.name.namespace_uri.is_none())
            .map(|one| (&*one.name.local_name, &*one.value))
    }

    pub(crate) fn attribute(self, name: &str) -> Option<&'d str> {
        self.attributes().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    pub(crate) fn required(self, name: &str) -> Result<&'d str, String> {
        self.attribute(name).ok_or_else(|| format!("the attribute `{name}` is missing"))
    }

    /// Refuses an attribute that would be passed over.
    pub(crate) fn has_only(self, names: &[&str]) -> Result<Self, String> {
        match self.attributes().all(|(name, _)| names.contains(&name)) {
            true => Ok(self),
            false => {
                Err(format!("an element has another attribute than these: {}", names.join(", ")))
            }
        }
    }

    /// All of it: a comment, which no signature covers, cannot cut it short.
    pub(crate) fn text(self) -> String {
        self.document.text_content_deep(self.id).trim().into()
    }
}

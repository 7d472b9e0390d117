//! Changes to a document, recorded in terms of elements and not of bytes.

use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::Value;

use super::{Node, Shape};
use crate::fhir::schema::Element;

/// The changes to one [`super::Tree`]. New content is given in FHIR's JSON form.
#[derive(Default)]
pub(crate) struct Edits {
    /// `None` removes the element.
    changes: FxHashMap<u32, Option<String>>,
    additions: FxHashMap<u32, Vec<(&'static str, String)>>,
    /// Slots with a change somewhere inside.
    touched: FxHashSet<u32>,
}

impl Edits {
    /// Removes an element, and with it any that is left empty.
    pub(crate) fn remove(&mut self, node: Node<'_>) {
        self.change(node, None);
    }

    pub(crate) fn replace(&mut self, node: Node<'_>, content: impl Into<Value>) {
        self.replace_text(node, content.into().to_string());
    }

    /// Like [`Self::replace`], with JSON text, whose decimals stay as they are written.
    pub(crate) fn replace_text(&mut self, node: Node<'_>, content: String) {
        self.change(node, Some(content));
    }

    /// Adds an element, after any others of its name.
    pub(crate) fn add(&mut self, parent: Node<'_>, name: &'static str, content: impl Into<Value>) {
        self.add_text(parent, name, content.into().to_string());
    }

    /// Like [`Self::add`], with JSON text.
    pub(crate) fn add_text(&mut self, parent: Node<'_>, name: &'static str, content: String) {
        let list = parent
            .members()
            .find(|member| member.name() == name && member.slot().shape == Shape::Array);
        let host = list.unwrap_or(parent);
        self.additions.entry(host.at).or_default().push((name, content));
        self.touched.insert(host.at);
        self.touch(host);
    }

    /// Makes `content` the only element of this name.
    pub(crate) fn set(&mut self, parent: Node<'_>, name: &'static str, content: impl Into<Value>) {
        let mut present = parent.all(name);
        match present.next() {
            Some(first) => self.replace(first, content),
            None => self.add(parent, name, content),
        }
        present.for_each(|other| self.remove(other));
    }

    pub(crate) fn remove_all(&mut self, parent: Node<'_>, name: &str) {
        parent.all(name).for_each(|node| self.remove(node));
    }

    /// Takes back those additions to `parent` that are `unwanted`.
    pub(crate) fn retract(&mut self, parent: Node<'_>, unwanted: impl Fn(&Element) -> bool) {
        let lists = parent.members().filter(|member| member.slot().shape == Shape::Array);
        for host in lists.chain([parent]) {
            if let Some(added) = self.additions.get_mut(&host.at) {
                added.retain(|(name, _)| !parent.element_named(name).is_some_and(&unwanted));
            }
        }
    }

    /// Whether the element has been removed or replaced, so that its content no longer matters.
    pub(crate) fn settles(&self, node: Node<'_>) -> bool {
        self.changes.contains_key(&node.at)
    }

    fn change(&mut self, node: Node<'_>, content: Option<String>) {
        self.changes.insert(node.at, content);
        self.touch(node);
    }

    fn touch(&mut self, node: Node<'_>) {
        for outer in node.enclosing() {
            if !self.touched.insert(outer.at) {
                break;
            }
        }
    }

    /// Whether nothing is left of the element.
    pub(crate) fn removes(&self, node: Node<'_>) -> bool {
        match self.changes.get(&node.at) {
            Some(content) => content.is_none(),
            None => {
                let mut content = node
                    .members()
                    .filter(|member| !matches!(member.slot().shape, Shape::Close | Shape::Comment));
                self.touches(node)
                    && self.added(node).is_empty()
                    && content.all(|member| self.removes(member))
            }
        }
    }

    /// The JSON text that takes the element's place.
    pub(crate) fn replacement(&self, node: Node<'_>) -> Option<&str> {
        self.changes.get(&node.at)?.as_deref()
    }

    /// Whether something inside the element has changed.
    pub(crate) fn touches(&self, node: Node<'_>) -> bool {
        self.touched.contains(&node.at)
    }

    pub(super) fn added(&self, node: Node<'_>) -> &[(&'static str, String)] {
        self.additions.get(&node.at).map_or(&[], Vec::as_slice)
    }
}

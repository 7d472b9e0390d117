//! Writes XML again, copying every byte that no edit concerns.

use super::to_xml::{self, escape};
use super::{Edits, Node, Shape, Span};
use crate::fhir::schema::Element;

pub(super) fn write(node: Node<'_>, edits: &Edits, out: &mut String) {
    let slot = node.slot();
    let replacement = edits.replacement(node);
    let text = replacement.and_then(|content| serde_json::from_str::<String>(content).ok());
    match (slot.shape, replacement, text) {
        (Shape::Attribute, _, Some(text)) => out.push_str(&escape(&text)),
        (Shape::Comment, _, Some(text)) => out.push_str(&text.replace("--", "- -")),
        (Shape::Xhtml, _, Some(text)) => out.push_str(&text),
        // A primitive keeps its extensions.
        (Shape::Object, _, Some(text)) if node.value().is_some() => {
            write_members(node, Some(&text), edits, out)
        }
        (_, Some(content), _) => {
            new_element(node.parent().unwrap_or(node), node.name(), content, out)
        }
        _ if edits.touches(node) => write_members(node, None, edits, out),
        _ => out.push_str(slot.value.of(node.tree.source)),
    }
}

fn write_members(node: Node<'_>, new_value: Option<&str>, edits: &Edits, out: &mut String) {
    let between = |start, end| Span { start, end }.of(node.tree.source);
    let order = |element: Option<&Element>| element.map_or(usize::MAX, |element| element.order);
    let mut added: Vec<_> = edits.added(node).iter().collect();
    added.sort_by_key(|(name, _)| order(node.element_named(name)));
    let (mut added, mut copied) = (added.into_iter().peekable(), node.slot().value.start);

    for member in node.members() {
        let slot = member.slot();
        let gap = between(copied, slot.start);
        copied = member.end();
        let is_element = matches!(slot.shape, Shape::Object | Shape::Xhtml | Shape::Close);
        let is_removed = edits.removes(member);
        out.push_str(if is_removed { gap.trim_end() } else { gap });

        let is_self_closing = slot.shape == Shape::Close
            && between(slot.start, copied) == "/>"
            && added.peek().is_some();
        out.push_str(if is_self_closing { ">" } else { "" });
        while let Some((name, content)) = added.next_if(|(name, _)| {
            is_element && order(node.element_named(name)) < order(member.element())
        }) {
            new_element(node, name, content, out);
        }
        match new_value {
            _ if is_removed => {}
            _ if is_self_closing => out.extend(["</", qualified_name(node), ">"]),
            Some(text) if slot.shape == Shape::Value => {
                out.extend(["value=\"", &escape(text), "\""])
            }
            _ => {
                out.push_str(between(slot.start, slot.value.start));
                write(member, edits, out);
                out.push_str(between(slot.value.end, copied));
            }
        }
    }
    out.push_str(between(copied, node.slot().value.end));
}

/// The name in the tag that holds the node's children, with its prefix.
fn qualified_name<'t>(node: Node<'t>) -> &'t str {
    let name = node
        .members()
        .find(|member| member.slot().shape == Shape::Tag)
        .map_or(node.slot().name, |tag| tag.slot().value);
    let up_to_name = Span { start: 0, end: name.end }.of(node.tree.source);
    up_to_name.rsplit('<').next().unwrap_or("")
}

fn new_element(parent: Node<'_>, name: &str, content: &str, out: &mut String) {
    let prefix = qualified_name(parent)
        .split_inclusive(':')
        .next()
        .filter(|prefix| prefix.ends_with(':'))
        .unwrap_or("");
    to_xml::fragment(parent.slot().of_type, name, content, prefix, out);
}

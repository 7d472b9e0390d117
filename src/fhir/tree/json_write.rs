//! Writes JSON again, copying every byte that no edit concerns.

use std::fmt::Write;

use super::{Edits, Node, Shape, Span};

pub(super) fn write(node: Node<'_>, edits: &Edits, out: &mut String) {
    if let Some(content) = edits.replacement(node) {
        out.push_str(content);
    } else if edits.touches(node) {
        write_members(node, edits, out);
    } else {
        out.push_str(node.slot().value.of(node.tree.source));
    }
}

fn write_members(node: Node<'_>, edits: &Edits, out: &mut String) {
    let between = |start, end| Span { start, end }.of(node.tree.source);
    let whole = node.slot().value;
    let first = node.members().next().map_or(whole.start + 1, |member| member.slot().start);
    out.push_str(between(whole.start, first));

    let (mut previous_end, mut is_empty) = (first, true);
    for member in node.members() {
        let slot = member.slot();
        if !edits.removes(member) {
            // From the end of the member before, to take the comma and the name along.
            out.push_str(between(
                if is_empty { slot.start } else { previous_end },
                slot.value.start,
            ));
            write(member, edits, out);
            is_empty = false;
        }
        previous_end = slot.value.end;
    }

    let mut added = edits.added(node);
    while let Some((name, _)) = added.first() {
        let (items, rest) =
            added.split_at(added.iter().take_while(|(other, _)| other == name).count());
        let items = items.iter().map(|(_, content)| content.as_str()).collect::<Vec<_>>().join(",");
        let comma = if is_empty { "" } else { "," };
        let element = node.element_named(name);
        let _ = match node.slot().shape {
            Shape::Array => write!(out, "{comma}{items}"),
            _ if element.is_some_and(|element| element.repeats()) => {
                write!(out, "{comma}\"{name}\":[{items}]")
            }
            _ => write!(out, "{comma}\"{name}\":{items}"),
        };
        (added, is_empty) = (rest, false);
    }
    out.push_str(between(previous_end, whole.end));
}

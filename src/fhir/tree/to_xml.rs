//! FHIR's JSON, written as its XML.

use std::borrow::Cow;

use super::xml_read::FHIR;
use super::{Malformed, Node, Shape, Tree, xhtml};
use crate::fhir::schema::{Holds, Type};

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

pub(super) fn document(root: Node<'_>) -> Result<String, Malformed> {
    let (name, mut out) =
        (name(root.text("resourceType").unwrap_or_default())?, DECLARATION.to_owned());
    out.extend(["<", &name, " xmlns=\"", FHIR, "\">"]);
    children(root, "", &mut out)?;
    out.extend(["</", &name, ">"]);
    Ok(out)
}

/// One new element of a parent of this type. Its content is the rules' own, and so is sound.
pub(super) fn fragment(
    parent: Option<&'static Type>,
    name: &str,
    content: &str,
    prefix: &str,
    out: &mut String,
) {
    let wrapped = format!("{{{}:{content}}}", serde_json::Value::from(name));
    if let Ok(tree) =
        Tree::parse_as(wrapped.as_bytes(), 32, parent.or(crate::fhir::schema::named("Element")))
    {
        let _ = tree
            .root()
            .children()
            .try_for_each(|child| element(name, Some(child), None, prefix, out));
    }
}

/// The elements inside `node`, in R4's order.
pub(super) fn children(node: Node<'_>, prefix: &str, out: &mut String) -> Result<(), Malformed> {
    let mut groups: Vec<(&str, Vec<Node<'_>>, Vec<Node<'_>>)> = Vec::new();
    for member in node
        .members()
        .filter(|member| member.name() != "resourceType" && !is_attribute(node, member.name()))
    {
        let items = if member.slot().shape == Shape::Array {
            member.children().collect()
        } else {
            vec![member]
        };
        match member.name().strip_prefix('_') {
            Some(name) => groups.push((name, Vec::new(), items)),
            None => groups.push((member.name(), items, Vec::new())),
        }
    }
    groups.sort_by_key(|(name, ..)| {
        node.element_named(name).map_or((usize::MAX, *name), |element| (element.order, ""))
    });
    // A primitive's id and extensions stand in a twin whose name begins with `_`.
    for pair in groups.chunk_by(|one, other| one.0 == other.0) {
        let values: Vec<_> = pair.iter().flat_map(|group| &group.1).copied().collect();
        let twins: Vec<_> = pair.iter().flat_map(|group| &group.2).copied().collect();
        let name = name(pair.first().map_or("", |group| group.0).into())?;
        for at in 0..values.len().max(twins.len()) {
            let item = |list: &[Node<'_>]| {
                list.get(at).is_some_and(|node| node.slot().shape != Shape::Null)
            };
            element(
                &name,
                values.get(at).copied().filter(|_| item(&values)),
                twins.get(at).copied().filter(|_| item(&twins)),
                prefix,
                out,
            )?;
        }
    }
    Ok(())
}

fn is_attribute(parent: Node<'_>, name: &str) -> bool {
    (name == "id" && parent.holds() != Holds::Resource)
        || (name == "url" && parent.type_name() == "Extension")
}

fn element(
    name: &str,
    node: Option<Node<'_>>,
    twin: Option<Node<'_>>,
    prefix: &str,
    out: &mut String,
) -> Result<(), Malformed> {
    let value = node.and_then(Node::value);
    if let Some(div) =
        value.as_ref().filter(|_| node.is_some_and(|node| node.holds() == Holds::Xhtml))
    {
        out.push_str(&xhtml::standalone(div));
        return Ok(());
    }
    let inside = node.filter(|_| value.is_none()).or(twin);
    if value.is_none() && inside.is_none() {
        return Ok(());
    }
    out.extend(["<", prefix, name]);
    let attributes = inside.into_iter().flat_map(|inside| {
        inside.children().filter(move |child| is_attribute(inside, child.name()))
    });
    for (name, value) in attributes
        .filter_map(|child| Some((child.name(), child.value()?)))
        .chain(value.map(|value| ("value", value)))
    {
        out.extend([" ", name, "=\"", &escape(&value), "\""]);
    }
    let Some(inside) = inside else {
        out.push_str("/>");
        return Ok(());
    };
    out.push('>');
    let tag = inside.text("resourceType").map(self::name).transpose()?;
    out.extend(tag.iter().flat_map(|tag| ["<", prefix, tag, ">"]));
    children(inside, prefix, out)?;
    out.extend(tag.iter().flat_map(|tag| ["</", prefix, tag, ">"]));
    out.extend(["</", prefix, name, ">"]);
    Ok(())
}

fn name(name: Cow<'_, str>) -> Result<Cow<'_, str>, Malformed> {
    let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_name { Ok(name) } else { Err(Malformed::Untranslatable) }
}

/// Text for an attribute. Line ends are escaped, or a reader would make spaces of them.
pub(super) fn escape(text: &str) -> Cow<'_, str> {
    let replacement = |c| match c {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '>' => Some("&gt;"),
        '"' => Some("&quot;"),
        '\'' => Some("&apos;"),
        '\n' => Some("&#10;"),
        '\r' => Some("&#13;"),
        '\t' => Some("&#9;"),
        '\0'..' ' | '\u{fffe}' | '\u{ffff}' => Some("\u{fffd}"),
        _ => None,
    };
    if !text.contains(|c| replacement(c).is_some()) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        out.push_str(replacement(c).unwrap_or(c.encode_utf8(&mut [0; 4])));
    }
    out.into()
}

//! Gives each slot its meaning in R4, and refuses shapes that the rules would misread.

use super::{Format, Malformed, Node, Shape, Tree};
use crate::fhir::schema::{self, Element, Holds, Type};

type Meaning = (Option<&'static Element>, Option<&'static Type>);

pub(super) fn assign(tree: &mut Tree<'_>, assumed: Option<&'static Type>) -> Result<(), Malformed> {
    for at in 0..tree.slots.len() {
        let node = Node { tree, at: at as u32 };
        let meaning = match node.slot().shape {
            _ if at == 0 => (None, root_type(node, assumed)?),
            Shape::Value | Shape::Close | Shape::Comment => continue,
            _ => meaning(node)?,
        };
        if node.tree.format == Format::Xml {
            check_xml(node, meaning)?;
        }
        let holds = meaning.0.map_or_else(|| looks(node, meaning.1), |element| element.holds);
        if let Some(slot) = tree.slots.get_mut(at) {
            ((slot.element, slot.of_type), slot.holds) = (meaning, holds);
        }
    }
    Ok(())
}

/// What an element that R4 does not know seems to hold.
fn looks(node: Node<'_>, guessed: Option<&Type>) -> Holds {
    match guessed.map(|guessed| guessed.name) {
        _ if node.slot().shape != Shape::Object || node.value().is_some() => Holds::Text,
        _ if node.at == 0 || node.child("resourceType").is_some() => Holds::Resource,
        Some("Reference") => Holds::Reference,
        Some("Identifier") => Holds::Identifier,
        _ => Holds::Structure,
    }
}

fn root_type(
    root: Node<'_>,
    assumed: Option<&'static Type>,
) -> Result<Option<&'static Type>, Malformed> {
    match (root.text("resourceType"), assumed) {
        (Some(name), Some(assumed)) if name != assumed.name => Err(Malformed::NotFhir),
        (Some(name), _) => Ok(schema::resource(&name)),
        (None, Some(assumed)) => Ok(Some(assumed)),
        (None, None) => Err(Malformed::NotFhir),
    }
}

fn meaning(node: Node<'_>) -> Result<Meaning, Malformed> {
    let (name, shape, outer) = (node.name(), node.slot().shape, node.to(node.slot().parent));
    let is_item = outer.slot().shape == Shape::Array;
    let Some(element) = (if is_item { outer.element() } else { outer.element_named(name) }) else {
        if name == "resourceType" && !matches!(shape, Shape::Text | Shape::EscapedText | Shape::Tag)
        {
            return Err(Malformed::Shape("resourceType"));
        }
        return Ok((None, guess(node)));
    };
    let fits = match shape {
        Shape::Array => element.repeats() && !is_item,
        Shape::Object if node.tree.format == Format::Xml => element.holds != Holds::Xhtml,
        Shape::Object => !element.holds.is_primitive(),
        Shape::Xhtml => element.holds == Holds::Xhtml,
        Shape::Attribute => matches!(name, "id" | "url") && element.holds.is_primitive(),
        Shape::Tag | Shape::Value | Shape::Comment | Shape::Close => false,
        Shape::Null => true,
        Shape::Text | Shape::EscapedText => element.holds.is_primitive(),
        Shape::Literal => {
            element.holds == Holds::Code && !matches!(element.type_name, "id" | "code")
        }
    };
    let of_type = match (shape, element.holds) {
        _ if !fits => return Err(Malformed::Shape(element.name)),
        (Shape::Object, Holds::Resource) => {
            schema::resource(&node.text("resourceType").ok_or(Malformed::Shape(element.name))?)
        }
        (Shape::Object, _) => element.of_type(),
        _ => None,
    };
    Ok((Some(element), of_type))
}

/// What JSON's own syntax would have ruled out: a value on a structure, a resource's tag
/// where none belongs, and twice an element that comes once.
fn check_xml(node: Node<'_>, (element, of_type): Meaning) -> Result<(), Malformed> {
    let is_resource = node.members().any(|member| member.slot().shape == Shape::Tag);
    let is_structure = is_resource || element.is_some_and(|element| !element.holds.is_primitive());
    let is_misplaced =
        is_resource && element.is_some_and(|element| element.holds != Holds::Resource);
    if is_misplaced
        || (is_structure && node.members().any(|member| member.slot().shape == Shape::Value))
    {
        return Err(Malformed::Shape(element.map_or("resourceType", |element| element.name)));
    }
    let mut met = Vec::new();
    for single in node
        .children()
        .filter_map(|child| of_type?.element(child.name()))
        .filter(|element| !element.repeats())
    {
        if met.contains(&single.order) {
            return Err(Malformed::Shape(single.name));
        }
        met.push(single.order);
    }
    Ok(())
}

/// The type of an element that R4 does not know, such as one from a later release.
fn guess(node: Node<'_>) -> Option<&'static Type> {
    let has_text = |name| node.text(name).is_some();
    if node.slot().shape != Shape::Object {
        None
    } else if node.value().is_some() {
        schema::named("Element")
    } else if let Some(name) = node.text("resourceType") {
        schema::resource(&name)
    } else if has_text("reference") {
        schema::named("Reference")
    } else if has_text("value")
        && (has_text("system") || node.name().to_ascii_lowercase().ends_with("identifier"))
        && node.child("value").is_some_and(|value| !value.is_literal())
    {
        schema::named("Identifier")
    } else if node.child("identifier").is_some()
        && node.children().all(|child| matches!(child.name(), "identifier" | "type" | "display"))
        && node.all("identifier").count() == 1
    {
        schema::named("Reference")
    } else {
        schema::named("Element")
    }
}

//! FHIRPath Patch: one operation.

use super::fhirpath::Path;
use crate::fhir::request::{Rejected, invalid};
use crate::fhir::schema::{self, Element, Type};
use crate::fhir::tree::{Edits, Node, Tree};

pub(crate) struct Operation {
    path: Path,
    action: Action,
}

enum Action {
    Add(String, Given),
    Insert(usize, Given),
    Replace(Given),
    Delete,
    Move(usize, usize),
}

/// A value, which takes its final form only where it lands.
enum Given {
    /// The type in the name `value[x]`, and the JSON.
    Typed(String, String),
    Parts(Vec<(String, Given)>),
}

type Misfit = &'static str;

fn value(part: Node<'_>) -> Option<Node<'_>> {
    part.children().find(|child| child.name().starts_with("value") || child.name() == "resource")
}

impl Given {
    fn of(part: Node<'_>) -> Option<Self> {
        if let Some(value) = value(part) {
            return Some(Self::Typed(
                value.name().trim_start_matches("value").into(),
                value.to_text(&Edits::default()),
            ));
        }
        let parts = part
            .all("part")
            .map(|inner| Some((inner.text("name")?.into_owned(), Self::of(inner)?)));
        parts.collect::<Option<Vec<_>>>().filter(|parts| !parts.is_empty()).map(Self::Parts)
    }

    /// The element that `name` means for this value, and the value's JSON there.
    fn placed(
        &self,
        holder: Option<&'static Type>,
        name: &str,
    ) -> Result<(&'static Element, String), Misfit> {
        let holder = holder.ok_or("its path leads to no element that R4 knows")?;
        let choice = match self {
            Self::Typed(type_name, _) => holder
                .element(&format!("{name}{type_name}"))
                .filter(|element| element.stem() == name),
            Self::Parts(_) => None,
        };
        let element = choice
            .or(holder.element(name))
            .ok_or("R4 has no such element, or none of that type")?;
        let parts = match self {
            Self::Typed(_, text) => return Ok((element, text.clone())),
            Self::Parts(parts) => {
                parts.iter().map(|(name, part)| part.placed(schema::named(element.type_name), name))
            }
        };
        let mut parts = parts.collect::<Result<Vec<_>, _>>()?;
        parts.sort_by_key(|(element, _)| element.order);
        let members = parts.chunk_by(|one, other| one.0.name == other.0.name).filter_map(|same| {
            let (element, items) = (
                same.first()?.0,
                same.iter().map(|(_, text)| text.as_str()).collect::<Vec<_>>().join(","),
            );
            Some(if element.repeats() || same.len() > 1 {
                format!("\"{}\":[{items}]", element.name)
            } else {
                format!("\"{}\":{items}", element.name)
            })
        });
        Ok((element, format!("{{{}}}", members.collect::<Vec<_>>().join(","))))
    }

    fn texts(&self) -> String {
        match self {
            Self::Typed(_, text) => text.clone(),
            Self::Parts(parts) => {
                let part = |(name, part): &(String, Self)| {
                    format!("{{{}:{}}}", serde_json::json!(name), part.texts())
                };
                format!("[{}]", parts.iter().map(part).collect::<Vec<_>>().join(","))
            }
        }
    }
}

impl Operation {
    pub(super) fn parse(parameter: Node<'_>) -> Result<Self, Rejected> {
        let part = |name| {
            parameter.all("part").find(|part| part.text("name").is_some_and(|found| found == name))
        };
        let text = |name| Some(value(part(name)?)?.value()?.into_owned());
        let (number, given) = (|name| text(name)?.parse().ok(), || Given::of(part("value")?));
        let action = || {
            Some(match text("type")?.as_str() {
                "add" => Action::Add(text("name")?, given()?),
                "insert" => Action::Insert(number("index")?, given()?),
                "replace" => Action::Replace(given()?),
                "delete" => Action::Delete,
                "move" => Action::Move(number("source")?, number("destination")?),
                _ => return None,
            })
        };
        let (action, path) = action().zip(text("path")).ok_or_else(|| {
            invalid("an operation of the FHIRPath Patch lacks a part that its type needs")
        })?;
        let unsupported = || {
            invalid(
                "a path may use names, [n], first(), last(), where(a = 'b'), extension('url') and ofType()",
            )
        };
        Ok(Self { path: Path::parse(&path).ok_or_else(unsupported)?, action })
    }

    /// Its value, and whether that goes where a literal reference does.
    pub(super) fn new_value(&self) -> Option<(bool, String)> {
        match &self.action {
            Action::Add(name, given) => Some((name == "reference", given.texts())),
            Action::Insert(_, given) | Action::Replace(given) => {
                Some((self.path.last_name() == Some("reference"), given.texts()))
            }
            Action::Delete | Action::Move(..) => None,
        }
    }

    pub(super) fn apply(&self, tree: &Tree<'_>) -> Result<String, Misfit> {
        let (selected, mut edits) = (self.path.select(tree.root()), Edits::default());
        let holder = |node: Node<'_>| schema::named(node.type_name());
        match &self.action {
            Action::Delete if selected.is_empty() => {}
            Action::Delete => edits.remove(only(&selected).and_then(|node| {
                node.parent().map(|_| node).ok_or("its path is the resource itself")
            })?),
            Action::Add(name, given) => {
                let parent = only(&selected)?;
                let (element, text) = given.placed(holder(parent), name)?;
                if !element.repeats()
                    && parent.children().any(|child| {
                        child.element().is_some_and(|other| other.stem() == element.stem())
                    })
                {
                    return Err("the element has a value already");
                }
                edits.add_text(parent, element.name, text);
            }
            Action::Replace(given) => {
                let old = only(&selected)?;
                let (parent, name) = old
                    .parent()
                    .zip(old.element())
                    .ok_or("its path leads to no element that R4 knows")?;
                match given.placed(holder(parent), name.stem())? {
                    (element, text) if element.name == old.name() => edits.replace_text(old, text),
                    (element, text) => {
                        edits.remove(old);
                        edits.add_text(parent, element.name, text);
                    }
                }
            }
            Action::Insert(..) | Action::Move(..) => self.reorder(tree, &selected, &mut edits)?,
        }
        Ok(tree.write(&edits))
    }

    fn reorder(
        &self,
        tree: &Tree<'_>,
        items: &[Node<'_>],
        edits: &mut Edits,
    ) -> Result<(), Misfit> {
        let parent = only(&self.path.select_parents(tree.root()))?;
        let element = self
            .path
            .last_name()
            .and_then(|name| parent.element_named(name))
            .filter(|element| element.repeats());
        let element = element.ok_or("its path does not lead to a list")?;
        if parent.child(&format!("_{}", element.name)).is_some() {
            return Err("the list's items have extensions, which would not move with them");
        }
        let mut texts: Vec<String> =
            items.iter().map(|item| item.to_text(&Edits::default())).collect();
        let (index, text) = match &self.action {
            Action::Insert(index, given) => {
                (*index, given.placed(schema::named(parent.type_name()), element.name)?.1)
            }
            Action::Move(source, destination) if *source < texts.len() => {
                (*destination, texts.remove(*source))
            }
            _ => return Err("its source is past the end of the list"),
        };
        if index > texts.len() {
            return Err("its index is past the end of the list");
        }
        texts.insert(index, text);
        items.iter().for_each(|item| edits.remove(*item));
        texts.into_iter().for_each(|text| edits.add_text(parent, element.name, text));
        Ok(())
    }
}

fn only<'t>(nodes: &[Node<'t>]) -> Result<Node<'t>, Misfit> {
    match nodes {
        [node] => Ok(*node),
        [] => Err("its path leads nowhere"),
        _ => Err("its path leads to more than one element"),
    }
}

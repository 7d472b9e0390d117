//! What R4 says each element and search parameter is.
//!
//! The rules need it to tell free text from a code, and a reference that may name a
//! person from one that cannot.

use rustc_hash::FxHashMap;
use std::sync::{LazyLock, OnceLock};

static TYPES: LazyLock<FxHashMap<&str, Type>> = LazyLock::new(|| load(include_str!("r4.txt")));

/// A resource type, a data type, or an unnamed type such as `Bundle.entry`.
#[derive(Clone, Default)]
pub(crate) struct Type {
    pub(crate) name: &'static str,
    is_resource: bool,
    elements: FxHashMap<&'static str, Element>,
    parameters: Vec<Parameter>,
}

#[derive(Clone)]
pub(crate) struct Element {
    pub(crate) name: &'static str,
    pub(crate) type_name: &'static str,
    pub(crate) holds: Holds,
    /// Its place among its siblings, which XML must keep.
    pub(crate) order: usize,
    flags: &'static str,
    repeats: bool,
    of_type: OnceLock<Option<&'static Type>>,
    pub(crate) targets: Targets,
}

/// The distinctions between elements that the rules make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holds {
    Resource,
    Reference,
    Identifier,
    Narrative,
    /// Any other type with elements of its own.
    Structure,
    Text,
    Url,
    Xhtml,
    Base64,
    /// A code, an id, a date, a number or a boolean.
    Code,
}

/// The types that a reference may point at. Empty means any.
#[derive(Clone, Copy, Default)]
pub(crate) struct Targets(&'static str);

#[derive(Clone)]
pub(crate) struct Parameter {
    pub(crate) name: &'static str,
    pub(crate) kind: &'static str,
    pub(crate) targets: Targets,
    paths: &'static str,
}

/// A type that a resource can have.
pub(crate) fn resource(name: &str) -> Option<&'static Type> {
    named(name).filter(|found| found.is_resource)
}

pub(crate) fn named(name: &str) -> Option<&'static Type> {
    TYPES.get(name)
}

/// Every resource type, by name.
pub(crate) fn resources() -> Vec<&'static Type> {
    let mut all: Vec<_> = TYPES.values().filter(|found| found.is_resource).collect();
    all.sort_by_key(|found| found.name);
    all
}

impl Type {
    pub(crate) fn element(&self, name: &str) -> Option<&Element> {
        self.elements.get(name)
    }

    #[cfg(test)]
    pub(crate) fn elements(&self) -> impl Iterator<Item = &Element> {
        self.elements.values()
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&Parameter> {
        self.parameters.iter().find(|parameter| parameter.name == name)
    }

    pub(crate) fn parameters(&self) -> &[Parameter] {
        &self.parameters
    }
}

impl Element {
    pub(crate) fn repeats(&self) -> bool {
        self.repeats
    }

    /// The type whose elements it has.
    pub(crate) fn of_type(&self) -> Option<&'static Type> {
        *self.of_type.get_or_init(|| {
            named(if self.holds.is_primitive() { "Element" } else { self.type_name })
        })
    }

    pub(crate) fn in_summary(&self) -> bool {
        self.flags.contains('s')
    }

    pub(crate) fn is_required(&self) -> bool {
        self.flags.contains('!')
    }

    /// `value` for `valueQuantity`; for an element that is no choice, its name.
    pub(crate) fn stem(&self) -> &'static str {
        let suffix = if self.flags.contains('|') { self.type_name.len() } else { 0 };
        self.name.get(..self.name.len() - suffix).unwrap_or(self.name)
    }
}

impl Holds {
    fn of(type_name: &str) -> Self {
        match type_name {
            "Resource" => Self::Resource,
            "Reference" => Self::Reference,
            "Identifier" => Self::Identifier,
            "Narrative" => Self::Narrative,
            "string" | "markdown" => Self::Text,
            "uri" | "url" | "canonical" | "uuid" | "oid" => Self::Url,
            "xhtml" => Self::Xhtml,
            "base64Binary" => Self::Base64,
            _ if type_name.starts_with(char::is_uppercase) => Self::Structure,
            _ => Self::Code,
        }
    }

    pub(crate) fn is_primitive(self) -> bool {
        matches!(self, Self::Text | Self::Url | Self::Xhtml | Self::Base64 | Self::Code)
    }
}

impl Targets {
    pub(crate) fn iter(self) -> impl Iterator<Item = &'static str> {
        self.0.split(',').filter(|name| !name.is_empty())
    }

    pub(crate) fn is_any(self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn allow(self, type_name: &str) -> bool {
        self.is_any() || self.iter().any(|name| name == type_name)
    }

    /// The type, if just one is allowed.
    pub(crate) fn only(self) -> Option<&'static str> {
        (!self.is_any() && !self.0.bytes().any(|byte| byte == b',')).then_some(self.0)
    }
}

impl Parameter {
    /// The dotted paths that it searches. Empty if its expression is more than a path.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.paths.split(',').filter(|path| !path.is_empty())
    }

    pub(crate) fn is_reference(&self) -> bool {
        self.kind == "reference"
    }
}

fn load(table: &'static str) -> FxHashMap<&'static str, Type> {
    let mut declared: Vec<(&str, &str, Vec<[&str; 4]>)> = Vec::new();
    for line in table.lines().filter(|line| !line.starts_with('#')) {
        let mut columns = line.split_whitespace().map(|text| if text == "-" { "" } else { text });
        let row = [(); 4].map(|()| columns.next().unwrap_or(""));
        match declared.last_mut() {
            Some((_, _, rows)) if line.starts_with(' ') => rows.push(row),
            _ => declared.push((row[0], row[1], Vec::new())),
        }
    }
    let by_name: FxHashMap<_, _> = declared.iter().map(|entry| (entry.0, entry)).collect();
    let build = |name| {
        let lineage = std::iter::successors(by_name.get(name), |entry| by_name.get(entry.1));
        let mut lineage: Vec<_> = lineage.collect();
        let is_resource = lineage.last().is_some_and(|root| root.0 == "Resource")
            && !matches!(name, "Resource" | "DomainResource");
        lineage.reverse();
        let mut built = Type { name, is_resource, ..Type::default() };
        for &[name, second, third, fourth] in lineage.iter().flat_map(|entry| &entry.2) {
            if let Some(name) = name.strip_prefix('?') {
                built.parameters.push(Parameter {
                    name,
                    kind: second,
                    targets: Targets(third),
                    paths: fourth,
                });
            } else {
                let (holds, order) = (Holds::of(second), built.elements.len());
                let targets = Targets(fourth);
                built.elements.insert(
                    name,
                    Element {
                        name,
                        type_name: second,
                        holds,
                        order,
                        flags: third,
                        repeats: third.contains('*'),
                        of_type: OnceLock::new(),
                        targets,
                    },
                );
            }
        }
        built
    };
    declared.iter().map(|entry| (entry.0, build(entry.0))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn r4_has_146_resource_types_and_every_element_has_a_known_type() {
        assert_eq!(resources().len(), 146);
        for element in TYPES.values().flat_map(Type::elements) {
            assert!(
                element.holds.is_primitive() || named(element.type_name).is_some(),
                "{}",
                element.name
            );
        }
    }

    #[test]
    fn elements_are_inherited_and_choices_spelled_out() {
        let observation = resource("Observation").unwrap();
        assert_eq!(observation.element("id").unwrap().order, 0);
        assert_eq!(observation.element("valueString").unwrap().stem(), "value");
        assert!(observation.element("subject").unwrap().targets.allow("Patient"));
        assert!(!observation.element("encounter").unwrap().targets.allow("Patient"));
        assert!(observation.parameter("_lastUpdated").is_some());
    }
}

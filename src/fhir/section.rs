//! Sections of a record: which resources each selects.

use serde::{Deserialize, Serialize};

use super::label::LABELS;
use super::ownership::{self, Rule};
use super::tree::Node;

/// The section that needs no definition.
pub(crate) const ALL: &str = "all";
/// Beside the names of sections, it opens their restricted resources too.
pub(crate) const RESTRICTED: &str = "restricted";

/// One part of a section: resources of these types that meet every condition given.
/// Codes are written `system|code`, and a final `*` matches any ending.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Selector {
    pub(crate) types: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    category: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    code: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    label: Vec<String>,
    /// Leaves out a resource with one of these as its category or its code.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    except: Vec<String>,
    /// Types from other sections that may cross inside such a resource.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    contains: Vec<String>,
}

impl Selector {
    /// With no types, it selects among all. `None` if it would select everything.
    pub(super) fn of(types: Vec<String>, code: Vec<String>, label: Vec<String>) -> Option<Self> {
        Some(Self { types, code, label, ..Self::default() })
            .filter(|selector| *selector != Self::default())
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.types.is_empty() {
            return Err("`types` is empty".into());
        }
        for name in self.types.iter().chain(&self.contains) {
            if !matches!(
                ownership::rule(name),
                Some(Rule::Patient | Rule::Owned(_) | Rule::OwnedAt(_))
            ) {
                return Err(format!(
                    "`{name}` is not a type of resource that belongs to a patient"
                ));
            }
        }
        let mut codes =
            [&self.category, &self.code, &self.label, &self.except].into_iter().flatten();
        codes
            .find(|code| !code.contains('|'))
            .map_or(Ok(()), |code| Err(format!("`{code}` is not written system|code")))
    }

    pub(super) fn is_by_type(&self) -> bool {
        !self.types.is_empty()
    }

    pub(super) fn has_type(&self, type_name: &str) -> bool {
        !self.is_by_type() || self.types.iter().any(|name| name == type_name)
    }

    /// Whether it selects `outer`, and lets this type cross inside it.
    pub(super) fn holds(&self, outer: Node<'_>, inner: &str) -> bool {
        self.contains.iter().any(|name| name == inner) && self.selects(outer)
    }

    pub(super) fn is_whole(&self) -> bool {
        [&self.category, &self.code, &self.label, &self.except].iter().all(|codes| codes.is_empty())
    }

    pub(super) fn selects(&self, resource: Node<'_>) -> bool {
        const CATEGORY: &[&str] = &["category.coding"];
        const CODE: &[&str] = &[
            "code.coding",
            "type.coding",
            "vaccineCode.coding",
            "medicationCodeableConcept.coding",
        ];
        let has = |paths: &[&str], codes: &[String]| {
            let mut codings = paths.iter().flat_map(|path| resource.at_path(path));
            codings.any(|coding| codes.iter().any(|code| matches(coding, code)))
        };
        let meets = |paths, codes: &[String]| codes.is_empty() || has(paths, codes);
        self.has_type(resource.type_name())
            && meets(CATEGORY, &self.category)
            && meets(CODE, &self.code)
            && meets(LABELS, &self.label)
            && !has(CATEGORY, &self.except)
            && !has(CODE, &self.except)
    }

    /// SMART v2 scopes, which can narrow by search parameter but cannot exclude.
    pub(super) fn scopes(
        &self,
        permissions: &str,
        is_reached: impl Fn(&str) -> bool,
    ) -> impl Iterator<Item = String> {
        let narrowing =
            [("category", &self.category), ("code", &self.code), ("_security", &self.label)];
        let exact = narrowing.into_iter().filter(|(_, codes)| {
            !codes.is_empty() && !codes.iter().any(|code| code.ends_with('*'))
        });
        let query = exact
            .map(|(name, codes)| format!("{name}={}", codes.join(",")))
            .collect::<Vec<_>>()
            .join("&");
        let mark = if query.is_empty() { "" } else { "?" };
        self.types
            .iter()
            .filter(move |name| is_reached(name))
            .map(move |name| format!("patient/{name}.{permissions}{mark}{query}"))
    }
}

pub(super) fn matches(coding: Node<'_>, wanted: &str) -> bool {
    let (Some((system, code)), Some(found)) = (wanted.split_once('|'), coding.text("code")) else {
        return false;
    };
    coding.text("system").unwrap_or_default() == system
        && code.strip_suffix('*').map_or(found == code, |stem| found.starts_with(stem))
}

//! Sections of a record, and whether a grant of some of them covers a resource.

use serde::{Deserialize, Serialize};

use super::ownership::{self, Rule};
use super::tree::Node;

/// The section that needs no definition.
pub(crate) const ALL: &str = "all";

/// One part of a section: resources of these types that meet every condition given.
/// Codes are written `system|code`, and a final `*` matches any ending.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Selector {
    types: Vec<String>,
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

/// How much of a record a grant covers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Coverage {
    All,
    Only(Vec<Selector>),
}

impl Selector {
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

    fn has_type(&self, type_name: &str) -> bool {
        self.types.iter().any(|name| name == type_name)
    }

    fn is_whole(&self) -> bool {
        [&self.category, &self.code, &self.label, &self.except].iter().all(|codes| codes.is_empty())
    }

    fn selects(&self, resource: Node<'_>) -> bool {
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
            && meets(&["meta.security"], &self.label)
            && !has(CATEGORY, &self.except)
            && !has(CODE, &self.except)
    }

    /// SMART v2 scopes, which can narrow by search parameter but cannot exclude.
    fn scopes(&self, permissions: &str) -> impl Iterator<Item = String> {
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
        self.types.iter().map(move |name| format!("patient/{name}.{permissions}{mark}{query}"))
    }
}

fn matches(coding: Node<'_>, wanted: &str) -> bool {
    let (Some((system, code)), Some(found)) = (wanted.split_once('|'), coding.text("code")) else {
        return false;
    };
    coding.text("system").unwrap_or_default() == system
        && code.strip_suffix('*').map_or(found == code, |stem| found.starts_with(stem))
}

impl Coverage {
    pub(crate) fn is_partial(&self) -> bool {
        matches!(self, Self::Only(_))
    }

    fn any(&self, test: impl FnMut(&Selector) -> bool) -> bool {
        match self {
            Self::All => true,
            Self::Only(selectors) => selectors.iter().any(test),
        }
    }

    /// Whether some resource of this type could cross.
    pub(crate) fn reaches(&self, type_name: &str) -> bool {
        ownership::rule(type_name) == Some(Rule::Shared)
            || self.any(|selector| selector.has_type(type_name))
    }

    /// Whether every one of the patient's resources of this type crosses.
    pub(crate) fn covers_every(&self, type_name: &str) -> bool {
        ownership::rule(type_name) == Some(Rule::Shared)
            || self.any(|selector| selector.has_type(type_name) && selector.is_whole())
    }

    pub(crate) fn covers(&self, resource: Node<'_>) -> bool {
        self.any(|selector| selector.selects(resource))
    }

    /// Whether `inner` may cross inside `outer`. Contained resources seldom have a
    /// category of their own, so the type decides.
    pub(crate) fn covers_contained(&self, outer: Node<'_>, inner: &str) -> bool {
        self.reaches(inner)
            || self.any(|selector| {
                selector.selects(outer) && selector.contains.iter().any(|name| name == inner)
            })
    }

    /// The coverage as SMART v2 scopes with these `cruds` letters.
    pub(crate) fn scopes(&self, permissions: &str) -> Vec<String> {
        match self {
            Self::All => vec![format!("patient/*.{permissions}")],
            Self::Only(selectors) => {
                selectors.iter().flat_map(|selector| selector.scopes(permissions)).collect()
            }
        }
    }
}

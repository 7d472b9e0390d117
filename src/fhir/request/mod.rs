//! What a client asks of a repository, checked before anyone else sees it.
//!
//! Nothing of the client's URL is forwarded as it came. It is taken apart here, and the
//! target's URL is built from the parts, with people's IDs left open until a grant fills them.

mod chain;
mod include;
mod search;
mod shape;
#[cfg(test)]
mod tests;
mod value;

use std::collections::BTreeSet;

use super::ownership::{self, Rule};
use super::schema::{self, Type};
use super::url::{self, Base};
use crate::id::{CallerId, Kind, Systems, TargetId};
pub(crate) use include::Include;
pub(crate) use search::Search;
pub(crate) use shape::Shape;
use value::Value;

/// The parameter that carries a sealed paging link.
pub(crate) const PAGE: &str = "_page";

/// Why a request is not forwarded. It may name a type or a parameter, never a value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejected {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
}

/// What a request does to a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    /// Reading or searching.
    Read,
}

/// A person whom the request names, in the caller's IDs.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Named {
    /// `None` if the request does not say; the ID itself does.
    pub(crate) kind: Option<Kind>,
    pub(crate) id: CallerId,
}

/// What the target calls the people of a request.
pub(crate) struct Names<'a> {
    pub(crate) patient: &'a TargetId,
    /// One for each of [`Request::named`].
    pub(crate) named: &'a [(Kind, TargetId)],
}

pub(crate) struct Request {
    pub(crate) interaction: Interaction,
    pub(crate) shape: Shape,
    pub(crate) named: Vec<Named>,
    /// The types that the answer is to hold.
    pub(crate) types: BTreeSet<&'static str>,
    /// The types that only decide what matches. Part of one would be told by what it lets through.
    pub(crate) consulted: BTreeSet<&'static str>,
}

pub(crate) enum Interaction {
    Read(Instance),
    Search(Search),
}

/// One resource, or one version of it.
pub(crate) struct Instance {
    pub(crate) of_type: &'static Type,
    id: Value,
    pub(crate) version: Option<String>,
}

/// Who asks, and where.
pub(crate) struct Setting<'a> {
    /// The caller's reference URI.
    pub(crate) caller_system: &'a str,
    pub(crate) gateway: &'a Base,
    pub(crate) systems: &'a Systems,
}

/// Collects what a request names while it is read.
struct Reader<'a> {
    setting: &'a Setting<'a>,
    named: Vec<Named>,
    types: BTreeSet<&'static str>,
    consulted: BTreeSet<&'static str>,
}

impl Request {
    /// `path` is what follows the FHIR base.
    pub(crate) fn parse(
        path: &str,
        mut parameters: Vec<(String, String)>,
        setting: &Setting<'_>,
    ) -> Result<Self, Rejected> {
        let mut reader = Reader {
            setting,
            named: Vec::new(),
            types: BTreeSet::new(),
            consulted: BTreeSet::new(),
        };
        let segments: Option<Vec<_>> = path.trim_matches('/').split('/').map(url::decode).collect();
        let segments = segments.ok_or_else(|| invalid("the path is not UTF-8"))?;
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        // FHIR has servers ignore a parameter with no value.
        parameters.retain(|(name, value)| !value.is_empty() || !name.starts_with('_'));
        let shape = Shape::take(&mut parameters)?;
        let interaction = match segments[..] {
            [""] | ["_search" | "_history"] => {
                return Err(invalid(
                    "name a resource type: a request is about one type of one patient",
                ));
            }
            [name] | [name, "_search"] => {
                Interaction::Search(reader.search(type_named(name)?, parameters)?)
            }
            [name, id] => {
                Interaction::Read(reader.instance(type_named(name)?, id, None, &parameters)?)
            }
            [name, id, "_history", version] => Interaction::Read(reader.instance(
                type_named(name)?,
                id,
                Some(version),
                &parameters,
            )?),
            _ => return Err(invalid("the gateway does not support this interaction")),
        };
        shape.check(&interaction)?;
        Ok(Self {
            interaction,
            shape,
            named: reader.named,
            types: reader.types,
            consulted: reader.consulted,
        })
    }
}

impl Instance {
    /// Its id in the target's repository.
    pub(crate) fn id(&self, names: &Names<'_>) -> String {
        self.id.fill(names)
    }

    /// The path of its current version.
    pub(crate) fn path(&self, names: &Names<'_>) -> String {
        format!("/{}/{}", self.of_type.name, url::segment(&self.id(names)))
    }
}

impl Reader<'_> {
    fn instance(
        &mut self,
        of_type: &'static Type,
        id: &str,
        version: Option<&str>,
        parameters: &[(String, String)],
    ) -> Result<Instance, Rejected> {
        if !std::iter::once(id).chain(version).all(is_id) {
            return Err(invalid(
                "the path holds no valid id, or names an interaction that the gateway does not support",
            ));
        }
        if ownership::rule(of_type.name) == Some(Rule::Withheld) {
            return Err(Rejected::Forbidden(format!(
                "{} resources do not cross the gateway",
                of_type.name
            )));
        }
        for (name, value) in parameters {
            match name.as_str() {
                "patient" | "subject" => self.patient(value)?,
                _ => return Err(unknown_parameter(name, "a read")),
            }
        }
        self.types.insert(of_type.name);
        let id = match Kind::of_resource_type(of_type.name) {
            Some(kind) => Value::Id(self.name(Some(kind), id)),
            None => Value::Plain(id.to_owned()),
        };
        Ok(Instance { of_type, id, version: version.map(str::to_owned) })
    }

    /// Notes a person, and gives their place in the list.
    fn name(&mut self, kind: Option<Kind>, id: &str) -> usize {
        let named = Named { kind, id: id.into() };
        self.named.iter().position(|other| *other == named).unwrap_or_else(|| {
            self.named.push(named);
            self.named.len() - 1
        })
    }
}

/// FHIR's ids, at any length and with the `_` that some servers allow.
fn is_id(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && !text.starts_with('_')
        && !text.trim_matches('.').is_empty()
}

fn type_named(name: &str) -> Result<&'static Type, Rejected> {
    schema::resource(name)
        .ok_or_else(|| invalid(format!("{} is not a FHIR R4 resource type", quoted(name))))
}

fn invalid(message: impl Into<String>) -> Rejected {
    Rejected::Invalid(message.into())
}

fn unknown_parameter(name: &str, place: &str) -> Rejected {
    invalid(format!("{} is not a parameter that the gateway supports for {place}", quoted(name)))
}

/// A name for an error message, unless it might be someone's ID in the wrong place.
fn quoted(name: &str) -> String {
    let is_word = name.len() < 60
        && name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().filter(u8::is_ascii_digit).count() <= 2
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_:.".contains(&byte));
    if is_word { format!("`{name}`") } else { "a name in the request".into() }
}

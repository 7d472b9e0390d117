//! What in the repository holds IDs of an older key, and moving it to the primary.
//!
//! That is more than the people's own identifiers. Any resource may name a person by
//! identifier, or refer to a practitioner who has no resource by their derived ID.

use serde_json::Value;
use std::borrow::Cow;
use std::collections::HashSet;

use crate::fhir::ownership::{self, Rule};
use crate::fhir::schema::{self, Holds};
use crate::fhir::tree::{Edits, Node, Tree};
use crate::fhir::value::text;
use crate::id::{Kind, LocalId};
use crate::idp::directory::{Binding, Directory};
use crate::idp::records::{ATTEMPTS, failed};
use crate::protocol::messages::Problem;

/// A resource that holds an ID of some key.
pub(crate) struct Dependant {
    pub(crate) type_name: &'static str,
    pub(crate) id: String,
    /// The ID is a resource's own id under the `id` binding, and no update can change that.
    pub(crate) is_fixed: bool,
}

/// Which IDs are looked for.
pub(crate) struct Scope {
    versions: Vec<u8>,
    /// Local IDs that people's resources have as their ids. Under the `identifier` binding,
    /// those are ids like any other, and need no key.
    resource_ids: HashSet<LocalId>,
}

impl Scope {
    pub(crate) fn of(versions: Vec<u8>) -> Self {
        Self { versions, resource_ids: HashSet::new() }
    }

    /// Whether an ID in this element depends on one of the keys, and could be replaced.
    fn holds(&self, node: Node<'_>, id: &LocalId) -> bool {
        let is_identifier = node.parent().is_some_and(|parent| parent.holds() == Holds::Identifier);
        self.versions.contains(&id.version()) && (is_identifier || !self.resource_ids.contains(id))
    }
}

/// A resource's values, less ids and the links to resources that are no people: an id that
/// has a local ID in it is still only an id.
fn replaceable(resource: Node<'_>) -> impl Iterator<Item = (Node<'_>, Cow<'_, str>)> {
    let values = resource
        .descendants()
        .filter(|node| node.name() != "id")
        .filter_map(|node| Some((node, node.value()?)));
    values.filter(|(node, value)| {
        node.name() != "reference"
            || value.contains('?')
            || ["Patient/", "Practitioner/"].iter().any(|name| value.contains(name))
    })
}

impl Directory {
    /// Reads every resource that can name a person. `progress` is told how many more have been read.
    pub(crate) async fn dependants(
        &self,
        scope: &mut Scope,
        progress: impl Fn(usize),
    ) -> Result<Vec<Dependant>, Problem> {
        const PEOPLE: [&str; 2] = ["Patient", "Practitioner"];
        let Some(records) = self.records.as_ref().filter(|_| !scope.versions.is_empty()) else {
            return Ok(Vec::new());
        };
        for type_name in PEOPLE {
            let mut pages = records.pages(type_name, &[]);
            while let Some(resources) = pages.next().await? {
                scope.resource_ids.extend(
                    resources
                        .iter()
                        .filter_map(|resource| LocalId::parse(text(resource, "id")?).ok()),
                );
            }
        }
        let may_name = |name: &&str| {
            matches!(
                ownership::rule(name),
                Some(Rule::Owned(_) | Rule::OwnedAt(_) | Rule::Collection)
            ) || *name == "PractitionerRole"
        };
        let mut found = Vec::new();
        for type_name in PEOPLE
            .into_iter()
            .chain(schema::resources().into_iter().map(|of_type| of_type.name).filter(may_name))
        {
            let mut pages = records.pages(type_name, &[]);
            pages.may_be_unsupported = !PEOPLE.contains(&type_name);
            while let Some(resources) = pages.next().await? {
                progress(resources.len());
                for resource in resources {
                    found.extend(self.dependant(type_name, &resource, scope)?);
                }
            }
        }
        Ok(found)
    }

    fn dependant(
        &self,
        type_name: &'static str,
        resource: &Value,
        scope: &Scope,
    ) -> Result<Option<Dependant>, Problem> {
        let (id, content) = (text(resource, "id").unwrap_or_default(), resource.to_string());
        let is_in_scope = |id: &LocalId| scope.versions.contains(&id.version());
        if !self.keyring.find_in(&content).any(|(_, _, id, _)| is_in_scope(&id)) {
            return Ok(None);
        }
        let is_own = |(word, kind, own, _): (&str, Kind, _, _)| {
            word == id && kind.resource_type() == type_name && is_in_scope(&own)
        };
        let is_fixed = self.binding == Binding::Id && self.keyring.find_in(id).any(is_own);
        let tree = Tree::parse(content.as_bytes(), 128).map_err(failed)?;
        let holds = replaceable(tree.root()).any(|(node, value)| {
            self.keyring.find_in(&value).any(|(_, _, id, _)| scope.holds(node, &id))
        });
        Ok((is_fixed || holds).then(|| Dependant { type_name, id: id.into(), is_fixed }))
    }

    /// Moves a resource's IDs to the primary key, by an update that is checked against the version read.
    pub(crate) async fn migrate(
        &self,
        dependant: &Dependant,
        scope: &Scope,
    ) -> Result<(), Problem> {
        let records = self.records()?;
        for _ in 0..ATTEMPTS {
            let Some(stored) = records.read_stored(dependant.type_name, &dependant.id).await?
            else {
                return Ok(());
            };
            let (tree, mut edits) =
                (Tree::parse(&stored.text, 128).map_err(failed)?, Edits::default());
            for (node, value) in replaceable(tree.root()) {
                if let Some(text) = self.keyring.rekey_in(&value, |_, id| scope.holds(node, id)) {
                    edits.replace(node, text);
                }
            }
            if !edits.touches(tree.root()) || records.update(&stored, tree.write(&edits)).await? {
                return Ok(());
            }
        }
        Err(failed("the resource keeps changing"))
    }
}

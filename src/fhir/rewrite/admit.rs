//! Which resources may cross at all. The repository's own filtering is not relied on.

use super::Crossing;
use super::people::{People, Who};
use crate::fhir::ownership::{self, Rule};
use crate::fhir::schema::Holds;
use crate::fhir::tree::Node;

impl Crossing {
    /// Whether the resource is this patient's and within the grant, or is no patient's.
    pub(crate) fn admits(&self, resource: Node<'_>) -> bool {
        admits(&People::new(self), resource)
    }
}

fn admits<'t>(people: &People<'_, 't>, resource: Node<'t>) -> bool {
    let coverage = &people.crossing.coverage;
    let is_permitted = match ownership::rule(resource.type_name()) {
        None | Some(Rule::Withheld) => false,
        Some(Rule::Shared) => true,
        Some(Rule::Patient) => {
            people.resource(resource) == Who::ThePatient && coverage.covers(resource)
        }
        Some(Rule::Owned(_) | Rule::OwnedAt(_)) => {
            owners(people, resource).contains(&Who::ThePatient) && coverage.covers(resource)
        }
        Some(Rule::Collection) => {
            let entries = resource.at_path("entry.resource");
            let is_shared =
                |entry: &Node<'_>| ownership::rule(entry.type_name()) == Some(Rule::Shared);
            return !entries.iter().all(is_shared)
                && entries.into_iter().all(|entry| admits(people, entry));
        }
    };
    let mut inside = resource.descendants().skip(1).filter(|node| node.holds() == Holds::Resource);
    is_permitted && inside.all(|inner| may_cross_inside(people, resource, inner))
}

fn owners<'t>(people: &People<'_, 't>, resource: Node<'t>) -> Vec<Who> {
    let references = ownership::owner_paths(resource.type_name())
        .into_iter()
        .flat_map(|path| resource.at_path(path));
    references.map(|reference| people.reference(reference).0).collect()
}

/// A contained resource is part of its container, and need not name the patient itself.
fn may_cross_inside<'t>(people: &People<'_, 't>, outer: Node<'t>, inner: Node<'t>) -> bool {
    let is_covered = || people.crossing.coverage.covers_contained(outer, inner.type_name());
    match ownership::rule(inner.type_name()) {
        None => false,
        Some(Rule::Shared | Rule::Withheld | Rule::Collection) => true,
        // Another patient is masked where it stands.
        Some(Rule::Patient) => people.resource(inner) != Who::ThePatient || is_covered(),
        Some(Rule::Owned(_) | Rule::OwnedAt(_)) => {
            let owners = owners(people, inner);
            (owners.contains(&Who::ThePatient) || !owners.contains(&Who::OtherPatient))
                && is_covered()
        }
    }
}

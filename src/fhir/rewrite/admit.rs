//! Which resources may cross at all. The repository's own filtering is not relied on.

use super::Crossing;
use super::people::{People, Who};
use crate::fhir::ownership::{self, Rule};
use crate::fhir::reference::{self, Handle, Literal, Pointer};
use crate::fhir::schema::Holds;
use crate::fhir::tree::Node;

impl Crossing {
    /// Whether the resource is this patient's and within the grant, or is no patient's.
    pub(crate) fn admits(&self, resource: Node<'_>) -> bool {
        admits(&People::new(self), resource)
    }

    /// Whether it is also another patient's, as a Group or an Account can be.
    pub(crate) fn is_shared_with_others(&self, resource: Node<'_>) -> bool {
        owners(&People::new(self), resource).iter().any(is_other_patient)
    }

    /// Whether a reference is to a patient who is not this one.
    pub(crate) fn is_to_other_patient(&self, reference: Node<'_>) -> bool {
        is_other_patient(&People::new(self).of(reference))
    }

    /// Whether it names its patient by national number, which the gateway cannot compare.
    pub(super) fn may_be_the_patients(&self, resource: Node<'_>) -> bool {
        owners(&People::new(self), resource).iter().any(|who| {
            matches!(who, Who::OtherPatient(Some(Handle::Identifier(number))) if self.systems.get(&number.system).is_some())
        })
    }

    /// Whether it is a Provenance that names no patient, of resources that all cross beside it.
    pub(super) fn is_provenance_of(&self, resource: Node<'_>, crossing: &[Node<'_>]) -> bool {
        let is_crossing = |target: Node<'_>| match reference::parse(
            &target.text("reference").unwrap_or_default(),
            &self.repository,
        ) {
            Literal::Resource(Pointer { type_name, handle: Some(Handle::Id(id)), .. }) => {
                ownership::rule(type_name) != Some(Rule::Shared)
                    && crossing.iter().any(|other| {
                        other.type_name() == type_name
                            && other.text("id").is_some_and(|found| found == id)
                    })
            }
            _ => false,
        };
        resource.type_name() == "Provenance"
            && self.coverage.covers(resource, &self.repository)
            && resource.child("contained").is_none()
            && resource.child("target").is_some()
            && resource.all("target").all(is_crossing)
    }
}

fn admits<'t>(people: &People<'_, 't>, resource: Node<'t>) -> bool {
    let Crossing { coverage, repository, .. } = people.crossing;
    let is_permitted = match ownership::rule(resource.type_name()) {
        None | Some(Rule::Withheld) => false,
        Some(Rule::Shared) => coverage.tolerates(resource, repository),
        Some(Rule::Patient) => {
            people.resource(resource) == Who::ThePatient && coverage.covers(resource, repository)
        }
        Some(Rule::Owned(_) | Rule::OwnedAt(_)) => {
            owners(people, resource).contains(&Who::ThePatient)
                && coverage.covers(resource, repository)
        }
        Some(Rule::Collection) => {
            let entries = resource.at_path("entry.resource");
            let is_shared =
                |entry: &Node<'_>| ownership::rule(entry.type_name()) == Some(Rule::Shared);
            return coverage.tolerates(resource, repository)
                && !entries.iter().all(is_shared)
                && entries.into_iter().all(|entry| admits(people, entry));
        }
    };
    let mut inside = resource.descendants().skip(1).filter(|node| node.holds() == Holds::Resource);
    is_permitted && inside.all(|inner| may_cross_inside(people, resource, inner))
}

fn is_other_patient(who: &Who) -> bool {
    matches!(who, Who::OtherPatient(_))
}

fn owners<'t>(people: &People<'_, 't>, resource: Node<'t>) -> Vec<Who> {
    let references = ownership::owner_paths(resource.type_name())
        .into_iter()
        .flat_map(|path| resource.at_path(path));
    references.map(|reference| people.reference(reference).0).collect()
}

/// A contained resource is part of its container, and need not name the patient itself.
fn may_cross_inside<'t>(people: &People<'_, 't>, outer: Node<'t>, inner: Node<'t>) -> bool {
    let Crossing { coverage, repository, .. } = people.crossing;
    let is_covered = || coverage.covers_contained(outer, inner, repository);
    match ownership::rule(inner.type_name()) {
        None => false,
        Some(Rule::Shared | Rule::Withheld | Rule::Collection) => true,
        // Another patient is masked where it stands.
        Some(Rule::Patient) => people.resource(inner) != Who::ThePatient || is_covered(),
        Some(Rule::Owned(_) | Rule::OwnedAt(_)) => {
            let owners = owners(people, inner);
            (owners.contains(&Who::ThePatient) || !owners.iter().any(is_other_patient))
                && is_covered()
        }
    }
}

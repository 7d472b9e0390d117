//! How a person is found in the hospital's own repository.

use futures_util::future::try_join_all;
use serde_json::Value;

use super::Idp;
use super::records::{failed, items, text};
use crate::fhir::reference::{Handle, Identifier};
use crate::id::{GlobalId, Kind, LocalId};
use crate::protocol::messages::Problem;

/// A person as this hospital knows them.
pub(super) struct Found {
    /// The id of their resource. If they have none, the derived ID stands in.
    pub(super) id: String,
    /// Their ID under the primary key, and under every live one.
    pub(super) local: LocalId,
    pub(super) local_ids: Vec<LocalId>,
}

pub(super) struct PatientRecord {
    pub(super) found: Found,
    /// `None` if the hospital has no record, or has two and cannot say which is meant.
    pub(super) resource: Option<Value>,
}

pub(super) fn identifiers(resource: &Value) -> impl Iterator<Item = Identifier> {
    items(resource, "identifier")
        .filter_map(|identifier| serde_json::from_value(identifier.clone()).ok())
}

impl Found {
    /// Whether a resource id is this person's.
    pub(super) fn is(&self, id: &str) -> bool {
        id == self.id || LocalId::parse(id).is_ok_and(|id| self.local_ids.contains(&id))
    }
}

impl Idp {
    fn derive(&self, kind: Kind, global: &GlobalId) -> Found {
        let local = self.keyring.issue(kind, global);
        Found { id: local.encode(), local, local_ids: self.keyring.issue_all(kind, global) }
    }

    pub(super) async fn find_patient(&self, global: &GlobalId) -> Result<PatientRecord, Problem> {
        let mut found = self.derive(Kind::Patient, global);
        let Some(records) = &self.records else {
            return Ok(PatientRecord { found, resource: None });
        };
        let reads =
            found.local_ids.iter().map(async |id| records.read("Patient", &id.encode()).await);
        let mut resources: Vec<Value> = try_join_all(reads).await?.into_iter().flatten().collect();
        if resources.len() > 1 {
            tracing::warn!(
                "a patient has a record under two keys, and is refused until they are one"
            );
            resources.clear();
        }
        let resource = resources.pop();
        if let Some(id) = resource.as_ref().and_then(|resource| text(resource, "id")) {
            found.id = id.to_owned();
        }
        Ok(PatientRecord { found, resource })
    }

    pub(super) async fn find_one(&self, kind: Kind, global: &GlobalId) -> Result<Found, Problem> {
        self.find(kind, &[global]).await?.pop().ok_or_else(|| failed("a lookup gave no answer"))
    }

    /// One answer for each person, in order.
    pub(super) async fn find(
        &self,
        kind: Kind,
        people: &[&GlobalId],
    ) -> Result<Vec<Found>, Problem> {
        let mut all: Vec<Found> = people.iter().map(|global| self.derive(kind, global)).collect();
        // With one key, the id is the same whether or not there is a resource.
        let ids: Vec<String> = all
            .iter()
            .filter(|found| found.local_ids.len() > 1)
            .flat_map(|found| &found.local_ids)
            .map(LocalId::encode)
            .collect();
        let Some(records) = &self.records else { return Ok(all) };
        let resources = records.search_any(kind.resource_type(), "_id", &ids).await?;
        for found in &mut all {
            let has_resource = |id: &&LocalId| {
                resources.iter().any(|resource| text(resource, "id") == Some(&id.encode()))
            };
            if let Some(local) = found.local_ids.iter().find(has_resource) {
                found.id = local.encode();
            }
        }
        Ok(all)
    }

    /// The global ID in an identifier: a local ID of this context, or a national number.
    pub(super) fn reverse_identifier(
        &self,
        kind: Kind,
        identifier: &Identifier,
    ) -> Option<GlobalId> {
        if identifier.system == self.context.reference {
            return self.keyring.resolve(kind, &identifier.value).ok();
        }
        let systems = &self.federation.systems;
        systems
            .read(&identifier.system, &identifier.value)
            .ok()
            .filter(|_| systems.numbers(&identifier.system, kind))
    }

    /// The global ID of each practitioner who has one.
    pub(super) async fn reverse_practitioners(
        &self,
        handles: &[Handle],
    ) -> Result<Vec<Option<GlobalId>>, Problem> {
        let reverse = |handle: &Handle| match handle {
            Handle::Id(id) => self.keyring.resolve(Kind::Practitioner, id).ok(),
            Handle::Identifier(identifier) => {
                self.reverse_identifier(Kind::Practitioner, identifier)
            }
        };
        Ok(handles.iter().map(reverse).collect())
    }

    /// The patient's identifiers, less any that would show the gateway a global ID.
    pub(super) fn record_numbers(
        &self,
        patient: &PatientRecord,
        global: &GlobalId,
    ) -> Vec<Identifier> {
        let systems = &self.federation.systems;
        let all: Vec<Identifier> = patient.resource.iter().flat_map(identifiers).collect();
        let national =
            all.iter().filter_map(|number| systems.read(&number.system, &number.value).ok());
        let national: Vec<GlobalId> = national.chain([global.clone()]).collect();
        let is_global = |number: &Identifier| {
            systems.get(&number.system).is_some()
                || national.iter().any(|id| systems.occurs_in(id, &number.value))
        };
        all.iter().filter(|number| !is_global(number)).cloned().collect()
    }
}

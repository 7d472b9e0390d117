//! A context's people: its keys, its repository, and the binding between the two.

use anyhow::Result;
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

use super::Config;
use super::records::{Records, VALUES_PER_SEARCH, failed, identifiers};
use crate::fhir::reference::{self, Handle, Identifier, Literal, Pointer};
use crate::fhir::request::is_id;
use crate::fhir::value::{items, text};
use crate::id::{GlobalId, Keyring, Kind, LocalId, Systems};
use crate::net::repository::Repository;
use crate::protocol::messages::Problem;

/// How many merges in a row are followed.
pub(super) const MAX_MERGES: usize = 8;

/// How a person is found in the repository.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Binding {
    /// The resource's id is the local ID.
    #[default]
    Id,
    /// The resource carries the local ID as an identifier.
    Identifier,
}

pub(crate) struct Directory {
    pub(super) binding: Binding,
    pub(crate) keyring: Keyring,
    pub(crate) systems: Arc<Systems>,
    /// `None` for a context that keeps no records, such as an ambulance service.
    pub(super) records: Option<Records>,
}

/// A person as this hospital knows them.
pub(super) struct Found {
    /// The id of their resource. If they have none, the derived ID stands in.
    pub(super) id: String,
    /// Of all their resources: a practitioner is often entered twice.
    ids: Vec<String>,
    /// Their ID under the primary key, and under every live one.
    pub(super) local: LocalId,
    pub(super) local_ids: Vec<LocalId>,
}

pub(super) struct PatientRecord {
    pub(super) found: Found,
    /// `None` if the hospital has no record, or has two and cannot say which is meant.
    pub(super) resource: Option<Value>,
    /// The ids of records that were merged into it.
    pub(super) former_ids: Vec<String>,
}

impl Found {
    /// Whether a resource id is this person's.
    pub(super) fn is(&self, id: &str) -> bool {
        self.ids.iter().any(|own| own == id)
            || LocalId::parse(id).is_ok_and(|id| self.local_ids.contains(&id))
    }

    fn with_resources<'v>(mut self, resources: impl IntoIterator<Item = &'v Value>) -> Self {
        self.ids = resources
            .into_iter()
            .filter_map(|resource| text(resource, "id"))
            .map(Into::into)
            .collect();
        self.id = self.ids.first().cloned().unwrap_or(self.id);
        self
    }
}

impl Directory {
    pub(crate) fn new(config: &Config, keyring: Keyring, systems: Arc<Systems>) -> Result<Self> {
        let patience = Duration::from_secs(config.limits.repository_seconds.get());
        let repository = config
            .repository
            .as_ref()
            .map(|repository| Repository::new(repository, patience))
            .transpose()?;
        Ok(Self {
            binding: config.binding,
            keyring,
            systems,
            records: repository.map(Records::new),
        })
    }

    fn derive(&self, kind: Kind, global: &GlobalId) -> Found {
        let local = self.keyring.issue(kind, global);
        Found {
            id: local.encode(),
            ids: Vec::new(),
            local,
            local_ids: self.keyring.issue_all(kind, global),
        }
    }

    pub(super) async fn find_patient(&self, global: &GlobalId) -> Result<PatientRecord, Problem> {
        let found = self.derive(Kind::Patient, global);
        let Some(records) = &self.records else {
            return Ok(PatientRecord { found, resource: None, former_ids: Vec::new() });
        };
        let bound: Vec<Value> = match self.binding {
            Binding::Id => {
                let reads = found
                    .local_ids
                    .iter()
                    .map(async |id| records.read("Patient", &id.encode()).await);
                try_join_all(reads).await?.into_iter().flatten().collect()
            }
            Binding::Identifier => {
                let mut carriers = self.carriers(records, Kind::Patient, &[&found]).await?;
                carriers.retain(|resource| self.is_bound(Kind::Patient, resource, global));
                carriers
            }
        };
        let mut former_ids: Vec<String> =
            bound.iter().filter_map(|one| text(one, "id")).map(Into::into).collect();
        let mut survivors =
            try_join_all(bound.into_iter().map(|resource| self.survivor(records, resource)))
                .await?;
        survivors.dedup_by(|one, other| {
            one.as_ref().map(|one| text(one, "id")) == other.as_ref().map(|other| text(other, "id"))
        });
        if survivors.len() > 1 || survivors.contains(&None) {
            tracing::warn!(
                "a patient has two records, or a merge that leads nowhere, and is refused until that is mended"
            );
            survivors.clear();
        }
        let resource = survivors.pop().flatten();
        let links = resource.iter().flat_map(|patient| items(patient, "link"));
        former_ids.extend(links.filter(|link| text(link, "type") == Some("replaces")).filter_map(
            |link| match reference::parse(text(link.get("other")?, "reference")?, records.address())
            {
                Literal::Resource(Pointer {
                    type_name: "Patient",
                    handle: Some(Handle::Id(id)),
                    ..
                }) => Some(id),
                _ => None,
            },
        ));
        let found = found.with_resources(&resource);
        former_ids.retain(|id| *id != found.id && is_id(id));
        Ok(PatientRecord { found, resource, former_ids })
    }

    pub(super) async fn find_one(&self, kind: Kind, global: &GlobalId) -> Result<Found, Problem> {
        match kind {
            Kind::Patient => Ok(self.find_patient(global).await?.found),
            Kind::Practitioner => self
                .find_practitioners(&[global])
                .await?
                .pop()
                .ok_or_else(|| failed("a lookup gave no answer")),
        }
    }

    /// One answer for each person, in order.
    pub(super) async fn find_practitioners(
        &self,
        people: &[&GlobalId],
    ) -> Result<Vec<Found>, Problem> {
        let all: Vec<Found> =
            people.iter().map(|global| self.derive(Kind::Practitioner, global)).collect();
        let Some(records) = &self.records else { return Ok(all) };
        let resources = match self.binding {
            // With one key, the id is the same whether or not there is a resource.
            Binding::Id => {
                let ids = all
                    .iter()
                    .filter(|found| found.local_ids.len() > 1)
                    .flat_map(|found| &found.local_ids);
                records
                    .search_any(
                        "Practitioner",
                        "_id",
                        &ids.map(LocalId::encode).collect::<Vec<_>>(),
                    )
                    .await?
            }
            Binding::Identifier => {
                self.carriers(records, Kind::Practitioner, &Vec::from_iter(&all)).await?
            }
        };
        let owners: Vec<_> = resources
            .iter()
            .map(|resource| (resource, self.bound_to(Kind::Practitioner, resource)))
            .collect();
        let own = |global: &GlobalId| {
            owners
                .iter()
                .filter(|(_, ids)| ids.contains(global))
                .map(|(resource, _)| *resource)
                .collect::<Vec<_>>()
        };
        Ok(all
            .into_iter()
            .zip(people)
            .map(|(found, global)| found.with_resources(own(global)))
            .collect())
    }

    /// What a search for these people's local IDs gives. One person's IDs are in one search, or a
    /// migration could move the identifier between two and be missed by both.
    async fn carriers(
        &self,
        records: &Records,
        kind: Kind,
        people: &[&Found],
    ) -> Result<Vec<Value>, Problem> {
        let (mut found, keys) =
            (Vec::new(), people.first().map_or(1, |person| person.local_ids.len()));
        for people in people.chunks((VALUES_PER_SEARCH / keys).max(1)) {
            let tokens = people
                .iter()
                .flat_map(|person| &person.local_ids)
                .map(|id| format!("{}|{}", self.keyring.context(), id.encode()));
            found.extend(
                records
                    .search_any(kind.resource_type(), "identifier", &tokens.collect::<Vec<_>>())
                    .await?,
            );
        }
        Ok(found)
    }

    fn is_bound(&self, kind: Kind, resource: &Value, global: &GlobalId) -> bool {
        self.bound_to(kind, resource).contains(global)
    }

    /// Whom a resource is bound to. An identifier does not count if the national number beside
    /// it is another's: the number was corrected after enrolment, or the record was copied.
    pub(super) fn bound_to(&self, kind: Kind, resource: &Value) -> Vec<GlobalId> {
        if self.binding == Binding::Id {
            return text(resource, "id")
                .and_then(|id| self.keyring.resolve(kind, id).ok())
                .into_iter()
                .collect();
        }
        let national = self.national_numbers(kind, resource);
        let mut carried = self.carried(kind, resource);
        carried.retain(|global| {
            national.contains(global)
                || !national.iter().any(|other| other.shares_system_with(global))
        });
        carried
    }

    /// The people whose local IDs are among a resource's identifiers.
    pub(super) fn carried(&self, kind: Kind, resource: &Value) -> Vec<GlobalId> {
        let local =
            identifiers(resource).filter(|identifier| identifier.system == self.keyring.context());
        local.filter_map(|identifier| self.keyring.resolve(kind, &identifier.value).ok()).collect()
    }

    pub(super) fn national_numbers(&self, kind: Kind, resource: &Value) -> Vec<GlobalId> {
        let national =
            identifiers(resource).filter(|identifier| identifier.system != self.keyring.context());
        national.filter_map(|identifier| self.reverse_identifier(kind, &identifier)).collect()
    }

    /// What a record was merged into, if it was. The inner `None` is a link that cannot be followed.
    pub(super) fn replaced_by(&self, records: &Records, patient: &Value) -> Option<Option<Handle>> {
        let mut links =
            items(patient, "link").filter(|link| text(link, "type") == Some("replaced-by"));
        let other = links.next()?.get("other").filter(|_| links.next().is_none());
        Some(other.and_then(|other| {
            match text(other, "reference")
                .map(|literal| reference::parse(literal, records.address()))
            {
                Some(Literal::Resource(pointer)) => {
                    pointer.handle.filter(|_| pointer.type_name == "Patient")
                }
                Some(_) => None,
                None => serde_json::from_value(other.get("identifier")?.clone())
                    .ok()
                    .map(Handle::Identifier),
            }
        }))
    }

    /// The record at the end of a patient's merges. `None` if they lead nowhere, or in a circle.
    pub(super) async fn survivor(
        &self,
        records: &Records,
        mut patient: Value,
    ) -> Result<Option<Value>, Problem> {
        for _ in 0..MAX_MERGES {
            let next = match self.replaced_by(records, &patient) {
                None => return Ok(Some(patient)),
                Some(None) => None,
                Some(Some(Handle::Id(id))) => records.read("Patient", &id).await?,
                Some(Some(Handle::Identifier(number))) => {
                    let mut holders = records.holders("Patient", &number).await?;
                    holders.retain(|holder| text(holder, "id") != text(&patient, "id"));
                    holders.pop().filter(|_| holders.is_empty())
                }
            };
            let Some(next) = next else { break };
            patient = next;
        }
        Ok(None)
    }

    /// The global ID in an identifier: a local ID of this context, or a national number.
    pub(super) fn reverse_identifier(
        &self,
        kind: Kind,
        identifier: &Identifier,
    ) -> Option<GlobalId> {
        if identifier.system == self.keyring.context() {
            return self.keyring.resolve(kind, &identifier.value).ok();
        }
        self.systems
            .read(&identifier.system, &identifier.value)
            .ok()
            .filter(|_| self.systems.numbers(&identifier.system, kind))
    }

    /// The global ID of each person who has one. An id is a local ID, or one of the repository's own.
    pub(super) async fn reverse(
        &self,
        kind: Kind,
        handles: &[Handle],
    ) -> Result<Vec<Option<GlobalId>>, Problem> {
        let directly = |handle: &Handle| match handle {
            Handle::Id(id) => self.keyring.resolve(kind, id).ok(),
            Handle::Identifier(identifier) => self.reverse_identifier(kind, identifier),
        };
        let mut found: Vec<_> = handles.iter().map(directly).collect();
        let Some(records) = self.records.as_ref().filter(|_| self.binding == Binding::Identifier)
        else {
            return Ok(found);
        };
        let mut open: Vec<_> = found
            .iter_mut()
            .zip(handles)
            .filter_map(|(global, handle)| match handle {
                Handle::Id(id) if global.is_none() && is_id(id) => Some((global, id)),
                _ => None,
            })
            .collect();
        let ids: Vec<String> = open.iter().map(|(_, id)| (*id).clone()).collect();
        for resource in records.search_any(kind.resource_type(), "_id", &ids).await? {
            let bound = self.bound_to(kind, &resource);
            for (global, _) in open.iter_mut().filter(|(_, id)| text(&resource, "id") == Some(id)) {
                **global = bound.first().cloned();
            }
        }
        Ok(found)
    }

    /// The patient's identifiers, less any that would show the gateway a global ID.
    pub(super) fn record_numbers(
        &self,
        patient: &PatientRecord,
        global: &GlobalId,
    ) -> Vec<Identifier> {
        let all: Vec<Identifier> = patient.resource.iter().flat_map(identifiers).collect();
        let national =
            all.iter().filter_map(|number| self.systems.read(&number.system, &number.value).ok());
        let national: Vec<GlobalId> = national.chain([global.clone()]).collect();
        let is_global = |number: &Identifier| {
            self.systems.get(&number.system).is_some()
                || national.iter().any(|id| self.systems.occurs_in(id, &number.value))
        };
        all.iter().filter(|number| !is_global(number)).cloned().collect()
    }
}

//! What the repository says of a practitioner and a patient.

use futures_util::future::try_join;
use serde_json::Value;
use std::collections::BTreeSet;

use super::directory::{Directory, Found, PatientRecord};
use super::records::{Records, items, text};
use crate::fhir::reference::{self, Handle, Literal};
use crate::fhir::time;
use crate::id::{GlobalId, Kind};
use crate::protocol::Time;
use crate::protocol::messages::Problem;

pub(super) struct Relationship<'a> {
    pub(super) directory: &'a Directory,
    pub(super) records: &'a Records,
    pub(super) patient: &'a PatientRecord,
    pub(super) practitioner: (&'a Found, &'a GlobalId),
    pub(super) now: Time,
}

impl Relationship<'_> {
    pub(super) async fn is_registered_gp(&self) -> Result<bool, Problem> {
        self.is_among(
            self.patient
                .resource
                .iter()
                .flat_map(|patient| items(patient, "generalPractitioner"))
                .collect(),
        )
        .await
    }

    pub(super) async fn is_treating(&self) -> Result<bool, Problem> {
        let (encounters, teams) =
            try_join(self.current("Encounter", "in-progress"), self.current("CareTeam", "active"))
                .await?;
        let participants =
            encounters.iter().chain(&teams).flat_map(|resource| items(resource, "participant"));
        let present = participants.filter(|participant| self.is_current(participant));
        self.is_among(
            present
                .filter_map(|participant| {
                    participant.get("individual").or(participant.get("member"))
                })
                .collect(),
        )
        .await
    }

    /// The patient's resources of this type that have this status, and whose period includes now.
    async fn current(&self, type_name: &str, status: &str) -> Result<Vec<Value>, Problem> {
        let patient = format!("Patient/{}", self.patient.found.id);
        let mut resources =
            self.records.search(type_name, &[("patient", &patient), ("status", status)]).await?;
        resources.retain(|resource| {
            let subject = resource.get("subject").and_then(|subject| self.target(subject));
            matches!(subject, Some(("Patient", Handle::Id(id))) if self.patient.found.is(&id))
                && text(resource, "status") == Some(status)
                && self.is_current(resource)
        });
        Ok(resources)
    }

    fn is_current(&self, element: &Value) -> bool {
        element.get("period").is_none_or(|period| {
            time::includes(text(period, "start"), text(period, "end"), self.now)
        })
    }

    /// Whether one of the references names the practitioner, or a role that they now hold.
    async fn is_among(&self, references: Vec<&Value>) -> Result<bool, Problem> {
        if references.iter().any(|reference| self.is_practitioner(reference)) {
            return Ok(true);
        }
        let roles: BTreeSet<String> = references
            .iter()
            .filter_map(|reference| match self.target(reference)? {
                ("PractitionerRole", Handle::Id(id)) => Some(id),
                _ => None,
            })
            .collect();
        let found = self
            .records
            .search_any("PractitionerRole", "_id", &Vec::from_iter(roles.iter().cloned()))
            .await?;
        Ok(found.iter().any(|role| {
            text(role, "id").is_some_and(|id| roles.contains(id))
                && role.get("active") != Some(&Value::Bool(false))
                && self.is_current(role)
                && role.get("practitioner").is_some_and(|reference| self.is_practitioner(reference))
        }))
    }

    fn is_practitioner(&self, reference: &Value) -> bool {
        let (found, global) = self.practitioner;
        match self.target(reference) {
            Some(("Practitioner", Handle::Id(id))) => found.is(&id),
            Some(("Practitioner", Handle::Identifier(number))) => {
                self.directory.reverse_identifier(Kind::Practitioner, &number).as_ref()
                    == Some(global)
            }
            _ => false,
        }
    }

    /// What a Reference points at. One with an identifier and no type is tried as a practitioner.
    fn target<'v>(&self, reference: &'v Value) -> Option<(&'v str, Handle)> {
        let Some(literal) = text(reference, "reference") else {
            let identifier = serde_json::from_value(reference.get("identifier")?.clone()).ok()?;
            return Some((
                text(reference, "type").unwrap_or("Practitioner"),
                Handle::Identifier(identifier),
            ));
        };
        match reference::parse(literal, self.records.address()) {
            Literal::Resource(pointer) => Some((pointer.type_name, pointer.handle?)),
            Literal::Contained(_) | Literal::Opaque => None,
        }
    }
}

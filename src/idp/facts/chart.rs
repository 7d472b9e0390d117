//! One patient's resources in the hospital's own repository. A server may ignore a search
//! parameter, so each resource is checked to be this patient's.

use futures_util::future::try_join;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::places::Affiliation;
use crate::fhir::reference::{self, Handle, Literal};
use crate::fhir::time::{Clock, instant};
use crate::fhir::value::{items, text};
use crate::idp::directory::{Directory, PatientRecord};
use crate::idp::records::Records;
use crate::policy::care::{self, AFTER_A_STAY, UNDER_WAY};
use crate::protocol::Time;
use crate::protocol::messages::Problem;

/// It lives for one decision.
pub(in crate::idp) struct Chart<'a> {
    pub(super) directory: &'a Directory,
    pub(super) records: &'a Records,
    pub(super) patient: &'a PatientRecord,
    pub(super) clock: &'a Clock,
    under_way: OnceCell<Vec<Value>>,
}

impl<'a> Chart<'a> {
    /// `None` for a context that keeps no records.
    pub(in crate::idp) fn new(
        directory: &'a Directory,
        patient: &'a PatientRecord,
        clock: &'a Clock,
    ) -> Option<Self> {
        Some(Self {
            directory,
            records: directory.records.as_ref()?,
            patient,
            clock,
            under_way: OnceCell::new(),
        })
    }

    /// A server that does not have the type has no such resources.
    pub(super) async fn search(
        &self,
        type_name: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Vec<Value>, Problem> {
        // A deny that was filed under a record that has since been merged into this one still holds.
        let former = self.patient.former_ids.iter().filter(|_| type_name == "Consent");
        let ids: Vec<&String> = [&self.patient.found.id].into_iter().chain(former).collect();
        let patient = ids.iter().map(|id| format!("Patient/{id}")).collect::<Vec<_>>().join(",");
        let mut pages =
            self.records.pages(type_name, &[&[("patient", patient.as_str())], parameters].concat());
        pages.may_be_unsupported = true;
        let is_theirs = |reference: &Value| {
            self.is_patient(reference)
                || matches!(self.target(reference), Some(("Patient", Handle::Id(id))) if ids.contains(&&id))
        };
        let mut found = pages.all().await?;
        found.retain(|resource| match type_name {
            "Appointment" => care::attending(resource).any(is_theirs),
            _ => resource.get("subject").or(resource.get("patient")).is_some_and(is_theirs),
        });
        Ok(found)
    }

    /// Those that have this status.
    pub(super) async fn with_status(
        &self,
        type_name: &str,
        statuses: &[&str],
    ) -> Result<Vec<Value>, Problem> {
        let mut found = self.search(type_name, &[("status", &statuses.join(","))]).await?;
        found.retain(|resource| {
            text(resource, "status").is_some_and(|status| statuses.contains(&status))
        });
        Ok(found)
    }

    /// The Encounters that have begun and not ended, which several facts share.
    pub(super) async fn under_way(&self) -> Result<&Vec<Value>, Problem> {
        self.under_way.get_or_try_init(|| self.with_status("Encounter", &UNDER_WAY)).await
    }

    /// Until when the patient's latest stay in this department counts, if one does now.
    pub(in crate::idp) async fn stay_until(
        &self,
        of: &Affiliation<'_>,
    ) -> Result<Option<Time>, Problem> {
        if of.department.is_none() {
            return Ok(None);
        }
        // Two days more, for a server that reads dates in another zone.
        let since = format!("ge{}", instant(self.clock.now - AFTER_A_STAY - 2 * 86_400));
        let recent = [("status", "finished"), ("date", since.as_str())];
        let (under_way, finished) =
            try_join(self.under_way(), self.search("Encounter", &recent)).await?;
        let stays = under_way.iter().chain(&finished).flat_map(|encounter| {
            let wards = items(encounter, "location")
                .filter_map(|place| Some((place.get("location")?, place)));
            let places =
                wards.chain(encounter.get("serviceProvider").map(|provider| (provider, encounter)));
            places.filter_map(|(reference, place)| {
                Some((reference, care::stay_until(encounter, place, self.clock)?))
            })
        });
        let stays: Vec<_> = stays.collect();
        let places = self.places(stays.iter().map(|(reference, _)| *reference).collect()).await?;
        Ok(stays
            .iter()
            .filter(|(reference, _)| places.is_department(reference, of))
            .map(|(_, until)| *until)
            .max())
    }

    pub(super) fn is_patient(&self, reference: &Value) -> bool {
        matches!(self.target(reference), Some(("Patient", Handle::Id(id))) if self.patient.found.is(&id))
    }

    /// What a Reference points at. The type is empty for an identifier that gives none.
    pub(super) fn target<'v>(&self, reference: &'v Value) -> Option<(&'v str, Handle)> {
        let Some(literal) = text(reference, "reference") else {
            let identifier = serde_json::from_value(reference.get("identifier")?.clone()).ok()?;
            return Some((text(reference, "type").unwrap_or(""), Handle::Identifier(identifier)));
        };
        match reference::parse(literal, self.records.address()) {
            Literal::Resource(pointer) => Some((pointer.type_name, pointer.handle?)),
            Literal::Contained(_) | Literal::Opaque => None,
        }
    }

    /// The resources of one type that some of these References point at by id.
    pub(super) async fn follow(
        &self,
        type_name: &str,
        references: &[&Value],
    ) -> Result<Vec<Value>, Problem> {
        let mut ids: Vec<String> =
            references.iter().filter_map(|reference| self.id_in(reference, type_name)).collect();
        ids.sort();
        ids.dedup();
        let mut found = self.records.search_any(type_name, "_id", &ids).await?;
        found.retain(|resource| {
            text(resource, "id").is_some_and(|id| ids.iter().any(|wanted| wanted == id))
        });
        Ok(found)
    }

    pub(super) fn id_in(&self, reference: &Value, type_name: &str) -> Option<String> {
        match self.target(reference)? {
            (found, Handle::Id(id)) if found == type_name && crate::fhir::request::is_id(&id) => {
                Some(id)
            }
            _ => None,
        }
    }
}

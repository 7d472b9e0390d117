//! The patient's Consents, and whom their actors stand for.

use futures_util::future::try_join;
use serde_json::Value;
use std::collections::BTreeSet;

use super::Inquiry;
use crate::fhir::consent::{Asking, actors};
use crate::fhir::coverage::Coverage;
use crate::fhir::reference::Handle;
use crate::fhir::value::text;
use crate::id::Kind;
use crate::policy::purpose::OVERRIDE;
use crate::protocol::messages::Problem;

/// The patient's word on all the actions of a request.
pub(super) struct Said {
    pub(super) agreed: Coverage,
    pub(super) denied: Coverage,
    /// The ids of the Consents that had a say.
    pub(super) ids: BTreeSet<String>,
}

impl Inquiry<'_> {
    pub(super) async fn consents(&self) -> Result<Said, Problem> {
        let (chart, (kind, _, global)) = (&self.chart, self.requester);
        let consents = chart.with_status("Consent", &["active"]).await?;
        let named: Vec<&Value> =
            consents.iter().filter_map(|one| one.get("provision")).flat_map(actors).collect();
        let departments = if named.is_empty() {
            Vec::new()
        } else {
            chart.departments(&self.affiliation).await?
        };
        let (places, roles) = try_join(
            chart.places(named.iter().copied().chain(&departments).collect()),
            chart.follow("PractitionerRole", &named),
        )
        .await?;
        let holders = roles.iter().filter_map(|role| role.get("practitioner"));
        let practitioners = chart
            .follow("Practitioner", &named.iter().copied().chain(holders).collect::<Vec<_>>())
            .await?;

        let among = |all, reference: &Value, type_name| -> Option<&Value> {
            let id = chart.id_in(reference, type_name)?;
            <[Value]>::iter(all).find(|one| text(one, "id") == Some(&id))
        };
        // A deny must also find a requester whose resource has not been enrolled.
        let is_person = |reference: &Value| match chart.target(reference)? {
            _ if self.is_requester(reference) => Some(true),
            ("Practitioner", Handle::Id(_)) => {
                Some(among(&practitioners, reference, "Practitioner").is_some_and(|one| {
                    kind == Kind::Practitioner
                        && chart.directory.national_numbers(kind, one).contains(global)
                }))
            }
            ("Patient" | "Device", _) => Some(false),
            ("RelatedPerson", _) => (kind == Kind::Practitioner).then_some(false),
            ("Practitioner" | "", Handle::Identifier(number)) => {
                chart.directory.reverse_identifier(Kind::Practitioner, &number).map(|_| false)
            }
            _ => None,
        };
        let is_requester = |reference: &Value| match among(&roles, reference, "PractitionerRole") {
            Some(role) => is_person(role.get("practitioner")?),
            None if departments.iter().any(|own| places.is_within(own, reference)) => Some(true),
            None => places
                .is_theirs(reference, &self.affiliation, self.federation)
                .or_else(|| is_person(reference)),
        };
        let is_elsewhere = |reference: &Value| {
            let mut others = self
                .federation
                .contexts()
                .filter(|other| other.reference != chart.directory.keyring.context());
            others.any(|other| places.is_organisation(reference, &other.reference))
        };
        let speaks_for_patient = |reference: &Value| {
            chart.is_patient(reference)
                || chart.target(reference).is_some_and(|(name, _)| name == "RelatedPerson")
        };

        // An override heeds only a consent that names it, and not one against treatment at large.
        let (is_override, own) =
            (self.purpose.is_override(), [OVERRIDE.into(), self.purpose.code.clone()].into());
        let mut said =
            Said { agreed: Coverage::All, denied: Coverage::NOTHING, ids: BTreeSet::new() };
        for action in &self.actions {
            let asking = Asking {
                purposes: if is_override { &own } else { &self.purpose.wholes },
                must_be_named: is_override,
                action: *action,
                clock: chart.clock,
                is_requester: &is_requester,
                is_elsewhere: &is_elsewhere,
                speaks_for_patient: &speaks_for_patient,
            };
            let (word, ids) = asking.word_of(&consents);
            (said.agreed, said.denied) =
                (said.agreed.and(word.agreed), said.denied.or(word.denied));
            said.ids.extend(ids.into_iter().map(Into::into));
        }
        Ok(said)
    }
}

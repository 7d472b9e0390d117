//! What wallets have given to one requester, as a fact for a decision. A grant's signature is checked each time it is used.

use std::collections::BTreeSet;

use super::rows::{Grant, Granting, Guardianship, Passkey};
use crate::fhir::request::Action;
use crate::fhir::section::ALL;
use crate::id::Kind;
use crate::idp::admit::Call;
use crate::idp::store::{self, Change, Handle, Reader, Record, StoreError, Terms};
use crate::idp::{Case, Judge};
use crate::policy::wallet::{Names, opened};
use crate::protocol::Time;

pub(super) const GRANT: &str = "grant";
/// Under these, to give a reason for what is not otherwise open is to break the glass.
pub(super) const BY_PATIENT: &str = "PATRQT";
pub(super) const BY_FAMILY: &str = "FAMRQT";
pub(super) const RELATIVE: &str = "relative";

#[derive(Default)]
pub(crate) struct Held {
    grants: Vec<Granting>,
    /// Whether the requester is the patient, with a phone, or their guardian.
    is_own: bool,
}

#[derive(Default)]
pub(crate) struct Granted {
    pub(crate) sections: Names,
    pub(crate) ids: BTreeSet<String>,
    /// Whether it opens more for the reason that was given.
    pub(crate) breaks_glass: bool,
}

impl Grant {
    /// What it says, unverified.
    pub(super) fn terms(&self) -> Option<Granting> {
        serde_json::from_str(&self.approval.content).ok()
    }

    /// What it says, if a passkey of its signer's has signed just that, of this patient.
    pub(super) async fn verified(
        &self,
        reader: &mut Reader<'_>,
    ) -> Result<Option<Granting>, StoreError> {
        let passkey = reader.row::<Passkey>(&self.approval.assertion.id).await?;
        let holds = |(terms, passkey): &(Granting, Passkey)| {
            (terms.format, &terms.id, &terms.patient, &terms.signer)
                == (1, &self.id, &self.patient, &passkey.owner)
                && terms.origin.parse().is_ok_and(|origin| {
                    self.approval.verify(GRANT, &origin, &passkey.key).is_some()
                })
        };
        Ok(self.terms().zip(passkey).filter(holds).map(|(terms, _)| terms))
    }
}

impl Granting {
    /// The record of its beginning or its end, and from when another hospital is to hear of that.
    pub(super) fn news(&self, kind: store::Kind, call: &Call) -> (Record, Option<Time>) {
        let record = Record {
            kind,
            patient: Some(self.patient.clone()),
            requester: Some(self.to.handle.clone()),
            terms: Terms {
                caller: self.to.context.clone(),
                name: Some(self.to.name.clone()),
                ..Terms::default()
            },
            sections: self.role.sections.values().flatten().cloned().collect(),
            grants: [self.id.clone()].into(),
            ..Record::default()
        };
        (call.stamp(record), (self.to.kind == Kind::Patient).then_some(call.now))
    }
}

impl Change<'_> {
    /// Revokes those of a patient's grants that are `meant`, and says whether any was.
    pub(super) async fn revoke_grants(
        &mut self,
        patient: &Handle,
        call: &Call,
        is_meant: impl Fn(&Granting) -> bool,
    ) -> Result<bool, StoreError> {
        let all = self.read().rows::<Grant>(patient).await?;
        let meant = Vec::from_iter(
            all.into_iter().filter_map(|grant| Some((grant.terms().filter(&is_meant)?, grant))),
        );
        for (terms, grant) in meant.iter().filter(|(_, grant)| grant.revoked.is_none()) {
            let (record, untold) = terms.news(store::Kind::Revoked, call);
            self.append(&record).await?;
            self.put(&Grant { revoked: Some(call.now), untold, ..grant.clone() }).await?;
        }
        Ok(!meant.is_empty())
    }
}

impl Held {
    pub(crate) async fn read(
        reader: &mut Reader<'_>,
        patient: &Handle,
        (kind, requester): (Kind, &Handle),
    ) -> Result<Self, StoreError> {
        let mut held = Self::default();
        for grant in reader.rows::<Grant>(patient).await? {
            if grant.revoked.is_none()
                && grant.terms().is_some_and(|terms| terms.to.handle == *requester)
            {
                match grant.verified(reader).await? {
                    Some(terms) => held.grants.push(terms),
                    None => tracing::error!(
                        grant = grant.id,
                        "a grant is not what its passkey signed, and opens nothing"
                    ),
                }
            }
        }
        held.is_own = match kind {
            Kind::Practitioner => false,
            Kind::Patient if requester == patient => {
                reader.rows::<Passkey>(patient).await?.iter().any(|key| key.revoked.is_none())
            }
            Kind::Patient => reader
                .row::<Guardianship>(&Guardianship::key(requester, patient.as_str()))
                .await?
                .is_some(),
        };
        Ok(held)
    }

    pub(crate) fn granted(&self, case: &Case, judge: &Judge<'_>) -> Granted {
        let (terms, actions) = (&case.terms, || case.needs.iter().map(|need| need.action));
        let is_read = actions().all(|action| action == Action::Read);
        if self.is_own && is_read && terms.caller == judge.config.context {
            return Granted { sections: [ALL.into()].into(), ..Granted::default() };
        }
        let grants =
            Vec::from_iter(self.grants.iter().filter(|grant| {
                grant.to.context == terms.caller && grant.times.hold(&judge.clock)
            }));
        let roles = Vec::from_iter(grants.iter().map(|grant| &grant.role));
        let usual = opened(&roles, actions(), false);
        let covered = judge.policies.sections.coverage(&usual);
        let is_enough = case.needs.iter().all(|need| {
            need.resource_type
                .as_ref()
                .map_or(usual.contains(ALL), |name| covered.covers_every(name))
        });
        let may_break = is_read
            && !is_enough
            && terms.reason.is_some()
            && [BY_PATIENT, BY_FAMILY].contains(&terms.purpose.as_str());
        let sections = opened(&roles, actions(), may_break);
        Granted {
            breaks_glass: sections != usual,
            sections,
            ids: grants.iter().map(|grant| grant.id.clone()).collect(),
        }
    }
}

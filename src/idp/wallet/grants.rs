//! What wallets have given to one requester, as a fact for a decision. A grant's signature is checked each time it is used.

use std::collections::BTreeSet;

use super::rows::{Grant, Granting, Guardianship, Passkey};
use crate::fhir::request::Action;
use crate::fhir::section::ALL;
use crate::id::Kind;
use crate::idp::store::{Handle, Reader, StoreError};
use crate::idp::{Case, Judge};
use crate::policy::wallet::{Names, opened};

pub(super) const GRANT: &str = "grant";
/// Under these, to give a reason is to break the glass.
pub(super) const BY_PATIENT: &str = "PATRQT";
pub(super) const BY_FAMILY: &str = "FAMRQT";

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
        let may_break = is_read
            && terms.reason.is_some()
            && [BY_PATIENT, BY_FAMILY].contains(&terms.purpose.as_str());
        let (usual, sections) =
            (opened(&roles, actions(), false), opened(&roles, actions(), may_break));
        Granted {
            breaks_glass: sections != usual && !usual.contains(ALL),
            sections,
            ids: grants.iter().map(|grant| grant.id.clone()).collect(),
        }
    }
}

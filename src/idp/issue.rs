//! Issue: an envelope in, this hospital's IDs out, if the decision allows.

use futures_util::future::try_join;
use std::collections::BTreeSet;

use super::Idp;
use super::binding::{Found, PatientRecord};
use super::facts::Relationship;
use crate::fhir::request::Action;
use crate::fhir::rewrite::PatientAtTarget;
use crate::id::{GlobalId, Kind, Person};
use crate::policy::{Facts, Question, Verdict};
use crate::protocol::Time;
use crate::protocol::envelope::{Access, Content, Enclosed, Practitioners};
use crate::protocol::federation::Context;
use crate::protocol::grant::{Grant, Proof, Purpose, Sleepyhead};
use crate::protocol::messages::{Cause, IssuedAccess, IssuedPractitioners, Problem, REFUSED};
use crate::protocol::signed::Signed;

impl Idp {
    /// Step 4: decides, and only then gives out IDs.
    pub(super) async fn issue_access(
        &self,
        envelope: &str,
        action: Action,
        types: &[String],
        consulted: &[String],
        gateway: &str,
        now: Time,
    ) -> Result<IssuedAccess, Problem> {
        let (access, caller) = self.open::<Access>(envelope, gateway, now)?;
        self.check_batch(access.named.len())?;
        if !self.config.believes(&caller.name, &access.role, &access.purpose) {
            return Err(Cause::Refused.because(format_args!(
                "{} does not take {}'s word for this role and purpose",
                self.context.name, caller.name
            )));
        }
        let (kind, Enclosed(requester)) = &access.requester;
        let (patient, requester) =
            try_join(self.find_patient(&access.patient.0), self.find_one(*kind, requester)).await?;
        let sections = self.decide(&access, caller, action, &patient, &requester, now).await?;
        let coverage = self.policies.sections.coverage(&sections);
        if !(types.iter().all(|name| coverage.reaches(name))
            && consulted.iter().all(|name| coverage.covers_every(name)))
        {
            return Err(Cause::Refused
                .because("the grant does not cover a type of resource that the request needs"));
        }

        let practitioners: Vec<_> = access.named.iter().flatten().map(|person| &person.0).collect();
        let mut practitioners = self.find(Kind::Practitioner, &practitioners).await?.into_iter();
        let named = access.named.iter().filter_map(|person| match person {
            Some(_) => Some((Kind::Practitioner, practitioners.next()?.id.into())),
            None => Some((Kind::Patient, patient.found.id.as_str().into())),
        });
        let proof = Proof {
            iss: self.context.reference.clone(),
            jti: uuid::Uuid::new_v4().to_string(),
            exp: now + Time::from(self.config.limits.grant_seconds.get()),
            caller: caller.name.clone(),
            gateway: gateway.into(),
        };
        tracing::info!(caller = caller.name, gateway, ?action, ?sections, "granted");
        Ok(IssuedAccess {
            named: named.collect(),
            requester: requester.id.into(),
            patient: PatientAtTarget {
                record_numbers: self.record_numbers(&patient, &access.patient.0),
                id: patient.found.id.into(),
                local_ids: patient.found.local_ids.iter().map(|id| id.encode().into()).collect(),
            },
            grant: Grant {
                actions: vec![action],
                sections: sections.into_iter().collect(),
                coverage,
                ids_per_call: self.config.limits.ids_per_call.get(),
                purpose: Purpose {
                    code: access.purpose.clone(),
                    phases: vec!["before".into()],
                    mechanisms: vec!["relationship".into()],
                    validate_again: proof.exp,
                },
                sleepyhead: Sleepyhead::None,
                proof: proof
                    .sign(&self.signing_key)
                    .map_err(|error| Cause::Unavailable.because(error))?,
            },
        })
    }

    /// The sections that are opened. An unknown patient takes the same path as a known
    /// one, queries included, up to the last line.
    async fn decide(
        &self,
        access: &Access,
        caller: &Context,
        action: Action,
        patient: &PatientRecord,
        requester: &Found,
        now: Time,
    ) -> Result<BTreeSet<String>, Problem> {
        let (kind, Enclosed(global)) = &access.requester;
        let question = Question {
            requester: (*kind, &requester.local),
            patient: &patient.found.local,
            caller: &caller.name,
            role: &access.role,
            purpose: &access.purpose,
            department: access.department.as_deref(),
        };
        let decide = |facts| self.policies.decide_access(&question, action, facts);
        let verdict = match (&self.records, kind) {
            (Some(records), Kind::Practitioner) => {
                let relationship = Relationship {
                    idp: self,
                    records,
                    patient,
                    practitioner: (requester, global),
                    now,
                };
                let registered_gp = relationship.is_registered_gp().await?;
                let [without, with] =
                    [false, true].map(|treating| decide(Facts { registered_gp, treating }));
                // The searches are spared when their answer would change nothing.
                if with != without && relationship.is_treating().await? { with } else { without }
            }
            _ => decide(Facts::default()),
        };
        if verdict == Verdict::Failed {
            tracing::error!("a policy could not be evaluated, so the request is refused");
        }
        match (verdict, &patient.resource) {
            (Verdict::Permit(sections), Some(_)) => Ok(sections),
            _ => Err(Cause::Refused.because(REFUSED)),
        }
    }

    /// Step 6: this hospital's IDs for the practitioners in an answer that it is about to get.
    pub(super) async fn issue_practitioners(
        &self,
        envelope: &str,
        gateway: &str,
        now: Time,
    ) -> Result<IssuedPractitioners, Problem> {
        let (Practitioners(people), sender) = self.open::<Practitioners>(envelope, gateway, now)?;
        self.check_batch(people.len())?;
        let known: Vec<&GlobalId> = people.iter().flatten().map(|person| &person.0).collect();
        let mut found = self.find(Kind::Practitioner, &known).await?.into_iter();
        let mut next = || {
            found
                .next()
                .map(|found| Person { id: found.id.into(), local: found.local.encode().into() })
        };
        tracing::info!(sender = sender.name, gateway, count = people.len(), "issued practitioners");
        Ok(IssuedPractitioners {
            practitioners: people
                .iter()
                .map(|person| person.as_ref().and_then(|_| next()))
                .collect(),
        })
    }

    fn open<C: Content>(
        &self,
        envelope: &str,
        gateway: &str,
        now: Time,
    ) -> Result<(C, &Context), Problem> {
        let (content, sender) = self
            .sealer
            .open(envelope, &self.federation, gateway, now)
            .map_err(|error| Cause::InvalidEnvelope.because(error))?;
        Ok((content, sender))
    }
}

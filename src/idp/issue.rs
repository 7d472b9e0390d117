//! Issue: an envelope in, this hospital's IDs out, if the decision allows.

use futures_util::future::try_join;
use std::collections::BTreeSet;

use super::Idp;
use super::directory::{Found, PatientRecord};
use super::facts::Relationship;
use crate::fhir::request::{Action, Need};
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
        needs: &[Need],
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
        let (patient, requester) = try_join(
            self.directory.find_patient(&access.patient.0),
            self.directory.find_one(*kind, requester),
        )
        .await?;
        let (sections, actions) =
            self.decide(&access, caller, needs, &patient, &requester, now).await?;
        let coverage = self.policies.sections.coverage(&sections);
        let mut types = needs.iter().filter_map(|need| need.resource_type.as_ref());
        if !(types.all(|name| coverage.reaches(name))
            && consulted.iter().all(|name| coverage.covers_every(name)))
        {
            return Err(Cause::Refused
                .because("the grant does not cover a type of resource that the request needs"));
        }

        let practitioners: Vec<_> = access.named.iter().flatten().map(|person| &person.0).collect();
        let mut practitioners =
            self.directory.find_practitioners(&practitioners).await?.into_iter();
        let named = access.named.iter().filter_map(|person| match person {
            Some(_) => Some((Kind::Practitioner, person_of(&practitioners.next()?))),
            None => Some((Kind::Patient, person_of(&patient.found))),
        });
        let proof = Proof {
            iss: self.context.reference.clone(),
            jti: uuid::Uuid::new_v4().to_string(),
            exp: now + Time::from(self.config.limits.grant_seconds.get()),
            caller: caller.name.clone(),
            gateway: gateway.into(),
        };
        tracing::info!(caller = caller.name, gateway, ?actions, ?sections, "granted");
        Ok(IssuedAccess {
            named: named.collect(),
            requester: requester.id.into(),
            patient: PatientAtTarget {
                record_numbers: self.directory.record_numbers(&patient, &access.patient.0),
                id: patient.found.id.into(),
                local_ids: patient.found.local_ids.iter().map(|id| id.encode().into()).collect(),
            },
            grant: Grant {
                actions,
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

    /// The sections that are opened, and for which actions. An unknown patient takes the same path as a known
    /// one, queries included, up to the last line.
    async fn decide(
        &self,
        access: &Access,
        caller: &Context,
        needs: &[Need],
        patient: &PatientRecord,
        requester: &Found,
        now: Time,
    ) -> Result<(BTreeSet<String>, Vec<Action>), Problem> {
        let (kind, Enclosed(global)) = &access.requester;
        let question = Question {
            requester: (*kind, &requester.local),
            patient: &patient.found.local,
            caller: &caller.name,
            role: &access.role,
            purpose: &access.purpose,
            department: access.department.as_deref(),
        };
        let is_write =
            |need: &&Need| matches!(need.action, Action::Create | Action::Update | Action::Delete);
        let labelling: Vec<Need> = needs
            .iter()
            .filter(is_write)
            .map(|need| Need { action: Action::Label, ..need.clone() })
            .collect();
        let decide = |facts| {
            let may_label = matches!(
                self.policies.decide_access(&question, &labelling, facts),
                Verdict::Permit(_)
            );
            (self.policies.decide_access(&question, needs, facts), may_label)
        };
        let (verdict, may_label) = match (&self.directory.records, kind) {
            (Some(records), Kind::Practitioner) => {
                let relationship = Relationship {
                    directory: &self.directory,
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
            (Verdict::Permit(sections), Some(_)) => {
                let actions: BTreeSet<_> = needs
                    .iter()
                    .map(|need| need.action)
                    .chain(may_label.then_some(Action::Label))
                    .collect();
                Ok((sections, actions.into_iter().collect()))
            }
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
        let mut found = self.directory.find_practitioners(&known).await?.into_iter();
        let mut next = || found.next().map(|found| person_of(&found));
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

fn person_of<Id: From<String>>(found: &Found) -> Person<Id> {
    Person { id: found.id.clone().into(), local: found.local.encode().into() }
}

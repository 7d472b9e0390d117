//! The recipient's side of an event: record it, and let it wake or end the patient's credentials,
//! all in one commit. The repository is not asked, so the answer cannot depend on who is known there.

use std::collections::BTreeSet;

use crate::id::{self, GlobalId};
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::scrub::scrub;
use crate::idp::store::{Change, Handle, Kept, Kind, Record, StoreError, Who};
use crate::idp::wallet::Happening;
use crate::policy::sleepyhead::{Arrival, Event};
use crate::protocol::envelope::Enclosed;
use crate::protocol::event::{self, SealedEvent, Statement};
use crate::protocol::messages::{Cause, Problem};
use crate::protocol::signed::Signed;
use crate::protocol::{CLOCK_SKEW, Time};

pub(super) struct Incoming {
    pub(super) event: Event,
    /// The event, as its source signed it.
    pub(super) signed: String,
    pub(super) patient: GlobalId,
    pub(super) practitioner: Option<GlobalId>,
}

impl Idp {
    /// `caller` is the context whose certificate the gateway saw.
    pub(in crate::idp) async fn receive_event(
        &self,
        envelope: &str,
        caller: &str,
        call: &Call,
    ) -> Result<(), Problem> {
        let (SealedEvent { statement: signed, patient: Enclosed(patient), practitioner }, sender) =
            self.open(envelope, &call.via, call.now)?;
        let statement = Statement::verify(&signed, &sender.signing_keys, call.now).ok().filter(
            |Statement { iss, event, .. }| {
                let is_ours = event.to == self.context.name
                    || event.responder.as_ref() == Some(&self.context.name);
                *iss == sender.reference
                    && event.source == sender.name
                    && caller == sender.name
                    && is_ours
            },
        );
        let event = statement
            .ok_or_else(|| {
                Cause::Refused
                    .because("the event is not signed by its sender, or is not for this context")
            })?
            .event;
        let incoming =
            Incoming { event, signed, patient, practitioner: practitioner.map(|one| one.0) };
        self.check_event(&incoming, call.now).map_err(|problem| Cause::Refused.because(problem))?;
        self.take_event(&incoming, call).await
    }

    /// What is signed cannot be masked, so it must hold no ID to begin with.
    pub(super) fn check_event(&self, incoming: &Incoming, now: Time) -> Result<(), Problem> {
        let event = &incoming.event;
        event::check(event, |name| self.federation.context(name).is_some(), now)
            .map_err(|problem| Cause::InvalidRequest.because(problem))?;
        match event
            .purpose
            .as_ref()
            .is_none_or(|code| scrub(code, &self.federation.systems, &[&incoming.patient]) == *code)
        {
            true => Ok(()),
            false => Err(Cause::InvalidRequest.because("the purpose looks like someone's ID")),
        }
    }

    pub(super) async fn take_event(&self, incoming: &Incoming, call: &Call) -> Result<(), Problem> {
        let (mut event, keyring, now) = (incoming.event.clone(), &self.directory.keyring, call.now);
        let (is_listed, is_for_records) =
            (self.config.trusts(&event.source), event.to == self.context.name);
        let is_stale = event.second() + Time::from(self.config.events.stale_seconds.get()) < now;
        let purpose = event
            .purpose
            .as_ref()
            .and_then(|code| self.policies.purposes.get(code))
            .filter(|purpose| !purpose.is_override());
        let purposes: BTreeSet<String> =
            purpose.map(|purpose| purpose.wholes.clone()).unwrap_or_default();
        let cause = (!is_listed)
            .then_some("its source is not trusted here")
            .or(is_stale.then_some("it is too old to wake anything"))
            .or((event.purpose.is_some() && purposes.is_empty())
                .then_some("nothing wakes for its purpose here"));
        let mut record = call.stamp(Record {
            cause: cause.map(Into::into),
            statement: Some(incoming.signed.clone()),
            ..Record::of_event(&event)
        });
        // A `closed` is taken from any clock, and must not make all events until then late ones.
        event.microseconds = event.microseconds.min((now + CLOCK_SKEW + 1) * 1_000_000);
        let patient = Who::new(keyring, id::Kind::Patient, &incoming.patient);
        let practitioner = incoming
            .practitioner
            .as_ref()
            .map(|global| Who::new(keyring, id::Kind::Practitioner, global));

        let take = self.store.write(move |mut change| {
            Box::pin(async move {
                let (patient, practitioner) =
                    (change.handle(patient).await?, change.handle_if(practitioner).await?);
                (record.patient, record.requester) = (Some(patient.clone()), practitioner.clone());
                let arrival = Arrival {
                    event: &event,
                    practitioner: practitioner.as_ref(),
                    is_listed,
                    purposes: &purposes,
                    is_stale,
                };
                let mut credentials = change.read().credentials_of(&patient).await?;
                credentials.retain(|kept| is_for_records && kept.revoked.is_none());
                let ignored = credentials
                    .iter()
                    .map(|kept| kept.state.ignores(&kept.credential, &arrival))
                    .min()
                    .flatten();
                record.cause = record.cause.or(ignored.map(Into::into));
                if change.arrive(record, is_listed).await? {
                    apply(&mut change, credentials, &arrival, now).await?;
                }
                Ok(())
            })
        });
        take.await?;
        tracing::info!(source = incoming.event.source, "stored an event");
        Ok(())
    }
}

async fn apply(
    change: &mut Change<'_>,
    credentials: Vec<Kept>,
    arrival: &Arrival<'_, Handle>,
    now: Time,
) -> Result<(), StoreError> {
    for mut kept in credentials {
        let (ended, has_woken) = kept.state.take(&kept.credential, arrival);
        if let Some(waking) = ended {
            let Event { kind, id, .. } = arrival.event;
            change
                .end_waking(&kept, &waking, format!("the event {kind} ({id}) has replaced it"), now)
                .await?;
        }
        if has_woken {
            change.append(&kept.record(Kind::Waking, kept.state.waking.as_ref(), now)).await?;
            change
                .notify(&kept.credential.patient, Happening::Waking, &arrival.event.id, now)
                .await?;
        }
        change.save(&kept).await?;
    }
    Ok(())
}

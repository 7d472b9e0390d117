//! The source's side of an event: sign it, seal it, and see it stored where the record is.

use std::time::Duration;

use super::queue::Size;
use super::receive::Incoming;
use crate::id::Kind;
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::store::Record;
use crate::net::now;
use crate::protocol::envelope::Enclosed;
use crate::protocol::event::{EventRequest, EventStored, RELAY, SealedEvent, Statement};
use crate::protocol::messages::{Cause, Problem};
use crate::protocol::signed::Signed;

/// How long the sender waits for the responder to be told.
const TELLING: Duration = Duration::from_secs(3);

impl Idp {
    /// Returns once the IdP that holds the record has the event on disk, and has acted on it.
    pub(super) async fn send_event(
        &self,
        request: EventRequest,
        call: &Call,
    ) -> Result<EventStored, Problem> {
        let event = request
            .event(&self.context.name)
            .map_err(|problem| Cause::InvalidRequest.because(problem))?;
        let (patient, _) =
            self.directory.own_person("patient", Kind::Patient, &request.patient).await?;
        let practitioner = match &request.practitioner {
            Some(id) => {
                Some(self.directory.own_person("practitioner", Kind::Practitioner, id).await?.0)
            }
            None => None,
        };
        let statement = Statement {
            iss: self.context.reference.clone(),
            iat: call.now,
            client_id: call.via.clone(),
            event,
        };
        let signed =
            statement.sign(&self.signing_key).map_err(|error| Cause::Unavailable.because(error))?;
        let incoming = Incoming { event: statement.event, signed, patient, practitioner };
        self.check_event(&incoming, call.now)?;

        let (event, limits) = (&incoming.event, &self.config.events);
        let size = Size { notifiers: limits.notifiers.get(), capacity: limits.capacity.get() };
        let turn = self.sleepyhead.queue.enter(event.urgency(), size).await;
        let turn = turn.ok_or_else(|| {
            Cause::TooMany.because("the queue of events is full; send this one again")
        })?;
        if event.to != self.context.name {
            let record = Record {
                cause: Some(format!("relayed to {}", event.to)),
                statement: Some(incoming.signed.clone()),
                ..Record::of_event(event)
            };
            let practitioner =
                incoming.practitioner.as_ref().map(|global| (Kind::Practitioner, global));
            self.record(practitioner, &incoming.patient, call.stamp(record)).await?;
        }
        self.deliver(&incoming, &event.to, call).await?;
        drop(turn);

        // Access does not depend on the responder's being told, so neither does the acknowledgement.
        if let Some(responder) =
            event.responder.as_ref().filter(|responder| **responder != event.to)
        {
            let told =
                tokio::time::timeout(TELLING, self.deliver(&incoming, responder, call)).await;
            if !matches!(told, Ok(Ok(()))) {
                tracing::warn!(
                    responder,
                    "an event is stored, but its responder could not be told"
                );
            }
        }
        Ok(EventStored { id: event.id.clone() })
    }

    async fn deliver(
        &self,
        incoming: &Incoming,
        recipient: &str,
        call: &Call,
    ) -> Result<(), Problem> {
        let Some(recipient) =
            self.federation.context(recipient).filter(|other| other.name != self.context.name)
        else {
            return self.take_event(incoming, &Call { now: now(), ..call.clone() }).await;
        };
        let content = SealedEvent {
            statement: incoming.signed.clone(),
            patient: Enclosed(incoming.patient.clone()),
            practitioner: incoming.practitioner.clone().map(Enclosed),
        };
        self.carry(&content, RELAY, recipient).await
    }
}

//! An event on its way: from a system to its own IdP, and from there, signed and sealed, to another.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::envelope::{Content, Enclosed};
use super::signed::Signed;
use super::{CLOCK_SKEW, Time};
use crate::id::CallerId;
use crate::policy::purpose::is_code;
use crate::policy::sleepyhead::{CLOSED, Event, Severity, is_event_type};

/// What follows `<gateway>/<context>`.
pub(crate) const RELAY: &str = "/events";

/// As a system sends it, in its own IDs. A retry must repeat it exactly, which is why it has its own id and time.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EventRequest {
    pub(crate) id: String,
    pub(crate) time: String,
    pub(crate) to: String,
    pub(crate) patient: CallerId,
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) severity: Option<Severity>,
    pub(crate) purpose: Option<String>,
    pub(crate) responder: Option<String>,
    pub(crate) practitioner: Option<CallerId>,
}

/// The same whether or not the patient or a credential exists.
#[derive(Serialize, Deserialize)]
pub(crate) struct EventStored {
    pub(crate) id: String,
}

impl EventRequest {
    pub(crate) fn event(&self, source: &str) -> Result<Event, &'static str> {
        let time: jiff::Timestamp =
            self.time.parse().map_err(|_| "the time must be an instant with its zone")?;
        if self.practitioner.is_some() && self.responder.is_none() {
            return Err("a practitioner needs a responder");
        }
        Ok(Event {
            id: Uuid::try_parse(&self.id).map_err(|_| NOT_A_UUID)?.to_string(),
            source: source.into(),
            to: self.to.clone(),
            kind: self.kind.clone(),
            microseconds: time.as_microsecond(),
            severity: self.severity,
            purpose: self.purpose.clone(),
            responder: self.responder.clone(),
        })
    }
}

const NOT_A_UUID: &str = "an event's id must be a UUID";

/// Both IdPs check this, since each keeps what passes.
pub(crate) fn check(
    event: &Event,
    is_context: impl Fn(&str) -> bool,
    now: Time,
) -> Result<(), &'static str> {
    if Uuid::try_parse(&event.id).is_err() {
        Err(NOT_A_UUID)
    } else if !is_event_type(&event.kind) {
        Err("the type must be 1 to 32 lower-case letters and hyphens")
    } else if event.kind != CLOSED
        && (event.severity.is_none() || event.purpose.is_none() || event.responder.is_none())
    {
        Err("every type but `closed` needs a severity, a purpose and a responder")
    } else if !event.purpose.as_deref().is_none_or(is_code) {
        Err("the purpose must be 1 to 48 letters, digits, `-`, `_` or `.`")
    } else if !is_context(&event.to) || !event.responder.as_deref().is_none_or(is_context) {
        Err("`to` and the responder must be contexts of the federation")
    } else if event.second() > now + CLOCK_SKEW && event.kind != CLOSED {
        // It would make every event until then a late one.
        Err("the event's time is in the future, or the clocks differ")
    } else {
        Ok(())
    }
}

/// An event under its source's signature.
#[derive(Serialize, Deserialize)]
pub(crate) struct Statement {
    pub(crate) iss: String,
    pub(crate) iat: Time,
    /// The `certificate_name` of the system that sent it.
    pub(crate) client_id: String,
    pub(crate) event: Event,
}

impl Signed for Statement {
    const TYPE: &'static str = "crossward-event+jwt";

    /// It is kept as evidence. The envelope around it is what expires.
    fn expires(&self) -> Time {
        Time::MAX
    }
}

/// A signed [`Statement`], and whom it is about.
#[derive(Serialize, Deserialize)]
pub(crate) struct SealedEvent {
    pub(crate) statement: String,
    pub(crate) patient: Enclosed,
    pub(crate) practitioner: Option<Enclosed>,
}

impl Content for SealedEvent {
    const TYPE: &'static str = "event";

    fn padded_len(&self) -> usize {
        2048
    }
}

/// The patient of a credential that is exported for another context.
#[derive(Serialize, Deserialize)]
pub(crate) struct SealedSubject(pub(crate) Enclosed);

impl Content for SealedSubject {
    const TYPE: &'static str = "subject";
    const LIFETIME: Time = 86_400;

    fn padded_len(&self) -> usize {
        128
    }
}

/// What an IdP hands a gateway.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Relayed {
    pub(crate) envelope: String,
}

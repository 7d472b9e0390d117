//! The XML body of a NOTIFY: one event, in the IDs of the system at the other end.

use crate::policy::sleepyhead::{Event, Severity};
use crate::protocol::event::EventRequest;
use crate::protocol::xml::{self, Element, escape};

pub(crate) const MEDIA_TYPE: &str = "application/crossward-event+xml";
const NAMESPACE: &str = "urn:crossward:event:1";

/// Whom a subscriber is told that an event is about.
pub(crate) enum About {
    /// The patient and any practitioner, by the subscriber's own IDs.
    Own(String, Option<String>),
    /// A name that is good for this event alone.
    Transient(String),
}

pub(super) fn read(body: &[u8]) -> Result<EventRequest, String> {
    let document = xml::parse(str::from_utf8(body).map_err(|_| "the body is not UTF-8")?)?;
    let event = Element::root(&document);
    if !event.is(NAMESPACE, "event") || event.children().next().is_some() {
        return Err(format!("the body must be one empty <event> of {NAMESPACE}"));
    }
    event.has_only(&[
        "id",
        "time",
        "to",
        "patient",
        "type",
        "severity",
        "purpose",
        "responder",
        "practitioner",
    ])?;
    Ok(EventRequest {
        id: event.required("id")?.into(),
        time: event.required("time")?.into(),
        to: event.required("to")?.into(),
        patient: event.required("patient")?.into(),
        kind: event.required("type")?.into(),
        severity: event.attribute("severity").map(Severity::named).transpose()?,
        purpose: event.attribute("purpose").map(Into::into),
        responder: event.attribute("responder").map(Into::into),
        practitioner: event.attribute("practitioner").map(Into::into),
    })
}

pub(crate) fn write(event: &Event, about: &About) -> String {
    let people = match about {
        About::Own(patient, practitioner) => {
            [("patient", Some(patient.as_str())), ("practitioner", practitioner.as_deref())]
        }
        About::Transient(name) => [("transient", Some(name.as_str())), ("practitioner", None)],
    };
    let time = event.instant();
    let attributes = [
        ("id", Some(event.id.as_str())),
        ("time", Some(&time)),
        ("source", Some(&event.source)),
        ("to", Some(&event.to)),
        ("type", Some(&event.kind)),
        ("severity", event.severity.map(Severity::name)),
        ("purpose", event.purpose.as_deref()),
        ("responder", event.responder.as_deref()),
    ];
    let attributes = attributes
        .into_iter()
        .chain(people)
        .filter_map(|(name, value)| Some(format!(" {name}=\"{}\"", escape(value?))));
    format!("<event xmlns=\"{NAMESPACE}\"{}/>\r\n", attributes.collect::<String>())
}

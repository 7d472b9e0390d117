//! SIP events (RFC 6665) between an IdP and its own systems, on one connection. `rsipstack` reads and
//! writes the messages. TLS neither loses nor repeats any, so nothing here retransmits.

mod agent;
pub(crate) mod body;
mod dialog;
mod message;
#[cfg(test)]
mod tests;

pub(crate) use agent::{Agent, Step};
pub(crate) use message::{Frame, next_frame, refusal, respond};

/// The event package.
const PACKAGE: &str = "crossward-event";

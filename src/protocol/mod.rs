//! What the parts say to each other. Nothing here does I/O or reads a clock.

pub(crate) mod ask;
pub(crate) mod claims;
pub(crate) mod envelope;
pub(crate) mod event;
pub(crate) mod federation;
pub(crate) mod grant;
pub(crate) mod keys;
pub(crate) mod messages;
pub(crate) mod page;
pub(crate) mod passkey;
pub(crate) mod saml;
pub(crate) mod signed;
pub(crate) mod sip;
pub(crate) mod token;
pub(crate) mod usage;
pub(crate) mod xacml;
mod xml;

/// Seconds since 1970.
pub(crate) type Time = i64;

/// How far two parties' clocks may differ, in seconds.
pub(crate) const CLOCK_SKEW: Time = 5;

//! What the gateway tells a caller about the data that it has been given.

use serde::{Deserialize, Serialize};

use super::Time;
use super::grant::Purpose;
use super::signed::Signed;
use crate::id::CallerId;

pub(crate) const HEADER: &str = "crossward-usage";

#[derive(Serialize, Deserialize)]
pub(crate) struct Notice {
    /// The gateway's URL.
    pub(crate) iss: String,
    /// The caller's reference URI.
    pub(crate) aud: String,
    /// The request's id.
    pub(crate) jti: String,
    pub(crate) iat: Time,
    pub(crate) sub: CallerId,
    pub(crate) patient: CallerId,
    /// As the source that must be asked soonest has it.
    pub(crate) purpose: Purpose,
    pub(crate) sources: Vec<Source>,
}

/// A context whose data is in the answer.
#[derive(Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) context: String,
    pub(crate) validate_again: Time,
    /// Where to ask then.
    pub(crate) ask: String,
}

impl Signed for Notice {
    const TYPE: &'static str = "crossward-usage+jwt";

    /// It stays true of the answer that it came with.
    fn expires(&self) -> Time {
        Time::MAX
    }
}

//! What the gateway tells the repository about a request.

use serde::{Deserialize, Serialize};

use super::Time;
use super::grant::{Purpose, Sleepyhead};
use super::signed::Signed;
use super::token::Extensions;
use crate::id::TargetId;

pub(crate) const HEADER: &str = "crossward-claims";
pub(crate) const LIFETIME: Time = 60;

#[derive(Serialize, Deserialize)]
pub(crate) struct Claims {
    /// The gateway's URL.
    pub(crate) iss: String,
    /// The target's reference URI.
    pub(crate) aud: String,
    pub(crate) jti: String,
    pub(crate) iat: Time,
    pub(crate) exp: Time,
    pub(crate) sub: TargetId,
    pub(crate) patient: TargetId,
    pub(crate) scope: String,
    pub(crate) extensions: Extensions,
    pub(crate) purpose: Purpose,
    pub(crate) sleepyhead: Sleepyhead,
}

impl Signed for Claims {
    const TYPE: &'static str = "JWT";

    fn expires(&self) -> Time {
        self.exp
    }
}

//! TLS, serving, pooled clients, and the clock.

pub(crate) mod body;
pub(crate) mod client;
mod credentials;
pub(crate) mod reload;
pub(crate) mod repository;
pub(crate) mod serve;
pub(crate) mod tls;

use crate::protocol::Time;

pub(crate) fn now() -> Time {
    jiff::Timestamp::now().as_second()
}

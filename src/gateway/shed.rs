//! Refuses a request at once when too many are under way, so that none waits and memory stays level.
//!
//! The places are shared among pairs of caller and target. So one caller cannot take them all,
//! and a slow hospital fills no place that a request to another would need.

use http::StatusCode;
use std::sync::Arc;

use super::Gateway;
use super::identify::Identified;
use super::refusal::Refusal;
use super::step::{Next, Outcome};
use crate::net::body;

pub(super) async fn shed(
    gateway: Arc<Gateway>,
    identified: Identified,
    next: impl Next<Identified>,
) -> Outcome {
    let pair = (&identified.caller.context.name, gateway.target_in(identified.http.uri().path()));
    let place = gateway.places.take(pair, gateway.config.server.requests.get()).ok_or_else(|| {
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "this caller's requests to this context fill their share of the limit `server.requests`",
        )
    })?;
    Ok(next.run(identified).await?.map(|content| body::holding(content, place)))
}

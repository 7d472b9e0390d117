//! Refuses a request at once when too many are under way, so that none waits and memory stays level.
//!
//! The places are shared among pairs of caller and target, so that a caller whose requests wait for a slow
//! hospital can still ask another. All of one caller's pairs, or of one target's, get at most three quarters.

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
    let (caller, target) =
        (identified.caller.context.name.as_str(), gateway.target_in(identified.http.uri().path()));
    let (limit, [pairs, callers, targets]) =
        (gateway.config.server.requests.get(), &gateway.places);
    let wider = limit.saturating_add(limit / 2);
    let take = || {
        Some([
            pairs.take((caller, target), limit)?,
            callers.take(caller, wider)?,
            targets.take(target, wider)?,
        ])
    };
    let place = take().ok_or_else(|| {
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "this caller's requests, or those to this context, fill their share of the limit `server.requests`",
        )
    })?;
    Ok(next.run(identified).await?.map(|content| body::holding(content, place)))
}

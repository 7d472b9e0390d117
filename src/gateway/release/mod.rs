//! Fetches what a granted request needs, checks it against the grant, and rewrites it
//! into the caller's IDs. The response is built anew, so nothing crosses by default.

mod compose;
mod exchange;
mod links;
mod read;
mod relay;
mod windows;

use std::sync::Arc;

use super::Gateway;
use super::forward::Forward;
use super::issue::Granted;
use super::step::{Next, Outcome};
use crate::fhir::request::Interaction;
use exchange::Exchange;

pub(super) async fn release(
    gateway: Arc<Gateway>,
    granted: Granted,
    next: impl Next<Forward>,
) -> Outcome {
    let granted = Arc::new(granted);
    let exchange = Exchange::new(gateway, granted.clone(), next);
    let parsed = granted.parsed();
    let is_composed = granted.issued().grant.coverage.is_partial()
        || parsed.link.as_ref().is_some_and(|link| link.cursor.skip.is_some());
    match &parsed.request.interaction {
        Interaction::Read(instance) => read::read(exchange, instance).await,
        Interaction::Search(search) if is_composed => compose::compose(exchange, search).await,
        Interaction::Search(search) => relay::relay(exchange, search).await,
    }
}

//! Fetches what a granted request needs, checks it against the grant, and rewrites it
//! into the caller's IDs. The response is built anew, so nothing crosses by default.

mod binary;
mod commit;
mod compose;
mod exchange;
mod gather;
mod headers;
mod prepare;
mod read;
mod relay;
mod restricted;
mod usage;
mod windows;

use std::sync::Arc;

use super::Gateway;
use super::forward::Forward;
use super::issue::Granted;
use super::route::Task;
use super::step::{Next, Outcome, Response};
use crate::fhir::request::{Interaction, Listing, Shape};
pub(super) use compose::Share;
use exchange::Exchange;

pub(super) async fn release(
    gateway: Arc<Gateway>,
    granted: Granted,
    next: impl Next<Forward>,
) -> Outcome {
    let granted = Arc::new(granted);
    let (mut exchange, parsed) = (Exchange::new(gateway, granted.clone(), next), granted.parsed());
    exchange.check_consulted(&parsed.request.consulted).await?;
    match &parsed.request.interaction {
        Interaction::Read(instance) => read::read(exchange, instance).await,
        Interaction::Binary(instance) => binary::binary(exchange, instance).await,
        Interaction::Write(writes) => commit::commit(exchange, writes).await,
        Interaction::Usage(_) => Ok(usage::goes_on(&granted.issued().grant)),
        Interaction::Identify => {
            let patient = &granted.issued().patient;
            Ok(Response::new(serde_json::json!(patient.local_ids.first()).to_string().into()))
        }
        Interaction::Search(search) => {
            if let Listing::History(instance) = &search.listing {
                exchange.current(instance).await?;
            }
            let is_composed = exchange.crossing.coverage.is_partial()
                || matches!(parsed.routed.task, Task::Share)
                || parsed.routed.cursor().is_some_and(|cursor| cursor.skip.is_some())
                || (parsed.request.shape == Shape::Count
                    && (!matches!(search.listing, Listing::Matches(..))
                        || exchange.hides_restricted(search.type_name()).await? != Some(false)));
            if is_composed {
                compose::compose(exchange, search, false).await
            } else {
                relay::relay(exchange, search).await
            }
        }
    }
}

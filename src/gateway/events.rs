//! Carries a sealed event or ask from one context's IdP to another's. It can read none of it.

use http::{Method, StatusCode};
use serde::de::IgnoredAny;
use std::sync::Arc;

use super::Gateway;
use super::receive::Received;
use super::refusal::Refusal;
use super::step::{Next, Outcome, Response};
use crate::protocol::ask;
use crate::protocol::event::{self, Relayed};
use crate::protocol::messages::{ISSUE, Issue};

const MAX_BODY: usize = 16 << 10;

pub(super) async fn events(
    gateway: Arc<Gateway>,
    received: Received,
    next: impl Next<Received>,
) -> Outcome {
    let Received { caller, http } = &received;
    let path =
        http.uri().path().strip_prefix(gateway.url.path()).and_then(|path| path.strip_prefix('/'));
    let parts = path.and_then(|path| path.split_at_checked(path.find('/')?));
    let Some((name, route @ (event::RELAY | ask::RELAY))) = parts else {
        return next.run(received).await;
    };
    // A context with no repository may still be told of an event.
    let target =
        gateway.federation.context(name).filter(|target| target.is_served_by(&gateway.config.name));
    let target =
        target.ok_or_else(|| Refusal::invalid("this gateway serves no context of that name"))?;
    let body =
        Some(http.body()).filter(|body| http.method() == Method::POST && body.len() <= MAX_BODY);
    let relayed = body.and_then(|body| serde_json::from_slice(body).ok());
    let Relayed { envelope } = relayed.ok_or_else(|| {
        Refusal::invalid("an IdP posts an envelope here; send an event or an ask to your own IdP")
    })?;
    let (request_id, caller) = (caller.request_id, caller.context.name.clone());
    let message = if route == ask::RELAY {
        Issue::Ask { envelope, caller }
    } else {
        Issue::Event { envelope, caller }
    };
    let IgnoredAny = gateway.idps.call(target, ISSUE, &message, request_id).await?;
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    Ok(response)
}

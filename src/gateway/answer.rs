//! Gives each request an id, a trace and a deadline, logs and counts it, and turns a refusal into its response.

use http::{HeaderValue, Request, StatusCode, header};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tracing::Instrument;
use uuid::Uuid;

use super::Gateway;
use super::format::{self, Wants, fhir};
use super::refusal::Refusal;
use super::step::{Next, Response};
use crate::fhir::url;
use crate::net::body::Body;
use crate::net::metrics::METRICS;
use crate::net::tls::Peer;
use crate::net::trace::Trace;
use crate::protocol::federation::Context;
use crate::protocol::messages::REQUEST_ID;

pub(super) struct Arrived {
    /// Always the gateway's own: one from a client could carry anything into the logs.
    pub(super) id: Uuid,
    pub(super) deadline: Instant,
    /// The context of its certificate.
    pub(super) context: Option<Arc<Context>>,
    pub(super) http: Request<Body>,
}

pub(super) async fn answer(
    gateway: Arc<Gateway>,
    http: Request<Body>,
    next: impl Next<Arrived>,
) -> Result<Response, Infallible> {
    let (id, began) = (Uuid::new_v4(), Instant::now());
    let context =
        http.extensions().get::<Peer>().and_then(|peer| gateway.federation.context_of(&peer.names));
    let (caller, target) =
        (context.map_or("", |context| &context.name), gateway.target_in(http.uri().path()));
    let trace = Trace::of(http.headers(), id);
    let span =
        tracing::info_span!("request", request_id = %id, trace_id = trace.id(), caller, target);
    let limits = &gateway.config.limits;
    let deadline = began + Duration::from_secs(limits.request_seconds.get());
    let parameters = http.uri().query().and_then(url::parse_query).unwrap_or_default();
    let (wants, is_read) = (Wants::of(http.headers(), &parameters), http.method().is_safe());
    let answered = tokio::time::timeout_at(
        deadline,
        next.run(Arrived { id, deadline, context: context.cloned(), http }),
    );
    let answered = trace.around(answered).instrument(span.clone()).await;
    let late = |_| Err(Refusal::late(limits, is_read));
    let milliseconds = began.elapsed().as_millis() as u64;
    let mut response = match answered.unwrap_or_else(late) {
        Ok(response) => {
            tracing::info!(parent: &span, status = response.status().as_u16(), milliseconds, "answered");
            response
        }
        Err(refusal) => {
            tracing::info!(parent: &span, status = refusal.status.as_u16(), milliseconds, cause = %refusal, "refused");
            format::convert(refuse(&refusal), wants.format())
                .await
                .unwrap_or_else(|_| refuse(&refusal))
        }
    };
    METRICS.answered(caller, target, response.status(), began.elapsed());
    let headers = response.headers_mut();
    headers.extend(
        HeaderValue::try_from(id.to_string())
            .map(|id| (header::HeaderName::from_static(REQUEST_ID), id)),
    );
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}

fn refuse(refusal: &Refusal) -> Response {
    let mut response = fhir(refusal.outcome());
    *response.status_mut() = refusal.status;
    let advice = match refusal.status {
        StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            Some((header::RETRY_AFTER, "1"))
        }
        _ => None,
    };
    response
        .headers_mut()
        .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

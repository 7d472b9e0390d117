//! What every request to the IdP goes through: its id and trace, a place among those under way, and the metrics.

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::sync::Arc;
use std::time::Instant;
use tracing::Instrument;
use uuid::Uuid;

use super::Idp;
use crate::net::metrics::METRICS;
use crate::net::tls::Peer;
use crate::net::trace::Trace;
use crate::protocol::messages::{Cause, REQUEST_ID};

pub(super) async fn front(
    State(idp): State<Arc<Idp>>,
    mut request: Request,
    next: Next,
) -> Response {
    let id =
        request.headers().get(REQUEST_ID).and_then(|id| Uuid::try_parse_ascii(id.as_bytes()).ok());
    let (id, began) = (id.unwrap_or_else(Uuid::new_v4), Instant::now());
    request.extensions_mut().insert(id);
    let (peer, route) =
        (request.extensions().get::<Peer>(), request.extensions().get::<MatchedPath>().cloned());
    let caller = peer.and_then(|peer| {
        let gateway = idp.federation.gateway_of(&peer.names).map(|gateway| &gateway.name);
        gateway.or_else(|| Some(&idp.federation.context_of(&peer.names)?.name))
    });
    let (caller, route) =
        (caller.map_or("", String::as_str), route.as_ref().map_or("", MatchedPath::as_str));
    let place = idp
        .places
        .take((peer.map(|peer| &peer.thumbprint), route), idp.config.server.requests.get());
    let trace = Trace::of(request.headers(), id);
    let span =
        tracing::info_span!("request", request_id = %id, trace_id = trace.id(), caller, route);
    let answer = async {
        let Some(_place) = place else {
            return Cause::TooMany
                .because(
                    "this caller's requests fill their share of the IdP's limit `server.requests`",
                )
                .into_response();
        };
        let response = next.run(request).await;
        tracing::debug!(status = response.status().as_u16(), "answered");
        response
    };
    let mut response = trace.around(answer).instrument(span).await;
    METRICS.answered(caller, route, response.status(), began.elapsed());
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

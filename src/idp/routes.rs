//! The IdP's HTTP surface: who may call what, and how a problem is answered.

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tracing::Instrument;

use super::Idp;
use super::config::Right;
use crate::net::body::{self, BodyError};
use crate::net::now;
use crate::net::tls::Peer;
use crate::protocol::messages::{
    Cause, ENROL, ISSUE, Issue, KEYS, LoadedKey, LoadedKeys, Problem, REQUEST_ID, RESOLVE, Resolve,
    TOKEN, TokenRequest,
};

const MAX_BODY: usize = 4 << 20;

pub(super) fn router(idp: Arc<Idp>) -> Router {
    let unknown = async || {
        Cause::InvalidRequest.because("there is no such route, or it takes another method")
    };
    Router::new()
        .route(TOKEN, post(token))
        .route(ENROL, post(enrol))
        .route(KEYS, get(keys))
        .route(RESOLVE, post(resolve))
        .route(ISSUE, post(issue))
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .layer(middleware::from_fn(trace))
        .with_state(idp)
}

async fn token(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let client = idp.own_client(&peer, Right::Token)?;
    let Message::<TokenRequest>(message) = Message::from_request(request, &()).await?;
    Ok(Json(idp.token(message, client, &peer, now()).await?).into_response())
}

async fn enrol(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let client = idp.own_client(&peer, Right::Enrol)?;
    let Message(message) = Message::from_request(request, &()).await?;
    let enrolled = idp.directory.enrol(message).await?;
    tracing::info!(client, "enrolled a person");
    Ok(Json(enrolled).into_response())
}

async fn resolve(
    State(idp): State<Arc<Idp>>,
    OwnGateway(gateway): OwnGateway,
    Message(message): Message<Resolve>,
) -> Result<Response, Problem> {
    Ok(match message {
        Resolve::Access { token, thumbprint, target, named, is_write } => Json(
            idp.resolve_access(&token, &thumbprint, &target, (&named, is_write), &gateway, now())
                .await?,
        )
        .into_response(),
        Resolve::Practitioners { grant, practitioners } => {
            Json(idp.resolve_practitioners(&grant, &practitioners, &gateway, now()).await?)
                .into_response()
        }
    })
}

async fn issue(
    State(idp): State<Arc<Idp>>,
    OwnGateway(gateway): OwnGateway,
    Message(message): Message<Issue>,
) -> Result<Response, Problem> {
    Ok(match message {
        Issue::Access { envelope, needs, consulted_types } => {
            Json(idp.issue_access(&envelope, &needs, &consulted_types, &gateway, now()).await?)
                .into_response()
        }
        Issue::Practitioners { envelope } => {
            Json(idp.issue_practitioners(&envelope, &gateway, now()).await?).into_response()
        }
    })
}

async fn keys(State(idp): State<Arc<Idp>>, peer: Peer) -> Result<Json<LoadedKeys>, Problem> {
    if !idp.is_own(&peer) {
        return Err(Cause::UnauthorizedClient.because("this certificate is not of this context"));
    }
    let keyring = &idp.directory.keyring;
    let keys = keyring
        .fingerprints()
        .into_iter()
        .map(|(version, fingerprint)| LoadedKey { version, fingerprint });
    Ok(Json(LoadedKeys { primary: keyring.primary(), keys: keys.collect() }))
}

impl Idp {
    fn is_own(&self, peer: &Peer) -> bool {
        self.federation
            .context_of(&peer.names)
            .is_some_and(|context| context.name == self.context.name)
    }

    fn own_client(&self, peer: &Peer, right: Right) -> Result<&str, Problem> {
        let client = self.config.client_with(peer, right).filter(|_| self.is_own(peer));
        client.ok_or_else(|| {
            Cause::UnauthorizedClient
                .because("this certificate is not one of the context's clients with that right")
        })
    }
}

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        parts
            .extensions
            .get::<Self>()
            .cloned()
            .ok_or_else(|| Cause::UnauthorizedClient.because("a client certificate is required"))
    }
}

/// The name of a gateway that may serve this context.
struct OwnGateway(String);

impl FromRequestParts<Arc<Idp>> for OwnGateway {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, idp: &Arc<Idp>) -> Result<Self, Problem> {
        let peer = Peer::from_request_parts(parts, idp).await?;
        let gateway = idp
            .federation
            .gateway_of(&peer.names)
            .filter(|gateway| idp.context.is_served_by(&gateway.name));
        let gateway = gateway.ok_or_else(|| {
            Cause::UnauthorizedClient
                .because("this certificate is not one of the context's gateways")
        })?;
        Ok(Self(gateway.name.clone()))
    }
}

/// A JSON body. Unlike axum's own extractor, it never quotes what it could not read.
struct Message<T>(T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Message<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let read = body::read(request.into_body(), MAX_BODY, Duration::from_secs(10)).await;
        let bytes = zeroize::Zeroizing::new(read.map_err(|error| match error {
            BodyError::TooLarge(_) => Cause::TooLarge.because(error),
            _ => Cause::InvalidRequest.because(error),
        })?);
        serde_json::from_slice(&bytes).map(Self).map_err(|error| {
            let message = error.to_string();
            let names_field =
                ["missing field", "unknown field"].iter().any(|start| message.starts_with(start))
                    && message
                        .split('`')
                        .nth(1)
                        .is_some_and(|name| !name.contains(|c: char| c.is_ascii_digit()));
            let vague = || {
                format!(
                    "the body is not this route's JSON, at line {} column {}",
                    error.line(),
                    error.column()
                )
            };
            Cause::InvalidRequest.because(if names_field { message } else { vague() })
        })
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = match self.error {
            Cause::InvalidRequest | Cause::InvalidEnvelope => StatusCode::BAD_REQUEST,
            Cause::InvalidToken => StatusCode::UNAUTHORIZED,
            Cause::UnauthorizedClient | Cause::Refused => StatusCode::FORBIDDEN,
            Cause::Conflict => StatusCode::CONFLICT,
            Cause::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Cause::TooMany => StatusCode::TOO_MANY_REQUESTS,
            Cause::RepositoryFailed => StatusCode::BAD_GATEWAY,
            Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::RepositoryTimeout => StatusCode::GATEWAY_TIMEOUT,
        };
        tracing::info!(status = status.as_u16(), cause = %self.message, "refused");
        (status, Json(self)).into_response()
    }
}

/// Puts the gateway's request id on the log lines, and keeps answers out of caches.
async fn trace(request: Request, next: Next) -> Response {
    let id = request
        .headers()
        .get(REQUEST_ID)
        .and_then(|id| uuid::Uuid::try_parse_ascii(id.as_bytes()).ok());
    let span = tracing::info_span!("request", id = %id.unwrap_or_else(uuid::Uuid::new_v4));
    let mut response = next.run(request).instrument(span).await;
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

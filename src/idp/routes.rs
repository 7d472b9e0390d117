//! The IdP's HTTP surface: who may call what, and how a problem is answered.

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{Extensions, StatusCode, header};
use axum::middleware;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use zeroize::Zeroizing;

use super::Idp;
use super::admit::{Call, Occasion};
use super::config::Right;
use crate::fhir::request::{Action, Need};
use crate::net::body::{self, BodyError};
use crate::net::now;
use crate::net::tls::Peer;
use crate::protocol::messages::{
    Cause, ENROL, ISSUE, Issue, KEYS, LoadedKey, LoadedKeys, Problem, RESOLVE, Resolve, TOKEN,
    TokenRequest, USAGE, XACML,
};
use crate::protocol::xacml;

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
        .route(USAGE, post(usage))
        .route(XACML, post(decide))
        .merge(super::sleepyhead::router())
        .merge(super::wallet::router())
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .layer(middleware::from_fn_with_state(idp.clone(), super::front::front))
        .with_state(idp)
}

async fn token(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let call = call(idp.own_client(&peer, Right::Token)?, request.extensions());
    let Message::<TokenRequest>(message) = Message::from_request(request, &()).await?;
    Ok(Json(idp.token(message, &peer, &call()).await?).into_response())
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
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let call = call(idp.own_gateway(&peer)?, request.extensions());
    let (Message(message), call) = (Message::from_request(request, &()).await?, call());
    Ok(match message {
        Resolve::Access(access) => Json(idp.resolve_access(&access, &call).await?).into_response(),
        Resolve::Practitioners { grant, practitioners } => {
            Json(idp.resolve_practitioners(&grant, &practitioners, &call.via, call.now).await?)
                .into_response()
        }
    })
}

async fn issue(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let call = call(idp.own_gateway(&peer)?, request.extensions());
    let (Message(message), call) = (Message::from_request(request, &()).await?, call());
    let (envelope, needs, occasion) = match message {
        Issue::Access { envelope, needs, consulted_types: consulted } => {
            (envelope, needs, Occasion::Request { consulted })
        }
        Issue::Usage { envelope, session } => (
            envelope,
            vec![Need { action: Action::Read, resource_type: None }],
            Occasion::Asked(session),
        ),
        Issue::Event { envelope, caller } => {
            idp.receive_event(&envelope, &caller, &call).await?;
            return Ok(Json(serde_json::Map::new()).into_response());
        }
        Issue::Ask { envelope, caller } => {
            idp.receive_ask(&envelope, &caller, &call).await?;
            return Ok(Json(serde_json::Map::new()).into_response());
        }
        Issue::Practitioners { envelope } => {
            return Ok(Json(idp.issue_practitioners(&envelope, &call.via, call.now).await?)
                .into_response());
        }
    };
    Ok(Json(idp.issue_access(&envelope, needs, occasion, &call).await?).into_response())
}

async fn usage(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let holder = idp.own_client(&peer, Right::Decide).or_else(|_| idp.own_gateway(&peer))?;
    let call = call(holder, request.extensions());
    let Message(message) = Message::from_request(request, &()).await?;
    Ok(Json(idp.usage(message, &call()).await?).into_response())
}

async fn decide(
    State(idp): State<Arc<Idp>>,
    peer: Peer,
    request: Request,
) -> Result<Response, Problem> {
    let call = call(idp.own_client(&peer, Right::Decide)?, request.extensions());
    let body = content(request, MAX_BODY).await?;
    Ok(([(header::CONTENT_TYPE, xacml::MEDIA_TYPE)], idp.xacml(&body, &call()).await.to_string())
        .into_response())
}

/// The clock is read once the body has come, so that a slow body cannot hold a decision in the past.
pub(super) fn call(via: &str, extensions: &Extensions) -> impl FnOnce() -> Call + use<> {
    let (via, request_id) = (via.to_owned(), extensions.get().copied().unwrap_or_default());
    move || Call { via, request_id, now: now() }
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

    /// The name of a gateway that may serve this context.
    fn own_gateway(&self, peer: &Peer) -> Result<&str, Problem> {
        let gateway = self
            .federation
            .gateway_of(&peer.names)
            .filter(|gateway| self.context.is_served_by(&gateway.name));
        let stranger = || {
            Cause::UnauthorizedClient
                .because("this certificate is not one of the context's gateways")
        };
        Ok(&gateway.ok_or_else(stranger)?.name)
    }

    pub(super) fn own_client(&self, peer: &Peer, right: Right) -> Result<&str, Problem> {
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

pub(super) async fn content(request: Request, limit: usize) -> Result<Zeroizing<Vec<u8>>, Problem> {
    let read = tokio::time::timeout(
        Duration::from_secs(10),
        body::read(request.into_body(), limit, Duration::MAX),
    );
    let read = read.await.unwrap_or(Err(BodyError::Stalled));
    read.map(Zeroizing::new).map_err(|error| match error {
        BodyError::TooLarge(_) => Cause::TooLarge.because(error),
        _ => Cause::InvalidRequest.because(error),
    })
}

/// A JSON body. Unlike axum's own extractor, it never quotes what it could not read.
pub(super) struct Message<T>(pub(super) T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Message<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        serde_json::from_slice(&content(request, MAX_BODY).await?).map(Self).map_err(|error| {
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
            Cause::NotFound => StatusCode::NOT_FOUND,
            Cause::Conflict => StatusCode::CONFLICT,
            Cause::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Cause::TooMany => StatusCode::TOO_MANY_REQUESTS,
            Cause::RepositoryFailed => StatusCode::BAD_GATEWAY,
            Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::RepositoryTimeout => StatusCode::GATEWAY_TIMEOUT,
        };
        tracing::info!(status = status.as_u16(), cause = %self.message, "refused");
        let retry = self.may_pass().then_some([(header::RETRY_AFTER, "1")]);
        (status, retry, Json(self)).into_response()
    }
}

//! The routes of credentials, events and SAML.

use axum::extract::{FromRequest, Path, Query, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;

use crate::id::CallerId;
use crate::idp::Idp;
use crate::idp::config::Right;
use crate::idp::routes::{Message, call, content};
use crate::net::now;
use crate::net::repository::FHIR_JSON;
use crate::net::tls::Peer;
use crate::protocol::messages::{CREDENTIALS, Cause, EVENTS, Problem, SAML};
use crate::protocol::saml;

const MAX_XML: usize = 256 << 10;

type Own = State<Arc<Idp>>;
type Answer = Result<Response, Problem>;

pub(in crate::idp) fn router() -> Router<Arc<Idp>> {
    Router::new()
        .route(EVENTS, post(send))
        .route(CREDENTIALS, post(add).get(list))
        .route(&format!("{CREDENTIALS}/{{id}}"), get(show).delete(revoke))
        .route(&format!("{CREDENTIALS}/{{id}}/consent"), get(consent))
        .route(&format!("{CREDENTIALS}/{{id}}/assertion"), get(export))
        .route(&format!("{SAML}/import"), post(import))
        .route(&format!("{SAML}/sso"), post(authn))
        .route(&format!("{SAML}/metadata"), get(metadata))
        .route(
            &format!("{SAML}/schema"),
            get(async || typed("application/xml", saml::SCHEMA.into())),
        )
}

fn typed(media_type: &'static str, body: String) -> Response {
    ([(CONTENT_TYPE, media_type)], body).into_response()
}

fn query<T: DeserializeOwned>(request: &Request, takes: &str) -> Result<T, Problem> {
    let unknown = |_| Cause::InvalidRequest.because(format_args!("this route takes only {takes}"));
    Ok(Query::try_from_uri(request.uri()).map_err(unknown)?.0)
}

async fn xml(request: Request) -> Result<String, Problem> {
    String::from_utf8(content(request, MAX_XML).await?.to_vec())
        .map_err(|_| Cause::InvalidRequest.because("the body is not UTF-8"))
}

async fn send(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let call = call(idp.own_client(&peer, Right::Event)?, request.extensions());
    let Message(event) = Message::from_request(request, &()).await?;
    Ok(Json(idp.send_event(event, &call()).await?).into_response())
}

async fn add(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let call = call(idp.own_client(&peer, Right::Consent)?, request.extensions());
    let Message(credential) = Message::from_request(request, &()).await?;
    Ok(Json(idp.add_own(credential, &call()).await?).into_response())
}

async fn list(State(idp): Own, peer: Peer, request: Request) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Page {
        patient: Option<CallerId>,
        after: Option<String>,
    }
    idp.own_client(&peer, Right::Consent)?;
    let Page { patient, after } = query(&request, "`patient` and `after`")?;
    Ok(Json(idp.list(patient.as_ref(), after.as_deref(), now()).await?).into_response())
}

async fn show(State(idp): Own, peer: Peer, Path(id): Path<String>) -> Answer {
    idp.own_client(&peer, Right::Consent)?;
    Ok(Json(idp.view(idp.kept(&id).await?, now()).await?).into_response())
}

async fn revoke(State(idp): Own, peer: Peer, Path(id): Path<String>, request: Request) -> Answer {
    let call = call(idp.own_client(&peer, Right::Consent)?, request.extensions());
    Ok(Json(idp.revoke(&id, &call()).await?).into_response())
}

async fn consent(State(idp): Own, peer: Peer, Path(id): Path<String>) -> Answer {
    idp.own_client(&peer, Right::Consent)?;
    Ok(typed(FHIR_JSON, idp.as_consent(&idp.kept(&id).await?).await?.to_string()))
}

async fn export(State(idp): Own, peer: Peer, Path(id): Path<String>, request: Request) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Audience {
        r#for: Option<String>,
    }
    let call = call(idp.own_client(&peer, Right::Consent)?, request.extensions());
    let audience = query::<Audience>(&request, "`for`")?.r#for;
    Ok(typed(
        "application/samlassertion+xml",
        idp.export(&idp.kept(&id).await?, audience.as_deref(), &call()).await?,
    ))
}

async fn import(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let call = call(idp.own_client(&peer, Right::Consent)?, request.extensions());
    let text = xml(request).await?;
    Ok(Json(idp.import(&text, &call()).await?).into_response())
}

/// The one route that another context's systems call.
async fn authn(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let asker =
        idp.federation.context_of(&peer.names).filter(|context| idp.config.hears(&context.name));
    let asker = asker.ok_or_else(|| {
        Cause::UnauthorizedClient
            .because("this certificate is not of a context that this one believes")
    })?;
    let call = call(&asker.name, request.extensions());
    let text = xml(request).await?;
    Ok(typed("text/xml", idp.answer_authn(&text, asker, &call()).await?))
}

async fn metadata(State(idp): Own) -> Answer {
    let location = format!("{}{SAML}/sso", idp.context.idp_url);
    Ok(typed("application/samlmetadata+xml", saml::metadata(&idp.saml()?.0.issuer, &location)))
}

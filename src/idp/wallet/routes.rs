//! The routes for the desk and for asking, on the IdP's own listener.

use axum::extract::{FromRequest, Request, State};
use axum::routing::post;
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::sync::Arc;

use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::config::Right;
use crate::idp::routes::{Message, call};
use crate::net::tls::Peer;
use crate::protocol::messages::{ASKS, Problem, WALLET};

type Own = State<Arc<Idp>>;
type Answer = Result<Json<Value>, Problem>;

pub(in crate::idp) fn router() -> Router<Arc<Idp>> {
    Router::new()
        .route(ASKS, post(ask))
        .route(&format!("{WALLET}/enrol"), post(enrol))
        .route(&format!("{WALLET}/confirm"), post(confirm))
        .route(&format!("{WALLET}/show"), post(show))
        .route(&format!("{WALLET}/revoke"), post(revoke))
}

async fn message<T: DeserializeOwned>(
    idp: &Idp,
    peer: &Peer,
    right: Right,
    request: Request,
) -> Result<(T, Call), Problem> {
    let call = call(idp.own_client(peer, right)?, request.extensions());
    Ok((Message::from_request(request, &()).await?.0, call()))
}

async fn ask(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let (ask, call) = message(&idp, &peer, Right::Token, request).await?;
    Ok(Json(json!({"id": idp.send_ask(ask, &call).await?})))
}

async fn enrol(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let (new, call) = message(&idp, &peer, Right::Desk, request).await?;
    Ok(Json(json!(idp.begin_enrolment(new, &call).await?)))
}

async fn confirm(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let (typed, call) = message(&idp, &peer, Right::Desk, request).await?;
    idp.confirm_enrolment(typed, call).await.map(Json)
}

async fn show(State(idp): Own, peer: Peer, request: Request) -> Answer {
    idp.show_wallet(&message(&idp, &peer, Right::Desk, request).await?.0).await.map(Json)
}

async fn revoke(State(idp): Own, peer: Peer, request: Request) -> Answer {
    let (about, call) = message(&idp, &peer, Right::Desk, request).await?;
    idp.revoke_at_desk(&about, call).await.map(Json)
}

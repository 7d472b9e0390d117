//! One request for a page: who it is from, and what they may see. No handler gets a form that has not passed the checks against CSRF.

use axum::extract::{FromRequest, Request};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use std::sync::Arc;
use subtle::ConstantTimeEq;

use super::page::Stop;
use crate::fhir::time::Clock;
use crate::fhir::url;
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::routes::content;
use crate::idp::store::Handle;
use crate::idp::wallet::rows::{Guardianship, Passkey, Session, Wallet};
use crate::idp::wallet::{Wallets, secret};
use crate::protocol::passkey::digest;

const MAX_FORM: usize = 64 << 10;

/// A browser's secret. As a response's extension, it replaces the one that the browser has.
#[derive(Clone)]
pub(super) struct Cookie(String);

impl Cookie {
    pub(super) fn new() -> Self {
        Self(secret())
    }

    pub(super) fn read(text: &str) -> Option<Self> {
        (text.len() == 24).then(|| Self(text.into()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// Something that only its holder can know, and that does not give it away.
    pub(super) fn derive(&self, name: &str) -> String {
        digest(&[name, &self.0])
    }

    /// Sends the browser on, with this as its cookie.
    pub(super) fn send_to(self, path: &str) -> Response {
        (axum::Extension(self), Redirect::to(path)).into_response()
    }
}

pub(super) struct Visit {
    pub(super) idp: Arc<Idp>,
    pub(super) cookie: Cookie,
    /// One whose phone has not been revoked.
    pub(super) session: Option<Session>,
    pub(super) call: Call,
    pub(super) is_post: bool,
    pub(super) user_agent: String,
    /// A POST's form, or else the query.
    fields: Vec<(String, String)>,
}

impl FromRequest<Arc<Idp>> for Visit {
    type Rejection = Stop;

    async fn from_request(request: Request, idp: &Arc<Idp>) -> Result<Self, Stop> {
        let text = |name| {
            request
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or("")
                .to_owned()
        };
        let ([origin, user_agent], is_post) =
            ([header::ORIGIN, header::USER_AGENT].map(text), request.method() == Method::POST);
        let cookie = request.extensions().get::<Cookie>().cloned().unwrap_or_else(Cookie::new);
        let fields = match is_post {
            true => {
                String::from_utf8(content(request, MAX_FORM).await?.to_vec()).unwrap_or_default()
            }
            false => request.uri().query().unwrap_or("").into(),
        };
        let call =
            Call { via: "wallet".into(), request_id: uuid::Uuid::new_v4(), now: crate::net::now() };
        let fields = url::parse_query(&fields).unwrap_or_default();
        let mut visit =
            Self { idp: idp.clone(), cookie, session: None, call, is_post, user_agent, fields };
        let has_token = visit.field("csrf").as_bytes().ct_eq(visit.csrf().as_bytes());
        if is_post && !(bool::from(has_token) && origin == visit.wallets()?.origin.to_string()) {
            return Err(Stop::new(
                StatusCode::FORBIDDEN,
                "This form is out of date",
                "Nothing was changed. Open your wallet and try again.",
            ));
        }
        if let Some(session) = idp.store.row::<Session>(&visit.browser()).await? {
            let passkey = idp.store.row::<Passkey>(&session.passkey).await?;
            visit.session = passkey.filter(|passkey| passkey.revoked.is_none()).map(|_| session);
        }
        Ok(visit)
    }
}

impl Visit {
    pub(super) fn wallets(&self) -> Result<&Wallets, Stop> {
        Ok(self.idp.wallets()?)
    }

    pub(super) fn clock(&self) -> Clock {
        self.idp.config.clock(self.call.now)
    }

    pub(super) fn browser(&self) -> String {
        self.cookie.derive("browser")
    }

    pub(super) fn csrf(&self) -> String {
        self.cookie.derive("csrf")
    }

    pub(super) fn fields(&self, name: &str) -> impl Iterator<Item = &str> {
        self.fields.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// Empty if it is missing.
    pub(super) fn field(&self, name: &str) -> &str {
        self.fields(name).next().unwrap_or("")
    }

    pub(super) fn signed_in(&self) -> Result<&Session, Stop> {
        self.session.as_ref().ok_or_else(|| {
            Stop::new(
                StatusCode::FORBIDDEN,
                "You are signed out",
                "For your safety, a visit lasts a short while. Sign in again to go on.",
            )
        })
    }

    pub(super) fn on_phone(&self) -> Result<&Session, Stop> {
        let elsewhere = || {
            Stop::new(
                StatusCode::FORBIDDEN,
                "Use your phone for this",
                "This computer can only read records.",
            )
        };
        Some(self.signed_in()?).filter(|session| session.is_phone).ok_or_else(elsewhere)
    }

    /// The wallet with this id, if it is the person's own or their ward's.
    pub(super) async fn wallet(&self, id: &str) -> Result<Wallet, Stop> {
        let (person, store) = (&self.on_phone()?.person, &self.idp.store);
        let is_theirs = person.as_str() == id
            || store.row::<Guardianship>(&Guardianship::key(person, id)).await?.is_some();
        store.row(id).await?.filter(|_| is_theirs).ok_or_else(Stop::missing)
    }

    pub(super) async fn wards(&self, person: &Handle) -> Result<Vec<Wallet>, Stop> {
        let mut wards = Vec::new();
        for guardianship in self.idp.store.rows::<Guardianship>(person).await? {
            wards.extend(self.idp.store.row::<Wallet>(guardianship.ward.as_str()).await?);
        }
        Ok(wards)
    }

    /// With a new cookie, so that whoever knew the old one gains nothing.
    pub(super) async fn begin_session(
        &self,
        person: Handle,
        passkey: String,
        is_phone: bool,
    ) -> Result<Response, Stop> {
        let (cookie, expires) = (Cookie::new(), self.call.now + self.wallets()?.session_seconds);
        self.idp
            .store
            .put(Session { browser: cookie.derive("browser"), person, passkey, is_phone, expires })
            .await?;
        Ok(cookie.send_to("/"))
    }
}

impl Wallet {
    pub(super) fn path(&self, more: &str) -> String {
        format!("/w/{}{more}", self.person.as_str())
    }

    pub(super) fn show(&self) -> Response {
        Redirect::to(&self.path("")).into_response()
    }
}

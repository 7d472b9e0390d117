//! The wallet's pages. The server writes them, and `maud` escapes all that goes into one. The one
//! script talks to the passkey, and keeps a page up to date.

mod ceremony;
mod emergency;
mod entry;
mod granting;
mod home;
mod looked;
mod page;
mod reading;
mod visit;
mod words;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use std::sync::Arc;
use std::time::Instant;

use crate::idp::Idp;
use crate::net::metrics::METRICS;
use page::Stop;
use visit::Cookie;

const HEADERS: [(&str, &str); 8] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    // With no referrer at all, a browser would also send no `Origin`.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("strict-transport-security", "max-age=31536000"),
];

pub(super) fn router(idp: Arc<Idp>) -> Router {
    let file = |media_type: &'static str, content: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, media_type)], content))
    };
    Router::new()
        .route("/", get(entry::welcome))
        .route("/sign-in", post(entry::sign_in))
        .route("/sign-out", post(entry::sign_out))
        .route("/enrol/{secret}", get(entry::enrolling).post(entry::enrol))
        .route("/computer", get(entry::waiting).post(entry::wait))
        .route("/approve/{secret}", get(entry::approving).post(entry::approve))
        .route("/w/{wallet}", get(home::wallet))
        .route("/w/{wallet}/code", post(home::change_code))
        .route("/w/{wallet}/address", post(home::set_address))
        .route("/w/{wallet}/asks/{id}", get(granting::choose).post(granting::review))
        .route("/w/{wallet}/asks/{id}/decline", post(granting::decline))
        .route("/w/{wallet}/grants", post(granting::grant))
        .route("/w/{wallet}/grants/{id}/revoke", post(granting::revoke))
        .route("/w/{wallet}/emergency", get(emergency::list).post(emergency::review))
        .route("/w/{wallet}/emergency/add", post(emergency::add))
        .route("/w/{wallet}/emergency/{id}/revoke", post(emergency::revoke))
        .route("/w/{wallet}/looked", get(looked::looked))
        .route("/ask", get(home::asking).post(home::ask))
        .route("/records", get(reading::records))
        .route("/records/{record}", get(reading::record))
        .route("/records/{record}/{section}", get(reading::section).post(reading::section))
        .route("/wallet.js", file("text/javascript; charset=utf-8", include_str!("wallet.js")))
        .route("/wallet.css", file("text/css; charset=utf-8", include_str!("wallet.css")))
        .route("/icon.svg", file("image/svg+xml", include_str!("icon.svg")))
        .fallback(async || Stop::missing())
        .method_not_allowed_fallback(async || Stop::missing())
        .layer(middleware::from_fn_with_state(idp.clone(), guard))
        .with_state(idp)
}

/// Gives every browser a cookie and every answer its headers. Pages share the IdP's places as one party.
async fn guard(State(idp): State<Arc<Idp>>, mut request: Request, next: Next) -> Response {
    // Cookies do not tell ports apart, and two hospitals' wallets may share a host.
    let (name, began) = (format!("__Host-wallet-{}", idp.context.name), Instant::now());
    let pairs = request
        .headers()
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|all| all.split(';'));
    let given = pairs
        .filter_map(|pair| Cookie::read(pair.trim().strip_prefix(&name)?.strip_prefix('=')?))
        .next();
    let cookie = given.clone().unwrap_or_else(Cookie::new);
    request.extensions_mut().insert(cookie.clone());
    let mut response = match idp.places.take("wallet", idp.config.server.requests.get()) {
        Some(_place) => next.run(request).await,
        None => Stop::busy().into_response(),
    };
    let new = response.extensions_mut().remove::<Cookie>().or(given.is_none().then_some(cookie));
    let new = new.and_then(|new| {
        HeaderValue::try_from(format!(
            "{name}={}; Path=/; Secure; HttpOnly; SameSite=Lax",
            new.as_str()
        ))
        .ok()
    });
    METRICS.answered("", "wallet", response.status(), began.elapsed());
    let headers = response.headers_mut();
    headers.extend(new.map(|new| (header::SET_COOKIE, new)));
    // On localhost, the last would hold for every other server there too.
    let is_local = idp.wallets.as_ref().is_none_or(|wallets| wallets.origin.is_loopback());
    let fixed = HEADERS.into_iter().take(HEADERS.len() - usize::from(is_local));
    headers.extend(
        fixed.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    response
}

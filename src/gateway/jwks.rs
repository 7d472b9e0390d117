//! Publishes the keys by which a repository verifies the gateway's claims.

use http::{HeaderValue, Method, header};
use serde_json::json;
use std::sync::Arc;

use super::Gateway;
use super::answer::Arrived;
use super::step::{Next, Outcome, Response};
use crate::net::body::Body;

pub(super) async fn jwks(
    gateway: Arc<Gateway>,
    request: Arrived,
    next: impl Next<Arrived>,
) -> Outcome {
    let path = request.http.uri().path().strip_prefix(gateway.url.path());
    if request.http.method() != Method::GET || path != Some("/.well-known/jwks.json") {
        return next.run(request).await;
    }
    let keys: Vec<_> = gateway.signing_keys.iter().map(|key| key.public.jwk()).collect();
    let mut response = Response::new(Body::from(json!({"keys": keys}).to_string()));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"));
    Ok(response)
}

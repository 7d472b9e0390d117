//! One request, from the top down.
//!
//! Each step takes the type that the step above makes, so none can be skipped: only
//! `issue` makes a [`issue::Granted`], and `forward` takes nothing without one.

use std::sync::Arc;
use tower::ServiceBuilder;
use tower_http::compression::CompressionLayer;
use tower_http::decompression::RequestDecompressionLayer;

use super::step::Step;
use super::{Gateway, answer, forward, identify, issue, jwks, parse, receive, release, resolve};
use crate::net::body::Body;
use crate::net::serve::Handler;

pub(super) fn stack(gateway: &Arc<Gateway>) -> Handler {
    let forwarding = gateway.clone();
    let service = ServiceBuilder::new()
        .map_response(|response: http::Response<_>| response.map(Body::new))
        .layer(CompressionLayer::new().quality(tower_http::CompressionLevel::Fastest))
        // Above the size limits, which count what comes out of it.
        .layer(RequestDecompressionLayer::new().pass_through_unaccepted(true))
        .map_request(|request: http::Request<_>| request.map(Body::new))
        // Every refusal below becomes a response here, and nowhere else.
        .layer(Step::new(gateway, answer::answer))
        // Public, so above the demand for a certificate.
        .layer(Step::new(gateway, jwks::jwks))
        // The certificate, never the token, says which context is calling.
        .layer(Step::new(gateway, identify::identify))
        // Below `identify`, so that no stranger's body is read.
        .layer(Step::new(gateway, receive::receive))
        .layer(Step::new(gateway, parse::parse))
        // The caller's IdP verifies the token and seals the global IDs.
        .layer(Step::new(gateway, resolve::resolve))
        // The target's IdP derives its own IDs, and decides.
        .layer(Step::new(gateway, issue::issue))
        // Asks for what the request needs, then checks and rewrites what comes back.
        .layer(Step::new(gateway, release::release))
        .service_fn(move |request| forward::forward(forwarding.clone(), request));
    Handler::new(service)
}

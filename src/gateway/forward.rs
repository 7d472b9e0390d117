//! Sends a granted request to the repository, with signed claims.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};
use std::sync::Arc;
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use super::Gateway;
use super::issue::Granted;
use super::refusal::Refusal;
use super::step::{Outcome, Response};
use crate::net::client::SendError;
use crate::net::now;
use crate::net::trace::Trace;
use crate::protocol::claims::{self, Claims};
use crate::protocol::messages::REQUEST_ID;
use crate::protocol::signed::Signed;
use crate::protocol::token::Extensions;

/// A repository in the same process.
pub(super) type Local = BoxCloneSyncService<http::Request<Bytes>, Response, SendError>;

pub(super) struct Forward {
    pub(super) granted: Arc<Granted>,
    /// In the target's IDs. It follows the repository's base.
    pub(super) path: String,
    pub(super) method: Method,
    /// The gateway's own, never the client's.
    pub(super) headers: HeaderMap,
    pub(super) content: Bytes,
}

/// The answer is the repository's own, and must not leave the gateway as it is.
pub(super) async fn forward(
    gateway: Arc<Gateway>,
    local: Option<Local>,
    Forward { granted, path, method, headers, content }: Forward,
) -> Outcome {
    let parsed = granted.parsed();
    let claims =
        claims(&gateway, &granted).sign(gateway.signing_key()?).map_err(Refusal::internal)?;
    let mut request = parsed.repository.request(method, &path, content)?;
    request.headers_mut().extend(headers);
    for (name, value) in
        [(claims::HEADER, claims), (REQUEST_ID, parsed.routed.caller.request_id.to_string())]
    {
        request
            .headers_mut()
            .insert(name, HeaderValue::try_from(value).map_err(Refusal::internal)?);
    }
    match local {
        Some(local) => {
            Trace::stamp(request.headers_mut());
            Ok(local.oneshot(request).await?)
        }
        None => Ok(parsed.repository.send(request).await?),
    }
}

fn claims(gateway: &Gateway, granted: &Granted) -> Claims {
    let (parsed, access, issued, now) =
        (granted.parsed(), &granted.resolved().access, granted.issued(), now());
    Claims {
        iss: gateway.url.to_string(),
        aud: parsed.target.reference.clone(),
        jti: uuid::Uuid::new_v4().to_string(),
        iat: now,
        exp: now + claims::LIFETIME,
        sub: issued.requester.clone(),
        patient: issued.patient.id.clone(),
        scope: issued.grant.scope(),
        extensions: Extensions::new(
            &parsed.routed.caller.context.reference,
            &access.role,
            &access.purpose,
            None,
        ),
        purpose: issued.grant.purpose.clone(),
        sleepyhead: issued.grant.sleepyhead.clone(),
    }
}

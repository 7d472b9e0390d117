//! Holds the request to its size limits, and reads its body.

use http::{Request, StatusCode, header};
use std::sync::Arc;
use std::time::Duration;

use super::Gateway;
use super::identify::{Caller, Identified};
use super::refusal::Refusal;
use super::step::{Next, Outcome};
use crate::net::body::{self, BodyError};

pub(super) struct Received {
    pub(super) caller: Arc<Caller>,
    pub(super) http: Request<Vec<u8>>,
}

pub(super) async fn receive(
    gateway: Arc<Gateway>,
    Identified { caller, http }: Identified,
    next: impl Next<Received>,
) -> Outcome {
    let limits = &gateway.config.limits;
    let too_long = |status, what, name, limit| {
        Refusal::new(status, format_args!("{what} the limit `{name}`, {limit}"))
    };
    let (head, content) = http.into_parts();
    if head.uri.path_and_query().map_or(0, |url| url.as_str().len()) > limits.url_bytes {
        return Err(too_long(
            StatusCode::URI_TOO_LONG,
            "the URL is longer than",
            "url_bytes",
            limits.url_bytes,
        ));
    }
    if head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
        > limits.header_bytes
    {
        return Err(too_long(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "the headers are larger than",
            "header_bytes",
            limits.header_bytes,
        ));
    }
    // Decompression has taken the header away, if it knew the coding.
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "the only content coding is gzip",
        ));
    }
    let content =
        body::read(content, limits.body_bytes, Duration::from_secs(limits.request_seconds.get()))
            .await;
    let content = content.map_err(|error| match error {
        BodyError::TooLarge(limit) => {
            too_long(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than", "body_bytes", limit)
        }
        _ => Refusal::invalid(error),
    })?;
    next.run(Received { caller, http: Request::from_parts(head, content) }).await
}

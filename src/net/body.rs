//! HTTP bodies, and reading one within limits.

use bytes::Bytes;
use http_body_util::BodyExt;
use std::time::Duration;

pub(crate) use axum::body::Body;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the body was cut short or is wrongly compressed")]
    Broken,
    #[error("the body stopped coming")]
    Stalled,
}

/// The next bytes, or `None` at the end.
pub(crate) async fn chunk(body: &mut Body, patience: Duration) -> Result<Option<Bytes>, BodyError> {
    while let Some(frame) =
        tokio::time::timeout(patience, body.frame()).await.map_err(|_| BodyError::Stalled)?
    {
        if let Ok(data) = frame.map_err(|_| BodyError::Broken)?.into_data() {
            return Ok(Some(data));
        }
    }
    Ok(None)
}

/// How much room to make for a body. A peer's word is not taken for more than a little.
pub(crate) fn expected(body: &Body) -> usize {
    http_body::Body::size_hint(body).lower().min(256 << 10) as usize
}

/// All of the body, stopping as soon as it is known to pass `limit`.
pub(crate) async fn read(
    mut body: Body,
    limit: usize,
    patience: Duration,
) -> Result<Vec<u8>, BodyError> {
    if http_body::Body::size_hint(&body).lower() > limit as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let mut bytes = Vec::with_capacity(expected(&body));
    while let Some(chunk) = chunk(&mut body, patience).await? {
        if bytes.len() + chunk.len() > limit {
            return Err(BodyError::TooLarge(limit));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// The same body, which keeps `guard` until it has been sent.
pub(crate) fn holding(body: Body, guard: impl Send + 'static) -> Body {
    Body::new(body.map_err(move |error| {
        let _kept = &guard;
        error
    }))
}

//! A pooled HTTP client that follows no redirect and sends no write twice.

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::Full;
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;
use serde::Serialize;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tower::ServiceExt;
use tower_http::decompression::Decompression;

use super::body::{self, Body, BodyError};
use super::connector::{AWAITED, Connector};
use super::metrics::METRICS;
use super::trace::Trace;

type Pool = Decompression<legacy::Client<Connector, Full<Bytes>>>;

/// How long an HTTP/2 peer may be silent before it is pinged.
const SIGN_OF_LIFE: Duration = Duration::from_secs(5);
/// What a connection may keep for reading, and so the longest head of an answer.
const READ_BUFFER: usize = 32 << 10;

/// Why there is no answer. None of these holds a URL, which may hold an ID.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SendError {
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("the TLS handshake failed: {0}")]
    Handshake(String),
    #[error("the connection broke")]
    Broken,
    #[error("no answer came in time")]
    Timeout,
    #[error("the request cannot be written as HTTP")]
    Unsendable,
    #[error("no credentials could be had: {0}")]
    Credentials(String),
    #[error(transparent)]
    Body(#[from] BodyError),
}

impl SendError {
    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self, Self::Timeout | Self::Body(BodyError::Stalled))
    }
}

#[derive(Clone)]
pub(crate) struct Client {
    pooled: Arc<Pool>,
    /// Opens a connection for each request, so that none can be stale.
    fresh: Arc<Pool>,
    /// How long to wait for an answer to begin, and for each further part of it.
    pub(crate) patience: Duration,
}

impl Client {
    pub(crate) fn new(tls: ClientConfig, patience: Duration) -> Self {
        let pool = |idle, at_once| {
            let mut builder = legacy::Client::builder(TokioExecutor::new());
            // Shorter than the 30 seconds after which our own servers close an idle connection.
            builder
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(Duration::from_secs(20))
                .pool_max_idle_per_host(idle);
            // Answers that nobody is reading must not fill the window that all on a connection share.
            builder
                .http2_initial_stream_window_size(256 << 10)
                .http2_initial_connection_window_size(1 << 30);
            // All calls to a peer share one HTTP/2 connection, so one that has died unnoticed must not be kept.
            builder
                .timer(TokioTimer::new())
                .http2_keep_alive_interval(SIGN_OF_LIFE)
                .http2_keep_alive_timeout(2 * SIGN_OF_LIFE);
            Arc::new(Decompression::new(
                builder.http1_max_buf_size(READ_BUFFER).build(Connector::new(
                    tls.clone(),
                    at_once,
                    patience,
                )),
            ))
        };
        Self { pooled: pool(256, 8), fresh: pool(0, 256), patience }
    }

    /// Sends a request that may safely arrive twice. If a pooled connection turns out
    /// to be closed, it goes once more, on a new one.
    pub(crate) async fn send_repeatable(
        &self,
        request: Request<Bytes>,
    ) -> Result<Response<Body>, SendError> {
        match self.send_on(&self.pooled, request.clone()).await {
            Err(SendError::Broken) => self.send_once(request).await,
            other => other,
        }
    }

    pub(crate) async fn send_once(
        &self,
        request: Request<Bytes>,
    ) -> Result<Response<Body>, SendError> {
        self.send_on(&self.fresh, request).await
    }

    async fn send_on(
        &self,
        pool: &Pool,
        mut request: Request<Bytes>,
    ) -> Result<Response<Body>, SendError> {
        Trace::stamp(request.headers_mut());
        let (peer, began) = (request.uri().authority().cloned(), Instant::now());
        let sent = match tokio::time::timeout(
            self.patience,
            AWAITED.scope((), pool.clone().oneshot(request.map(Full::new))),
        )
        .await
        {
            Ok(Ok(response)) => Ok(response.map(Body::new)),
            Ok(Err(error)) if is_of_tls(&error) => Err(SendError::Handshake(root_cause(&error))),
            Ok(Err(error)) if error.is_connect() => Err(SendError::Connect(root_cause(&error))),
            Ok(Err(_)) => Err(SendError::Broken),
            Err(_) => Err(SendError::Timeout),
        };
        let status = sent.as_ref().map(Response::status);
        let outcome = match &status {
            Ok(status) => status.as_str(),
            Err(SendError::Timeout) => "timeout",
            Err(SendError::Handshake(_)) => "tls",
            Err(SendError::Connect(_)) => "unreachable",
            Err(_) => "broken",
        };
        METRICS.called(peer.as_ref().map_or("", |peer| peer.as_str()), outcome, began.elapsed());
        sent
    }

    /// Reads the whole of an answer.
    pub(crate) async fn read(
        &self,
        response: Response<Body>,
        limit: usize,
    ) -> Result<Response<Vec<u8>>, SendError> {
        let (head, content) = response.into_parts();
        Ok(Response::from_parts(head, body::read(content, limit, self.patience).await?))
    }
}

fn is_of_tls(error: &(dyn std::error::Error + 'static)) -> bool {
    // An I/O error's `source` passes over what it wraps.
    let wrapped = error.downcast_ref::<std::io::Error>().and_then(|error| error.get_ref());
    error.is::<rustls::Error>()
        || wrapped.map_or_else(|| error.source().is_some_and(is_of_tls), |inner| is_of_tls(inner))
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// A POST of `message` as JSON.
pub(crate) fn post_json(
    url: String,
    message: &impl Serialize,
) -> Result<Request<Bytes>, SendError> {
    let content = serde_json::to_vec(message).map_err(|_| SendError::Unsendable)?;
    let request = Request::post(url).header(header::CONTENT_TYPE, "application/json");
    request.body(content.into()).map_err(|_| SendError::Unsendable)
}

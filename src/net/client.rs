//! A pooled HTTP client that follows no redirect and sends no write twice.

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;
use serde::Serialize;
use std::time::Duration;
use tower::ServiceExt;
use tower_http::decompression::Decompression;

use super::body::{self, Body, BodyError};

type Pool = Decompression<legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>>;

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
    pooled: Pool,
    /// Opens a connection for each request, so that none can be stale.
    fresh: Pool,
    /// How long to wait for an answer to begin, and for each further part of it.
    pub(crate) patience: Duration,
}

impl Client {
    pub(crate) fn new(tls: ClientConfig, patience: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_all_versions()
            .wrap_connector(tcp);
        let pool = |idle| {
            let mut builder = legacy::Client::builder(TokioExecutor::new());
            // Shorter than the 30 seconds after which our own servers close an idle connection.
            builder
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(Duration::from_secs(20))
                .pool_max_idle_per_host(idle);
            Decompression::new(builder.build(connector.clone()))
        };
        Self { pooled: pool(256), fresh: pool(0), patience }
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
        request: Request<Bytes>,
    ) -> Result<Response<Body>, SendError> {
        match tokio::time::timeout(self.patience, pool.clone().oneshot(request.map(Full::new)))
            .await
        {
            Ok(Ok(response)) => Ok(response.map(Body::new)),
            Ok(Err(error)) if is_of_tls(&error) => Err(SendError::Handshake(root_cause(&error))),
            Ok(Err(error)) if error.is_connect() => Err(SendError::Connect(root_cause(&error))),
            Ok(Err(_)) => Err(SendError::Broken),
            Err(_) => Err(SendError::Timeout),
        }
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

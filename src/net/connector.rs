//! Opens a client's connections.
//!
//! The pool begins a connection for each request that finds none idle, and finishes it in the background
//! even if another has come free. A burst would so pay for hundreds of handshakes that nobody needs. Here
//! they go a few at a time, and one whose request has been served meanwhile is given up.

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tower::{BoxError, Service, ServiceExt};

use super::tls::expiry;
use super::wire::Wire;
use crate::protocol::Time;

tokio::task_local! {
    /// Set in the task of a request that is waiting, and so not in the background.
    pub(super) static AWAITED: ();
}

#[derive(Clone)]
pub(super) struct Connector {
    https: HttpsConnector<HttpConnector>,
    /// For each peer, so that one that hangs holds up no other.
    turns: Arc<Mutex<HashMap<Uri, Arc<Semaphore>>>>,
    at_once: usize,
    patience: Duration,
}

impl Connector {
    pub(super) fn new(tls: ClientConfig, at_once: usize, patience: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(5)));
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_all_versions()
            .wrap_connector(tcp);
        Self { https, turns: Arc::default(), at_once, patience }
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<Wire<TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>>>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, peer: Uri) -> Self::Future {
        let mut all = self.turns.lock().unwrap_or_else(PoisonError::into_inner);
        let turns =
            all.entry(peer.clone()).or_insert_with(|| Semaphore::new(self.at_once).into()).clone();
        let (https, patience) = (self.https.clone(), self.patience);
        Box::pin(async move {
            let _turn = turns.acquire().await?;
            AWAITED.try_get()?;
            // Longer than its request waits, so that the request's own timeout is what is reported.
            let stream =
                tokio::time::timeout(patience + Duration::from_secs(1), https.oneshot(peer))
                    .await??;
            let expires = match &stream {
                MaybeHttpsStream::Https(tls) => {
                    expiry(tls.inner().get_ref().1.peer_certificates().unwrap_or_default())
                }
                MaybeHttpsStream::Http(_) => Time::MAX,
            };
            Ok(TokioIo::new(Wire::new(TokioIo::new(stream), expires)))
        })
    }
}

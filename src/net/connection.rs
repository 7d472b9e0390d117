//! One connection to a server, from its handshake to whatever ends it: silence, a certificate
//! that no longer holds, or the server's own end.

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderValue, Request, Version, header};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::pki_types::CertificateDer;
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use super::body::Body;
use super::lobby::Seat;
use super::metrics::{Counted, METRICS};
use super::serve::{MAX_HEAD, Site};
use super::shares::Shares;
use super::tls::{Peer, expiry};
use super::wire::{Progress, Wire};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a server that is stopping waits for a request that may be on its way.
const LINGER: Duration = Duration::from_millis(500);

/// What a connection has of its server.
#[derive(Clone)]
pub(super) struct Host {
    pub(super) site: watch::Receiver<Site>,
    /// The server is stopping once this has no sender.
    pub(super) open: watch::Receiver<()>,
    pub(super) connections: Arc<Shares>,
    /// The server waits until none of these is left.
    pub(super) _alive: mpsc::Sender<Infallible>,
}

pub(super) async fn serve(stream: TcpStream, mut seat: Seat, mut host: Host) -> Option<()> {
    let _counted = Counted::new(&METRICS.connections);
    stream.set_nodelay(true).ok()?;
    let (tls, settings) = {
        let site = host.site.borrow_and_update();
        (site.tls.clone(), site.settings)
    };
    let Some(tls) = tls else {
        return unless_lost(&mut seat, speak(stream, Vec::new(), host)).await;
    };
    let patience = HANDSHAKE.min(Duration::from_secs(settings.idle_seconds.get().into()));
    let handshake = timeout(patience, TlsAcceptor::from(tls.config.clone()).accept(stream));
    let stream = unless_lost(&mut seat, handshake).await?.unwrap_or_else(|late| Err(late.into()));
    let stream =
        stream.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok()?;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
    let Some(certificate) = chain.first() else {
        return unless_lost(&mut seat, speak(stream, chain, host)).await;
    };
    let Some(_place) = host.connections.take(certificate, settings.connections.get()) else {
        tracing::warn!(
            "closed a connection, since its client has its share of `server.connections`"
        );
        return None;
    };
    drop(seat);
    speak(stream, chain, host).await;
    Some(())
}

async fn unless_lost<T>(seat: &mut Seat, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        done = Box::pin(work) => Some(done),
        _ = &mut seat.lost => None,
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    chain: Vec<CertificateDer<'static>>,
    host: Host,
) {
    // A clone of `working` is held wherever the client is waiting for us.
    let (wire, working) = (Wire::new(stream, expiry(&chain)), Arc::new(()));
    let (streams, owed) = (
        u32::try_from(host.site.borrow().settings.requests.get()).unwrap_or(u32::MAX),
        wire.progress.clone(),
    );
    let peer = chain.first().and_then(Peer::of);
    let watchman = Watchman {
        host: host.clone(),
        chain,
        progress: wire.progress.clone(),
        workers: Arc::downgrade(&working),
    };
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let (mut request, working, open) =
            (request.map(Body::new), working.clone(), host.open.clone());
        if let Some(peer) = &peer {
            request.extensions_mut().insert(peer.clone());
        }
        let (is_http1, handler) =
            (request.version() < Version::HTTP_2, host.site.borrow().handler.clone());
        let progress = owed.clone();
        async move {
            let _counted = Counted::new(&METRICS.in_flight);
            let Ok(mut response) = handler.oneshot(request).await;
            progress.owe(1);
            if is_http1 && open.has_changed().is_err() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| Awaited {
                body,
                working: Arc::downgrade(&working),
                waiting: None,
                progress,
            }))
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(MAX_HEAD).header_read_timeout(None);
    // A gateway's calls share one connection, and those that wait for a slow repository must leave room for the rest.
    builder.http2().max_header_list_size(MAX_HEAD as u32).max_concurrent_streams(streams);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(wire), service));

    // A task of its own, so that none of its timers is polled again with each read and write.
    let (close, closing) = oneshot::channel();
    let mut watch = JoinSet::new();
    watch.spawn(watchman.watch(close));
    let is_closing = tokio::select! {
        biased;
        closing = closing => closing.is_ok(),
        _ = &mut connection => false,
    };
    if is_closing {
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            _ = watch.join_next() => {}
        }
    }
}

/// Watches for a reason to end a connection.
struct Watchman {
    host: Host,
    chain: Vec<CertificateDer<'static>>,
    progress: Arc<Progress>,
    workers: Weak<()>,
}

impl Watchman {
    /// Sends on `close` to have the connection closed in good order, and returns to have it cut.
    async fn watch(mut self, close: oneshot::Sender<()>) {
        let (mut site, mut open) = (self.host.site.clone(), self.host.open.clone());
        let chain = std::mem::take(&mut self.chain);
        let rejection = async {
            while site.changed().await.is_ok() {
                let tls = site.borrow().tls.clone();
                if tls.is_some_and(|tls| !tls.accepts(&chain)) {
                    return tracing::info!("closed a connection whose certificate no longer holds");
                }
            }
            std::future::pending().await
        };
        let ending = async {
            let idle = self.host.site.borrow().settings.idle_seconds.get();
            let grace = tokio::select! {
                () = self.silence(idle) => 1,
                _ = open.changed() => sleep(LINGER).map(|()| idle).await,
            };
            let _ = close.send(());
            self.silence(grace).await;
        };
        tokio::select! {
            () = rejection => {}
            () = ending => {}
        }
    }

    /// Ends when for so long the client has neither sent a whole request nor taken any of an answer.
    async fn silence(&self, seconds: u16) {
        let mut quiet = 0;
        while quiet < seconds {
            sleep(Duration::from_secs(1)).await;
            let is_active = self.progress.take() || self.workers.strong_count() > 1;
            quiet = if is_active { 0 } else { quiet + 1 };
        }
    }
}

/// An answer's body, which counts as work while its next part is awaited.
struct Awaited {
    body: Body,
    working: Weak<()>,
    waiting: Option<Arc<()>>,
    progress: Arc<Progress>,
}

impl http_body::Body for Awaited {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        if let Poll::Ready(Some(Ok(frame))) = &frame {
            self.progress.owe(frame.data_ref().map_or(0, Bytes::len));
        }
        self.waiting = frame.is_pending().then(|| self.working.upgrade()).flatten();
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

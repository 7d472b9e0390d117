//! Accepts connections, over HTTP/1.1 or HTTP/2, until told to stop.

use anyhow::{Context as _, Result};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use rustls::ServerConfig;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use super::body::Body;
use super::tls::Peer;

const HANDSHAKE: Duration = Duration::from_secs(10);
const DRAIN: Duration = Duration::from_secs(30);
/// Past this hyper refuses a request's head by itself. The gateway's own limits are lower.
pub(crate) const MAX_HEAD: usize = 256 << 10;

/// Answers requests. One that came with a certificate has its [`Peer`] as an extension.
pub(crate) type Handler = BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>;

/// What a server offers. Without `tls`, it speaks plain HTTP.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) handler: Handler,
    /// Where it also listens, for SIP.
    pub(crate) sip: Option<SocketAddr>,
}

/// A running server. Dropping it stops it too.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: tokio::task::JoinHandle<()>,
}

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

impl Server {
    /// Each connection and each request gets the site as it is at that moment.
    pub(crate) fn start(listener: TcpListener, site: watch::Receiver<Site>) -> Result<Self> {
        let (address, (stop, mut stopped)) = (listener.local_addr()?, oneshot::channel());
        let task = tokio::spawn(async move {
            let graceful = GracefulShutdown::new();
            loop {
                let accepted = tokio::select! {
                    accepted = listener.accept() => accepted,
                    _ = &mut stopped => break,
                };
                match accepted {
                    Ok((stream, _)) => {
                        drop(tokio::spawn(connection(stream, site.clone(), graceful.watcher())))
                    }
                    Err(error) => {
                        // Mostly a lack of file descriptors, which trying again at once would not mend.
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            drop(listener);
            let _ = timeout(DRAIN, graceful.shutdown()).await;
        });
        Ok(Self { address, stop, task })
    }

    /// Stops accepting, and waits for the requests under way.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}

async fn connection(stream: TcpStream, site: watch::Receiver<Site>, watcher: Watcher) {
    let _ = stream.set_nodelay(true);
    let tls = site.borrow().tls.clone();
    let Some(tls) = tls else { return speak(stream, None, site, watcher).await };
    match timeout(HANDSHAKE, TlsAcceptor::from(tls).accept(stream)).await {
        Ok(Ok(stream)) => {
            let peer =
                stream.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(Peer::of);
            speak(stream, peer, site, watcher).await;
        }
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake took too long"),
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    peer: Option<Peer>,
    site: watch::Receiver<Site>,
    watcher: Watcher,
) {
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let mut request = request.map(Body::new);
        if let Some(peer) = &peer {
            request.extensions_mut().insert(peer.clone());
        }
        let handler = site.borrow().handler.clone();
        handler.oneshot(request)
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).max_buf_size(MAX_HEAD);
    builder.http2().timer(TokioTimer::new()).max_header_list_size(MAX_HEAD as u32);
    if watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await.is_err() {
        tracing::trace!("a connection ended abruptly");
    }
}

/// Starts listening for SIGINT and SIGTERM. The future ends at the first.
pub(crate) fn termination() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

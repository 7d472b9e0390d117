//! Accepts connections, over HTTP/1.1 or HTTP/2, until told to stop.

use anyhow::{Context as _, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use serde::Deserialize;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use tower::util::BoxCloneSyncService;

use super::body::Body;
use super::connection::{self, Host};
use super::lobby::Lobby;
use super::tls::ServerTls;
use crate::config::{LogFormat, positive};

/// How long a server that is stopping waits for the requests under way.
const DRAIN: Duration = Duration::from_secs(30);
/// Past this hyper refuses a request's head by itself. The gateway's own limits are lower.
pub(crate) const MAX_HEAD: usize = 256 << 10;

/// Answers requests. One that came with a certificate has its [`super::tls::Peer`] as an extension.
pub(crate) type Handler = BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>;

/// Says why a server is not ready, if it is not.
pub(crate) type Probe = Arc<dyn Fn() -> BoxFuture<'static, Result<(), &'static str>> + Send + Sync>;

/// The `[server]` table of a gateway or an IdP.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Settings {
    pub(crate) admin_listen: Option<SocketAddr>,
    pub(crate) log_format: Option<LogFormat>,
    pub(crate) drain_seconds: u16,
    pub(crate) requests: NonZeroUsize,
    pub(super) connections: NonZeroUsize,
    pub(super) idle_seconds: NonZeroU16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            admin_listen: None,
            log_format: None,
            drain_seconds: 0,
            requests: positive!(1024),
            connections: positive!(4096),
            idle_seconds: positive!(30),
        }
    }
}

/// What a server offers. Without `tls`, it speaks plain HTTP.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) tls: Option<Arc<ServerTls>>,
    pub(crate) handler: Handler,
    pub(crate) settings: Settings,
    pub(crate) probe: Option<Probe>,
    /// Where it also listens, for SIP.
    pub(crate) sip: Option<SocketAddr>,
    /// What it offers patients, on a listener of their own.
    pub(crate) wallet: Option<Arc<Site>>,
}

impl Site {
    pub(crate) fn plain(handler: Handler) -> Self {
        Self {
            tls: None,
            handler,
            settings: Settings::default(),
            probe: None,
            sip: None,
            wallet: None,
        }
    }

    /// The wallet of a site, as that changes. If it is taken away, nothing is found there.
    pub(crate) fn wallet_of(mut whole: watch::Receiver<Self>) -> watch::Receiver<Self> {
        let part = |whole: &Self| {
            whole
                .wallet
                .as_deref()
                .cloned()
                .unwrap_or_else(|| Self::plain(Handler::new(axum::Router::new())))
        };
        let (sender, receiver) = watch::channel(part(&whole.borrow_and_update()));
        tokio::spawn(async move {
            while whole.changed().await.is_ok() && sender.send(part(&whole.borrow())).is_ok() {}
        });
        receiver
    }

    /// For a server whose site never changes.
    pub(crate) fn fixed(self) -> watch::Receiver<Self> {
        watch::channel(self).1
    }
}

/// A running server. Dropping it stops it too.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    stop: watch::Sender<()>,
    task: tokio::task::JoinHandle<()>,
}

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

impl Server {
    /// Each connection and each request gets the site as it is at that moment.
    pub(crate) fn start(listener: TcpListener, site: watch::Receiver<Site>) -> Result<Self> {
        let (address, (stop, mut open), (alive, mut ended)) =
            (listener.local_addr()?, watch::channel(()), mpsc::channel(1));
        let (host, lobby) = (
            Host { site, open: open.clone(), connections: Arc::default(), _alive: alive },
            Arc::<Lobby>::default(),
        );
        let task = tokio::spawn(async move {
            let admit = |stream| {
                let seat = lobby.enter(host.site.borrow().settings.connections.get().div_ceil(4));
                tokio::spawn(connection::serve(stream, seat, host.clone()));
            };
            loop {
                let accepted = tokio::select! {
                    accepted = listener.accept() => accepted,
                    _ = open.changed() => break,
                };
                match accepted {
                    Ok((stream, _)) => admit(stream),
                    // Mostly a lack of file descriptors, which trying again at once would not mend.
                    Err(_) if lobby.turn_out_oldest() => {
                        tokio::time::sleep(Duration::from_millis(1)).await
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            // Those that the kernel has accepted would be reset.
            while let Some(Ok((stream, _))) = listener.accept().now_or_never() {
                admit(stream);
            }
            drop((listener, host));
            let _ = timeout(DRAIN, ended.recv()).await;
        });
        Ok(Self { address, stop, task })
    }

    /// Stops accepting, and waits for the requests under way.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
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

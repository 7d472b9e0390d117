//! `crossward gateway` and `crossward idp`.

use anyhow::Result;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use crate::config::{LogLevel, from_file_and_environment};
use crate::gateway::{self, Gateway};
use crate::idp::{self, Idp};
use crate::net::admin;
use crate::net::reload::{Role, watch};
use crate::net::serve::{Server, Settings, Site, bind, termination};

pub(super) async fn gateway(path: &Path) -> Result<()> {
    let config: gateway::Config = from_file_and_environment(path)?;
    until_terminated::<Gateway>(path, (config.listen, None), config.log, config.server).await
}

pub(super) async fn idp(path: &Path) -> Result<()> {
    let config: idp::Config = from_file_and_environment(path)?;
    until_terminated::<Idp>(
        path,
        (config.listen, config.wallet.and_then(|wallet| wallet.listen)),
        config.log,
        config.server,
    )
    .await
}

async fn until_terminated<R: Role>(
    path: &Path,
    (address, wallet): (SocketAddr, Option<SocketAddr>),
    level: LogLevel,
    settings: Settings,
) -> Result<()> {
    super::log::start(level, settings.log_format);
    let (terminated, site) = (termination()?, watch::<R>(path, from_file_and_environment)?);
    let (server, (drain, is_draining)) =
        (Server::start(bind(address).await?, site.clone())?, tokio::sync::watch::channel(false));
    let wallet = match wallet {
        Some(address) => Some(Server::start(bind(address).await?, Site::wallet_of(site.clone()))?),
        None => None,
    }
    .inspect(|wallet| tracing::info!("the wallet is at {}", wallet.address));
    let _admin = match settings.admin_listen {
        Some(address) => {
            Some(Server::start(bind(address).await?, admin::site(site, is_draining).fixed())?)
        }
        None => None,
    }
    .inspect(|admin| tracing::info!("health and metrics are at {}", admin.address));
    tracing::info!("listening on {}", server.address);
    terminated.await;

    drain.send_replace(true);
    tracing::info!("draining");
    let stop = async {
        // Time for a load balancer to see that it is not ready.
        tokio::time::sleep(Duration::from_secs(settings.drain_seconds.into())).await;
        futures_util::future::join_all(wallet.into_iter().chain([server]).map(Server::stop)).await;
    };
    tokio::select! {
        () = stop => {}
        () = termination()? => tracing::warn!("stopping at once, on a second signal"),
    }
    Ok(())
}

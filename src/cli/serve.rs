//! `crossward gateway` and `crossward idp`.

use anyhow::Result;
use std::net::SocketAddr;
use std::path::Path;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogLevel, from_file_and_environment};
use crate::gateway::{self, Gateway};
use crate::idp::{self, Idp};
use crate::net::reload::{Role, watch};
use crate::net::serve::{Server, bind, termination};

pub(super) async fn gateway(path: &Path) -> Result<()> {
    let config: gateway::Config = from_file_and_environment(path)?;
    until_terminated::<Gateway>(path, config.listen, config.log).await
}

pub(super) async fn idp(path: &Path) -> Result<()> {
    let config: idp::Config = from_file_and_environment(path)?;
    until_terminated::<Idp>(path, config.listen, config.log).await
}

async fn until_terminated<R: Role>(
    path: &Path,
    address: SocketAddr,
    level: LogLevel,
) -> Result<()> {
    log(level);
    let (terminated, site) = (termination()?, watch::<R>(path, from_file_and_environment)?);
    let server = Server::start(bind(address).await?, site)?;
    tracing::info!("listening on {}", server.address);
    terminated.await;
    server.stop().await;
    Ok(())
}

/// Logs our own events only. Those of the HTTP libraries would show URLs, and so IDs.
pub(super) fn log(level: LogLevel) {
    let level = match level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("crossward", level))
        .init();
}

//! Keeps a server in step with its files, so that no key or certificate needs a restart.

use anyhow::{Context as _, Result};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::Instant;

use super::metrics::METRICS;
use super::serve::Site;
use crate::config::noting_files;

/// Asked for, since not every file system reports changes, least of all a shared one.
const POLL: Duration = Duration::from_millis(250);
const COMPLAIN_AGAIN: Duration = Duration::from_secs(30);

/// A gateway or an IdP.
pub(crate) trait Role: Sized + Send + Sync + 'static {
    type Config: serde::de::DeserializeOwned + 'static;

    /// Loads and checks all that the configuration names. `before` is what it would replace.
    fn load(config: Self::Config, before: Option<&Self>) -> Result<Self>;

    fn site(self: &Arc<Self>) -> Result<Site>;
}

/// Loads a role now, and again when a file that it read changes or SIGHUP comes. What cannot
/// be loaded whole is not used: at first that is an error, and later the last good one serves on.
pub(crate) fn watch<R: Role>(
    path: &Path,
    read: fn(&Path) -> Result<R::Config>,
) -> Result<watch::Receiver<Site>> {
    let (path, mut hangup) = (path.to_owned(), signal(SignalKind::hangup())?);
    let load = move |before: Option<&R>| {
        noting_files(|| {
            let role = Arc::new(
                R::load(read(&path)?, before).with_context(|| path.display().to_string())?,
            );
            anyhow::Ok((role.site()?, role))
        })
    };
    let (loaded, mut files) = load(None);
    let (site, mut role) = loaded?;
    let (sender, receiver) = watch::channel(site);
    let count = |outcome: &str, more| {
        METRICS.reloads.get_or_create(&[("outcome", outcome.into())]).inc_by(more)
    };
    // So that the first failure shows as an increase.
    count("failed", 0);
    tokio::spawn(async move {
        let mut failed_at = None::<Instant>;
        loop {
            let is_due = tokio::select! {
                _ = hangup.recv() => true,
                () = tokio::time::sleep(POLL) => failed_at.is_some_and(|at| at.elapsed() > COMPLAIN_AGAIN),
                () = sender.closed() => break,
            };
            if !is_due && !files.have_changed() {
                continue;
            }
            let loaded;
            (loaded, files) = tokio::task::block_in_place(|| load(Some(&role)));
            failed_at = loaded.is_err().then(Instant::now);
            count(if loaded.is_ok() { "taken" } else { "failed" }, 1);
            match loaded {
                Ok((site, new)) => {
                    (_, role) = (sender.send(site), new);
                    tracing::info!("took up its files anew");
                }
                Err(error) => tracing::error!(
                    "still serving as before, since a changed file cannot be used: {error:#}"
                ),
            }
        }
    });
    Ok(receiver)
}

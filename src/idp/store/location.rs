//! Where a database is, and connecting to it.

use anyhow::{Context as _, Result, anyhow, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::StoreError;

/// How long a caller waits for the database.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

const SQLITE_BUSY: &str = "5";
const SQLITE: &str =
    "PRAGMA busy_timeout = 4000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL";
/// A commit is on disk whatever the server's default, and a replica that hangs gives up the lock.
const POSTGRES: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'; \
    SET default_transaction_isolation = 'read committed'; SET lock_timeout = '4s'; SET idle_in_transaction_session_timeout = '3s'";

/// It has no `Debug`, since a URL may hold a password.
#[derive(Clone, PartialEq)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(String),
}

impl std::fmt::Display for Location {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Sqlite(path) => write!(out, "the database {}", path.display()),
            Self::Postgres(_) => write!(out, "the PostgreSQL database"),
        }
    }
}

impl Location {
    pub(super) fn is_missing(&self) -> bool {
        matches!(self, Self::Sqlite(path) if path.try_exists().is_ok_and(|exists| !exists))
    }

    pub(super) async fn connect(&self, connections: u32) -> Result<AnyPool> {
        sqlx::any::install_default_drivers();
        let (url, settings) = match self {
            Self::Postgres(url) => (url.clone(), POSTGRES),
            Self::Sqlite(path) => {
                // Only if it is missing: closing a file drops this process's locks on it.
                if self.is_missing() {
                    let mut options = std::fs::File::options();
                    options
                        .append(true)
                        .create(true)
                        .mode(0o600)
                        .open(path)
                        .context("it cannot be made")?;
                }
                let path = std::path::absolute(path)?;
                ensure!(path.is_file(), "it is not a file");
                let parts = path.to_str().context("its path is not UTF-8")?.split('/');
                let parts =
                    parts.map(|part| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string());
                (format!("sqlite://{}", parts.collect::<Vec<_>>().join("/")), SQLITE)
            }
        };
        // A pool tries again until its time is up, and then does not say what was wrong.
        let first = tokio::time::timeout(
            PATIENCE,
            <sqlx::AnyConnection as sqlx::Connection>::connect(&url),
        );
        let mut first = first
            .await
            .map_err(|_| anyhow!("it did not answer in time"))?
            .map_err(StoreError::from)?;
        // SQLite does not wait its turn to put a new file in WAL mode, as when replicas start together.
        let began = Instant::now();
        while let Err(error) = sqlx::raw_sql(settings).execute(&mut first).await {
            let is_busy = error
                .as_database_error()
                .and_then(|own| own.code())
                .is_some_and(|code| code == SQLITE_BUSY);
            ensure!(is_busy && began.elapsed() < PATIENCE, StoreError::from(error));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        sqlx::Connection::close(first).await?;
        let options = AnyPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(PATIENCE)
            .test_before_acquire(matches!(self, Self::Postgres(_)))
            .after_connect(move |connection, _| {
                Box::pin(
                    async move { sqlx::Executor::execute(connection, settings).await.map(drop) },
                )
            });
        Ok(options.connect_lazy(&url)?)
    }
}

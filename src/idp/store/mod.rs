//! The IdP's database: SQLite, or PostgreSQL for several replicas. Both take the same SQL.
//!
//! It never holds a global ID or another context's ID, and only [`people`] holds a local one.

mod chain;
mod credentials;
mod findings;
mod location;
mod people;
mod record;
mod rows;
mod schema;
mod sessions;
#[cfg(test)]
mod tests;
mod trail;
mod writer;

use anyhow::{Context as _, Result};
use sqlx::AnyPool;
use sqlx::pool::PoolConnection;
use std::sync::Arc;

use crate::protocol::messages::{Cause, Problem};
pub(crate) use chain::Signer;
pub(crate) use credentials::Kept;
pub(crate) use location::Location;
pub(crate) use people::{Handle, Who};
pub(crate) use record::{Entry, Kind, Outcome, Record, Terms};
pub(crate) use rows::Row;
pub(crate) use sessions::{Ending, Session};
pub(crate) use trail::Filter;
pub(crate) use writer::Change;
use writer::Writer;

const READERS: u32 = 8;

#[derive(Clone)]
pub(crate) struct Store {
    pub(crate) location: Location,
    readers: AnyPool,
    writer: Writer,
    signer: Arc<Signer>,
}

/// A connection, for reading: on its own, or within a [`Change`].
pub(crate) struct Reader<'c>(&'c mut sqlx::AnyConnection);

/// A connection from the pool.
pub(crate) struct Lease(PoolConnection<sqlx::Any>);

/// It holds the database's own message, and never a value: those are in a detail that is dropped.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StoreError(String);

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self(
            error.as_database_error().map_or_else(|| error.to_string(), |own| own.message().into()),
        )
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(_: serde_json::Error) -> Self {
        Self("a row cannot be read; run `crossward audit verify`".into())
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the database failed");
        Cause::Unavailable
            .because("the IdP cannot use its database, and decides nothing that it cannot record")
    }
}

type Stored<T> = Result<T, StoreError>;

/// Gives up on a database that hangs.
pub(crate) async fn in_time<T>(work: impl Future<Output = Stored<T>>) -> Stored<T> {
    let late = |_| Err(StoreError("it did not answer in time".into()));
    tokio::time::timeout(location::PATIENCE, work).await.unwrap_or_else(late)
}

impl Store {
    /// Opens the database, which it makes or migrates if need be.
    pub(crate) async fn open(location: Location, signer: Signer) -> Result<Self> {
        let open = async {
            let writing = location.connect(1).await?;
            schema::migrate(&writing, &location, &signer.context).await?;
            Self::on(writing, &location, signer).await
        };
        open.await.with_context(|| format!("cannot use {location}"))
    }

    /// Opens it as it is, for a command. `None` if no IdP has made it yet.
    pub(crate) async fn open_existing(location: Location, signer: Signer) -> Result<Option<Self>> {
        let open = async {
            if location.is_missing() {
                return Ok(None);
            }
            let writing = location.connect(1).await?;
            if matches!(location, Location::Postgres(_)) {
                let count =
                    sqlx::query_scalar("SELECT count(to_regclass('head'))").fetch_one(&writing);
                let count: i64 = count.await.map_err(StoreError::from)?;
                if count == 0 {
                    return Ok(None);
                }
            }
            schema::require(&writing, &signer.context).await?;
            Self::on(writing, &location, signer).await.map(Some)
        };
        open.await.with_context(|| format!("cannot use {location}"))
    }

    async fn on(writing: AnyPool, location: &Location, signer: Signer) -> Result<Self> {
        Ok(Self {
            location: location.clone(),
            readers: location.connect(READERS).await?,
            writer: Writer::start(writing),
            signer: Arc::new(signer),
        })
    }

    /// The same database, under the keys of a reloaded configuration.
    pub(crate) fn signed_by(&self, signer: Signer) -> Self {
        Self { signer: Arc::new(signer), ..self.clone() }
    }

    pub(crate) async fn lease(&self) -> Stored<Lease> {
        Ok(Lease(self.readers.acquire().await?))
    }
}

impl Lease {
    pub(crate) fn read(&mut self) -> Reader<'_> {
        Reader(&mut self.0)
    }
}

//! The database's format, and bringing an older one up to date.

use anyhow::{Result, ensure};
use sqlx::AnyPool;

use super::{Location, StoreError};

/// Each takes the format from its index to one more. One that has been released never changes.
const MIGRATIONS: &[&str] = &[
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
];

/// One row: whose database this is, its format, and the signed end of the audit chain.
/// Every writer updates it first, which is what makes them take turns.
const HEAD: &str = "CREATE TABLE IF NOT EXISTS head (
  one BIGINT PRIMARY KEY, context TEXT NOT NULL, format BIGINT NOT NULL,
  seq BIGINT NOT NULL, hash TEXT NOT NULL, checkpoint TEXT NOT NULL)";

/// Makes or migrates the tables, all at once or not at all. `context` is a reference URI.
pub(super) async fn migrate(pool: &AnyPool, location: &Location, context: &str) -> Result<()> {
    let (owner, format) = match format_of(pool).await {
        Ok((owner, format)) if format >= MIGRATIONS.len() || owner != context => (owner, format),
        _ => upgrade(pool, location, context).await?,
    };
    check(&owner, format, context)
}

/// Checks that this release can use the database as it is.
pub(super) async fn require(pool: &AnyPool, context: &str) -> Result<()> {
    let (owner, format) = format_of(pool).await?;
    check(&owner, format, context)
}

fn check(owner: &str, format: usize, context: &str) -> Result<()> {
    let ours = MIGRATIONS.len();
    ensure!(owner == context, "it belongs to another context, {owner}");
    ensure!(
        format <= ours,
        "its format is {format}, and this release reads up to {ours}; upgrade Crossward"
    );
    ensure!(
        format == ours,
        "its format is {format}; start this release's IdP once, to bring it to {ours}"
    );
    Ok(())
}

async fn format_of(pool: &AnyPool) -> Result<(String, usize), StoreError> {
    let (owner, format): (String, i64) =
        sqlx::query_as("SELECT context, format FROM head").fetch_one(pool).await?;
    Ok((owner, format.try_into().unwrap_or(usize::MAX)))
}

async fn upgrade(
    pool: &AnyPool,
    location: &Location,
    context: &str,
) -> Result<(String, usize), StoreError> {
    // Replicas may start together, before there is a row to lock.
    let mut transaction = pool
        .begin_with(match location {
            Location::Sqlite(_) => "BEGIN IMMEDIATE",
            Location::Postgres(_) => {
                "BEGIN; SELECT pg_advisory_xact_lock(hashtext('crossward'))::text"
            }
        })
        .await?;
    sqlx::raw_sql(HEAD).execute(&mut *transaction).await?;
    let claim = "INSERT INTO head VALUES (1, $1, 0, 0, '', '') ON CONFLICT (one) DO UPDATE SET one = 1 RETURNING context, format";
    let (owner, format): (String, i64) =
        sqlx::query_as(claim).bind(context).fetch_one(&mut *transaction).await?;
    let format = format.try_into().unwrap_or(usize::MAX);
    if owner != context || format >= MIGRATIONS.len() {
        return Ok((owner, format));
    }
    for migration in MIGRATIONS.iter().skip(format) {
        sqlx::raw_sql(*migration).execute(&mut *transaction).await?;
    }
    sqlx::query("UPDATE head SET format = $1")
        .bind(MIGRATIONS.len() as i64)
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await?;
    Ok((owner, MIGRATIONS.len()))
}

//! Handles: the random names by which rows know people, so that a key rotation changes one cell for each.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{Change, Reader, Store, StoreError, Stored};
use crate::id::{GlobalId, Keyring, Kind, LocalId};
use crate::protocol::keys::random;

const PAGE: i64 = 500;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Handle(pub(super) String);

impl Handle {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A handle as a column holds it: empty, where there is none.
pub(super) fn column(handle: &Option<Handle>) -> &str {
    handle.as_ref().map_or("", |handle| &handle.0)
}

/// A person, as far as the database may know them.
#[derive(Clone)]
pub(crate) struct Who {
    /// Under every live key, the primary's first.
    ids: Vec<LocalId>,
    /// Their handle, once it has been looked up and found.
    found: Option<Handle>,
    /// The handle and seal that they get if they have none.
    fresh: (String, String),
}

impl Who {
    pub(crate) fn new(keyring: &Keyring, kind: Kind, global: &GlobalId) -> Self {
        let (ids, handle) =
            (keyring.issue_all(kind, global), HEXLOWER.encode(random::<16>().as_slice()));
        let seal = ids.first().and_then(|id| keyring.seal(id, &handle)).unwrap_or_default();
        Self { ids, found: None, fresh: (handle, seal) }
    }
}

impl Reader<'_> {
    /// The person's handle, if anything has been recorded of them.
    pub(crate) async fn find(&mut self, who: &mut Who) -> Stored<Option<Handle>> {
        if who.found.is_none() {
            // In one statement, or a migration could move the row between two and be missed by both.
            let places: Vec<String> =
                (1..=who.ids.len()).map(|place| format!("${place}")).collect();
            let select = format!(
                "SELECT handle FROM person WHERE local_id IN ({}) ORDER BY key_version",
                places.join(", ")
            );
            let select = who
                .ids
                .iter()
                .fold(sqlx::query_scalar(sqlx::AssertSqlSafe(select)), |select, id| {
                    select.bind(id.encode())
                });
            who.found = select.fetch_optional(&mut *self.0).await?.map(Handle);
        }
        Ok(who.found.clone())
    }

    /// Who is behind a handle.
    pub(crate) async fn person(
        &mut self,
        handle: &Handle,
        keyring: &Keyring,
    ) -> Stored<(Kind, GlobalId)> {
        let select =
            sqlx::query_as("SELECT local_id, seal FROM person WHERE handle = $1").bind(&handle.0);
        let row: Option<(String, String)> = select.fetch_optional(&mut *self.0).await?;
        row.and_then(|(id, seal)| unseal(keyring, &handle.0, &id, &seal)).ok_or_else(unsealed)
    }

    /// How many people are stored under this key or, with `None`, under any but the primary.
    pub(crate) async fn count_under(
        &mut self,
        version: Option<u8>,
        keyring: &Keyring,
    ) -> Stored<usize> {
        let (select, version) = match version {
            Some(version) => ("SELECT count(*) FROM person WHERE key_version = $1", version),
            None => ("SELECT count(*) FROM person WHERE key_version <> $1", keyring.primary()),
        };
        let count: i64 =
            sqlx::query_scalar(select).bind(i64::from(version)).fetch_one(&mut *self.0).await?;
        Ok(count.unsigned_abs() as usize)
    }

    /// The lowest version of which the keyring lacks the key that rows are under. It tries one row of each.
    pub(crate) async fn first_unusable_key(&mut self, keyring: &Keyring) -> Stored<Option<i64>> {
        let select = "SELECT handle, local_id, seal, key_version FROM person \
            WHERE handle IN (SELECT min(handle) FROM person GROUP BY key_version) ORDER BY key_version";
        let rows: Vec<(String, String, String, i64)> =
            sqlx::query_as(select).fetch_all(&mut *self.0).await?;
        let unusable =
            rows.iter().find(|(handle, id, seal, _)| unseal(keyring, handle, id, seal).is_none());
        Ok(unusable.map(|(.., version)| *version))
    }

    async fn people_after(&mut self, handle: &str) -> Stored<Vec<(String, String, String, i64)>> {
        let select = "SELECT handle, local_id, seal, key_version FROM person WHERE handle > $1 ORDER BY handle LIMIT $2";
        Ok(sqlx::query_as(select).bind(handle).bind(PAGE).fetch_all(&mut *self.0).await?)
    }

    /// The chain knows handles alone, so it would not show one that was made to stand for someone else.
    pub(super) async fn verify_people(&mut self, keyring: &Keyring) -> Stored<Result<(), String>> {
        let mut rows = self.people_after("").await?;
        while let Some((last, ..)) = rows.last().cloned() {
            if rows.iter().any(|(handle, id, seal, _)| unseal(keyring, handle, id, seal).is_none())
            {
                return Ok(Err(unsealed().0));
            }
            rows = self.people_after(&last).await?;
        }
        let orphan = "SELECT seq FROM audit WHERE (patient <> '' AND NOT EXISTS (SELECT 1 FROM person WHERE handle = patient)) \
            OR (requester <> '' AND NOT EXISTS (SELECT 1 FROM person WHERE handle = requester)) ORDER BY seq LIMIT 1";
        let orphan: Option<i64> = sqlx::query_scalar(orphan).fetch_optional(&mut *self.0).await?;
        Ok(orphan.map_or(Ok(()), |seq| Err(format!("a person of record {seq} is removed"))))
    }
}

fn unseal(keyring: &Keyring, handle: &str, id: &str, seal: &str) -> Option<(Kind, GlobalId)> {
    let (_, kind, id, global) =
        keyring.find_in(id).find(|(word, _, own, _)| *word == id && own.encode() == id)?;
    (keyring.seal(&id, handle)? == seal).then_some((kind, global))
}

fn unsealed() -> StoreError {
    StoreError("a person's row is changed, or is under a key that the keyring does not have".into())
}

impl Change<'_> {
    pub(crate) async fn handle_if(&mut self, who: Option<Who>) -> Stored<Option<Handle>> {
        match who {
            Some(who) => self.handle(who).await.map(Some),
            None => Ok(None),
        }
    }

    /// The person's handle, which is made if they have none.
    pub(crate) async fn handle(&mut self, mut who: Who) -> Stored<Handle> {
        if let Some(handle) = self.read().find(&mut who).await? {
            return Ok(handle);
        }
        let ((handle, seal), id) = (who.fresh, who.ids.first().ok_or_else(unsealed)?);
        let insert = sqlx::query("INSERT INTO person VALUES ($1, $2, $3, $4)")
            .bind(&handle)
            .bind(id.encode());
        insert.bind(i64::from(id.version())).bind(seal).execute(&mut *self.connection).await?;
        Ok(Handle(handle))
    }
}

impl Store {
    /// Moves everyone to the primary key, a page at a time, and says how many there were.
    pub(crate) async fn rekey(&self, keyring: &Keyring) -> Stored<usize> {
        let (mut after, mut moved) = (String::new(), 0);
        loop {
            let rows = self.lease().await?.read().people_after(&after).await?;
            let Some((last, ..)) = rows.last() else { return Ok(moved) };
            after.clone_from(last);
            let mut updates = Vec::new();
            for (handle, id, seal, _) in
                rows.into_iter().filter(|row| row.3 != i64::from(keyring.primary()))
            {
                let (kind, global) = unseal(keyring, &handle, &id, &seal).ok_or_else(unsealed)?;
                let id = keyring.issue(kind, &global);
                updates.push((keyring.seal(&id, &handle).ok_or_else(unsealed)?, id, handle));
            }
            if updates.is_empty() {
                continue;
            }
            moved += updates.len();
            self.write(|change| {
                Box::pin(async move {
                    for (seal, id, handle) in updates {
                        let update = sqlx::query("UPDATE person SET local_id = $1, key_version = $2, seal = $3 WHERE handle = $4");
                        let update = update.bind(id.encode()).bind(i64::from(id.version())).bind(seal).bind(handle);
                        update.execute(&mut *change.connection).await?;
                    }
                    Ok(())
                })
            })
            .await?;
        }
    }
}

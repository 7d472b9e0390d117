//! The table of small documents that wallets keep.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Change, Handle, Reader, Store, Stored, in_time};
use crate::protocol::Time;

pub(crate) trait Row: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: &'static str;

    fn id(&self) -> String;

    fn person(&self) -> Option<&Handle>;

    /// From then on it is not found.
    fn expires(&self) -> Option<Time> {
        None
    }

    fn due(&self) -> Option<Time> {
        None
    }
}

fn live<R: Row>(contents: Vec<String>) -> Stored<Vec<R>> {
    let (rows, now) =
        (contents.iter().map(|content| serde_json::from_str(content)), crate::net::now());
    Ok(rows
        .collect::<Result<Vec<R>, _>>()?
        .into_iter()
        .filter(|row| row.expires().is_none_or(|at| now < at))
        .collect())
}

impl Reader<'_> {
    pub(crate) async fn row<R: Row>(&mut self, id: &str) -> Stored<Option<R>> {
        // An id may come from a URL, and PostgreSQL fails on a zero byte.
        let select = sqlx::query_scalar("SELECT content FROM wallet WHERE kind = $1 AND id = $2")
            .bind(R::KIND)
            .bind(id.replace('\0', " "));
        Ok(live(select.fetch_all(&mut *self.0).await?)?.pop())
    }

    pub(crate) async fn rows<R: Row>(&mut self, person: &Handle) -> Stored<Vec<R>> {
        let select =
            sqlx::query_scalar("SELECT content FROM wallet WHERE person = $1 AND kind = $2");
        live(select.bind(&person.0).bind(R::KIND).fetch_all(&mut *self.0).await?)
    }

    async fn due<R: Row>(&mut self, now: Time) -> Stored<Vec<R>> {
        let select = sqlx::query_scalar(
            "SELECT content FROM wallet WHERE kind = $1 AND due BETWEEN 1 AND $2 ORDER BY due LIMIT 32",
        );
        live(select.bind(R::KIND).bind(now).fetch_all(&mut *self.0).await?)
    }
}

impl Change<'_> {
    pub(crate) async fn put<R: Row>(&mut self, row: &R) -> Stored<()> {
        let insert = sqlx::query(
            "INSERT INTO wallet VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (kind, id) DO UPDATE \
             SET person = excluded.person, expires = excluded.expires, due = excluded.due, content = excluded.content",
        );
        let insert =
            insert.bind(R::KIND).bind(row.id()).bind(row.person().map_or("", Handle::as_str));
        let insert = insert
            .bind(row.expires().unwrap_or(0))
            .bind(row.due().unwrap_or(0))
            .bind(serde_json::to_string(row)?);
        insert.execute(&mut *self.connection).await?;
        Ok(())
    }

    pub(crate) async fn remove<R: Row>(&mut self, row: &R) -> Stored<()> {
        sqlx::query("DELETE FROM wallet WHERE kind = $1 AND id = $2")
            .bind(R::KIND)
            .bind(row.id())
            .execute(&mut *self.connection)
            .await?;
        Ok(())
    }
}

impl Store {
    pub(crate) async fn row<R: Row>(&self, id: &str) -> Stored<Option<R>> {
        in_time(async { self.lease().await?.read().row(id).await }).await
    }

    pub(crate) async fn rows<R: Row>(&self, person: &Handle) -> Stored<Vec<R>> {
        in_time(async { self.lease().await?.read().rows(person).await }).await
    }

    pub(crate) async fn put<R: Row>(&self, row: R) -> Stored<()> {
        self.write(|mut change| Box::pin(async move { change.put(&row).await })).await
    }

    pub(crate) async fn remove<R: Row>(&self, row: R) -> Stored<()> {
        self.write(|mut change| Box::pin(async move { change.remove(&row).await })).await
    }

    /// Takes some rows that are due, for this replica alone. Unless they are put back, they are due again at `retry`.
    pub(crate) async fn claim<R: Row>(&self, now: Time, retry: Time) -> Stored<Vec<R>> {
        if in_time(async { self.lease().await?.read().due::<R>(now).await }).await?.is_empty() {
            return Ok(Vec::new());
        }
        let claim = self.write(move |mut change| {
            Box::pin(async move {
                let rows = change.read().due::<R>(now).await?;
                for row in &rows {
                    let update =
                        sqlx::query("UPDATE wallet SET due = $1 WHERE kind = $2 AND id = $3")
                            .bind(retry);
                    update.bind(R::KIND).bind(row.id()).execute(&mut *change.connection).await?;
                }
                Ok(rows)
            })
        });
        claim.await
    }

    pub(crate) async fn forget_expired(&self, now: Time) -> Stored<()> {
        let delete = sqlx::query("DELETE FROM wallet WHERE expires BETWEEN 1 AND $1").bind(now);
        self.write(|change| {
            Box::pin(async move { Ok(delete.execute(&mut *change.connection).await.map(drop)?) })
        })
        .await
    }
}

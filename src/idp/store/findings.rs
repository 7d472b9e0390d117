//! What is up for review. What each one says is in the audit record that raised it.

use super::people::column;
use super::{Change, Entry, Filter, Handle, Kind, Reader, Record, Stored};
use crate::protocol::Time;

impl Reader<'_> {
    /// The purposes for which the requester is suspended.
    pub(crate) async fn suspended(&mut self, requester: &Handle) -> Stored<Vec<String>> {
        let select = sqlx::query_scalar(
            "SELECT DISTINCT suspends FROM finding WHERE requester = $1 AND suspends <> ''",
        );
        Ok(select.bind(&requester.0).fetch_all(&mut *self.0).await?)
    }

    /// What no officer has cleared, oldest first, and whether each suspends.
    pub(crate) async fn findings(&mut self) -> Stored<Vec<(Entry, bool)>> {
        let select = sqlx::query_as("SELECT seq, suspends FROM finding ORDER BY seq");
        let (rows, mut open): (Vec<(i64, String)>, _) =
            (select.fetch_all(&mut *self.0).await?, Vec::new());
        for (seq, suspends) in rows {
            open.extend(self.entry(seq).await?.map(|entry| (entry, !suspends.is_empty())));
        }
        Ok(open)
    }

    pub(super) async fn entry(&mut self, seq: i64) -> Stored<Option<Entry>> {
        let found = self.entries(&Filter::default(), seq.saturating_sub(1), 1).await?.pop();
        Ok(found.filter(|entry| entry.seq == seq))
    }
}

impl Change<'_> {
    /// Records something, and puts it up for review.
    pub(crate) async fn raise(&mut self, record: &Record, suspends: bool) -> Stored<()> {
        sqlx::query("INSERT INTO finding VALUES ($1, $2, $3, $4)")
            .bind(self.append(record).await?)
            .bind(column(&record.requester))
            .bind(record.session.as_deref().unwrap_or(""))
            .bind(if suspends { &record.terms.purpose } else { "" })
            .execute(&mut *self.connection)
            .await?;
        Ok(())
    }

    /// Puts an override up for review, unless its session is up already.
    pub(crate) async fn flag(&mut self, record: &Record) -> Stored<()> {
        let select =
            sqlx::query("SELECT seq FROM finding WHERE requester = $1 AND usage_session = $2");
        let select =
            select.bind(column(&record.requester)).bind(record.session.as_deref().unwrap_or(""));
        match select.fetch_optional(&mut *self.connection).await? {
            Some(_) => Ok(()),
            None => self.raise(record, false).await,
        }
    }

    /// Clears all of these findings or, if one is not open, none; then it gives that one.
    pub(crate) async fn clear(
        &mut self,
        numbers: &[i64],
        officer: &str,
        note: Option<&str>,
        time: Time,
    ) -> Stored<Result<(), i64>> {
        for seq in numbers {
            let select = sqlx::query("SELECT seq FROM finding WHERE seq = $1").bind(seq);
            if select.fetch_optional(&mut *self.connection).await?.is_none() {
                return Ok(Err(*seq));
            }
        }
        for seq in numbers {
            sqlx::query("DELETE FROM finding WHERE seq = $1")
                .bind(seq)
                .execute(&mut *self.connection)
                .await?;
            let raised =
                self.read().entry(*seq).await?.map(|entry| entry.record).unwrap_or_default();
            let (officer, cause) = (Some(officer.into()), note.map(Into::into));
            self.append(&Record {
                time,
                kind: Kind::Cleared,
                finding: Some(*seq),
                officer,
                cause,
                ..raised
            })
            .await?;
        }
        Ok(Ok(()))
    }
}

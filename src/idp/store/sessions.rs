//! Usage sessions, as rows. `idp::session` has their life.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

use super::{Change, Handle, Kind, Reader, Record, Stored, Terms};
use crate::fhir::request::Need;
use crate::protocol::Time;

/// One requester's use of one patient's record for one purpose. Its JSON is part of the database's format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) id: String,
    pub(crate) patient: Handle,
    pub(crate) requester: Handle,
    /// Those of its latest request.
    pub(crate) terms: Terms,
    /// Until when the caller's word for a stay holds.
    pub(crate) stay_until: Option<Time>,
    /// What it is decided again for.
    pub(crate) needs: Vec<Need>,
    /// The number of the last audit record before it began.
    pub(crate) after_seq: i64,
    pub(crate) started: Time,
    pub(crate) last_used: Time,
    /// `None` if its purpose is not checked during use.
    pub(crate) validate_at: Option<Time>,
    /// As its purpose had it, for a replica that has other purposes. `None` if it is not reviewed.
    pub(crate) review_after: Option<Time>,
    /// The ids of the credentials that have been awake for it. It ends when a waking of one does.
    #[serde(default)]
    pub(crate) credentials: BTreeSet<String>,
    pub(crate) ending: Option<Ending>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Ending {
    Failed,
    Idle,
}

impl Session {
    /// The beginning of a record about it.
    pub(crate) fn record(&self, kind: Kind, time: Time) -> Record {
        Record {
            time,
            kind,
            patient: Some(self.patient.clone()),
            requester: Some(self.requester.clone()),
            terms: self.terms.clone(),
            session: Some(self.id.clone()),
            ..Record::default()
        }
    }
}

fn parsed(rows: Vec<String>) -> Stored<Vec<Session>> {
    rows.iter().map(|row| Ok(serde_json::from_str(row)?)).collect()
}

impl Reader<'_> {
    pub(crate) async fn session(&mut self, id: &str) -> Stored<Option<Session>> {
        let select = sqlx::query_scalar("SELECT content FROM usage_session WHERE id = $1").bind(id);
        Ok(parsed(select.fetch_all(&mut *self.0).await?)?.pop())
    }

    pub(crate) async fn sessions_of(
        &mut self,
        patient: &Handle,
        requester: &Handle,
    ) -> Stored<Vec<Session>> {
        let select = sqlx::query_scalar(
            "SELECT content FROM usage_session WHERE patient = $1 AND requester = $2",
        );
        parsed(select.bind(&patient.0).bind(&requester.0).fetch_all(&mut *self.0).await?)
    }

    pub(crate) async fn is_any_due(&mut self, now: Time) -> Stored<bool> {
        let select = sqlx::query("SELECT due FROM usage_session WHERE due <= $1 LIMIT 1").bind(now);
        Ok(select.fetch_optional(&mut *self.0).await?.is_some())
    }
}

impl Change<'_> {
    /// The number of the last audit record.
    pub(crate) fn last_seq(&self) -> i64 {
        self.head.seq
    }

    /// Stores a session until `due` or, with `None`, forgets it.
    pub(crate) async fn keep(&mut self, session: &Session, due: Option<Time>) -> Stored<()> {
        let statement = match due {
            None => sqlx::query("DELETE FROM usage_session WHERE id = $1").bind(&session.id),
            Some(due) => sqlx::query(
                "INSERT INTO usage_session VALUES ($1, $2, $3, $4, $5) ON CONFLICT (id) DO UPDATE SET due = excluded.due, content = excluded.content",
            )
            .bind(&session.id)
            .bind(&session.patient.0)
            .bind(&session.requester.0)
            .bind(due)
            .bind(serde_json::to_string(session)?),
        };
        statement.execute(&mut *self.connection).await?;
        Ok(())
    }

    /// Ends these of a patient's sessions. Each stays due when it was.
    pub(super) async fn fail_sessions(
        &mut self,
        patient: &Handle,
        is_one: impl Fn(&Session) -> bool,
    ) -> Stored<()> {
        let select = sqlx::query_scalar("SELECT content FROM usage_session WHERE patient = $1")
            .bind(&patient.0);
        for session in parsed(select.fetch_all(&mut *self.connection).await?)?
            .into_iter()
            .filter(|one| one.ending.is_none() && is_one(one))
        {
            let content = serde_json::to_string(&Session {
                ending: Some(Ending::Failed),
                ..session.clone()
            })?;
            let update = sqlx::query("UPDATE usage_session SET content = $1 WHERE id = $2")
                .bind(content)
                .bind(session.id);
            update.execute(&mut *self.connection).await?;
        }
        Ok(())
    }

    /// Takes up to `most` sessions that are due. Unless they are dealt with, they are due again at `retry`.
    pub(crate) async fn claim_due(
        &mut self,
        now: Time,
        retry: Time,
        most: i64,
    ) -> Stored<Vec<Session>> {
        let claim = "UPDATE usage_session SET due = $1 WHERE id IN (SELECT id FROM usage_session WHERE due <= $2 ORDER BY due LIMIT $3) RETURNING content";
        let rows: Vec<String> = sqlx::query_scalar(claim)
            .bind(retry)
            .bind(now)
            .bind(most)
            .fetch_all(&mut *self.connection)
            .await?;
        // One that cannot be read must not fail the changes that share this commit.
        Ok(rows.iter().filter_map(|row| serde_json::from_str(row).ok()).collect())
    }
}

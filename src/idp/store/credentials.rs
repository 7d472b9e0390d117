//! Sleepyhead credentials, and the events that have arrived.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Change, Entry, Handle, Kind, Reader, Record, Stored};
use crate::policy::sleepyhead::{Credential, State, Waking};
use crate::protocol::Time;

/// A credential and its state. Its JSON is part of the database's format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub(crate) id: String,
    pub(crate) credential: Credential<Handle>,
    pub(crate) state: State<Handle>,
    pub(crate) added: Time,
    pub(crate) revoked: Option<Time>,
}

impl Kept {
    /// The beginning of a record about it, and about this waking of it.
    pub(crate) fn record(&self, kind: Kind, waking: Option<&Waking<Handle>>, time: Time) -> Record {
        let record = waking.map(|waking| Record {
            requester: waking.practitioner.clone(),
            sections: waking.sections.clone(),
            ..Record::of_event(&waking.event)
        });
        let (patient, credentials) =
            (Some(self.credential.patient.clone()), [self.id.clone()].into());
        Record { time, kind, patient, credentials, ..record.unwrap_or_default() }
    }
}

impl Reader<'_> {
    async fn credentials(&mut self, select: &'static str, key: &str) -> Stored<Vec<Kept>> {
        let rows: Vec<String> =
            sqlx::query_scalar(select).bind(key).fetch_all(&mut *self.0).await?;
        rows.iter().map(|row| Ok(serde_json::from_str(row)?)).collect()
    }

    pub(crate) async fn credential(&mut self, id: &str) -> Stored<Option<Kept>> {
        Ok(self.credentials("SELECT content FROM credential WHERE id = $1", id).await?.pop())
    }

    /// Revoked ones too.
    pub(crate) async fn credentials_of(&mut self, patient: &Handle) -> Stored<Vec<Kept>> {
        self.credentials(
            "SELECT content FROM credential WHERE patient = $1 ORDER BY id",
            &patient.0,
        )
        .await
    }

    /// A page of everyone's.
    pub(crate) async fn credentials_after(&mut self, id: &str) -> Stored<Vec<Kept>> {
        self.credentials("SELECT content FROM credential WHERE id > $1 ORDER BY id LIMIT 200", id)
            .await
    }

    pub(crate) async fn woken_by(&mut self, event: &str) -> Stored<Vec<Kept>> {
        self.credentials(
            "SELECT content FROM credential WHERE woken_by = $1 AND woken_by <> '' ORDER BY id",
            event,
        )
        .await
    }

    pub(crate) async fn awake(&mut self) -> Stored<Vec<Kept>> {
        self.credentials("SELECT content FROM credential WHERE woken_by > $1", "").await
    }

    /// The ids of some whose waking has run out.
    pub(crate) async fn lapsed(&mut self, now: Time) -> Stored<Vec<String>> {
        let select =
            sqlx::query_scalar("SELECT id FROM credential WHERE lapses BETWEEN 1 AND $1 LIMIT 64");
        Ok(select.bind(now).fetch_all(&mut *self.0).await?)
    }

    /// The records of the next events that subscribers may be told of.
    pub(crate) async fn events_after(&mut self, seq: i64) -> Stored<Vec<Entry>> {
        let select =
            sqlx::query_scalar("SELECT seq FROM event WHERE seq > $1 ORDER BY seq LIMIT 64");
        let (numbers, mut entries): (Vec<i64>, _) =
            (select.bind(seq).fetch_all(&mut *self.0).await?, Vec::new());
        for seq in numbers {
            entries.extend(self.entry(seq).await?);
        }
        Ok(entries)
    }
}

impl Change<'_> {
    pub(crate) async fn save(&mut self, kept: &Kept) -> Stored<()> {
        let waking = kept.state.waking.as_ref();
        sqlx::query(
            "INSERT INTO credential VALUES ($1, $2, $3, $4, $5) ON CONFLICT (id) \
             DO UPDATE SET woken_by = excluded.woken_by, lapses = excluded.lapses, content = excluded.content",
        )
        .bind(&kept.id)
        .bind(&kept.credential.patient.0)
        .bind(waking.map_or("", |waking| &waking.event.id))
        .bind(waking.and_then(|waking| waking.until).unwrap_or(0))
        .bind(serde_json::to_string(kept)?)
        .execute(&mut *self.connection)
        .await?;
        Ok(())
    }

    /// Records the end of a waking, and ends the usage sessions that rest on it.
    pub(crate) async fn end_waking(
        &mut self,
        kept: &Kept,
        waking: &Waking<Handle>,
        cause: String,
        now: Time,
    ) -> Stored<()> {
        self.append(&Record { cause: Some(cause), ..kept.record(Kind::Ending, Some(waking), now) })
            .await?;
        self.fail_sessions(&kept.credential.patient, |session| {
            session.credentials.contains(&kept.id)
        })
        .await
    }

    /// Records an event, and says whether it is new. One that reuses another's id is, unless all else is the same too.
    pub(crate) async fn arrive(&mut self, record: Record, is_told: bool) -> Stored<bool> {
        let digest = HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(&(
            &record.event,
            &record.patient,
            &record.requester,
        ))?));
        let insert =
            sqlx::query("INSERT INTO event VALUES ($1, $2) ON CONFLICT (digest) DO NOTHING")
                .bind(digest);
        let is_new = insert
            .bind(if is_told { self.last_seq() + 1 } else { 0 })
            .execute(&mut *self.connection)
            .await?
            .rows_affected()
            == 1;
        self.append(&Record {
            cause: if is_new { record.cause.clone() } else { Some("a duplicate".into()) },
            ..record
        })
        .await?;
        Ok(is_new)
    }
}

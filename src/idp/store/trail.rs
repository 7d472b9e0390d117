//! Searching the audit trail.

use super::{Entry, Handle, Reader, Stored};
use crate::protocol::Time;

#[derive(Clone, Default)]
pub(crate) struct Filter {
    pub(crate) patient: Option<Handle>,
    pub(crate) requester: Option<Handle>,
    /// From this second, and up to but not including that.
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
}

impl Reader<'_> {
    /// Up to `most` records that come after the number `after`, in order.
    pub(crate) async fn entries(
        &mut self,
        filter: &Filter,
        after: i64,
        most: i64,
    ) -> Stored<Vec<Entry>> {
        let people = [("patient", &filter.patient), ("requester", &filter.requester)];
        let people: Vec<_> = people
            .into_iter()
            .filter_map(|(name, handle)| Some((name, handle.as_ref()?)))
            .collect();
        let times = [("at >=", filter.since), ("at <", filter.until)];
        let times: Vec<_> =
            times.into_iter().filter_map(|(test, time)| Some((test, time?))).collect();
        let tests = people
            .iter()
            .map(|(name, _)| format!("{name} ="))
            .chain(times.iter().map(|(test, _)| (*test).into()));
        let tests: String =
            tests.zip(3..).map(|(test, place)| format!(" AND {test} ${place}")).collect();
        let select = format!(
            "SELECT seq, record, p.local_id, r.local_id FROM audit \
             LEFT JOIN person p ON p.handle = patient LEFT JOIN person r ON r.handle = requester \
             WHERE seq > $1{tests} ORDER BY seq LIMIT $2"
        );
        let select = sqlx::query_as(sqlx::AssertSqlSafe(select)).bind(after).bind(most);
        let select = people.iter().fold(select, |select, (_, handle)| select.bind(&handle.0));
        let select = times.iter().fold(select, |select, (_, time)| select.bind(*time));
        let rows: Vec<(i64, String, _, _)> = select.fetch_all(&mut *self.0).await?;
        let entry = |(seq, record, patient, requester): (_, String, _, _)| {
            Ok(Entry { seq, record: serde_json::from_str(&record)?, patient, requester })
        };
        rows.into_iter().map(entry).collect()
    }

    /// Up to `most` of a patient's records that come before the number `before`, the latest first. They have no IDs.
    pub(crate) async fn latest(
        &mut self,
        patient: &Handle,
        before: i64,
        most: i64,
    ) -> Stored<Vec<Entry>> {
        let select = sqlx::query_as(
            "SELECT seq, record FROM audit WHERE patient = $1 AND seq < $2 ORDER BY seq DESC LIMIT $3",
        );
        let rows: Vec<(i64, String)> =
            select.bind(&patient.0).bind(before).bind(most).fetch_all(&mut *self.0).await?;
        rows.iter()
            .map(|(seq, record)| {
                Ok(Entry {
                    seq: *seq,
                    record: serde_json::from_str(record)?,
                    patient: None,
                    requester: None,
                })
            })
            .collect()
    }

    /// Shows `visit` each record after the number `after`, a page at a time.
    pub(crate) async fn each<E: From<super::StoreError>>(
        &mut self,
        filter: &Filter,
        mut after: i64,
        mut visit: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let page = self.entries(filter, after, 1000).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.seq;
            page.into_iter().try_for_each(&mut visit)?;
        }
    }
}

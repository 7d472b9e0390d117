//! The life of a usage session: which one a request joins, when it is checked, and when it is next due.

use super::store::{Ending, Handle, Reader, Session, StoreError, Terms};
use crate::fhir::request::{Action, Need};
use crate::policy::purpose::{Phase, Purpose};
use crate::protocol::Time;

/// Past this age a request begins a new session, so that constant use cannot put off the review.
const LONGEST: Time = 12 * 3600;
/// A session that nobody uses ends after two intervals, but not sooner than this.
const SHORTEST_IDLE: Time = 300;
/// How long a failed session that no review waits for is held against a new one.
const REMEMBERED: Time = 86_400;

/// The lengths of time that a purpose gives its sessions.
#[derive(Clone, Copy, Default)]
pub(super) struct Timing {
    pub(super) interval: Option<Time>,
    pub(super) review_after: Option<Time>,
    /// Whether a new session would skip a check that an old one has failed.
    is_stricter_during: bool,
}

impl Timing {
    pub(super) fn of(purpose: Option<&Purpose>) -> Self {
        purpose.map_or_else(Self::default, |purpose| Self {
            interval: purpose.has(Phase::During).then_some(purpose.interval.0),
            review_after: purpose.has(Phase::After).then_some(purpose.review_after.0),
            is_stricter_during: purpose
                .checks(Phase::During)
                .iter()
                .any(|check| !purpose.checks(Phase::Before).contains(check)),
        })
    }

    pub(super) fn has_sessions(self) -> bool {
        self.interval.is_some() || self.review_after.is_some()
    }

    pub(super) fn review_at(self, session: &Session) -> Option<Time> {
        let delay = session.review_after.map(|own| self.review_after.unwrap_or(own))?;
        Some(session.last_used.min(session.started + LONGEST) + delay)
    }

    pub(super) fn is_idle(self, session: &Session, now: Time) -> bool {
        self.interval.zip(session.validate_at).is_some_and(|(interval, validate_at)| {
            let has_passed_since = session.last_used + interval <= validate_at
                && session.started + interval < validate_at;
            has_passed_since && session.last_used + SHORTEST_IDLE.max(2 * interval) <= now
        })
    }

    /// When the session must next be looked at. `None` if it can be forgotten.
    pub(super) fn due(self, session: &Session, now: Time) -> Option<Time> {
        let review = self.review_at(session);
        match session.ending {
            None => review.into_iter().chain(self.interval.and(session.validate_at)).min(),
            Some(ending) => {
                let is_held = ending == Ending::Failed && self.is_stricter_during;
                review.or(session
                    .validate_at
                    .map(|at| at + REMEMBERED)
                    .filter(|until| is_held && now < *until))
            }
        }
    }
}

/// Two people's sessions under one purpose.
#[derive(Default)]
pub(super) struct Sessions(Vec<Session>);

impl Sessions {
    pub(super) async fn read(
        mut reader: Reader<'_>,
        patient: &Handle,
        requester: &Handle,
        purpose: &str,
    ) -> Result<Self, StoreError> {
        let mut all = reader.sessions_of(patient, requester).await?;
        all.retain(|session| session.terms.purpose == purpose);
        Ok(Self(all))
    }

    /// The one that a request on these terms joins.
    pub(super) fn live(&self, terms: &Terms, wanted: Option<&str>, now: Time) -> Option<&Session> {
        self.0.iter().find(|session| {
            let own = &session.terms;
            session.ending.is_none()
                && (&own.caller, &own.role, &own.department)
                    == (&terms.caller, &terms.role, &terms.department)
                && wanted.map_or(now < session.started + LONGEST, |id| id == session.id)
        })
    }

    /// A new session is checked no later than an old one would have been, or starting anew would dodge the check.
    pub(super) fn earliest_check(&self) -> Option<Time> {
        let unsettled = self.0.iter().filter(|session| session.ending != Some(Ending::Idle));
        unsettled.filter_map(|session| session.validate_at).min()
    }
}

/// What a session is decided again for: reading, if it began with that among its needs.
pub(super) fn lasting_needs(needs: &[Need]) -> Vec<Need> {
    match needs.iter().any(|need| need.action == Action::Read) {
        true => vec![Need { action: Action::Read, resource_type: None }],
        false => needs.to_vec(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const OVERRIDE: Timing =
        Timing { interval: Some(1800), review_after: Some(172_800), is_stricter_during: true };

    fn session(last_used: Time, validate_at: Time, ending: Option<&str>) -> Session {
        let people = json!({"id": "s", "patient": "p", "requester": "r", "terms": {}, "needs": [], "after_seq": 0, "started": 0, "review_after": 172_800, "ending": ending, "last_used": 0});
        Session {
            last_used,
            validate_at: Some(validate_at),
            ..serde_json::from_value(people).unwrap()
        }
    }

    #[test]
    fn only_a_session_that_has_passed_since_its_last_use_goes_idle_and_then_hinders_no_new_one() {
        assert!(!OVERRIDE.is_idle(&session(0, 1800, None), 90_000));
        assert_eq!(
            [3609, 3610].map(|now| OVERRIDE.is_idle(&session(10, 3600, None), now)),
            [false, true]
        );
        let after = |ending| Sessions(vec![session(10, 3600, Some(ending))]).earliest_check();
        assert_eq!([after("idle"), after("failed")], [None, Some(3600)]);
    }

    #[test]
    fn neither_constant_use_nor_a_replica_without_the_purpose_moves_the_review() {
        assert_eq!(OVERRIDE.review_at(&session(900_000, 0, None)), Some(LONGEST + 172_800));
        assert_eq!(Timing::default().due(&session(10, 1800, None), 20), Some(172_810));
    }
}

//! Sleepyhead credentials (Sánchez-Guerrero and others, 2012): privileges that lie dormant until
//! a trusted event wakes them, and end with the next. This is their privacy engine.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

use super::purpose::Seconds;
use crate::fhir::time;

/// The type of event that only ends.
pub(crate) const CLOSED: &str = "closed";
const MICROS: i64 = 1_000_000;
const CLOCKS_DIFFER: i64 = 5 * MICROS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    Minor,
    Moderate,
    Severe,
    Critical,
}

impl Severity {
    pub(crate) const ALL: [Self; 4] = [Self::Minor, Self::Moderate, Self::Severe, Self::Critical];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Minor => "minor",
            Self::Moderate => "moderate",
            Self::Severe => "severe",
            Self::Critical => "critical",
        }
    }

    pub(crate) fn named(name: &str) -> Result<Self, &'static str> {
        let found = Self::ALL.into_iter().find(|severity| severity.name() == name);
        found.ok_or("a severity is minor, moderate, severe or critical")
    }
}

/// What a patient grants beforehand. `P` is how they are named. Its JSON is part of the database's format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Credential<P> {
    pub(crate) patient: P,
    pub(crate) trusted_sources: BTreeSet<String>,
    pub(crate) repositories: BTreeSet<String>,
    /// A backstop, for when the next event never comes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) longest_waking: Option<Seconds>,
    /// An instant from which it opens nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<String>,
    pub(crate) privilege: Vec<Privilege>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Privilege {
    pub(crate) event: String,
    pub(crate) min_severity: Severity,
    pub(crate) purpose: String,
    pub(crate) sections: BTreeSet<String>,
}

/// What happened. It names no person, and so can be kept as its source signed it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) id: String,
    pub(crate) source: String,
    /// The context that holds the record.
    pub(crate) to: String,
    #[serde(rename = "type")]
    pub(crate) kind: String,
    /// Since 1970, by the source's clock.
    pub(crate) microseconds: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) severity: Option<Severity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) purpose: Option<String>,
    /// The context that may then read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) responder: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct State<P> {
    /// The time of the latest trusted event or, before any, of the credential itself, in microseconds.
    pub(crate) latest: i64,
    pub(crate) waking: Option<Waking<P>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Waking<P> {
    pub(crate) event: Event,
    /// The one of the responder's people who may read, if the event names one.
    pub(crate) practitioner: Option<P>,
    pub(crate) sections: BTreeSet<String>,
    /// The second at which it ends by itself.
    pub(crate) until: Option<i64>,
}

/// An event, as the hospital that holds the record sees it.
pub(crate) struct Arrival<'a, P> {
    pub(crate) event: &'a Event,
    pub(crate) practitioner: Option<&'a P>,
    /// Whether the source is on the hospital's own trust list.
    pub(crate) is_listed: bool,
    /// The event's purpose, and all that it is part of.
    pub(crate) purposes: &'a BTreeSet<String>,
    /// Whether it is too old to wake anything.
    pub(crate) is_stale: bool,
}

/// Whether an event's type may be called so. It has no room for anyone's number.
pub(crate) fn is_event_type(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-')
}

impl Event {
    pub(crate) fn second(&self) -> i64 {
        self.microseconds.div_euclid(MICROS)
    }

    pub(crate) fn instant(&self) -> String {
        jiff::Timestamp::from_microsecond(self.microseconds).unwrap_or_default().to_string()
    }

    /// 0 goes first.
    pub(crate) fn urgency(&self) -> u8 {
        match self.severity {
            _ if self.kind == CLOSED => 0,
            Some(Severity::Critical) => 1,
            Some(Severity::Severe) => 2,
            _ => 3,
        }
    }
}

impl<P> Credential<P> {
    pub(crate) fn of<Q>(self, patient: Q) -> Credential<Q> {
        let Self { trusted_sources, repositories, longest_waking, expires, privilege, .. } = self;
        Credential { patient, trusted_sources, repositories, longest_waking, expires, privilege }
    }

    /// One that cannot be read has passed.
    pub(crate) fn expiry(&self) -> Option<i64> {
        self.expires.as_ref().map(|at| time::span(at).map_or(i64::MIN, |span| span.start))
    }

    /// The sections of the privileges that the event matches, and no others.
    fn sections_for(&self, arrival: &Arrival<'_, P>) -> BTreeSet<String> {
        let event = arrival.event;
        let matching = self.privilege.iter().filter(|privilege| {
            privilege.event == event.kind
                && Some(privilege.min_severity) <= event.severity
                && arrival.purposes.contains(&privilege.purpose)
        });
        matching.flat_map(|privilege| privilege.sections.clone()).collect()
    }
}

impl<P: Clone> State<P> {
    /// Whether an event may have come after the waking, whatever its time says: that is the same, or by another's clock and near.
    fn may_follow(&self, event: &Event) -> bool {
        self.waking.as_ref().map(|waking| &waking.event).is_some_and(|own| {
            let doubt = if own.source == event.source { 0 } else { CLOCKS_DIFFER };
            own.microseconds - doubt <= event.microseconds
        })
    }

    /// Why an event changes nothing, if it does not.
    pub(crate) fn ignores(
        &self,
        credential: &Credential<P>,
        arrival: &Arrival<'_, P>,
    ) -> Option<&'static str> {
        let event = arrival.event;
        // A source that has been struck off the list can still end what it woke.
        let has_woken =
            self.waking.as_ref().is_some_and(|waking| waking.event.source == event.source);
        if !credential.trusted_sources.contains(&event.source) || !(arrival.is_listed || has_woken)
        {
            Some("the patient's credential does not trust its source")
        } else {
            let is_late = event.microseconds <= self.latest
                && event.kind != CLOSED
                && !self.may_follow(event);
            is_late.then_some("it is older than the last event, or than the credential")
        }
    }

    /// Takes an event that has not been seen before. Gives the waking that it has ended, if any, and whether it has woken.
    pub(crate) fn take(
        &mut self,
        credential: &Credential<P>,
        arrival: &Arrival<'_, P>,
    ) -> (Option<Waking<P>>, bool) {
        let event = arrival.event;
        if self.ignores(credential, arrival).is_some() {
            return (None, false);
        }
        // Where the order is in doubt, an event ends and does not wake.
        let is_newest = event.microseconds > self.latest;
        self.latest = self.latest.max(event.microseconds);
        let (ended, sections) = (self.waking.take(), credential.sections_for(arrival));
        let backstop = credential.longest_waking.map(|longest| event.second() + longest.0);
        let until = backstop.into_iter().chain(credential.expiry()).min();
        let may_wake = is_newest
            && arrival.is_listed
            && !arrival.is_stale
            && event.kind != CLOSED
            && credential.repositories.contains(&event.to)
            && until.is_none_or(|until| event.second() < until);
        if may_wake && !sections.is_empty() {
            self.waking = Some(Waking {
                event: event.clone(),
                practitioner: arrival.practitioner.cloned(),
                sections,
                until,
            });
        }
        (ended, self.waking.is_some())
    }
}

impl<P: PartialEq> Waking<P> {
    pub(crate) fn has_lapsed(&self, now: i64) -> bool {
        self.until.is_some_and(|until| until <= now)
    }

    /// Whether it is for this caller and requester. `purposes` is the one claimed, and all that it is part of.
    pub(crate) fn serves(
        &self,
        caller: &str,
        requester: Option<&P>,
        purposes: &BTreeSet<String>,
    ) -> bool {
        self.event.responder.as_deref() == Some(caller)
            && self.practitioner.as_ref().is_none_or(|only| Some(only) == requester)
            && self.event.purpose.as_ref().is_some_and(|purpose| purposes.contains(purpose))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CREDENTIAL: &str = "patient = 0\ntrusted_sources = ['dispatch']\nrepositories = ['general']\nlongest_waking = '1h'\n\
        [[privilege]]\nevent = 'accident'\nmin_severity = 'moderate'\npurpose = 'ETREAT'\nsections = ['allergies']";

    /// Until when it is awake after an accident at second 10, and then this changed one at second 20.
    fn after(change: impl Fn(&mut Credential<u8>, &mut Event, &mut [bool; 2])) -> Option<i64> {
        let (mut credential, mut state) =
            (toml::from_str(CREDENTIAL).unwrap(), State { latest: 0, waking: None });
        let event = serde_json::json!({"id": "", "source": "dispatch", "to": "general", "type": "accident", "microseconds": 10 * MICROS, "severity": "moderate", "purpose": "ETREAT"});
        let (mut event, mut flags): (Event, _) =
            (serde_json::from_value(event).unwrap(), [true, false]);
        for is_second in [false, true] {
            if is_second {
                event.microseconds *= 2;
                change(&mut credential, &mut event, &mut flags);
            }
            let (purposes, [is_listed, is_stale]) =
                (event.purpose.iter().cloned().collect(), flags);
            state.take(
                &credential,
                &Arrival {
                    event: &event,
                    practitioner: None,
                    is_listed,
                    purposes: &purposes,
                    is_stale,
                },
            );
        }
        state.waking.map(|waking| waking.until.unwrap())
    }

    #[test]
    fn a_trusted_event_that_wakes_nothing_still_ends_and_any_other_changes_nothing() {
        assert_eq!(after(|_, _, _| {}), Some(3620));
        assert_eq!(
            after(|credential, _, _| credential.expires = Some("1970-01-01T00:01:00Z".into())),
            Some(60)
        );
        assert_eq!(after(|_, event, _| event.source = "ambulance".into()), Some(3610));
        assert_eq!(after(|_, event, _| event.microseconds = 10 * MICROS - 1), Some(3610));
        assert_eq!(after(|_, event, _| event.microseconds = 10 * MICROS), None);
        for (second, until) in [(4, Some(3610)), (5, None)] {
            let by_another = after(|credential, event, _| {
                (event.source, event.microseconds) = ("general".into(), second * MICROS);
                credential.trusted_sources.insert("general".into());
            });
            assert_eq!(by_another, until);
        }
        assert_eq!(
            after(|_, event, _| (event.microseconds, event.kind) = (1, CLOSED.into())),
            None
        );
        assert_eq!(after(|_, event, _| event.severity = Some(Severity::Minor)), None);
        assert_eq!(after(|_, event, _| event.purpose = Some("TREAT".into())), None);
        assert_eq!(after(|_, event, _| event.kind = "stroke".into()), None);
        assert_eq!(after(|_, event, _| event.to = "psychiatric".into()), None);
        assert_eq!(
            after(|credential, _, _| credential.expires = Some("1970-01-01T00:00:20Z".into())),
            None
        );
        assert_eq!(after(|_, _, flags| *flags = [false, false]), None);
        assert_eq!(after(|_, _, flags| *flags = [true, true]), None);
    }
}

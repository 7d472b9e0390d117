//! What a patient grants from their wallet: a role, which gives operations on sections, at certain times.

use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

use crate::fhir::request::Action;
use crate::fhir::section::ALL;
use crate::fhir::time::Clock;
use crate::id::Kind;

pub(crate) type Names = BTreeSet<String>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation {
    Read,
    Create,
    Update,
    Delete,
    /// To read in an emergency, giving a reason.
    BreakGlass,
}

impl Operation {
    pub(crate) const ALL: [Self; 5] =
        [Self::Read, Self::Create, Self::Update, Self::Delete, Self::BreakGlass];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::BreakGlass => "break_glass",
        }
    }
}

/// Its JSON is part of the database's format, as is [`Times`]'s.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Role {
    pub(crate) name: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) about: String,
    #[serde(flatten)]
    pub(crate) sections: BTreeMap<Operation, Names>,
}

/// `roles.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Roles {
    pub(crate) format: u8,
    pub(crate) group: Vec<Group>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) offered_to: Kind,
    pub(crate) role: Vec<Role>,
}

/// When a grant holds, in the hospital's time zone.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Times {
    /// The first day and the last, as in 2040-12-31.
    pub(crate) from: Option<String>,
    pub(crate) until: Option<String>,
    /// From this minute of each day, and up to that. They may span midnight.
    pub(crate) hours: Option<(u16, u16)>,
}

impl Role {
    pub(crate) fn gives(&self, operation: Operation) -> Names {
        self.sections.get(&operation).cloned().unwrap_or_default()
    }
}

impl Times {
    /// A date that cannot be read never comes, and has always passed.
    pub(crate) fn have_ended(&self, clock: &Clock) -> bool {
        self.until
            .as_ref()
            .is_some_and(|day| clock.span(day).is_none_or(|day| day.end <= clock.now))
    }

    pub(crate) fn hold(&self, clock: &Clock) -> bool {
        let has_begun = self
            .from
            .as_ref()
            .is_none_or(|day| clock.span(day).is_some_and(|day| day.start <= clock.now));
        let is_in_hours = self.hours.is_none_or(|(start, end)| {
            jiff::Timestamp::from_second(clock.now).is_ok_and(|now| {
                let minute = minute_of_day(clock.zone.to_datetime(now).time());
                if start <= end {
                    (start..end).contains(&minute)
                } else {
                    !(end..start).contains(&minute)
                }
            })
        });
        has_begun && is_in_hours && !self.have_ended(clock)
    }
}

/// As [`Times::hours`] counts it.
pub(crate) fn minute_of_day(at: jiff::civil::Time) -> u16 {
    u16::from(at.hour().unsigned_abs()) * 60 + u16::from(at.minute().unsigned_abs())
}

/// The sections that these roles open to every one of these actions.
pub(crate) fn opened(
    roles: &[&Role],
    actions: impl IntoIterator<Item = Action>,
    breaks_glass: bool,
) -> Names {
    let given = |operations: &[Operation]| -> Names {
        roles
            .iter()
            .flat_map(|role| operations.iter().flat_map(|operation| role.gives(*operation)))
            .collect()
    };
    let each = actions.into_iter().map(|action| match action {
        Action::Read if breaks_glass => given(&[Operation::Read, Operation::BreakGlass]),
        Action::Read => given(&[Operation::Read]),
        Action::Create => given(&[Operation::Create]),
        Action::Update => given(&[Operation::Update]),
        Action::Delete => given(&[Operation::Delete]),
        Action::Label | Action::Identify => Names::new(),
    });
    each.reduce(common).unwrap_or_default()
}

/// The sections that are in both.
pub(super) fn common(one: Names, other: Names) -> Names {
    match (one.contains(ALL), other.contains(ALL)) {
        (true, false) => other,
        (false, true) => one,
        _ => &one & &other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fhir::time::span;

    #[test]
    fn dates_are_whole_days_and_hours_may_span_midnight_in_the_hospitals_zone() {
        let zone = jiff::tz::TimeZone::fixed(jiff::tz::offset(2));
        let holds = |hours, at: &str| {
            let times =
                Times { from: Some("2040-01-02".into()), until: Some("2040-01-03".into()), hours };
            times.hold(&Clock {
                now: span(&format!("2040-01-{at}+02:00")).unwrap().start,
                zone: zone.clone(),
            })
        };
        assert_eq!(
            ["01T23:59:59", "02T00:00:00", "03T23:59:59", "04T00:00:00"].map(|at| holds(None, at)),
            [false, true, true, false]
        );
        let edges = ["02T07:59:59", "02T08:00:00", "02T17:59:59", "02T18:00:00"];
        assert_eq!(edges.map(|at| holds(Some((480, 1080)), at)), [false, true, true, false]);
        assert_eq!(edges.map(|at| holds(Some((1080, 480)), at)), [true, false, false, true]);
    }

    #[test]
    fn a_request_gets_what_is_open_to_all_its_actions() {
        let role: Role = toml::from_str("name = ''\nread = ['a', 'b']\nupdate = ['all']\ndelete = ['b', 'c']\nbreak_glass = ['d']").unwrap();
        let open = |actions: &[Action], glass| {
            String::from_iter(opened(&[&role], actions.iter().copied(), glass))
        };
        assert_eq!([open(&[Action::Read], false), open(&[Action::Read], true)], ["ab", "abd"]);
        assert_eq!(
            [Action::Update, Action::Delete, Action::Create, Action::Label]
                .map(|write| open(&[Action::Read, write], false)),
            ["ab", "b", "", ""]
        );
    }
}

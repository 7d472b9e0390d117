//! The words in which a purpose is described: phases, mechanisms and lengths of time.

use jiff::{Span, SpanRelativeTo};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Before,
    During,
    After,
}

impl Phase {
    pub(crate) const ALL: [Self; 3] = [Self::Before, Self::During, Self::After];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Before => "before",
            Self::During => "during",
            Self::After => "after",
        }
    }

    /// The key that holds its length of time.
    pub(super) fn time_key(self) -> Option<&'static str> {
        match self {
            Self::Before => None,
            Self::During => Some("interval"),
            Self::After => Some("review_after"),
        }
    }
}

/// A way to tell whether a claimed purpose is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mechanism {
    Role,
    Action,
    Data,
    Consent,
    Treatment,
    Room,
    Credential,
    Grant,
    NextStep,
}

impl Mechanism {
    pub(super) const ALL: [Self; 9] = [
        Self::Role,
        Self::Action,
        Self::Data,
        Self::Consent,
        Self::Treatment,
        Self::Room,
        Self::Credential,
        Self::Grant,
        Self::NextStep,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Role => "role",
            Self::Action => "action",
            Self::Data => "data",
            Self::Consent => "consent",
            Self::Treatment => "treatment",
            Self::Room => "room",
            Self::Credential => "credential",
            Self::Grant => "grant",
            Self::NextStep => "next-step",
        }
    }

    /// Whether it needs nothing but the request and the configuration.
    pub(crate) fn is_alignment(self) -> bool {
        matches!(self, Self::Role | Self::Action | Self::Data)
    }

    /// A consent that is withdrawn later makes no earlier use wrong, and a next step comes later.
    pub(super) fn fits(self, phase: Phase) -> bool {
        match self {
            Self::Consent | Self::Grant => phase != Phase::After,
            Self::NextStep => phase == Phase::After,
            _ => true,
        }
    }
}

/// Mechanisms of which one must hold, written `treatment or room`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Check(pub(crate) Vec<Mechanism>);

impl TryFrom<String> for Check {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let named = |name: &str| {
            let found = Mechanism::ALL.into_iter().find(|known| known.name() == name.trim());
            found.ok_or_else(|| {
                let all = Mechanism::ALL.map(Mechanism::name).join(", ");
                format!("`{name}` is not a mechanism; these are: {all}")
            })
        };
        text.split(" or ").map(named).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Check {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.iter().map(|one| one.name()).collect::<Vec<_>>().join(" or "))
    }
}

/// A length of time, written `30m`, `2 days` or `PT30M`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Seconds(pub(crate) i64);

impl TryFrom<String> for Seconds {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const TEN_YEARS: i64 = 3660 * 86_400;
        let span = text.trim().parse::<Span>().ok();
        let length =
            span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
        let seconds = length.map(|length| length.as_secs());
        seconds.filter(|seconds| (0..=TEN_YEARS).contains(seconds)).map(Self).ok_or_else(|| {
            format!(
                "`{text}` is not a length of time of up to ten years, such as 90s, 30m, 12h or 2d"
            )
        })
    }
}

impl From<Seconds> for String {
    fn from(seconds: Seconds) -> Self {
        let (count, unit) = seconds.in_units();
        format!("{count}{unit}")
    }
}

impl Seconds {
    /// In the largest unit that divides it.
    pub(super) fn in_units(self) -> (i64, char) {
        let mut units = [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter();
        let (size, unit) = units.find(|(size, _)| self.0 % size == 0).unwrap_or((1, 's'));
        (self.0 / size, unit)
    }
}

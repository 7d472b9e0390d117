//! What the repository and the IdP's database say of a requester and a patient, as far as it has been asked.

use std::collections::{BTreeMap, BTreeSet};

use super::purpose::Mechanism;
use crate::fhir::coverage::Coverage;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fact {
    RegisteredGp,
    Treating,
    Referred,
    RecentStay,
    Origin,
    Consent,
    Registered,
    RoomReserved,
    Awake,
    Granted,
}

impl Fact {
    pub(crate) const ALL: [Self; 10] = [
        Self::RegisteredGp,
        Self::Treating,
        Self::Referred,
        Self::RecentStay,
        Self::Origin,
        Self::Consent,
        Self::Registered,
        Self::RoomReserved,
        Self::Awake,
        Self::Granted,
    ];

    /// As policies name it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::RegisteredGp => "registered_gp",
            Self::Treating => "treating",
            Self::Referred => "referred",
            Self::RecentStay => "recent_stay",
            Self::Origin => "origin",
            Self::Consent => "consent",
            Self::Registered => "registered",
            Self::RoomReserved => "room_reserved",
            Self::Awake => "awake",
            Self::Granted => "granted",
        }
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|fact| fact.name() == name)
    }

    pub(super) fn behind(mechanism: Mechanism) -> Option<Self> {
        match mechanism {
            Mechanism::Consent => Some(Self::Consent),
            Mechanism::Treatment => Some(Self::Registered),
            Mechanism::Room => Some(Self::RoomReserved),
            Mechanism::Credential => Some(Self::Awake),
            Mechanism::Grant => Some(Self::Granted),
            Mechanism::Role | Mechanism::Action | Mechanism::Data | Mechanism::NextStep => None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Facts {
    /// For each fact that has been read, the part of the record of which it holds.
    pub(crate) known: BTreeMap<Fact, Coverage>,
    /// What the patient has denied. It is read with [`Fact::Consent`].
    pub(crate) denied: Coverage,
    /// For [`Fact::Awake`] and [`Fact::Granted`], the names of the sections of which it holds.
    pub(crate) sections: BTreeMap<Fact, BTreeSet<String>>,
}

/// The facts that a decision still needs.
pub(crate) type Missing = BTreeSet<Fact>;

impl Default for Facts {
    fn default() -> Self {
        Self { known: BTreeMap::new(), denied: Coverage::NOTHING, sections: BTreeMap::new() }
    }
}

impl Facts {
    pub(crate) fn holds(&self, fact: Fact) -> Option<bool> {
        self.known.get(&fact).map(|coverage| !coverage.is_nothing())
    }

    pub(crate) fn missing(&self, among: impl IntoIterator<Item = Fact>) -> Missing {
        among.into_iter().filter(|fact| !self.known.contains_key(fact)).collect()
    }
}

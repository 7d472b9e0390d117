//! `purposes.toml`: the roles, the purposes, and the graph between purposes.

mod terms;
#[cfg(test)]
mod tests;
pub(crate) mod xml;

use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};

use crate::fhir::request::Action;
pub(crate) use terms::{Check, Mechanism, Phase, Seconds};

/// The purpose that breaks the glass, as does any that is part of it.
pub(crate) const OVERRIDE: &str = "BTG";
/// The group of roles that may do so.
pub(crate) const CLINICAL: &str = "clinical";

type Names = BTreeSet<String>;

pub(crate) struct Purposes {
    /// Each role, with itself and all that it counts as.
    roles: BTreeMap<String, Names>,
    purposes: BTreeMap<String, Purpose>,
}

pub(crate) struct Purpose {
    pub(crate) code: String,
    /// Itself, and all that it is part of.
    pub(crate) wholes: Names,
    /// What it comes before, or a whole of it does.
    pub(crate) next_steps: Names,
    pub(crate) roles: Names,
    pub(crate) actions: Vec<Action>,
    /// Its own, and those of its parts.
    pub(crate) sections: Names,
    /// What a registration and a reserved room must be, to count.
    pub(crate) encounter_classes: Vec<String>,
    pub(crate) treatment_codes: Vec<String>,
    pub(crate) room_types: Vec<String>,
    pub(crate) room_lead: Seconds,
    checks: [Vec<Check>; 3],
    pub(crate) interval: Seconds,
    pub(crate) review_after: Seconds,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: u8,
    roles: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    purpose: BTreeMap<String, Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(default)]
    part_of: Vec<String>,
    #[serde(default)]
    comes_before: Vec<String>,
    roles: Option<Names>,
    actions: Option<Vec<Action>>,
    sections: Option<Names>,
    encounter_classes: Option<Vec<String>>,
    treatment_codes: Option<Vec<String>>,
    room_types: Option<Vec<String>>,
    room_lead: Option<Seconds>,
    before: Option<Vec<Check>>,
    during: Option<Vec<Check>>,
    after: Option<Vec<Check>>,
    interval: Option<Seconds>,
    review_after: Option<Seconds>,
}

/// Whether a role or a purpose may be called so.
pub(crate) fn is_code(code: &str) -> bool {
    (1..=48).contains(&code.len())
        && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// All that edges lead to from `start`, which is among them only if they go in a circle.
fn reachable<'g>(start: &str, edges: impl Fn(&str) -> Vec<&'g String>) -> Names {
    let (mut found, mut open) = (Names::new(), edges(start));
    while let Some(name) = open.pop() {
        if found.insert(name.clone()) {
            open.extend(edges(name));
        }
    }
    found
}

impl Purposes {
    /// `is_section` says whether the hospital has a section of some name.
    pub(crate) fn parse(text: &str, is_section: impl Fn(&str) -> bool) -> Result<Self, String> {
        let file: File = toml::from_str(text).map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            format!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        if file.format != 1 {
            return Err(format!("its format is {}, and this release reads format 1", file.format));
        }
        if let Some(name) = file.roles.keys().chain(file.purpose.keys()).find(|name| !is_code(name))
        {
            return Err(format!("`{name}` must be 1 to 48 letters, digits, `-`, `_` or `.`"));
        }
        let counts_as = |role: &String| {
            let mut all =
                reachable(role, |role| file.roles.get(role).into_iter().flatten().collect());
            all.insert(role.clone());
            (role.clone(), all)
        };
        let mut this =
            Self { roles: file.roles.keys().map(counts_as).collect(), purposes: BTreeMap::new() };
        let named = |code: &str, problem| format!("purpose `{code}`: {problem}");
        for code in file.purpose.keys() {
            file.check_edges(code).map_err(|problem| named(code, problem))?;
        }
        for code in file.purpose.keys() {
            let purpose = file.resolve(code).map_err(|problem| named(code, problem))?;
            this.check(&purpose, &is_section).map_err(|problem| named(code, problem))?;
            this.purposes.insert(code.clone(), purpose);
        }
        Ok(this)
    }

    fn check(&self, purpose: &Purpose, is_section: impl Fn(&str) -> bool) -> Result<(), String> {
        let is_role = |name: &&String| self.roles.values().any(|all| all.contains(*name));
        let mut codes = purpose.treatment_codes.iter().chain(&purpose.room_types);
        let misfit = Phase::ALL.into_iter().find_map(|phase| {
            Some((purpose.mechanisms(phase).find(|mechanism| !mechanism.fits(phase))?, phase))
        });
        if let Some(name) = purpose.roles.iter().find(|name| !is_role(name)) {
            Err(format!("there is no role or group `{name}`"))
        } else if let Some(name) = purpose.sections.iter().find(|name| !is_section(name)) {
            Err(format!("there is no section `{name}`"))
        } else if let Some(code) = codes.find(|code| !code.contains('|')) {
            Err(format!("`{code}` is not written system|code"))
        } else if let Some((mechanism, phase)) = misfit {
            Err(format!("`{}` cannot be checked in `{}`", mechanism.name(), phase.name()))
        } else if purpose.phases().next().is_none() {
            Err("it has no check `before`, `during` or `after`, so anyone could claim it".into())
        } else if purpose.has(Phase::During) && purpose.interval.0 == 0 {
            Err("`during` needs an `interval` of a second or more".into())
        } else if purpose.is_override() && !purpose.phases().eq([Phase::During, Phase::After]) {
            Err("an override has `before = []`, and needs checks `during` and `after`".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn get(&self, code: &str) -> Option<&Purpose> {
        self.purposes.get(code)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Purpose> {
        self.purposes.values()
    }

    /// A role, and all that it counts as. `None` if the hospital has no such role.
    pub(crate) fn roles_of(&self, role: &str) -> Option<&Names> {
        self.roles.get(role)
    }
}

impl File {
    fn wholes(&self, code: &str) -> Names {
        reachable(code, |code| {
            self.purpose.get(code).into_iter().flat_map(|one| &one.part_of).collect()
        })
    }

    /// The edges that leave a purpose, or one that it is part of.
    fn next_steps(&self, code: &str) -> Vec<&String> {
        let wholes = self.wholes(code);
        let own = self.purpose.iter().filter(|(name, _)| *name == code || wholes.contains(*name));
        own.flat_map(|(_, one)| &one.comes_before).collect()
    }

    fn check_edges(&self, code: &str) -> Result<(), String> {
        let (wholes, later) = (self.wholes(code), reachable(code, |code| self.next_steps(code)));
        if let Some(name) =
            wholes.iter().chain(&later).find(|name| !self.purpose.contains_key(*name))
        {
            Err(format!("an edge leads to `{name}`, which is not a purpose"))
        } else if wholes.contains(code) {
            Err("it is part of itself".into())
        } else if later.contains(code) || !later.is_disjoint(&wholes) {
            Err("it comes before itself, or before what it is part of".into())
        } else {
            Ok(())
        }
    }

    /// A key of a purpose or, failing that, of the first that it is part of.
    fn inherited<T: Clone>(&self, code: &str, key: impl Fn(&Written) -> &Option<T>) -> Option<T> {
        let whole = |one: &&Written| self.purpose.get(one.part_of.first()?);
        std::iter::successors(self.purpose.get(code), whole).find_map(|one| key(one).clone())
    }

    fn resolve(&self, code: &str) -> Result<Purpose, String> {
        let parts = self.purpose.iter().filter(|(part, _)| self.wholes(part).contains(code));
        let (roles, actions, sections, review_after) = (
            self.inherited(code, |one| &one.roles),
            self.inherited(code, |one| &one.actions),
            self.inherited(code, |one| &one.sections),
            self.inherited(code, |one| &one.review_after),
        );
        let needed = [
            (Mechanism::Role, "roles", roles.is_some()),
            (Mechanism::Action, "actions", actions.is_some()),
            (Mechanism::Data, "sections", sections.is_some()),
        ];
        let purpose = Purpose {
            code: code.into(),
            wholes: self.wholes(code).into_iter().chain([code.into()]).collect(),
            next_steps: self.next_steps(code).into_iter().cloned().collect(),
            roles: roles.unwrap_or_default(),
            actions: actions.unwrap_or_default(),
            sections: parts
                .filter_map(|(_, part)| part.sections.clone())
                .chain(sections)
                .flatten()
                .collect(),
            encounter_classes: self
                .inherited(code, |one| &one.encounter_classes)
                .unwrap_or_default(),
            treatment_codes: self.inherited(code, |one| &one.treatment_codes).unwrap_or_default(),
            room_types: self.inherited(code, |one| &one.room_types).unwrap_or_default(),
            room_lead: self.inherited(code, |one| &one.room_lead).unwrap_or_default(),
            checks: [
                self.inherited(code, |one| &one.before).unwrap_or_default(),
                self.inherited(code, |one| &one.during).unwrap_or_default(),
                self.inherited(code, |one| &one.after).unwrap_or_default(),
            ],
            interval: self.inherited(code, |one| &one.interval).unwrap_or_default(),
            review_after: review_after.unwrap_or_default(),
        };
        match needed
            .into_iter()
            .find(|(mechanism, _, is_given)| purpose.uses(*mechanism) && !is_given)
        {
            Some((mechanism, key, _)) => {
                Err(format!("the mechanism `{}` needs `{key}`", mechanism.name()))
            }
            None if purpose.has(Phase::After) && review_after.is_none() => {
                Err("`after` needs `review_after`".into())
            }
            None => Ok(purpose),
        }
    }
}

impl Purpose {
    pub(crate) fn is_override(&self) -> bool {
        self.wholes.contains(OVERRIDE)
    }

    /// All of these must hold.
    pub(crate) fn checks(&self, phase: Phase) -> &[Check] {
        self.checks.get(phase as usize).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn has(&self, phase: Phase) -> bool {
        !self.checks(phase).is_empty()
    }

    pub(crate) fn phases(&self) -> impl Iterator<Item = Phase> {
        Phase::ALL.into_iter().filter(|phase| self.has(*phase))
    }

    pub(crate) fn mechanisms(&self, phase: Phase) -> impl Iterator<Item = Mechanism> {
        self.checks(phase).iter().flat_map(|check| check.0.iter().copied())
    }

    fn uses(&self, mechanism: Mechanism) -> bool {
        self.phases().any(|phase| self.mechanisms(phase).any(|used| used == mechanism))
    }

    /// The names of the mechanisms of all its phases.
    pub(crate) fn mechanism_names(&self) -> impl Iterator<Item = &'static str> {
        Mechanism::ALL.into_iter().filter(|one| self.uses(*one)).map(Mechanism::name)
    }
}

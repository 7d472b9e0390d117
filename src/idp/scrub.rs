//! Free text on its way into the database, which must hold no ID outside its table of people.

use std::ops::Range;

use super::case::Case;
use super::store::Terms;
use crate::id::{GlobalId, LocalId, Systems};

const MASK: &str = "[ID]";
/// A shorter number would be found where it is not meant.
const SHORTEST: usize = 5;

/// A run of so many digits in prose may be anyone's national number.
const LONG_NUMBER: usize = 9;

impl Terms {
    /// `known` are the people of the request.
    pub(super) fn scrubbed(self, systems: &Systems, known: &[&GlobalId]) -> Self {
        let clean = |text: Option<String>| {
            text.filter(|text| !text.trim().is_empty()).map(|text| scrub(&text, systems, known))
        };
        Self {
            role: mask(&self.role, systems, known, Vec::new()),
            purpose: mask(&self.purpose, systems, known, Vec::new()),
            department: self
                .department
                .filter(|name| !name.trim().is_empty())
                .map(|name| mask(&name, systems, known, Vec::new())),
            name: clean(self.name),
            reason: clean(self.reason),
            ..self
        }
    }
}

impl Case {
    /// The id of a resource, which some repositories make of its patient's number.
    pub(super) fn scrub_id(&self, id: &str, systems: &Systems) -> String {
        mask(id, systems, &[&self.requester.1, &self.patient], Vec::new())
    }
}

/// Prose, less what [`mask`] takes, any long number, and any that is as long as a national one.
pub(crate) fn scrub(text: &str, systems: &Systems, known: &[&GlobalId]) -> String {
    let is_national = |run: &str| {
        systems.iter().any(|system| system.has_length() && systems.read(&system.uri, run).is_ok())
    };
    let spaced =
        runs(text, |c| c.is_ascii_digit() || c == ' ' || c == '-').filter_map(|(at, run)| {
            let number = run.trim_matches([' ', '-']);
            let start = at + run.find(number)?;
            is_national(number).then_some(start..start + number.len())
        });
    let bare = runs(text, |c| c.is_ascii_digit()).filter(|(_, run)| run.len() >= LONG_NUMBER);
    mask(text, systems, known, spaced.chain(bare.map(|(at, run)| at..at + run.len())).collect())
}

/// The longest runs of such characters, each with its offset.
fn runs(text: &str, is_part: fn(char) -> bool) -> impl Iterator<Item = (usize, &str)> {
    text.split_inclusive(move |c| !is_part(c)).scan(0, move |next, piece| {
        let at = std::mem::replace(next, *next + piece.len());
        Some((at, piece.trim_end_matches(|c| !is_part(c))))
    })
}

/// Masks what is `found`, any context's local IDs, national numbers by their pattern, and the known ones however punctuated.
fn mask(
    text: &str,
    systems: &Systems,
    known: &[&GlobalId],
    mut found: Vec<Range<usize>>,
) -> String {
    let words = runs(text, |c| matches!(c, 'a'..='z' | 'A'..='Z' | '2'..='7'));
    found.extend(
        words
            .filter(|(_, word)| word.len() >= LocalId::TEXT_LEN)
            .map(|(at, word)| at..at + word.len()),
    );
    for pattern in systems.iter().filter_map(|system| system.pattern.as_ref()) {
        found.extend(pattern.find_iter(text).map(|number| number.range()));
    }
    let letters: Vec<_> = text.char_indices().filter(|(_, c)| c.is_alphanumeric()).collect();
    for (_, number) in known.iter().filter_map(|id| systems.spell(id)) {
        let wanted = || number.chars().filter(|c| c.is_alphanumeric());
        let is_it = |run: &&[(usize, char)]| {
            run.iter()
                .map(|(_, c)| c.to_ascii_uppercase())
                .eq(wanted().map(|c| c.to_ascii_uppercase()))
        };
        let runs = letters.windows(wanted().count().max(SHORTEST)).filter(is_it);
        found.extend(
            runs.filter_map(|run| {
                Some(run.first()?.0..run.last().map(|(at, c)| at + c.len_utf8())?)
            }),
        );
    }
    let mut scrubbed = String::new();
    for (at, c) in text.char_indices() {
        match found.iter().any(|range| range.contains(&at)) {
            true if scrubbed.ends_with(MASK) => {}
            true => scrubbed.push_str(MASK),
            false => scrubbed.push(c),
        }
    }
    scrubbed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::tests::{SSN, systems};

    #[test]
    fn ids_are_masked_and_other_numbers_stay() {
        let (systems, local) = (systems(), "a2".repeat(32));
        let alice = systems.read(SSN, "999751405").unwrap();
        let text = format!(
            "é 999 75.1405, 999-11-2222, 999 11 2222, NPI 9000000007, Patient/{local}; bed 12345 on 2026-12-20"
        );
        assert_eq!(
            scrub(&text, &systems, &[&alice]),
            "é [ID], [ID], [ID], NPI [ID], Patient/[ID]; bed 12345 on 2026-12-20"
        );
    }
}

//! Free text on its way into the database, which must hold no ID outside its table of people.

use std::ops::Range;

use super::store::Terms;
use crate::id::{GlobalId, LocalId, Systems};

const MASK: &str = "[ID]";
/// A shorter number would be found where it is not meant.
const SHORTEST: usize = 5;

impl Terms {
    /// `known` are the people of the request.
    pub(super) fn scrubbed(self, systems: &Systems, known: &[&GlobalId]) -> Self {
        let clean = |text: Option<String>| {
            text.filter(|text| !text.trim().is_empty()).map(|text| scrub(&text, systems, known))
        };
        Self {
            department: clean(self.department),
            name: clean(self.name),
            reason: clean(self.reason),
            ..self
        }
    }
}

/// Masks any context's local IDs, national numbers by their pattern, and the known ones however punctuated.
pub(crate) fn scrub(text: &str, systems: &Systems, known: &[&GlobalId]) -> String {
    let mut found: Vec<Range<usize>> = Vec::new();
    let mut start = 0;
    for word in text.split_inclusive(|c: char| !c.is_ascii_alphanumeric()) {
        let length = word.trim_end_matches(|c: char| !c.is_ascii_alphanumeric()).len();
        found.extend((length >= LocalId::TEXT_LEN).then_some(start..start + length));
        start += word.len();
    }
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
        let text = format!("é 999 75.1405, 999-11-2222, Patient/{local}; bed 12345 on 2026-12-20");
        assert_eq!(
            scrub(&text, &systems, &[&alice]),
            "é [ID], [ID], Patient/[ID]; bed 12345 on 2026-12-20"
        );
    }
}

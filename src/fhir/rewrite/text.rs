//! Replaces IDs, and the repository's address, inside a string.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use super::Crossing;
use super::escapes::Unescaped;
use super::known::{Known, Rarity};
use super::labels::{Label, label_ending};
use super::people::{People, Who};
use super::sieve;
use crate::fhir::reference::{Handle, Identifier, is_local_id};
use crate::fhir::{schema, url};
use crate::id::{CallerId, Kind, LocalId, Person};

/// What stands where an ID cannot be translated. It is also a valid FHIR id.
pub(super) const MASK: &str = "masked";

/// What kind of string it is, which decides how much is taken for an ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Prose {
    /// A code, a date, or the name of a system.
    Code,
    /// A URL or a resource's id. They follow one rule, so that links still lead somewhere.
    Url,
    Free,
    /// Text that describes a person, where any of their numbers is to be expected.
    Personal,
}

pub(super) struct Scrubber<'a> {
    crossing: &'a Crossing,
    known: Known,
    /// The practitioners that the scrubbed text has named.
    mentioned: RefCell<Vec<Handle>>,
}

/// How many bytes from where the scan stands are replaced, and by what.
type Found<'a> = (usize, Cow<'a, str>);

/// One pass over one string.
#[derive(Default)]
struct Scan {
    at: usize,
    /// Where the repository's base URL last ended.
    home_ends: Option<usize>,
    /// The id in the last link to a person, and what it became.
    last_link: Option<(String, String)>,
}

impl<'a> Scrubber<'a> {
    pub(super) fn new(crossing: &'a Crossing, known: Known) -> Self {
        Self { crossing, known, mentioned: RefCell::default() }
    }

    pub(super) fn into_mentioned(self) -> Vec<Handle> {
        self.mentioned.into_inner()
    }

    /// `None` if the text can cross as it is.
    pub(super) fn scrub(&self, text: &str, prose: Prose) -> Option<String> {
        self.splice(text, prose, |old, new| {
            if old.contains("%7") { url::legalise(new).into_owned() } else { new.into() }
        })
    }

    /// The text with what `put` makes of each stretch that must go and of its replacement.
    pub(super) fn splice(
        &self,
        text: &str,
        prose: Prose,
        put: impl Fn(&str, &str) -> String,
    ) -> Option<String> {
        if sieve::is_plain(text, prose, self.crossing, &self.known) {
            debug_assert!(
                self.search(text, prose, put).is_none(),
                "the sieve has let an ID through"
            );
            return None;
        }
        self.search(text, prose, put)
    }

    fn search(
        &self,
        text: &str,
        prose: Prose,
        put: impl Fn(&str, &str) -> String,
    ) -> Option<String> {
        let plain = Unescaped::new(text);
        let mut stretches = self.find_ids(&plain.text, prose);
        for pattern in self.crossing.systems.iter().filter_map(|system| system.pattern.as_ref()) {
            let matches = pattern.find_iter(&plain.text).map(|found| found.range());
            stretches.extend(
                matches
                    .filter(|range| !touches_a_digit(&plain.text, range))
                    .map(|range| (range, MASK.into())),
            );
        }
        stretches.first()?;
        stretches.sort_by_key(|(range, _)| range.start);
        let (mut out, mut copied) = (String::new(), 0);
        for (range, replacement) in stretches {
            let range = plain.original(&range);
            if let Some(between) = text.get(copied..range.start) {
                out.push_str(between);
                out.push_str(&put(text.get(range.clone()).unwrap_or(""), &replacement));
            }
            copied = copied.max(range.end);
        }
        Some(out + text.get(copied..).unwrap_or("")).filter(|out| out != text)
    }

    fn find_ids(&self, text: &str, prose: Prose) -> Vec<(Range<usize>, Cow<'_, str>)> {
        let (mut stretches, mut scan) = (Vec::new(), Scan::default());
        while let Some((before, rest)) =
            text.split_at_checked(scan.at).filter(|(_, rest)| !rest.is_empty())
        {
            let word = rest.bytes().take_while(u8::is_ascii_alphanumeric).count();
            let found = match word {
                0 => None,
                _ => self
                    .at_word(before, rest, word, prose, &mut scan)
                    .map(|found| (0, found))
                    .or_else(|| self.within_word(rest, word, prose)),
            };
            match found {
                Some((offset, (length, replacement))) => {
                    stretches.push((scan.at + offset..scan.at + offset + length, replacement));
                    scan.at += offset + length;
                }
                None => scan.at += word.max(rest.chars().next().map_or(1, char::len_utf8)),
            }
        }
        stretches
    }

    fn at_word(
        &self,
        before: &str,
        rest: &str,
        word: usize,
        prose: Prose,
        scan: &mut Scan,
    ) -> Option<Found<'_>> {
        let special = match rest.as_bytes().get(word) {
            Some(b':') => self.number_in_query(rest).or_else(|| self.address(rest, scan)),
            Some(b'/') => self.link(before, rest, rest.get(..word)?, prose, scan),
            _ => None,
        };
        // The text of a link, as in `<a href="Patient/7">7</a>`.
        let repeated = || {
            let (id, replacement) = scan.last_link.as_ref().filter(|_| before.ends_with('>'))?;
            rest.strip_prefix(id.as_str())?
                .starts_with('<')
                .then(|| (id.len(), replacement.clone().into()))
        };
        special.or_else(repeated).or_else(|| self.number(before, rest, prose))
    }

    /// A known ID, or any number that its label gives away.
    fn number(&self, before: &str, rest: &str, prose: Prose) -> Option<Found<'_>> {
        let least = || match prose {
            _ if is_in_decimal(before) => Rarity::Unique,
            Prose::Code => Rarity::Unique,
            Prose::Personal => Rarity::Common,
            Prose::Url | Prose::Free if label_ending(before).is_some() => Rarity::Common,
            Prose::Url | Prose::Free => Rarity::Rare,
        };
        if let Some((length, replacement)) = self.known.at_start(rest.as_bytes(), least) {
            return Some((length, replacement.into()));
        }
        let length =
            number_at_start(rest).filter(|_| matches!(prose, Prose::Free | Prose::Personal))?;
        (label_ending(before) == Some(Label::Definite)).then(|| (length, MASK.into()))
    }

    /// An ID that is run together with other characters, as in `MRN20441187`.
    fn within_word(&self, rest: &str, word: usize, prose: Prose) -> Option<(usize, Found<'_>)> {
        let letters = rest.bytes().take_while(u8::is_ascii_alphabetic).count();
        let after_letters = || {
            let (before, number) =
                rest.split_at_checked(letters).filter(|_| (1..word.min(12)).contains(&letters))?;
            Some((
                letters,
                self.number(before, number, prose).filter(|_| label_ending(before).is_some())?,
            ))
        };
        let unique = |offset| {
            let (length, replacement) =
                self.known.at_start(rest.as_bytes().get(offset..)?, || Rarity::Unique)?;
            Some((offset, (length, replacement.into())))
        };
        let known =
            after_letters().or_else(|| (1..if word >= 8 { word } else { 0 }).find_map(unique));
        // Somebody's local ID, though nothing else in the answer says whose.
        let unknown = rest.get(..known.as_ref().map_or(word, |(offset, _)| *offset))?;
        if holds_local_id(unknown) { Some((0, (unknown.len(), MASK.into()))) } else { known }
    }

    /// The repository's base URL, or at least its origin.
    fn address(&self, rest: &str, scan: &mut Scan) -> Option<Found<'_>> {
        let Crossing { repository, public_base, gateway, .. } = self.crossing;
        if let Some(after) = repository.after(rest) {
            let length = rest.len() - after.len();
            scan.home_ends = Some(scan.at + length);
            return Some((length, public_base.into()));
        }
        let after = repository.names().find_map(|name| name.after_origin(rest))?;
        Some((rest.len() - after.len(), gateway.to_string().into()))
    }

    /// `system|value`, as a search writes a person's number.
    fn number_in_query(&self, rest: &str) -> Option<Found<'_>> {
        let crossing = self.crossing;
        let (system, after) =
            rest.split_at_checked(rest.bytes().take(200).position(|byte| byte == b'|')?)?;
        let value = id_at_start(after.get(1..)?);
        let handle = Handle::Identifier(Identifier { system: system.into(), value: value.into() });
        let global = crossing.systems.get(system);
        let ours = |person: &Person<CallerId>| {
            format!("{}|{}", crossing.caller_system, person.local.as_str())
        };
        let replacement = if crossing.is_patient(&handle) && !system.contains(' ') {
            ours(&crossing.patient_at_caller)
        } else if global.is_some() || system == crossing.target_system {
            let person = global
                .is_none_or(|global| global.identifies != Some(Kind::Patient))
                .then(|| self.mention(handle));
            person.flatten().map_or_else(|| format!("{system}|{MASK}"), ours)
        } else {
            return None;
        };
        Some((system.len() + 1 + value.len(), replacement.into()))
    }

    /// `Patient/1` or `Practitioner/1`.
    fn link(
        &self,
        before: &str,
        rest: &str,
        name: &str,
        prose: Prose,
        scan: &mut Scan,
    ) -> Option<Found<'_>> {
        let type_name = schema::resource(name)?.name;
        let id = id_at_start(rest.get(name.len() + 1..)?);
        let length = name.len() + 1 + id.len();
        let is_in_url = before.ends_with('/');
        let is_here =
            !is_in_url || scan.home_ends.is_some_and(|end| end + 1 == scan.at) || is_local_id(id);
        let person = match People::new(self.crossing)
            .by_handle(type_name, is_here.then(|| Handle::Id(id.to_owned())))
        {
            _ if id.is_empty() || id.starts_with('_') => return None,
            Who::ThePatient => Some(&self.crossing.patient_at_caller),
            Who::Practitioner(Some(handle)) => self.mention(handle),
            Who::Practitioner(None) | Who::OtherPatient(_) => None,
            Who::OtherPerson | Who::Unclear | Who::Nobody => return None,
        };
        // "Patient/family education" is no link.
        let is_link = prose == Prose::Url
            || is_in_url
            || before.trim_end_matches(['"', '\'']).ends_with('=')
            || id.contains(|c: char| c.is_ascii_digit())
            || scan.last_link.as_ref().is_some_and(|(last, _)| last == id);
        let new_id = person.map(|person| person.id.as_str()).or(is_link.then_some(MASK))?;
        scan.last_link = Some((id.to_owned(), new_id.to_owned()));
        Some((length, format!("{name}/{}", url::segment(new_id)).into()))
    }

    fn mention(&self, handle: Handle) -> Option<&'a Person<CallerId>> {
        let person = self.crossing.practitioner(&handle);
        self.mentioned.borrow_mut().push(handle);
        person
    }
}

/// Whether a word has a local ID's length of base32 in a row. A gene's sequence has no digit.
fn holds_local_id(word: &str) -> bool {
    let is_id =
        |run: &str| run.len() >= LocalId::TEXT_LEN && run.contains(|c: char| c.is_ascii_digit());
    word.len() >= LocalId::TEXT_LEN && word.split(['0', '1', '8', '9']).any(is_id)
}

fn id_at_start(text: &str) -> &str {
    let end =
        text.find(|c: char| !c.is_ascii_alphanumeric() && !"-._".contains(c)).unwrap_or(text.len());
    text.get(..end).unwrap_or("").trim_end_matches('.')
}

/// The length of a word with at least five digits, or of nine digits in groups, as in `999 75 1405`.
fn number_at_start(text: &str) -> Option<usize> {
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let word = id_at_start(text);
    let grouped = || {
        let groups = text.get(
            ..text
                .bytes()
                .take(12)
                .take_while(|byte| byte.is_ascii_digit() || *byte == b' ')
                .count(),
        )?;
        (digits(groups) >= 9).then_some(groups.trim_end().len())
    };
    if digits(word) >= 5 { Some(word.len()) } else { grouped() }
}

fn touches_a_digit(text: &str, range: &Range<usize>) -> bool {
    [range.start.wrapping_sub(1), range.end]
        .iter()
        .any(|&at| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit))
}

fn is_in_decimal(before: &str) -> bool {
    before.strip_suffix('.').is_some_and(|before| before.ends_with(|c: char| c.is_ascii_digit()))
}

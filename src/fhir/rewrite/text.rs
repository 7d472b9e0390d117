//! Replaces IDs, and the repository's address, inside a string.

use std::borrow::Cow;
use std::cell::RefCell;

use super::Crossing;
use super::known::{Known, Rarity};
use super::people::{People, Who};
use crate::fhir::reference::{Handle, Identifier, is_local_id};
use crate::fhir::{schema, url};
use crate::id::{CallerId, Kind, LocalId, Person};

/// What stands where an ID cannot be translated. It is also a valid FHIR id.
pub(super) const MASK: &str = "masked";

/// Words after which a number is somebody's.
const LABELS: &[&str] = &[
    "mrn",
    "mr",
    "id",
    "identifier",
    "record",
    "chart",
    "number",
    "no",
    "nr",
    "ssn",
    "npi",
    "patient",
];

/// What kind of string it is, which decides how much is taken for an ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Prose {
    /// A code, a date or a resource's id.
    Code,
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

/// A stretch of text, from where the scan stands, and what takes its place.
struct Found<'a> {
    length: usize,
    replacement: Cow<'a, str>,
}

/// One pass over one string.
#[derive(Default)]
struct Scan {
    at: usize,
    /// Where the repository's base URL last ended.
    home_ends: Option<usize>,
    /// Up to here is the id of a resource that is no person, which a short ID may equal by chance.
    quiet_until: usize,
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
        let plain = unescape_needless(text);
        let mut result = self.replace_ids(&plain, prose);
        if prose != Prose::Code {
            for pattern in self.crossing.systems.iter().filter_map(|system| system.pattern.as_ref())
            {
                if let Cow::Owned(masked) =
                    pattern.replace_all(result.as_deref().unwrap_or(&plain), MASK)
                {
                    result = Some(masked);
                }
            }
        }
        let was_encoded = prose == Prose::Url && !text.contains('|');
        result.map(|result| if was_encoded { result.replace('|', "%7C") } else { result })
    }

    fn replace_ids(&self, text: &str, prose: Prose) -> Option<String> {
        let (mut out, mut copied, mut scan) = (None::<String>, 0, Scan::default());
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
            let Some((offset, Found { length, replacement })) = found else {
                scan.at += word.max(rest.chars().next().map_or(1, char::len_utf8));
                continue;
            };
            let out = out.get_or_insert_default();
            out.push_str(text.get(copied..scan.at + offset)?);
            out.push_str(&replacement);
            scan.at += offset + length;
            copied = scan.at;
        }
        Some(out? + text.get(copied..)?).filter(|out| out != text)
    }

    fn at_word(
        &self,
        before: &str,
        rest: &str,
        word: usize,
        prose: Prose,
        scan: &mut Scan,
    ) -> Option<Found<'_>> {
        let name = rest.get(..word)?;
        let special = match rest.as_bytes().get(word) {
            Some(b':') => self.address(rest, scan).or_else(|| self.number_in_query(rest)),
            Some(b'/') => self.link(before, rest, name, prose, scan),
            _ => None,
        };
        if special.is_some() {
            return special;
        }
        // The text of a link, as in `<a href="Patient/7">7</a>`.
        if let Some((id, replacement)) = &scan.last_link
            && before.ends_with('>')
            && rest.strip_prefix(id.as_str()).is_some_and(|after| after.starts_with('<'))
        {
            return Some(Found { length: id.len(), replacement: replacement.clone().into() });
        }
        let least = || match prose {
            _ if scan.at < scan.quiet_until || is_in_decimal(before) => Rarity::Unique,
            Prose::Code => Rarity::Unique,
            Prose::Personal => Rarity::Common,
            Prose::Url | Prose::Free if is_after_label(before) => Rarity::Common,
            Prose::Url | Prose::Free => Rarity::Rare,
        };
        let (length, replacement) = self.known.at_start(rest.as_bytes(), least)?;
        Some(Found { length, replacement: replacement.into() })
    }

    /// An ID that is run together with other characters, as in `MRN20441187` or `%22<ID>`.
    fn within_word(&self, rest: &str, word: usize, prose: Prose) -> Option<(usize, Found<'_>)> {
        let letters = rest.bytes().take_while(u8::is_ascii_alphabetic).count();
        let is_labelled =
            prose != Prose::Code && letters < word && is_after_label(rest.get(..letters)?);
        let offsets = 1..if word >= 8 || is_labelled { word } else { 0 };
        let known = offsets.into_iter().find_map(|offset| {
            let least =
                || if is_labelled && offset == letters { Rarity::Common } else { Rarity::Unique };
            let (length, replacement) =
                self.known.at_start(rest.as_bytes().get(offset..)?, least)?;
            Some((offset, Found { length, replacement: replacement.into() }))
        });
        // Somebody's local ID, though nothing else in the answer says whose.
        let unknown = rest.get(..known.as_ref().map_or(word, |(offset, _)| *offset))?;
        if holds_local_id(unknown) {
            Some((0, Found { length: unknown.len(), replacement: MASK.into() }))
        } else {
            known
        }
    }

    /// The repository's base URL, or at least its origin.
    fn address(&self, rest: &str, scan: &mut Scan) -> Option<Found<'_>> {
        let Crossing { repository, public_base, gateway, .. } = self.crossing;
        if let Some(after) = repository.after(rest) {
            let length = rest.len() - after.len();
            scan.home_ends = Some(scan.at + length);
            return Some(Found { length, replacement: public_base.into() });
        }
        let after = repository.names().find_map(|name| name.after_origin(rest))?;
        Some(Found { length: rest.len() - after.len(), replacement: gateway.to_string().into() })
    }

    /// `system|value`, as a search writes a person's number.
    fn number_in_query(&self, rest: &str) -> Option<Found<'_>> {
        let crossing = self.crossing;
        let global = crossing.systems.iter().map(|system| (&system.uri, system.identifies));
        let own = crossing
            .patient
            .record_numbers
            .iter()
            .map(|number| (&number.system, Some(Kind::Patient)));
        let mut systems = global.chain([(&crossing.target_system, None)]).chain(own);
        let (system, kind, after) = systems.find_map(|(uri, kind)| {
            Some((uri, kind, rest.strip_prefix(uri.as_str())?.strip_prefix('|')?))
        })?;
        let value = id_at_start(after);
        let handle =
            Handle::Identifier(Identifier { system: system.clone(), value: value.to_owned() });
        let replacement = if crossing.is_patient(&handle) {
            format!("{}|{}", crossing.caller_system, crossing.patient_at_caller.local.as_str())
        } else if crossing.systems.get(system).is_none() && *system != crossing.target_system {
            // A system of record numbers may number other things too.
            return None;
        } else if let Some(person) =
            (kind != Some(Kind::Patient)).then(|| self.mention(handle)).flatten()
        {
            format!("{}|{}", crossing.caller_system, person.local.as_str())
        } else {
            format!("{system}|{MASK}")
        };
        Some(Found { length: system.len() + 1 + value.len(), replacement: replacement.into() })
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
        let handle = is_here.then(|| Handle::Id(id.to_owned()));
        let person = match People::new(self.crossing).by_handle(type_name, handle) {
            _ if id.is_empty() || id.starts_with('_') => return None,
            Who::ThePatient => Some(&self.crossing.patient_at_caller),
            Who::Practitioner(Some(handle)) => self.mention(handle),
            Who::Practitioner(None) | Who::OtherPatient => None,
            Who::OtherPerson | Who::Unclear | Who::Nobody => {
                scan.quiet_until = scan.at + length;
                return None;
            }
        };
        // "Patient/family education" is no link.
        let is_link = prose == Prose::Url
            || is_in_url
            || before.ends_with(['"', '\'', '=', '>'])
            || id.contains(|c: char| c.is_ascii_digit());
        let new_id = person.map(|person| person.id.as_str()).or(is_link.then_some(MASK))?;
        scan.last_link = Some((id.to_owned(), new_id.to_owned()));
        Some(Found { length, replacement: format!("{name}/{}", url::segment(new_id)).into() })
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

fn is_in_decimal(before: &str) -> bool {
    before.strip_suffix('.').is_some_and(|before| before.ends_with(|c: char| c.is_ascii_digit()))
}

fn is_after_label(before: &str) -> bool {
    let before = before.trim_end_matches([' ', ':', '=', '.', '#', '(', '\u{a0}']);
    let word = before.rsplit(|c: char| !c.is_alphabetic()).next().unwrap_or("");
    LABELS.iter().any(|label| label.eq_ignore_ascii_case(word))
}

/// Undoes the `%XX` and `&#N;` escapes that change no meaning and could hide an ID.
fn unescape_needless(text: &str) -> Cow<'_, str> {
    if !text.contains(['%', '#']) {
        return text.into();
    }
    let (mut out, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((plain, escaped)) =
        rest.find(['%', '&']).and_then(|at| rest.split_at_checked(at))
    {
        out.push_str(plain);
        let (c, length) = escape_at_start(escaped)
            .filter(|(c, _)| c.is_ascii_alphanumeric() || "/:|-._".contains(*c))
            .unwrap_or((if escaped.starts_with('%') { '%' } else { '&' }, 1));
        out.push(c);
        rest = escaped.get(length..).unwrap_or("");
    }
    (out + rest).into()
}

fn escape_at_start(text: &str) -> Option<(char, usize)> {
    if let Some(digits) = text.strip_prefix('%') {
        return Some((u8::from_str_radix(digits.get(..2)?, 16).ok()?.into(), 3));
    }
    let body = text.strip_prefix("&#")?;
    let digits = body.get(..body.bytes().take(12).position(|byte| byte == b';')?)?;
    let code = match digits.strip_prefix(['x', 'X']) {
        Some(hex) => u32::from_str_radix(hex, 16).ok()?,
        None => digits.parse().ok()?,
    };
    Some((char::from_u32(code)?, digits.len() + 3))
}

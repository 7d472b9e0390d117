//! The IDs to look for in text, and how sure a match is.
//!
//! `123456` may be a record number or a platelet count. The shorter and plainer an ID
//! is, the more its surroundings must say before it is replaced.

use std::collections::HashMap;

/// How unlikely it is that text holds this ID by coincidence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rarity {
    /// At least four characters, one a digit.
    Common,
    /// Eight characters with a digit, or six with both letters and four digits.
    Rare,
    /// Sixteen characters with a digit: a UUID or a local ID.
    Unique,
}

const KEY_LEN: usize = 4;

struct Entry {
    /// Lower case. Without its separators, unless it is [`Rarity::Common`].
    spelling: Vec<u8>,
    rarity: Rarity,
    replacement: String,
}

/// IDs by their first few characters.
#[derive(Default)]
pub(super) struct Known {
    entries: HashMap<[u8; KEY_LEN], Vec<Entry>>,
    /// One bit for each key, by its hash. Empty while there is no key.
    sieve: Vec<u64>,
}

const SIEVE_WORDS: usize = 256;

/// The word and the bit of a key in the sieve. Case does not matter to it.
fn place(key: u32) -> (usize, u64) {
    let hash = (key | 0x2020_2020).wrapping_mul(0x9e37_79b1) >> 18;
    (hash as usize / 64, 1 << (hash % 64))
}

fn is_separator(byte: u8) -> bool {
    matches!(byte, b'-' | b' ' | b'.')
}

/// Whether an id looks as if a server had counted up to it.
pub(super) fn is_counted(id: &str) -> bool {
    id.len() < 16 && id.bytes().all(|byte| byte.is_ascii_digit())
}

fn key(text: &[u8]) -> Option<[u8; KEY_LEN]> {
    let mut bytes = text
        .iter()
        .take(2 * KEY_LEN)
        .filter(|&&byte| !is_separator(byte))
        .map(u8::to_ascii_lowercase);
    Some([bytes.next()?, bytes.next()?, bytes.next()?, bytes.next()?])
}

impl Known {
    /// A resource's id. One of plain digits comes from a counter, as do the ids of all other
    /// resources, so it is looked for only where a label or the text's subject calls for it.
    pub(super) fn add_id(&mut self, id: &str, replacement: &str) {
        self.insert(id, replacement, if is_counted(id) { Rarity::Common } else { Rarity::Unique });
    }

    /// The value of an identifier.
    pub(super) fn add_number(&mut self, number: &str, replacement: &str) {
        self.insert(number, replacement, Rarity::Unique);
    }

    /// Of two replacements for one ID, the first stays.
    fn insert(&mut self, id: &str, replacement: &str, at_most: Rarity) {
        let lower = id.trim().to_ascii_lowercase().into_bytes();
        let bare: Vec<u8> = lower.iter().copied().filter(|&byte| !is_separator(byte)).collect();
        let digits = bare.iter().filter(|byte| byte.is_ascii_digit()).count();
        let (rarity, spelling) = match (bare.len(), digits) {
            (32.., _) | (16.., 1..) => (Rarity::Unique, bare),
            (_, 0) => return,
            (8.., _) => (Rarity::Rare, bare),
            (length @ 6.., 4..) if digits < length => (Rarity::Rare, bare),
            _ => (Rarity::Common, lower),
        };
        let rarity = rarity.min(at_most);
        let Some(key) = key(&spelling) else { return };
        let (word, bit) = place(u32::from_be_bytes(key));
        self.sieve.resize(SIEVE_WORDS, 0);
        self.sieve.get_mut(word).into_iter().for_each(|word| *word |= bit);
        let entries = self.entries.entry(key).or_default();
        if entries.iter().all(|entry| entry.spelling != spelling) {
            entries.push(Entry { spelling, rarity, replacement: replacement.to_owned() });
        }
    }

    fn may_have(&self, key: u32) -> bool {
        let (word, bit) = place(key);
        self.sieve.get(word).is_some_and(|word| word & bit != 0)
    }

    /// False if no ID begins anywhere in the text.
    pub(super) fn may_be_in(&self, text: &[u8]) -> bool {
        let mut last = 0_u32;
        text.iter().filter(|byte| !is_separator(**byte)).any(|byte| {
            last = last << 8 | u32::from(*byte);
            self.may_have(last)
        })
    }

    /// The length and replacement of the longest ID that `text` begins with.
    pub(super) fn at_start(
        &self,
        text: &[u8],
        least: impl Fn() -> Rarity,
    ) -> Option<(usize, &str)> {
        let key = key(text).filter(|key| self.may_have(u32::from_be_bytes(*key)))?;
        let entries = self.entries.get(&key)?.iter();
        let matches = entries.filter_map(|entry| Some((entry.length_in(text)?, entry)));
        let (length, entry) = matches
            .filter(|(_, entry)| entry.rarity >= least())
            .max_by_key(|(length, _)| *length)?;
        Some((length, &entry.replacement))
    }
}

impl Entry {
    fn length_in(&self, text: &[u8]) -> Option<usize> {
        let mut at = 0;
        for &wanted in &self.spelling {
            if self.rarity > Rarity::Common && at > 0 && is_separator(*text.get(at)?) {
                at += 1;
            }
            if text.get(at)?.to_ascii_lowercase() != wanted {
                return None;
            }
            at += 1;
        }
        let goes_on = match text.get(at..)? {
            [next, ..] if next.is_ascii_alphanumeric() => true,
            [b'.', next, ..] => next.is_ascii_digit(),
            [b'-' | b'/' | b':', next, ..] => {
                next.is_ascii_digit() && self.rarity == Rarity::Common
            }
            _ => false,
        };
        let is_date = matches!(text.get(..at)?, [_, _, _, _, b'-', _, _, b'-', _, _]);
        (self.rarity == Rarity::Unique || !(goes_on || is_date)).then_some(at)
    }
}

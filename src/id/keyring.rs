//! A context's keys, by version, and the text of `keyring.toml`.
//!
//! The text is picked apart field by field, because a TOML or serde error quotes
//! what it could not read, and here that is a key.

use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use std::collections::BTreeMap;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use super::local::{InvalidId, Key};
use super::{GlobalId, Kind, LocalId};

const FORMAT: u8 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyringError {
    #[error("line {0} is not valid TOML")]
    Syntax(usize),
    #[error("its format is {0}, and this release reads format {FORMAT}; upgrade Crossward")]
    Format(u8),
    #[error("`{field}` is missing or is not {expected}")]
    Field { field: &'static str, expected: &'static str },
    #[error("key version {0} appears twice")]
    Duplicate(u8),
    #[error("`primary` is {0}, but no key has that version")]
    NoPrimary(u8),
}

/// Every live key of one context. One of them, the primary, issues; all resolve.
#[derive(Clone)]
#[expect(clippy::vec_box, reason = "moving a boxed key leaves no copy of it behind")]
pub(crate) struct Keyring {
    context: String,
    primary: Box<Key>,
    others: Vec<Box<Key>>,
    marked_public: bool,
}

impl Keyring {
    /// Fields that this release does not know are allowed: the format may gain some.
    pub(crate) fn parse(text: &str) -> Result<Self, KeyringError> {
        let table = DeTable::parse(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            KeyringError::Syntax(before.matches('\n').count() + 1)
        })?;
        let table = table.get_ref();
        match version(table, "format")? {
            FORMAT => {}
            other => return Err(KeyringError::Format(other)),
        }
        let context = field(table, "context", "a URI", |v| v.as_str().filter(|s| !s.is_empty()))?;
        let mut keys = Vec::<Box<Key>>::new();
        let entries = field(table, "key", "a list of [[key]] tables", DeValue::as_array)?;
        for entry in entries.iter() {
            let entry = entry.get_ref().as_table().ok_or(KeyringError::Field {
                field: "key",
                expected: "a list of [[key]] tables",
            })?;
            let version = version(entry, "version")?;
            if keys.iter().any(|key| key.version == version) {
                return Err(KeyringError::Duplicate(version));
            }
            let prf = field(entry, "prf", "64 hex digits", hex::<32>)?;
            let cipher = field(entry, "cipher", "128 hex digits", hex::<64>)?;
            keys.push(Key::new(version, context, &prf, &cipher).into());
        }
        let primary = version(table, "primary")?;
        let at = keys.iter().position(|key| key.version == primary);
        let marked_public = table.contains_key("public")
            && field(table, "public", "true or false", DeValue::as_bool)?;
        Ok(Self {
            context: context.to_owned(),
            primary: keys.remove(at.ok_or(KeyringError::NoPrimary(primary))?),
            others: keys,
            marked_public,
        })
    }

    /// The reference URI of the context that these keys belong to.
    pub(crate) fn context(&self) -> &str {
        &self.context
    }

    /// Whether the file says that it is public, or holds the published test key.
    pub(crate) fn is_public(&self) -> bool {
        self.marked_public || self.keys().any(|key| key.cipher.iter().copied().eq(32..96))
    }

    pub(crate) fn issue(&self, kind: Kind, global: &GlobalId) -> LocalId {
        self.primary.issue(kind, global)
    }

    /// The person's ID under every live key, the primary's first.
    pub(crate) fn issue_all(&self, kind: Kind, global: &GlobalId) -> Vec<LocalId> {
        self.keys().map(|key| key.issue(kind, global)).collect()
    }

    pub(crate) fn resolve(&self, kind: Kind, id: &str) -> Result<GlobalId, InvalidId> {
        let id = LocalId::parse(id)?;
        let key = self.keys().find(|key| key.version == id.version());
        key.ok_or(InvalidId)?.resolve(kind, &id)
    }

    /// A MAC over an ID and another name for its person, under the ID's key.
    pub(crate) fn seal(&self, id: &LocalId, name: &str) -> Option<String> {
        self.keys().find(|key| key.version == id.version())?.seal(id, name)
    }

    pub(crate) fn primary(&self) -> u8 {
        self.primary.version
    }

    /// Each version's fingerprint.
    pub(crate) fn fingerprints(&self) -> BTreeMap<u8, String> {
        self.keys().map(|key| (key.version, key.fingerprint())).collect()
    }

    /// The genuine local IDs that stand as words in `text`: each with its kind and its person.
    pub(crate) fn find_in<'t>(
        &self,
        text: &'t str,
    ) -> impl Iterator<Item = (&'t str, Kind, LocalId, GlobalId)> {
        text.split(|c: char| !c.is_ascii_alphanumeric()).filter_map(|word| {
            let id = LocalId::parse(word).ok()?;
            let resolve = |kind| Some((word, kind, id.clone(), self.resolve(kind, word).ok()?));
            resolve(Kind::Patient).or_else(|| resolve(Kind::Practitioner))
        })
    }

    /// The text with those of its IDs that are `wanted` moved to the primary key, if that changes it.
    pub(crate) fn rekey_in(
        &self,
        text: &str,
        wanted: impl Fn(Kind, &LocalId) -> bool,
    ) -> Option<String> {
        let old = self
            .find_in(text)
            .filter(|(_, kind, id, _)| id.version() != self.primary() && wanted(*kind, id));
        old.fold(None, |so_far: Option<String>, (word, kind, _, global)| {
            Some(
                so_far
                    .as_deref()
                    .unwrap_or(text)
                    .replace(word, &self.issue(kind, &global).encode()),
            )
        })
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.primary).chain(&self.others).map(AsRef::as_ref)
    }
}

fn field<'a, 'i, T>(
    table: &'a DeTable<'i>,
    field: &'static str,
    expected: &'static str,
    read: impl FnOnce(&'a DeValue<'i>) -> Option<T>,
) -> Result<T, KeyringError> {
    let value = table.get(field).and_then(|value| read(value.get_ref()));
    value.ok_or(KeyringError::Field { field, expected })
}

fn version(table: &DeTable<'_>, name: &'static str) -> Result<u8, KeyringError> {
    field(table, name, "a number from 1 to 255", |value| {
        let number = value.as_integer()?;
        u8::from_str_radix(number.as_str(), number.radix()).ok().filter(|&n| n > 0)
    })
}

fn hex<const N: usize>(value: &DeValue<'_>) -> Option<Zeroizing<[u8; N]>> {
    let text = value.as_str().filter(|text| text.len() == 2 * N)?;
    let mut bytes = Zeroizing::new([0; N]);
    HEX.decode_mut(text.as_bytes(), bytes.as_mut_slice()).ok()?;
    Some(bytes)
}

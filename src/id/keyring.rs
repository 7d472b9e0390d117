//! A context's keys, by version, and the text of `keyring.toml`.
//!
//! The text is picked apart field by field, because a TOML or serde error quotes
//! what it could not read, and here that is a key.

use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use std::fmt::Write;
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
pub(crate) struct Keyring {
    context: String,
    primary: Key,
    others: Vec<Key>,
    marked_public: bool,
}

impl Keyring {
    /// A keyring whose only key, version 1, is made of `secret`.
    pub(crate) fn from_secret(context: &str, prf: &[u8; 32], cipher: &[u8; 64]) -> Self {
        Self {
            context: context.to_owned(),
            primary: Key::new(1, context, prf, cipher),
            others: Vec::new(),
            marked_public: false,
        }
    }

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
        let mut keys = Vec::<Key>::new();
        let entries = field(table, "key", "a list of [[key]] tables", DeValue::as_array)?;
        keys.reserve_exact(entries.len());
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
            keys.push(Key::new(version, context, &prf, &cipher));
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

    pub(crate) fn to_toml(&self) -> Zeroizing<String> {
        // Sized up front: growing would leave copies of keys behind.
        let room = 256 + 6 * self.context.len() + 256 * self.keys().count();
        let mut text = Zeroizing::new(String::with_capacity(room));
        let context = toml::Value::from(self.context.as_str());
        let primary = self.primary.version;
        let _ = write!(text, "format = {FORMAT}\ncontext = {context}\nprimary = {primary}\n");
        if self.marked_public {
            text.push_str("public = true\n");
        }
        for key in self.keys() {
            let _ = write!(text, "\n[[key]]\nversion = {}\nprf = \"", key.version);
            HEX.encode_append(&key.prf, &mut text);
            text.push_str("\"\ncipher = \"");
            HEX.encode_append(&key.cipher, &mut text);
            text.push_str("\"\n");
        }
        text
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

    fn keys(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.primary).chain(&self.others)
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

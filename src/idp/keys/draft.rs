//! Changes to a keyring's text. Comments, and fields that this release does not know, are kept.

use anyhow::{Context as _, Result};
use data_encoding::HEXLOWER;
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, value};
use zeroize::Zeroizing;

use crate::protocol::keys::random;

pub(crate) struct Draft(DocumentMut);

fn now() -> Item {
    let now = format!("{:.0}", jiff::Timestamp::now());
    now.parse::<toml_edit::Datetime>().map_or_else(|_| value(now), value)
}

fn is_version(key: &Table, version: u8) -> bool {
    key.get("version").and_then(Item::as_integer) == Some(version.into())
}

impl Draft {
    /// A first keyring, whose one key is the primary.
    pub(crate) fn first(context: &str) -> Result<Self> {
        let mut draft = Self(DocumentMut::new());
        draft.0.extend([
            ("format", value(1)),
            ("context", value(context)),
            ("primary", value(1)),
            ("key", ArrayOfTables::new().into()),
        ]);
        draft.add(1)?;
        draft.promote(1)?;
        Ok(draft)
    }

    /// `text` has been read as a keyring. The parser's error would quote it, and is dropped.
    pub(crate) fn of(text: &str) -> Result<Self> {
        let mut document: DocumentMut = text.parse().ok().context("the keyring is not TOML")?;
        // `key = [{ … }]` says the same as `[[key]]`.
        if let Some(Ok(keys)) = document
            .get("key")
            .filter(|keys| keys.is_array())
            .cloned()
            .map(Item::into_array_of_tables)
        {
            document.remove("key");
            document.insert("key", keys.into());
        }
        Ok(Self(document))
    }

    fn keys(&mut self) -> Result<&mut ArrayOfTables> {
        self.0
            .get_mut("key")
            .and_then(Item::as_array_of_tables_mut)
            .context("the keyring has no [[key]]")
    }

    /// When a key was `created` or `promoted`, if the file says.
    pub(crate) fn date(&self, version: u8, event: &str) -> Option<String> {
        let key =
            self.0.get("key")?.as_array_of_tables()?.iter().find(|key| is_version(key, version))?;
        Some(key.get(event)?.as_datetime()?.to_string())
    }

    pub(crate) fn add(&mut self, version: u8) -> Result<()> {
        let (prf, cipher) = (
            HEXLOWER.encode(random::<32>().as_slice()),
            HEXLOWER.encode(random::<64>().as_slice()),
        );
        let key = [
            ("version", value(i64::from(version))),
            ("created", now()),
            ("prf", value(prf)),
            ("cipher", value(cipher)),
        ];
        self.keys()?.push(Table::from_iter(key));
        Ok(())
    }

    pub(crate) fn promote(&mut self, version: u8) -> Result<()> {
        self.keys()?
            .iter_mut()
            .filter(|key| is_version(key, version))
            .for_each(|key| drop(key.insert("promoted", now())));
        self.0.insert("primary", value(i64::from(version)));
        Ok(())
    }

    pub(crate) fn remove(&mut self, version: u8) -> Result<()> {
        self.keys()?.retain(|key| !is_version(key, version));
        Ok(())
    }

    pub(crate) fn text(&self) -> Zeroizing<String> {
        Zeroizing::new(self.0.to_string())
    }
}

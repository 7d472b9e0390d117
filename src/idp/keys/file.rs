//! The keyring on disk: plain or encrypted with age, changed only under a lock.

use age::armor::ArmoredReader;
use age::{IdentityFile, NoCallbacks, Recipient};
use anyhow::{Context as _, Result, ensure};
use std::fs::{File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use zeroize::Zeroizing;

use crate::config::{self, FilePath};
use crate::durable;
use crate::id::Keyring;

pub(crate) struct KeyringFile<'c> {
    pub(crate) path: PathBuf,
    /// The reference URI of the context that it must belong to.
    pub(in crate::idp) context: String,
    pub(in crate::idp) identity: Option<&'c FilePath>,
    pub(in crate::idp) recipients: &'c [String],
}

/// The right to change the keyring, until it is dropped or the process ends.
pub(crate) struct Locked<'f> {
    file: &'f KeyringFile<'f>,
    _lock: File,
}

#[expect(deprecated, reason = "X25519 is the kind that plain `age-keygen` makes")]
fn recipient(text: &str) -> Option<Box<dyn Recipient + Send>> {
    match text.parse::<age::pq::Recipient>() {
        Ok(quantum_safe) => Some(Box::new(quantum_safe)),
        Err(_) => Some(Box::new(text.parse::<age::x25519::Recipient>().ok()?)),
    }
}

impl KeyringFile<'_> {
    pub(crate) fn read(&self) -> Result<(Keyring, Zeroizing<String>)> {
        let bytes = config::read_bytes(&self.path)?;
        let is_encrypted = [&b"age-encryption.org/"[..], b"-----BEGIN AGE"]
            .iter()
            .any(|start| bytes.trim_ascii_start().starts_with(start));
        let bytes = if is_encrypted {
            self.decrypt(&bytes).with_context(|| self.path.display().to_string())?
        } else {
            bytes
        };
        let text = config::as_text(&bytes, &self.path)?;
        Ok((self.parse(&text).with_context(|| self.path.display().to_string())?, text))
    }

    fn parse(&self, text: &str) -> Result<Keyring> {
        let keyring = Keyring::parse(text)?;
        ensure!(
            keyring.context() == self.context,
            "it is the keyring of {}, and this is {}",
            keyring.context(),
            self.context
        );
        Ok(keyring)
    }

    fn identities(&self) -> Result<Option<IdentityFile<NoCallbacks>>> {
        let parse = |text: &str| {
            IdentityFile::from_buffer(text.as_bytes())
                .ok()
                .context("expected age identities, as from `age-keygen`")
        };
        self.identity.map(|path| config::read_with(path, parse)).transpose()
    }

    fn decrypt(&self, bytes: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let identities = self
            .identities()?
            .context("it is encrypted; name its age identity file in `keyring_identity`")?
            .into_identities()?;
        let decryptor = age::Decryptor::new_buffered(ArmoredReader::new(bytes.trim_ascii_start()))
            .context("it is not a whole age file")?;
        let mut reader = decryptor
            .decrypt(identities.iter().map(|identity| &**identity as _))
            .context("`keyring_identity` does not open it")?;
        let mut plain = Zeroizing::new(Vec::with_capacity(bytes.len() + 32));
        reader.read_to_end(&mut plain).context("it is damaged")?;
        Ok(plain)
    }

    /// The file's bytes for this text. It is encrypted if there is an identity to open it with.
    fn encode(&self, text: &str) -> Result<Zeroizing<Vec<u8>>> {
        let Some(identities) = self.identities()? else {
            ensure!(
                self.recipients.is_empty(),
                "`keyring_recipients` needs `keyring_identity`, or the IdP could not open the keyring"
            );
            return Ok(Zeroizing::new(text.into()));
        };
        let mut recipients = identities.to_recipients()?;
        for text in self.recipients {
            recipients.push(
                recipient(text)
                    .context("`keyring_recipients` holds what is not an age recipient")?,
            );
        }
        let mut writer =
            age::Encryptor::with_recipients(recipients.iter().map(|recipient| &**recipient as _))?
                .wrap_output(Vec::new())?;
        writer.write_all(text.as_bytes())?;
        let bytes = writer.finish()?;
        ensure!(
            *self.decrypt(&bytes)? == text.as_bytes(),
            "the encrypted keyring would not open again"
        );
        Ok(Zeroizing::new(bytes))
    }

    /// Waits for any other command to finish. `waiting` is called if there is one.
    pub(crate) fn lock(&self, waiting: impl FnOnce()) -> Result<Locked<'_>> {
        let mut path = durable::real_path(&self.path).into_os_string();
        path.push(".lock");
        let lock = || -> std::io::Result<File> {
            let lock = File::open(&path)
                .or_else(|_| File::options().append(true).create(true).mode(0o644).open(&path))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => waiting(),
                other => other?,
            }
            lock.lock()?;
            // A draft that a killed command left may hold a key that is about to be retired.
            durable::remove_drafts(&self.path).map(|()| lock)
        };
        Ok(Locked {
            file: self,
            _lock: lock().with_context(|| format!("cannot lock {}", self.path.display()))?,
        })
    }
}

impl Locked<'_> {
    /// Writes a keyring that is known to open.
    pub(crate) fn write(&self, text: &str) -> Result<Keyring> {
        let (keyring, bytes) = (
            self.file.parse(text).context("the new keyring would not open")?,
            self.file.encode(text)?,
        );
        durable::replace(&self.file.path, |file| {
            file.write_all(&bytes)
                .with_context(|| format!("cannot write {}", self.file.path.display()))
        })?;
        Ok(keyring)
    }
}

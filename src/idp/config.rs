//! `idp.toml`. The example in `config/` explains each key.

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU64, NonZeroUsize};
use std::sync::Arc;

use super::Binding;
use super::keys::KeyringFile;
use crate::config::{self, FilePath, LogLevel, positive};
use crate::fhir::url::Base;
use crate::id::Keyring;
use crate::net::repository::RepositoryConfig;
use crate::net::tls::{Peer, TlsFiles};
use crate::protocol::federation::{Context, Federation};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    context: String,
    pub(crate) listen: SocketAddr,
    #[serde(default)]
    pub(crate) log: LogLevel,
    federation: FilePath,
    keyring: FilePath,
    keyring_identity: Option<FilePath>,
    #[serde(default)]
    keyring_recipients: Vec<String>,
    /// The URLs of the other replicas, for `crossward keys` to ask.
    #[serde(default)]
    pub(super) replicas: Vec<Base>,
    #[serde(default)]
    pub(super) allow_public_keyring: bool,
    pub(super) signing_key: FilePath,
    pub(super) exchange_keys: Vec<FilePath>,
    pub(crate) policies: Option<FilePath>,
    pub(super) sections: Option<FilePath>,
    pub(super) tls: TlsFiles,
    #[serde(default)]
    pub(crate) binding: Binding,
    pub(crate) repository: Option<RepositoryConfig>,
    #[serde(default)]
    client: Vec<Client>,
    #[serde(default)]
    pub(super) believe: Vec<Belief>,
    #[serde(default)]
    pub(super) limits: Limits,
}

/// One of the hospital's own systems.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Client {
    certificate_name: String,
    rights: Vec<Right>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Right {
    Token,
    Enrol,
    Consent,
    Event,
    Desk,
}

/// For which roles and purposes another context's word is taken. `*` is any.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Belief {
    pub(super) context: String,
    roles: Vec<String>,
    purposes: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Limits {
    pub(super) token_seconds: NonZeroU16,
    pub(super) grant_seconds: NonZeroU16,
    pub(super) ids_per_call: NonZeroUsize,
    pub(super) ids_per_grant: NonZeroUsize,
    pub(super) repository_seconds: NonZeroU64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            token_seconds: positive!(300),
            grant_seconds: positive!(600),
            ids_per_call: positive!(1000),
            ids_per_grant: positive!(10_000),
            repository_seconds: positive!(8),
        }
    }
}

impl Config {
    /// The federation, and this context in it.
    pub(crate) fn membership(&self) -> Result<(Federation, Arc<Context>)> {
        let path = self.federation.relative();
        let federation: Federation = config::from_file(&path)?;
        let context = federation.context(&self.context).cloned();
        Ok((
            federation,
            context
                .with_context(|| format!("{} has no context `{}`", path.display(), self.context))?,
        ))
    }

    pub(crate) fn keyring_file(&self, context: &Context) -> KeyringFile<'_> {
        let (identity, recipients) = (self.keyring_identity.as_ref(), &self.keyring_recipients);
        KeyringFile {
            path: self.keyring.relative(),
            context: context.reference.clone(),
            identity,
            recipients,
        }
    }

    /// What it takes to issue and resolve IDs: the federation, this context, and its keyring.
    pub(crate) fn identity(&self) -> Result<(Federation, Arc<Context>, Keyring)> {
        let (federation, context) = self.membership()?;
        let (keyring, _) = self.keyring_file(&context).read()?;
        Ok((federation, context, keyring))
    }

    pub(crate) fn refuse_public(&self, keyring: &Keyring) -> Result<()> {
        ensure!(
            self.allow_public_keyring || !keyring.is_public(),
            "{} is a public keyring, with which anyone could reverse every ID; use keys of your own, \
             or set `allow_public_keyring = true` if this is a test",
            self.keyring.relative().display(),
        );
        Ok(())
    }

    /// The name under which this certificate has this right.
    pub(super) fn client_with(&self, peer: &Peer, right: Right) -> Option<&str> {
        let is_peer = |client: &&Client| {
            peer.names.iter().any(|name| name.eq_ignore_ascii_case(&client.certificate_name))
        };
        let client =
            self.client.iter().filter(is_peer).find(|client| client.rights.contains(&right))?;
        Some(&client.certificate_name)
    }

    pub(super) fn believes(&self, context: &str, role: &str, purpose: &str) -> bool {
        let allows =
            |list: &[String], code: &str| list.iter().any(|item| item == "*" || item == code);
        context == self.context
            || self.believe.iter().any(|belief| {
                belief.context == context
                    && allows(&belief.roles, role)
                    && allows(&belief.purposes, purpose)
            })
    }
}

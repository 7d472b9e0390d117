//! The identity provider: issues and reverses one hospital's IDs, and decides who
//! may see its records.

mod config;
mod directory;
mod enrol;
mod facts;
mod issue;
pub(crate) mod keys;
mod quota;
mod records;
mod resolve;
mod routes;
mod token;

use anyhow::{Context as _, Result, ensure};
use std::sync::Arc;

use crate::config::read_with;
use crate::net::reload::Role;
use crate::net::serve::{Handler, Site};
use crate::policy::{Policies, SHIPPED_POLICIES, SHIPPED_SECTIONS};
use crate::protocol::envelope::Sealer;
use crate::protocol::federation::{Context, Federation};
use crate::protocol::keys::{ExchangeKey, SigningKey};
pub(crate) use config::Config;
pub(crate) use directory::{Binding, Directory};
pub(crate) use enrol::Skip;
use quota::Quota;

pub(crate) struct Idp {
    config: Config,
    federation: Federation,
    context: Arc<Context>,
    directory: Directory,
    signing_key: SigningKey,
    sealer: Sealer,
    policies: Policies,
    quota: Arc<Quota>,
}

impl Idp {
    /// Loads and checks all that the configuration names.
    fn new(config: Config, before: Option<&Self>) -> Result<Self> {
        let (federation, context, keyring) = config.identity()?;
        config.refuse_public(&keyring)?;
        if let Some(before) = before.map(|before| before.directory.keyring.fingerprints()) {
            let is_related = keyring
                .fingerprints()
                .iter()
                .any(|(version, print)| before.get(version) == Some(print));
            ensure!(
                is_related,
                "the keyring has none of the keys in use, and would orphan every record; if that is meant, restart the IdP"
            );
        }
        if let Some(belief) =
            config.believe.iter().find(|belief| federation.context(&belief.context).is_none())
        {
            anyhow::bail!(
                "`believe` names `{}`, which is not a context of the federation",
                belief.context
            );
        }
        let signing_key = read_with(&config.signing_key, SigningKey::from_pem)?;
        ensure!(
            context.signing_keys.contains(&signing_key.public),
            unlisted("signing_keys", &signing_key.public.encode())
        );
        let keys = config
            .exchange_keys
            .iter()
            .map(|path| read_with(path, ExchangeKey::from_pem))
            .collect::<Result<Vec<_>>>()?;
        let sealing = &keys.first().context("`exchange_keys` is empty")?.public;
        ensure!(
            context.exchange_keys.contains(sealing),
            unlisted("exchange_keys", &sealing.encode())
        );

        let sections = match &config.sections {
            Some(path) => crate::config::from_file(&path.relative())?,
            None => toml::from_str(SHIPPED_SECTIONS)?,
        };
        let parse = |text: &str| {
            Policies::parse(text, sections, &keyring, |name| federation.context(name).is_some())
        };
        let policies = match &config.policies {
            Some(path) => read_with(path, parse)?,
            None => parse(SHIPPED_POLICIES)?,
        };
        Ok(Self {
            sealer: Sealer { context: context.clone(), keys },
            directory: Directory::new(&config, keyring, federation.systems.clone())?,
            quota: before.map(|before| before.quota.clone()).unwrap_or_default(),
            config,
            federation,
            context,
            signing_key,
            policies,
        })
    }
}

impl Role for Idp {
    type Config = Config;

    fn load(config: Config, before: Option<&Self>) -> Result<Self> {
        Self::new(config, before)
    }

    fn site(self: &Arc<Self>) -> Result<Site> {
        Ok(Site {
            tls: Some(self.config.tls.server()?),
            handler: Handler::new(routes::router(self.clone())),
        })
    }
}

fn unlisted(list: &str, key: &str) -> String {
    format!(
        "the federation does not list this IdP's key among the context's `{list}`; add \"{key}\""
    )
}

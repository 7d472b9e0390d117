//! The identity provider: issues and reverses one hospital's IDs, and decides who
//! may see its records.

mod config;
mod directory;
mod enrol;
mod facts;
mod issue;
mod quota;
mod records;
mod resolve;
mod routes;
mod token;

use anyhow::{Context as _, Result, ensure};
use std::sync::Arc;
use tokio::net::TcpListener;

use crate::config::read_with;
use crate::net::serve::{Handler, Server};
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
    quota: Quota,
}

impl Idp {
    /// Loads and checks all that the configuration names.
    pub(crate) fn new(config: Config) -> Result<Self> {
        let (federation, context, keyring) = config.identity()?;
        config.refuse_public(&keyring)?;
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
            quota: Quota::default(),
            config,
            federation,
            context,
            signing_key,
            policies,
        })
    }

    pub(crate) fn serve(self, listener: TcpListener) -> Result<Server> {
        let tls = self.config.tls.server()?;
        Server::start(listener, Some(tls), Handler::new(routes::router(Arc::new(self))))
    }
}

fn unlisted(list: &str, key: &str) -> String {
    format!(
        "the federation does not list this IdP's key among the context's `{list}`; add \"{key}\""
    )
}

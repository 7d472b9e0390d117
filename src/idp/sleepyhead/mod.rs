//! Sleepyhead credentials at the IdP: keeping them, the events that wake them, and SIP and SAML.
//! `policy::sleepyhead` has the rules.

mod consent;
mod credentials;
mod queue;
mod receive;
mod relay;
mod routes;
mod saml;
mod sip;

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;

use super::Config;
use super::store::{Handle, Kept};
use crate::config::{FilePath, positive, read_with};
use crate::policy::sleepyhead::Waking;
use crate::protocol::Time;
use crate::protocol::federation::{Context, Federation};
use crate::protocol::saml::{Issuer, SamlKey};
use queue::Queue;
pub(super) use routes::router;

/// The `[events]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct EventsConfig {
    pub(super) trusted_sources: BTreeSet<String>,
    notifiers: NonZeroUsize,
    capacity: NonZeroUsize,
    stale_seconds: NonZeroU32,
    sip_listen: Option<SocketAddr>,
}

impl Default for EventsConfig {
    fn default() -> Self {
        Self {
            trusted_sources: BTreeSet::new(),
            notifiers: positive!(16),
            capacity: positive!(1024),
            stale_seconds: positive!(3600),
            sip_listen: None,
        }
    }
}

/// The `[saml]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SamlConfig {
    key: FilePath,
    certificate: FilePath,
    #[serde(default)]
    issuer: Vec<IssuerConfig>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct IssuerConfig {
    entity_id: String,
    certificate: FilePath,
}

/// What an IdP holds for all this. The queue and the listener outlive a reload.
pub(super) struct Sleepyhead {
    queue: Arc<Queue>,
    saml: Option<(SamlKey, Vec<Issuer>)>,
    pub(super) sip: Option<Arc<sip::Listener>>,
}

impl Sleepyhead {
    pub(super) fn new(
        config: &Config,
        federation: &Federation,
        context: &Context,
        before: Option<&Self>,
    ) -> Result<Self> {
        let events = &config.events;
        if let Some(name) = events.trusted_sources.iter().find(|name| !federation.has_had(name)) {
            anyhow::bail!(
                "`events.trusted_sources` names `{name}`, which is not a context of the federation"
            );
        }
        ensure!(
            events.notifiers <= events.capacity,
            "`events.capacity` counts what the notifiers are serving, so it cannot be less than `events.notifiers`"
        );
        Ok(Self {
            queue: before.map(|before| before.queue.clone()).unwrap_or_default(),
            saml: config.saml.as_ref().map(|saml| saml.load(context)).transpose()?,
            sip: None,
        })
    }

    /// Starts the SIP listener, or takes over the one that runs.
    pub(super) fn listen(&mut self, config: &Config, before: Option<&Self>) -> Result<()> {
        let address = config.events.sip_listen;
        self.sip = match before {
            Some(before) => before.sip.clone(),
            None => address.map(sip::Listener::start).transpose().context("`events.sip_listen`")?,
        };
        ensure!(
            self.sip.as_ref().map(|sip| sip.configured) == address,
            "`events.sip_listen` has changed, which takes a restart"
        );
        Ok(())
    }
}

impl SamlConfig {
    fn load(&self, context: &Context) -> Result<(SamlKey, Vec<Issuer>)> {
        let issuer = |entity_id: &str, path| {
            read_with(path, |pem| Issuer::new(entity_id, pem).map_err(anyhow::Error::msg))
        };
        let own = issuer(&context.reference, &self.certificate)?;
        let key = read_with(&self.key, |pem| SamlKey::new(own, pem).map_err(anyhow::Error::msg))?;
        Ok((
            key,
            self.issuer
                .iter()
                .map(|one| issuer(&one.entity_id, &one.certificate))
                .collect::<Result<_>>()?,
        ))
    }
}

impl Config {
    /// Whether a context is on the hospital's trust list. Its own always is.
    fn trusts(&self, source: &str) -> bool {
        source == self.context || self.events.trusted_sources.contains(source)
    }

    /// A credential's waking, if it holds now: its source may since have been struck off the list.
    pub(super) fn waking_of<'k>(&self, kept: &'k Kept, now: Time) -> Option<&'k Waking<Handle>> {
        kept.state
            .waking
            .as_ref()
            .filter(|waking| !waking.has_lapsed(now) && self.trusts(&waking.event.source))
    }
}

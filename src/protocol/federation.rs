//! `federation.toml`: who the members are. It is public, and the same everywhere.

use serde::Deserialize;
use std::sync::Arc;

use super::keys::{ExchangePublicKey, VerifyingKey};
use crate::fhir::url::Base;
use crate::id::Systems;

#[derive(Deserialize)]
#[serde(try_from = "File")]
pub(crate) struct Federation {
    pub(crate) systems: Arc<Systems>,
    gateways: Vec<GatewayEntry>,
    contexts: Vec<Arc<Context>>,
    /// The names of contexts that have left while this process ran.
    former: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: u8,
    system: Systems,
    #[serde(default)]
    gateway: Vec<GatewayEntry>,
    #[serde(default)]
    context: Vec<Context>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GatewayEntry {
    pub(crate) name: String,
    pub(crate) url: Base,
    /// A DNS name in its certificate.
    pub(crate) certificate_name: String,
}

/// One organisation's ID space.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Context {
    pub(crate) name: String,
    pub(crate) reference: String,
    pub(crate) idp_url: Base,
    /// A certificate with a DNS name at or under this one speaks for the context.
    pub(crate) certificate_domain: String,
    pub(crate) signing_keys: Vec<VerifyingKey>,
    /// Envelopes are sealed for the first, and may come from any.
    pub(crate) exchange_keys: Vec<ExchangePublicKey>,
    gateways: Vec<String>,
}

fn is_within(name: &str, domain: &str) -> bool {
    let parts = name.len().checked_sub(domain.len()).and_then(|at| name.split_at_checked(at));
    parts.is_some_and(|(front, end)| {
        end.eq_ignore_ascii_case(domain) && (front.is_empty() || front.ends_with('.'))
    })
}

/// The one item that passes, if just one does.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

impl TryFrom<File> for Federation {
    type Error = String;

    fn try_from(file: File) -> Result<Self, String> {
        if file.format != 1 {
            return Err(format!("its format is {}, and this release reads format 1", file.format));
        }
        for gateway in &file.gateway {
            let same = |other: &&GatewayEntry| {
                other.name == gateway.name
                    || other.certificate_name.eq_ignore_ascii_case(&gateway.certificate_name)
            };
            if only(file.gateway.iter().filter(same)).is_none() || !gateway.url.is_tls() {
                return Err(format!(
                    "gateway `{}` needs an https `url`, and a `name` and a `certificate_name` of its own",
                    gateway.name
                ));
            }
        }
        let is_shared = |gateway: &&GatewayEntry| {
            file.context.iter().any(|context| {
                context.idp_url.host().eq_ignore_ascii_case(&gateway.certificate_name)
            })
        };
        if let Some(gateway) = file.gateway.iter().find(is_shared) {
            return Err(format!(
                "gateway `{}`: its `certificate_name` is the host of an IdP, whose certificate would pass for it",
                gateway.name
            ));
        }
        for context in &file.context {
            context
                .check(&file)
                .map_err(|problem| format!("context `{}`: {problem}", context.name))?;
        }
        Ok(Self {
            systems: Arc::new(file.system),
            gateways: file.gateway,
            contexts: file.context.into_iter().map(Arc::new).collect(),
            former: Vec::new(),
        })
    }
}

impl Context {
    fn check(&self, file: &File) -> Result<(), String> {
        let is_word = self
            .name
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        let clashes = |other: &&Self| {
            other.name == self.name
                || other.reference == self.reference
                || is_within(&other.certificate_domain, &self.certificate_domain)
        };
        let unknown = self
            .gateways
            .iter()
            .find(|name| file.gateway.iter().all(|gateway| gateway.name != **name));
        if !is_word || matches!(self.name.as_str(), "" | "all") {
            Err("`name` must be lower-case letters, digits and hyphens, and not `all`".into())
        } else if !self.reference.contains(':') || self.reference.contains(['\0', '|', ' ']) {
            Err("`reference` must be a URI".into())
        } else if only(file.context.iter().filter(clashes)).is_none() {
            Err("its `name`, `reference` or `certificate_domain` overlaps another context's".into())
        } else if !self.idp_url.is_tls() {
            Err("`idp_url` must be https".into())
        } else if self.signing_keys.is_empty() || self.exchange_keys.is_empty() {
            Err("`signing_keys` and `exchange_keys` each need a key".into())
        } else {
            unknown.map_or(Ok(()), |name| {
                Err(format!("`gateways` names `{name}`, which is not declared"))
            })
        }
    }

    pub(crate) fn is_served_by(&self, gateway: &str) -> bool {
        self.gateways.iter().any(|name| name == gateway)
    }
}

impl Federation {
    pub(crate) fn context(&self, name: &str) -> Option<&Arc<Context>> {
        self.contexts.iter().find(|context| context.name == name)
    }

    /// Notes who has left since `before`, and gives their names.
    pub(crate) fn succeed(&mut self, before: &Self) -> &[String] {
        let names = before.contexts.iter().map(|context| &context.name).chain(&before.former);
        self.former = names.filter(|name| self.context(name).is_none()).cloned().collect();
        &self.former
    }

    /// Whether configuration may name it. To refuse a file that names one who has left would keep them in.
    pub(crate) fn has_had(&self, name: &str) -> bool {
        self.context(name).is_some() || self.former.iter().any(|former| former == name)
    }

    pub(crate) fn contexts(&self) -> impl Iterator<Item = &Arc<Context>> {
        self.contexts.iter()
    }

    pub(crate) fn gateways(&self) -> impl Iterator<Item = &GatewayEntry> {
        self.gateways.iter()
    }

    pub(crate) fn gateway(&self, name: &str) -> Option<&GatewayEntry> {
        self.gateways.iter().find(|gateway| gateway.name == name)
    }

    /// The context of a certificate with these DNS names. One that fits two fits none.
    pub(crate) fn context_of(&self, names: &[String]) -> Option<&Arc<Context>> {
        only(self.contexts.iter().filter(|context| {
            names.iter().any(|name| is_within(name, &context.certificate_domain))
        }))
    }

    /// The gateway that a certificate with these DNS names belongs to.
    pub(crate) fn gateway_of(&self, names: &[String]) -> Option<&GatewayEntry> {
        only(self.gateways.iter().filter(|gateway| {
            names.iter().any(|name| name.eq_ignore_ascii_case(&gateway.certificate_name))
        }))
    }
}

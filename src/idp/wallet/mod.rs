//! The patient's wallet (Santos-Pereira and others): enrolment at the desk, asking and granting,
//! notices, and the pages. `policy::wallet` has the rules.

mod asks;
mod chores;
mod desk;
mod fetch;
mod grants;
mod routes;
mod rows;
mod web;
mod xmpp;

use anyhow::{Context as _, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use serde::Deserialize;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use super::{Config, Idp};
use crate::config::{FilePath, from_file, positive};
use crate::fhir::url::Base;
use crate::net::serve::{Handler, Site};
use crate::net::tls::{Peer, ServerTls, certificates};
use crate::policy::Sections;
use crate::policy::wallet::Roles;
use crate::protocol::keys::random;
use crate::protocol::messages::{Cause, Problem};
pub(super) use chores::run as run_chores;
pub(crate) use grants::{Granted, Held};
pub(super) use routes::router;
pub(super) use rows::Happening;

const SHIPPED_ROLES: &str = include_str!("../../../config/roles.toml");

/// The `[wallet]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct WalletConfig {
    pub(crate) url: Base,
    pub(crate) listen: Option<SocketAddr>,
    certificate: Option<FilePath>,
    key: Option<FilePath>,
    roles: Option<FilePath>,
    session_seconds: Option<NonZeroU16>,
    code_seconds: Option<NonZeroU16>,
    xmpp: Option<xmpp::XmppConfig>,
}

pub(super) struct Wallets {
    /// As a browser writes it.
    origin: Base,
    tls: Option<Arc<ServerTls>>,
    roles: Roles,
    session_seconds: i64,
    /// How long a QR code or a passkey's challenge is good.
    code_seconds: i64,
    xmpp: Option<xmpp::Account>,
    /// The IdP's own certificate, to which the tokens that it reads with are bound.
    own: Peer,
    /// For what can be made to write without a session: each context's asks, and computers that wait.
    rate: DefaultKeyedRateLimiter<String>,
}

impl Wallets {
    pub(super) fn new(config: &Config, own: &WalletConfig, sections: &Sections) -> Result<Self> {
        let (url, host) = (&own.url, own.url.host().to_ascii_lowercase());
        ensure!(
            url.path().is_empty()
                && url.ip_address().is_none()
                && (url.is_tls() || host == "localhost"),
            "`url` must be https with a DNS name, or http://localhost, and have no path: passkeys work nowhere else"
        );
        let (scheme, usual) = if url.is_tls() { ("https", 443) } else { ("http", 80) };
        let port = if url.port() == usual { String::new() } else { format!(":{}", url.port()) };
        ensure!(
            own.certificate.is_some() == own.key.is_some(),
            "`certificate` and `key` go together"
        );
        let roles: Roles = match &own.roles {
            Some(path) => from_file(&path.relative())?,
            None => toml::from_str(SHIPPED_ROLES)?,
        };
        ensure!(
            roles.format == 1,
            "`roles`: its format is {}, and this release reads format 1",
            roles.format
        );
        let mut named = roles
            .group
            .iter()
            .flat_map(|group| &group.role)
            .flat_map(|role| role.sections.values().flatten());
        if let Some(name) = named.find(|name| own.roles.is_some() && !sections.has(name)) {
            anyhow::bail!("`roles`: there is no section `{name}`");
        }
        let seconds = |given: Option<NonZeroU16>, default| {
            given.map_or(default, |seconds| seconds.get().into())
        };
        Ok(Self {
            origin: format!("{scheme}://{host}{port}")
                .parse()
                .ok()
                .context("`url` is not an origin")?,
            tls: url
                .is_tls()
                .then(|| config.tls.for_browsers(own.certificate.as_ref().zip(own.key.as_ref())))
                .transpose()?,
            roles,
            session_seconds: seconds(own.session_seconds, 900),
            code_seconds: seconds(own.code_seconds, 300),
            xmpp: own.xmpp.as_ref().map(xmpp::Account::new).transpose().context("`xmpp`")?,
            own: certificates(&config.tls.certificate)?
                .first()
                .and_then(Peer::of)
                .context("`tls.certificate` cannot be read")?,
            rate: RateLimiter::keyed(Quota::per_second(positive!(5)).allow_burst(positive!(100))),
        })
    }
}

impl Idp {
    fn wallets(&self) -> Result<&Wallets, Problem> {
        self.wallets.as_ref().ok_or_else(|| {
            Cause::NotFound.because("this IdP has no `[wallet]` in its configuration")
        })
    }

    pub(super) fn wallet_site(self: &Arc<Self>) -> Option<Arc<Site>> {
        let tls = self.wallets.as_ref()?.tls.clone();
        Some(Arc::new(Site {
            tls,
            settings: self.config.server,
            ..Site::plain(Handler::new(web::router(self.clone())))
        }))
    }
}

/// 144 random bits.
fn secret() -> String {
    BASE64URL_NOPAD.encode(random::<18>().as_slice())
}

fn digits(count: u32) -> String {
    format!("{:01$}", u64::from_le_bytes(*random()) % 10_u64.pow(count), count as usize)
}

fn qr_svg(url: &str) -> Result<String, Problem> {
    let code = qrcode::QrCode::new(url).map_err(|error| Cause::Unavailable.because(error))?;
    Ok(code.render::<qrcode::render::svg::Color<'_>>().min_dimensions(280, 280).build())
}

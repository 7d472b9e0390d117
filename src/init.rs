//! The files of a new member of a federation, which `init` and `demo` both write.

use anyhow::Result;
use zeroize::Zeroizing;

use crate::idp::keys::Draft;
use crate::protocol::keys::{ExchangeKey, SigningKey};

const EXAMPLE_FEDERATION: &str = include_str!("../config/federation.toml");

/// A name, and what the file holds.
pub(crate) type File = (String, Zeroizing<String>);

/// As a TOML string.
pub(crate) fn quoted(text: &str) -> toml::Value {
    text.into()
}

/// A federation with the example's global ID systems, and no member.
pub(crate) fn federation() -> Result<String> {
    let mut federation: toml_edit::DocumentMut = EXAMPLE_FEDERATION.parse()?;
    federation.retain(|key, _| matches!(key, "format" | "system"));
    Ok(federation.to_string())
}

pub(crate) fn gateway_entry(name: &str, url: &str, certificate_name: &str) -> String {
    let [name, url, certificate_name] = [name, url, certificate_name].map(quoted);
    format!("\n[[gateway]]\nname = {name}\nurl = {url}\ncertificate_name = {certificate_name}\n")
}

pub(crate) fn tls(stem: &str, ca: &str) -> String {
    format!("[tls]\ncertificate = \"{stem}.pem\"\nkey = \"{stem}.key\"\nca = \"{ca}\"\n")
}

pub(crate) struct NewContext<'a> {
    pub(crate) name: &'a str,
    pub(crate) reference: &'a str,
    pub(crate) url: &'a str,
    pub(crate) domain: &'a str,
    pub(crate) gateway: &'a str,
}

impl NewContext<'_> {
    /// Its entry for `federation.toml`, and its new keys.
    pub(crate) fn keys(&self) -> Result<(String, [File; 3])> {
        let (signing, exchange) = (SigningKey::generate_pem()?, ExchangeKey::generate_pem());
        let [name, reference, url, domain, gateway] =
            [self.name, self.reference, self.url, self.domain, self.gateway].map(quoted);
        let entry = format!(
            r#"
[[context]]
name = {name}
reference = {reference}
idp_url = {url}
certificate_domain = {domain}
signing_keys = ["{}"]
exchange_keys = ["{}"]
gateways = [{gateway}]
"#,
            SigningKey::from_pem(&signing)?.public.encode(),
            ExchangeKey::from_pem(&exchange)?.public.encode(),
        );
        let files = [
            ("signing.key", signing),
            ("exchange.key", exchange),
            ("keyring.toml", Draft::first(self.reference)?.text()),
        ];
        Ok((entry, files.map(|(name, content)| (name.into(), content))))
    }
}

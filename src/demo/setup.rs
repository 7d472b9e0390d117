//! The keys, certificates and configuration of a new demo federation.

use anyhow::Result;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use zeroize::Zeroizing;

use super::folder::embedded_url;
use super::pki::{self, Authority, Credential};
use super::{CONTEXTS, HOSPITALS};
use crate::init::{self, File, NewContext, tls};
use crate::policy::{SHIPPED_POLICIES, SHIPPED_PURPOSES, SHIPPED_SECTIONS};
use crate::protocol::keys::SigningKey;
use crate::protocol::page::PageKey;

#[derive(Default)]
struct Files(Vec<File>);

impl Files {
    fn add(&mut self, name: impl Into<String>, content: impl Into<Zeroizing<String>>) {
        self.0.push((name.into(), content.into()));
    }

    fn add_credential(&mut self, stem: &str, (certificate, key): Credential) {
        self.add(format!("{stem}.pem"), certificate);
        self.add(format!("{stem}.key"), key);
    }
}

/// Every file of the folder, by its path there.
pub(super) fn files(
    gateway: SocketAddr,
    idps: &[(&str, SocketAddr)],
    embedded: &BTreeMap<String, SocketAddr>,
    wallets: &BTreeMap<&str, u16>,
) -> Result<Vec<File>> {
    let (authority, mut files) = (Authority::new()?, Files::default());
    files.add_credential("ca", authority.own());
    files.add_credential("gateway", authority.server("gateway.example")?);
    files.add("gateway-signing.key", SigningKey::generate_pem()?);
    files.add("gateway-page.key", PageKey::generate_hex());
    files.add("gateway.toml", gateway_toml(gateway, embedded)?);

    let url = |address: SocketAddr| format!("https://localhost:{}", address.port());
    let mut federation =
        init::federation()? + &init::gateway_entry("gateway", &url(gateway), "gateway.example");
    for &(name, listen) in idps {
        let (reference, domain) = (format!("urn:example:{name}"), format!("{name}.example"));
        let (entry, keys) = NewContext {
            name,
            reference: &reference,
            url: &url(listen),
            domain: &domain,
            gateway: "gateway",
        }
        .keys()?;
        federation.push_str(&entry);
        keys.into_iter().for_each(|(file, content)| files.add(format!("{name}/{file}"), content));
        files.add(format!("{name}/policies.cedar"), SHIPPED_POLICIES.to_owned());
        files.add(format!("{name}/purposes.toml"), SHIPPED_PURPOSES.to_owned());
        files.add(format!("{name}/sections.toml"), SHIPPED_SECTIONS.to_owned());
        // The demo listens for the wallet itself, so that a second IdP can run from the same file.
        let wallet = wallets
            .get(name)
            .map(|port| format!("\n[wallet]\nurl = \"http://localhost:{port}\"\n"));
        files.add(
            format!("{name}/idp.toml"),
            idp_toml(name, listen, embedded.get(name))? + &wallet.unwrap_or_default(),
        );
        if HOSPITALS.contains(&name) {
            files.add_credential(&format!("{name}/saml"), pki::saml(name)?);
        }
        files.add(format!("{name}/client.toml"), client_toml(name));
        files.add_credential(
            &format!("{name}/idp"),
            authority.server(&format!("idp.{name}.example"))?,
        );
        files.add_credential(
            &format!("{name}/client"),
            authority.client(&format!("ehr.{name}.example"))?,
        );
    }
    files.add("federation.toml", federation);
    Ok(files.0)
}

fn gateway_toml(listen: SocketAddr, embedded: &BTreeMap<String, SocketAddr>) -> Result<String> {
    let mut text = format!(
        r#"name = "gateway"
listen = "{listen}"
federation = "federation.toml"
signing_keys = ["gateway-signing.key"]
page_keys = ["gateway-page.key"]

{}"#,
        tls("gateway", "ca.pem"),
    );
    for (name, address) in embedded {
        write!(text, "\n[repository.{name}]\nurl = \"{}\"\n", embedded_url(*address))?;
    }
    Ok(text)
}

fn idp_toml(name: &str, listen: SocketAddr, repository: Option<&SocketAddr>) -> Result<String> {
    let mut text = format!(
        r#"context = "{name}"
listen = "{listen}"
federation = "../federation.toml"
keyring = "keyring.toml"
signing_key = "signing.key"
exchange_keys = ["exchange.key"]
policies = "policies.cedar"
purposes = "purposes.toml"
sections = "sections.toml"

{}
[[client]]
certificate_name = "ehr.{name}.example"
rights = ["token", "enrol", "consent", "event", "desk", "decide"]

[events]
trusted_sources = {:?}
sip_listen = "127.0.0.1:0"
"#,
        tls("idp", "../ca.pem"),
        Vec::from_iter(CONTEXTS.into_iter().filter(|other| *other != name)),
    );
    if let Some(address) = repository {
        write!(text, "\n[repository]\nurl = \"{}\"\n", embedded_url(*address))?;
        text.push_str("\n[saml]\nkey = \"saml.key\"\ncertificate = \"saml.pem\"\n");
        for other in HOSPITALS.into_iter().filter(|other| *other != name) {
            write!(
                text,
                "\n[[saml.issuer]]\nentity_id = \"urn:example:{other}\"\ncertificate = \"../{other}/saml.pem\"\n"
            )?;
        }
        let hospitals =
            HOSPITALS.into_iter().filter(|other| *other != name).map(|other| (other, "*", "*"));
        for (context, role, purpose) in hospitals.chain([("ambulance", "paramedic", "ETREAT")]) {
            write!(
                text,
                "\n[[believe]]\ncontext = \"{context}\"\nroles = [\"{role}\"]\npurposes = [\"{purpose}\"]\n"
            )?;
        }
    }
    Ok(text)
}

fn client_toml(name: &str) -> String {
    format!(
        "context = \"{name}\"\ngateway = \"gateway\"\nfederation = \"../federation.toml\"\n\n{}",
        tls("client", "../ca.pem")
    )
}

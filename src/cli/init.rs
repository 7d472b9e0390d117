//! `crossward init`.

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use rcgen::{
    CertificateParams, DnType, ExtendedKeyUsagePurpose as Usage, KeyPair, KeyUsagePurpose,
};
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::print;
use crate::durable;
use crate::fhir::url::Base;
use crate::init::{self, File, NewContext, quoted, tls};
use crate::protocol::federation::Federation;
use crate::protocol::keys::SigningKey;
use crate::protocol::page::PageKey;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print the start of a federation.toml, with the US SSN and NPI as its global ID systems
    Federation,
    /// Set up a gateway, and print its entry for federation.toml
    Gateway {
        #[command(flatten)]
        member: Member,
        /// The DNS name by which IdPs know it, which no other certificate may have [default: the host of --url or, for an address or localhost, NAME.crossward.internal]
        #[arg(long, value_name = "NAME")]
        certificate_name: Option<String>,
        /// A context whose records it serves; repeat it for each
        #[arg(long, value_name = "CONTEXT=URL", value_parser = served)]
        repository: Vec<(String, Base)>,
    },
    /// Set up a hospital's IdP and its first client, and print their entry for federation.toml
    Context {
        #[command(flatten)]
        member: Member,
        /// Certificates with a DNS name under this one speak for it
        #[arg(long)]
        domain: String,
        /// Part of every local ID, so it can never change [default: urn:crossward:context:DOMAIN]
        #[arg(long, value_name = "URI")]
        reference: Option<String>,
        /// The gateway that may serve it
        #[arg(long, value_name = "NAME", default_value = "gateway")]
        gateway: String,
        /// Its FHIR R4 server, if it keeps records
        #[arg(long, value_name = "URL")]
        repository: Option<Base>,
    },
}

#[derive(Args)]
pub(super) struct Member {
    /// Its name in the federation
    name: String,
    /// Where the other members reach it
    #[arg(long)]
    url: Base,
    /// Where its files go. None that is there is replaced
    #[arg(long)]
    dir: PathBuf,
    /// [default: the port of --url, on every interface unless that is on loopback]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

fn served(text: &str) -> Result<(String, Base)> {
    let (name, url) = text.split_once('=').context("expected CONTEXT=URL")?;
    Ok((name.into(), url.parse().map_err(|error| anyhow!("{error}"))?))
}

fn file(name: &str, content: String) -> File {
    (name.into(), content.into())
}

/// A new key, and a request to certify it for these names.
fn request(stem: &str, mut names: Vec<String>, usages: Vec<Usage>) -> Result<[File; 2]> {
    names.dedup();
    let (key, first) = (
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
        names.first().cloned().unwrap_or_default(),
    );
    let mut params = CertificateParams::new(names).context("a certificate's name must be ASCII")?;
    params.distinguished_name.push(DnType::CommonName, first);
    (params.key_usages, params.extended_key_usages) =
        (vec![KeyUsagePurpose::DigitalSignature], usages);
    Ok([
        file(&format!("{stem}.csr"), params.serialize_request(&key)?.pem()?),
        file(&format!("{stem}.key"), key.serialize_pem()),
    ])
}

impl Member {
    fn listen(&self) -> SocketAddr {
        let interface = if self.url.is_loopback() { [127, 0, 0, 1] } else { [0; 4] };
        self.listen.unwrap_or((interface, self.url.port()).into())
    }

    /// The key and request of a server that goes by this name, and is reached at its URL.
    fn server(&self, stem: &str, name: &str) -> Result<[File; 2]> {
        let host = self.url.bare_host();
        request(stem, vec![name.into(), host.into()], vec![Usage::ServerAuth, Usage::ClientAuth])
    }

    /// `others` stands for the members that the entry names, so that it can be checked as they will check it.
    fn write(&self, entry: &str, others: &str, mut files: Vec<File>, config: &str) -> Result<()> {
        toml::from_str::<Federation>(&format!("{}{others}{entry}", init::federation()?))
            .map_err(|error| anyhow!("{}", error.message()))?;
        files.push(file("federation-entry.toml", entry.into()));
        for (name, _) in &files {
            ensure!(
                self.dir.join(name).symlink_metadata().is_err(),
                "{} already has a {name}; choose another --dir",
                self.dir.display()
            );
        }
        std::fs::create_dir_all(&self.dir)
            .with_context(|| format!("cannot make {}", self.dir.display()))?;
        for (name, content) in &files {
            durable::replace(&self.dir.join(name), |file| Ok(file.write_all(content.as_bytes())?))?;
        }
        eprintln!(
            "Wrote {0}. Next:\n\
             1. Have the federation's authority sign each .csr there, and save the result as .pem.\n\
             2. Have the entry added to federation.toml. Put that file and the authority's ca.pem in {0}.\n\
             3. Run: crossward check --config {1}",
            self.dir.display(),
            self.dir.join(config).display(),
        );
        print(entry.trim_end())
    }
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::Federation => print(init::federation()?.trim_end()),
            Self::Gateway { member, certificate_name, repository } => {
                gateway(&member, certificate_name, &repository)
            }
            Self::Context { member, domain, reference, gateway, repository } => {
                let (reference, url) = (
                    reference.unwrap_or(format!("urn:crossward:context:{domain}")),
                    member.url.to_string(),
                );
                let new = NewContext {
                    name: &member.name,
                    reference: &reference,
                    url: &url,
                    domain: &domain,
                    gateway: &gateway,
                };
                context(&member, &new, repository.as_ref())
            }
        }
    }
}

fn server_table(admin_port: u16) -> String {
    format!(
        "[server]\n# For /livez, /readyz and /metrics.\n# admin_listen = \"127.0.0.1:{admin_port}\"\n"
    )
}

fn gateway(
    member: &Member,
    certificate_name: Option<String>,
    repositories: &[(String, Base)],
) -> Result<()> {
    let is_own = !member.url.is_loopback() && member.url.ip_address().is_none();
    let host = &certificate_name.unwrap_or_else(|| {
        if is_own {
            member.url.host().into()
        } else {
            format!("{}.crossward.internal", member.name)
        }
    });
    let tables = repositories.iter().map(|(name, url)| {
        format!(
            "\n[repository.{}]\nurl = {}\n",
            toml_edit::Key::new(name),
            quoted(&url.to_string())
        )
    });
    let config = format!(
        r#"name = {}
listen = "{}"
federation = "federation.toml"
signing_keys = ["signing.key"]
page_keys = ["page.key"]

{}
{}{}"#,
        quoted(&member.name),
        member.listen(),
        tls("gateway", "ca.pem"),
        server_table(9443),
        tables.collect::<String>(),
    );
    let mut files = vec![
        file("gateway.toml", config),
        ("signing.key".into(), SigningKey::generate_pem()?),
        ("page.key".into(), PageKey::generate_hex()),
    ];
    files.extend(member.server("gateway", host)?);
    member.write(
        &init::gateway_entry(&member.name, &member.url.to_string(), host),
        "",
        files,
        "gateway.toml",
    )
}

fn context(member: &Member, new: &NewContext<'_>, repository: Option<&Base>) -> Result<()> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    ensure!(
        new.domain.split('.').all(is_label),
        "--domain must be a DNS name, such as general.example"
    );
    let ((entry, keys), name, client) =
        (new.keys()?, quoted(new.name), format!("ehr.{}", new.domain));
    let repository =
        repository.map(|url| format!("\n[repository]\nurl = {}\n", quoted(&url.to_string())));
    let config = format!(
        r#"context = {name}
listen = "{}"
federation = "federation.toml"
keyring = "keyring.toml"
signing_key = "signing.key"
exchange_keys = ["exchange.key"]
# People keep the repository's own ids, and `crossward enrol` gives each a local ID as well.
binding = "identifier"

{}
{}{}
[[client]]
certificate_name = "{client}"
rights = ["token", "enrol"]

# No other context can read here until it is believed.
# [[believe]]
# context = "another"
# roles = ["physician"]
# purposes = ["TREAT"]
"#,
        member.listen(),
        tls("idp", "ca.pem"),
        server_table(9444),
        repository.unwrap_or_default(),
    );
    let client_toml = format!(
        "context = {name}\ngateway = {}\nfederation = \"federation.toml\"\n\n{}",
        quoted(new.gateway),
        tls("client", "ca.pem")
    );
    let mut files = vec![file("idp.toml", config), file("client.toml", client_toml)];
    files.extend(keys.into_iter().chain(member.server("idp", &format!("idp.{}", new.domain))?));
    files.extend(request("client", vec![client], vec![Usage::ClientAuth])?);
    member.write(
        &entry,
        &init::gateway_entry(new.gateway, "https://gateway.invalid", "gateway.invalid"),
        files,
        "idp.toml",
    )?;
    eprintln!("Back up keyring.toml now: without it, no local ID can be made or reversed.");
    Ok(())
}

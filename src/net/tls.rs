//! Mutual TLS under the federation's certificate authorities.

use anyhow::{Context as _, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use rustls::client::WebPkiServerVerifier;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::sync::Arc;
use x509_parser::certificate::X509Certificate;

use super::metrics::METRICS;
use crate::config::{self, FilePath};
use crate::protocol::Time;

/// The `[tls]` table: one certificate, which serves and calls alike.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: FilePath,
    key: FilePath,
    pub(crate) ca: FilePath,
    #[serde(default)]
    pub(crate) crls: Vec<FilePath>,
}

/// A server's TLS, and what it judges clients by.
pub(crate) struct ServerTls {
    pub(crate) config: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl ServerTls {
    /// Why a new handshake with this chain would fail, if it would.
    pub(crate) fn verify(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        chain.split_first().map_or(Ok(()), |(own, others)| {
            self.verifier.verify_client_cert(own, others, UnixTime::now()).map(drop)
        })
    }

    pub(crate) fn accepts(&self, chain: &[CertificateDer<'_>]) -> bool {
        self.verify(chain).is_ok()
    }
}

/// The last second in which a peer's certificate holds, and each issuer's that came with it. Any
/// further ones may be left over from another path.
pub(crate) fn expiry(chain: &[CertificateDer<'_>]) -> Time {
    let parsed = Vec::from_iter(
        chain.iter().filter_map(|der| Some(x509_parser::parse_x509_certificate(der).ok()?.1)),
    );
    let end = |certificate: &&X509Certificate<'_>| certificate.validity().not_after.timestamp();
    let path = std::iter::successors(parsed.first(), |own| {
        parsed.iter().filter(|other| other.subject() == own.issuer()).max_by_key(end)
    });
    path.take(parsed.len()).map(|certificate| end(&certificate)).min().unwrap_or(Time::MAX)
}

/// Whoever showed a certificate that the handshake verified.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) names: Arc<[String]>,
    /// `x5t#S256`, as in RFC 8705.
    pub(crate) thumbprint: Arc<str>,
}

impl Peer {
    pub(crate) fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
        Some(Self {
            names: parsed.valid_dns_names().map(str::to_owned).collect(),
            thumbprint: BASE64URL_NOPAD.encode(&Sha256::digest(certificate)).into(),
        })
    }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub(crate) fn certificates(path: &FilePath) -> Result<Vec<CertificateDer<'static>>> {
    config::read_with(path, |text| {
        let found = CertificateDer::pem_slice_iter(text.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .unwrap_or_default();
        ensure!(!found.is_empty(), "expected one or more PEM certificates");
        Ok(found)
    })
}

fn private_key(path: &FilePath) -> Result<PrivateKeyDer<'static>> {
    config::read_with(path, |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .ok()
            .context("expected an unencrypted PEM private key")
    })
}

/// PEM, or the DER in which authorities publish them.
pub(crate) fn revocations(path: &FilePath) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    let (path, bytes) = (path.relative(), config::read_bytes(&path.relative())?);
    let text = config::as_text(&bytes, &path).unwrap_or_default();
    let mut lists = CertificateRevocationListDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .unwrap_or_default();
    if lists.is_empty() {
        lists.push(bytes.to_vec().into());
    }
    ensure!(
        lists.iter().all(|list| x509_parser::parse_x509_crl(list).is_ok()),
        "{}: expected certificate revocation lists, as PEM or DER",
        path.display()
    );
    Ok(lists)
}

fn authorities(path: &FilePath) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| path.relative().display().to_string())?;
    }
    Ok(roots)
}

/// A client that trusts `roots`, and shows the certificate and key of `identity`.
pub(super) fn client(
    roots: RootCertStore,
    revoked: Vec<CertificateRevocationListDer<'static>>,
    identity: Option<(&FilePath, &FilePath)>,
) -> Result<ClientConfig> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = match revoked.is_empty() {
        true => builder.with_root_certificates(roots),
        false => {
            let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
            builder.with_webpki_verifier(
                verifier
                    .with_crls(revoked)
                    .allow_unknown_revocation_status()
                    .build()
                    .context("`crls`")?,
            )
        }
    };
    match identity {
        Some((certificate, key)) => builder
            .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
            .with_context(|| mismatch(certificate, key)),
        None => Ok(builder.with_no_client_auth()),
    }
}

/// These authorities, or else the system's.
pub(super) fn roots(ca: Option<&FilePath>) -> Result<RootCertStore> {
    if let Some(path) = ca {
        return authorities(path);
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Ok(roots)
}

/// A client with no certificate.
pub(crate) fn anonymous(ca: Option<&FilePath>) -> Result<ClientConfig> {
    client(roots(ca)?, Vec::new(), None)
}

fn serving(
    verifier: Arc<dyn ClientCertVerifier>,
    certificate: &FilePath,
    key: &FilePath,
) -> Result<Arc<ServerTls>> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier.clone())
        .with_single_cert(certificates(certificate)?, private_key(key)?)
        .with_context(|| mismatch(certificate, key))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(ServerTls { config: config.into(), verifier }))
}

fn mismatch(certificate: &FilePath, key: &FilePath) -> String {
    let (certificate, key) = (certificate.relative(), key.relative());
    format!(
        "{} cannot be used with {}; it must be of that key, and signed with its request's names and usages",
        certificate.display(),
        key.display()
    )
}

impl TlsFiles {
    /// A client without a certificate gets through the handshake, so that it can fetch
    /// public keys or be told why it is refused. One with a bad certificate does not.
    pub(crate) fn server(&self) -> Result<Arc<ServerTls>> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(authorities(&self.ca)?.into(), provider())
                .with_crls(revoked(&self.crls)?)
                .allow_unknown_revocation_status()
                .allow_unauthenticated()
                .build()
                .context("`crls`")?;
        let tls = serving(verifier, &self.certificate, &self.key)?;
        METRICS.certificate_expiry.set(expiry(&certificates(&self.certificate)?));
        Ok(tls)
    }

    /// It asks for no certificate, and shows this one if there is one.
    pub(crate) fn for_browsers(
        &self,
        other: Option<(&FilePath, &FilePath)>,
    ) -> Result<Arc<ServerTls>> {
        let (certificate, key) = other.unwrap_or((&self.certificate, &self.key));
        serving(WebPkiClientVerifier::no_client_auth(), certificate, key)
    }

    pub(crate) fn client(&self) -> Result<ClientConfig> {
        client(authorities(&self.ca)?, revoked(&self.crls)?, Some((&self.certificate, &self.key)))
    }
}

/// The newest first, since only the first list of each authority is consulted. An authority with none has revoked nothing.
pub(super) fn revoked(paths: &[FilePath]) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    let mut lists = paths.iter().map(revocations).collect::<Result<Vec<_>>>()?.concat();
    lists.sort_by_cached_key(|list| {
        x509_parser::parse_x509_crl(list).map_or(0, |(_, list)| -list.last_update().timestamp())
    });
    Ok(lists)
}

//! Mutual TLS under the federation's certificate authorities.

use anyhow::{Context as _, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::sync::Arc;

use crate::config::{self, FilePath};

/// The `[tls]` table: one certificate, which serves and calls alike.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsFiles {
    certificate: FilePath,
    key: FilePath,
    ca: FilePath,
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

fn certificates(path: &FilePath) -> Result<Vec<CertificateDer<'static>>> {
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

pub(super) fn authorities(path: &FilePath) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| path.relative().display().to_string())?;
    }
    Ok(roots)
}

/// A client that trusts `roots`, and shows the certificate and key of `identity`.
pub(super) fn client(
    roots: RootCertStore,
    identity: Option<(&FilePath, &FilePath)>,
) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    match identity {
        Some((certificate, key)) => builder
            .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
            .with_context(|| mismatch(certificate, key)),
        None => Ok(builder.with_no_client_auth()),
    }
}

fn mismatch(certificate: &FilePath, key: &FilePath) -> String {
    format!("{} cannot be used with {}", certificate.relative().display(), key.relative().display())
}

impl TlsFiles {
    /// A client without a certificate gets through the handshake, so that it can fetch
    /// public keys or be told why it is refused. One with a bad certificate does not.
    pub(crate) fn server(&self) -> Result<Arc<ServerConfig>> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(authorities(&self.ca)?.into(), provider())
                .allow_unauthenticated()
                .build()?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(&self.certificate)?, private_key(&self.key)?)
            .with_context(|| mismatch(&self.certificate, &self.key))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }

    pub(crate) fn client(&self) -> Result<ClientConfig> {
        client(authorities(&self.ca)?, Some((&self.certificate, &self.key)))
    }
}

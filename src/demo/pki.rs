//! A certificate authority for the demo alone.

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};

pub(super) struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, as PEM.
pub(super) type Credential = (String, String);

impl Authority {
    pub(super) fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Crossward demo CA");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Self(CertifiedIssuer::self_signed(
            params,
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
        )?))
    }

    pub(super) fn own(&self) -> Credential {
        (self.0.pem(), self.0.key().serialize_pem())
    }

    pub(super) fn client(&self, name: &str) -> Result<Credential> {
        self.issue(&[name], vec![ExtendedKeyUsagePurpose::ClientAuth])
    }

    pub(super) fn server(&self, name: &str) -> Result<Credential> {
        self.issue(
            &[name, "localhost", "127.0.0.1"],
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth],
        )
    }

    fn issue(&self, names: &[&str], usages: Vec<ExtendedKeyUsagePurpose>) -> Result<Credential> {
        let mut params =
            CertificateParams::new(names.iter().map(|name| name.to_string()).collect::<Vec<_>>())?;
        params
            .distinguished_name
            .push(DnType::CommonName, names.first().copied().unwrap_or_default());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = usages;
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        Ok((params.signed_by(&key, &self.0)?.pem(), key.serialize_pem()))
    }
}

/// A key for SAML, in a certificate of its own. It is RSA, since many SAML libraries know nothing else.
pub(super) fn saml(name: &str) -> Result<Credential> {
    let (key, mut params) =
        (KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256)?, CertificateParams::default());
    params.distinguished_name.push(DnType::CommonName, format!("{name} SAML"));
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

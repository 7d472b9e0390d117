//! Signing an assertion, and accepting a signature only in the one shape that covers all of one.

use bergshamra_dsig::{DsigContext, VerifyResult};
use bergshamra_keys::{Key, KeysManager, loader};
use data_encoding::BASE64;
use rustls_pki_types::{CertificateDer, pem::PemObject};

use super::SAML;
use crate::protocol::xml::Element;

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const MORE: &str = "http://www.w3.org/2001/04/xmldsig-more#";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const METHODS: [&str; 6] =
    ["rsa-sha256", "rsa-sha384", "rsa-sha512", "ecdsa-sha256", "ecdsa-sha384", "ecdsa-sha512"];
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const DIGESTS: [&str; 3] = [
    SHA256,
    "http://www.w3.org/2001/04/xmldsig-more#sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512",
];

/// Someone whose assertions are believed. The certificate only carries their key, as in SAML metadata.
pub(crate) struct Issuer {
    pub(crate) entity_id: String,
    key: Key,
    certificate: String,
}

/// The IdP's own.
pub(crate) struct SamlKey {
    pub(crate) issuer: Issuer,
    private: Key,
}

/// An element whose whole content, but for its signature, an issuer has signed.
pub(super) struct Verified<'d>(pub(super) Element<'d>);

fn context(key: &Key) -> DsigContext {
    let mut keys = KeysManager::new();
    keys.add_key(key.clone());
    DsigContext::new(keys)
}

impl Issuer {
    pub(crate) fn new(entity_id: &str, pem: &str) -> Result<Self, &'static str> {
        let read = || {
            let der = CertificateDer::from_pem_slice(pem.as_bytes()).ok()?;
            Some(Self {
                entity_id: entity_id.into(),
                key: loader::load_x509_cert_der(&der).ok()?,
                certificate: BASE64.encode(&der),
            })
        };
        read().ok_or("expected a PEM certificate")
    }

    pub(super) fn key_info(&self) -> String {
        format!(
            r#"<ds:KeyInfo xmlns:ds="{DSIG}"><ds:X509Data><ds:X509Certificate>{}</ds:X509Certificate></ds:X509Data></ds:KeyInfo>"#,
            self.certificate
        )
    }
}

impl SamlKey {
    pub(crate) fn new(issuer: Issuer, pem: &str) -> Result<Self, &'static str> {
        let private = loader::load_pem_auto(pem.as_bytes(), None)
            .ok()
            .filter(|key| key.has_private_key() && key.algorithm_name() == "RSA");
        let private = private
            .ok_or("expected an unencrypted RSA key, as from `openssl genpkey -algorithm RSA`")?;
        if private.to_spki_der() != issuer.key.to_spki_der() {
            return Err("it is not the key of the SAML certificate");
        }
        Ok(Self { issuer, private })
    }

    /// Signs the assertion with this ID, whose text is cut where the signature goes.
    pub(super) fn sign(&self, id: &str, before: &str, after: &str) -> Option<String> {
        let template = format!(
            r##"{before}<ds:Signature xmlns:ds="{DSIG}"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/><ds:SignatureMethod Algorithm="{MORE}rsa-sha256"/><ds:Reference URI="#{id}"><ds:Transforms><ds:Transform Algorithm="{ENVELOPED}"/><ds:Transform Algorithm="{EXCLUSIVE}"/></ds:Transforms><ds:DigestMethod Algorithm="{SHA256}"/><ds:DigestValue></ds:DigestValue></ds:Reference></ds:SignedInfo><ds:SignatureValue></ds:SignatureValue>{}</ds:Signature>{after}"##,
            self.issuer.key_info()
        );
        bergshamra_dsig::sign::sign(&context(&self.private), &template).ok()
    }
}

/// The root, if it is an assertion that one of these has signed as a whole. Nothing deeper is looked
/// for, so there is nowhere to wrap a signed assertion around or inside another.
pub(super) fn verify<'d>(root: Element<'d>, issuers: &[&Issuer]) -> Result<Verified<'d>, String> {
    if !root.is(SAML, "Assertion") {
        return Err("its root must be a SAML 2.0 <Assertion>".into());
    }
    let (signature, name) = (root.one(DSIG, "Signature")?, root.one(SAML, "Issuer")?.text());
    let (info, algorithm) = (signature.one(DSIG, "SignedInfo")?, |of: Element<'d>| {
        of.attribute("Algorithm").unwrap_or("")
    });
    let reference = info.one(DSIG, "Reference")?;
    // Checked first: other transforms could leave parts unsigned, and other URIs name files.
    let is_whole = root.document.get_elements_by_tag_name("Signature").len() == 1
        && signature.children().all(|part| {
            ["SignedInfo", "SignatureValue", "KeyInfo"].iter().any(|name| part.is(DSIG, name))
        })
        && reference.attribute("URI") == Some(&format!("#{}", root.required("ID")?))
        && reference.one(DSIG, "Transforms")?.children().map(algorithm).eq([ENVELOPED, EXCLUSIVE])
        && algorithm(info.one(DSIG, "CanonicalizationMethod")?) == EXCLUSIVE;
    if !is_whole {
        return Err("it needs one enveloped signature over the whole assertion, with exclusive canonicalisation".into());
    }
    let method = algorithm(info.one(DSIG, "SignatureMethod")?).strip_prefix(MORE);
    if !method.is_some_and(|name| METHODS.contains(&name))
        || !DIGESTS.contains(&algorithm(reference.one(DSIG, "DigestMethod")?))
    {
        return Err("it must be signed with RSA or ECDSA, and SHA-256 or stronger".into());
    }
    let mut theirs = issuers.iter().filter(|issuer| issuer.entity_id == name).peekable();
    theirs.peek().ok_or("its issuer is not among `saml.issuer`")?;
    let has_signed = |issuer: &&Issuer| match bergshamra_dsig::verify::verify_document(
        &context(&issuer.key),
        root.document,
    ) {
        Ok(VerifyResult::Valid { signature_node, references, .. }) => {
            signature_node == signature.id
                && matches!(&references[..], [only] if only.digest_verified && only.resolved_node == Some(root.id))
        }
        _ => false,
    };
    if theirs.any(has_signed) {
        Ok(Verified(root))
    } else {
        Err("it is altered, or its issuer's key has not signed it".into())
    }
}

//! Signing and exchange keys, in the forms that OpenSSL writes: PKCS #8 PEM for a
//! private key, and the base64 body of a public key's PEM.

use aws_lc_rs::agreement::{self, X25519};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use data_encoding::{BASE64, BASE64URL_NOPAD};
use rustls_pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// What precedes the key's own bytes in DER (RFC 5480, RFC 8410).
const P256_PUBLIC: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
const X25519_PUBLIC: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x6e\x03\x21\x00";
const X25519_PRIVATE: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x6e\x04\x22\x04\x20";

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error(
        "expected a P-256 key, as from `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`"
    )]
    Signing,
    #[error("expected an X25519 key, as from `openssl genpkey -algorithm X25519`")]
    Exchange,
    #[error("expected 64 hex digits, as from `openssl rand -hex 32`")]
    Symmetric,
}

/// Bytes from the operating system's generator.
pub(crate) fn random<const N: usize>() -> Zeroizing<[u8; N]> {
    let mut bytes = Zeroizing::new([0; N]);
    #[expect(
        clippy::expect_used,
        reason = "AWS-LC aborts, and does not return, if it has no entropy"
    )]
    aws_lc_rs::rand::fill(bytes.as_mut_slice()).expect("random bytes");
    bytes
}

fn private_der(pem: &str) -> Option<Zeroizing<PrivatePkcs8KeyDer<'static>>> {
    PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).ok().map(Zeroizing::new)
}

fn private_pem(der: &[u8]) -> Zeroizing<String> {
    let mut pem = Zeroizing::new(String::with_capacity(512));
    pem.push_str("-----BEGIN PRIVATE KEY-----\n");
    for line in der.chunks(48) {
        BASE64.encode_append(line, &mut pem);
        pem.push('\n');
    }
    pem.push_str("-----END PRIVATE KEY-----\n");
    pem
}

fn public_bytes<const N: usize>(text: &str, prefix: &[u8]) -> Option<[u8; N]> {
    let text: String = text
        .lines()
        .filter(|line| !line.contains("-----"))
        .flat_map(str::split_whitespace)
        .collect();
    BASE64.decode(text.as_bytes()).ok()?.strip_prefix(prefix)?.try_into().ok()
}

/// Signs with ES256.
pub(crate) struct SigningKey {
    pub(super) private: EcdsaKeyPair,
    pub(crate) public: VerifyingKey,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct VerifyingKey {
    /// `0x04 | x | y`
    pub(super) point: [u8; 65],
    /// The thumbprint of RFC 7638.
    pub(super) id: String,
}

impl SigningKey {
    pub(crate) fn generate_pem() -> Result<Zeroizing<String>, KeyError> {
        let der = EcdsaKeyPair::generate(&ES256).and_then(|pair| pair.to_pkcs8v1());
        Ok(private_pem(der.map_err(|_| KeyError::Signing)?.as_ref()))
    }

    pub(crate) fn from_pem(pem: &str) -> Result<Self, KeyError> {
        let der = private_der(pem).ok_or(KeyError::Signing)?;
        let pair = EcdsaKeyPair::from_pkcs8(&ES256, der.secret_pkcs8_der())
            .map_err(|_| KeyError::Signing)?;
        let point = pair.public_key().as_ref().try_into().map_err(|_| KeyError::Signing)?;
        Ok(Self { private: pair, public: VerifyingKey::new(point) })
    }
}

impl VerifyingKey {
    fn new(point: [u8; 65]) -> Self {
        let (x, y) = Self::coordinates(&point);
        let canonical = json!({"crv": "P-256", "kty": "EC", "x": x, "y": y}).to_string();
        Self { point, id: BASE64URL_NOPAD.encode(&Sha256::digest(canonical)) }
    }

    fn coordinates(point: &[u8; 65]) -> (String, String) {
        (BASE64URL_NOPAD.encode(&point[1..33]), BASE64URL_NOPAD.encode(&point[33..]))
    }

    pub(crate) fn jwk(&self) -> Value {
        let (x, y) = Self::coordinates(&self.point);
        json!({"kty": "EC", "crv": "P-256", "x": x, "y": y, "kid": self.id, "alg": "ES256", "use": "sig"})
    }

    /// As `federation.toml` lists it.
    pub(crate) fn encode(&self) -> String {
        BASE64.encode(&[P256_PUBLIC, &self.point].concat())
    }
}

impl TryFrom<String> for VerifyingKey {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        public_bytes(&text, P256_PUBLIC)
            .map(Self::new)
            .ok_or("expected a P-256 public key, as from `openssl pkey -pubout`")
    }
}

/// Agrees on envelope keys with X25519.
pub(crate) struct ExchangeKey {
    private: agreement::PrivateKey,
    pub(crate) public: ExchangePublicKey,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct ExchangePublicKey([u8; 32]);

impl ExchangeKey {
    pub(crate) fn generate_pem() -> Zeroizing<String> {
        private_pem(&Zeroizing::new([X25519_PRIVATE, random::<32>().as_slice()].concat()))
    }

    pub(crate) fn from_pem(pem: &str) -> Result<Self, KeyError> {
        let read = || {
            let der = private_der(pem)?;
            let private = agreement::PrivateKey::from_private_key(
                &X25519,
                der.secret_pkcs8_der().strip_prefix(X25519_PRIVATE)?,
            )
            .ok()?;
            let public =
                ExchangePublicKey(private.compute_public_key().ok()?.as_ref().try_into().ok()?);
            Some(Self { private, public })
        };
        read().ok_or(KeyError::Exchange)
    }

    /// The secret shared with `peer`. `None` for a key of low order.
    pub(super) fn agree(&self, peer: &ExchangePublicKey) -> Option<Zeroizing<Vec<u8>>> {
        let peer = agreement::UnparsedPublicKey::new(&X25519, &peer.0);
        agreement::agree(&self.private, peer, (), |secret| Ok(Zeroizing::new(secret.to_vec()))).ok()
    }
}

impl ExchangePublicKey {
    /// As `federation.toml` lists it.
    pub(crate) fn encode(&self) -> String {
        BASE64.encode(&[X25519_PUBLIC, &self.0].concat())
    }
}

impl TryFrom<String> for ExchangePublicKey {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        public_bytes(&text, X25519_PUBLIC)
            .map(Self)
            .ok_or("expected an X25519 public key, as from `openssl pkey -pubout`")
    }
}

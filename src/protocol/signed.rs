//! JWTs under ES256. Each kind has its own `typ`, so that none can pass for another.

use aws_lc_rs::rand::SystemRandom;
use data_encoding::BASE64URL_NOPAD;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Time;
use super::keys::{SigningKey, VerifyingKey};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unverified {
    #[error("is malformed, or was not signed by this context's IdP")]
    Signature,
    #[error("has expired")]
    Expired,
}

#[derive(Debug, thiserror::Error)]
#[error("signing failed")]
pub(crate) struct SigningFailed;

pub(crate) trait Signed: Serialize + DeserializeOwned {
    const TYPE: &'static str;

    fn expires(&self) -> Time;

    /// `jsonwebtoken` would parse the private key anew each time, which costs more than signing.
    fn sign(&self, key: &SigningKey) -> Result<String, SigningFailed> {
        let header =
            format!(r#"{{"typ":"{}","alg":"ES256","kid":"{}"}}"#, Self::TYPE, key.public.id);
        let mut jwt = String::with_capacity(1536);
        BASE64URL_NOPAD.encode_append(header.as_bytes(), &mut jwt);
        jwt.push('.');
        BASE64URL_NOPAD
            .encode_append(&serde_json::to_vec(self).map_err(|_| SigningFailed)?, &mut jwt);
        let signature =
            key.private.sign(&SystemRandom::new(), jwt.as_bytes()).map_err(|_| SigningFailed)?;
        jwt.push('.');
        BASE64URL_NOPAD.encode_append(signature.as_ref(), &mut jwt);
        Ok(jwt)
    }

    /// Checks the signature, the type and the expiry. The other claims are the caller's to check.
    fn verify(jwt: &str, keys: &[VerifyingKey], now: Time) -> Result<Self, Unverified> {
        let header = jsonwebtoken::decode_header(jwt).map_err(|_| Unverified::Signature)?;
        let key = keys.iter().find(|key| {
            header.kid.as_ref() == Some(&key.id) && header.typ.as_deref() == Some(Self::TYPE)
        });
        let key = DecodingKey::from_ec_der(&key.ok_or(Unverified::Signature)?.point);
        let mut validation = Validation::new(Algorithm::ES256);
        (validation.validate_exp, validation.validate_aud) = (false, false);
        // A kind that expires has `exp` as a field, and cannot be read without it.
        validation.required_spec_claims.clear();
        let claims = jsonwebtoken::decode::<Self>(jwt, &key, &validation)
            .map_err(|_| Unverified::Signature)?
            .claims;
        if now < claims.expires() { Ok(claims) } else { Err(Unverified::Expired) }
    }
}

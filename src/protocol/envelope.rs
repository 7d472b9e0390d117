//! Global IDs, sealed from one IdP for another, so that the gateway can only carry them.
//!
//! `1.<sender's name>.<base64url of salt and ciphertext>`; `docs/protocol.md` has the rest.

use aes_gcm::aead::AeadInOut;
use aes_gcm::{Aes256Gcm, KeyInit, Nonce};
use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use hkdf::Hkdf;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use std::sync::Arc;
use zeroize::Zeroizing;

use super::federation::{Context, Federation};
use super::keys::{self, ExchangeKey, ExchangePublicKey};
use super::{CLOCK_SKEW, Time};
use crate::id::{GlobalId, Kind};

const SALT_LEN: usize = 32;

/// The longest name, department and reason, in bytes, that the padding has room for.
pub(crate) const MAX_NAME: usize = 200;
pub(crate) const MAX_REASON: usize = 800;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum EnvelopeError {
    #[error(
        "the envelope is malformed, altered, of another type, or meant for another IdP or gateway"
    )]
    Unreadable,
    #[error("the envelope is stale, or the two IdPs' clocks differ")]
    Stale,
    #[error("the envelope cannot be sealed")]
    Unsealable,
}

/// What one type of envelope holds.
pub(crate) trait Content: Serialize + DeserializeOwned {
    const TYPE: &'static str;
    const LIFETIME: Time = 30;

    /// The length to pad to. It may depend only on what the gateway knows already.
    fn padded_len(&self) -> usize;
}

/// A request for a record, as the caller's IdP attests it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Access {
    pub(crate) requester: (Kind, Enclosed),
    pub(crate) patient: Enclosed,
    /// The people named in the request. `None` is the patient, and any other a practitioner.
    pub(crate) named: Vec<Option<Enclosed>>,
    pub(crate) role: String,
    pub(crate) purpose: String,
    pub(crate) name: Option<String>,
    pub(crate) department: Option<String>,
    pub(crate) reason: Option<String>,
    /// Until when the patient's stay in the requester's department counts, if there was one lately.
    pub(crate) stay_until: Option<Time>,
}

impl Content for Access {
    const TYPE: &'static str = "access";

    fn padded_len(&self) -> usize {
        3072 + 50 * self.named.len()
    }
}

/// The practitioners in an answer. `None` is one who has no global ID.
#[derive(Serialize, Deserialize)]
pub(crate) struct Practitioners(pub(crate) Vec<Option<Enclosed>>);

impl Content for Practitioners {
    const TYPE: &'static str = "practitioners";

    fn padded_len(&self) -> usize {
        256 + 50 * self.0.len()
    }
}

/// A global ID on its way into or out of an envelope, the only place where one is serialised.
pub(crate) struct Enclosed(pub(crate) GlobalId);

impl Serialize for Enclosed {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&Zeroizing::new(HEXLOWER.encode(self.0.as_bytes())))
    }
}

impl<'de> Deserialize<'de> for Enclosed {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (hex, mut bytes) = (<&str>::deserialize(input)?, Zeroizing::new([0; GlobalId::LEN]));
        let is_hex = hex.len() == 2 * GlobalId::LEN
            && HEXLOWER.decode_mut(hex.as_bytes(), bytes.as_mut_slice()).is_ok();
        let id = GlobalId::from_bytes(&bytes).filter(|_| is_hex);
        id.map(Self).ok_or_else(|| serde::de::Error::custom("not a global ID"))
    }
}

#[derive(Serialize, Deserialize)]
struct Plain<G, C> {
    expires: Time,
    /// The one gateway that may deliver it.
    gateway: G,
    content: C,
}

/// Seals and opens envelopes as one context.
pub(crate) struct Sealer {
    pub(crate) context: Arc<Context>,
    /// The first seals; all open.
    pub(crate) keys: Vec<ExchangeKey>,
}

impl Sealer {
    pub(crate) fn seal<C: Content>(
        &self,
        content: &C,
        recipient: &Context,
        gateway: &str,
        now: Time,
    ) -> Result<String, EnvelopeError> {
        let seal = || {
            let (salt, length) = (keys::random::<SALT_LEN>(), content.padded_len() + gateway.len());
            let cipher = cipher::<C>(
                self.keys.first()?,
                recipient.exchange_keys.first()?,
                &self.context,
                recipient,
                salt.as_slice(),
            )?;
            let mut buffer = Zeroizing::new(Vec::with_capacity(length + 16));
            buffer.resize(length, b' ');
            serde_json::to_writer(
                buffer.as_mut_slice(),
                &Plain { expires: now + C::LIFETIME, gateway, content },
            )
            .ok()?;
            cipher.encrypt_in_place(&Nonce::default(), b"", &mut *buffer).ok()?;
            Some(BASE64URL_NOPAD.encode(&[salt.as_slice(), &buffer].concat()))
        };
        Ok(format!("1.{}.{}", self.context.name, seal().ok_or(EnvelopeError::Unsealable)?))
    }

    /// The content and its sender, which only that sender or this IdP could have sealed.
    pub(crate) fn open<'f, C: Content>(
        &self,
        envelope: &str,
        federation: &'f Federation,
        gateway: &str,
        now: Time,
    ) -> Result<(C, &'f Arc<Context>), EnvelopeError> {
        let open = || {
            let (name, body) = envelope.strip_prefix("1.")?.split_once('.')?;
            let (sender, body) =
                (federation.context(name)?, BASE64URL_NOPAD.decode(body.as_bytes()).ok()?);
            let (salt, sealed) = body.split_at_checked(SALT_LEN)?;
            let mut pairs = self
                .keys
                .iter()
                .flat_map(|own| sender.exchange_keys.iter().map(move |theirs| (own, theirs)));
            let plain = pairs.find_map(|(own, theirs)| {
                let mut buffer = Zeroizing::new(sealed.to_vec());
                cipher::<C>(own, theirs, sender, &self.context, salt)?
                    .decrypt_in_place(&Nonce::default(), b"", &mut *buffer)
                    .ok()?;
                Some(buffer)
            })?;
            let plain: Plain<String, C> = serde_json::from_slice(&plain).ok()?;
            (plain.gateway == gateway).then_some((plain, sender))
        };
        let (plain, sender) = open().ok_or(EnvelopeError::Unreadable)?;
        let is_fresh = now < plain.expires && plain.expires <= now + C::LIFETIME + CLOCK_SKEW;
        if is_fresh { Ok((plain.content, sender)) } else { Err(EnvelopeError::Stale) }
    }
}

/// The salt makes each key one of a kind, which is why the nonce can be zero.
fn cipher<C: Content>(
    own: &ExchangeKey,
    theirs: &ExchangePublicKey,
    sender: &Context,
    recipient: &Context,
    salt: &[u8],
) -> Option<Aes256Gcm> {
    let info =
        ["crossward/envelope/1", &sender.reference, &recipient.reference, C::TYPE].join("\0");
    let mut key = Zeroizing::new([0; 32]);
    Hkdf::<Sha256>::new(Some(salt), &own.agree(theirs)?)
        .expand(info.as_bytes(), key.as_mut_slice())
        .ok()?;
    Some(Aes256Gcm::new((&*key).into()))
}

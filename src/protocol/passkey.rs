//! A passkey's signature (WebAuthn) over something of our own choosing, which can be checked again at any later time.

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use webauthn_rs_core::proto::COSEKey;

use crate::fhir::url::Base;

/// Of the authenticator's flags: the user was present, and was verified.
const VERIFIED: u8 = 0b101;

/// What the browser hands back, each part in base64url.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Assertion {
    /// The passkey's id.
    pub(crate) id: String,
    authenticator_data: String,
    client_data: String,
    signature: String,
}

/// Something that a passkey has signed. Its JSON is part of the database's format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Approval {
    pub(crate) content: String,
    pub(crate) nonce: String,
    pub(crate) assertion: Assertion,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClientData {
    r#type: String,
    challenge: String,
    origin: String,
    #[serde(default)]
    cross_origin: bool,
}

/// SHA-256 of the parts with zero bytes between them, in base64url.
pub(crate) fn digest(parts: &[&str]) -> String {
    BASE64URL_NOPAD.encode(&Sha256::digest(parts.join("\0")))
}

/// `act` says what is approved, so that a signature for one thing cannot pass for another.
pub(crate) fn challenge(act: &str, content: &str, nonce: &str) -> String {
    digest(&["crossward/wallet/1", act, content, nonce])
}

impl Approval {
    /// Gives the authenticator's counter, if this key has approved the act at this origin.
    pub(crate) fn verify(&self, act: &str, origin: &Base, key: &COSEKey) -> Option<u32> {
        let Assertion { authenticator_data, client_data, signature, .. } = &self.assertion;
        let decode = |part: &String| BASE64URL_NOPAD.decode(part.as_bytes()).ok();
        let (data, client_data, signature) =
            (decode(authenticator_data)?, decode(client_data)?, decode(signature)?);
        let client: ClientData = serde_json::from_slice(&client_data).ok()?;
        let (party, rest) = data.split_first_chunk::<32>()?;
        let (flags, counter) = rest.split_first()?;
        let holds = client.r#type == "webauthn.get"
            && client.challenge == challenge(act, &self.content, &self.nonce)
            && client.origin == origin.to_string()
            && !client.cross_origin
            && party[..] == Sha256::digest(origin.host())[..]
            && flags & VERIFIED == VERIFIED
            && key
                .verify_signature(&signature, &[&data[..], &Sha256::digest(client_data)].concat())
                .unwrap_or(false);
        holds.then_some(u32::from_be_bytes(*counter.first_chunk()?))
    }
}

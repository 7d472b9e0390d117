//! A passkey's approval.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD as BASE64;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::sync::LazyLock;
use webauthn_rs_core::proto::COSEKey;

use crate::fixtures::tampered;
use crate::protocol::passkey::{Approval, challenge};

const ORIGIN: &str = "https://wallet.test";

static GENUINE: LazyLock<(COSEKey, Value)> = LazyLock::new(|| {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
    let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
    let key = json!({"type_": "ES256", "key": {"EC_EC2": {"curve": "SECP256R1", "x": BASE64.encode(x), "y": BASE64.encode(y)}}});
    let client = json!({"type": "webauthn.get", "challenge": challenge("grant", "content", "nonce"), "origin": ORIGIN}).to_string();
    let data = [&Sha256::digest("wallet.test")[..], &[5, 0, 0, 0, 1]].concat();
    let signature =
        pair.sign(&SystemRandom::new(), &[&data[..], &Sha256::digest(&client)].concat()).unwrap();
    let assertion = json!({"id": "", "authenticator_data": BASE64.encode(&data), "client_data": BASE64.encode(client.as_bytes()), "signature": BASE64.encode(signature.as_ref())});
    (
        serde_json::from_value(key).unwrap(),
        json!({"content": "content", "nonce": "nonce", "assertion": assertion}),
    )
});

pub fn passkey(data: &[u8]) {
    let (key, genuine) = &*GENUINE;
    let Ok(approval) = serde_json::from_str::<Approval>(&tampered(&genuine.to_string(), data))
    else {
        return;
    };
    let mut read = json!(approval);
    read["assertion"]["id"] = json!("");
    assert_eq!(approval.verify("grant", &ORIGIN.parse().unwrap(), key).is_some(), read == *genuine);
}

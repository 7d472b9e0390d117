//! Local IDs a second time, from the format's text and RFC 5297, on AWS-LC's AES, CMAC
//! and HMAC. It shares no code with the first.

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::{cmac, hmac};

fn double(block: u128) -> u128 {
    (block << 1) ^ if block >> 127 == 1 { 0x87 } else { 0 }
}

/// S2V, for one associated-data item and a plaintext of at least a block.
fn synthetic_iv(key: &[u8], data: &[u8], plain: &[u8]) -> u128 {
    let key = cmac::Key::new(cmac::AES_256, key).unwrap();
    let mac = |bytes: &[u8]| {
        u128::from_be_bytes(cmac::sign(&key, bytes).unwrap().as_ref().try_into().unwrap())
    };
    let (front, last) = plain.split_last_chunk::<16>().unwrap();
    let last = u128::from_be_bytes(*last) ^ double(mac(&[0; 16])) ^ mac(data);
    mac(&[front, &last.to_be_bytes()].concat())
}

fn base32(bytes: &[u8]) -> String {
    let bit = |at: usize| usize::from(bytes[at / 8] >> (7 - at % 8) & 1);
    let symbol = |at: usize| {
        char::from(
            b"abcdefghijklmnopqrstuvwxyz234567"
                [(0..5).fold(0, |value, next| 2 * value + bit(5 * at + next))],
        )
    };
    (0..bytes.len() * 8 / 5).map(symbol).collect()
}

/// Seals any 23 bytes, well-formed or not.
pub(crate) fn seal(
    prf: &[u8; 32],
    cipher: &[u8; 64],
    context: &str,
    kind: u8,
    version: u8,
    plain: &[u8; 23],
) -> String {
    let prefix = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, prf),
        &[b"crossward/id/1\0", context.as_bytes()].concat(),
    );
    let iv = synthetic_iv(&cipher[..32], &[prefix.as_ref(), &[kind, version]].concat(), plain);
    let counter = iv & !(1 << 63) & !(1 << 31);
    let (key, mut body) = (
        EncryptingKey::ctr(UnboundCipherKey::new(&AES_256, &cipher[32..]).unwrap()).unwrap(),
        *plain,
    );
    key.less_safe_encrypt(&mut body, EncryptionContext::Iv128(counter.to_be_bytes().into()))
        .unwrap();
    base32(&[&[version], &iv.to_be_bytes()[..], &body].concat())
}

/// Whether the form and the padding are as the format demands.
pub(crate) fn is_well_formed(plain: &[u8; 23]) -> bool {
    let length = if plain[1] == 0x80 { 16 } else { usize::from(plain[1]) };
    (1..=21).contains(&length) && plain[2 + length..].iter().all(|&byte| byte == 0)
}

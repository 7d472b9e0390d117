//! Local IDs, format 1: the derivation itself. `docs/local-ids.md` is its specification.

use aes_siv::{KeyInit, siv::Aes256Siv};
use data_encoding::Encoding;
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::GlobalId;

const TAG_LEN: usize = 16;
const RAW_LEN: usize = 1 + TAG_LEN + GlobalId::LEN;

/// Writes lower case, reads either.
static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut spec = data_encoding::Specification::new();
    spec.symbols.push_str("abcdefghijklmnopqrstuvwxyz234567");
    spec.translate.from.push_str("ABCDEFGHIJKLMNOPQRSTUVWXYZ");
    spec.translate.to.push_str("abcdefghijklmnopqrstuvwxyz");
    #[expect(clippy::expect_used, reason = "a constant, which every test of an ID uses")]
    spec.encoding().expect("the alphabet of RFC 4648")
});

/// One person has unrelated IDs as a patient and as a practitioner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Patient = 1,
    Practitioner = 2,
}

impl Kind {
    pub(crate) fn of_resource_type(name: &str) -> Option<Self> {
        [Self::Patient, Self::Practitioner].into_iter().find(|kind| kind.resource_type() == name)
    }

    pub(crate) fn other(self) -> Self {
        if self == Self::Patient { Self::Practitioner } else { Self::Patient }
    }

    /// The FHIR resource type that holds such a person.
    pub(crate) fn resource_type(self) -> &'static str {
        match self {
            Self::Patient => "Patient",
            Self::Practitioner => "Practitioner",
        }
    }
}

/// The single way in which resolving fails, so that a forger learns nothing.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a valid local ID of this context and kind")]
pub(crate) struct InvalidId;

/// A well-formed local ID. Only resolving it shows whether it is genuine.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct LocalId([u8; RAW_LEN]);

impl LocalId {
    pub(crate) const TEXT_LEN: usize = 64;

    pub(crate) fn parse(text: &str) -> Result<Self, InvalidId> {
        if text.len() != Self::TEXT_LEN {
            return Err(InvalidId);
        }
        let mut raw = [0; RAW_LEN];
        BASE32.decode_mut(text.as_bytes(), &mut raw).map_err(|_| InvalidId)?;
        Ok(Self(raw))
    }

    /// The 64 characters. Deliberately not `Display`, which could reach a log.
    pub(crate) fn encode(&self) -> String {
        BASE32.encode(&self.0)
    }

    pub(crate) fn version(&self) -> u8 {
        self.0[0]
    }
}

/// One version of a context's key pair.
#[derive(ZeroizeOnDrop)]
pub(super) struct Key {
    pub(super) version: u8,
    pub(super) cipher: [u8; 64],
    /// `prefix | kind | version`, for a patient and for a practitioner.
    associated_data: [[u8; 34]; 2],
    /// For [`Self::seal`], and for nothing else.
    sealing: [u8; 32],
    /// Set up once. It wipes itself, and needs `&mut` only for its scratch state.
    #[zeroize(skip)]
    siv: Mutex<Aes256Siv>,
}

impl Key {
    pub(super) fn new(version: u8, context: &str, prf: &[u8; 32], cipher: &[u8; 64]) -> Self {
        #[expect(clippy::expect_used, reason = "HMAC takes a key of any length")]
        let mac = Hmac::<Sha256>::new_from_slice(prf).expect("any key length");
        let sealing =
            mac.clone().chain_update(b"crossward/seal/1\0").chain_update(context).finalize();
        let prefix = mac.chain_update(b"crossward/id/1\0").chain_update(context).finalize();
        let associated_data = [Kind::Patient, Kind::Practitioner].map(|kind| {
            let mut data = [version; 34];
            data[..32].copy_from_slice(prefix.as_bytes());
            data[32] = kind as u8;
            data
        });
        Self {
            version,
            cipher: *cipher,
            associated_data,
            sealing: sealing.into_bytes().into(),
            siv: Mutex::new(Aes256Siv::new(cipher.into())),
        }
    }

    pub(super) fn issue(&self, kind: Kind, global: &GlobalId) -> LocalId {
        let mut raw = [self.version; RAW_LEN];
        let (tag, body) = raw[1..].split_at_mut(TAG_LEN);
        body.copy_from_slice(global.as_bytes());
        #[expect(clippy::expect_used, reason = "SIV fails only past 126 associated-data items")]
        let siv = self
            .siv()
            .encrypt_inout_detached([self.associated_data(kind)], body.into())
            .expect("one associated-data item");
        tag.copy_from_slice(&siv);
        LocalId(raw)
    }

    pub(super) fn resolve(&self, kind: Kind, id: &LocalId) -> Result<GlobalId, InvalidId> {
        let (tag, body) = id.0[1..].split_first_chunk::<TAG_LEN>().ok_or(InvalidId)?;
        let mut plain = Zeroizing::new([0; GlobalId::LEN]);
        plain.copy_from_slice(body);
        self.siv()
            .decrypt_inout_detached(
                [self.associated_data(kind)],
                plain.as_mut_slice().into(),
                tag.into(),
            )
            .map_err(|_| InvalidId)?;
        GlobalId::from_bytes(&plain).ok_or(InvalidId)
    }

    /// Shows that a holder of this key has put an ID together with some other name.
    pub(super) fn seal(&self, id: &LocalId, name: &str) -> Option<String> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.sealing).ok()?;
        Some(
            data_encoding::HEXLOWER
                .encode(mac.chain_update(id.0).chain_update(name).finalize().as_bytes()),
        )
    }

    /// Tells keys apart, and nothing about them.
    pub(super) fn fingerprint(&self) -> String {
        let digest = Sha256::new()
            .chain_update(b"crossward/fingerprint/1\0")
            .chain_update(self.associated_data(Kind::Patient))
            .chain_update(self.cipher)
            .finalize();
        data_encoding::HEXLOWER.encode(digest.get(..8).unwrap_or_default())
    }

    fn siv(&self) -> MutexGuard<'_, Aes256Siv> {
        self.siv.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn associated_data(&self, kind: Kind) -> &[u8; 34] {
        let [patient, practitioner] = &self.associated_data;
        if kind == Kind::Patient { patient } else { practitioner }
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        Self { siv: Mutex::new(Aes256Siv::new((&self.cipher).into())), ..*self }
    }
}

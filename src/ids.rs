//! The derivation, for other programs.

use std::sync::Arc;

use crate::Error;
use crate::id::{self, Keyring, Systems};
use crate::protocol::federation::Federation;

/// Whose ID it is. One person has unrelated IDs as a patient and as a practitioner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A patient.
    Patient,
    /// A doctor, a nurse or the like.
    Practitioner,
}

/// Derives one context's local IDs from national numbers, and reverses them.
///
/// ```
/// use crossward::{Ids, Kind};
/// use std::fs::read_to_string;
///
/// let ids = Ids::new(&read_to_string("config/federation.toml")?, &read_to_string("keys-example/keyring.toml")?)?;
/// let ssn = "http://hl7.org/fhir/sid/us-ssn";
/// let id = ids.issue(Kind::Patient, ssn, "999-75-1405")?;
/// assert_eq!(id, "aefs23w3f5bvuuj753huoq7oin2aphnp4nk4u67ytkjxsgmwidl3p4cadax5kxbv");
/// assert_eq!(ids.resolve(Kind::Patient, &id)?, (ssn.into(), "999751405".into()));
/// assert!(ids.resolve(Kind::Practitioner, &id).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Ids {
    systems: Arc<Systems>,
    keyring: Keyring,
}

impl Kind {
    fn own(self) -> id::Kind {
        match self {
            Self::Patient => id::Kind::Patient,
            Self::Practitioner => id::Kind::Practitioner,
        }
    }
}

impl Ids {
    /// From the texts of `federation.toml`, for its global ID systems, and of an unencrypted `keyring.toml`.
    pub fn new(federation: &str, keyring: &str) -> Result<Self, Error> {
        // TOML's own error shows the line, and the arguments may have been swapped.
        let federation: Federation = toml::from_str(federation)
            .map_err(|error| Error::new(format_args!("the federation: {}", error.message())))?;
        let keyring = Keyring::parse(keyring)
            .map_err(|error| Error::new(format_args!("the keyring: {error}")))?;
        Ok(Self { systems: federation.systems, keyring })
    }

    /// The local ID, under the primary key, for a number of the system with this URI.
    pub fn issue(&self, kind: Kind, system: &str, value: &str) -> Result<String, Error> {
        Ok(self
            .keyring
            .issue(kind.own(), &self.systems.read(system, value).map_err(Error::new)?)
            .encode())
    }

    /// The system's URI and the number behind a local ID of any live key.
    pub fn resolve(&self, kind: Kind, id: &str) -> Result<(String, String), Error> {
        let global = self.keyring.resolve(kind.own(), id).map_err(Error::new)?;
        let (system, value) = self.systems.spell(&global).ok_or_else(|| {
            Error::new("the ID is of a system that the federation does not declare")
        })?;
        Ok((system.into(), value.to_string()))
    }
}

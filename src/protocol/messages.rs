//! The bodies of the IdP's routes. `docs/idp.openapi.json` describes them for others.

use serde::{Deserialize, Serialize};

use super::grant::Grant;
use crate::fhir::reference::{Handle, Identifier};
use crate::fhir::request::{Named, Need};
use crate::fhir::rewrite::PatientAtTarget;
use crate::id::{CallerId, Kind, Person, TargetId};

pub(crate) const TOKEN: &str = "/v1/token";
pub(crate) const ENROL: &str = "/v1/enrol";
pub(crate) const KEYS: &str = "/v1/keys";
pub(crate) const RESOLVE: &str = "/v1/resolve";
pub(crate) const ISSUE: &str = "/v1/issue";

/// Names one request in every party's log.
pub(crate) const REQUEST_ID: &str = "x-request-id";

/// The one answer for an unknown patient and a refused one.
pub(crate) const REFUSED: &str = "access is refused, or there is no such record";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenRequest {
    pub(crate) requester: CallerId,
    /// A practitioner, if not given.
    pub(crate) requester_kind: Option<Kind>,
    pub(crate) patient: CallerId,
    pub(crate) role: Option<String>,
    pub(crate) purpose: Option<String>,
    pub(crate) name: Option<String>,
    pub(crate) department: Option<String>,
    pub(crate) reason: Option<String>,
}

impl TokenRequest {
    /// For a practitioner, with the default role and purpose.
    pub(crate) fn new(requester: &str, patient: &str) -> Self {
        let (requester, patient) = (requester.into(), patient.into());
        Self {
            requester,
            requester_kind: None,
            patient,
            role: None,
            purpose: None,
            name: None,
            department: None,
            reason: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TokenResponse {
    pub(crate) access_token: String,
    pub(crate) token_type: String,
    pub(crate) expires_in: u32,
}

/// A person by the id of their resource, or by national number.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EnrolRequest {
    pub(crate) kind: Kind,
    pub(crate) id: Option<String>,
    pub(crate) system: Option<String>,
    pub(crate) value: Option<zeroize::Zeroizing<String>>,
}

#[derive(Serialize)]
pub(crate) struct EnrolResponse {
    pub(crate) local_id: String,
    /// The identifier system to store it under.
    pub(crate) system: String,
    /// The resource that carries it, if there is one yet.
    pub(crate) id: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Resolve {
    Access {
        token: String,
        /// Of the certificate that the client showed the gateway.
        thumbprint: String,
        target: String,
        #[serde(default)]
        named: Vec<Named>,
        /// A write needs the patient's record numbers, to keep them from the target.
        #[serde(default)]
        is_write: bool,
    },
    Practitioners {
        /// The proof of a grant by this IdP.
        grant: String,
        practitioners: Vec<Handle>,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ResolvedAccess {
    pub(crate) envelope: String,
    pub(crate) requester_kind: Kind,
    pub(crate) requester: Person<CallerId>,
    pub(crate) patient: Person<CallerId>,
    #[serde(default)]
    pub(crate) record_numbers: Vec<Identifier>,
    pub(crate) role: String,
    pub(crate) purpose: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ResolvedPractitioners {
    pub(crate) envelope: String,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Issue {
    Access {
        envelope: String,
        /// The grant must allow each, on some resources of its type.
        needs: Vec<Need>,
        /// The grant must cover every resource of each.
        #[serde(default)]
        consulted_types: Vec<String>,
    },
    Practitioners {
        envelope: String,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct IssuedAccess {
    pub(crate) requester: TargetId,
    pub(crate) patient: PatientAtTarget,
    pub(crate) named: Vec<(Kind, Person<TargetId>)>,
    pub(crate) grant: Grant,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct IssuedPractitioners {
    pub(crate) practitioners: Vec<Option<Person<CallerId>>>,
}

/// The keys that one replica has loaded.
#[derive(Serialize, Deserialize)]
pub(crate) struct LoadedKeys {
    pub(crate) primary: u8,
    pub(crate) keys: Vec<LoadedKey>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoadedKey {
    pub(crate) version: u8,
    pub(crate) fingerprint: String,
}

/// Why an IdP did not answer. The message names no person.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Problem {
    pub(crate) error: Cause,
    pub(crate) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    InvalidRequest,
    InvalidToken,
    InvalidEnvelope,
    /// The certificate may not use this route.
    UnauthorizedClient,
    Refused,
    /// The repository's records contradict each other, or keep changing.
    Conflict,
    TooLarge,
    TooMany,
    RepositoryFailed,
    RepositoryTimeout,
    /// Also any cause that a later release adds.
    #[serde(other)]
    Unavailable,
}

impl Cause {
    pub(crate) fn because(self, message: impl ToString) -> Problem {
        Problem { error: self, message: message.to_string() }
    }
}

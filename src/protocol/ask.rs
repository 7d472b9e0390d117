//! Asking a patient for access, from any hospital; and what the desk and the IdP say to each other.

use serde::{Deserialize, Serialize};

use super::envelope::{Content, Enclosed};
use crate::id::{CallerId, Kind};
use crate::policy::wallet::Role;

/// What follows `<gateway>/<context>`.
pub(crate) const RELAY: &str = "/asks";

/// As one of the requester's own systems sends it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AskRequest {
    pub(crate) requester: CallerId,
    /// A practitioner, if not given.
    pub(crate) requester_kind: Option<Kind>,
    /// The context that holds the record.
    pub(crate) to: String,
    /// The code that the patient's wallet shows or, for a practitioner, their own ID for the patient.
    pub(crate) code: Option<String>,
    pub(crate) patient: Option<CallerId>,
    pub(crate) name: String,
    pub(crate) reason: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Whom {
    Code(String),
    Patient(Enclosed),
}

/// Between two IdPs. `id` is the ask's.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SealedAsk {
    Ask {
        id: String,
        requester: (Kind, Enclosed),
        whom: Whom,
        name: String,
        reason: String,
    },
    /// To a relative's IdP, so that it can list the record and ask for it. It opens nothing.
    Granted {
        id: String,
        patient: Enclosed,
        name: String,
        role: Role,
        until: Option<super::Time>,
    },
    Revoked {
        id: String,
    },
}

impl Content for SealedAsk {
    const TYPE: &'static str = "ask";

    fn padded_len(&self) -> usize {
        8192
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewEnrolment {
    /// Whose phone it is.
    pub(crate) patient: CallerId,
    /// For someone who has no record here.
    pub(crate) name: Option<String>,
    /// Someone whose guardian they are.
    pub(crate) ward: Option<CallerId>,
    /// Whether their other phones are revoked once this one is bound.
    #[serde(default)]
    pub(crate) replace: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EnrolmentBegun {
    pub(crate) id: String,
    /// For the clerk to compare with the identity document.
    pub(crate) name: String,
    pub(crate) ward_name: Option<String>,
    /// What the QR code holds, and the code as a picture.
    pub(crate) url: String,
    pub(crate) svg: String,
    pub(crate) expires: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Confirmation {
    pub(crate) enrolment: String,
    pub(crate) code: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AboutWallet {
    pub(crate) patient: CallerId,
    /// In a revocation, ends this guardianship or this grant, and leaves the phones.
    pub(crate) ward: Option<CallerId>,
    pub(crate) grant: Option<String>,
}

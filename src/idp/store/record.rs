//! One record of the audit trail. Its JSON is part of the database's format.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

use super::Handle;
use crate::fhir::request::Action;
use crate::policy::sleepyhead::Event;
use crate::protocol::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    /// A request for a record was decided.
    #[default]
    Access,
    /// One of the hospital's own systems asked for a token.
    Token,
    /// A usage session was decided again.
    Validation,
    /// These resources were about to be released.
    Release,
    /// An override was put up for review.
    Override,
    /// A session was reviewed, and nothing was wrong.
    Review,
    Finding,
    Cleared,
    /// A sleepyhead credential was added. It, or a grant, was revoked.
    Credential,
    Revoked,
    /// An event arrived, or was relayed.
    Event,
    Waking,
    Ending,
    /// A SAML assertion of a credential was asked for.
    Assertion,
    /// Something was done to a wallet, at the desk or by its holder.
    Wallet,
    /// Someone asked a patient for access, and the patient granted it.
    Ask,
    Grant,
    /// The chain went on from an end that no listed key had signed.
    UnsignedEnd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    Permit,
    Refuse,
}

/// What the requester's side claims.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Terms {
    /// The calling context.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) caller: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) role: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) purpose: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) department: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) time: Time,
    pub(crate) kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) outcome: Option<Outcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) patient: Option<Handle>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) requester: Option<Handle>,
    #[serde(flatten)]
    pub(crate) terms: Terms,
    /// The gateway, or the hospital's own system, that called.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) via: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) session: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) actions: BTreeSet<Action>,
    /// Of resources. `*` is any that the grant covers.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) types: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) sections: BTreeSet<String>,
    /// The policies that permitted.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) policies: BTreeSet<String>,
    /// The ids of the Consents that had a say.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) consents: BTreeSet<String>,
    /// The ids of the credentials that it is about, or that were awake for it.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) credentials: BTreeSet<String>,
    /// The ids of the wallet's grants that it is about, or that held for it.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) grants: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) event: Option<Event>,
    /// The event as its source signed it, or the grant as the passkey did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) statement: Option<String>,
    /// Each as `Type/id`, or as its type alone where the id is a person's.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) resources: BTreeSet<String>,
    /// Of a refusal or a finding, or an officer's note.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cause: Option<String>,
    /// The number of the finding that is cleared, and who cleared it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) finding: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) officer: Option<String>,
    /// What stood for a signature on the chain's end, as it was found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) checkpoint: Option<String>,
}

impl Record {
    pub(crate) fn of_event(event: &Event) -> Self {
        let terms = Terms {
            caller: event.source.clone(),
            purpose: event.purpose.clone().unwrap_or_default(),
            ..Terms::default()
        };
        Self { kind: Kind::Event, terms, event: Some(event.clone()), ..Self::default() }
    }
}

/// A record as it is read back, with its people's local IDs of today.
pub(crate) struct Entry {
    pub(crate) seq: i64,
    pub(crate) record: Record,
    pub(crate) patient: Option<String>,
    pub(crate) requester: Option<String>,
}

//! What wallets keep. The JSON of each type is part of the database's format. People are handles,
//! so a key rotation changes none of it, and no signature.

use serde::{Deserialize, Serialize};
use webauthn_rs_core::proto::COSEKey;

use crate::id::Kind;
use crate::idp::store::{Change, Handle, Row, StoreError};
use crate::policy::wallet::{Role, Times};
use crate::protocol::Time;
use crate::protocol::passkey::Approval;

pub(super) const WEEK: Time = 7 * 86_400;

/// Says of a type its kind, its id, whose it is, and optionally when it `expires` and is `due`.
macro_rules! row {
    ($name:ident, $kind:literal, |$row:ident| $id:expr, $person:expr $(, $time:ident: $at:expr)*) => {
        impl Row for $name {
            const KIND: &'static str = $kind;

            fn id(&self) -> String {
                let $row = self;
                $id
            }

            fn person(&self) -> Option<&Handle> {
                let $row = self;
                $person.into()
            }

            $(fn $time(&self) -> Option<Time> {
                let $row = self;
                $at.into()
            })*
        }
    };
}

/// A patient's, or a ward's.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Wallet {
    pub(super) person: Handle,
    pub(super) name: String,
    pub(super) code: String,
    /// Where notices go over XMPP.
    pub(super) address: Option<String>,
}
row!(Wallet, "wallet", |row| row.person.as_str().into(), &row.person);

/// By which others name a wallet when they ask.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Code {
    pub(super) code: String,
    pub(super) person: Handle,
}
row!(Code, "code", |row| row.code.clone(), &row.person);

/// A revoked one stays, so that what it signed can still be verified.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Passkey {
    pub(super) id: String,
    pub(super) owner: Handle,
    pub(super) key: COSEKey,
    pub(super) counter: u32,
    pub(super) made: Time,
    pub(super) revoked: Option<Time>,
}
row!(Passkey, "passkey", |row| row.id.clone(), &row.owner);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Guardianship {
    pub(super) guardian: Handle,
    pub(super) ward: Handle,
}
row!(
    Guardianship,
    "guardianship",
    |row| Self::key(&row.guardian, row.ward.as_str()),
    &row.guardian
);

/// The same, to be found by the ward.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Wardship(pub(super) Guardianship);
row!(Wardship, "wardship", |row| row.0.id(), &row.0.ward);

impl Guardianship {
    pub(super) fn key(guardian: &Handle, ward: &str) -> String {
        format!("{}/{ward}", guardian.as_str())
    }
}

/// `id` is the hash of the secret in the QR code.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Enrolment {
    pub(super) id: String,
    pub(super) person: Handle,
    pub(super) name: String,
    pub(super) ward: Option<(Handle, String)>,
    pub(super) replaces: bool,
    pub(super) expires: Time,
    pub(super) phone: Option<Phone>,
}
row!(Enrolment, "enrolment", |row| row.id.clone(), &row.person, expires: row.expires);

/// The phone that has answered a QR code.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Phone {
    pub(super) passkey: Passkey,
    pub(super) browser: String,
    /// What must be typed at the desk, and how often something else was.
    pub(super) code: String,
    pub(super) wrong: u8,
    pub(super) is_bound: bool,
}

/// `browser` is the hash of its cookie.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) browser: String,
    pub(super) person: Handle,
    pub(super) passkey: String,
    /// A computer that the phone has let in can only read.
    pub(super) is_phone: bool,
    pub(super) expires: Time,
}
row!(Session, "session", |row| row.browser.clone(), &row.person, expires: row.expires);

/// A computer that waits for a phone. `id` is the hash of the secret in its QR code.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SignIn {
    pub(super) id: String,
    pub(super) device: String,
    /// Both screens show it.
    pub(super) number: String,
    pub(super) expires: Time,
    /// The owner and the id of the passkey.
    pub(super) approved: Option<(Handle, String)>,
}
row!(SignIn, "sign-in", |row| row.id.clone(), row.approved.as_ref().map(|by| &by.0), expires: row.expires);

/// A nonce that has been used.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Spent {
    pub(super) id: String,
    pub(super) by: Handle,
    pub(super) expires: Time,
}
row!(Spent, "spent", |row| row.id.clone(), &row.by, expires: row.expires);

/// Who asks, as their own hospital says.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Asker {
    pub(super) handle: Handle,
    pub(super) kind: Kind,
    pub(super) context: String,
    pub(super) name: String,
}

/// At the patient's hospital, until it is answered. `theirs` is its id at the asker's.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Ask {
    pub(super) id: String,
    pub(super) theirs: String,
    pub(super) patient: Handle,
    pub(super) by: Asker,
    pub(super) reason: String,
    pub(super) made: Time,
}
row!(Ask, "ask", |row| row.id.clone(), &row.patient, expires: row.made + WEEK);

/// At the asker's hospital: an ask, and what has come of it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Asked {
    pub(super) id: String,
    pub(super) requester: Handle,
    pub(super) to: String,
    pub(super) made: Time,
    /// The patient, their name, and the role.
    pub(super) granted: Option<(Handle, String, Role)>,
    pub(super) expires: Option<Time>,
}
row!(Asked, "asked", |row| row.id.clone(), &row.requester, expires: row.expires);

/// What the passkey signs, as the `content` of a [`Grant`].
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Granting {
    pub(super) format: u8,
    /// The ask's, here and at the asker's hospital.
    pub(super) id: String,
    pub(super) theirs: String,
    /// The wallet's URL at the time.
    pub(super) origin: String,
    pub(super) patient: Handle,
    /// The patient, or their guardian.
    pub(super) signer: Handle,
    pub(super) to: Asker,
    pub(super) role: Role,
    pub(super) times: Times,
    pub(super) made: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    pub(super) id: String,
    pub(super) patient: Handle,
    pub(super) approval: Approval,
    pub(super) revoked: Option<Time>,
    /// Since when a relative's hospital has yet to be told of it, or of its end.
    pub(super) untold: Option<Time>,
}
row!(Grant, "grant", |row| row.id.clone(), &row.patient, due: row.untold);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::idp) enum Happening {
    Request,
    Waking,
    Override,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Notice {
    pub(super) id: String,
    pub(super) patient: Handle,
    pub(super) of: Happening,
    pub(super) time: Time,
    /// Whether it has yet to go out over XMPP.
    pub(super) is_unsent: bool,
}
row!(Notice, "notice", |row| row.id.clone(), &row.patient, expires: row.time + WEEK, due: row.is_unsent.then_some(row.time));

impl Change<'_> {
    /// Tells the patient, if they have a wallet, and once for each `occasion`.
    pub(in crate::idp) async fn notify(
        &mut self,
        patient: &Handle,
        of: Happening,
        occasion: &str,
        time: Time,
    ) -> Result<(), StoreError> {
        let id = format!("{}/{occasion}", patient.as_str());
        match self.read().row::<Wallet>(patient.as_str()).await? {
            Some(wallet) if self.read().row::<Notice>(&id).await?.is_none() => {
                self.put(&Notice {
                    id,
                    patient: wallet.person,
                    of,
                    time,
                    is_unsent: wallet.address.is_some(),
                })
                .await
            }
            _ => Ok(()),
        }
    }
}

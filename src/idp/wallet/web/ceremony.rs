//! Making a passkey, and having one approve something.
//!
//! A ceremony's state travels with its form, under the IdP's signature, so showing a page writes nothing.

use axum::http::StatusCode;
use data_encoding::BASE64URL_NOPAD;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::time::Duration;
use webauthn_rs_core::WebauthnCore;
use webauthn_rs_core::proto::UserVerificationPolicy;

use super::page::Stop;
use super::visit::Visit;
use crate::idp::wallet::rows::{Enrolment, Passkey, Spent};
use crate::idp::wallet::secret;
use crate::protocol::Time;
use crate::protocol::passkey::{Approval, challenge, digest};
use crate::protocol::signed::Signed;

#[derive(Serialize, Deserialize)]
struct Nonce {
    jti: String,
    exp: Time,
    /// The hash of the browser, the act and its content, so that none of them can be changed.
    about: String,
}

impl Signed for Nonce {
    const TYPE: &'static str = "crossward-nonce+jwt";

    fn expires(&self) -> Time {
        self.exp
    }
}

const ENROL: &str = "enrol";

pub(super) fn not_accepted() -> Stop {
    let advice = "Nothing was changed. The page may have been open too long, or this phone is not enrolled here or has been revoked.";
    Stop::new(StatusCode::FORBIDDEN, "The passkey was not accepted", advice)
}

impl Visit {
    fn about(&self, act: &str, content: &str) -> String {
        digest(&[&self.browser(), act, content])
    }

    fn nonce(&self, act: &str, content: &str) -> Result<String, Stop> {
        let nonce = Nonce {
            jti: secret(),
            exp: self.call.now + self.wallets()?.code_seconds,
            about: self.about(act, content),
        };
        nonce.sign(&self.idp.signing_key).map_err(|_| Stop::busy())
    }

    /// The form's nonce, if it was made for this browser, this act and the form's content.
    fn own_nonce(&self, act: &str) -> Result<Nonce, Stop> {
        let nonce =
            Nonce::verify(self.field("nonce"), &self.idp.context.signing_keys, self.call.now).ok();
        nonce
            .filter(|nonce| nonce.about == self.about(act, self.field("content")))
            .ok_or_else(not_accepted)
    }

    /// The script reads `options`, and puts the passkey's answer into the form.
    fn ceremony(
        &self,
        action: &str,
        [content, nonce]: [&str; 2],
        options: &serde_json::Value,
        label: &str,
    ) -> Markup {
        let fields = html! {
            input type="hidden" name="content" value=(content);
            input type="hidden" name="nonce" value=(nonce);
            input type="hidden" name="passkey" data-options=(options);
            button { (label) }
            p.problem role="alert" {}
            noscript { p { "A passkey needs JavaScript." } }
        };
        self.form(action, fields)
    }

    /// A form by which the person's passkey signs `content`.
    pub(super) fn approval_form(
        &self,
        action: &str,
        act: &str,
        content: &str,
        label: &str,
    ) -> Result<Markup, Stop> {
        let nonce = self.nonce(act, content)?;
        let own = Vec::from_iter(
            self.session
                .iter()
                .filter(|session| session.is_phone)
                .map(|session| json!({"type": "public-key", "id": session.passkey})),
        );
        let options = json!({
            "challenge": challenge(act, content, &nonce), "rpId": self.wallets()?.origin.host(),
            "userVerification": "required", "allowCredentials": own,
        });
        Ok(self.ceremony(action, [content, &nonce], &options, label))
    }

    /// What such a form has had signed, and by which passkey. It works once.
    pub(super) async fn approved(&self, act: &str) -> Result<(Approval, Passkey), Stop> {
        let (nonce, assertion) = (
            self.own_nonce(act)?,
            serde_json::from_str(self.field("passkey")).map_err(|_| not_accepted())?,
        );
        let approval = Approval {
            content: self.field("content").into(),
            nonce: self.field("nonce").into(),
            assertion,
        };
        let passkey = self
            .idp
            .store
            .row::<Passkey>(&approval.assertion.id)
            .await?
            .ok_or_else(not_accepted)?;
        let counter =
            approval.verify(act, &self.wallets()?.origin, &passkey.key).ok_or_else(not_accepted)?;
        let spend = self.idp.store.write(move |mut change| {
            Box::pin(async move {
                // A counter that goes back shows a copy. A passkey that is synchronised has none, and says 0.
                let is_good = |own: &Passkey| {
                    own.revoked.is_none()
                        && (counter > own.counter || (counter, own.counter) == (0, 0))
                };
                let is_spent = change.read().row::<Spent>(&nonce.jti).await?.is_some();
                let Some(passkey) =
                    change.read().row(&passkey.id).await?.filter(is_good).filter(|_| !is_spent)
                else {
                    return Ok(None);
                };
                change
                    .put(&Spent {
                        id: nonce.jti,
                        by: passkey.owner.clone(),
                        expires: nonce.exp + 60,
                    })
                    .await?;
                change.put(&Passkey { counter, ..passkey.clone() }).await.map(|()| Some(passkey))
            })
        });
        Ok((approval, spend.await?.ok_or_else(not_accepted)?))
    }

    /// The same, for what only the person who is signed in may approve.
    pub(super) async fn approved_by_self(&self, act: &str) -> Result<Approval, Stop> {
        let (person, (approval, passkey)) = (&self.on_phone()?.person, self.approved(act).await?);
        if passkey.owner == *person { Ok(approval) } else { Err(not_accepted()) }
    }

    fn relying_party(&self) -> Result<WebauthnCore, Stop> {
        let (wallets, name) = (self.wallets()?, &self.idp.context.name);
        let (origin, patience) = (
            wallets.origin.to_string().parse().map_err(|_| Stop::busy())?,
            Duration::from_secs(wallets.code_seconds.unsigned_abs()),
        );
        Ok(WebauthnCore::new_unsafe_experts_only(
            name,
            wallets.origin.host(),
            vec![origin],
            patience,
            Some(false),
            Some(false),
        ))
    }

    /// The passkey holds a random handle and the person's name, and no ID.
    pub(super) fn creation_form(
        &self,
        action: &str,
        enrolment: &Enrolment,
    ) -> Result<Markup, Stop> {
        let (party, name) =
            (self.relying_party()?, format!("{} at {}", enrolment.name, self.idp.context.name));
        let begun = party
            .new_challenge_register_builder(enrolment.person.as_str().as_bytes(), &name, &name)
            .and_then(|builder| {
                party.generate_challenge_register(
                    builder
                        .user_verification_policy(UserVerificationPolicy::Required)
                        .require_resident_key(true),
                )
            });
        let (options, state) = begun.map_err(|_| Stop::busy())?;
        let state = json!(state).to_string();
        Ok(self.ceremony(
            action,
            [&state, &self.nonce(ENROL, &state)?],
            &json!(options.public_key),
            "Make a passkey",
        ))
    }

    pub(super) fn created(&self, enrolment: &Enrolment) -> Result<Passkey, Stop> {
        let (party, _) = (self.relying_party()?, self.own_nonce(ENROL)?);
        let parts = serde_json::from_str(self.field("passkey"))
            .ok()
            .zip(serde_json::from_str(self.field("content")).ok());
        let made = parts
            .and_then(|(answer, state)| party.register_credential(&answer, &state, None).ok())
            .ok_or_else(not_accepted)?;
        let (id, owner) = (BASE64URL_NOPAD.encode(&made.cred_id), enrolment.person.clone());
        Ok(Passkey {
            id,
            owner,
            key: made.cred,
            counter: made.counter,
            made: self.call.now,
            revoked: None,
        })
    }
}

//! Exporting and importing credentials as SAML assertions, and answering a responder's AuthnRequest.

use sha2::{Digest, Sha256};
use std::collections::BTreeSet;

use crate::id::Kind;
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::store::{self, Kept, Outcome, Record, Terms, in_time};
use crate::policy::sleepyhead::{Credential, Privilege, Severity};
use crate::protocol::Time;
use crate::protocol::envelope::{Content, Enclosed};
use crate::protocol::event::SealedSubject;
use crate::protocol::federation::Context;
use crate::protocol::messages::{Cause, CredentialView, Problem};
use crate::protocol::saml::{self, Assertion, AuthnRequest, Issuer, NameId, Reply, SamlKey};

/// No gateway carries a sealed subject.
const BY_HAND: &str = "";
const TRANSIENT_SECONDS: Time = 300;

impl Idp {
    pub(super) fn saml(&self) -> Result<&(SamlKey, Vec<Issuer>), Problem> {
        self.sleepyhead
            .saml
            .as_ref()
            .ok_or_else(|| Cause::NotFound.because("this IdP has no `[saml]` in its configuration"))
    }

    /// For this context or, with the patient sealed for it, for another of the credential's repositories.
    pub(super) async fn export(
        &self,
        kept: &Kept,
        audience: Option<&str>,
        call: &Call,
    ) -> Result<String, Problem> {
        let is_listed = |name: &&str| {
            *name == self.context.name || kept.credential.repositories.contains(*name)
        };
        let audience = Some(audience.unwrap_or(&self.context.name))
            .filter(is_listed)
            .and_then(|name| self.federation.context(name));
        let audience = audience.ok_or_else(|| {
            Cause::InvalidRequest
                .because("a credential is exported only for one of its `repositories`")
        })?;
        if kept.revoked.is_some() {
            return Err(Cause::Conflict.because("this credential has been revoked"));
        }
        let (kind, patient) = self.behind(&kept.credential.patient).await?;
        let name = match audience.name == self.context.name {
            true => NameId::Persistent(self.directory.keyring.issue(kind, &patient).encode()),
            false => {
                let sealed = self.sealer.seal(
                    &SealedSubject(Enclosed(patient)),
                    audience,
                    BY_HAND,
                    call.now,
                );
                NameId::Sealed(sealed.map_err(|error| Cause::Unavailable.because(error))?)
            }
        };
        let reply = Reply {
            audience: &audience.reference,
            in_response_to: None,
            until: call.now + SealedSubject::LIFETIME,
        };
        let assertion =
            self.assert(kept.id.clone(), kept.credential.clone().of(name), &reply, call.now)?;
        self.record_assertion(
            kept.record(store::Kind::Assertion, None, call.now),
            audience,
            Outcome::Permit,
            call,
        )
        .await?;
        Ok(assertion)
    }

    fn assert(
        &self,
        credential_id: String,
        mut credential: Credential<NameId>,
        reply: &Reply<'_>,
        now: Time,
    ) -> Result<String, Problem> {
        for names in [&mut credential.trusted_sources, &mut credential.repositories] {
            *names = names
                .iter()
                .filter_map(|name| Some(self.federation.context(name)?.reference.clone()))
                .collect();
        }
        let assertion =
            Assertion { issuer: self.context.reference.clone(), credential_id, credential };
        assertion
            .sign(&self.saml()?.0, reply, now)
            .ok_or_else(|| Cause::Unavailable.because("signing failed"))
    }

    async fn record_assertion(
        &self,
        record: Record,
        audience: &Context,
        outcome: Outcome,
        call: &Call,
    ) -> Result<(), Problem> {
        let terms = Terms { caller: audience.name.clone(), ..record.terms.clone() };
        let record = call.stamp(Record {
            kind: store::Kind::Assertion,
            outcome: Some(outcome),
            terms,
            ..record
        });
        Ok(self
            .store
            .write(|mut change| Box::pin(async move { change.append(&record).await.map(drop) }))
            .await?)
    }

    pub(super) async fn import(&self, text: &str, call: &Call) -> Result<CredentialView, Problem> {
        let invalid = |problem: &dyn std::fmt::Display| {
            Cause::InvalidRequest.because(format_args!("the assertion is refused: {problem}"))
        };
        let (own, others) = self.saml()?;
        let issuers = Vec::from_iter(others.iter().chain([&own.issuer]));
        let Assertion { issuer, credential_id, mut credential } =
            Assertion::read(text, &issuers, &self.context.reference, call.now)
                .map_err(|problem| invalid(&problem))?;
        for uris in [&mut credential.trusted_sources, &mut credential.repositories] {
            let name = |uri: &String| {
                Some(
                    self.federation
                        .contexts()
                        .find(|context| context.reference == *uri)?
                        .name
                        .clone(),
                )
            };
            let names = uris.iter().map(name).collect::<Option<BTreeSet<_>>>();
            *uris = names.ok_or_else(|| {
                invalid(&"a source or a repository in it is not the reference URI of a context")
            })?;
        }
        let patient = match &credential.patient {
            NameId::Sealed(envelope) => match self
                .open::<SealedSubject>(envelope, BY_HAND, call.now)
            {
                Ok((SealedSubject(Enclosed(patient)), sender)) if sender.reference == issuer => {
                    Some(patient)
                }
                _ => None,
            },
            NameId::Persistent(id) => self.directory.keyring.resolve(Kind::Patient, id).ok(),
            NameId::Transient(_) => None,
        };
        let patient = patient.ok_or_else(|| invalid(&"its NameID is not a patient's local ID here, nor one that its issuer sealed for this context"))?;
        // One id for every assertion of a credential, by whatever way it comes, so that none brings it back once it is revoked.
        let id = uuid::Uuid::try_parse(&credential_id).unwrap_or_else(|_| {
            let digest = Sha256::digest([issuer.as_str(), &credential_id].join("\0"));
            uuid::Builder::from_custom_bytes(digest.first_chunk().copied().unwrap_or_default())
                .into_uuid()
        });
        self.add(
            id.to_string(),
            credential.of(patient),
            Some(format!("imported from {issuer}")),
            call,
        )
        .await
    }

    /// Tells the responder of an event what that event has woken, and nothing else of the credential or the patient.
    pub(super) async fn answer_authn(
        &self,
        text: &str,
        asker: &Context,
        call: &Call,
    ) -> Result<String, Problem> {
        self.saml()?;
        let request = AuthnRequest::read(text, call.now).map_err(|problem| {
            Cause::InvalidRequest.because(format_args!("the request is refused: {problem}"))
        })?;
        let event = uuid::Uuid::try_parse(&request.subject)
            .ok()
            .filter(|_| request.flaw.is_none() && request.issuer == asker.reference);
        let event = event.map(|id| id.to_string()).unwrap_or_default();
        let mut assertions = Vec::new();
        for kept in
            in_time(async { self.store.lease().await?.read().woken_by(&event).await }).await?
        {
            let waking =
                self.config
                    .waking_of(&kept, call.now)
                    .filter(|waking| waking.event.responder.as_ref() == Some(&asker.name))
                    .filter(|waking| {
                        waking.event.purpose.as_ref().is_some_and(|purpose| {
                            self.config.believes_anyone(&asker.name, purpose)
                        })
                    });
            let Some((waking, event)) = waking.map(|waking| (waking, &waking.event)) else {
                continue;
            };
            let privilege = Privilege {
                event: event.kind.clone(),
                min_severity: event.severity.unwrap_or(Severity::Critical),
                purpose: event.purpose.clone().unwrap_or_default(),
                sections: waking.sections.clone(),
            };
            let until = waking.until.unwrap_or(Time::MAX).min(call.now + TRANSIENT_SECONDS);
            let woken = Credential {
                patient: NameId::Transient(saml::new_id()),
                trusted_sources: [event.source.clone()].into(),
                repositories: [self.context.name.clone()].into(),
                longest_waking: None,
                expires: Some(crate::fhir::time::instant(until)),
                privilege: vec![privilege],
            };
            let reply =
                Reply { audience: &asker.reference, in_response_to: Some(&request.id), until };
            assertions.push(self.assert(saml::new_id(), woken, &reply, call.now)?);
            self.record_assertion(
                kept.record(store::Kind::Assertion, Some(waking), call.now),
                asker,
                Outcome::Permit,
                call,
            )
            .await?;
        }
        if assertions.is_empty() {
            self.record_assertion(Record::default(), asker, Outcome::Refuse, call).await?;
        }
        Ok(request.answer(&self.context.reference, &assertions, call.now))
    }
}

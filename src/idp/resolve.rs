//! Resolve: this hospital's IDs in, an envelope for another IdP out.

use super::Idp;
use crate::fhir::reference::Handle;
use crate::fhir::request::Named;
use crate::id::{CallerId, GlobalId, Kind, Person};
use crate::protocol::Time;
use crate::protocol::envelope::{Access, Content, Enclosed, Practitioners};
use crate::protocol::grant::Proof;
use crate::protocol::messages::{Cause, Problem, ResolvedAccess, ResolvedPractitioners};
use crate::protocol::signed::Signed;
use crate::protocol::token::{AUDIENCE, Token};

impl Idp {
    /// Step 3: the people of a token, for the target's IdP.
    pub(super) fn resolve_access(
        &self,
        token: &str,
        thumbprint: &str,
        target: &str,
        named: &[Named],
        gateway: &str,
        now: Time,
    ) -> Result<ResolvedAccess, Problem> {
        let invalid = |problem: &dyn std::fmt::Display| {
            Cause::InvalidToken.because(format_args!("the token {problem}"))
        };
        let token = Token::verify(token, &self.context.signing_keys, now)
            .map_err(|error| invalid(&error))?;
        if token.iss != self.context.reference || token.aud != AUDIENCE {
            return Err(invalid(&"was issued by another context, or for another use"));
        }
        if token.cnf.thumbprint != thumbprint {
            return Err(invalid(&"is bound to another client certificate"));
        }
        self.check_batch(named.len())?;
        let reverse = |kind, id: &CallerId| {
            self.keyring
                .resolve(kind, id.as_str())
                .map_err(|_| invalid(&"holds an ID of a retired key"))
        };
        let (requester, patient) =
            (reverse(token.sub_kind, &token.sub)?, reverse(Kind::Patient, &token.patient)?);

        let iua = token.extensions.ihe_iua;
        let access = Access {
            named: named
                .iter()
                .map(|person| self.named(person, &patient))
                .collect::<Result<_, _>>()?,
            requester: (token.sub_kind, Enclosed(requester)),
            patient: Enclosed(patient),
            role: iua.role().into(),
            purpose: iua.purpose().into(),
            name: iua.subject_name,
            department: token.department,
            reason: token.reason,
        };
        let person = |id: CallerId| Person { id: id.clone(), local: id };
        Ok(ResolvedAccess {
            envelope: self.seal(&access, target, gateway, now)?,
            requester_kind: token.sub_kind,
            requester: person(token.sub),
            patient: person(token.patient),
            role: access.role,
            purpose: access.purpose,
        })
    }

    /// A person in the request's URL: a practitioner, or `None` for the token's patient.
    fn named(&self, person: &Named, patient: &GlobalId) -> Result<Option<Enclosed>, Problem> {
        let reverse = |kind| {
            self.keyring
                .resolve(kind, person.id.as_str())
                .ok()
                .filter(|_| person.kind.is_none_or(|stated| stated == kind))
        };
        match (reverse(Kind::Patient), reverse(Kind::Practitioner), person.kind) {
            (Some(found), ..) if found == *patient => Ok(None),
            (_, Some(practitioner), _) => Ok(Some(Enclosed(practitioner))),
            (.., Some(Kind::Practitioner)) => Err(Cause::Refused.because(
                "the request names a practitioner by an ID that is not one of the caller's",
            )),
            _ => Err(Cause::Refused.because("a request can be about the token's patient only")),
        }
    }

    /// Step 6: the practitioners in an answer, for the caller that the grant names and no other.
    pub(super) async fn resolve_practitioners(
        &self,
        grant: &str,
        handles: &[Handle],
        gateway: &str,
        now: Time,
    ) -> Result<ResolvedPractitioners, Problem> {
        let refuse = |problem: &dyn std::fmt::Display| {
            Cause::Refused.because(format_args!("the grant {problem}"))
        };
        let proof = Proof::verify(grant, &self.context.signing_keys, now)
            .map_err(|error| refuse(&error))?;
        if proof.iss != self.context.reference || proof.gateway != gateway {
            return Err(refuse(&"was given to another gateway"));
        }
        self.check_batch(handles.len())?;
        let limit = self.config.limits.ids_per_grant.get();
        if !self.quota.take(&proof, handles.len(), limit, now) {
            return Err(Cause::TooMany.because(format_args!(
                "the answer names more practitioners than the limit `ids_per_grant`, {limit}"
            )));
        }
        let found = self.reverse_practitioners(handles).await?;
        tracing::info!(
            caller = proof.caller,
            gateway,
            count = handles.len(),
            "resolved practitioners"
        );
        let content = Practitioners(found.into_iter().map(|id| id.map(Enclosed)).collect());
        Ok(ResolvedPractitioners { envelope: self.seal(&content, &proof.caller, gateway, now)? })
    }

    pub(super) fn check_batch(&self, count: usize) -> Result<(), Problem> {
        let limit = self.config.limits.ids_per_call.get();
        if count <= limit {
            Ok(())
        } else {
            Err(Cause::TooLarge.because(format_args!(
                "a call names more people than the limit `ids_per_call`, {limit}"
            )))
        }
    }

    fn seal(
        &self,
        content: &impl Content,
        recipient: &str,
        gateway: &str,
        now: Time,
    ) -> Result<String, Problem> {
        let recipient = self
            .federation
            .context(recipient)
            .ok_or_else(|| Cause::InvalidRequest.because("the federation has no such context"))?;
        self.sealer
            .seal(content, recipient, gateway, now)
            .map_err(|error| Cause::Unavailable.because(error))
    }
}

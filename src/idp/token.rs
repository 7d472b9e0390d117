//! Step 1: a token for one of the hospital's own systems.

use super::Idp;
use super::admit::Call;
use super::store::{self, Outcome, Record};
use crate::id::Kind;
use crate::net::tls::Peer;
use crate::protocol::Time;
use crate::protocol::messages::{Cause, Problem, TokenRequest, TokenResponse};
use crate::protocol::signed::Signed;
use crate::protocol::token::{AUDIENCE, Confirmation, Extensions, Token};

impl Idp {
    pub(super) async fn token(
        &self,
        request: TokenRequest,
        peer: &Peer,
        call: &Call,
    ) -> Result<TokenResponse, Problem> {
        let (case, requester, patient) =
            self.directory.own_case(&request, &self.context.name).await?;
        let (judge, keyring, kind) =
            (self.judge(call.now), &self.directory.keyring, case.requester.0);
        let ids =
            (keyring.issue(kind, &case.requester.1), keyring.issue(Kind::Patient, &case.patient));
        let verdict = self
            .policies
            .decide_token(&judge.question(&case.terms, (kind, &ids.0), &ids.1), &call.via);

        let mut record = call.stamp(Record {
            kind: store::Kind::Token,
            terms: case.terms.clone(),
            ..Record::default()
        });
        match &verdict {
            Ok(policies) => {
                (record.outcome, record.policies) = (Some(Outcome::Permit), policies.clone())
            }
            Err(refusal) => {
                (record.outcome, record.cause) =
                    (Some(Outcome::Refuse), Some(refusal.cause.clone()))
            }
        }
        self.record(Some((kind, &case.requester.1)), &case.patient, record).await?;
        verdict
            .map_err(|_| Cause::Refused.because("this hospital's policy forbids such a token"))?;

        let (lifetime, terms) = (self.config.limits.token_seconds.get(), case.terms);
        let token = Token {
            iss: self.context.reference.clone(),
            aud: AUDIENCE.into(),
            client_id: call.via.clone(),
            jti: uuid::Uuid::new_v4().to_string(),
            iat: call.now,
            exp: call.now + Time::from(lifetime),
            cnf: Confirmation { thumbprint: peer.thumbprint.to_string() },
            sub: requester.local,
            sub_record: requester.record,
            sub_kind: kind,
            patient: patient.local,
            patient_record: patient.record,
            extensions: Extensions::new(
                &self.context.reference,
                &terms.role,
                &terms.purpose,
                terms.name,
            ),
            department: terms.department,
            reason: terms.reason,
        };
        let access_token =
            token.sign(&self.signing_key).map_err(|error| Cause::Unavailable.because(error))?;
        tracing::info!(client = call.via, "issued a token");
        Ok(TokenResponse { access_token, token_type: "Bearer".into(), expires_in: lifetime.into() })
    }
}

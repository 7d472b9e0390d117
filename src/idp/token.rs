//! Step 1: a token for one of the hospital's own systems.

use super::Idp;
use crate::id::{CallerId, Kind, LocalId};
use crate::net::tls::Peer;
use crate::policy::{Question, Verdict};
use crate::protocol::Time;
use crate::protocol::envelope::{MAX_NAME, MAX_REASON};
use crate::protocol::messages::{Cause, Problem, TokenRequest, TokenResponse};
use crate::protocol::signed::Signed;
use crate::protocol::token::{AUDIENCE, Confirmation, Extensions, Token};

impl Idp {
    pub(super) fn token(
        &self,
        request: TokenRequest,
        client: &str,
        peer: &Peer,
        now: Time,
    ) -> Result<TokenResponse, Problem> {
        let role = code("role", request.role.as_deref().unwrap_or("physician"))?;
        let purpose = code("purpose", request.purpose.as_deref().unwrap_or("TREAT"))?;
        text("name", request.name.as_deref(), MAX_NAME)?;
        text("department", request.department.as_deref(), MAX_NAME)?;
        text("reason", request.reason.as_deref(), MAX_REASON)?;
        let kind = request.requester_kind.unwrap_or(Kind::Practitioner);
        let (sub, requester) = self.own_person("requester", kind, &request.requester)?;
        let (patient_id, patient) = self.own_person("patient", Kind::Patient, &request.patient)?;

        let department = request.department.as_deref();
        let question = Question {
            requester: (kind, &requester),
            patient: &patient,
            caller: &self.context.name,
            role,
            purpose,
            department,
        };
        if !matches!(self.policies.decide_token(&question, client), Verdict::Permit(_)) {
            return Err(Cause::Refused.because("this hospital's policy forbids such a token"));
        }
        let lifetime = self.config.limits.token_seconds.get();
        let token = Token {
            iss: self.context.reference.clone(),
            aud: AUDIENCE.into(),
            client_id: client.into(),
            jti: uuid::Uuid::new_v4().to_string(),
            iat: now,
            exp: now + Time::from(lifetime),
            cnf: Confirmation { thumbprint: peer.thumbprint.to_string() },
            sub,
            sub_kind: kind,
            patient: patient_id,
            extensions: Extensions::new(&self.context.reference, role, purpose, request.name),
            department: request.department,
            reason: request.reason,
        };
        let access_token =
            token.sign(&self.signing_key).map_err(|error| Cause::Unavailable.because(error))?;
        tracing::info!(client, "issued a token");
        Ok(TokenResponse { access_token, token_type: "Bearer".into(), expires_in: lifetime.into() })
    }

    /// The ID as the token is to hold it, and the person's ID under the primary key.
    fn own_person(
        &self,
        field: &str,
        kind: Kind,
        id: &CallerId,
    ) -> Result<(CallerId, LocalId), Problem> {
        let global = self.keyring.resolve(kind, id.as_str());
        let global = global.map_err(|error| {
            Cause::InvalidRequest.because(format_args!("the {field} is {error}"))
        })?;
        Ok((id.as_str().to_ascii_lowercase().into(), self.keyring.issue(kind, &global)))
    }
}

fn code<'a>(field: &str, code: &'a str) -> Result<&'a str, Problem> {
    let is_code = (1..=48).contains(&code.len())
        && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_code {
        Ok(code)
    } else {
        Err(Cause::InvalidRequest
            .because(format_args!("the {field} must be 1 to 48 letters, digits, `-`, `_` or `.`")))
    }
}

fn text(field: &str, text: Option<&str>, limit: usize) -> Result<(), Problem> {
    let is_odd = |c: char| c.is_control() && !matches!(c, '\n' | '\r' | '\t');
    match text {
        Some(text) if text.len() > limit || text.contains(is_odd) => Err(Cause::InvalidRequest
            .because(format_args!(
                "the {field} must be at most {limit} bytes, with no control characters"
            ))),
        _ => Ok(()),
    }
}

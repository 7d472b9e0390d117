//! Step 1: a token for one of the hospital's own systems.

use futures_util::future::try_join;

use super::{Binding, Idp};
use crate::fhir::reference::Handle;
use crate::id::{CallerId, Kind, LocalId};
use crate::net::tls::Peer;
use crate::policy::{Question, Verdict};
use crate::protocol::Time;
use crate::protocol::envelope::{MAX_NAME, MAX_REASON};
use crate::protocol::messages::{Cause, Problem, TokenRequest, TokenResponse};
use crate::protocol::signed::Signed;
use crate::protocol::token::{AUDIENCE, Confirmation, Extensions, Token};

/// One of the hospital's people, as a client named them.
struct Own {
    /// The local ID that the client gave, or else the one under the primary key.
    local: CallerId,
    primary: LocalId,
    /// The repository's own id, if that is what the client gave.
    record: Option<CallerId>,
}

impl Idp {
    pub(super) async fn token(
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
        let (requester, patient) = try_join(
            self.own_person("requester", kind, request.requester),
            self.own_person("patient", Kind::Patient, request.patient),
        )
        .await?;

        let department = request.department.as_deref();
        let question = Question {
            requester: (kind, &requester.primary),
            patient: &patient.primary,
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
            sub: requester.local,
            sub_record: requester.record,
            sub_kind: kind,
            patient: patient.local,
            patient_record: patient.record,
            extensions: Extensions::new(&self.context.reference, role, purpose, request.name),
            department: request.department,
            reason: request.reason,
        };
        let access_token =
            token.sign(&self.signing_key).map_err(|error| Cause::Unavailable.because(error))?;
        tracing::info!(client, "issued a token");
        Ok(TokenResponse { access_token, token_type: "Bearer".into(), expires_in: lifetime.into() })
    }

    async fn own_person(&self, field: &str, kind: Kind, id: CallerId) -> Result<Own, Problem> {
        let keyring = &self.directory.keyring;
        if let Ok(global) = keyring.resolve(kind, id.as_str()) {
            return Ok(Own {
                local: id.as_str().to_ascii_lowercase().into(),
                primary: keyring.issue(kind, &global),
                record: None,
            });
        }
        let Some(global) =
            self.directory.reverse(kind, &[Handle::Id(id.as_str().into())]).await?.pop().flatten()
        else {
            let other = if self.directory.binding == Binding::Identifier {
                ", nor the id of an enrolled resource"
            } else {
                ""
            };
            return Err(Cause::InvalidRequest.because(format_args!(
                "the {field} is not a valid local ID of this context and kind{other}"
            )));
        };
        let primary = keyring.issue(kind, &global);
        Ok(Own { local: primary.encode().into(), primary, record: Some(id) })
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

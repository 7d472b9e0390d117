//! Why a request is not answered. A refusal names the cause and no person.

use http::StatusCode;

use super::config::Limits;
use crate::fhir::outcome::outcome;
use crate::fhir::request::Rejected;
use crate::fhir::tree::Malformed;
use crate::net::body::BodyError;
use crate::net::client::SendError;
use crate::protocol::messages::REFUSED;
use crate::protocol::page::LinkError;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) message: String,
    /// Whether it comes from the target's side, and not from the request or the caller's IdP.
    pub(super) is_at_target: bool,
    code: Option<&'static str>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), is_at_target: false, code: None }
    }

    pub(super) fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// The same for what does not exist, what is another's, and what is not granted.
    pub(super) fn refused() -> Self {
        Self::new(StatusCode::FORBIDDEN, REFUSED)
    }

    pub(super) fn bad_upstream(problem: impl std::fmt::Display) -> Self {
        Self::new(
            StatusCode::BAD_GATEWAY,
            format_args!("the repository's answer cannot be passed on: {problem}"),
        )
    }

    pub(super) fn internal(problem: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, format_args!("the gateway failed: {problem}"))
    }

    pub(super) fn late(limits: &Limits, is_read: bool) -> Self {
        let late = Self::new(
            StatusCode::GATEWAY_TIMEOUT,
            format_args!(
                "there was no answer within the limit `request_seconds`, {}",
                limits.request_seconds
            ),
        );
        if is_read { late } else { late.of_a_write() }
    }

    /// What a status of the repository's means, whatever was asked.
    pub(super) fn of_status(status: StatusCode) -> Self {
        match status.as_u16() {
            413 => Self::new(status, "the request is too large for the repository"),
            429 => Self::new(status, "the repository is busy"),
            408 | 504 => Self::new(StatusCode::GATEWAY_TIMEOUT, "the repository ran out of time"),
            300..400 => Self::bad_upstream("it is a redirect"),
            status => Self::bad_upstream(format_args!("its status is {status}")),
        }
    }

    pub(super) fn of_a_write(self) -> Self {
        Self {
            message: format!("{self}; the write may have been made, and is not sent again"),
            ..self
        }
    }

    pub(super) fn at_target(self) -> Self {
        Self { is_at_target: true, ..self }
    }

    /// With this code, and not the one of its status.
    pub(super) fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    pub(super) fn outcome(&self) -> serde_json::Value {
        outcome("error", self.code.unwrap_or(self.issue_type()), &self.message)
    }

    /// The code of its status in FHIR's IssueType.
    pub(super) fn issue_type(&self) -> &'static str {
        match self.status.as_u16() {
            400 => "invalid",
            401 => "login",
            403 => "forbidden",
            404 => "not-found",
            409 | 412 => "conflict",
            422 => "processing",
            406 | 415 => "not-supported",
            413 | 414 | 431 => "too-long",
            429 => "throttled",
            503 => "transient",
            504 => "timeout",
            _ => "exception",
        }
    }
}

impl From<Rejected> for Refusal {
    fn from(rejected: Rejected) -> Self {
        match rejected {
            Rejected::Invalid(message) => Self::invalid(message),
            Rejected::Unprocessable(message) => {
                Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
            }
            Rejected::Forbidden(message) => Self::new(StatusCode::FORBIDDEN, message),
        }
    }
}

impl From<LinkError> for Refusal {
    fn from(error: LinkError) -> Self {
        Self::new(StatusCode::FORBIDDEN, error)
    }
}

/// Of the repository's answers. What a client sends is refused in its own words.
impl From<Malformed> for Refusal {
    fn from(error: Malformed) -> Self {
        Self::bad_upstream(error)
    }
}

/// Of calls to the repository. The cause is logged, since it may hold an address.
impl From<SendError> for Refusal {
    fn from(error: SendError) -> Self {
        tracing::warn!(%error, "a repository failed");
        match error {
            _ if error.is_timeout() => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "the repository did not answer in time")
            }
            SendError::Body(BodyError::TooLarge(limit)) => Malformed::Size(limit).into(),
            SendError::Body(error) => Self::bad_upstream(error),
            _ => Self::new(StatusCode::BAD_GATEWAY, "the repository cannot be reached"),
        }
    }
}

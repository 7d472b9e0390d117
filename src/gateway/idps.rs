//! Calls to the IdPs, and what their problems mean to the client.

use http::{HeaderValue, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::refusal::Refusal;
use crate::net::client::{Client, SendError, post_json};
use crate::protocol::federation::Context;
use crate::protocol::messages::{Cause, Problem, REQUEST_ID};

const MAX_ANSWER: usize = 4 << 20;

pub(super) struct Idps(pub(super) Client);

impl Idps {
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        context: &Context,
        route: &str,
        message: &impl Serialize,
        request_id: Uuid,
    ) -> Result<T, Refusal> {
        let unavailable = |problem: &dyn std::fmt::Display| {
            tracing::warn!(context = context.name, %problem, "an IdP failed");
            Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format_args!("the IdP of {} is unavailable", context.name),
            )
        };
        let failed = |error: SendError| match error.is_timeout() {
            true => Refusal::new(
                StatusCode::GATEWAY_TIMEOUT,
                format_args!("the IdP of {} did not answer in time", context.name),
            ),
            false => unavailable(&error),
        };
        let mut request =
            post_json(format!("{}{route}", context.idp_url), message).map_err(failed)?;
        request.headers_mut().insert(
            REQUEST_ID,
            HeaderValue::try_from(request_id.to_string()).map_err(Refusal::internal)?,
        );
        let response = self.0.send_repeatable(request).await.map_err(failed)?;
        let response = self.0.read(response, MAX_ANSWER).await.map_err(failed)?;
        let unreadable = |_| unavailable(&"its answer cannot be read");
        if response.status() == StatusCode::OK {
            return serde_json::from_slice(response.body()).map_err(unreadable);
        }
        let problem: Problem = serde_json::from_slice(response.body()).map_err(unreadable)?;
        let status = match problem.error {
            Cause::InvalidToken => StatusCode::UNAUTHORIZED,
            Cause::Refused => StatusCode::FORBIDDEN,
            Cause::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Cause::TooMany => StatusCode::TOO_MANY_REQUESTS,
            Cause::RepositoryFailed => StatusCode::BAD_GATEWAY,
            Cause::RepositoryTimeout => StatusCode::GATEWAY_TIMEOUT,
            // Faults of the gateway or the federation, which the client cannot mend.
            Cause::InvalidRequest
            | Cause::InvalidEnvelope
            | Cause::UnauthorizedClient
            | Cause::NotFound
            | Cause::Conflict
            | Cause::Unavailable => return Err(unavailable(&problem)),
        };
        Err(Refusal::new(status, problem))
    }
}

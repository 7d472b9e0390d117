//! Sends a sealed message to another context's IdP, through a gateway.

use http::StatusCode;
use serde_json::Value;

use super::Idp;
use crate::net::client::post_json;
use crate::net::now;
use crate::protocol::envelope::Content;
use crate::protocol::event::Relayed;
use crate::protocol::federation::{Context, GatewayEntry};
use crate::protocol::messages::{Cause, Problem};

impl Idp {
    /// Those that serve both this context and the other.
    pub(super) fn gateways_to(&self, other: &Context) -> impl Iterator<Item = &GatewayEntry> {
        self.federation
            .gateways()
            .filter(|one| self.context.is_served_by(&one.name) && other.is_served_by(&one.name))
    }

    /// Through each gateway that serves both contexts, until one gets it there. A repeat must do no harm.
    pub(super) async fn carry(
        &self,
        content: &impl Content,
        route: &str,
        recipient: &Context,
    ) -> Result<(), Problem> {
        let (client, mut cause, mut is_refused) =
            (&self.gateways, "no gateway serves both contexts".to_owned(), true);
        for gateway in self.gateways_to(recipient) {
            let envelope = self
                .sealer
                .seal(content, recipient, &gateway.name, now())
                .map_err(|error| Cause::Unavailable.because(error))?;
            let post = async {
                let request = post_json(
                    format!("{}/{}{route}", gateway.url, recipient.name),
                    &Relayed { envelope },
                )?;
                client.read(client.send_repeatable(request).await?, 1 << 16).await
            };
            let answer = post.await;
            is_refused &=
                answer.as_ref().is_ok_and(|answer| answer.status() == StatusCode::FORBIDDEN);
            cause = match answer {
                Ok(answer) if answer.status() == StatusCode::NO_CONTENT => return Ok(()),
                Ok(answer) => {
                    let outcome: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
                    let words = outcome
                        .pointer("/issue/0/diagnostics")
                        .and_then(Value::as_str)
                        .unwrap_or("");
                    format!("{} answered {}: {words}", gateway.name, answer.status().as_u16())
                }
                Err(error) => format!("{}: {error}", gateway.name),
            };
        }
        Err(match is_refused {
            true => {
                Cause::Refused.because(format_args!("it cannot reach {}: {cause}", recipient.name))
            }
            false => Cause::Unavailable.because(format_args!(
                "it may not have reached {}; send it again as it is ({cause})",
                recipient.name
            )),
        })
    }
}

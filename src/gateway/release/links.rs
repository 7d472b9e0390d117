//! The links that the caller is given.

use super::exchange::Exchange;
use crate::fhir::request::PAGE;
use crate::fhir::url;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;
use crate::net::now;
use crate::protocol::Time;
use crate::protocol::page::{Cursor, Link};

impl<N: Next<Forward>> Exchange<N> {
    pub(super) fn self_link(&self) -> String {
        let asked = &self.granted.parsed().asked;
        url::with_query(
            &format!("{}{}", self.crossing.public_base, asked.path),
            asked.parameters.iter().map(|(name, value)| (name, value)),
        )
    }

    pub(super) fn page_link(&self, cursor: Cursor) -> Result<String, Refusal> {
        let parsed = self.granted.parsed();
        let link = Link {
            holder: self.granted.resolved().holder(),
            expires: now() + Time::from(self.limits().page_link_seconds.get()),
            asked: parsed.link.as_ref().map_or(&parsed.asked, |link| &link.asked).clone(),
            cursor,
        };
        let sealed = self
            .gateway
            .page_keys
            .first()
            .and_then(|key| link.seal(key, &parsed.caller.context.name, &parsed.target.name));
        let sealed = sealed.ok_or_else(|| Refusal::internal("a paging link cannot be sealed"))?;
        Ok(format!("{}{}?{PAGE}={sealed}", self.crossing.public_base, link.asked.path))
    }

    /// Where the repository's next link leads. To drop a foreign one would pass off
    /// part of a record as the whole.
    pub(super) fn follow_next(&self, from: &str, link: &str) -> Result<String, Refusal> {
        let next = self.crossing.repository.follow(from, link);
        next.ok_or_else(|| {
            Refusal::bad_upstream(
                "its next link leads outside the repository's `url` and `aliases`",
            )
        })
    }
}

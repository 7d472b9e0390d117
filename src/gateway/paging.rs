//! Opens a paging link, and seals the next.

use std::sync::Arc;

use super::Gateway;
use super::refusal::Refusal;
use super::route::Routed;
use super::step::{Next, Outcome};
use crate::fhir::media::Format;
use crate::fhir::request::PAGE;
use crate::fhir::url;
use crate::net::now;
use crate::protocol::Time;
use crate::protocol::page::{Asked, Cursor, Holder, Link};

pub(super) async fn paging(
    gateway: Arc<Gateway>,
    mut routed: Routed,
    next: impl Next<Routed>,
) -> Outcome {
    routed.link = match routed.submission.parameters.as_slice() {
        [(name, sealed)] if name == PAGE && routed.submission.is_read() => Some(Link::open(
            sealed,
            &gateway.page_keys,
            &routed.caller.context.name,
            routed.target_name(),
            now(),
        )?),
        all if all.iter().any(|(name, _)| name == PAGE) => {
            return Err(Refusal::invalid(
                "a paging link is for a GET, and takes no other parameters",
            ));
        }
        _ => None,
    };
    next.run(routed).await
}

impl Routed {
    /// The request that began the search.
    pub(super) fn asked(&self) -> Asked {
        let own = || Asked {
            path: self.submission.path.clone(),
            parameters: self.submission.parameters.clone(),
        };
        self.link.as_ref().map_or_else(own, |link| link.asked.clone())
    }

    /// Where this context's results go on, unless they are yet to begin.
    pub(super) fn cursor(&self) -> Option<&Cursor> {
        self.link.as_ref()?.cursors.iter().find(|(name, _)| name == self.target_name())?.1.as_ref()
    }

    pub(super) fn self_link(&self, gateway: &Gateway) -> String {
        self.link_to(gateway, &self.submission.path, self.submission.parameters.clone())
    }

    pub(super) fn page_link(
        &self,
        gateway: &Gateway,
        holder: Holder,
        cursors: Vec<(String, Option<Cursor>)>,
    ) -> Result<String, Refusal> {
        let link = Link {
            holder,
            expires: now() + Time::from(gateway.config.limits.page_link_seconds.get()),
            asked: self.asked(),
            cursors,
        };
        let sealed = gateway
            .page_keys
            .first()
            .and_then(|key| link.seal(key, &self.caller.context.name, self.target_name()));
        let sealed = sealed.ok_or_else(|| Refusal::internal("a paging link cannot be sealed"))?;
        Ok(self.link_to(gateway, &link.asked.path, vec![(PAGE.into(), sealed)]))
    }

    fn link_to(
        &self,
        gateway: &Gateway,
        path: &str,
        mut parameters: Vec<(String, String)>,
    ) -> String {
        let format = if self.wants.format() == Format::Xml { "xml" } else { "json" };
        parameters.extend(self.wants.is_by_parameter.then(|| ("_format".into(), format.into())));
        url::with_query(&format!("{}{path}", gateway.public_base(self.target_name())), parameters)
    }
}

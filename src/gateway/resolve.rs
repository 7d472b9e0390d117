//! Has the caller's IdP verify the token, and seal its people for the target.

use std::sync::Arc;

use super::Gateway;
use super::parse::Parsed;
use super::step::{Next, Outcome};
use crate::fhir::request::Interaction;
use crate::protocol::messages::{RESOLVE, Resolve, ResolveAccess, ResolvedAccess};
use crate::protocol::page::{Holder, LinkError};

/// A request whose token is good.
pub(super) struct Resolved {
    pub(super) parsed: Parsed,
    pub(super) access: ResolvedAccess,
}

impl Resolved {
    /// Whom a paging link of this request is for.
    pub(super) fn holder(&self) -> Holder {
        let ResolvedAccess { requester, patient, purpose, .. } = &self.access;
        Holder {
            requester: requester.local.clone(),
            patient: patient.local.clone(),
            purpose: purpose.clone(),
        }
    }
}

pub(super) async fn resolve(
    gateway: Arc<Gateway>,
    parsed: Parsed,
    next: impl Next<Resolved>,
) -> Outcome {
    let caller = &parsed.routed.caller;
    let message = Resolve::Access(ResolveAccess {
        token: caller.token()?.into(),
        thumbprint: caller.thumbprint.to_string(),
        target: parsed.target.name.clone(),
        named: parsed.request.named.clone(),
        is_write: matches!(parsed.request.interaction, Interaction::Write(_)),
    });
    let access = gateway.idps.call(&caller.context, RESOLVE, &message, caller.request_id).await?;
    let resolved = Resolved { parsed, access };
    if resolved.parsed.routed.link.as_ref().is_some_and(|link| link.holder != resolved.holder()) {
        return Err(LinkError::Foreign.into());
    }
    next.run(resolved).await
}

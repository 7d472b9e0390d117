//! One granted request's dealings with the repository and the two IdPs.

use http::StatusCode;
use std::collections::HashMap;
use std::sync::Arc;

use crate::fhir::reference::Handle;
use crate::fhir::rewrite::{Crossing, Survey};
use crate::gateway::Gateway;
use crate::gateway::config::Limits;
use crate::gateway::forward::Forward;
use crate::gateway::issue::Granted;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome};
use crate::id::Kind;
use crate::protocol::messages::{
    ISSUE, Issue, IssuedPractitioners, RESOLVE, Resolve, ResolvedPractitioners,
};

pub(super) struct Exchange<N> {
    pub(super) gateway: Arc<Gateway>,
    pub(super) granted: Arc<Granted>,
    pub(super) crossing: Crossing,
    next: N,
}

impl<N: Next<Forward>> Exchange<N> {
    pub(super) fn new(gateway: Arc<Gateway>, granted: Arc<Granted>, next: N) -> Self {
        let (parsed, access, issued) =
            (granted.parsed(), &granted.resolved().access, granted.issued());
        let mut practitioners = HashMap::new();
        if access.requester_kind == Kind::Practitioner {
            practitioners.insert(
                Handle::Id(issued.requester.as_str().into()),
                Some(access.requester.clone()),
            );
        }
        let crossing = Crossing {
            repository: parsed.repository.address.clone(),
            gateway: gateway.url.clone(),
            public_base: gateway.public_base(&parsed.target),
            systems: gateway.federation.systems.clone(),
            caller_system: parsed.caller.context.reference.clone(),
            target_system: parsed.target.reference.clone(),
            patient: issued.patient.clone(),
            patient_at_caller: access.patient.clone(),
            coverage: issued.grant.coverage.clone(),
            practitioners,
        };
        Self { gateway, granted, crossing, next }
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.gateway.config.limits
    }

    /// The repository's answer, if it is a 200. Its own error text is never read.
    pub(super) async fn get(&self, path: String, if_missing: fn() -> Refusal) -> Outcome {
        let response = self.next.run(Forward { granted: self.granted.clone(), path }).await?;
        match response.status().as_u16() {
            200 => Ok(response),
            404 | 410 => Err(if_missing()),
            403 => Err(Refusal::refused()),
            400 | 405 | 422 | 501 => Err(Refusal::invalid(
                "the repository does not support this request, or finds it malformed",
            )),
            429 => Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "the repository is busy")),
            408 | 504 => {
                Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, "the repository ran out of time"))
            }
            300..400 => Err(Refusal::bad_upstream("it is a redirect")),
            status => Err(Refusal::bad_upstream(format_args!("its status is {status}"))),
        }
    }

    /// Step 6: has the IdPs translate the practitioners whom the survey met for the first time.
    pub(super) async fn translate(&mut self, survey: &Survey) -> Result<(), Refusal> {
        let (parsed, grant, idps) =
            (self.granted.parsed(), &self.granted.issued().grant, &self.gateway.idps);
        let handles = Vec::from_iter(survey.untranslated.iter().cloned());
        for batch in handles.chunks(grant.ids_per_call.max(1)) {
            let message = Resolve::Practitioners {
                grant: grant.proof.clone(),
                practitioners: batch.to_vec(),
            };
            let ResolvedPractitioners { envelope } =
                idps.call(&parsed.target, RESOLVE, &message, parsed.caller.request_id).await?;
            let message = Issue::Practitioners { envelope };
            let IssuedPractitioners { practitioners } = idps
                .call(&parsed.caller.context, ISSUE, &message, parsed.caller.request_id)
                .await?;
            if practitioners.len() != batch.len() {
                return Err(Refusal::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "an IdP answered for other practitioners than were asked for",
                ));
            }
            self.crossing.practitioners.extend(batch.iter().cloned().zip(practitioners));
        }
        Ok(())
    }
}

//! One granted request's dealings with the repository and the two IdPs.

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::fhir::media::Format;
use crate::fhir::reference::Handle;
use crate::fhir::rewrite::{Crossing, Survey};
use crate::gateway::Gateway;
use crate::gateway::config::Limits;
use crate::gateway::forward::Forward;
use crate::gateway::issue::Granted;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome, Response};
use crate::id::Kind;
use crate::protocol::Time;
use crate::protocol::messages::{
    ISSUE, Issue, IssuedPractitioners, RESOLVE, Resolve, ResolvedPractitioners,
};
use crate::protocol::page::Cursor;

/// An answer of the repository's, read to its end.
pub(super) type Fetched = http::Response<Vec<u8>>;

pub(super) struct Exchange<N> {
    pub(super) gateway: Arc<Gateway>,
    pub(super) granted: Arc<Granted>,
    pub(super) crossing: Crossing,
    /// When the usage session must next be asked about.
    pub(super) validate_again: Time,
    pub(super) next: N,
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
            public_base: parsed.public_base.to_string(),
            systems: gateway.federation.systems.clone(),
            caller_system: parsed.routed.caller.context.reference.clone(),
            target_system: parsed.target.reference.clone(),
            patient: issued.patient.clone(),
            patient_at_caller: access.patient.clone(),
            coverage: issued.grant.coverage.clone(),
            practitioners,
            unborn: BTreeSet::new(),
        };
        let validate_again = issued.grant.purpose.validate_again;
        Self { gateway, granted, crossing, validate_again, next }
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.gateway.config.limits
    }

    /// The repository's answer, if it is a 200. Its own error text is never read.
    pub(super) async fn get(&self, path: String, if_missing: fn() -> Refusal) -> Outcome {
        // JSON is preferred even so: not every server's XML is valid, and the gateway's is.
        let wants_xml = self.granted.parsed().routed.wants.format() == Format::Xml;
        let accept = wants_xml.then(|| {
            (
                header::ACCEPT,
                HeaderValue::from_static("application/fhir+json, application/fhir+xml;q=0.9"),
            )
        });
        let forward = Forward {
            granted: self.granted.clone(),
            method: Method::GET,
            path,
            headers: accept.into_iter().collect(),
            content: Bytes::new(),
        };
        let response = self.next.run(forward).await?;
        match response.status().as_u16() {
            200 => Ok(response),
            404 | 410 => Err(if_missing()),
            403 => Err(Refusal::refused()),
            400 | 405 | 422 | 501 => Err(Refusal::invalid(
                "the repository does not support this request, or finds it malformed",
            )),
            _ => Err(Refusal::of_status(response.status())),
        }
    }

    /// One resource, not yet checked.
    pub(super) async fn fetch(&self, path: String) -> Result<Fetched, Refusal> {
        self.whole(self.get(path, Refusal::refused).await?).await
    }

    pub(super) async fn whole(&self, response: Response) -> Result<Fetched, Refusal> {
        Ok(self
            .granted
            .parsed()
            .repository
            .client
            .read(response, self.limits().resource_bytes)
            .await?)
    }

    pub(super) fn page_link(&self, cursor: Cursor) -> Result<String, Refusal> {
        let parsed = self.granted.parsed();
        parsed.routed.page_link(
            &self.gateway,
            self.granted.resolved().holder(),
            vec![(parsed.target.name.clone(), Some(cursor))],
        )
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
            let ResolvedPractitioners { envelope } = idps
                .call(&parsed.target, RESOLVE, &message, parsed.routed.caller.request_id)
                .await?;
            let message = Issue::Practitioners { envelope };
            let IssuedPractitioners { practitioners } = idps
                .call(
                    &parsed.routed.caller.context,
                    ISSUE,
                    &message,
                    parsed.routed.caller.request_id,
                )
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

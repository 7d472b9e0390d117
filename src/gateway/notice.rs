//! Tells the caller, in a signed header, for which purpose it holds the answer and when to ask again.

use http::HeaderValue;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Gateway;
use super::identify::Identified;
use super::issue::Granted;
use super::refusal::Refusal;
use super::step::{Next, Outcome};
use crate::fhir::request::USAGE;
use crate::fhir::url;
use crate::net::now;
use crate::protocol::grant::Purpose;
use crate::protocol::page::Holder;
use crate::protocol::signed::Signed;
use crate::protocol::usage::{HEADER, Notice, Source};

/// The grants behind one answer, by context. A batch or a search of `all` has several.
#[derive(Default)]
pub(super) struct Held(Mutex<BTreeMap<String, (Holder, Purpose, Source)>>);

impl Held {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, (Holder, Purpose, Source)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn note(&self, granted: &Granted) {
        let (parsed, grant) = (granted.parsed(), &granted.issued().grant);
        let session = grant.session.iter().map(|id| ("session", id));
        let source = Source {
            context: parsed.target.name.clone(),
            validate_again: grant.purpose.validate_again,
            ask: url::with_query(&format!("{}/{USAGE}", parsed.public_base), session),
        };
        self.lock().insert(
            source.context.clone(),
            (granted.resolved().holder(), grant.purpose.clone(), source),
        );
    }

    /// To name a context that has added nothing would tell that it knows the patient.
    pub(super) fn keep_only(&self, contexts: &[String]) {
        self.lock().retain(|name, _| contexts.contains(name));
    }
}

pub(super) async fn notice(
    gateway: Arc<Gateway>,
    identified: Identified,
    next: impl Next<Identified>,
) -> Outcome {
    let caller = identified.caller.clone();
    let mut response = next.run(identified).await?;
    let held = std::mem::take(&mut *caller.held.lock());
    let soonest = held.values().min_by_key(|(_, purpose, _)| purpose.validate_again);
    let Some((holder, purpose)) =
        soonest.map(|(holder, purpose, _)| (holder.clone(), purpose.clone()))
    else {
        return Ok(response);
    };
    let notice = Notice {
        iss: gateway.url.to_string(),
        aud: caller.context.reference.clone(),
        jti: caller.request_id.to_string(),
        iat: now(),
        sub: holder.requester,
        patient: holder.patient,
        purpose,
        sources: held.into_values().map(|(.., source)| source).collect(),
    };
    let jwt = notice.sign(gateway.signing_key()?).map_err(Refusal::internal)?;
    response.headers_mut().insert(HEADER, HeaderValue::try_from(jwt).map_err(Refusal::internal)?);
    Ok(response)
}

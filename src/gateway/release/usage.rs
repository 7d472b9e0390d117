//! The grant's usage session: step 7, and asking again when its interval has passed.

use http::StatusCode;
use serde_json::json;
use std::collections::BTreeSet;

use super::exchange::Exchange;
use crate::fhir::schema::Holds;
use crate::fhir::time::instant;
use crate::fhir::tree::Node;
use crate::gateway::format::fhir;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Response};
use crate::net::now;
use crate::protocol::grant::Grant;
use crate::protocol::messages::{USAGE, Usage, UsageGoesOn};

/// The most resources that one call names.
const REPORT: usize = 5000;

/// The answer to `$usage`. A session that has ended was refused before it came to this.
pub(super) fn goes_on(grant: &Grant) -> Response {
    let own = [
        json!({"name": "purpose", "valueCode": grant.purpose.code}),
        json!({"name": "validateAgain", "valueInstant": instant(grant.purpose.validate_again)}),
    ];
    let session = grant.session.iter().map(|id| json!({"name": "session", "valueString": id}));
    let sections =
        grant.sections.iter().map(|name| json!({"name": "section", "valueString": name}));
    fhir(
        json!({"resourceType": "Parameters", "parameter": Vec::from_iter(own.into_iter().chain(session).chain(sections))}),
    )
}

/// A resource or an entry's, and those in it if it is a Bundle, each as `Type/id`.
fn paths(part: Node<'_>) -> Vec<String> {
    let inside = part.child("resource").into_iter().chain(part.at_path("entry.resource"));
    let inside = inside.filter(|node| node.holds() == Holds::Resource).flat_map(paths);
    let own = (part.holds() == Holds::Resource)
        .then(|| format!("{}/{}", part.type_name(), part.text("id").unwrap_or_default()));
    own.into_iter().chain(inside).collect()
}

impl<N: Next<Forward>> Exchange<N> {
    /// The last thing before these resources or entries are released. If it fails, none is.
    pub(super) async fn clear(&mut self, parts: &[Node<'_>]) -> Result<(), Refusal> {
        let (parsed, grant) = (self.granted.parsed(), &self.granted.issued().grant);
        let resources: Vec<String> =
            parts.iter().filter(|_| grant.must_report).flat_map(|part| paths(*part)).collect();
        let mut validate = grant.session.is_some() && self.validate_again <= now();
        let mut reports: Vec<&[String]> = resources.chunks(REPORT).collect();
        reports.extend((validate && resources.is_empty()).then_some(&[][..]));
        for report in reports {
            let message = Usage {
                grant: grant.proof.clone(),
                resources: BTreeSet::from_iter(report.iter().cloned()),
                validate,
            };
            let UsageGoesOn { validate_again, coverage } = self
                .gateway
                .idps
                .call(&parsed.target, USAGE, &message, parsed.routed.caller.request_id)
                .await?;
            if coverage.is_some_and(|now| !now.includes(&self.crossing.coverage)) {
                return Err(Refusal::new(
                    StatusCode::FORBIDDEN,
                    "less is granted than when the answer began; ask again",
                ));
            }
            (self.validate_again, validate) = (validate_again, false);
        }
        Ok(())
    }
}

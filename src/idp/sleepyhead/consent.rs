//! A credential as a FHIR Consent.

use serde_json::{Value, json};

use crate::fhir::time::instant;
use crate::idp::Idp;
use crate::idp::store::Kept;
use crate::policy::sleepyhead::Privilege;
use crate::protocol::messages::Problem;
use crate::protocol::token::purpose_system;

const OWN: &str = "urn:crossward:sleepyhead";

fn part(name: &str, kind: &str, value: &str) -> Value {
    json!({"url": name, format!("value{kind}"): value})
}

impl Idp {
    /// Consent has no word for an event or a section, so each permit has them in a modifier extension: a reader
    /// that does not know it must not take the permit as it stands.
    pub(super) async fn as_consent(&self, kept: &Kept) -> Result<Value, Problem> {
        let credential = &kept.credential;
        let found =
            self.directory.find_patient(&self.behind(&credential.patient).await?.1).await?.found;
        let uris = |names: &std::collections::BTreeSet<String>| {
            Vec::from_iter(
                names
                    .iter()
                    .filter_map(|name| Some(self.federation.context(name)?.reference.as_str())),
            )
        };
        let provision = |privilege: &Privilege| {
            let mut parts = vec![
                part("event", "Code", &privilege.event),
                part("minSeverity", "Code", privilege.min_severity.name()),
            ];
            parts.extend(
                uris(&credential.trusted_sources)
                    .into_iter()
                    .map(|uri| part("trustedSource", "Uri", uri)),
            );
            parts.extend(privilege.sections.iter().map(|name| part("section", "String", name)));
            parts.extend(credential.longest_waking.map(|longest| {
                json!({"url": "longestWaking", "valueDuration": {"value": longest.0, "system": "http://unitsofmeasure.org", "code": "s"}})
            }));
            json!({
                "modifierExtension": [{"url": format!("{OWN}:woken-by"), "extension": parts}],
                "type": "permit",
                "action": [{"coding": [{"system": "http://terminology.hl7.org/CodeSystem/consentaction", "code": "access"}]}],
                "purpose": [{"system": purpose_system(&privilege.purpose), "code": privilege.purpose}],
            })
        };
        let period = [("start", Some(kept.added)), ("end", credential.expiry().map(|at| at - 1))];
        let custodian = |uri| json!({"identifier": {"system": "urn:ietf:rfc:3986", "value": uri}});
        Ok(json!({
            "resourceType": "Consent",
            "id": kept.id,
            "status": if kept.revoked.is_some() { "inactive" } else { "active" },
            "scope": {"coding": [{"system": "http://terminology.hl7.org/CodeSystem/consentscope", "code": "patient-privacy"}]},
            "category": [{"coding": [{"system": "http://loinc.org", "code": "59284-0"}]}],
            "patient": {"reference": format!("Patient/{}", found.id), "identifier": {"system": self.context.reference, "value": found.local.encode()}},
            "dateTime": instant(kept.added),
            "organization": Vec::from_iter(uris(&credential.repositories).into_iter().map(custodian)),
            "policy": [{"uri": OWN}],
            "provision": {
                "period": Value::from_iter(period.into_iter().filter_map(|(name, at)| Some((name, instant(at?))))),
                "provision": Vec::from_iter(credential.privilege.iter().map(provision)),
            },
        }))
    }
}

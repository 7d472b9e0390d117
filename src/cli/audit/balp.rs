//! A record as a FHIR AuditEvent, in the patterns of IHE's Basic Audit Log Patterns.

use serde_json::{Value, json};

use super::Trail;
use crate::fhir::request::Action;
use crate::fhir::time::instant;
use crate::idp::Binding;
use crate::idp::store::{Entry, Kind, Outcome, Record};
use crate::protocol::token::{ROLE_SYSTEM, purpose_system};

const BALP: &str = "https://profiles.ihe.net/ITI/BALP";
const DICOM: &str = "http://dicom.nema.org/resources/ontology/DCM";

fn coding(system: &str, code: &str) -> Value {
    match system.contains(':') {
        true => json!({"system": system, "code": code}),
        false => {
            json!({"system": format!("http://terminology.hl7.org/CodeSystem/{system}"), "code": code})
        }
    }
}

fn concept(system: &str, code: &str) -> Value {
    json!({"coding": [coding(system, code)]})
}

/// FHIR has no null, no empty text and no empty list.
fn pruned(value: Value) -> Option<Value> {
    match value {
        Value::Null => None,
        Value::String(text) => (!text.trim().is_empty()).then(|| text.into()),
        Value::Array(all) => Some(Vec::from_iter(all.into_iter().filter_map(pruned)))
            .filter(|all| !all.is_empty())
            .map(Into::into),
        Value::Object(all) => {
            let all = serde_json::Map::from_iter(
                all.into_iter().filter_map(|(name, value)| Some((name, pruned(value)?))),
            );
            (!all.is_empty()).then(|| all.into())
        }
        other => Some(other),
    }
}

struct Event<'e> {
    trail: &'e Trail,
    entry: &'e Entry,
    record: &'e Record,
}

/// What lets data out is a disclosure, and any other decision an authorisation. The profile of
/// those requires a Consent, so it is claimed only where one had a say.
pub(super) fn event(trail: &Trail, entry: &Entry) -> Value {
    let (record, event) = (&entry.record, Event { trail, entry, record: &entry.record });
    let is_read =
        record.kind == Kind::Access && record.actions.iter().all(|action| *action == Action::Read);
    let is_disclosure =
        record.outcome == Some(Outcome::Permit) && (is_read || record.kind == Kind::Release);
    let is_by_consent = !record.consents.is_empty();
    let (profile, of_type, subtype, action) = if is_disclosure {
        (Some("PrivacyDisclosure.Source"), "110106", coding("iso-21089-lifecycle", "disclose"), "R")
    } else if record.outcome.is_some() {
        let subtype = coding(
            &format!("{BALP}/CodeSystem/AuthZsubType"),
            if is_by_consent { "AuthZ-Consent" } else { "AuthZ-Role" },
        );
        (
            Some("AuthZconsent").filter(|_| is_by_consent && record.via.is_some()),
            "110113",
            subtype,
            "E",
        )
    } else {
        (
            None,
            "110113",
            coding("urn:crossward:audit-kind", json!(record.kind).as_str().unwrap_or("")),
            "E",
        )
    };
    let is_failure = record.outcome == Some(Outcome::Refuse)
        || matches!(record.kind, Kind::Finding | Kind::UnsignedEnd);
    let purpose = Some(&record.terms.purpose).filter(|code| !code.is_empty());
    let purpose = purpose.map(
        |code| json!({"coding": [coding(purpose_system(code), code)], "text": record.terms.reason}),
    );
    let event = json!({
        "resourceType": "AuditEvent",
        "id": entry.seq.to_string(),
        "meta": {"profile": [profile.map(|name| format!("{BALP}/StructureDefinition/IHE.BasicAudit.{name}"))]},
        "type": coding(DICOM, of_type),
        "subtype": [subtype],
        "action": action,
        "recorded": instant(record.time),
        "outcome": if is_failure { "8" } else { "0" },
        "outcomeDesc": record.cause,
        "purposeOfEvent": [purpose],
        "agent": event.agents(is_disclosure),
        "source": {"site": trail.context.name, "observer": event.observer(), "type": [coding("security-source-type", "6")]},
        "entity": event.entities(is_disclosure),
    });
    pruned(event).unwrap_or_default()
}

impl Event<'_> {
    fn observer(&self) -> Value {
        json!({"identifier": {"system": "urn:ietf:rfc:3986", "value": self.trail.context.reference}})
    }

    /// By identifier, and by id too where the local ID is sure to be that.
    fn person(&self, id: &str) -> Value {
        let keyring = &self.trail.directory.keyring;
        let type_name = keyring.find_in(id).next().map(|(_, kind, ..)| kind.resource_type());
        let is_id = self.trail.config.binding == Binding::Id && keyring.fingerprints().len() == 1;
        let reference = type_name.filter(|_| is_id).map(|name| format!("{name}/{id}"));
        json!({"reference": reference, "type": type_name, "identifier": {"system": keyring.context(), "value": id}})
    }

    fn agents(&self, is_disclosure: bool) -> Value {
        let (terms, via) = (&self.record.terms, self.record.via.as_ref());
        let agent = |of_type, who, network: Option<(&str, &str)>| {
            let network =
                network.map(|(address, of_type)| json!({"address": address, "type": of_type}));
            json!({"type": of_type, "who": who, "requestor": false, "network": network})
        };
        let (url, organisation) =
            (self.trail.context.idp_url.to_string(), json!({"display": terms.caller}));
        let own = match is_disclosure {
            true => agent(concept(DICOM, "110153"), self.observer(), Some((&url, "5"))),
            false => {
                agent(concept("extra-security-role-type", "authserver"), self.observer(), None)
            }
        };
        let client_type = concept(DICOM, if is_disclosure { "110152" } else { "110150" });
        let client =
            via.map(|name| agent(client_type, json!({"display": name}), Some((name, "1"))));
        let user = self.entry.requester.as_ref().map(|id| {
            json!({
                "type": concept("v3-ParticipationType", "IRCP"),
                "role": [(!terms.role.is_empty()).then(|| concept(ROLE_SYSTEM, &terms.role))],
                "who": self.person(id),
                "name": terms.name,
                "requestor": self.record.officer.is_none(),
            })
        });
        let provider =
            user.as_ref().map(|_| agent(concept("v3-RoleClass", "PROV"), organisation, None));
        let officer = self
            .record
            .officer
            .as_ref()
            .map(|name| json!({"who": {"display": name}, "requestor": true}));
        json!([own, client, user, provider, officer])
    }

    /// The profile of an authorisation allows no entity but the patient and consents.
    fn entities(&self, is_disclosure: bool) -> Vec<Value> {
        let record = self.record;
        let detail = |name: &str, text: String| {
            (!text.is_empty()).then(|| json!({"type": name, "valueString": text}))
        };
        let list = |all: &std::collections::BTreeSet<String>| {
            Vec::from_iter(all.iter().map(String::as_str)).join(" ")
        };
        let details = [
            detail(
                "actions",
                Vec::from_iter(record.actions.iter().map(|action| action.name())).join(" "),
            ),
            detail("types", list(&record.types)),
            detail("credentials", list(&record.credentials)),
            detail("grants", list(&record.grants)),
            detail(
                "event",
                record
                    .event
                    .as_ref()
                    .map(|event| format!("{} {}", event.kind, event.id))
                    .unwrap_or_default(),
            ),
            detail("session", record.session.clone().unwrap_or_default()),
        ];
        let patient = self.entry.patient.iter().map(|id| {
            json!({"what": self.person(id), "type": coding("audit-entity-type", "1"), "role": coding("object-role", "1"), "detail": details})
        });
        let consents = record.consents.iter().map(|id| {
            json!({"what": {"reference": format!("Consent/{id}")}, "type": coding("http://hl7.org/fhir/resource-types", "Consent")})
        });
        let data = record.resources.iter().chain(record.types.iter().filter(|_| is_disclosure)).map(|path| {
            let what = match path.as_str() {
                "*" => json!({"display": "whatever the grant covers"}),
                _ if path.contains('/') => json!({"reference": path}),
                _ => json!({"type": path, "display": path}),
            };
            json!({"what": what, "type": coding("audit-entity-type", "2"), "role": coding("object-role", "4")})
        });
        patient.chain(consents).chain(data).collect()
    }
}

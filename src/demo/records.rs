//! The made-up records of the story.

use serde_json::{Value, json};

use super::load::Source;

pub(super) const SSN: &str = "http://hl7.org/fhir/sid/us-ssn";
pub(super) const NPI: &str = "http://hl7.org/fhir/sid/us-npi";

/// Names and national numbers. No real SSN begins with 999, and no real NPI with 9.
pub(super) const PATIENT: (&str, &str) = ("Alice Example", "999-75-1405");
pub(super) const GP: (&str, &str) = ("Dr. Gale Demo", "9000000001");
pub(super) const PSYCHIATRIST: (&str, &str) = ("Dr. Pat Sample", "9000000002");
pub(super) const STRANGER: (&str, &str) = ("Dr. Sam Stranger", "9000000003");

pub(super) fn practitioner((name, npi): (&str, &str)) -> Value {
    let id = name.to_lowercase().replace(". ", "-").replace(' ', "-");
    json!({"resourceType": "Practitioner", "id": id, "identifier": [{"system": NPI, "value": npi}], "name": [{"text": name}]})
}

fn concept(system: &str, code: &str, display: &str) -> Value {
    json!({"coding": [{"system": system, "code": code, "display": display}], "text": display})
}

fn observation(
    id: &str,
    day: &str,
    by: (&str, &str),
    (loinc, display): (&str, &str),
    value: f64,
    unit: &str,
) -> Value {
    json!({
        "resourceType": "Observation",
        "id": id,
        "status": "final",
        "category": [concept("http://terminology.hl7.org/CodeSystem/observation-category", "laboratory", "Laboratory")],
        "code": concept("http://loinc.org", loinc, display),
        "subject": {"reference": "Patient/alice"},
        "effectiveDateTime": day,
        "performer": [{"reference": format!("Practitioner?identifier={NPI}|{}", by.1), "display": by.0}],
        "valueQuantity": {"value": value, "unit": unit},
    })
}

/// What one hospital holds. The patient has no GP here, so loading gives her the demo's.
pub(super) fn of(hospital: &str) -> Source {
    let is_general = hospital == "general";
    let record_number = if is_general { "G-77310" } else { "P-20441" };
    let patient = json!({
        "resourceType": "Patient",
        "id": "alice",
        "identifier": [{"system": SSN, "value": PATIENT.1}, {"system": format!("urn:example:{hospital}:mrn"), "value": record_number}],
        "name": [{"text": PATIENT.0}],
        "gender": "female",
        "birthDate": "1984-03-09",
    });
    let of_patient = |type_name: &str, id: &str, subject: &str, code: &str, display: &str| json!({"resourceType": type_name, "id": id, subject: {"reference": "Patient/alice"}, "code": concept("http://snomed.info/sct", code, display)});
    let lithium = ("14334-7", "Lithium");
    let mut resources = vec![patient];
    resources.extend(if is_general {
        vec![
            practitioner(STRANGER),
            of_patient("AllergyIntolerance", "penicillin", "patient", "91936005", "Penicillin"),
            of_patient("Condition", "wrist", "subject", "65966004", "Forearm fracture"),
            observation("creatinine", "2026-02-02", GP, ("2160-0", "Creatinine"), 0.9, "mg/dL"),
        ]
    } else {
        vec![
            practitioner(PSYCHIATRIST),
            of_patient("Condition", "bipolar", "subject", "13746004", "Bipolar disorder"),
            observation("lab-1", "2026-01-12", PSYCHIATRIST, lithium, 0.4, "mmol/L"),
            observation("lab-2", "2026-02-09", PSYCHIATRIST, lithium, 0.7, "mmol/L"),
            observation(
                "lab-3",
                "2026-03-09",
                PSYCHIATRIST,
                ("3016-3", "Thyrotropin"),
                2.1,
                "mIU/L",
            ),
            observation("lab-4", "2026-04-06", PSYCHIATRIST, lithium, 0.8, "mmol/L"),
        ]
    });
    Source::of_resources("the story", resources)
}

//! The patient's word, in FHIR Consents.

use serde_json::{Value, json};

use crate::keys::idp_replica;
use crate::support::*;

fn for_purpose(effect: &str, code: &str, more: Value) -> Value {
    with(
        json!({"type": effect, "purpose": [{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": code}]}),
        more,
    )
}

pub(crate) fn check_research(demo: &Demo) {
    let [research, marketing] = ["HRESCH", "HMARKT"]
        .map(|purpose| demo.claiming(STRANGER, json!({"purpose": purpose, "role": "researcher"})));
    let gp = demo.claiming(GP, json!({"purpose": "HRESCH"}));
    let statuses = || [&research, &gp, &marketing].map(|caller| caller.get("Patient").status);
    assert_eq!(statuses(), [403; 3]);
    let today = &at(600)[..10];
    for (status, more, expected) in [
        ("active", json!({}), 200),
        ("proposed", json!({}), 403),
        ("active", json!({"period": {"start": "2020", "end": today}}), 200),
        ("active", json!({"period": {"end": at(-5)}}), 403),
        ("active", json!({"period": {"start": at(DAY)}}), 403),
        ("active", json!({"type": "deny"}), 403),
    ] {
        demo.consent("research", status, for_purpose("permit", "HRESCH", more.clone()));
        assert_eq!(statuses(), [expected, expected, 403], "{status} {more}");
    }
    demo.consent("marketing", "active", for_purpose("permit", "HMARKT", json!({})));
    assert_eq!(statuses(), [403, 403, 200]);
    demo.consent("second-thoughts", "active", for_purpose("deny", "HMARKT", json!({})));
    assert_eq!(statuses(), [403; 3], "a deny beats a permit");
    demo.asking(STRANGER, ALICE).get("Patient").is_refused(403, "refused");
}

#[test]
fn research_and_marketing_each_need_the_patients_consent() {
    check_research(&Demo::start());
}

#[test]
fn a_consent_opens_or_closes_just_the_data_that_it_names() {
    let demo = Demo::start();
    let (gp, researcher) = (demo.gp(), demo.claiming(STRANGER, json!({"purpose": "HRESCH"})));
    let instance = json!([{"meaning": "instance", "reference": reference("Observation", "lab-1")}]);
    let but_lithium = json!([{"type": "deny", "code": [concept("http://loinc.org", "14334-7")]}]);
    demo.consent(
        "research",
        "active",
        for_purpose(
            "permit",
            "HRESCH",
            json!({"class": [{"code": "Observation"}], "provision": but_lithium}),
        ),
    );
    assert_eq!(researcher.ids("Observation"), ["lab-3"]);
    researcher.get("Condition").is_refused(403, "does not cover");
    assert_eq!(gp.ids("Observation").len(), 4);

    demo.consent("secret", "active", json!({"type": "deny", "data": instance}));
    assert_eq!(gp.ids("Observation"), ["lab-2", "lab-3", "lab-4"]);
    assert_eq!(gp.get("Observation?_summary=count").ok()["total"], 3);
    assert_eq!(gp.get("Observation/lab-1").text, gp.get("Observation/none").text);
}

#[test]
fn a_deny_keeps_out_whom_it_names_and_in_doubt_everyone() {
    let demo = Demo::start();
    let (gp, him) = (demo.gp(), reference("Practitioner", &demo.doctor("psychiatric", GP)));
    let member = |system, value| json!({"type": "Organization", "identifier": {"system": system, "value": value}});
    demo.put(json!({"resourceType": "Practitioner", "id": "unenrolled", "identifier": [{"system": NPI, "value": GP}]}));
    demo.put(json!({"resourceType": "PractitionerRole", "id": "role", "practitioner": him}));
    for (actor, status) in [
        (him, 403),
        (reference("Practitioner", &demo.doctor("psychiatric", STRANGER)), 200),
        (reference("Practitioner", "unenrolled"), 403),
        (json!({"identifier": {"system": NPI, "value": STRANGER}}), 200),
        (reference("PractitionerRole", "role"), 403),
        (member("urn:ietf:rfc:3986", "urn:example:ambulance"), 200),
        (member("urn:ietf:rfc:3986", "urn:example:general"), 403),
        (member("urn:example:general", "a department that he does not name"), 403),
        (reference("Group", "unknown"), 403),
    ] {
        demo.consent("no", "active", json!({"type": "deny", "actor": [{"role": concept("urn:x", "IRCP"), "reference": actor}]}));
        assert_eq!(gp.get("Condition").status, status, "{actor}");
    }
}

#[test]
fn a_deny_survives_the_merge_of_its_record() {
    let demo = Demo::start();
    let (gp, b1) = (demo.gp(), demo.b1());
    demo.put(resource(
        "Consent",
        "old",
        "former",
        json!({"status": "active", "provision": {"type": "deny"}}),
    ));
    assert_eq!(gp.get("Condition").status, 200);
    let link = json!({"link": [{"type": "replaces", "other": reference("Patient", "former")}]});
    demo.put(with(demo.stored(&format!("Patient/{b1}")).ok(), link));
    gp.get("Condition").is_refused(403, "refused");
}

#[test]
fn withdrawing_a_consent_or_ending_a_relationship_refuses_the_next_request_on_any_replica() {
    let demo = Demo::on_either_database();
    let idp = idp_replica(&demo, &[]);
    let (gateway, researcher) =
        (demo.gateway_for(&idp.url), demo.claiming(STRANGER, json!({"purpose": "HRESCH"})));
    let statuses = |caller: &Caller| {
        [caller.clone(), caller.through(&gateway)].map(|caller| caller.get("Condition").status)
    };
    let (gp, patient) = (demo.gp(), demo.stored(&format!("Patient/{}", demo.b1())).ok());
    for _ in 0..2 {
        for (status, expected) in [("active", 200), ("inactive", 403)] {
            demo.consent("research", status, for_purpose("permit", "HRESCH", json!({})));
            assert_eq!(statuses(&researcher), [expected; 2]);
        }
        for (record, expected) in
            [(patient.clone(), 200), (json!({"resourceType": "Patient", "id": patient["id"]}), 403)]
        {
            demo.put(record);
            assert_eq!(statuses(&gp), [expected; 2]);
        }
    }
}

#[test]
fn a_denied_code_is_withheld_wherever_it_stands_or_might() {
    let demo = Demo::start();
    let (b1, code) = (demo.b1(), concept("urn:x", "secret"));
    let contained = |code| json!({"contained": [{"resourceType": "Medication", "id": "m", "code": code}], "medicationReference": {"reference": "#m"}});
    for (id, more) in [
        ("reason", json!({"reasonCode": [code]})),
        ("inside", contained(code.clone())),
        ("elsewhere", json!({"medicationReference": reference("Medication", "m")})),
        ("other", contained(concept("urn:x", "plain"))),
    ] {
        demo.put(resource("MedicationRequest", id, &b1, more));
    }
    demo.consent("no", "active", json!({"type": "deny", "code": [code]}));
    assert_eq!(demo.gp().ids("MedicationRequest"), ["other"]);
}

#[test]
fn a_deny_of_a_department_keeps_out_its_parts() {
    let demo = Demo::start();
    for (id, more) in [
        ("500", json!({})),
        ("PNE", json!({"partOf": reference("Organization", "500")})),
        ("ORL", json!({})),
    ] {
        demo.put(with(json!({"resourceType": "Organization", "id": id, "identifier": [{"system": "urn:example:general", "value": id}]}), more));
    }
    demo.consent(
        "no",
        "active",
        json!({"type": "deny", "actor": [{"reference": reference("Organization", "500")}]}),
    );
    assert_eq!(
        ["500", "PNE", "ORL"]
            .map(|name| demo.claiming(GP, json!({"department": name})).get("Condition").status),
        [403, 403, 200]
    );
}

//! A write is stored whole, with none of the caller's IDs, or it is refused.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;
use crate::writes::{observation, with};

fn post(gp: &Caller, more: Value) -> Answer {
    gp.send(Method::POST, "Observation", &with(observation(&gp.patient, "x"), more))
}

fn stored(demo: &Demo, answer: &Answer) -> Value {
    demo.stored(&format!("Observation/{}", answer.json(201)["id"].as_str().unwrap())).ok()
}

fn note(text: &str) -> Value {
    json!({"note": [{"text": text}]})
}

#[test]
fn a_link_under_the_repositorys_own_base_is_checked_too() {
    let demo = Demo::start();
    let (gp, base) = (demo.treating(), demo.repository("psychiatric"));
    demo.put(resource("Encounter", "his", &demo.add_bob(), json!({})));
    demo.put(
        json!({"resourceType": "Binary", "id": "his", "contentType": "text/plain", "data": "aGlz"}),
    );
    let attached = json!({"content": [{"attachment": {"url": format!("{base}/Binary/his")}}]});
    gp.send(
        Method::POST,
        "DocumentReference",
        &resource("DocumentReference", "d", &gp.patient, attached),
    )
    .is_refused(403, "not in the patient's record");
    assert_eq!(gp.get("Binary/his").status, 403);
    post(&gp, json!({"encounter": {"reference": format!("{base}/Encounter/his")}}))
        .is_refused(403, "not in the patient's record");
}

#[test]
fn a_reference_under_the_gateways_base_is_stored_as_a_relative_one() {
    let demo = Demo::start();
    let gp = demo.treating();
    let absolute =
        |path: &str| json!({"reference": format!("{}/psychiatric/fhir/{path}", demo.gateway())});
    let more = json!({"subject": absolute(&format!("Patient/{}", gp.patient)), "encounter": absolute("Encounter/visit")});
    let stored = stored(&demo, &post(&gp, more));
    assert_eq!(
        [&stored["subject"], &stored["encounter"]],
        [&reference("Patient", &demo.b1()), &reference("Encounter", "visit")]
    );
}

#[test]
fn the_callers_record_number_does_not_reach_the_target() {
    let demo = Demo::start();
    let gp = demo.treating();
    let number = json!({"system": "urn:mrn", "value": "MR-556677"});
    let patient = json!({"resourceType": "Patient", "id": gp.patient, "identifier": [number]});
    demo.put_at("general", patient).ok();

    let more = with(note("chart MR-556677"), json!({"subject": {"identifier": number}}));
    let stored = stored(&demo, &post(&gp, more));
    assert_eq!(stored["note"][0]["text"], format!("chart {}", demo.b1()));
    assert_eq!(stored["subject"]["reference"], format!("Patient/{}", demo.b1()));
    assert!(!stored.to_string().contains("556677"));
    post(&gp, json!({"identifier": [number]})).is_refused(400, "`identifier` cannot be stored");
}

#[test]
fn what_an_answer_would_mask_is_refused_in_a_write() {
    let demo = Demo::start();
    let gp = demo.treating();
    let generated = json!({"status": "generated", "div": "<div xmlns=\"http://www.w3.org/1999/xhtml\">take lithium</div>"});
    for (more, name) in [
        (note("lot 123-45-6789"), "note.text"),
        (note("Patient/caregiver2 taught"), "note.text"),
        (
            json!({"performer": [{"reference": "https://elsewhere.example/Practitioner/77", "display": "Dr. Who"}]}),
            "performer",
        ),
        (
            json!({"performer": [{"type": "Organization", "identifier": {"system": NPI, "value": GP}}]}),
            "performer.identifier",
        ),
    ] {
        post(&gp, more).is_refused(400, &format!("`{name}` cannot be stored"));
    }
    let composition =
        resource("Composition", "c", &gp.patient, json!({"section": [{"text": generated}]}));
    gp.send(Method::POST, "Composition", &composition)
        .is_refused(400, "`section.text` cannot be stored");

    let stored = stored(&demo, &post(&gp, with(note("masked facies"), json!({"text": generated}))));
    assert_eq!((&stored["note"][0]["text"], stored.get("text")), (&json!("masked facies"), None));
}

#[test]
fn text_in_which_a_number_was_translated_is_not_overwritten() {
    let demo = Demo::start();
    let gp = demo.treating();
    demo.put(resource("Observation", "o", &demo.b1(), note("MRN P-20441")));
    let mut read = gp.get("Observation/o").ok();
    read["note"][0]["text"] = json!(format!("MRN {} today", gp.patient));
    gp.send(Method::PUT, "Observation/o", &read).is_refused(403, "would erase");
}

#[test]
fn a_conditional_update_is_never_dropped() {
    let demo = Demo::start();
    let (gp, url) = (demo.treating(), "Observation?code=urn:x|new");
    let new = observation(&gp.patient, "new");
    gp.send(Method::PUT, url, &with(new.clone(), json!({"id": "mine"})))
        .is_refused(400, "leave `id` out");
    let entry = json!({"resource": new, "request": {"method": "PUT", "url": url}});
    gp.send(
        Method::POST,
        "",
        &json!({"resourceType": "Bundle", "type": "transaction", "entry": [entry, entry]}),
    )
    .is_refused(400, "each resource once");
    let found_meanwhile = |seen: &Seen| {
        if seen.header("if-none-exist").is_empty() { Reply::Pass } else { Reply::text(200, "") }
    };
    let (gp, _tap, _gateway) = demo.tapped(&[], found_meanwhile);
    gp.send(Method::PUT, url, &new).is_refused(409, "was not made");
}

#[test]
fn a_patch_leaves_no_empty_object() {
    let demo = Demo::start();
    let gp = demo.treating();
    demo.put(resource("Observation", "o", &demo.b1(), note("only")));
    let patched =
        gp.send(Method::PATCH, "Observation/o", &json!([{"op": "remove", "path": "/note/0/text"}]));
    assert_eq!(patched.ok().get("note"), None);
}

#[test]
fn the_requesters_own_id_is_translated_in_text() {
    let demo = Demo::with(&["--binding", "general=identifier"]);
    let (gp, id) = (demo.treating(), "5e0c2a4e-7b1d-4c8f-9a36-0d2f6b7c1e55");
    let local = json!({"system": "urn:example:general", "value": gp.doctor});
    let practitioner = json!({"resourceType": "Practitioner", "id": id, "identifier": [local]});
    let earlier = format!("{}/Practitioner/dr-gale-demo", demo.repository("general"));
    Answer::of(demo.anonymous().build().unwrap().delete(earlier));
    demo.put_at("general", practitioner).json(201);

    let gp = demo.caller("general", json!({"requester": id, "patient": "alice"}));
    let stored = stored(&demo, &post(&gp, note(&format!("seen by {id}"))));
    assert_eq!(stored["note"][0]["text"], format!("seen by {}", demo.doctor("psychiatric", GP)));
}

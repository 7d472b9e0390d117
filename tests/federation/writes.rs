//! Create, update, patch and delete.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

pub(crate) fn observation(patient: &str, code: &str) -> Value {
    json!({"resourceType": "Observation", "status": "final", "code": {"coding": [{"system": "urn:x", "code": code}]}, "subject": reference("Patient", patient)})
}

pub(crate) fn with(mut resource: Value, more: Value) -> Value {
    resource.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    resource
}

fn without_meta(mut resource: Value) -> Value {
    resource.as_object_mut().unwrap().remove("meta");
    resource
}

#[test]
fn a_create_is_stored_in_the_targets_ids_and_answered_in_the_callers() {
    let demo = Demo::start();
    let (gp, b1) = (demo.treating(), demo.b1());
    let ids = |context| {
        [GP, PSYCHIATRIST].map(|npi| reference("Practitioner", &demo.doctor(context, npi)))
    };
    let performers = json!([ids("general")[0], {"reference": format!("Practitioner?identifier={NPI}|{PSYCHIATRIST}")}]);
    let more = json!({"id": "lab-1", "performer": performers, "encounter": reference("Encounter", "visit"), "note": [{"text": format!("for {}", gp.patient)}], "valueQuantity": {"value": 7}});
    let body = with(observation(&gp.patient, "new"), more).to_string().replace(":7}", ":1.50}");
    let answer = Answer::of(
        gp.request(Method::POST, "Observation")
            .header("content-type", "application/fhir+json;charset=UTF-8")
            .body(body),
    );
    let created = answer.json(201);
    let id = created["id"].as_str().unwrap();
    assert_eq!(
        answer.header("location"),
        format!("{}/psychiatric/fhir/Observation/{id}/_history/1", demo.gateway())
    );
    assert_eq!(
        (&created["subject"], &created["performer"]),
        (&reference("Patient", &gp.patient), &json!(ids("general")))
    );

    let stored = demo.stored(&format!("Observation/{id}"));
    assert!(id != "lab-1" && stored.text.contains("1.50") && !stored.text.contains(&gp.patient));
    let stored = stored.ok();
    assert_eq!(
        (&stored["subject"], &stored["performer"]),
        (&reference("Patient", &b1), &json!(ids("psychiatric")))
    );
    assert_eq!(stored["note"][0]["text"], format!("for {b1}"));

    let minimal = Answer::of(
        gp.with_body(Method::POST, "Observation", &observation(&gp.patient, "new"))
            .header("prefer", "return=minimal"),
    );
    assert_eq!(
        (minimal.status, minimal.text.as_str(), minimal.header("etag")),
        (201, "", "W/\"1\"")
    );
}

#[test]
fn a_write_needs_a_grant_and_cannot_make_its_own_permission() {
    let demo = Demo::start();
    let gp = demo.gp();
    gp.send(Method::POST, "Observation", &observation(&gp.patient, "x")).is_refused(403, "refused");
    demo.treating();
    for name in ["CareTeam", "Encounter", "ServiceRequest"] {
        gp.send(Method::POST, name, &resource(name, "x", &gp.patient, json!({})))
            .is_refused(403, "refused");
    }
    for name in
        ["Practitioner", "PractitionerRole", "Patient", "Organization", "Binary", "Subscription"]
    {
        gp.send(Method::POST, name, &json!({"resourceType": name}))
            .is_refused(403, "beyond one patient's record");
    }
    let path = format!("Patient/{}", gp.patient);
    gp.send(Method::PUT, &path, &gp.get(&path).ok()).is_refused(403, "refused");
    Answer::of(gp.request(Method::DELETE, "Encounter/visit")).is_refused(403, "refused");

    let label = json!({"meta": {"security": [{"system": "urn:x", "code": "R"}]}});
    gp.send(Method::POST, "Observation", &with(observation(&gp.patient, "x"), label.clone()))
        .is_refused(403, "security label");
    demo.put(resource("Observation", "labelled", &demo.b1(), label));
    let labelled = gp.get("Observation/labelled").ok();
    gp.send(Method::PUT, "Observation/labelled", &without_meta(labelled.clone()))
        .is_refused(403, "security label");
    Answer::of(gp.request(Method::DELETE, "Observation/labelled"))
        .is_refused(403, "security label");
    assert_eq!(
        gp.send(Method::PUT, "Observation/labelled", &with(labelled, json!({"status": "amended"})))
            .status,
        200
    );
}

#[test]
fn nobody_moves_a_resource_to_another_patient_or_touches_another_patients() {
    let demo = Demo::start();
    let (gp, b1, b2, a2) =
        (demo.treating(), demo.b1(), demo.add_bob(), demo.patient("general", BOB));
    for (type_name, id) in [("Observation", "his"), ("Encounter", "his")] {
        demo.put(resource(type_name, id, &b2, json!({})));
    }
    demo.put(json!({"resourceType": "Account", "id": "both", "subject": [reference("Patient", &b1), reference("Patient", &b2)]}));
    let before = ["Observation", "Account"].map(|name| demo.stored(name).text);
    let named = |id: &str, patient: &str| with(observation(patient, "x"), json!({"id": id}));

    let missing = gp.send(Method::PUT, "Observation/none", &named("none", &gp.patient));
    missing.is_refused(403, "no such record");
    assert_eq!(
        gp.send(Method::PUT, "Observation/his", &named("his", &gp.patient)).text,
        missing.text
    );
    assert_eq!(Answer::of(gp.request(Method::DELETE, "Observation/his")).text, missing.text);
    Answer::of(gp.request(Method::DELETE, "Account/both"))
        .is_refused(403, "another patient's as well");
    for other in [&a2, &b2, &b1] {
        gp.send(Method::POST, "Observation", &observation(other, "x"))
            .is_refused(403, "token's patient");
        gp.send(Method::PUT, "Observation/lab-1", &named("lab-1", other))
            .is_refused(403, "token's patient");
        for (path, value) in [
            ("/subject", reference("Patient", other)),
            ("/subject/reference", json!(format!("Patient/{other}"))),
        ] {
            gp.send(
                Method::PATCH,
                "Observation/lab-1",
                &json!([{"op": "replace", "path": path, "value": value}]),
            )
            .is_refused(403, "token's patient");
        }
    }
    for subject in [
        json!({"display": "Bob"}),
        reference("Group", "g"),
        json!({"identifier": {"system": SSN, "value": BOB}}),
        json!({"identifier": {"system": "urn:example:psychiatric:mrn", "value": "P-20441"}}),
    ] {
        assert_eq!(
            gp.send(
                Method::PUT,
                "Observation/lab-1",
                &with(named("lab-1", &gp.patient), json!({"subject": subject}))
            )
            .status,
            403,
            "{subject}"
        );
    }
    gp.send(Method::PATCH, "Observation/lab-1", &json!([{"op": "remove", "path": "/subject"}]))
        .is_refused(403, "token's patient");
    gp.send(
        Method::PATCH,
        "Observation/lab-1",
        &json!([{"op": "replace", "path": "/id", "value": "his"}]),
    )
    .is_refused(400, "type or id");
    gp.send(Method::PUT, "Observation/lab-1", &named("his", &gp.patient))
        .is_refused(400, "not the id in the URL");
    let linked = |to: &str| {
        gp.send(
            Method::POST,
            "Observation",
            &with(observation(&gp.patient, "x"), json!({"encounter": {"reference": to}})),
        )
    };
    linked("Encounter/his").is_refused(403, "not in the patient's record");
    linked("Encounter?_id=his").is_refused(403, "not in the patient's record");
    linked("Encounter?class=IMP").is_refused(400, "by its id");
    assert_eq!(["Observation", "Account"].map(|name| demo.stored(name).text), before);
}

/// A resource with something under each rule that removes or masks.
fn with_hidden_parts(demo: &Demo) -> Value {
    let b2 = demo.add_bob();
    let stored = resource(
        "Observation",
        "o",
        &demo.b1(),
        json!({
            "text": {"status": "generated", "div": "<div xmlns=\"http://www.w3.org/1999/xhtml\">old</div>"},
            "contained": [{"resourceType": "Patient", "id": "twin", "name": [{"text": "Bob"}]}],
            "identifier": [{"system": "urn:lab", "value": "7"}, {"system": SSN, "value": ALICE}],
            "status": "final",
            "focus": [reference("Patient", &b2), {"reference": "#twin"}],
            "performer": [{"reference": "Practitioner/locum", "display": "Dr. Who"}, reference("Practitioner", &demo.doctor("psychiatric", PSYCHIATRIST))],
            "note": [{"text": format!("SSN {ALICE}")}, {"text": "plain"}],
        }),
    );
    demo.put(stored.clone());
    stored
}

#[test]
fn what_is_read_and_written_back_keeps_what_the_gateway_hid() {
    let demo = Demo::start();
    let (gp, mut expected) = (demo.treating(), with_hidden_parts(&demo));
    let mut read = gp.get("Observation/o").ok();
    assert!(!read.to_string().contains(ALICE) && !read.to_string().contains("Bob"));
    assert_eq!(gp.send(Method::PUT, "Observation/o", &read).status, 200);
    assert_eq!(without_meta(demo.stored("Observation/o").ok()), expected);

    for resource in [&mut read, &mut expected] {
        resource["status"] = json!("amended");
        resource["note"][1]["text"] = json!("changed");
        resource["performer"].as_array_mut().unwrap().reverse();
    }
    let answer = gp.send(Method::PUT, "Observation/o", &read);
    assert_eq!((without_meta(answer.ok()), answer.header("etag")), (without_meta(read), "W/\"3\""));
    assert_eq!(without_meta(demo.stored("Observation/o").ok()), expected);

    expected["status"] = json!("corrected");
    assert_eq!(
        gp.send(
            Method::PATCH,
            "Observation/o",
            &json!([{"op": "replace", "path": "/status", "value": "corrected"}])
        )
        .status,
        200
    );
    assert_eq!(without_meta(demo.stored("Observation/o").ok()), expected);
}

#[test]
fn a_write_that_would_erase_what_the_gateway_hid_is_refused() {
    let demo = Demo::start();
    let (gp, stored) = (demo.treating(), with_hidden_parts(&demo));
    for operation in [
        json!({"op": "remove", "path": "/focus/0"}),
        json!({"op": "remove", "path": "/contained"}),
        json!({"op": "replace", "path": "/note/0/text", "value": "SSN masked, checked"}),
        json!({"op": "replace", "path": "/performer/0/display", "value": "Dr. No"}),
    ] {
        gp.send(Method::PATCH, "Observation/o", &json!([operation])).is_refused(403, "would erase");
    }
    gp.send(Method::PUT, "Observation/o", &gp.get("Observation/o?_elements=status,subject").ok())
        .is_refused(400, "would erase the rest");
    for hidden in [
        json!({"op": "test", "path": "/identifier/1/value", "value": "x"}),
        json!({"op": "copy", "from": "/text/div", "path": "/valueString"}),
    ] {
        gp.send(Method::PATCH, "Observation/o", &json!([hidden])).is_refused(422, "does not fit");
    }
    assert_eq!(without_meta(demo.stored("Observation/o").ok()), stored);
}

#[test]
fn a_fhirpath_patch_is_translated() {
    let demo = Demo::start();
    let gp = demo.treating();
    let parts = json!([{"name": "type", "valueCode": "add"}, {"name": "path", "valueString": "Observation"}, {"name": "name", "valueString": "performer"}, {"name": "value", "valueReference": reference("Practitioner", &gp.doctor)}]);
    let patched = gp.send(Method::PATCH, "Observation/lab-1", &json!({"resourceType": "Parameters", "parameter": [{"name": "operation", "part": parts}]})).ok();
    assert_eq!(patched["performer"][1], reference("Practitioner", &gp.doctor));
    assert_eq!(
        demo.stored("Observation/lab-1").ok()["performer"][1],
        reference("Practitioner", &demo.doctor("psychiatric", GP))
    );
}

/// Each conditional form, against whatever repository the demo has.
pub(crate) fn check_conditional_forms(demo: &Demo) {
    let gp = demo.treating();
    demo.put(with(observation(&demo.add_bob(), "c"), json!({"id": "his"})));
    let (new, count) = (observation(&gp.patient, "c"), || gp.ids("Observation?code=urn:x|c").len());
    let create = || {
        Answer::of(
            gp.with_body(Method::POST, "Observation", &new)
                .header("if-none-exist", format!("code=urn:x|c&patient.identifier={SSN}|{ALICE}")),
        )
    };
    let id = create().json(201)["id"].clone();
    assert_eq!((&create().ok()["id"], count()), (&id, 1));

    let updated = gp
        .send(
            Method::PUT,
            "Observation?code=urn:x|c",
            &with(new.clone(), json!({"status": "amended"})),
        )
        .ok();
    assert_eq!((&updated["id"], &updated["status"]), (&id, &json!("amended")));
    let patch = json!([{"op": "replace", "path": "/status", "value": "corrected"}]);
    assert_eq!(
        gp.send(Method::PATCH, "Observation?code=urn:x|c", &patch).ok()["status"],
        "corrected"
    );
    let versioned = |tag| {
        Answer::of(
            gp.with_body(Method::PATCH, &format!("Observation/{}", id.as_str().unwrap()), &patch)
                .header("if-match", tag),
        )
    };
    versioned("W/\"1\"").is_refused(412, "If-Match");
    assert_eq!(versioned("W/\"3\"").status, 200);

    let delete =
        |query: &str| Answer::of(gp.request(Method::DELETE, &format!("Observation{query}")));
    assert_eq!(
        (delete("?code=urn:x|c").status, count(), delete("?code=urn:x|c").status),
        (204, 0, 204)
    );
    assert_eq!(gp.send(Method::PUT, "Observation?code=urn:x|c", &new).status, 201);
    assert_eq!(gp.send(Method::POST, "Observation", &new).status, 201);
    for many in [create(), delete("?code=urn:x|c")] {
        many.is_refused(412, "more than one");
    }
    delete("").is_refused(400, "name the resource");
    delete("?code=").is_refused(400, "name the resource");
    assert_eq!((count(), &demo.stored("Observation/his").ok()["status"]), (2, &json!("final")));
}

#[test]
fn conditional_writes_find_only_the_patients_own() {
    check_conditional_forms(&Demo::start());
}

#[test]
fn an_update_does_not_overwrite_what_changed_after_it_was_checked() {
    let demo = Demo::start();
    let (b2, url) =
        (demo.add_bob(), format!("{}/Observation/lab-1", demo.repository("psychiatric")));
    demo.treating();
    let moved = resource("Observation", "lab-1", &b2, json!({}));
    let (gp, _tap, _replica) = demo.tapped(&[], move |seen| {
        if seen.method != "GET" {
            Answer::of(
                reqwest::blocking::Client::builder()
                    .no_proxy()
                    .build()
                    .unwrap()
                    .put(&url)
                    .json(&moved),
            );
        }
        Reply::Pass
    });
    gp.send(Method::PUT, "Observation/lab-1", &gp.get("Observation/lab-1").ok())
        .is_refused(412, "conflicts");
    assert_eq!(demo.stored("Observation/lab-1").ok()["subject"], reference("Patient", &b2));
}

#[test]
fn a_write_is_never_sent_twice() {
    let demo = Demo::start();
    demo.treating();
    let (gp, tap, _replica) =
        demo.tapped(&[], |seen| if seen.method == "GET" { Reply::Pass } else { Reply::raw("") });
    let read = gp.get("Observation/lab-1").ok();
    for (method, path) in [
        (Method::POST, "Observation"),
        (Method::PUT, "Observation/lab-1"),
        (Method::DELETE, "Observation/lab-1"),
    ] {
        gp.send(method, path, &read).is_refused(502, "may have been made");
    }
    let writes: Vec<_> = tap.seen().into_iter().filter(|seen| seen.method != "GET").collect();
    assert_eq!(
        writes.iter().map(|seen| (seen.method.as_str(), seen.reuse)).collect::<Vec<_>>(),
        [("POST", 0), ("PUT", 0), ("DELETE", 0)]
    );
    assert_eq!(jwt_parts(writes[1].header("crossward-claims")[0])[1]["scope"], "patient/*.rus");
}

#[test]
fn a_body_is_read_however_other_software_writes_it() {
    let demo = Demo::start();
    let gp = demo.treating();
    let post = |media_type: &str, coding: &str, body: Vec<u8>| {
        Answer::of(
            gp.request(Method::POST, "Observation")
                .header("content-type", media_type)
                .header("content-encoding", coding)
                .body(body),
        )
    };
    let odd = format!(
        "\u{feff}\r\n{{\t\"subject\" : {{\"\\u0072eference\":\"Patient\\/{}\"}},\r\n\"resourceType\":\"Observation\"}} ",
        gp.patient
    );
    for answer in [
        post("application/json", "identity", odd.clone().into()),
        post("application/fhir+json", "gzip", crate::faults::gzip(odd.as_bytes())),
    ] {
        assert_eq!(
            demo.stored(&format!("Observation/{}", answer.json(201)["id"].as_str().unwrap())).ok()
                ["subject"],
            reference("Patient", &demo.b1())
        );
    }
    post("text/plain", "identity", odd.clone().into()).is_refused(415, "application/fhir+json");
    post("application/json", "identity", odd.replace("},", "},\"subject\":{},").into())
        .is_refused(400, "repeated");
    post("application/json", "identity", odd.encode_utf16().flat_map(u16::to_le_bytes).collect())
        .is_refused(400, "UTF-8");
    post(
        "application/json",
        "identity",
        format!("{{\"resourceType\":\"Observation\",\"x\":{}", "[".repeat(200)).into(),
    )
    .is_refused(400, "`nesting`");
}

//! The other ways of reading one patient's record.

use reqwest::Method;
use serde_json::{Value, json};

use crate::sections::granting;
use crate::support::*;

#[test]
fn a_history_shows_only_the_versions_that_are_the_patients() {
    let demo = Demo::start();
    let (gp, b1, b2) = (demo.gp(), demo.b1(), demo.add_bob());
    for (id, owners) in [("to-her", [&b2, &b1, &b1]), ("to-him", [&b1, &b1, &b2])] {
        owners.iter().for_each(|owner| demo.put(resource("Observation", id, owner, json!({}))));
    }
    let versions: Vec<_> = gp
        .get("Observation/to-her/_history")
        .resources()
        .iter()
        .map(|version| version["meta"]["versionId"].clone())
        .collect();
    assert_eq!(versions, ["3", "2"]);
    assert_eq!(
        gp.get("Observation/to-him/_history").text,
        gp.get("Observation/none/_history").text
    );
    let own = gp.get(&format!("Patient/{}/_history", gp.patient));
    assert_eq!(own.ok()["entry"][0]["request"]["url"], format!("Patient/{}", gp.patient));
    assert!(!own.text.contains(&b1));
    gp.get("Observation/_history").is_refused(400, "one patient");
}

#[test]
fn everything_and_the_compartment_are_confined_to_the_patient_and_the_grant() {
    let (demo, stranger) = granting("conditions");
    let gp = demo.gp();
    let everything = format!("Patient/{}/$everything", gp.patient);
    assert_eq!(
        gp.ids(&format!("{everything}?_count=2")),
        [&gp.patient, "bipolar", "lab-1", "lab-2", "lab-3", "lab-4"]
    );
    let types = json!({"resourceType": "Parameters", "parameter": [{"name": "_type", "valueCode": "Condition"}]});
    assert_eq!(gp.send(Method::POST, &everything, &types).ids(), ["bipolar"]);
    assert_eq!(stranger.ids(&everything), ["bipolar"]);
    assert_eq!(
        gp.ids(&format!("Patient/{}/Observation?_sort=-date&_count=3", gp.patient)),
        ["lab-4", "lab-3", "lab-2", "lab-1"]
    );
    for path in ["$everything", "Observation"] {
        gp.get(&format!("Patient/{}/{path}", demo.patient("general", BOB)))
            .is_refused(403, "token's patient");
    }
}

#[test]
fn a_binary_is_read_only_through_a_document_that_may_cross() {
    let (demo, stranger) = granting("results");
    let (gp, b2) = (demo.treating(), demo.add_bob());
    let document = |id, patient, url: String| {
        resource(
            "DocumentReference",
            id,
            patient,
            json!({"content": [{"attachment": {"url": url}}]}),
        )
    };
    let b1 = demo.b1();
    demo.put(document("hers", &b1, format!("{}/Binary/hers", demo.repository("psychiatric"))));
    demo.put(document("his", &b2, "Binary/his".into()));
    for id in ["hers", "his"] {
        demo.put(json!({"resourceType": "Binary", "id": id, "contentType": "application/pdf", "data": "JVBERi0="}));
    }
    let url = gp.get("DocumentReference/hers").ok()["content"][0]["attachment"]["url"]
        .as_str()
        .unwrap()
        .to_owned();
    let accepting = |accept| Answer::of(gp.request(Method::GET, &url).header("accept", accept));
    let raw = accepting("application/pdf");
    assert_eq!(
        (raw.status, raw.header("content-type"), raw.text.as_str()),
        (200, "application/pdf", "%PDF-")
    );
    assert_eq!(accepting("application/fhir+json").ok()["data"], "JVBERi0=");
    assert_eq!(gp.get("Binary/his").text, gp.get("Binary/none").text);
    assert_eq!((gp.get("Binary/his").status, stranger.get("Binary/hers").status), (403, 403));
    gp.send(Method::POST, "DocumentReference", &document("x", &gp.patient, "Binary/his".into()))
        .is_refused(403, "not in the patient's record");
}

#[test]
fn a_conditional_read_is_decided_after_the_check() {
    let demo = Demo::start();
    let (b1, b2) = (demo.b1(), demo.add_bob());
    let (gp, tap, _replica) = demo.tapped(&[], move |seen| {
        let (id, patient) = if seen.target.ends_with("his") { ("his", &b2) } else { ("hers", &b1) };
        let headers = vec![
            ("etag", "W/\"2\"".into()),
            ("last-modified", "Sun, 01 Mar 2026 10:00:00 GMT".into()),
        ];
        Reply::With(
            200,
            headers,
            resource("Observation", id, patient, json!({})).to_string().into(),
        )
    });
    for (id, name, value, status) in [
        ("hers", "if-none-match", "W/\"1\", W/\"2\"", 304),
        ("hers", "if-none-match", "W/\"1\"", 200),
        ("hers", "if-modified-since", "Sun, 01 Mar 2026 10:00:00 GMT", 304),
        ("hers", "if-modified-since", "Sun, 01 Mar 2026 09:59:59 GMT", 200),
        ("his", "if-none-match", "W/\"2\"", 403),
    ] {
        assert_eq!(
            Answer::of(gp.request(Method::GET, &format!("Observation/{id}")).header(name, value))
                .status,
            status,
            "{value}"
        );
    }
    assert!(tap.seen().iter().all(|seen| !seen.request().contains("if-")));
}

#[test]
fn metadata_says_what_the_gateway_really_allows() {
    let demo = Demo::start();
    demo.treating();
    let (gp, _tap, _replica) = demo.tapped(&[], |seen| {
        if seen.method == "GET" { Reply::json(&searchset(&[], None)) } else { Reply::text(201, "") }
    });
    let statement =
        Answer::of(gp.http.get(format!("{}/psychiatric/fhir/metadata", gp.gateway))).ok();
    let described = items(&statement["rest"][0]["resource"]);
    let can = |resource: &Value, code: &str| {
        items(&resource["interaction"]).iter().any(|interaction| interaction["code"] == code)
    };
    assert!(described.len() > 100);
    for resource in described {
        let name = resource["type"].as_str().unwrap();
        assert_eq!(gp.get(name).status == 200, can(resource, "search-type"), "{name}");
    }
    let of = |name: &str| described.iter().find(|resource| resource["type"] == name).unwrap();
    for name in ["Observation", "Device", "Encounter", "Medication"] {
        assert_eq!(
            gp.send(Method::POST, name, &resource(name, "x", &gp.patient, json!({}))).status == 201,
            can(of(name), "create"),
            "{name}"
        );
    }
    for parameter in items(&of("RelatedPerson")["searchParam"]) {
        assert_eq!(
            gp.get(&format!("RelatedPerson?{}:missing=true", parameter["name"].as_str().unwrap()))
                .status,
            200,
            "{parameter}"
        );
    }
}

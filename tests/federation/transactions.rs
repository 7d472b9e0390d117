//! Batches and transactions.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;
use crate::writes::{observation, with};

fn entry(method: &str, url: &str, resource: Option<Value>) -> Value {
    with(
        json!({"request": {"method": method, "url": url}}),
        resource.map_or(json!({}), |resource| json!({"resource": resource})),
    )
}

fn post(caller: &Caller, kind: &str, entries: &[Value]) -> Answer {
    caller.send(
        Method::POST,
        "",
        &json!({"resourceType": "Bundle", "type": kind, "entry": entries}),
    )
}

fn statuses(bundle: &Value) -> Vec<&str> {
    items(&bundle["entry"])
        .iter()
        .map(|entry| &entry["response"]["status"].as_str().unwrap()[..3])
        .collect()
}

#[test]
fn each_entry_of_a_batch_is_decided_as_a_request_of_its_own() {
    let demo = Demo::start();
    let (gp, b1) = (demo.treating(), demo.b1());
    for (id, patient) in [("hers", &b1), ("his", &demo.add_bob())] {
        demo.put(with(observation(patient, "x"), json!({"id": id})));
    }
    let patch =
        data_encoding::BASE64.encode(br#"[{"op":"replace","path":"/status","value":"amended"}]"#);
    let entries = [
        entry("GET", &format!("Patient/{}", gp.patient), None),
        entry("GET", &format!("Patient/{}", demo.patient("general", BOB)), None),
        entry("DELETE", "Observation?code=x", None),
        entry("DELETE", "Encounter?status=in-progress", None),
        entry("POST", "Observation", Some(observation(&gp.patient, "y"))),
        entry(
            "PATCH",
            "Observation/lab-1",
            Some(
                json!({"resourceType": "Binary", "contentType": "application/json-patch+json", "data": patch}),
            ),
        ),
        entry("GET", &format!("{}/psychiatric/fhir/Observation?_count=1", demo.gateway()), None),
        entry("GET", "http://elsewhere.test/Observation", None),
        entry("POST", "", Some(json!({"resourceType": "Bundle", "type": "batch"}))),
    ];
    let answer = post(&gp, "batch", &entries);
    let bundle = answer.ok();
    assert_eq!(
        (statuses(&bundle), &bundle["type"]),
        (
            vec!["200", "403", "204", "403", "201", "200", "200", "400", "400"],
            &json!("batch-response")
        )
    );
    assert!(
        !answer.text.contains(&b1)
            && bundle["entry"][4]["response"]["location"]
                .as_str()
                .unwrap()
                .starts_with(demo.gateway())
    );
    assert_eq!(
        gp.get(bundle["entry"][6]["resource"]["link"][1]["url"].as_str().unwrap()).status,
        200
    );
    assert_eq!(
        (demo.stored("Observation/hers").status, demo.stored("Observation/his").status),
        (410, 200)
    );

    post(&Caller { token: "bad".into(), ..gp.clone() }, "batch", &entries).is_refused(401, "token");
    post(&gp, "batch", &vec![entries[0].clone(); 1001]).is_refused(413, "`entries`, 1000");
    post(&gp, "collection", &entries).is_refused(400, "batch or transaction");
}

/// A transaction that uses every verb, against whatever repository the demo has.
pub(crate) fn check_transaction(demo: &Demo) {
    let (gp, b1) = (demo.treating(), demo.b1());
    for id in ["t-old", "t-gone", "t-found"] {
        demo.put(with(observation(&b1, id), json!({"id": id})));
    }
    let urn = |number| format!("urn:uuid:00000000-0000-4000-8000-00000000000{number}");
    let at = |number, entry| with(entry, json!({"fullUrl": urn(number)}));
    let mut conditional =
        at(3, entry("POST", "Observation", Some(observation(&gp.patient, "t-found"))));
    conditional["request"]["ifNoneExist"] = json!("code=urn:x|t-found");
    let panel = with(
        observation(&gp.patient, "t-panel"),
        json!({"focus": ([1, 2, 3].map(|number| json!({"reference": urn(number)})))}),
    );
    let entries = [
        entry("GET", "Observation?code=urn:x|t-panel", None),
        at(1, entry("POST", "Observation", Some(observation(&gp.patient, "t-new")))),
        at(
            2,
            entry(
                "PUT",
                "Observation/t-old",
                Some(with(
                    observation(&gp.patient, "t-old"),
                    json!({"id": "t-old", "status": "amended"}),
                )),
            ),
        ),
        conditional,
        entry("POST", "Observation", Some(panel)),
        entry("DELETE", "Observation/t-gone", None),
    ];
    let forbidden = [
        entry("DELETE", "Encounter/visit", None),
        entry("GET", "Observation/none", None),
        entry("POST", "Observation", Some(observation(&demo.patient("general", BOB), "x"))),
    ];
    for more in forbidden {
        assert_eq!(post(&gp, "transaction", &[&entries[..], &[more]].concat()).status, 403);
    }
    post(&gp, "transaction", &[entries[5].clone(), entries[5].clone()])
        .is_refused(400, "each resource once");
    assert_eq!(
        (gp.ids("Observation?code=urn:x|t-new").len(), demo.stored("Observation/t-gone").status),
        (0, 200)
    );

    let answer = post(&gp, "transaction", &entries);
    let bundle = answer.ok();
    assert_eq!(statuses(&bundle), ["200", "201", "200", "200", "201", "204"]);
    assert!(!answer.text.contains(&b1) && !answer.text.contains(demo.repository("psychiatric")));
    let new = &gp.ids("Observation?code=urn:x|t-new")[0];
    assert_eq!(
        bundle["entry"][1]["response"]["location"],
        format!("{}/psychiatric/fhir/Observation/{new}/_history/1", demo.gateway())
    );
    let panel = &bundle["entry"][0]["resource"]["entry"][0]["resource"];
    assert_eq!(
        panel["focus"],
        json!([new, "t-old", "t-found"].map(|id| reference("Observation", id)))
    );
    assert_eq!(
        demo.stored(&format!("Observation/{new}")).ok()["subject"],
        reference("Patient", &b1)
    );
}

#[test]
fn a_transaction_is_made_whole_or_not_at_all() {
    check_transaction(&Demo::start());
}

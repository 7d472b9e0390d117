//! `/all/fhir`.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

fn everywhere(caller: Caller) -> Caller {
    Caller { target: "all", ..caller }
}

fn warnings(page: &Answer) -> Vec<String> {
    let page = page.ok();
    items(&page["entry"])
        .iter()
        .filter_map(|entry| entry["resource"]["issue"][0]["diagnostics"].as_str())
        .map(Into::into)
        .collect()
}

#[test]
fn one_search_pages_through_every_hospital_and_says_where_each_entry_is_from() {
    let demo = Demo::start();
    let gp = everywhere(demo.gp());
    for count in [1, 2, 3, 50] {
        let pages = gp.pages(&format!("Observation?patient={}&_count={count}", gp.patient));
        assert!(pages.iter().all(|page| (1..=count).contains(&page.ids().len())
            && warnings(page).len() == 1
            && !page.text.contains(&demo.b1())));
        let entries: Vec<Value> = pages
            .iter()
            .flat_map(|page| items(&page.ok()["entry"]).to_vec())
            .filter(|entry| entry["search"]["mode"] == "match")
            .collect();
        let found: Vec<_> = entries
            .iter()
            .map(|entry| {
                (
                    entry["extension"][0]["valueString"].as_str().unwrap(),
                    entry["resource"]["id"].as_str().unwrap(),
                )
            })
            .collect();
        assert_eq!(
            found,
            [
                ("general", "creatinine"),
                ("psychiatric", "lab-1"),
                ("psychiatric", "lab-2"),
                ("psychiatric", "lab-3"),
                ("psychiatric", "lab-4")
            ]
        );
        for (entry, (context, id)) in entries.iter().zip(found) {
            assert_eq!(
                entry["fullUrl"],
                format!("{}/{context}/fhir/Observation/{id}", demo.gateway())
            );
            assert_eq!(entry["resource"]["subject"], reference("Patient", &gp.patient));
        }
    }
    assert_eq!(gp.get("Observation?_summary=count").ok()["total"], 5);
    let output = succeeds(&mut crossward(&[
        "query",
        "--client",
        &demo.path("general/client.toml"),
        "--doctor",
        &gp.doctor,
        "--patient",
        &gp.patient,
        "--to",
        "all",
    ]));
    assert!(output.contains("penicillin") && output.contains("Bipolar"));
}

#[test]
fn a_context_that_refuses_looks_like_one_with_nothing() {
    let demo = Demo::start();
    let gp = everywhere(demo.gp());
    let with_nothing = gp.get("AllergyIntolerance");
    assert!(warnings(&with_nothing)[0].contains("may be incomplete"));
    demo.put(resource("AllergyIntolerance", "secret", &demo.b1(), json!({})));
    demo.put(json!({"resourceType": "Patient", "id": demo.b1()}));
    assert_eq!(gp.get("AllergyIntolerance").text, with_nothing.text);
    assert_eq!(
        everywhere(demo.asking(STRANGER, ALICE)).get("Condition").text,
        everywhere(demo.asking(STRANGER, BOB)).get("Condition").text
    );
}

#[test]
fn a_context_that_fails_or_is_slow_is_named_while_the_rest_answer() {
    let demo = Demo::start();
    let limit = [("CROSSWARD_LIMITS__ALL_SECONDS", "3")];
    let (gp, _tap, _replica) = demo.tapped(&limit, |seen| {
        if seen.target.contains("status") { Reply::Hang } else { Reply::text(500, "") }
    });
    for (search, cause) in
        [("Observation", "its status is 500"), ("Observation?status=final", "`all_seconds`")]
    {
        let page = everywhere(gp.clone()).get(search);
        assert_eq!(page.ids(), ["creatinine"]);
        assert!(
            warnings(&page)[0].starts_with("psychiatric is missing")
                && warnings(&page)[0].contains(cause),
            "{}",
            page.text
        );
    }
}

#[test]
fn what_is_wrong_with_the_request_itself_is_still_refused() {
    let demo = Demo::start();
    let gp = everywhere(demo.gp());
    Caller { token: "bad".into(), ..gp.clone() }.get("Observation").is_refused(401, "token");
    gp.get(&format!("Observation?patient={}", demo.patient("general", BOB)))
        .is_refused(403, "token's patient");
    gp.get("Observation?patinet=1").is_refused(400, "`patinet`");
    gp.get("Observation/lab-1").is_refused(400, "searches only");
    gp.send(Method::POST, "Observation", &json!({"resourceType": "Observation"}))
        .is_refused(400, "searches only");
    everywhere(demo.asking(STRANGER, ALICE))
        .get(&gp.get("Observation?_count=1").next().unwrap())
        .is_refused(403, "paging link");
}

//! Grants of part of a record.

use serde_json::{Value, json};

use crate::support::*;

/// A demo in which the stranger may read these sections of anyone's record at `psychiatric`.
pub(crate) fn granting(sections: &str) -> (Demo, Caller) {
    let mut demo = Demo::start();
    demo.append(
        "psychiatric/policies.cedar",
        &format!(
            r#"@sections("{sections}") permit(principal, action == Action::"read", resource);"#
        ),
    );
    demo.restart();
    let stranger = demo.asking(STRANGER, ALICE);
    (demo, stranger)
}

/// The pages, with what differs between any two runs taken out.
fn outline(pages: &[Answer]) -> Vec<Value> {
    let outline = |page: &Answer| {
        let mut page = page.ok();
        page["link"] = items(&page["link"])
            .iter()
            .map(|link| json!([link["relation"], link["url"].as_str().unwrap().len()]))
            .collect();
        page
    };
    pages.iter().map(outline).collect()
}

#[test]
fn nothing_in_the_answer_depends_on_what_is_hidden() {
    let (demo, stranger) = granting("results");
    let searches = [
        "Observation?_count=2",
        "Observation?_count=3&_include=Observation:performer",
        "Observation?_summary=count",
        "Observation?code=survey",
    ];
    let before = searches.map(|search| outline(&stranger.pages(search)));
    assert_eq!((before[0].len(), &before[2][0]["total"]), (2, &json!(4)));
    for page in before.iter().flatten() {
        assert_eq!(
            items(&page["entry"]).last().unwrap()["resource"]["issue"][0]["code"],
            "suppressed"
        );
    }

    // Enough to fill the repository's pages before, between and after the results.
    let (b1, gp) = (demo.b1(), demo.doctor("psychiatric", GP));
    for (prefix, number) in ["a", "lab-2-", "z"]
        .into_iter()
        .flat_map(|prefix| (0..110).map(move |number| (prefix, number)))
    {
        let more = json!({"code": {"coding": [{"code": "survey"}]}, "performer": [reference("Practitioner", &gp)]});
        demo.put(resource("Observation", &format!("{prefix}{number}"), &b1, more));
    }
    assert_eq!(demo.gp().get("Observation?_summary=count").ok()["total"], 334);
    assert_eq!(searches.map(|search| outline(&stranger.pages(search))), before);
    assert_eq!(stranger.get("Observation/a1").text, stranger.get("Observation/none").text);
}

#[test]
fn a_search_cannot_serve_as_an_oracle_for_a_section_that_is_not_granted() {
    let (demo, stranger) = granting("demographics, results, encounters");
    let (gp, tap, _replica) = demo.tapped(&[], |_| Reply::Pass);
    let stranger = Caller { gateway: gp.gateway.clone(), ..stranger };
    for search in [
        "Condition",
        "Patient?_has:Condition:patient:code=13746004",
        "Patient?_has:Observation:patient:code=survey",
        "Encounter?diagnosis:Condition.code=13746004",
    ] {
        stranger.get(search).is_refused(403, "does not cover");
    }
    assert!(tap.seen().is_empty());
    assert_eq!(stranger.ids("Patient?_revinclude=Condition:patient"), [stranger.patient.as_str()]);
    assert_eq!(stranger.ids("Observation?patient.gender=female").len(), 4);
    assert_eq!(gp.ids("Patient?_has:Condition:patient:code=13746004"), [gp.patient.as_str()]);

    let scope = jwt_parts(tap.seen()[0].header("crossward-claims")[0])[1]["scope"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(
        scope.contains("patient/Patient.rs ")
            && scope.contains("patient/Observation.rs?category=")
            && !scope.contains('*')
    );
}

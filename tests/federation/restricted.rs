//! Resources that are labelled restricted.

use serde_json::{Value, json};

use crate::support::*;

pub(crate) fn labelled(code: &str) -> Value {
    json!({"meta": {"security": [{"system": "http://terminology.hl7.org/CodeSystem/v3-Confidentiality", "code": code}]}})
}

/// The ids on each page, and the first page's total.
fn outline(caller: &Caller, search: &str) -> (Vec<Vec<String>>, Value) {
    let pages = caller.pages(search);
    (pages.iter().map(Answer::ids).collect(), pages[0].ok()["total"].clone())
}

pub(crate) fn check_nothing_tells(demo: &Demo) {
    let (gp, b1) = (demo.gp(), demo.b1());
    let prescribe = |id: &str, code: &str, more| {
        let order = json!({"status": "active", "intent": "order", "category": [concept("urn:x", code)], "medicationReference": reference("Medication", code)});
        demo.put(json!({"resourceType": "Medication", "id": code}));
        demo.put(resource("MedicationRequest", id, &b1, with(order, more)));
    };
    for id in ["m1", "m2", "m3"] {
        prescribe(id, "plain", labelled("N"));
    }
    let searches = [
        "",
        "_summary=count",
        "category=secret&_count=1",
        "category=secret&_include=MedicationRequest:medication",
        "_count=3&_sort=_id",
        "_count=2&_sort=_id&_total=accurate",
    ];
    let outlines = || searches.map(|search| outline(&gp, &format!("MedicationRequest?{search}")));
    let (before, chain) = (outlines(), "Patient?_has:MedicationRequest:subject:category=secret");
    assert_eq!((&before[5].0.len(), &before[5].1, gp.get(chain).status), (&2, &json!(3), 200));

    prescribe("z1", "secret", labelled("R"));
    prescribe("z2", "secret", labelled("V"));
    assert_eq!(outlines(), before);
    assert_eq!(gp.get("MedicationRequest/z1").text, gp.get("MedicationRequest/none").text);
    gp.get(chain).is_refused(403, "does not cover");
    let everything = gp.ids("Patient/$everything");
    assert!(
        everything.contains(&"m1".into())
            && !everything.iter().any(|id| id == "z1" || id == "secret")
    );
}

#[test]
fn no_page_count_include_or_chain_tells_of_a_restricted_resource() {
    check_nothing_tells(&Demo::start());
}

#[test]
fn a_server_that_cannot_search_by_label_has_its_total_left_out() {
    let demo = Demo::start();
    demo.put(resource("Observation", "z", &demo.b1(), labelled("R")));
    let (gp, _tap, _replica) = demo.tapped(&[], |seen| {
        if seen.target.contains("_security") { Reply::text(400, "") } else { Reply::Pass }
    });
    let pages = gp.pages("Observation?_count=1");
    assert_eq!(pages.iter().flat_map(Answer::ids).count(), 4);
    assert!(pages.iter().all(|page| page.ok().get("total").is_none()));
    assert_eq!(gp.get("Observation?_summary=count").ok()["total"], 4);
    gp.get("Patient?_has:Observation:patient:code=x").is_refused(403, "does not cover");
    assert_eq!(gp.get("Patient?_has:Condition:patient:code=x").status, 200);
}

#[test]
fn only_a_rule_that_names_restricted_resources_opens_them_and_never_for_an_override() {
    let demo = Demo::start();
    let (gp, b1, breaking) =
        (demo.gp(), demo.b1(), demo.claiming(GP, json!({"purpose": "BTG", "reason": "x"})));
    for type_name in ["Observation", "Condition"] {
        demo.put(resource(type_name, "secret", &b1, labelled("R")));
    }
    demo.put(with(json!({"resourceType": "Medication", "id": "secret"}), labelled("R")));
    let reads = |caller: &Caller| {
        ["Condition", "Observation", "Medication"]
            .map(|name| caller.get(&format!("{name}/secret")).status)
    };
    assert_eq!(reads(&gp), [403; 3]);
    demo.add_to("policies.cedar", r#"@sections("conditions, restricted") permit (principal, action == Action::"read", resource) when { context.facts.registered_gp };"#);
    assert_eq!((reads(&gp), reads(&breaking)), ([200, 403, 403], [403; 3]));
    assert_eq!((gp.ids("Condition").len(), breaking.ids("Condition").len()), (2, 1));
}

#[test]
fn a_document_is_restricted_by_its_own_label_and_a_binary_or_a_bundle_by_theirs() {
    let demo = Demo::start();
    let (gp, b1, very) = (demo.gp(), demo.b1(), labelled("V")["meta"]["security"].clone());
    for (id, document, binary) in [
        ("open", json!({}), json!({})),
        ("d", json!({"securityLabel": [{"coding": very}]}), json!({})),
        ("b", json!({}), labelled("R")),
    ] {
        demo.put(with(json!({"resourceType": "Binary", "id": id, "contentType": "text/plain", "data": "aGk="}), binary));
        demo.put(resource(
            "DocumentReference",
            id,
            &b1,
            with(json!({"content": [{"attachment": {"url": format!("Binary/{id}")}}]}), document),
        ));
    }
    demo.put(resource("Composition", "c", &b1, json!({"confidentiality": "R"})));
    let entry = json!([{"resource": resource("Observation", "o", &b1, json!({}))}]);
    demo.put(with(
        json!({"resourceType": "Bundle", "id": "u", "type": "collection", "entry": entry}),
        labelled("R"),
    ));
    let reads = || {
        ["Binary/open", "DocumentReference/d", "Binary/d", "Binary/b", "Composition/c", "Bundle/u"]
            .map(|path| gp.get(path).status)
    };
    let permit = |sections| {
        format!(
            r#"@sections("{sections}, restricted") permit (principal, action == Action::"read", resource);"#
        )
    };
    assert_eq!(gp.get("DocumentReference?_summary=count").ok()["total"], 2);
    demo.add_to("policies.cedar", &permit("conditions"));
    assert_eq!(reads(), [200, 403, 403, 403, 403, 403]);
    demo.add_to("policies.cedar", &permit("all"));
    assert_eq!(reads(), [200; 6]);
    demo.consent("no", "active", json!({"type": "deny", "data": [{"meaning": "instance", "reference": reference("Binary", "open")}]}));
    assert_eq!(reads()[..2], [403, 200]);
}

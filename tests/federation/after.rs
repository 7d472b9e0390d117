//! The override, and the check after use.

use reqwest::Method;
use serde_json::{Value, json};

use crate::before::{BYPASS, heart_surgery, register_bypass};
use crate::support::*;

fn breaking(demo: &Demo, more: Value) -> Caller {
    demo.claiming(
        STRANGER,
        with(json!({"purpose": "BTG", "reason": "allergies, before tomorrow's operation"}), more),
    )
}

#[test]
fn an_anaesthetist_overrides_a_refusal_and_is_put_up_for_review() {
    let demo = Demo::start();
    demo.put(resource("AllergyIntolerance", "latex", &demo.b1(), json!({})));
    demo.asking(STRANGER, ALICE).get("AllergyIntolerance").is_refused(403, "refused");
    let anaesthetist = breaking(&demo, json!({"name": "Dr. Sam Stranger"}));
    assert_eq!(
        anaesthetist.ids("AllergyIntolerance?_include=AllergyIntolerance:patient"),
        ["latex", &anaesthetist.patient]
    );
    assert_eq!(
        breaking(&demo, json!({"reason": "and results"})).get("Observation/lab-1").status,
        200
    );

    let [flagged] = &demo.audited("review", "override")[..] else {
        panic!("one session, one item")
    };
    assert_eq!(
        [&flagged["requester"], &flagged["patient"], &flagged["name"]],
        [&demo.doctor("psychiatric", STRANGER), &demo.b1(), "Dr. Sam Stranger"]
    );
    assert_eq!(
        flagged["reasons"],
        json!(["allergies, before tomorrow's operation", "and results"])
    );
    assert_eq!(
        flagged["resources"],
        json!(["AllergyIntolerance/latex", "Observation/lab-1", "Patient"])
    );
    assert!(flagged["suspends"] == false && flagged["time"].as_str().unwrap() > at(-600).as_str());
    assert!(demo.audit(&["review"]).contains("AllergyIntolerance/latex"));

    // What is read after an officer has looked is put up again.
    demo.audit(&["review", "--clear", &flagged["id"].to_string(), "--officer", "o"]);
    assert!(demo.audited("review", "override").is_empty());
    assert_eq!(anaesthetist.get("Condition").status, 200);
    assert_eq!(demo.audited("review", "override").len(), 1);
}

#[test]
fn an_override_needs_a_clinical_role_and_a_reason_only_reads_and_passes_no_forbid() {
    let demo = Demo::start();
    let anaesthetist = breaking(&demo, json!({}));
    assert_eq!(anaesthetist.get("Condition").status, 200);
    breaking(&demo, json!({"role": "clerk"})).get("Condition").is_refused(403, "clinical role");
    for reason in [Value::Null, json!(" \n")] {
        breaking(&demo, json!({"reason": reason}))
            .get("Condition")
            .is_refused(403, "needs a reason");
    }
    breaking(&demo, json!({"reason": null})).get("$usage").is_refused(403, "needs a reason");
    assert_eq!(anaesthetist.get("$usage").status, 200, "a wrong question ends no session");
    breaking(&demo, json!({"patient": demo.patient("general", BOB)}))
        .get("Condition")
        .is_refused(403, "no such record");
    let treating = demo.treating();
    let writing = breaking(&demo, json!({"requester": treating.doctor}));
    writing
        .send(Method::POST, "Condition", &resource("Condition", "c", &treating.patient, json!({})))
        .is_refused(403, "read-only");

    demo.consent("no", "active", json!({"type": "deny", "purpose": [{"code": "TREAT"}]}));
    assert_eq!(
        [treating.get("Condition").status, anaesthetist.get("Condition").status],
        [403, 200]
    );
    demo.consent("no", "active", json!({"type": "deny", "purpose": [{"code": "BTG"}]}));
    anaesthetist.get("Condition").is_refused(403, "refused");
    demo.consent("no", "inactive", json!({"type": "deny"}));
    assert_eq!(anaesthetist.get("Condition").status, 200);
    demo.add_to(
        "policies.cedar",
        &format!("forbid (principal, action, resource == Patient::\"{}\");", demo.b1()),
    );
    anaesthetist.get("Condition").is_refused(403, "refused");
}

#[test]
fn an_override_lasts_past_its_interval_only_if_something_bears_it_out() {
    let demo = Demo::start();
    demo.set_purpose("BTG", "interval = '1s'");
    let anaesthetist = breaking(&demo, json!({}));
    anaesthetist.get("Patient");
    assert_eq!(demo.audited("list", "access")[0]["outcome"], "permit");
    wait_for("a refusal", || (anaesthetist.get("Condition").status == 403).then_some(()));
    anaesthetist.get("Condition").is_refused(403, "refused");
    demo.reserve(DAY, json!({}));
    assert_eq!(anaesthetist.get("Condition").status, 200);
}

#[test]
fn an_emergency_that_never_existed_suspends_until_an_officer_clears_it() {
    let demo = Demo::on_either_database();
    demo.set_purpose("ETREAT", "review_after = '3s'");
    let [gp, stranger] = [GP, STRANGER].map(|npi| demo.claiming(npi, json!({"purpose": "ETREAT"})));
    let (b2, gp_breaking) = (demo.add_bob(), breaking(&demo, json!({"requester": gp.doctor})));
    let for_bob = demo
        .claiming(STRANGER, json!({"purpose": "ETREAT", "patient": demo.patient("general", BOB)}));
    let bobs = |more| {
        demo.put(resource(
            "Encounter",
            "bobs",
            &b2,
            with(json!({"status": "in-progress", "class": {"code": "EMER"}}), more),
        ))
    };
    bobs(json!({}));
    demo.emergency("in-progress");
    assert_eq!([for_bob.get("Patient").status, gp.get("Condition").status], [200; 2]);
    demo.emergency("entered-in-error");
    let period = json!({"start": at(-600), "end": at(-120)});
    bobs(
        json!({"status": "finished", "class": {"code": "IMP"}, "period": period, "classHistory": [{"class": {"code": "EMER"}, "period": period}]}),
    );

    assert_eq!(
        demo.await_audited("list", "review", 1)[0]["patient"],
        b2,
        "an emergency that was admitted, and signed off late, was one"
    );
    let finding = &demo.await_audited("review", "finding", 1)[0];
    assert_eq!(
        finding["cause"],
        "no emergency was registered, and no room was reserved, and no credential was awake"
    );
    assert_eq!(
        (&finding["resources"], &finding["suspends"]),
        (&json!(["Condition/bipolar"]), &json!(true))
    );
    demo.emergency("in-progress");
    for suspended in [&gp, &gp_breaking] {
        suspended.get("Condition").is_refused(403, "suspended");
    }
    assert_eq!([demo.gp().get("Condition").status, stranger.get("Condition").status], [200; 2]);

    let mut clear = demo.command(
        "psychiatric",
        &[
            "audit",
            "review",
            "--officer",
            "privacy",
            "--note",
            "miscoded",
            "--clear",
            &finding["id"].to_string(),
        ],
    );
    succeeds(&mut clear);
    assert_eq!(gp.get("Condition").status, 200);
    assert!(fails(&mut clear).contains("not an open finding"));
    let cleared = &demo.audited("list", "cleared")[0];
    assert_eq!(
        [&cleared["officer"], &cleared["cause"], &cleared["finding"]],
        [&json!("privacy"), &json!("miscoded"), &finding["id"]]
    );
}

#[test]
fn an_override_that_nothing_bears_out_becomes_a_finding() {
    let demo = Demo::start();
    demo.set_purpose("BTG", "review_after = '2s'");
    // Long over, and with no end: it excuses nothing.
    demo.put(resource(
        "Encounter",
        "old",
        &demo.b1(),
        json!({"status": "finished", "class": {"code": "EMER"}, "period": {"start": "2020"}}),
    ));
    let curious = breaking(&demo, json!({}));
    assert_eq!(curious.get("Condition").status, 200);
    assert_eq!(demo.await_audited("review", "finding", 1)[0]["purpose"], "BTG");
    curious.get("Condition").is_refused(403, "suspended");
}

#[test]
fn a_preparation_whose_operation_never_came_is_found() {
    let demo = heart_surgery("3s");
    register_bypass(&demo, "active", BYPASS);
    demo.reserve(-60, json!({"serviceType": [concept("http://snomed.info/sct", BYPASS)]}));
    let [preparing, operating] = ["surgery-preparation", "operation"]
        .map(|purpose| demo.claiming(GP, json!({"role": "cardiologist", "purpose": purpose})));
    assert_eq!(
        [preparing.get("Observation").status, operating.get("Observation").status],
        [200; 2]
    );
    demo.await_audited("list", "review", 2);
    assert!(demo.audited("review", "finding").is_empty());

    assert_eq!(preparing.get("Observation").status, 200);
    assert_eq!(
        demo.await_audited("review", "finding", 1)[0]["cause"],
        "the next step, operation, never came"
    );
    preparing.get("Observation").is_refused(403, "suspended");
    assert_eq!(operating.get("Observation").status, 200);
}

#[test]
fn data_outside_the_purpose_is_found_by_type_and_by_category() {
    let demo = Demo::start();
    demo.add_to(
        "purposes.toml",
        "[purpose.labs]\nsections = ['results']\nafter = ['data']\nreview_after = '2s'",
    );
    demo.put(resource(
        "Observation",
        "mood",
        &demo.b1(),
        json!({"category": [concept("urn:x", "survey")]}),
    ));
    let gp = demo.claiming(GP, json!({"purpose": "labs"}));
    assert_eq!(gp.get("Observation/lab-1").status, 200);
    demo.await_audited("list", "review", 1);
    assert_eq!([gp.get("Observation/mood").status, gp.get("Condition").status], [200; 2]);
    assert_eq!(
        demo.await_audited("review", "finding", 1)[0]["cause"],
        "data outside the purpose was released (Condition, Observation)"
    );
}

#[test]
fn nothing_is_released_that_cannot_be_reported() {
    let demo = Demo::start();
    let tap = Tap::idp(&demo, "psychiatric", |seen| {
        if seen.target == "/v1/usage" { Reply::text(500, "") } else { Reply::Pass }
    });
    let (gateway, b1) = (demo.gateway_for(&tap.url), demo.b1());
    demo.put(json!({"resourceType": "Binary", "id": "scan", "contentType": "text/plain", "data": "aGk="}));
    demo.put(resource(
        "DocumentReference",
        "d",
        &b1,
        json!({"content": [{"attachment": {"url": "Binary/scan"}}]}),
    ));
    let overriding = breaking(&demo, json!({}));
    for path in [
        "Condition",
        "Condition/bipolar",
        "Condition/bipolar/_history",
        "Binary/scan",
        "Patient/$everything",
    ] {
        assert_eq!(
            [overriding.get(path).status, demo.gp().through(&gateway).get(path).status],
            [200; 2],
            "{path}"
        );
        overriding.through(&gateway).get(path).is_refused(503, "unavailable");
    }
    assert_eq!(
        Caller { target: "all", ..overriding.through(&gateway) }.ids("Condition"),
        ["wrist"],
        "general's alone"
    );
}

//! Who is let in, by the facts in the target's own repository.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_treating_practitioner_reads_only_while_treating() {
    let demo = Demo::start();
    let (b1, b2, stranger) = (demo.b1(), demo.add_bob(), demo.asking(STRANGER, ALICE));
    let him = reference("Practitioner", &demo.doctor("psychiatric", STRANGER));
    let ended = json!({"end": "2020-01-01"});
    for (type_name, patient, members, status) in [
        (
            "Encounter",
            &b1,
            json!({"status": "in-progress", "participant": [{"individual": him}]}),
            200,
        ),
        (
            "Encounter",
            &b1,
            json!({"status": "finished", "participant": [{"individual": him}]}),
            403,
        ),
        (
            "Encounter",
            &b2,
            json!({"status": "in-progress", "participant": [{"individual": him}]}),
            403,
        ),
        (
            "Encounter",
            &b1,
            json!({"status": "in-progress", "participant": [{"individual": him, "period": ended}]}),
            403,
        ),
        (
            "Encounter",
            &b1,
            json!({"status": "in-progress", "participant": [{"individual": reference("Practitioner", "other")}]}),
            403,
        ),
        (
            "CareTeam",
            &b1,
            json!({"status": "active", "period": {"start": "2020"}, "participant": [{"member": him}]}),
            200,
        ),
        (
            "CareTeam",
            &b1,
            json!({"status": "active", "period": ended, "participant": [{"member": him}]}),
            403,
        ),
        ("CareTeam", &b1, json!({"status": "inactive", "participant": [{"member": him}]}), 403),
    ] {
        demo.put(resource(type_name, "x", patient, members.clone()));
        assert_eq!(stranger.get("Condition").status, status, "{members}");
    }
}

#[test]
fn a_gp_may_be_named_by_number_or_through_a_role() {
    let demo = Demo::start();
    let (b1, stranger, him) =
        (demo.b1(), demo.asking(STRANGER, ALICE), demo.doctor("psychiatric", STRANGER));
    for (id, active) in [("now", true), ("former", false)] {
        demo.put(json!({"resourceType": "PractitionerRole", "id": id, "active": active, "practitioner": reference("Practitioner", &him)}));
    }
    for (gp, status) in [
        (json!({"identifier": {"system": NPI, "value": STRANGER}}), 200),
        (json!({"reference": format!("Practitioner?identifier={NPI}|{STRANGER}")}), 200),
        (
            json!({"reference": format!("{}/Practitioner/{him}/_history/1", demo.repository("psychiatric"))}),
            200,
        ),
        (reference("PractitionerRole", "now"), 200),
        (reference("PractitionerRole", "former"), 403),
        (reference("Organization", &him), 403),
        (json!({"type": "Organization", "identifier": {"system": NPI, "value": STRANGER}}), 403),
    ] {
        demo.put(json!({"resourceType": "Patient", "id": b1, "generalPractitioner": [gp]}));
        assert_eq!(stranger.get("Condition").status, status, "{gp}");
    }
}

/// A demo whose `psychiatric` IdP reads its facts through a tap.
fn with_tapped_facts(
    answer: impl Fn(&Seen, &Value) -> Reply + Send + Sync + 'static,
) -> (Demo, Demo, Tap) {
    let (mut demo, other) = (Demo::start(), Demo::start());
    let (b1, b2) = (demo.b1(), demo.add_bob());
    let ids = json!({"b1": b1, "b2": b2, "stranger": demo.doctor("psychiatric", STRANGER)});
    let tap = Tap::plain(other.repository("psychiatric"), move |seen| answer(seen, &ids));
    other.put(demo.stored(&format!("Patient/{b1}")).ok());
    demo.replace("psychiatric/idp.toml", demo.repository("psychiatric"), &tap.url);
    demo.restart();
    (demo, other, tap)
}

#[test]
fn facts_from_a_server_that_ignores_search_parameters_are_not_believed() {
    let (demo, _other, tap) = with_tapped_facts(|seen, ids| {
        let visit = |patient: &str, status| {
            let participant = json!([{"individual": reference("Practitioner", ids["stranger"].as_str().unwrap())}]);
            resource(
                "Encounter",
                status,
                ids[patient].as_str().unwrap(),
                json!({"status": status, "participant": participant}),
            )
        };
        if seen.target.starts_with("/Encounter") {
            Reply::json(&searchset(&[visit("b1", "finished"), visit("b2", "in-progress")], None))
        } else {
            Reply::Pass
        }
    });
    demo.asking(STRANGER, ALICE).get("Condition").is_refused(403, "refused");
    assert!(tap.targets().iter().any(|target| target.starts_with("/Encounter")));
}

#[test]
fn facts_that_cannot_be_had_refuse() {
    let (demo, _other, _tap) = with_tapped_facts(|seen, _| {
        if seen.target.starts_with("/CareTeam") { Reply::text(500, "secret") } else { Reply::Pass }
    });
    let answer = demo.asking(STRANGER, ALICE).get("Condition");
    answer.is_refused(502, "answered 500");
    assert!(!answer.text.contains("secret"));
}

#[test]
fn a_policy_can_forbid_a_calling_context_or_a_token() {
    let mut demo = Demo::start();
    demo.append(
        "psychiatric/policies.cedar",
        r#"forbid(principal, action, resource) when { context.caller == Context::"general" };"#,
    );
    let bob = demo.patient("general", BOB);
    demo.append(
        "general/policies.cedar",
        &format!(r#"forbid(principal, action == Action::"token", resource == Patient::"{bob}");"#),
    );
    demo.restart();
    demo.gp().get("Condition").is_refused(403, "refused");
    let at_home = demo.caller(
        "psychiatric",
        json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()}),
    );
    assert_eq!(at_home.ids("Condition"), ["bipolar"]);
    let answer = demo.call(
        "general/client",
        "general",
        "token",
        &json!({"requester": demo.doctor("general", GP), "patient": bob}),
    );
    assert!(answer.status == 403 && answer.text.contains("policy forbids"));
}

//! The check before use: each mechanism but consent, which has a file of its own.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[test]
fn treatment_needs_a_clinical_role_and_a_known_purpose() {
    let demo = Demo::start();
    for role in ["physician", "nurse", "paramedic"] {
        assert_eq!(demo.claiming(GP, json!({"role": role})).ids("Condition"), ["bipolar"]);
    }
    for (claims, cause) in [
        (json!({"role": "clerk"}), "the role does not fit the purpose TREAT"),
        (json!({"role": "researcher"}), "the role does not fit"),
        (json!({"role": "clinical"}), "does not know this role"),
        (json!({"purpose": "CURIOSITY"}), "does not know this purpose"),
        (json!({"purpose": "treat"}), "does not know this purpose"),
        (json!({"purpose": "HPAYMT"}), "does not know this purpose"),
    ] {
        let known = demo.claiming(GP, claims.clone()).get("Condition");
        known.is_refused(403, cause);
        let unknown =
            demo.claiming(GP, with(claims, json!({"patient": demo.patient("general", BOB)})));
        assert_eq!(known.text, unknown.get("Condition").text);
    }
}

pub(crate) fn check_emergency(demo: &Demo) {
    let (b1, emergency) = (demo.b1(), json!({"purpose": "ETREAT"}));
    let callers = [GP, STRANGER].map(|npi| demo.claiming(npi, emergency.clone()));
    let statuses = || callers.each_ref().map(|caller| caller.get("Condition").status);
    assert_eq!(statuses(), [403; 2], "being the GP makes no emergency");
    for (more, status) in [
        (json!({}), 200),
        (json!({"class": {"code": "AMB"}}), 403),
        (json!({"status": "triaged"}), 200),
        (json!({"status": "finished"}), 403),
        (json!({"period": {"start": "2020"}}), 200),
        (json!({"status": "planned"}), 403),
        (json!({"period": {"end": at(-60)}}), 403),
        (json!({"period": {"start": at(3600)}}), 403),
        (json!({"subject": reference("Patient", &demo.add_bob())}), 403),
    ] {
        let encounter = resource(
            "Encounter",
            "e",
            &b1,
            json!({"status": "in-progress", "class": {"code": "EMER"}}),
        );
        demo.put(with(encounter, more.clone()));
        assert_eq!(statuses(), [status; 2], "{more}");
    }

    let with_room = |room: &str, status| json!({"participant": [{"actor": reference("Patient", &b1), "status": "accepted"}, {"actor": reference("Location", room), "status": status}]});
    demo.put(json!({"resourceType": "Location", "id": "closed", "status": "inactive"}));
    for (start, more, status) in [
        (-60, json!({}), 200),
        (600, json!({}), 403),
        (-7000, json!({}), 200),
        (-7300, json!({}), 403),
        (-60, json!({"status": "cancelled"}), 403),
        (-60, json!({"status": "proposed"}), 403),
        (-60, with_room("theatre", "declined"), 403),
        (-60, with_room("closed", "accepted"), 403),
        (-60, with_room("missing", "accepted"), 403),
        (
            -60,
            json!({"participant": [{"actor": reference("Patient", &b1), "status": "accepted"}]}),
            403,
        ),
    ] {
        demo.reserve(start, more.clone());
        assert_eq!(statuses(), [status; 2], "{start} {more}");
    }
}

#[test]
fn emergency_treatment_needs_an_emergency_encounter_or_a_reserved_room() {
    check_emergency(&Demo::start());
}

/// The manual's example, with its reviews brought forward.
pub(crate) fn heart_surgery(review_after: &str) -> Demo {
    let demo = Demo::start();
    let manual = std::fs::read_to_string(in_repository("docs/purposes.md")).unwrap();
    let example =
        manual.split("```toml").find(|block| block.contains("[purpose.heart-surgery]")).unwrap();
    let example =
        example.split("```").next().unwrap().replace("\"7d\"", &format!("\"{review_after}\""));
    let (role, purposes) =
        example.trim().strip_prefix("[roles]").unwrap().split_once("\n\n").unwrap();
    let shipped =
        demo.read("psychiatric/purposes.toml").replace("[roles]", &format!("[roles]{role}"));
    demo.change(1, || demo.write("psychiatric/purposes.toml", &(shipped + purposes)));
    demo
}

pub(crate) fn register_bypass(demo: &Demo, status: &str, code: &str) {
    let episode = json!({"status": status, "type": [concept("http://snomed.info/sct", code)]});
    demo.put(resource("EpisodeOfCare", "heart", &demo.b1(), episode));
}

pub(crate) const BYPASS: &str = "232717009";

#[test]
fn heart_surgery_needs_the_role_the_registration_and_the_room_and_opens_only_its_data() {
    let demo = heart_surgery("7d");
    let claims = |role, purpose| json!({"role": role, "purpose": purpose});
    let [preparing, operating] = ["surgery-preparation", "operation"]
        .map(|purpose| demo.claiming(GP, claims("cardiologist", purpose)));
    for (status, code, expected) in
        [("active", "1", 403), ("waitlist", BYPASS, 403), ("active", BYPASS, 200)]
    {
        register_bypass(&demo, status, code);
        assert_eq!(preparing.get("Observation").status, expected, "{status} {code}");
    }
    demo.claiming(GP, claims("physician", "surgery-preparation"))
        .get("Observation")
        .is_refused(403, "role does not fit");
    demo.claiming(STRANGER, claims("cardiologist", "surgery-preparation"))
        .get("Observation")
        .is_refused(403, "refused");

    demo.put(resource(
        "Observation",
        "mood",
        &demo.b1(),
        json!({"category": [concept("urn:x", "survey")]}),
    ));
    assert_eq!(preparing.ids("Observation"), ["lab-1", "lab-2", "lab-3", "lab-4"]);
    preparing.get("Condition").is_refused(403, "does not cover");

    operating.get("Observation").is_refused(403, "refused");
    demo.reserve(-60, json!({}));
    operating.get("Observation").is_refused(403, "refused");
    demo.reserve(-60, json!({"serviceType": [concept("http://snomed.info/sct", BYPASS)]}));
    assert_eq!(operating.get("Observation").status, 200);
    demo.set_purpose("operation", "room_types = ['urn:room|ward']");
    operating.get("Observation").is_refused(403, "refused");

    // He may write, but not for this purpose.
    let result = resource("Observation", "lab-1", &operating.patient, json!({}));
    assert_eq!(demo.treating().send(Method::POST, "Observation", &result).status, 201);
    preparing.send(Method::POST, "Observation", &result).is_refused(403, "action does not fit");
}

#[test]
fn the_repository_is_told_how_the_purpose_is_validated_and_under_which_code_system() {
    let demo = heart_surgery("7d");
    register_bypass(&demo, "active", BYPASS);
    let (gp, tap, _replica) = demo.tapped(&[], |_| Reply::Pass);
    let own = demo.claiming(GP, json!({"role": "cardiologist", "purpose": "surgery-preparation"}));
    for caller in [gp.clone(), Caller { gateway: gp.gateway, ..own }] {
        assert_eq!(caller.get("Observation/lab-1").status, 200);
    }
    let claims: Vec<_> = tap
        .seen()
        .iter()
        .map(|seen| jwt_parts(seen.header("crossward-claims")[0])[1].clone())
        .collect();
    let system =
        |at: usize| claims[at]["extensions"]["ihe_iua"]["purpose_of_use"][0]["system"].clone();
    assert_eq!(
        [system(0), system(1)],
        ["http://terminology.hl7.org/CodeSystem/v3-ActReason", "urn:crossward:purpose"]
    );
    assert_eq!(claims[1]["purpose"]["phases"], json!(["before", "during", "after"]));
    assert_eq!(
        claims[1]["purpose"]["mechanisms"],
        json!(["role", "action", "data", "treatment", "next-step"])
    );
}

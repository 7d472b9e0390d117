//! The rules of implicit treatment, of a stay and of a department's own data, and a hospital's exceptions.

use serde_json::{Value, json};

use crate::support::*;

const GENERAL: &str = "urn:example:general";

fn organization(id: &str, system: &str, value: &str) -> Value {
    json!({"resourceType": "Organization", "id": id, "identifier": [{"system": system, "value": value}]})
}

/// `general` is the screening centre, and `psychiatric` the radiology centre that has the pictures.
pub(crate) fn check_referral(demo: &Demo) {
    let (b1, radiologist) =
        (demo.b1(), demo.claiming(STRANGER, json!({"department": "screening"})));
    demo.put(resource("ImagingStudy", "mammogram", &b1, json!({"status": "available"})));
    demo.put(organization("centre", "urn:ietf:rfc:3986", GENERAL));
    demo.put(organization("other", "urn:ietf:rfc:3986", "urn:example:ambulance"));
    demo.put(organization("screening", GENERAL, "screening"));
    demo.put(with(
        organization("surgery", GENERAL, "surgery"),
        json!({"partOf": reference("Organization", "centre")}),
    ));
    radiologist.get("ImagingStudy").is_refused(403, "refused");
    let to = |id| json!({"performer": [reference("Organization", id)]});
    for (more, status) in [
        (json!({}), 200),
        (json!({"status": "completed"}), 403),
        (
            json!({"performer": [{"identifier": {"system": "urn:ietf:rfc:3986", "value": GENERAL}}]}),
            200,
        ),
        (json!({"status": "revoked"}), 403),
        (to("screening"), 200),
        (to("surgery"), 403),
        (to("other"), 403),
        (to("missing"), 403),
        (json!({"intent": "proposal"}), 403),
        (json!({"doNotPerform": true}), 403),
        (json!({"occurrencePeriod": {"start": at(DAY)}}), 200),
        (json!({"occurrencePeriod": {"end": at(-DAY)}}), 403),
        (json!({"subject": reference("Patient", &demo.add_bob())}), 403),
    ] {
        let order = with(json!({"status": "active", "intent": "order"}), to("centre"));
        demo.put(with(resource("ServiceRequest", "reading", &b1, order), more.clone()));
        assert_eq!(radiologist.get("ImagingStudy/mammogram").status, status, "{more}");
    }
}

#[test]
fn a_screening_centre_reads_while_a_reading_is_ordered_from_it() {
    check_referral(&Demo::start());
}

#[test]
fn the_callers_idp_attests_a_stay_in_the_requesters_department_for_two_weeks() {
    let demo = Demo::start();
    let cardiologist = demo.claiming(STRANGER, json!({"department": "cardiology"}));
    let others = [json!({"department": "oncology"}), json!({})]
        .map(|claims| demo.claiming(STRANGER, claims));
    demo.put_at("general", organization("o7", GENERAL, "cardiology"));
    demo.put_at("general", json!({"resourceType": "Location", "id": "ward", "managingOrganization": reference("Organization", "o7")}));
    demo.put_at(
        "general",
        json!({"resourceType": "Location", "id": "bed", "partOf": reference("Location", "ward")}),
    );
    let ended = |end: &str| json!({"period": {"start": "2020", "end": end}});
    let in_zone = |seconds, hours| {
        let offset = jiff::tz::offset(hours);
        jiff::Timestamp::from_second(now() + seconds)
            .unwrap()
            .display_with_offset(offset)
            .to_string()
    };
    let in_bed = |more| json!({"status": "in-progress", "serviceProvider": null, "location": [with(json!({"location": reference("Location", "bed")}), more)]});
    for (more, status) in [
        (json!({"status": "in-progress"}), 200),
        (json!({"status": "in-progress", "period": {"start": "2020-05"}}), 200),
        (json!({"status": "in-progress", "period": {"start": at(DAY)}}), 403),
        (json!({"status": "in-progress", "class": {"code": "VR"}}), 403),
        (json!({"status": "planned"}), 403),
        (json!({}), 403),
        (ended(&at(-14 * DAY + 600)), 200),
        (ended(&at(-14 * DAY - 1)), 403),
        (ended(&in_zone(-14 * DAY + 600, -11)), 200),
        (ended(&in_zone(-14 * DAY - 1, 13)), 403),
        (ended(&at(-14 * DAY + 600)[..10]), 200),
        (ended(&at(-15 * DAY)[..10]), 403),
        (ended(&at(-50 * DAY)[..7]), 403),
        (ended("2021"), 403),
        (in_bed(json!({})), 200),
        (in_bed(ended(&at(-13 * DAY))), 200),
        (in_bed(ended(&at(-15 * DAY))), 403),
        (in_bed(json!({"status": "reserved"})), 403),
    ] {
        let stay = json!({"status": "finished", "class": {"code": "IMP"}, "serviceProvider": reference("Organization", "o7")});
        let mut stay =
            with(resource("Encounter", "stay", &cardiologist.patient, stay), more.clone());
        stay.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        demo.put_at("general", stay);
        assert_eq!(cardiologist.get("Condition").status, status, "{more}");
        assert!(others.iter().all(|other| other.get("Condition").status == 403), "{more}");
    }
}

pub(crate) fn check_origin(demo: &Demo) {
    let b1 = demo.b1();
    let at_home = |department| {
        demo.caller("psychiatric", json!({"requester": demo.doctor("psychiatric", STRANGER), "patient": b1, "department": department}))
    };
    let (lab, namesake) = (at_home("lab"), demo.claiming(STRANGER, json!({"department": "lab"})));
    demo.put(json!({"resourceType": "Organization", "id": "lab"}));
    for ward in ["lab", "ward"] {
        demo.put(json!({"resourceType": "Location", "id": ward}));
    }
    let visit = |id, end, more| {
        let visit = json!({"status": "finished", "class": {"code": "IMP"}, "period": {"start": "2020-01-01", "end": end}});
        demo.put(resource("Encounter", id, &b1, with(visit, more)));
    };
    let observe = |id, more| {
        demo.put(resource(
            "Observation",
            id,
            &b1,
            with(json!({"status": "final", "code": {"text": "x"}}), more),
        ))
    };
    let (long_ago, in_lab) =
        ("2020-01-02".to_owned(), json!({"serviceProvider": reference("Organization", "lab")}));
    let wards = ["lab", "ward"].map(|ward| json!({"location": reference("Location", ward)}));
    visit("both", long_ago.clone(), json!({"location": wards}));
    observe("in-both", json!({"encounter": reference("Encounter", "both")}));
    lab.get("Observation").is_refused(403, "refused");

    visit("theirs", long_ago, in_lab.clone());
    observe("in-theirs", json!({"encounter": reference("Encounter", "theirs")}));
    observe("by-them", json!({"performer": [reference("Organization", "lab")]}));
    let mut found = lab.ids("Observation");
    found.sort();
    assert_eq!(
        (found, lab.ids("Encounter")),
        (vec!["by-them".into(), "in-theirs".into()], vec!["theirs".into()])
    );
    assert!(lab.get("Observation").text.contains("may be limited"));
    assert_eq!(lab.get("Observation/in-both").text, lab.get("Observation/none").text);
    lab.get("Observation?encounter.status=finished").is_refused(403, "does not cover");
    for other in [at_home("surgery"), namesake] {
        other.get("Observation").is_refused(403, "refused");
    }

    visit("theirs", at(-DAY), in_lab);
    assert_eq!(lab.get("Observation/in-both").status, 200, "a recent stay here opens everything");
}

#[test]
fn a_department_reads_what_arose_in_it_and_only_that() {
    check_origin(&Demo::start());
}

#[test]
fn the_manager_of_an_episode_of_care_is_treating() {
    let demo = Demo::start();
    let (stranger, him) = (
        demo.asking(STRANGER, ALICE),
        reference("Practitioner", &demo.doctor("psychiatric", STRANGER)),
    );
    for (state, status) in [("active", 200), ("finished", 403)] {
        demo.put(resource(
            "EpisodeOfCare",
            "e",
            &demo.b1(),
            json!({"status": state, "careManager": him}),
        ));
        assert_eq!(stranger.get("Condition").status, status);
    }
}

/// The example is the one in the manual.
#[test]
fn unit_500_is_an_exception_by_department_role_and_id() {
    let demo = Demo::start();
    let manual = std::fs::read_to_string(in_repository("docs/access.md")).unwrap();
    let example = manual
        .split("```cedar")
        .find(|block| block.contains("unit-500"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let [abc, xyz] = ["71", "72"].map(|npi| demo.doctor("psychiatric", npi));
    demo.change(1, || {
        demo.replace(
            "psychiatric/purposes.toml",
            "clerk = []",
            "clerk = []\ntrainee = [\"physician\"]",
        )
    });
    demo.add_to(
        "policies.cedar",
        &example.replace("<ID of ABC>", &abc).replace("<ID of XYZ>", &xyz),
    );
    let reads = |npi, department, role| {
        demo.claiming(npi, json!({"department": department, "role": role}))
            .get("Observation")
            .status
    };
    assert_eq!(
        [reads(STRANGER, "500/PNE", "physician"), reads(STRANGER, "500/PSY", "nurse")],
        [200, 200]
    );
    for (npi, department, role) in [
        (STRANGER, "500/ORL", "physician"),
        (STRANGER, "501/PNE", "physician"),
        (STRANGER, "500/PNE", "trainee"),
        ("72", "500/LOG", "physician"),
    ] {
        assert_eq!(reads(npi, department, role), 403, "{department} {role}");
    }

    // The policy goes on naming him by the old key.
    for step in ["rotate", "promote"] {
        demo.change(1, || drop(succeeds(&mut crate::keys::keys(&demo, &[step]))));
    }
    assert_ne!(demo.doctor("psychiatric", "72"), xyz);
    assert_eq!(
        [reads("72", "500/LOG", "physician"), reads(STRANGER, "500/LOG", "physician")],
        [403, 200]
    );
}

#[test]
fn an_exception_can_hold_for_a_time() {
    let demo = Demo::start();
    let (gp, date) = (demo.gp(), |days| at(days * DAY)[..10].replace('-', ""));
    let closed = |from, to| {
        format!(
            "forbid (principal, action == Action::\"read\", resource) when {{ context.time.date >= {from} && context.time.date <= {to} }};"
        )
    };
    demo.add_to("policies.cedar", &closed(date(2), date(9)));
    assert_eq!(gp.get("Condition").status, 200);
    demo.add_to("policies.cedar", &closed(date(-1), date(1)));
    gp.get("Condition").is_refused(403, "refused");
}

//! Sleepyhead credentials: what wakes them, for whom, and what is kept of it.

use serde_json::{Value, json};

use crate::support::*;

/// The ids that it can read of three types, or `None` if it is refused.
fn reads(caller: &Caller) -> Option<Vec<String>> {
    let answer = caller.get("Patient/$everything?_type=AllergyIntolerance,Condition,Observation");
    (answer.status != 403).then(|| answer.ids())
}

fn trail(demo: &Demo, context: &str) -> Vec<Value> {
    serde_json::from_str(&succeeds(&mut demo.command(context, &["audit", "list", "--json"])))
        .unwrap()
}

#[test]
fn the_papers_story_runs_through_the_gateway() {
    let demo = Demo::start();
    let tap = Tap::plain(demo.repository("general"), |_| Reply::Pass);
    let gateway = demo.replica(&[("CROSSWARD_REPOSITORY__GENERAL__URL", &tap.url)]);
    let claim = || {
        jwt_parts(tap.seen().last().unwrap().header("crossward-claims")[0])[1]["sleepyhead"].clone()
    };
    let [ambulance, hospital] = ["ambulance", "psychiatric"]
        .map(|name| demo.responding(name, "general", json!({})).through(&gateway));
    let gp = Caller { target: "general", ..demo.gp().through(&gateway) };
    let send = |source, arguments: &str| {
        let own = ["event", "send", "--to", "general", "--patient", &demo.patient(source, ALICE)];
        succeeds(demo.as_client(source, &own).args(arguments.split(' ')))
    };
    let accident = |severity| {
        format!("--type accident --severity {severity} --purpose ETREAT --responder ambulance")
    };
    let both = || [reads(&ambulance), reads(&hospital)].map(|ids| ids.map(|ids| ids.join(" ")));
    let only = |ids: &str| Some(ids.to_owned());

    reads(&gp).unwrap();
    assert_eq!(claim(), json!({"state": "none"}));
    let id = demo.add_credential("general", &[]);
    assert_eq!(both(), [None, None]);
    send("psychiatric", &accident("severe"));
    assert_eq!(both(), [None, None], "a source that she does not trust wakes nothing");

    let event = send("dispatch", &accident("minor"));
    assert_eq!(both(), [only("penicillin wrist"), None]);
    assert_eq!(
        claim(),
        json!({"state": "awake", "credential": id, "event": "accident", "event_id": event, "sections": ["allergies", "trauma"]})
    );
    ambulance.get("Observation").is_refused(403, "does not cover");
    reads(&gp).unwrap();
    assert_eq!(claim(), json!({"state": "dormant"}));
    send("dispatch", &accident("severe"));
    assert_eq!(both(), [only("penicillin wrist creatinine"), None]);
    send("dispatch", "--type admission --severity severe --purpose ETREAT --responder psychiatric");
    assert_eq!(both(), [None, only("penicillin wrist creatinine")]);
    send("psychiatric", "--type closed");
    assert_eq!(hospital.get("$usage").status, 200, "nor does it end anything");
    send("dispatch", "--type closed");
    assert_eq!(both(), [None, None]);
    hospital.get("$usage").is_refused(403, "has ended");

    let kinds = trail(&demo, "general")
        .into_iter()
        .filter_map(|record| Some(record["kind"].as_str()?.to_owned()));
    let kinds: Vec<_> = kinds
        .filter(|kind| !["access", "release", "validation", "token"].contains(&kind.as_str()))
        .collect();
    assert_eq!(
        kinds.join(" "),
        "credential event event waking event ending waking event ending waking event event ending"
    );
}

#[test]
fn a_waking_serves_its_responder_practitioner_and_purpose_alone() {
    let demo = Demo::start();
    demo.add_credential(
        "general",
        &[(
            "\"admission\"\nmin_severity = \"minor\"\npurpose = \"ETREAT\"",
            "\"admission\"\nmin_severity = \"minor\"\npurpose = \"TREAT\"",
        )],
    );
    let asking = |npi, purpose| {
        demo.responding(
            "psychiatric",
            "general",
            json!({"requester": demo.doctor("psychiatric", npi), "purpose": purpose}),
        )
    };
    let callers = [asking(STRANGER, "ETREAT"), asking(STRANGER, "TREAT"), asking("7", "ETREAT")];
    let statuses = || callers.each_ref().map(|caller| caller.get("AllergyIntolerance").status);
    demo.happen(
        "dispatch",
        json!({"responder": "psychiatric", "practitioner": demo.doctor("dispatch", STRANGER)}),
    );
    assert_eq!(statuses(), [200, 403, 403]);
    demo.happen("dispatch", json!({"responder": "psychiatric", "purpose": "TREAT"}));
    assert_eq!(statuses(), [403; 3], "no privilege fits, and still it replaces the one before");
    demo.happen(
        "dispatch",
        json!({"responder": "psychiatric", "purpose": "TREAT", "type": "admission"}),
    );
    assert_eq!(statuses(), [200; 3]);

    let patient = demo.patient("general", ALICE);
    demo.put_at(
        "general",
        resource("AllergyIntolerance", "secret", &patient, crate::restricted::labelled("R")),
    );
    assert_eq!(callers[0].ids("AllergyIntolerance"), ["penicillin"]);
    assert_eq!(Caller { target: "psychiatric", ..callers[0].clone() }.get("Condition").status, 403);
    demo.put_at(
        "general",
        resource(
            "Consent",
            "no",
            &patient,
            json!({"status": "active", "provision": {"type": "deny"}}),
        ),
    );
    assert_eq!(statuses(), [403; 3]);
}

#[test]
fn the_sender_learns_nothing_and_each_side_keeps_a_signed_event_in_its_own_ids() {
    let demo = Demo::start();
    demo.add_credential("general", &[]);
    let (known, practitioner) =
        (demo.patient("dispatch", ALICE), demo.doctor("dispatch", STRANGER));
    let event = accident(&known, json!({"practitioner": practitioner}));
    let answers = [known.clone(), demo.patient("dispatch", BOB)].map(|patient| {
        let mut answer =
            demo.send_event("dispatch", &with(event.clone(), json!({"patient": patient})));
        answer.headers.remove("date");
        (answer.status, answer.everything())
    });
    assert_eq!((answers[0].0, &answers[0]), (200, &answers[1]));

    let federation: toml::Table = demo.read("federation.toml").parse().unwrap();
    let key = data_encoding::BASE64
        .decode(federation["context"][2]["signing_keys"][0].as_str().unwrap().as_bytes())
        .unwrap();
    let mut validation = jsonwebtoken::Validation::new(jsonwebtoken::Algorithm::ES256);
    validation.set_required_spec_claims(&["iss"]);
    for context in ["dispatch", "general", "ambulance"] {
        let all = trail(&demo, context);
        let record = all.iter().find(|record| record["kind"] == "event").unwrap();
        assert_eq!(
            [&record["patient"], &record["requester"]],
            [&demo.patient(context, ALICE), &demo.doctor(context, STRANGER)]
        );
        let key = jsonwebtoken::DecodingKey::from_ec_der(&key[key.len() - 65..]);
        let signed: Value =
            jsonwebtoken::decode(record["statement"].as_str().unwrap(), &key, &validation)
                .unwrap()
                .claims;
        assert_eq!(
            [&signed["client_id"], &signed["event"]["id"]],
            [&json!("ehr.dispatch.example"), &event["id"]]
        );
        let kept =
            format!("{signed}{}", if context == "dispatch" { json!([]) } else { json!(all) });
        assert!([&known, &practitioner, "999751405"].iter().all(|id| !kept.contains(id)));
    }
    assert!(!demo.process.log().contains(&known));
}

#[test]
fn the_hospitals_trust_list_changes_without_a_restart() {
    let demo = Demo::start();
    let (ambulance, listed) =
        (demo.responding("ambulance", "general", json!({})), demo.read("general/idp.toml"));
    let list = |is_on| {
        demo.change(1, || {
            demo.write(
                "general/idp.toml",
                &if is_on { listed.clone() } else { listed.replace("\"dispatch\", ", "") },
            )
        })
    };
    demo.add_credential("general", &[]);
    demo.happen("dispatch", json!({}));
    assert!(reads(&ambulance).is_some());
    list(false);
    assert!(reads(&ambulance).is_none());
    let warned = demo.adding("general", &[]).output().unwrap();
    assert!(
        warned.status.success()
            && String::from_utf8_lossy(&warned.stderr)
                .contains("dispatch is not in `events.trusted_sources`")
    );
    demo.happen("dispatch", json!({}));
    list(true);
    assert!(reads(&ambulance).is_none());
    demo.happen("dispatch", json!({}));
    assert!(reads(&ambulance).is_some());
}

#[test]
fn a_longest_waking_is_a_backstop_and_a_waking_passes_its_review() {
    let demo = Demo::start();
    demo.set_purpose("ETREAT", "review_after = '2s'");
    let ambulance = demo.responding("ambulance", "psychiatric", json!({}));
    demo.add_credential(
        "psychiatric",
        &[("# longest_waking = \"12h\"", "longest_waking = \"4s\"")],
    );
    demo.happen("dispatch", json!({"to": "psychiatric", "severity": "severe"}));
    assert!(reads(&ambulance).is_some());
    assert_eq!(demo.await_audited("list", "ending", 1)[0]["cause"], "its time ran out");
    assert!(reads(&ambulance).is_none());
    demo.await_audited("list", "review", 1);
    assert!(demo.audited("review", "finding").is_empty());
}

#[test]
fn credentials_are_listed_shown_exported_and_revoked() {
    let demo = Demo::start();
    let (id, patient) = (
        demo.add_credential("general", &[("# longest", "longest")]),
        demo.patient("general", ALICE),
    );
    let consent = |arguments: &[&str]| {
        succeeds(&mut demo.as_client("general", &[&["consent"], arguments].concat()))
    };
    let json = |arguments: &[&str]| serde_json::from_str::<Value>(&consent(arguments)).unwrap();
    assert_eq!(consent(&["list"]), format!("{id}  {patient}  dormant"));
    assert_eq!(consent(&["list", "--patient", &demo.patient("general", BOB)]), "");
    demo.happen("dispatch", json!({}));
    assert!(consent(&["list", "--patient", &patient]).contains("awake for ambulance"));
    demo.write("shown.toml", &consent(&["show", &id]));
    let copy = consent(&["add", &demo.path("shown.toml")]);
    assert_eq!(
        json(&["show", &copy, "--json"])["credential"],
        json(&["show", &id, "--json"])["credential"]
    );

    // Put into the repository, the Consent neither opens nor closes anything.
    let exported = json(&["export", &id, "--format", "fhir"]);
    assert_eq!(
        [&exported["status"], &exported["patient"]["reference"]],
        ["active", &format!("Patient/{patient}")]
    );
    assert_eq!(
        exported["provision"]["provision"][0]["modifierExtension"][0]["extension"][3],
        json!({"url": "section", "valueString": "allergies"})
    );
    demo.put_at("general", exported);
    let ambulance = demo.responding("ambulance", "general", json!({}));
    assert_eq!(reads(&ambulance).unwrap(), ["penicillin", "wrist"]);

    for _ in 0..2 {
        assert_eq!(consent(&["revoke", &id]), format!("{id} revoked"));
    }
    assert!(reads(&ambulance).is_none());
    assert_eq!(json(&["export", &id, "--format", "fhir"])["status"], "inactive");
    assert!(
        fails(&mut demo.as_client("psychiatric", &["consent", "revoke", &id]))
            .contains("no credential with that id")
    );
}

#[test]
fn a_wrong_credential_or_event_is_refused_with_its_cause_and_no_id() {
    let demo = Demo::start();
    let foreign = demo.patient("dispatch", ALICE);
    for (from, to, cause) in [
        ("<local ID>", foreign.as_str(), "not a valid local ID"),
        (
            "\"<local ID>\"",
            "<local ID>",
            "line 4: string values must be quoted; `patient` must be an ID in quotes",
        ),
        ("[\"dispatch\"]", "[\"despatch\"]", "`trusted_sources` must name"),
        ("repositories", "repository", "unknown field `repository`"),
        ("\"severe\"", "\"grave\"", "unknown variant `grave`"),
        ("\"admission\"", "\"closed\"", "privilege 3: `event`"),
        ("ETREAT", "BTG", "privilege 1: `purpose`"),
        ("\"trauma\"", "\"restricted\"", "privilege 1: `sections`"),
        ("# expires = \"2040", "expires = \"2020", "`expires` must be"),
    ] {
        let error = fails(&mut demo.adding("general", &[(from, to)]));
        assert!(
            error.contains(cause) && !error.contains(&demo.patient("general", ALICE)),
            "{error}"
        );
    }
    for (more, cause) in [
        (json!({"patient": demo.patient("general", ALICE)}), "not a valid local ID"),
        (json!({"responder": null}), "needs a severity, a purpose and a responder"),
        (json!({"to": "nowhere"}), "contexts of the federation"),
        (json!({"time": at(600)}), "in the future"),
        (json!({"time": "2026-01-01T10:00"}), "with its zone"),
        (json!({"id": "1"}), "UUID"),
        (json!({"type": ALICE}), "the type must be"),
        (json!({"purpose": ALICE}), "someone's ID"),
    ] {
        let problem = demo.send_event("dispatch", &accident(&foreign, more)).json(400);
        assert!(problem["message"].as_str().unwrap().contains(cause), "{problem}");
    }
    for route in ["events", "credentials", "saml/import"] {
        assert_eq!(demo.call("ambulance/client", "general", route, &json!({})).status, 403);
    }
}

//! Asking, granting, and what a grant opens through the gateway.

use reqwest::Method;

use super::*;

#[test]
fn a_relative_at_another_hospital_reads_what_is_granted_until_it_is_revoked() {
    let demo = Demo::on_either_database();
    demo.put(resource(
        "Condition",
        "markup",
        &demo.b1(),
        json!({"code": {"text": "<script>x</script>"}}),
    ));
    let (alice, agnes, system) =
        (alice(&demo), agnes(&demo, "general"), relative(&demo, "general", json!({})));
    system.get("Condition").is_refused(403, "no such record");
    agnes.ask(&code_on(&alice.get("/")).to_lowercase());
    assert!(alice.get("/").text.contains("I am your &lt;b&gt;daughter"));
    let home = alice.grant(&agnes, &[("read", "conditions")]);
    assert!(!home.text.contains("A request for access"), "asking twice makes one request");
    let record = agnes.alices_record();
    let read = |section| agnes.get(&format!("{record}/{section}"));
    assert!(
        read("conditions").text.contains("Bipolar disorder")
            && read("conditions").text.contains("&lt;script&gt;x")
    );
    assert_eq!([read("results").status, system.get("Condition").status], [403, 200]);
    system
        .send(Method::POST, "Condition", &resource("Condition", "new", &system.patient, json!({})))
        .is_refused(403, "");
    relative(&demo, "psychiatric", json!({})).get("Condition").is_refused(403, "");
    let looked = alice.follow(&home, "Who looked").text;
    assert!(
        looked.contains("Agnes</strong> (relative, general) was allowed to read: Diagnoses")
            && looked.contains("Agnes</strong> (relative, general) was refused")
    );

    alice.press(&home, "Revoke", &[]);
    system.get("Condition").is_refused(403, "no such record");
    wait_for("the record to leave her list", || (read("conditions").status == 404).then_some(()));
    assert!(demo.audit(&["verify"]).contains("whole"));
    assert_eq!(["ask", "grant", "revoked"].map(|kind| demo.audited("list", kind).len()), [2, 1, 1]);
}

#[test]
fn a_grant_that_is_altered_before_or_after_it_is_stored_opens_nothing() {
    let demo = Demo::on_either_database();
    let (alice, agnes, system) =
        (alice(&demo), agnes(&demo, "psychiatric"), relative(&demo, "psychiatric", json!({})));
    agnes.ask(&code_on(&alice.get("/")));
    let review = alice.review(&alice.get("/"), "Direct agent", &[("read", "results")]);
    let (action, fields) = alice.fill(&review, "Grant", &[]);
    let widened =
        fields.iter().map(|(name, value)| (name.clone(), value.replace("\"results\"", "\"all\"")));
    assert_eq!(alice.post(&(action, widened.collect())).status, 403);
    let mut borrowed = agnes.clone();
    borrowed.cookie = alice.cookie.clone();
    assert_eq!(
        borrowed.press(&review, "Grant", &[]).status,
        403,
        "another's passkey, in her session"
    );
    system.get("Observation").is_refused(403, "");

    alice.press(
        &alice.review(&alice.get("/"), "Direct agent", &[("read", "results")]),
        "Grant",
        &[],
    );
    let is_verified = || {
        serde_json::from_str::<Value>(&succeeds(&mut desk(
            &demo,
            "psychiatric",
            "show",
            ALICE,
            &[],
        )))
        .unwrap()["grants"][0]["verified"]
            == true
    };
    assert!(is_verified() && system.get("Observation").status == 200);
    demo.sql("UPDATE wallet SET content = replace(content, 'results', 'all') WHERE kind = 'grant'");
    assert!(!is_verified());
    assert_eq!(["Observation", "Condition"].map(|path| system.get(path).status), [403; 2]);
}

#[test]
fn asking_tells_nothing_of_who_is_a_patient_and_is_limited() {
    let demo = Demo::start();
    let (alice, agnes) = (alice(&demo), agnes(&demo, "general"));
    let old = code_on(&alice.get("/"));
    let new = code_on(&alice.press(&alice.get("/"), "Get a new code", &[]));
    let to_nobody = agnes.ask(&old);
    assert!(!alice.get("/").text.contains("A request for access"));
    assert_eq!(agnes.ask(&new).text, to_nobody.text);
    assert!(
        !alice
            .press(&alice.follow(&alice.get("/"), "Answer"), "Decline", &[])
            .text
            .contains("A request for access")
    );
    assert_eq!(
        [(); 9].map(|()| agnes.ask(&old).status),
        [200, 200, 200, 200, 200, 200, 200, 200, 429]
    );

    let ask = |context: &str, ssn, more| {
        let own = json!({"requester": demo.doctor(context, STRANGER), "patient": demo.patient(context, ssn), "to": "psychiatric", "name": "N", "reason": "R"});
        demo.call(&format!("{context}/client"), context, "asks", &with(own, more)).status
    };
    assert_eq!([ALICE, BOB].map(|ssn| ask("general", ssn, json!({}))), [200; 2]);
    assert_eq!(
        [ALICE, BOB].map(|ssn| ask("ambulance", ssn, json!({}))),
        [403; 2],
        "it is believed only for emergencies"
    );
    assert_eq!(
        ask(
            "general",
            ALICE,
            json!({"requester": demo.patient("general", BOB), "requester_kind": "patient"})
        ),
        400
    );
}

#[test]
fn a_practitioner_gets_the_operations_sections_and_days_of_the_role() {
    let demo = Demo::start();
    let (alice, doctor) = (alice(&demo), demo.asking(STRANGER, ALICE));
    let grant = |fields: &[(&str, &str)]| {
        let ask = [
            "wallet",
            "ask",
            "--to",
            "psychiatric",
            "--name",
            "Dr. Stranger",
            "--reason",
            "A second opinion",
            "--doctor",
            &doctor.doctor,
            "--patient",
            &doctor.patient,
        ];
        succeeds(&mut demo.as_client("general", &ask));
        let review = alice.review(&alice.get("/"), "Administrator", fields);
        if review.status == 200 { alice.press(&review, "Grant", &[]) } else { review }
    };
    for bad in [
        &[][..],
        &[("read", "all"), ("until", "2001-01-01")],
        &[("read", "all"), ("start", "08:00")],
        &[("read", "restricted")],
    ] {
        assert_eq!(grant(bad).status, 400);
    }
    assert_eq!(grant(&[("read", "all"), ("from", "2999-01-01")]).status, 200);
    doctor.get("Condition").is_refused(403, "");
    grant(&[("read", "conditions"), ("create", "conditions"), ("until", "2999-01-01")]);
    let create = |name| {
        doctor.send(Method::POST, name, &resource(name, "new", &doctor.patient, json!({}))).status
    };
    assert_eq!(
        [
            doctor.get("Condition").status,
            doctor.get("Observation").status,
            create("Condition"),
            create("Procedure")
        ],
        [200, 403, 201, 403]
    );
    assert_eq!(doctor.send(Method::DELETE, "Condition/bipolar", &json!({})).status, 403);
    assert_eq!(
        [STRANGER, GP]
            .map(|npi| demo.claiming(npi, json!({"purpose": "PATRQT"})).get("Condition").status),
        [200, 403]
    );
}

#[test]
fn breaking_the_glass_and_a_waking_are_noticed_marked_and_reviewed() {
    let demo = Demo::start();
    let (alice, agnes) = (alice(&demo), agnes(&demo, "psychiatric"));
    alice.grant(&agnes, &[("read", "allergies"), ("break_glass", "conditions")]);
    relative(&demo, "psychiatric", json!({})).get("Condition").is_refused(403, "");
    relative(&demo, "psychiatric", json!({"reason": "Only a note"})).get("AllergyIntolerance").ok();
    let closed = agnes.get(&format!("{}/conditions", agnes.alices_record()));
    assert!(!closed.text.contains("Bipolar") && !alice.get("/").text.contains("override"));
    assert!(
        agnes
            .press(&closed, "Open it now", &[("reason", "She has collapsed")])
            .text
            .contains("Bipolar")
    );
    assert!(
        alice
            .follow(&alice.get("/"), "See who looked")
            .text
            .contains("Override</span> <strong>Agnes")
    );
    assert_eq!(demo.audited("review", "override").len(), 1);

    agnes.press(&closed, "Open it now", &[("reason", "Again")]);
    assert_eq!(alice.get("/").text.matches("emergency override").count(), 2);

    let emergency = || alice.follow(&alice.get("/"), "Emergency consent<");
    let review =
        alice.press(&emergency(), "Next", &[("sections", "conditions"), ("sources", "dispatch")]);
    assert!(alice.press(&review, "Consent with", &[]).text.contains("Asleep"));
    demo.happen("dispatch", json!({"to": "psychiatric"}));
    let ambulance = demo.responding("ambulance", "psychiatric", json!({}));
    assert_eq!(["Condition", "Observation"].map(|path| ambulance.get(path).status), [200, 403]);
    assert!(
        emergency().text.contains("Awake")
            && alice.get("/").text.contains("Emergency consent woke")
    );
    alice.press(&emergency(), "Revoke", &[]);
    ambulance.get("Condition").is_refused(403, "");
}

#[test]
fn no_grant_holds_at_an_idp_that_has_no_wallet() {
    let demo = Demo::start();
    let (alice, agnes) = (alice(&demo), agnes(&demo, "general"));
    alice.grant(&agnes, &[("read", "conditions")]);
    let (system, with_wallet) =
        (relative(&demo, "general", json!({})), demo.read("psychiatric/idp.toml"));
    let (without, _) = with_wallet.split_once("[wallet]").unwrap();
    for (config, status) in [(without, 403), (&with_wallet, 200)] {
        demo.change(1, || demo.write("psychiatric/idp.toml", config));
        assert_eq!(system.get("Condition").status, status);
    }
}

#[test]
fn wallets_and_grants_survive_a_key_rotation_on_any_replica() {
    let demo = Demo::on_either_database();
    let (alice, agnes) = (alice(&demo), agnes(&demo, "general"));
    alice.grant(&agnes, &[("read", "conditions")]);
    let record = agnes.alices_record();
    for context in ["psychiatric", "general"] {
        // Under the `id` binding, no key can be retired.
        succeeds(&mut demo.command(context, &["enrol"]));
        demo.change(1, || demo.prepend(&format!("{context}/idp.toml"), "binding = 'identifier'"));
        for step in [&["rotate"][..], &["promote"], &["migrate"], &["retire", "1"]] {
            succeeds(&mut demo.command(context, &[&["keys"], step].concat()));
        }
        wait_for("the old key to go", || (demo.loaded_versions(context) == [2]).then_some(()));
    }
    let (alice, idp) = (alice.another_browser(), crate::keys::idp_replica(&demo, &[]));
    let gateway = demo.gateway_for(&idp.url);
    let elsewhere = relative(&demo, "general", json!({})).through(&gateway);
    let home = alice.press(&alice.get("/"), "Sign in", &[]);
    assert!(
        agnes.get(&format!("{record}/conditions")).text.contains("Bipolar")
            && elsewhere.get("Condition").status == 200
    );
    assert!(alice.follow(&home, "Who looked").text.contains("Agnes"));
    alice.press(&home, "Revoke", &[]);
    elsewhere.get("Condition").is_refused(403, "");
}

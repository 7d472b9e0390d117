//! The audit trail. `tests/interop/run postgres` runs these again, on PostgreSQL.

use reqwest::Method;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::keys::{idp_replica, keys};
use crate::support::*;

fn list(demo: &Demo, selection: &[&str]) -> Vec<Value> {
    serde_json::from_str(&demo.audit(&[&["list", "--json"], selection].concat())).unwrap()
}

#[test]
fn every_decision_is_recorded_in_the_hospitals_own_ids_and_with_no_content() {
    let demo = Demo::on_either_database();
    let (b1, treating) = (demo.b1(), demo.treating());
    let reason = format!("of {ALICE}, 999751405, {} and {b1}", treating.patient);
    let gp = demo.claiming(GP, json!({"reason": reason, "department": "cardiology"}));
    let ambulance = demo.caller("ambulance", json!({"requester": demo.doctor("ambulance", GP), "patient": demo.patient("ambulance", ALICE)}));
    let answers = [
        gp.get("Observation"),
        treating.send(
            Method::POST,
            "Condition",
            &resource("Condition", "c", &gp.patient, json!({})),
        ),
        demo.asking(STRANGER, ALICE).get("Condition"),
        demo.asking(GP, BOB).get("Patient/$everything"),
        ambulance.get("Condition"),
        demo.claiming(GP, json!({"purpose": "BTG", "reason": "x"}))
            .get(&format!("Patient/{}", gp.patient)),
    ];
    let records = demo.audited("list", "access");
    let said = records.iter().map(|one| {
        json!([one["request_id"], one["outcome"], one["actions"], one["types"], one["cause"]])
    });
    let expected = [
        ("permit", "read", "Observation", None),
        ("permit", "create", "Condition", None),
        ("refuse", "read", "Condition", Some("no policy permits `read`")),
        ("refuse", "read", "*", Some("the hospital has no record of the patient, or has two")),
        (
            "refuse",
            "read",
            "Condition",
            Some("psychiatric does not take ambulance's word for this role and purpose"),
        ),
        ("permit", "read", "Patient", None),
    ];
    let expected =
        answers.iter().zip(expected).map(|(answer, (outcome, action, of_type, cause))| {
            json!([answer.header("x-request-id"), outcome, [action], [of_type], cause])
        });
    assert_eq!(Vec::from_iter(said), Vec::from_iter(expected));
    assert_eq!(
        [&records[0]["patient"], &records[0]["requester"], &records[0]["reason"]],
        [&b1, &demo.doctor("psychiatric", GP), "of [ID], [ID], [ID] and [ID]"]
    );

    assert_eq!(list(&demo, &["--patient", &demo.patient("psychiatric", BOB)]).len(), 1);
    assert_eq!(
        list(&demo, &["--patient", &b1, "--requester", &demo.doctor("psychiatric", STRANGER)]),
        [records[2].clone()]
    );
    assert_eq!(list(&demo, &["--since", &at(-600), "--until", &at(600)[..10]]).len(), 8);
    for nothing in [
        ["--since", &at(600)],
        ["--until", "2020"],
        ["--requester", &demo.doctor("psychiatric", "5")],
    ] {
        assert!(list(&demo, &nothing).is_empty());
    }
    assert!(
        fails(&mut demo.command("psychiatric", &["audit", "list", "--patient", &gp.patient]))
            .contains("not a valid local ID")
    );
    assert_eq!(demo.audit(&["list"]).lines().count(), 9);
    gp.get(&format!("Condition?patient={}", demo.patient("general", BOB)))
        .is_refused(403, "token's patient");
    let at_home = succeeds(&mut demo.command("general", &["audit", "list"]));
    assert!(at_home.contains(" token ") && at_home.ends_with("the token's patient only"));

    // Outside the table of people, no row has an ID or anything from the record.
    let stored = ["psychiatric.db", "psychiatric.db-wal"]
        .map(|name| std::fs::read(demo.path(&format!("psychiatric/{name}"))).unwrap_or_default());
    let stored =
        String::from_utf8_lossy(&stored.concat()).into_owned() + &demo.audit(&["list", "--json"]);
    for secret in [ALICE, "999751405", GP, &gp.patient, &gp.doctor, "Lithium", "P-20441"] {
        assert!(!stored.contains(secret), "{secret}");
    }
    demo.sql(&format!("DELETE FROM audit WHERE record LIKE '%{b1}%'"));
    assert_eq!(demo.audit(&["verify"]), "8 records are whole");
}

#[test]
fn a_national_number_in_an_id_or_a_role_is_not_recorded() {
    let demo = Demo::on_either_database();
    demo.put(resource("Condition", "of-999751405", &demo.b1(), json!({})));
    assert_eq!(
        demo.claiming(GP, json!({"purpose": "BTG", "reason": "x"})).ids("Condition").len(),
        2
    );
    demo.consent(&format!("of-{ALICE}"), "active", json!({"type": "deny"}));
    demo.gp().get("Condition");
    demo.claiming(GP, json!({"role": ALICE})).get("Condition");
    let all = demo.audit(&["list", "--json"]);
    assert!(
        all.contains(r#"["Condition","Condition/bipolar"]"#) && all.contains("of-[ID]"),
        "{all}"
    );
    assert!(!all.replace('-', "").contains("999751405"));
}

#[test]
fn a_decision_that_cannot_be_recorded_is_a_refusal() {
    let demo = Demo::on_either_database();
    let (gp, tap, _replica) = demo.tapped(&[], |_| Reply::Pass);
    demo.sql("ALTER TABLE audit RENAME TO aside");
    gp.get("Condition").is_refused(503, "unavailable");
    let token = json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()});
    assert_eq!(demo.call("psychiatric/client", "psychiatric", "token", &token).status, 503);
    assert!(tap.seen().is_empty());
    demo.sql("ALTER TABLE aside RENAME TO audit");
    assert_eq!(gp.ids("Condition"), ["bipolar"]);
}

#[test]
#[ignore = "tests/interop/run postgres runs it last, since it leaves the server taking only TLS"]
fn postgres_is_reached_over_tls_under_its_own_name_and_authority_only() {
    let mut demo = Demo::on_either_database();
    demo.certify("server", &["localhost"]);
    let script =
        "as_postgres tee db/server.crt <server.pem; as_postgres tee db/server.key <server.key
        as_postgres chmod 600 db/server.key; as_postgres sed -i 's/^host /hostssl /' db/pg_hba.conf
        as_postgres tee -a db/postgresql.conf <<<'ssl = on'; postgres_ctl restart";
    succeeds(std::process::Command::new("bash").args(["-ec", script]).current_dir(demo.path("")));

    let config: toml::Table = demo.read("psychiatric/idp.toml").parse().unwrap();
    let plain = config["database"].as_str().unwrap();
    let url = |host, ca| {
        let server = plain.replace("127.0.0.1", host);
        format!("{server}?sslmode=verify-full&sslrootcert={}", demo.path(ca))
    };
    for (url, cause) in [
        (format!("{plain}?sslmode=disable"), "no encryption"),
        (url("127.0.0.1", "ca.pem"), "not valid for name"),
        (url("localhost", "general/saml.pem"), "UnknownIssuer"),
    ] {
        let error =
            fails(demo.command("psychiatric", &["audit", "list"]).env("CROSSWARD_DATABASE", url));
        assert!(error.contains(cause), "{error}");
    }
    demo.replace("psychiatric/idp.toml", plain, &url("localhost", "ca.pem"));
    demo.restart();
    assert_eq!(demo.gp().ids("Condition"), ["bipolar"]);
    assert_eq!(demo.audited("list", "access").len(), 1);
}

#[test]
fn after_kill_9_under_load_every_answered_request_has_its_record() {
    let demo = Demo::on_either_database();
    let callers = [
        demo.gp(),
        demo.asking(STRANGER, ALICE),
        demo.claiming(STRANGER, json!({"purpose": "BTG", "reason": "x"})),
    ];
    let answered = Mutex::new(Vec::new());
    for round in 1..=3 {
        let idp = idp_replica(&demo, &[]);
        let gateway = demo.gateway_for(&idp.url);
        std::thread::scope(|scope| {
            for caller in callers.iter().cycle().take(9).map(|caller| caller.through(&gateway)) {
                let answers = std::iter::repeat_with(move || caller.get("Condition"))
                    .take_while(|answer| answer.status < 500);
                scope.spawn(|| {
                    answers.for_each(|answer| {
                        answered.lock().unwrap().push(answer.header("x-request-id").to_owned())
                    })
                });
            }
            wait_for("load", || (answered.lock().unwrap().len() >= 70 * round).then_some(()));
            idp.process.signal("KILL");
        });
    }
    let recorded = BTreeSet::from_iter(
        demo.audited("list", "access")
            .iter()
            .map(|record| record["request_id"].as_str().unwrap().to_owned()),
    );
    assert!(answered.into_inner().unwrap().iter().all(|id| recorded.contains(id)));
    assert!(demo.audit(&["verify"]).contains("records are whole"));
}

#[test]
fn verify_finds_tampering_and_with_a_checkpoint_a_cut_tail() {
    let demo = Demo::on_either_database();
    demo.change(1, || {
        demo.write(
            "psychiatric/idp.toml",
            &format!(
                "checkpoints = '../kept'\n{}\n[limits]\ncheckpoint_seconds = 1",
                demo.read("psychiatric/idp.toml")
            ),
        )
    });
    let (gp, kept) = (demo.gp(), demo.path("kept"));
    let verify =
        |more: &[&str]| demo.command("psychiatric", &[&["audit", "verify"], more].concat());
    let [_, _, third, fourth] = [(); 4].map(|()| {
        gp.get("Condition");
        demo.audit(&["checkpoint"])
    });
    wait_for("a checkpoint", || {
        std::fs::read_to_string(&kept).ok().filter(|text| text.contains(&fourth))
    });
    assert!(succeeds(&mut verify(&["--checkpoint", &kept])).contains("up to record 4"));
    demo.write("forged", &fourth.replace(".ey", ".eY"));
    assert!(
        fails(&mut verify(&["--checkpoint", &demo.path("forged")]))
            .contains("checkpoint 1 is malformed")
    );

    demo.sql(&format!("DELETE FROM audit WHERE seq = 4; UPDATE head SET seq = 3, checkpoint = '{third}', hash = (SELECT hash FROM audit WHERE seq = 3)"));
    assert_eq!(succeeds(&mut verify(&[])), "3 records are whole");
    assert!(fails(&mut verify(&["--checkpoint", &kept])).contains("the tail is cut"));
    demo.sql("UPDATE audit SET record = replace(record, 'Condition', 'Patient') WHERE seq = 2");
    assert!(fails(&mut verify(&[])).contains("record 2 is changed"));
}

#[test]
fn the_trail_and_a_suspension_follow_their_people_through_a_rotation() {
    let mut demo = Demo::on_either_database();
    demo.set_purpose("BTG", "review_after = '2s'");
    let (old, curious) =
        (demo.b1(), demo.claiming(STRANGER, json!({"purpose": "BTG", "reason": "x"})));
    curious.get("Condition");
    demo.await_audited("review", "finding", 1);
    for step in ["rotate", "promote"] {
        demo.change(1, || drop(succeeds(&mut keys(&demo, &[step]))));
    }
    curious.get("Condition").is_refused(403, "suspended");
    let before = list(&demo, &["--patient", &old]);
    assert!(before.len() == 5 && before.iter().all(|record| record["patient"] == demo.b1()));

    // With the repository empty, only the database holds the old key back.
    let empty = Tap::plain("", |_| Reply::json(&searchset(&[], None)));
    let with_no_records = |arguments| {
        let mut command = keys(&demo, arguments);
        command.env("CROSSWARD_REPOSITORY__URL", &empty.url);
        command
    };
    assert!(
        fails(&mut with_no_records(&["retire", "1"])).contains("database knows 2 people by it")
    );
    assert!(
        succeeds(&mut with_no_records(&["migrate"]))
            .contains("2 people in the IdP's database moved")
    );
    succeeds(&mut with_no_records(&["retire", "1"]));
    demo.restart();
    assert_eq!(list(&demo, &["--patient", &demo.b1()]), before);
    assert_eq!(demo.audit(&["verify"]), "5 records are whole");
    demo.claiming(STRANGER, json!({"purpose": "BTG", "reason": "x"}))
        .get("Condition")
        .is_refused(403, "suspended");
}

#[test]
fn exports_are_balp_events_and_csv_in_which_a_reason_is_no_formula() {
    let demo = Demo::on_either_database();
    let export = |format| demo.audit(&["export", "--format", format]);
    assert_eq!(export("fhir"), r#"{"resourceType":"Bundle","type":"collection"}"#);
    let reason = "=HYPERLINK(\"x\"),\n@y\u{202e}";
    demo.claiming(STRANGER, json!({"purpose": "BTG", "reason": reason})).get("Condition");
    demo.consent("no", "active", json!({"type": "deny"}));
    demo.gp().get("Condition");

    let csv = export("csv");
    let mut rows = csv::Reader::from_reader(csv.as_bytes());
    let column = rows.headers().unwrap().iter().position(|name| name == "reason").unwrap();
    assert_eq!(
        &rows.records().next().unwrap().unwrap()[column],
        "'=HYPERLINK(\"x\"),\n'@y\u{202e}"
    );
    assert!(
        demo.audit(&["list"]).lines().count() == 5 && !demo.audit(&["list"]).contains('\u{202e}')
    );

    let bundle: Value = serde_json::from_str(&export("fhir")).unwrap();
    let events: Vec<Value> =
        export("ndjson").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        Vec::from_iter(items(&bundle["entry"]).iter().map(|entry| entry["resource"].clone())),
        events
    );
    let said = events.iter().map(|event| {
        let profile = event["meta"]["profile"][0]
            .as_str()
            .map(|url| url.split_once("IHE.BasicAudit.").unwrap().1);
        let agents: Vec<_> = items(&event["agent"])
            .iter()
            .map(|agent| agent["type"]["coding"][0]["code"].as_str().unwrap())
            .collect();
        assert_eq!(event["entity"][0]["what"]["reference"], format!("Patient/{}", demo.b1()));
        assert_eq!(event["agent"][0]["who"], event["source"]["observer"]);
        json!([
            profile,
            event["type"]["code"],
            event["outcome"],
            agents.join(" "),
            event["entity"][1]["what"]["reference"]
        ])
    });
    let expected = json!([
        ["PrivacyDisclosure.Source", "110106", "0", "110153 110152 IRCP PROV", null],
        [null, "110113", "0", "authserver 110150 IRCP PROV", null],
        ["PrivacyDisclosure.Source", "110106", "0", "110153 110152 IRCP PROV", "Condition/bipolar"],
        ["AuthZconsent", "110113", "8", "authserver 110150 IRCP PROV", "Consent/no"],
    ]);
    assert_eq!(Value::from_iter(said), expected);
}

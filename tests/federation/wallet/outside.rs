//! `tests/interop/run wallet`: Chromium, and Prosody with a client of another's making.

use std::process::Command;

use super::*;

/// The script is copied to where its packages are.
fn node(demo: &Demo, script: &str) -> Command {
    let mut command = Command::new("node");
    command
        .arg(format!("{}/wallet/{script}", std::env::var("INTEROP_TOOLS").unwrap()))
        .env("NODE_EXTRA_CA_CERTS", demo.path("ca.pem"));
    command
}

#[test]
#[ignore = "tests/interop/run wallet"]
fn the_papers_story_plays_in_chromium_at_one_hospital_and_across_two() {
    for daughters in ["psychiatric", "general"] {
        let demo = Demo::start();
        let (mother, visit) = (
            demo.b1(),
            json!({"status": "finished", "class": {"code": "AMB"}, "type": [{"text": "Breast clinic follow-up"}], "period": {"start": "2026-05-04"}}),
        );
        demo.put(resource("Encounter", "visit", &mother, visit));
        demo.put(resource(
            "MedicationRequest",
            "drug",
            &mother,
            json!({"status": "active", "medicationCodeableConcept": {"text": "Tamoxifen"}}),
        ));
        let story = json!({
            "crossward": env!("CARGO_BIN_EXE_crossward"), "dir": demo.path(""), "wallets": demo.ready["wallets"], "daughters": daughters,
            "mother": mother, "daughter": demo.patient(daughters, AGNES), "atDispatch": demo.patient("dispatch", ALICE),
        });
        println!("{}", succeeds(node(&demo, "story.mjs").arg(story.to_string())));
    }
}

#[test]
#[ignore = "tests/interop/run wallet"]
fn a_notice_reaches_an_xmpp_client_through_prosody_and_nothing_waits_for_prosody() {
    let (demo, port) = (Demo::start(), free_port());
    demo.certify("xmpp", &["localhost"]);
    let dir = demo.path("");
    let config = format!(
        "run_as_root = true\ndata_path = '{dir}'\ncertificates = '{dir}'\nlog = '*console'\ninterfaces = {{ '127.0.0.1' }}\nc2s_ports = {{ {port} }}\n\
         modules_enabled = {{ 'saslauth', 'tls', 'ping', 'roster' }}\nmodules_disabled = {{ 's2s' }}\n\
         ssl = {{ certificate = '{dir}xmpp.pem', key = '{dir}xmpp.key' }}\nVirtualHost 'localhost'\n"
    );
    demo.write("prosody.cfg.lua", &config);
    let configured = |program| {
        let mut command = Command::new(program);
        command.args(["--config", &demo.path("prosody.cfg.lua")]);
        command
    };
    for user in ["notices", "alice"] {
        succeeds(configured("prosodyctl").args(["register", user, "localhost", "secret"]));
    }
    let start = || {
        let mut prosody = Process::start(configured("prosody").arg("-F"));
        prosody.wait_until("Prosody", |_| std::net::TcpStream::connect(("127.0.0.1", port)).ok());
        let mut listener = Process::start(node(&demo, "listen.mjs").arg(port.to_string()));
        listener.wait_until("the client", |process| process.log().contains("online").then_some(()));
        (prosody, listener)
    };
    let hears = |listener: &mut Process| {
        listener.wait_until("a notice", |process| {
            Some(process.log().split_once("message: ")?.1.split_once('\n')?.0.to_owned())
        })
    };
    demo.write("password", "secret\n");
    demo.add_to("idp.toml", &format!("[wallet.xmpp]\njid = 'notices@localhost'\npassword_file = '../password'\nserver = '127.0.0.1:{port}'\nca = '../ca.pem'"));
    let (alice, agnes, (prosody, mut listener)) = (alice(&demo), agnes(&demo, "general"), start());
    let home = alice.press(&alice.get("/"), "Save the address", &[("address", "alice@localhost")]);
    agnes.ask(&code_on(&home));
    assert_eq!(
        hears(&mut listener),
        format!("There is a new notice in your wallet: {}", alice.url)
    );
    alice.press(&alice.follow(&alice.get("/"), "Answer"), "Decline", &[]);

    drop((prosody, listener));
    let (home, system) =
        (alice.grant(&agnes, &[("read", "conditions")]), relative(&demo, "general", json!({})));
    system.get("Condition").ok();
    alice.press(&home, "Revoke", &[]);
    system.get("Condition").is_refused(403, "");
    wait_for("a failure", || demo.process.log().contains("cannot go out over XMPP").then_some(()));
    let (_prosody, mut listener) = start();
    hears(&mut listener);
    assert!(!demo.process.log().contains("alice@"));
}

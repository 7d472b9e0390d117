//! The gateway keeps nothing, and is shown no global ID.

use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use regex::Regex;
use serde_json::json;
use std::process::Command;

use crate::support::*;

#[test]
fn a_search_begun_on_one_gateway_process_continues_on_another() {
    let demo = Demo::start();
    let mut first = demo.replica(&[]);
    let page = demo.gp().through(&first).get("Observation?_count=3");
    first.process.stop();
    let rest = demo.gp().through(&demo.replica(&[])).ids(&page.next().unwrap());
    assert_eq!([page.ids(), rest].concat(), ["lab-1", "lab-2", "lab-3", "lab-4"]);
}

#[test]
#[ignore = "needs strace"]
fn a_running_gateway_opens_no_file_for_writing() {
    let demo = Demo::start();
    let (gateway, trace) = (demo.replica_command(&[]), demo.path("trace"));
    let mut command = Command::new("strace");
    command
        .args(["-D", "-f", "-e", "trace=%file,memfd_create", "-o", &trace])
        .arg(gateway.get_program())
        .args(gateway.get_args());
    let mut replica = Replica::start(
        command.envs(gateway.get_envs().map(|(name, value)| (name, value.unwrap()))),
    );
    assert_eq!(demo.gp().through(&replica).ids("Observation?_count=1").len(), 4);
    replica.process.stop();
    let calls = wait_for("the trace", || {
        Some(demo.read("trace")).filter(|calls| calls.contains("exited with 0"))
    });
    assert!(calls.contains("gateway.toml"));
    let writes = Regex::new(r"O_WRONLY|O_RDWR|O_CREAT|O_TMPFILE|(creat|mkdir|mknod|rename|link|truncate|memfd_create)(at2?)?\(").unwrap();
    assert_eq!(
        calls.lines().filter(|call| !call.contains("readlink")).find(|call| writes.is_match(call)),
        None
    );
}

/// The text, and all that base64 or hex in it decodes to, at any depth.
fn unwrapped(text: &str) -> String {
    let runs = Regex::new("[A-Za-z0-9_-]{16,}").unwrap();
    let decode = |run: &str| {
        HEXLOWER.decode(run.as_bytes()).or_else(|_| BASE64URL_NOPAD.decode(run.as_bytes())).ok()
    };
    let inner = runs.find_iter(text).filter_map(|run| decode(run.as_str()));
    inner.fold(text.to_owned(), |all, bytes| {
        all + "\n" + &unwrapped(&String::from_utf8_lossy(&bytes))
    })
}

#[test]
fn no_global_id_passes_the_gateway_but_those_in_a_repositorys_own_body() {
    let demo = Demo::start();
    let (b1, gp) = (demo.b1(), demo.gp());
    let mut patient = demo.stored(&format!("Patient/{b1}")).ok();
    patient["identifier"]
        .as_array_mut()
        .unwrap()
        .push(json!({"system": "urn:insurer", "value": "X999751405"}));
    demo.put(patient);
    let by_number = json!([{"reference": format!("Practitioner?identifier={NPI}|{STRANGER}")}]);
    demo.put(resource(
        "Observation",
        "by-number",
        &b1,
        json!({"performer": by_number, "note": [{"text": format!("SSN {ALICE}")}]}),
    ));

    let [caller_idp, target_idp] =
        ["general", "psychiatric"].map(|context| Tap::idp(&demo, context, |_| Reply::Pass));
    let federation = demo.read("federation.toml");
    demo.write(
        "tapped.toml",
        &federation
            .replace(demo.idp("general"), &caller_idp.url)
            .replace(demo.idp("psychiatric"), &target_idp.url),
    );
    let (caller, repository, replica) =
        demo.tapped(&[("CROSSWARD_FEDERATION", &demo.path("tapped.toml"))], |_| Reply::Pass);
    let mut answers = caller.pages("Observation?_count=2&_include=Observation:performer");
    answers.extend(
        [
            &format!("Patient/{}", gp.patient),
            "Observation/none",
            &format!("Observation?{}=1", gp.patient),
        ]
        .map(|path| caller.get(path)),
    );
    answers.push(demo.asking(STRANGER, ALICE).through(&replica).get("Patient"));

    let global = Regex::new(&[ALICE, "999751405", GP, PSYCHIATRIST, STRANGER].join("|")).unwrap();
    let found = |texts: Vec<String>| {
        assert!(!texts.is_empty());
        global
            .find_iter(&unwrapped(&texts.join("\n")))
            .map(|found| found.as_str().to_owned())
            .collect::<Vec<_>>()
    };
    let (sent, received) = (
        |tap: &Tap| tap.seen().iter().map(Seen::request).collect(),
        |tap: &Tap| tap.seen().into_iter().map(|seen| seen.answer).collect(),
    );
    assert!(found(received(&repository)).contains(&ALICE.to_owned()));
    assert_eq!(
        found(sent(&target_idp)),
        [STRANGER],
        "only the number in the repository's body is handed back"
    );
    let to_client = answers.iter().map(Answer::everything).collect();
    for texts in [
        sent(&caller_idp),
        received(&caller_idp),
        received(&target_idp),
        sent(&repository),
        to_client,
        vec![gp.token.clone()],
    ] {
        assert_eq!(found(texts), [""; 0]);
    }

    let any_id_or_key = Regex::new("[a-z2-7]{64}|[0-9a-f]{64}|eyJ|P-20441").unwrap();
    for log in [replica.process.log(), demo.process.log()] {
        assert!(log.contains(answers[0].header("x-request-id")));
        assert!(!global.is_match(&log) && !any_id_or_key.is_match(&log), "{log}");
    }
}

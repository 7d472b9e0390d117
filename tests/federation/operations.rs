//! Health, metrics, logs, traces and draining.

use regex::Regex;
use reqwest::Method;
use serde_json::{Value, json};
use std::sync::{Mutex, mpsc};

use crate::keys::idp_replica;
use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

#[test]
fn a_request_can_be_followed_through_logs_and_traces_which_like_the_metrics_hold_no_id_or_key() {
    let demo = Demo::start();
    let facts = Tap::plain(demo.repository("psychiatric"), |_| Reply::Pass);
    let idp = idp_replica(
        &demo,
        &[ADMIN, ("CROSSWARD_LOG", "trace"), ("CROSSWARD_REPOSITORY__URL", &facts.url)],
    );
    demo.write(
        "other.toml",
        &demo.read("federation.toml").replace(demo.idp("psychiatric"), &idp.url),
    );
    let (gp, repository, gateway) =
        demo.tapped(&[ADMIN, ("CROSSWARD_FEDERATION", &demo.path("other.toml"))], |_| Reply::Pass);
    let parent = format!("00-{TRACE}-00f067aa0ba902b7-01");
    let traced = gp
        .request(Method::GET, "Observation")
        .header("traceparent", &parent)
        .header("tracestate", format!("a={}", gp.patient));
    let answer = Answer::of(traced);
    assert_eq!(answer.ids().len(), 4);
    for tap in [&facts, &repository] {
        assert!(!tap.seen().is_empty());
        assert!(
            tap.seen().iter().all(|seen| seen.header("traceparent") == [&parent]
                && seen.header("tracestate").is_empty())
        );
    }

    // An ID wherever a client can put one.
    let id = &gp.patient;
    for path in [
        format!("Observation?{id}={ALICE}"),
        format!("Patient/{id}"),
        format!("Observation/{ALICE}"),
        format!("../../{id}/fhir/Patient"),
    ] {
        Answer::of(
            gp.request(Method::GET, &path).header("traceparent", id).header("x-request-id", id),
        );
    }
    demo.asking(STRANGER, ALICE).through(&gateway).get("Patient").is_refused(403, "");
    for path in
        [id.clone(), format!("v1/credentials/{id}"), format!("v1/credentials?patient={ALICE}")]
    {
        Answer::of(
            demo.certified("psychiatric/client")
                .build()
                .unwrap()
                .get(format!("{}/{path}", idp.url)),
        );
    }

    let mut secrets = vec![
        ALICE.into(),
        "999751405".into(),
        GP.into(),
        PSYCHIATRIST.into(),
        STRANGER.into(),
        gp.token.clone(),
    ];
    for name in [
        "gateway.key",
        "gateway-signing.key",
        "gateway-page.key",
        "psychiatric/keyring.toml",
        "psychiatric/idp.key",
        "psychiatric/signing.key",
        "psychiatric/exchange.key",
    ] {
        let text = demo.read(name);
        secrets.extend(
            text.split(['\n', '"'])
                .filter(|part| part.len() >= 40 && !part.contains(' '))
                .map(Into::into),
        );
    }
    let local_id = Regex::new("(?i)[a-z2-7]{64}").unwrap();
    let traces = facts
        .seen()
        .into_iter()
        .chain(repository.seen())
        .map(|seen| seen.header("traceparent").concat())
        .collect::<String>();
    for server in [&gateway, &idp] {
        let log = server.process.log();
        let lines: Vec<Value> =
            log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let is_of_it = |line: &Value| {
            line["request_id"] == answer.header("x-request-id")
                && line["trace_id"] == TRACE
                && line["status"] == 200
        };
        assert!(lines.iter().any(is_of_it), "{log}");
        let all = [log, server.admin("metrics").text, server.admin("readyz").text, traces.clone()]
            .concat();
        assert!(
            !local_id.is_match(&all) && secrets.iter().all(|secret| !all.contains(secret)),
            "{all}"
        );
    }
    assert_eq!(gateway.metric(r#"crossward_requests_total{caller="general",status="200"}"#), 2.0);
    assert_eq!(idp.metric(r#"crossward_requests_total{caller="gateway",status="403"}"#), 1.0);

    let (dashboard, metrics) = (
        std::fs::read_to_string(in_repository("config/dashboard.json")).unwrap(),
        gateway.admin("metrics").text,
    );
    let names = Regex::new("(crossward|process)_[a-z_]+").unwrap();
    assert!(items(&serde_json::from_str::<Value>(&dashboard).unwrap()["panels"]).len() > 5);
    assert_eq!(
        names.find_iter(&dashboard).find(|name| !metrics.contains(&format!("\n{}", name.as_str()))),
        None
    );
}

#[test]
fn an_idp_is_ready_only_while_it_can_use_its_database() {
    let demo = Demo::start();
    let idp = idp_replica(&demo, &[ADMIN]);
    let statuses = || ["livez", "readyz"].map(|path| idp.admin(path).status);
    assert_eq!(statuses(), [200, 200]);
    demo.sql("ALTER TABLE head RENAME TO aside");
    assert_eq!(statuses(), [200, 503]);
    demo.sql("ALTER TABLE aside RENAME TO head");
    assert_eq!(statuses(), [200, 200]);
}

/// A gateway whose repository holds each search for Observations until it is let go.
fn held(
    demo: &Demo,
    environment: &[(&str, &str)],
) -> (Caller, Replica, mpsc::Receiver<()>, mpsc::Sender<()>) {
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    let (caller, _, gateway) = demo.tapped(environment, move |seen| {
        if seen.target.starts_with("/Observation") {
            let _ = (arrive.send(()), released.lock().unwrap().recv());
        }
        Reply::Pass
    });
    (caller, gateway, arrived, release)
}

#[test]
fn on_sigterm_it_stops_being_ready_and_finishes_what_is_under_way() {
    let demo = Demo::start();
    let (gp, mut gateway, arrived, release) = held(&demo, &[ADMIN]);
    let asking = std::thread::spawn(move || gp.get("Observation"));
    arrived.recv().unwrap();
    assert_eq!(gateway.admin("readyz").status, 200);
    gateway.process.signal("TERM");
    wait_for("the listener to close", || std::net::TcpStream::connect(gateway.address()).err());
    assert_eq!(["livez", "readyz"].map(|path| gateway.admin(path).status), [200, 503]);
    drop(release);
    assert_eq!(asking.join().unwrap().ids().len(), 4);
    gateway.process.ends_well();
}

#[test]
fn a_caller_that_has_filled_its_share_is_shed_and_others_and_other_hospitals_are_served() {
    let demo = Demo::start();
    let (gp, gateway, arrived, release) = held(&demo, &[("CROSSWARD_SERVER__REQUESTS", "4")]);
    let waiting =
        [gp.clone(), gp.clone()].map(|gp| std::thread::spawn(move || gp.get("Observation").status));
    waiting.iter().for_each(|_| arrived.recv().unwrap());
    let shed = gp.get("Condition");
    shed.is_refused(503, "`server.requests`");
    assert_eq!(shed.header("retry-after"), "1");
    Caller { target: "general", ..gp.clone() }.get("Observation").ok();
    let own = json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()});
    demo.caller("psychiatric", own).through(&gateway).get("Condition").ok();
    drop(release);
    assert_eq!(waiting.map(|thread| thread.join().unwrap()), [200; 2]);
    gp.get("Condition").ok();
}

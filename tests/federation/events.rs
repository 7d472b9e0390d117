//! That an ending holds: in any order, on any replica, and through a crash, a rotation or a full queue.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::keys::{idp_replica, keys};
use crate::support::*;

fn at_psychiatric(more: Value) -> Value {
    with(json!({"to": "psychiatric"}), more)
}

/// Who may read, and whether all of it, after these arrivals. It looks at the whole history each time.
fn model(arrivals: &[&(&str, Value)]) -> Option<(String, bool)> {
    let firsts = arrivals.iter().enumerate().filter(|(at, one)| !arrivals[..*at].contains(one));
    let trusted: Vec<&Value> = firsts
        .filter(|(_, (source, _))| *source == "dispatch")
        .map(|(_, (_, event))| event)
        .collect();
    let (at, newest) =
        trusted.iter().enumerate().max_by_key(|(_, event)| event["time"].as_str())?;
    let is_closed = trusted[at..].iter().any(|event| event["type"] == "closed");
    let is_all = newest["type"] == "admission" || newest["severity"] == "severe";
    (!is_closed && newest["type"] != "stroke")
        .then(|| (newest["responder"].as_str().unwrap().into(), is_all))
}

#[test]
fn events_in_random_orders_with_repeats_open_what_a_simple_model_says_on_any_replica() {
    let demo = Demo::on_either_database();
    let idp = idp_replica(&demo, &[]);
    let gateway = demo.gateway_for(&idp.url);
    let callers = ["ambulance", "general"]
        .map(|name| (name, demo.responding(name, "psychiatric", json!({})).through(&gateway)));
    let senders = ["dispatch", "ambulance"].map(|name| {
        (
            name,
            demo.patient(name, ALICE),
            demo.certified(&format!("{name}/client")).build().unwrap(),
        )
    });
    let one_of = |all: &[&'static str]| prop::sample::select(all.to_vec());
    let event = (
        0..8usize,
        one_of(&["accident", "accident", "admission", "stroke", "closed"]),
        one_of(&["minor", "severe"]),
        one_of(&["ambulance", "general"]),
    );
    let (history, mut runner) = (
        (prop::collection::vec(event, 6), prop::collection::vec(0..6usize, 10)),
        TestRunner::deterministic(),
    );
    let mut outcomes = std::collections::BTreeSet::new();
    for _ in 0..12 {
        let (id, (events, order)) = (
            demo.add_credential("psychiatric", &[]),
            history.new_tree(&mut runner).unwrap().current(),
        );
        let events = events.into_iter().zip(0..).map(|((source, kind, severity, responder), step)| {
            let (name, patient, _) = &senders[usize::from(source == 0)];
            let time = format!("{:.6}", jiff::Timestamp::now() + jiff::SignedDuration::from_micros(step));
            (*name, accident(patient, at_psychiatric(json!({"time": time, "type": kind, "severity": severity, "responder": responder}))))
        });
        let (events, mut arrivals) = (events.collect::<Vec<_>>(), Vec::new());
        for arrival @ (source, event) in order.into_iter().map(|at| &events[at]) {
            let (.., http) = senders.iter().find(|(name, ..)| name == source).unwrap();
            Answer::of(http.post(format!("{}/v1/events", demo.idp(source))).json(event)).ok();
            arrivals.push(arrival);
            let read = |(name, caller): &(&str, Caller)| {
                let answer = caller.get("Condition");
                (answer.status != 403).then(|| (name.to_string(), !answer.ids().is_empty()))
            };
            assert_eq!(
                Vec::from_iter(callers.iter().filter_map(read)),
                Vec::from_iter(model(&arrivals)),
                "{arrivals:#?}"
            );
            outcomes.insert(model(&arrivals));
        }
        succeeds(&mut demo.as_client("psychiatric", &["consent", "revoke", &id]));
    }
    assert_eq!(outcomes.len(), 5, "the orders reach every outcome");
}

#[test]
fn an_acknowledged_ending_or_revocation_holds_across_kill_9_and_a_rotation_on_any_replica() {
    let mut demo = Demo::on_either_database();
    let id = demo.add_credential("psychiatric", &[]);
    let first = demo.happen("dispatch", at_psychiatric(json!({})));
    let late = accident(first["patient"].as_str().unwrap(), at_psychiatric(json!({})));
    let ambulance = demo.responding("ambulance", "psychiatric", json!({}));
    let statuses = |demo: &Demo| {
        let idp = idp_replica(demo, &[]);
        let gateway = demo.gateway_for(&idp.url);
        [ambulance.clone(), ambulance.through(&gateway)]
            .map(|caller| caller.get("AllergyIntolerance").status)
    };
    demo.crash();
    assert_eq!(statuses(&demo), [200; 2]);
    demo.happen("dispatch", at_psychiatric(json!({"type": "closed"})));
    demo.crash();
    assert_eq!(statuses(&demo), [403; 2]);

    for step in ["rotate", "promote"] {
        demo.change(1, || drop(succeeds(&mut keys(&demo, &[step]))));
    }
    for is_migrated in [false, true] {
        for replay in [&first, &late] {
            demo.send_event("dispatch", replay).ok();
        }
        assert_eq!(statuses(&demo), [403; 2], "{is_migrated}");
        demo.happen("dispatch", at_psychiatric(json!({})));
        assert_eq!(statuses(&demo), [200; 2]);
        succeeds(&mut keys(&demo, &["migrate"]));
        demo.happen("dispatch", at_psychiatric(json!({"type": "closed"})));
    }

    demo.happen("dispatch", at_psychiatric(json!({})));
    succeeds(&mut demo.as_client("psychiatric", &["consent", "revoke", &id]));
    demo.crash();
    demo.happen("dispatch", at_psychiatric(json!({})));
    assert_eq!(statuses(&demo), [403; 2]);
    assert!(demo.audit(&["verify"]).contains("whole"));
}

#[test]
fn an_event_that_cannot_be_stored_is_not_acknowledged() {
    let demo = Demo::on_either_database();
    demo.add_credential("psychiatric", &[]);
    let event = accident(&demo.patient("dispatch", ALICE), at_psychiatric(json!({})));
    demo.sql("ALTER TABLE credential RENAME TO aside");
    assert!(
        demo.send_event("dispatch", &event).json(503)["message"]
            .as_str()
            .unwrap()
            .contains("send it again")
    );
    demo.sql("ALTER TABLE aside RENAME TO credential");
    demo.send_event("dispatch", &event).ok();
    assert_eq!(demo.audited("list", "waking").len(), 1);
}

#[test]
fn a_gateway_can_neither_read_an_event_nor_pass_it_off_as_anothers() {
    let demo = Demo::start();
    let tap = Tap::idp(&demo, "psychiatric", |_| Reply::Pass);
    demo.change(5, || demo.replace("federation.toml", demo.idp("psychiatric"), &tap.url));
    let event = demo.happen("dispatch", at_psychiatric(json!({})));
    let carried: Value = serde_json::from_slice(&tap.seen()[0].body).unwrap();
    assert!(
        ["accident", event["patient"].as_str().unwrap(), &demo.b1()]
            .iter()
            .all(|word| !carried.to_string().contains(word))
    );
    let post = |stem, to| {
        let url = format!("{}/{to}/events", demo.gateway());
        Answer::of(
            demo.certified(stem)
                .build()
                .unwrap()
                .post(url)
                .json(&json!({"envelope": carried["envelope"]})),
        )
        .status
    };
    assert_eq!(
        [
            post("dispatch/idp", "psychiatric"),
            post("ambulance/client", "psychiatric"),
            post("dispatch/idp", "general")
        ],
        [204, 403, 503]
    );
    assert_eq!(demo.audited("list", "event")[1]["cause"], "a duplicate");
}

#[test]
fn a_full_queue_pushes_back_and_makes_room_for_an_event_that_ends_access() {
    let demo = Demo::start();
    let (is_held, may_pass) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    let (held, gate) = (is_held.clone(), may_pass.clone());
    let tap = Tap::idp(&demo, "psychiatric", move |_| {
        held.store(true, SeqCst);
        wait_for("the test", || gate.load(SeqCst).then_some(Reply::Pass))
    });
    demo.change(5, || demo.replace("federation.toml", demo.idp("psychiatric"), &tap.url));
    demo.change(1, || {
        demo.replace("dispatch/idp.toml", "[events]", "[events]\nnotifiers = 1\ncapacity = 2")
    });
    let patient = demo.patient("dispatch", ALICE);
    let send = |kind| {
        demo.send_event("dispatch", &accident(&patient, at_psychiatric(json!({"type": kind}))))
    };
    std::thread::scope(|scope| {
        let served = scope.spawn(|| send("accident"));
        wait_for("the notifier", || is_held.load(SeqCst).then_some(()));
        let others = [(); 2].map(|()| scope.spawn(|| send("accident")));
        wait_for("a full queue", || others.iter().any(|other| other.is_finished()).then_some(()));
        let closing = scope.spawn(|| send("closed"));
        for turned_away in others.map(|other| other.join().unwrap()) {
            assert_eq!((turned_away.status, turned_away.header("retry-after")), (429, "1"));
        }
        may_pass.store(true, SeqCst);
        assert_eq!([served, closing].map(|one| one.join().unwrap().status), [200; 2]);
    });
    assert_eq!(
        Vec::from_iter(
            demo.audited("list", "event").iter().map(|record| record["event"]["type"].clone())
        ),
        ["accident", "closed"]
    );
}

#[test]
fn plan_gives_the_papers_figures_and_draws_them() {
    let plan = |more: &str| {
        crossward(
            &format!("plan --service-rate 0.8 --notifiers 5 {more}").split(' ').collect::<Vec<_>>(),
        )
    };
    let (dir, figure) = (tempfile::tempdir().unwrap(), |of: &Value, name: &str| {
        format!("{:.4}", of[name].as_f64().unwrap())
    });
    let chart = dir.path().join("chart.svg");
    let said: Value = serde_json::from_str(&succeeds(
        plan("--arrivals 0.3 --subscribers 10 --capacity 100 --json --svg").arg(&chart),
    ))
    .unwrap();
    assert_eq!(
        ["L", "Lq", "W", "Wq", "p_drop", "messages"].map(|name| figure(&said, name)),
        ["5.1354", "1.3854", "1.7118", "0.4618", "0.0000", "16.2707"]
    );
    assert_eq!(said["fewest_notifiers"], 4);
    let chart = std::fs::read_to_string(chart).unwrap();
    assert!(
        chart.matches("<polyline").count() == 7
            && chart.contains("35 notifiers")
            && !chart.contains("NaN")
    );
    assert!(succeeds(&mut plan("--arrivals 0 --capacity 5")).contains("1.2500"));
    for (more, cause) in [
        ("--arrivals 3 --capacity 4", "--capacity"),
        ("--arrivals NaN --capacity 9", "--arrivals"),
        ("--arrivals -1 --capacity 9", "--arrivals"),
    ] {
        assert!(fails(&mut plan(more)).contains(cause));
    }
}

#[test]
fn a_source_that_is_listed_again_brings_nothing_back_and_a_fast_clocks_closed_ends() {
    let demo = Demo::start();
    demo.add_credential("psychiatric", &[]);
    let ambulance = demo.responding("ambulance", "psychiatric", json!({}));
    demo.happen("dispatch", at_psychiatric(json!({})));
    let config = demo.read("psychiatric/idp.toml");
    demo.change(1, || demo.replace("psychiatric/idp.toml", "\"dispatch\", ", ""));
    assert_eq!(
        demo.await_audited("list", "ending", 1)[0]["cause"],
        "its source is no longer trusted here"
    );
    demo.change(1, || demo.write("psychiatric/idp.toml", &config));
    ambulance.get("AllergyIntolerance").is_refused(403, "");

    demo.happen("dispatch", at_psychiatric(json!({})));
    demo.happen("general", at_psychiatric(json!({"type": "closed"})));
    assert_eq!(
        demo.audited("list", "event").pop().unwrap()["cause"],
        "the patient's credential does not trust its source"
    );
    ambulance.get("AllergyIntolerance").ok();
    demo.happen("dispatch", at_psychiatric(json!({"type": "closed", "time": at(600)})));
    ambulance.get("AllergyIntolerance").is_refused(403, "");
}

//! A whole rotation, while queries go on.

use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::keys::{enrolled, idp_replica, keys, states};
use crate::support::*;

/// Rotates `psychiatric`'s key. Each of its two IdPs has a gateway, and a caller who never stops.
pub(crate) fn check_under_load(demo: &Demo, gp: &Caller, searches: &[&str]) {
    let replica = idp_replica(demo, &[]);
    demo.prepend("psychiatric/idp.toml", &format!("replicas = {}", json!([replica.url])));
    let gateway = demo.gateway_for(&replica.url);
    // `migrate` is an update, so a person's resource gets a new version.
    let ask = |caller: &Caller| -> Vec<Value> {
        let mut found: Vec<_> =
            searches.iter().flat_map(|search| caller.get(search).resources()).collect();
        let people = found.iter_mut().filter(|one| {
            ["Patient", "Practitioner"].map(Value::from).contains(&one["resourceType"])
        });
        for meta in people.filter_map(|person| person.get_mut("meta")?.as_object_mut()) {
            meta.retain(|name, _| !matches!(name.as_str(), "versionId" | "lastUpdated"));
        }
        found
    };
    let expected = ask(gp);
    assert!(expected.len() >= searches.len());

    let (is_over, rounds) = (AtomicBool::new(false), [0, 0].map(AtomicUsize::new));
    std::thread::scope(|scope| {
        for (caller, rounds) in [gp.clone(), gp.through(&gateway)].into_iter().zip(&rounds) {
            let (ask, expected, is_over) = (&ask, &expected, &is_over);
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    assert_eq!(&ask(&caller), expected);
                    rounds.fetch_add(1, SeqCst);
                }
            });
        }
        let steps = scope.spawn(|| {
            for step in [&["rotate"][..], &["promote"], &["migrate"], &["retire", "1"]] {
                succeeds(&mut keys(demo, step));
                let before = rounds.each_ref().map(|count| count.load(SeqCst));
                let went_on =
                    || rounds.iter().zip(before).all(|(now, before)| now.load(SeqCst) > before + 1);
                wait_for("more queries", || went_on().then_some(()));
            }
            for url in [demo.idp("psychiatric"), &replica.url] {
                wait_for("the key to go", || {
                    (demo.versions_at("psychiatric", url) == [2]).then_some(())
                });
            }
        });
        let outcome = steps.join();
        is_over.store(true, SeqCst);
        outcome.unwrap();
    });
    assert_eq!(states(demo), "2 primary");
    assert_eq!([ask(gp), ask(&gp.through(&gateway))], [expected.clone(), expected]);
    println!("rounds of {} searches: {rounds:?}", searches.len());
}

#[test]
fn a_rotation_at_the_target_fails_no_request_and_changes_no_result() {
    let demo = enrolled();
    check_under_load(&demo, &demo.gp(), &["Patient", "Condition"]);
}

#[test]
fn the_callers_old_ids_work_until_their_key_is_retired() {
    let demo = Demo::start();
    // Here `general` only asks, and keeps no records that could depend on a key.
    let mut config: toml_edit::DocumentMut = demo.read("general/idp.toml").parse().unwrap();
    config.remove("repository");
    demo.write("general/idp.toml", &config.to_string());
    let keys = |step: &[&str]| succeeds(&mut demo.command("general", &[&["keys"], step].concat()));
    let (old, request) = (
        demo.gp(),
        |caller: &Caller| json!({"requester": caller.doctor, "patient": caller.patient}),
    );
    let search = |caller: &Caller| format!("Condition?patient={}", caller.patient);
    let records = old.ids(&search(&old));
    assert!(!records.is_empty());

    for step in ["rotate", "promote", "migrate"] {
        keys(&[step]);
        assert_eq!(old.ids(&search(&old)), records);
        assert_eq!(demo.caller("general", request(&old)).ids(&search(&old)), records);
    }
    let new = demo.gp();
    assert_ne!(new.patient, old.patient);
    keys(&["retire", "1"]);
    wait_for("the key to go", || (demo.loaded_versions("general") == [2]).then_some(()));
    assert_eq!(new.ids(&search(&new)), records);
    for refused in [
        old.get(&search(&old)),
        new.get(&search(&old)),
        demo.call("general/client", "general", "token", &request(&old)),
    ] {
        assert!((400..500).contains(&refused.status), "{}", refused.text);
    }
}

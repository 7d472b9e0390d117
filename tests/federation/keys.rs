//! `crossward keys`, step by step.

use age::secrecy::ExposeSecret;
use serde_json::{Value, json};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

pub(crate) fn keys(demo: &Demo, arguments: &[&str]) -> Command {
    demo.command("psychiatric", &[&["keys"], arguments].concat())
}

/// Each version with its state.
pub(crate) fn states(demo: &Demo) -> String {
    let list: Value =
        serde_json::from_str(&succeeds(&mut keys(demo, &["list", "--json"]))).unwrap();
    let state = |key: &Value| format!("{} {}", key["version"], key["state"].as_str().unwrap());
    items(&list["keys"]).iter().map(state).collect::<Vec<_>>().join(", ")
}

/// Another process of `psychiatric`'s IdP, and its URL.
pub(crate) fn idp_replica(demo: &Demo, environment: &[(&str, &str)]) -> Replica {
    let mut command = demo.command("psychiatric", &["idp"]);
    Replica::start(command.env("CROSSWARD_LISTEN", "127.0.0.1:0").envs(environment.iter().copied()))
}

/// The story's `psychiatric`, moved to the `identifier` binding.
pub(crate) fn enrolled() -> Demo {
    let mut demo = Demo::start();
    crate::enrol::enrol(&demo, &[]);
    demo.prepend("psychiatric/idp.toml", "binding = \"identifier\"");
    demo.process.wait_until("a reload", |process| process.log().contains("anew").then_some(()));
    demo
}

fn mode(demo: &Demo, name: &str) -> u32 {
    std::fs::metadata(demo.path(name)).unwrap().permissions().mode() & 0o777
}

#[test]
fn new_makes_a_private_keyring_and_never_replaces_one() {
    let demo = Demo::start();
    let new = || {
        let mut command = keys(&demo, &["new"]);
        command.env("CROSSWARD_KEYRING", demo.path("first.toml"));
        command
    };
    let listed = succeeds(&mut new());
    let written = demo.read("first.toml");
    assert_eq!(mode(&demo, "first.toml"), 0o600);
    assert!(fails(&mut new()).contains("would orphan every record"));
    assert_eq!(demo.read("first.toml"), written);

    let row = r"\n1 +primary +20\S+Z +20\S+Z +[0-9a-f]{16}$";
    assert!(regex::Regex::new(row).unwrap().is_match(&listed), "{listed}");
    assert!(
        !written.contains(listed.rsplit(' ').next().unwrap()),
        "a fingerprint is no part of a key"
    );
}

#[test]
fn a_new_key_resolves_first_and_issues_once_promoted() {
    let demo = Demo::start();
    demo.prepend("psychiatric/keyring.toml", "# Backed up in the safe.");
    let old = demo.b1();
    succeeds(&mut keys(&demo, &["rotate"]));
    assert_eq!((states(&demo).as_str(), demo.b1()), ("1 primary, 2 next", old.clone()));
    succeeds(&mut keys(&demo, &["promote"]));
    assert_eq!(states(&demo), "1 old, 2 primary");
    assert_ne!(demo.b1(), old);
    assert!(demo.read("psychiatric/keyring.toml").contains("in the safe"));
    assert_eq!(mode(&demo, "psychiatric/keyring.toml"), 0o600);
    assert!(fails(&mut keys(&demo, &["retire", "2"])).contains("is the primary"));
    assert!(fails(&mut keys(&demo, &["retire", "9"])).contains("no key 9"));
}

#[test]
fn commands_at_one_time_lose_no_key() {
    let demo = Demo::start();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| succeeds(&mut keys(&demo, &["rotate"])));
        }
    });
    assert_eq!(states(&demo), "1 primary, 2 next, 3 next, 4 next, 5 next");
}

#[test]
fn promote_waits_for_every_replica_that_runs() {
    let demo = Demo::start();
    demo.write("copy.toml", &demo.read("psychiatric/keyring.toml"));
    let own_copy = [("CROSSWARD_KEYRING", &*demo.path("copy.toml"))];
    let (replica, mut stopped) = (idp_replica(&demo, &own_copy), idp_replica(&demo, &[]));
    stopped.process.stop();
    demo.prepend(
        "psychiatric/idp.toml",
        &format!("replicas = {}", json!([replica.url, stopped.url])),
    );
    succeeds(&mut keys(&demo, &["rotate"]));
    let refusal = format!("{} lacks key 2", replica.url);
    assert!(fails(&mut keys(&demo, &["promote"])).contains(&refusal));

    // Another key under the same number is not the key.
    succeeds(keys(&demo, &["rotate"]).envs(own_copy));
    assert!(fails(&mut keys(&demo, &["promote"])).contains(&refusal));
    assert_eq!(states(&demo), "1 primary, 2 next");

    demo.write("copy.toml", &demo.read("psychiatric/keyring.toml"));
    let promoted = keys(&demo, &["promote"]).output().unwrap();
    let said = String::from_utf8(promoted.stderr).unwrap();
    assert!(said.contains(&format!("{} cannot be reached", stopped.url)), "{said}");
    assert_eq!(states(&demo), "1 old, 2 primary");
    // The replica's copy still issues with the old key.
    assert!(fails(&mut keys(&demo, &["retire", "1"])).contains("does not yet issue with key 2"));
}

#[test]
fn under_the_id_binding_an_old_key_stays_until_the_way_out_is_taken() {
    let demo = Demo::start();
    let (gp, search) = (demo.gp(), "Condition");
    let before = gp.get(search).resources();
    assert!(!before.is_empty());
    for step in ["rotate", "promote", "migrate"] {
        succeeds(&mut keys(&demo, &[step]));
        assert_eq!(gp.get(search).resources(), before, "after {step}");
    }
    let refusal = fails(&mut keys(&demo, &["retire", "1"]));
    assert!(
        refusal.contains("FHIR cannot change an id") && refusal.contains("crossward enrol"),
        "{refusal}"
    );

    crate::enrol::enrol(&demo, &[]);
    demo.prepend("psychiatric/idp.toml", "binding = \"identifier\"");
    succeeds(&mut keys(&demo, &["migrate"]));
    succeeds(&mut keys(&demo, &["retire", "1"]));
    assert_eq!(states(&demo), "2 primary");
    wait_for("the IdP to drop the key", || {
        (demo.loaded_versions("psychiatric") == [2]).then_some(())
    });
    assert_eq!(gp.get(search).resources(), before);
}

#[test]
fn retire_names_what_still_depends_on_a_key_and_migrate_moves_it() {
    let demo = enrolled();
    let (old, stranger) = (demo.b1(), demo.doctor("psychiatric", STRANGER));
    let by_identifier =
        json!({"identifier": {"system": "urn:example:psychiatric", "value": stranger}});
    demo.put(resource("Observation", "named", &old, json!({"performer": [by_identifier]})));
    let policies = demo.read("psychiatric/policies.cedar");
    demo.prepend(
        "psychiatric/policies.cedar",
        &format!("forbid(principal, action, resource) when {{ \"{stranger}\" == \"\" }};"),
    );
    succeeds(&mut keys(&demo, &["rotate"]));
    succeeds(&mut keys(&demo, &["promote"]));

    let refusal = fails(&mut keys(&demo, &["retire", "1"]));
    for dependant in ["1 Observation", "1 Patient", "Practitioner", "policies.cedar line 1"] {
        assert!(refusal.contains(dependant), "{refusal}");
    }
    assert!(!refusal.contains(&stranger) && !refusal.contains(&old));

    let migrated = |more: &[&str]| {
        let report = succeeds(&mut keys(&demo, &[&["migrate", "--json"], more].concat()));
        serde_json::from_str::<Value>(&report).unwrap()["migrated"].as_u64().unwrap()
    };
    let planned = migrated(&["--dry-run"]);
    assert!(planned >= 3 && demo.stored("Observation/named").text.contains(&stranger));
    assert_eq!([migrated(&[]), migrated(&[])], [planned, 0]);
    let named = demo.stored("Observation/named").ok();
    assert_eq!(named["performer"][0]["identifier"]["value"], demo.doctor("psychiatric", STRANGER));
    assert_eq!(named["subject"], reference("Patient", &old), "a resource's id is no identifier");

    assert!(!fails(&mut keys(&demo, &["retire", "1"])).contains("records hold"));
    demo.write("psychiatric/policies.cedar", &policies);
    let down = Tap::plain(demo.repository("psychiatric"), |_| Reply::text(500, "{}"));
    let blind = fails(keys(&demo, &["retire", "1"]).env("CROSSWARD_REPOSITORY__URL", &down.url));
    assert!(blind.contains("cannot be seen"), "{blind}");
    succeeds(&mut keys(&demo, &["retire", "1"]));
    assert_eq!(states(&demo), "2 primary");
}

#[test]
#[expect(deprecated, reason = "X25519 is the kind that plain `age-keygen` makes")]
fn a_keyring_can_be_kept_encrypted() {
    let (classic, quantum_safe) = (age::x25519::Identity::generate, age::pq::Identity::generate);
    let pairs = [
        [(); 2].map(|()| classic()).map(|key| (key.to_string(), key.to_public().to_string())),
        [(); 2].map(|()| quantum_safe()).map(|key| (key.to_string(), key.to_public().to_string())),
    ];
    for [(own, _), (spare, recipient)] in pairs {
        let demo = Demo::start();
        let before = demo.b1();
        demo.write("psychiatric/own.txt", &format!("# a comment\n{}\n", own.expose_secret()));
        demo.write("spare.txt", spare.expose_secret());
        demo.prepend(
            "psychiatric/idp.toml",
            &format!("keyring_identity = \"own.txt\"\nkeyring_recipients = [\"{recipient}\"]"),
        );
        succeeds(&mut keys(&demo, &["rotate"]));
        let stored = std::fs::read(demo.path("psychiatric/keyring.toml")).unwrap();
        assert!(stored.starts_with(b"age-encryption.org/v1"));
        assert_eq!(demo.b1(), before);
        wait_for("the IdP to open it", || {
            (demo.loaded_versions("psychiatric") == [1, 2]).then_some(())
        });

        let with_spare = || {
            let mut command = keys(&demo, &["list"]);
            command.env("CROSSWARD_KEYRING_IDENTITY", demo.path("spare.txt"));
            command
        };
        assert!(succeeds(&mut with_spare()).contains("next"));
        demo.write("spare.txt", classic().to_string().expose_secret());
        assert!(fails(&mut with_spare()).contains("does not open it"));
    }
}

//! Each `keys` command, killed at each write.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use crate::keys::{enrolled, keys, states};
use crate::support::*;

const KEYRING: &str = "psychiatric/keyring.toml";

/// Runs a command until its `count`th call of this kind, and says whether it was killed there.
fn is_killed(command: &Command, call: &str, count: usize) -> bool {
    let mut strace = Command::new("strace");
    strace.args(["-o", "/dev/null", "-e", &format!("trace={call}")]);
    strace.args(["-e", &format!("inject={call}:signal=KILL:when={count}")]);
    let output = strace.arg(command.get_program()).args(command.get_args()).output().unwrap();
    let is_killed = output.status.signal() == Some(9);
    assert!(is_killed || output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    is_killed
}

/// Kills it at every call that changes a file. Both outcomes must be seen, and no other.
fn kill_everywhere(demo: &Demo, arguments: &[&str], expected: [&str; 2]) {
    let (before, mut seen) = (std::fs::read(demo.path(KEYRING)).ok(), [false; 2]);
    let alice = before.as_ref().map(|_| demo.b1());
    for call in ["write", "fsync", "/^rename", "flock"] {
        for count in 1.. {
            match &before {
                Some(before) => demo.write(KEYRING, std::str::from_utf8(before).unwrap()),
                None => drop(std::fs::remove_file(demo.path(KEYRING))),
            }
            let is_killed = is_killed(&keys(demo, arguments), call, count);
            let exists = std::fs::exists(demo.path(KEYRING)).unwrap();
            let now = if exists { states(demo) } else { "none".into() };
            let outcome = expected.iter().position(|state| *state == now);
            seen[outcome.unwrap_or_else(|| panic!("{now} after {call} {count}"))] |= is_killed;
            if let Some(alice) = &alice {
                let resolve = ["id", "resolve", "--kind", "patient", alice];
                assert!(succeeds(&mut demo.command("psychiatric", &resolve)).contains("999751405"));
            }
            if !is_killed {
                assert!(count > 1, "{arguments:?} never calls {call}");
                break;
            }
        }
    }
    assert_eq!((seen, states(demo).as_str()), ([true; 2], expected[1]), "{arguments:?}");
    let names = std::fs::read_dir(demo.path("psychiatric"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_str().unwrap().contains("draft")).count(), 0);
}

#[test]
#[ignore = "needs strace"]
fn the_keyring_always_opens_with_every_key_in_use() {
    let demo = enrolled();
    kill_everywhere(&demo, &["rotate"], ["1 primary", "1 primary, 2 next"]);
    kill_everywhere(&demo, &["promote"], ["1 primary, 2 next", "1 old, 2 primary"]);
    succeeds(&mut keys(&demo, &["migrate"]));
    kill_everywhere(&demo, &["retire", "1"], ["1 old, 2 primary", "2 primary"]);
    std::fs::remove_file(demo.path(KEYRING)).unwrap();
    kill_everywhere(&demo, &["new"], ["none", "1 primary"]);
}

#[test]
fn migrate_goes_on_from_wherever_it_was_killed() {
    let demo = enrolled();
    let (gp, keyring) = (demo.gp(), || demo.read(KEYRING));
    let records = gp.get("Condition").resources();
    succeeds(&mut keys(&demo, &["rotate"]));
    succeeds(&mut keys(&demo, &["promote"]));
    let before = keyring();

    // Each run gets one write through, and is killed before it hears of it.
    let (victim, writes) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicUsize::new(0)));
    let tap = Tap::plain(demo.repository("psychiatric"), {
        let (victim, writes) = (victim.clone(), writes.clone());
        move |seen| match (seen.method.as_str(), &victim) {
            ("PUT", victim) => match victim.swap(0, SeqCst) {
                0 => Reply::Hang,
                id => {
                    succeeds(Command::new("sh").args(["-c", &format!("kill -9 {id}")]));
                    writes.fetch_add(1, SeqCst);
                    Reply::Pass
                }
            },
            _ => Reply::Pass,
        }
    });
    for kills in 1.. {
        let mut migrate = keys(&demo, &["migrate"]);
        migrate.env("CROSSWARD_REPOSITORY__URL", &tap.url).stdout(std::process::Stdio::null());
        let mut child = migrate.spawn().unwrap();
        victim.store(child.id(), SeqCst);
        let status = child.wait().unwrap();
        assert_eq!((keyring(), gp.get("Condition").resources()), (before.clone(), records.clone()));
        if status.success() {
            break;
        }
        assert!(status.signal() == Some(9) && kills < 20, "{status}");
        let stored = || {
            tap.seen().iter().filter(|seen| !seen.answer.is_empty() && seen.method == "PUT").count()
        };
        wait_for("the write to land", || (stored() == kills).then_some(()));
    }
    assert!(writes.load(SeqCst) >= 2);
    succeeds(&mut keys(&demo, &["retire", "1"]));
}

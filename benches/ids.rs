//! What issuing an ID costs beside the cipher alone, and `id convert`'s memory on a long table.

#![allow(
    clippy::unwrap_used,
    clippy::indexing_slicing,
    dead_code,
    reason = "it borrows private modules whole, and fails as a test does"
)]

#[path = "../src/id/global.rs"]
mod global;
#[path = "../src/id/keyring.rs"]
mod keyring;
#[path = "../src/id/local.rs"]
mod local;

use aes_siv::{KeyInit, siv::Aes256Siv};
use global::{GlobalId, Value};
use local::{Kind, LocalId};
use std::hint::black_box;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

const CALLS: u32 = 20_000;
const ROUNDS: usize = 101;

fn nanoseconds<T>(mut call: impl FnMut() -> T) -> f64 {
    let began = Instant::now();
    (0..CALLS).for_each(|_| drop(black_box(call())));
    began.elapsed().as_secs_f64() * 1e9 / f64::from(CALLS)
}

/// The medians of the bare call, of issuing, and of issuing and spelling, in rounds that alternate.
fn issuing() -> [f64; 3] {
    let keyring = keyring::Keyring::parse(include_str!("../keys-example/keyring.toml")).unwrap();
    let person = GlobalId::new(1, Value::Text(b"999751405")).unwrap();
    let mut siv = Aes256Siv::new(&[7; 64].into());
    let mut bare = || {
        let mut body = *black_box(&person).as_bytes();
        let tag = siv.encrypt_inout_detached([black_box(&[9; 34])], body.as_mut_slice().into());
        (tag.unwrap(), body)
    };
    let issue = || keyring.issue(Kind::Patient, black_box(&person));
    let mut rounds: Vec<_> = (0..ROUNDS)
        .map(|_| [nanoseconds(&mut bare), nanoseconds(issue), nanoseconds(|| issue().encode())])
        .collect();
    [0, 1, 2].map(|at| {
        rounds.sort_by(|a, b| a[at].total_cmp(&b[at]));
        rounds[ROUNDS / 2][at]
    })
}

/// Seconds and peak MiB for this many rows, piped in and out.
fn convert(rows: usize) -> (f64, f64) {
    let began = Instant::now();
    let mut child = Command::new(env!("CARGO_BIN_EXE_crossward"))
        .args("id convert --config config/idp.toml --kind patient --column ssn -".split(' '))
        .args(["--system", "http://hl7.org/fhir/sid/us-ssn"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let lines = std::thread::spawn(|| BufReader::new(output).split(b'\n').count());
    let mut input = BufWriter::new(input);
    writeln!(input, "row,ssn,ward").unwrap();
    (0..rows).for_each(|row| writeln!(input, "{row},9{row:08},North").unwrap());
    // Read while it still lives. No more than a pipe's worth is yet to reach it.
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    drop(input);
    assert!(child.wait().unwrap().success());
    assert_eq!(lines.join().unwrap(), rows + 1);
    (began.elapsed().as_secs_f64(), peak.unwrap().trim().parse::<f64>().unwrap() / 1024.0)
}

fn main() -> ExitCode {
    let [bare, issued, spelled] = issuing();
    println!("| call | ns | times the bare call |\n|---|---|---|");
    for (what, time) in [("bare AES-SIV", bare), ("issue", issued), ("issue and spell", spelled)] {
        println!("| {what} | {time:.0} | {:.2} |", time / bare);
    }
    println!("\n| rows | seconds | peak MiB |\n|---|---|---|");
    let [short, long] = [1_000_000, 10_000_000].map(|rows| {
        let (seconds, peak) = convert(rows);
        println!("| {rows} | {seconds:.1} | {peak:.1} |");
        peak
    });
    let is_met = issued <= 1.1 * bare && long <= 1.25 * short;
    println!("\n{}", if is_met { "Every target is met." } else { "A target is missed." });
    ExitCode::from(u8::from(!is_met))
}

//! The IdP's queue of events under Poisson load, beside `crossward plan`; and how soon an ending event refuses.

#![allow(
    clippy::unwrap_used,
    clippy::indexing_slicing,
    dead_code,
    unused_imports,
    reason = "it borrows a private module and the tests' helpers, and fails as they do"
)]

#[path = "../src/idp/sleepyhead/queue.rs"]
mod queue;
#[path = "../tests/federation/support/mod.rs"]
mod support;

use futures_util::future::join_all;
use queue::{Queue, Size};
use serde_json::{Value, json};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};
use support::*;

/// Of one notifier, per second. It is slow, so that the timer's millisecond matters little.
const SERVICE_RATE: f64 = 10.0;
/// So many queues run side by side, to have enough events in little time.
const QUEUES: usize = 200;
const SECONDS: f64 = 40.0;
const WARM_UP: f64 = 5.0;

fn exponential(rate: f64) -> f64 {
    let bits = aws_lc_rs::rand::generate(&aws_lc_rs::rand::SystemRandom::new()).unwrap().expose();
    -((f64::from(u32::from_le_bytes(bits)) + 0.5) / 2f64.powi(32)).ln() / rate
}

/// For each event after the warm-up, how long it waited and how long it was there, unless it was turned away.
async fn load(arrivals: f64, size: Size) -> Vec<Option<(f64, f64)>> {
    let (queue, began) = (Arc::<Queue>::default(), tokio::time::Instant::now());
    let (mut at, mut events) = (exponential(arrivals), Vec::new());
    while at < SECONDS {
        tokio::time::sleep_until(began + Duration::from_secs_f64(at)).await;
        let queue = queue.clone();
        let event = tokio::spawn(async move {
            let came = Instant::now();
            let _turn = queue.enter(3, size).await?;
            let waited = came.elapsed().as_secs_f64();
            tokio::time::sleep(Duration::from_secs_f64(exponential(SERVICE_RATE))).await;
            Some((waited, came.elapsed().as_secs_f64()))
        });
        events.extend((at > WARM_UP).then_some(event));
        at += exponential(arrivals);
    }
    join_all(events).await.into_iter().map(Result::unwrap).collect()
}

fn agrees_with_plan(arrivals: f64, size: Size) -> bool {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let events = runtime
        .block_on(async { join_all((0..QUEUES).map(|_| load(arrivals, size))).await })
        .concat();
    let served: Vec<_> = events.iter().flatten().collect();
    let (count, time) = (served.len() as f64, QUEUES as f64 * (SECONDS - WARM_UP));
    let (waited, stayed) =
        served.iter().fold((0.0, 0.0), |sums, one| (sums.0 + one.0, sums.1 + one.1));
    let arguments = format!(
        "plan --json --arrivals {arrivals} --service-rate {SERVICE_RATE} --notifiers {} --capacity {}",
        size.notifiers, size.capacity
    );
    let plan: Value =
        serde_json::from_str(&succeeds(&mut crossward(&Vec::from_iter(arguments.split(' ')))))
            .unwrap();
    let measured = [
        ("L", stayed / time),
        ("W", stayed / count),
        ("Wq", waited / count),
        ("p_drop", 1.0 - count / events.len() as f64),
    ];
    // Too few are turned away from a long queue to be counted.
    let ratios = measured.map(|(name, figure)| {
        plan[name].as_f64().filter(|planned| *planned > 1e-4).map(|planned| figure / planned)
    });
    let cells = ratios.map(|ratio| ratio.map_or(String::new(), |ratio| format!("{ratio:.2}")));
    println!(
        "| {:.2} | {} | {} | {} |",
        plan["utilisation"].as_f64().unwrap(),
        size.notifiers,
        size.capacity,
        cells.join(" | ")
    );
    ratios.into_iter().flatten().all(|ratio| (0.9..=1.1).contains(&ratio))
}

/// Prints the milliseconds from sending `closed` to its acknowledgement, and to the next answer. Whether each was a refusal.
fn ending() -> bool {
    let demo = Demo::start();
    demo.add_credential("general", &[]);
    let (paramedic, patient) =
        (demo.responding("ambulance", "general", json!({})), demo.patient("dispatch", ALICE));
    let (dispatch, url) = (
        demo.certified("dispatch/client").build().unwrap(),
        format!("{}/v1/events", demo.idp("dispatch")),
    );
    let send = |kind: &str| {
        Answer::of(dispatch.post(&url).json(&accident(&patient, json!({"type": kind})))).ok()
    };
    let (mut times, mut passed) = ([const { Vec::new() }; 3], 0);
    for _ in 0..201 {
        send("accident");
        let began = Instant::now();
        paramedic.get("AllergyIntolerance").ok();
        times[0].push(began.elapsed());
        let began = Instant::now();
        send("closed");
        times[1].push(began.elapsed());
        passed += u32::from(paramedic.get("AllergyIntolerance").status != 403);
        times[2].push(began.elapsed());
    }
    times.iter_mut().for_each(|times| times.sort());
    println!("\n| time | median, ms | 99th percentile, ms | against a read |\n|---|---|---|---|");
    for (name, own) in [
        "a permitted read",
        "from sending `closed` to its acknowledgement",
        "and to the first refusal",
    ]
    .iter()
    .zip(&times)
    {
        let [median, slow] = [100, 198].map(|rank| own[rank].as_secs_f64() * 1e3);
        println!(
            "| {name} | {median:.1} | {slow:.1} | {:.1} |",
            own[100].div_duration_f64(times[0][100])
        );
    }
    println!("\n{passed} requests passed after an acknowledgement.");
    passed == 0
}

fn main() -> ExitCode {
    println!(
        "| utilisation | notifiers | capacity | L | W | Wq | p_drop |\n|---|---|---|---|---|---|---|"
    );
    let agreed =
        [(25.0, 5, 100), (37.5, 5, 100), (18.0, 2, 6)].map(|(arrivals, notifiers, capacity)| {
            agrees_with_plan(arrivals, Size { notifiers, capacity })
        });
    ExitCode::from(u8::from(!ending() || agreed.contains(&false)))
}

//! FHIR clients that we did not write. `tests/interop/run clients` runs these.

use serde_json::{Value, json};
use std::process::Command;

use crate::support::*;

fn check(program: &str, script: &str) {
    let (demo, tools) = (
        Demo::start(),
        std::env::var("INTEROP_TOOLS").expect("INTEROP_TOOLS; use tests/interop/run"),
    );
    let gp = demo.treating();
    let mut command = Command::new(program.replace("TOOLS", &tools));
    command
        .arg(in_repository("tests/interop/clients").join(script))
        .env("NODE_PATH", format!("{tools}/node_modules"));
    command.args([
        &format!("{}/psychiatric/fhir", demo.gateway()),
        &gp.patient,
        &demo.path("ca.pem"),
        &demo.path("general/client.pem"),
        &demo.path("general/client.key"),
    ]);
    let seen: Value = serde_json::from_str(&succeeds(command.env("TOKEN", &gp.token))).unwrap();
    assert_eq!(
        (&seen["read"], &seen["found"]),
        (&json!(gp.patient), &json!(["lab-1", "lab-2", "lab-3", "lab-4"]))
    );
    assert_eq!(
        demo.stored(&format!("Observation/{}", seen["created"].as_str().unwrap())).ok()["subject"],
        reference("Patient", &demo.b1())
    );
    assert!(demo.process.log().matches("answered status=200").count() >= 5, "it paged");
}

#[test]
#[ignore = "needs fhirclient"]
fn fhirclient_reads_searches_pages_and_creates() {
    check("TOOLS/bin/python", "with_fhirclient.py");
}

#[test]
#[ignore = "needs fhirpy"]
fn fhirpy_reads_searches_pages_and_creates() {
    check("TOOLS/bin/python", "with_fhirpy.py");
}

#[test]
#[ignore = "needs fhir-kit-client"]
fn fhir_kit_client_reads_searches_pages_and_creates() {
    check("node", "with_fhir_kit_client.mjs");
}

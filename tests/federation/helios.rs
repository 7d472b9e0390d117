//! Against Helios, a FHIR server that we did not write. `tests/interop/run helios` runs these.

use serde_json::json;
use std::process::Command;
use tempfile::TempDir;

use crate::support::*;

pub(crate) struct Helios {
    pub(crate) url: String,
    _process: Process,
    _state: TempDir,
}

impl Helios {
    pub(crate) fn start() -> Self {
        let binary = std::env::var("HELIOS_BIN").expect("HELIOS_BIN; use tests/interop/run");
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (url, state) = (format!("http://127.0.0.1:{port}"), TempDir::new().unwrap());
        let mut process = Process::start(
            Command::new(binary)
                .current_dir(state.path())
                .env("HFS_SERVER_HOST", "127.0.0.1")
                .env("HFS_SERVER_PORT", port.to_string())
                .env("HFS_BASE_URL", &url)
                .env("HFS_DATA_DIR", public_data("definitions"))
                .env("HFS_DATABASE_URL", state.path().join("fhir.db"))
                .env("HFS_REQUEST_TIMEOUT", "300"),
        );
        process.wait_until("Helios", |_| std::net::TcpStream::connect(("127.0.0.1", port)).ok());
        Self { url, _process: process, _state: state }
    }

    /// A demo whose `psychiatric` keeps its records here.
    pub(crate) fn demo(&self, more: &[&str]) -> Demo {
        Demo::with(&[&["--repository", &format!("psychiatric={}", self.url)], more].concat())
    }
}

#[test]
#[ignore = "needs Helios"]
fn the_gp_gets_every_synthea_record() {
    let helios = Helios::start();
    crate::synthea::check_every_record(
        &helios.demo(&["--data", public_data("synthea").to_str().unwrap()]),
    );
}

#[test]
#[ignore = "needs Helios"]
fn searches_reads_and_decisions_work_as_they_do_embedded() {
    let helios = Helios::start();
    let demo = helios.demo(&[]);
    assert_eq!(demo.stored("Patient").ids().len(), 0, "nothing is written without --data");
    let (b1, b2) = (demo.b1(), demo.add_bob());
    demo.put(json!({"resourceType": "Patient", "id": b1, "generalPractitioner": [reference("Practitioner", &demo.doctor("psychiatric", GP))]}));
    let stranger = reference("Practitioner", &demo.doctor("psychiatric", STRANGER));
    let visit = |status| {
        resource(
            "Encounter",
            "e1",
            &b1,
            json!({"status": status, "class": {"code": "EMER"}, "participant": [{"individual": stranger}]}),
        )
    };
    let observation = |id, patient, more: &str| {
        resource(
            "Observation",
            id,
            patient,
            json!({"status": "final", "code": {"coding": [{"system": "urn:x", "code": id}]}, more: reference("Encounter", "e1")}),
        )
    };
    demo.put(visit("in-progress"));
    demo.put(observation("o1", &b1, "encounter"));
    demo.put(observation("o2", &b1, "device"));
    demo.put(observation("o9", &b2, "encounter"));

    let gp = demo.gp();
    assert_eq!(gp.ids("Observation?code=urn:x|o2"), ["o2"]);
    assert_eq!(gp.ids("Observation?encounter.class=EMER"), ["o1"]);
    assert_eq!(gp.ids("Encounter?_revinclude=Observation:encounter"), ["e1", "o1"]);
    assert_eq!(gp.get("Observation?_summary=count").ok()["total"], 2);
    assert_eq!(
        gp.get("Observation/o1/_history/1").ok()["subject"],
        reference("Patient", &gp.patient)
    );
    assert_eq!(gp.get("Observation/o9").text, gp.get("Observation/none").text);

    let stranger = demo.asking(STRANGER, ALICE);
    assert_eq!(stranger.ids("Encounter"), ["e1"]);
    demo.put(visit("finished"));
    stranger.get("Encounter").is_refused(403, "refused");
}

//! Alice's credential at `general`, and the events about her.

use serde_json::{Value, json};
use std::process::Command;

use super::{ALICE, Answer, Caller, Demo, STRANGER, crossward, in_repository, succeeds, with};

/// A minor accident that happens now, for the ambulance.
pub(crate) fn accident(patient: &str, more: Value) -> Value {
    let (id, time) = (uuid::Uuid::new_v4().to_string(), jiff::Timestamp::now().to_string());
    let event = json!({"id": id, "time": time, "to": "general", "patient": patient, "type": "accident", "severity": "minor", "purpose": "ETREAT", "responder": "ambulance"});
    with(event, more)
}

impl Demo {
    /// A command that takes this context's `client.toml`.
    pub(crate) fn as_client(&self, context: &str, arguments: &[&str]) -> Command {
        let mut command = crossward(arguments);
        command.args(["--client", &self.path(&format!("{context}/client.toml"))]);
        command
    }

    /// The command that adds the example credential for Alice at a hospital, with these replacements.
    pub(crate) fn adding(&self, hospital: &str, replacements: &[(&str, &str)]) -> Command {
        let example = std::fs::read_to_string(in_repository("config/credential.toml"))
            .unwrap()
            .replace("\"general\"", &format!("\"{hospital}\""));
        let text = replacements.iter().fold(example, |text, (from, to)| text.replace(from, to));
        self.write("credential.toml", &text.replace("<local ID>", &self.patient(hospital, ALICE)));
        self.as_client(hospital, &["consent", "add", &self.path("credential.toml")])
    }

    pub(crate) fn add_credential(&self, hospital: &str, replacements: &[(&str, &str)]) -> String {
        succeeds(&mut self.adding(hospital, replacements))
    }

    pub(crate) fn send_event(&self, source: &str, event: &Value) -> Answer {
        self.call(&format!("{source}/client"), source, "events", event)
    }

    /// Sends an event about Alice, and gives it.
    pub(crate) fn happen(&self, source: &str, more: Value) -> Value {
        let event = accident(&self.patient(source, ALICE), more);
        self.send_event(source, &event).ok();
        event
    }

    /// Someone of this context who asks a hospital about Alice, for an emergency.
    pub(crate) fn responding(&self, context: &str, hospital: &'static str, more: Value) -> Caller {
        let request = json!({"requester": self.doctor(context, STRANGER), "patient": self.patient(context, ALICE), "role": "paramedic", "purpose": "ETREAT"});
        Caller { target: hospital, ..self.caller(context, with(request, more)) }
    }
}

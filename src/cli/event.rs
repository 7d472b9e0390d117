//! `crossward event send`.

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use std::path::PathBuf;

use super::print;
use crate::client::{HospitalClient, new_event};
use crate::policy::sleepyhead::Severity;
use crate::protocol::event::EventRequest;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send an event, and print its id once it is stored. Nothing tells whether it woke anything
    Send(Send),
}

#[derive(Args)]
pub(super) struct Send {
    /// The client.toml of one of your systems, with the right `event`
    #[arg(long, value_name = "CLIENT_TOML")]
    client: PathBuf,
    /// The context that holds the record
    #[arg(long, value_name = "CONTEXT")]
    to: String,
    /// Whom it happened to, by your own ID
    #[arg(long, value_name = "ID")]
    patient: String,
    /// Such as accident or admission. `closed` ends access, and needs none of the next three
    #[arg(long = "type", value_name = "TYPE")]
    kind: String,
    /// minor, moderate, severe or critical
    #[arg(long, value_name = "S", value_parser = Severity::named)]
    severity: Option<Severity>,
    /// What the record is needed for, such as ETREAT
    #[arg(long, value_name = "P")]
    purpose: Option<String>,
    /// The context that may then read
    #[arg(long, value_name = "CONTEXT")]
    responder: Option<String>,
    /// The only one of the responder's people who may, by your own ID
    #[arg(long, value_name = "ID", requires = "responder")]
    practitioner: Option<String>,
    /// To send an event again, its id [default: a new UUID]
    #[arg(long, value_name = "UUID", requires = "time")]
    id: Option<String>,
    /// When it happened [default: now]
    #[arg(long, value_name = "INSTANT")]
    time: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(super) async fn run(self) -> Result<()> {
        let Self::Send(send) = self;
        // They are repeated if it fails, and could be anything.
        ensure!(
            send.id.as_deref().is_none_or(|id| uuid::Uuid::try_parse(id).is_ok()),
            "--id must be a UUID"
        );
        ensure!(
            send.time.as_deref().is_none_or(|time| time.parse::<jiff::Timestamp>().is_ok()),
            "--time must be an instant with its zone"
        );
        let new = new_event(&send.to, send.patient.trim(), &send.kind);
        let request = EventRequest {
            id: send.id.unwrap_or(new.id),
            time: send.time.unwrap_or(new.time),
            severity: send.severity,
            purpose: send.purpose,
            responder: send.responder,
            practitioner: send.practitioner.map(|id| id.trim().into()),
            ..new
        };
        let stored = HospitalClient::load(&send.client)?.send_event(&request).await;
        let stored = stored.with_context(|| {
            format!("the event is not acknowledged (--id {} --time {})", request.id, request.time)
        })?;
        if send.json {
            print(json!({"id": stored.id, "time": request.time}))
        } else {
            print(stored.id)
        }
    }
}

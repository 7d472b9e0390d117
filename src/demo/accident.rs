//! The second part of the story: the accident of Sánchez-Guerrero and others (2012).

use anyhow::{Result, ensure};
use http::StatusCode;
use std::path::Path;

use super::records::{NPI, PATIENT, SSN, STRANGER};
use super::story::{refusal, say, subjects};
use crate::client::{HospitalClient, new_event};
use crate::config::from_file;
use crate::id::Kind;
use crate::idp;
use crate::policy::sleepyhead::{Credential, Severity};
use crate::protocol::event::EventRequest;
use crate::protocol::messages::{CREDENTIALS, CredentialView, TokenRequest};

const EXAMPLE: &str = include_str!("../../config/credential.toml");
const REFUSED: &str = "403";

/// One context's system, and its IDs for the patient and for whoever attends her.
struct Party {
    client: HospitalClient,
    patient: String,
    attending: String,
}

impl Party {
    fn of(dir: &Path, context: &str) -> Result<Self> {
        let (federation, _, keyring) =
            from_file::<idp::Config>(&dir.join(context).join("idp.toml"))?.identity()?;
        let id = |kind, system, number| {
            anyhow::Ok(keyring.issue(kind, &federation.systems.read(system, number)?).encode())
        };
        Ok(Self {
            client: HospitalClient::load(&dir.join(context).join("client.toml"))?,
            patient: id(Kind::Patient, SSN, PATIENT.1)?,
            attending: id(Kind::Practitioner, NPI, STRANGER.1)?,
        })
    }

    /// What it can read of her record at general.
    async fn reads(&self, role: &str) -> Result<String> {
        let request = TokenRequest {
            role: Some(role.into()),
            purpose: Some("ETREAT".into()),
            ..TokenRequest::new(&self.attending, &self.patient)
        };
        let (token, url) = (
            self.client.token(&request).await?,
            "Patient/$everything?_type=AllergyIntolerance,Condition,Observation",
        );
        match self.client.get(&self.client.url("general", url), &token.access_token).await {
            Ok(bundle) => subjects(&bundle),
            failed => refusal(failed).map(|refused| refused.status).and_then(|status| {
                ensure!(status == StatusCode::FORBIDDEN, "a request failed with {status}");
                Ok(REFUSED.into())
            }),
        }
    }
}

pub(super) async fn tell(dir: &Path) -> Result<()> {
    let [general, dispatch, ambulance] =
        ["general", "dispatch", "ambulance"].map(|name| Party::of(dir, name));
    let (general, dispatch, ambulance) = (general?, dispatch?, ambulance?);
    let credential = toml::from_str::<Credential<String>>(EXAMPLE)?.of(&general.patient);
    let _: CredentialView = general.client.post(CREDENTIALS, &credential).await?;
    say("5. She leaves a sleeping consent with general. Then dispatch sends events.")?;
    for (name, event, reader) in [
        ("no event yet", None, None),
        ("sprained ankle", Some(("accident", Severity::Minor)), Some("ambulance")),
        ("broken femur", Some(("accident", Severity::Severe)), Some("ambulance")),
        ("admission", Some(("admission", Severity::Severe)), Some("general")),
        ("closed", Some(("closed", Severity::Minor)), None),
    ] {
        if let Some((kind, severity)) = event {
            let (severity, purpose) = (reader.and(Some(severity)), reader.map(|_| "ETREAT".into()));
            let event = EventRequest {
                severity,
                purpose,
                responder: reader.map(Into::into),
                ..new_event("general", &dispatch.patient, kind)
            };
            dispatch.client.send_event(&event).await?;
        }
        let read = [
            ("ambulance", ambulance.reads("paramedic").await?),
            ("general", general.reads("physician").await?),
        ];
        ensure!(
            read.iter().all(|(who, what)| (what != REFUSED) == (reader == Some(who))),
            "after `{name}`, the wrong party can read"
        );
        match read.iter().find(|(who, _)| reader == Some(who)) {
            Some((who, what)) => say(format_args!("   {name:14}  only {who}: {what}"))?,
            None => {
                say(format_args!("   {name:14}  ambulance and general: {}", StatusCode::FORBIDDEN))?
            }
        }
    }
    Ok(())
}

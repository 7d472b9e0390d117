//! `crossward consent`.

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, Subcommand, ValueEnum};
use http::Method;
use serde_json::json;
use std::path::{Path, PathBuf};

use super::print;
use crate::client::HospitalClient;
use crate::config::read_text;
use crate::fhir::url;
use crate::id::CallerId;
use crate::policy::sleepyhead::Credential;
use crate::protocol::messages::{CREDENTIALS, CredentialView, SAML};

#[derive(Args)]
pub(super) struct Consent {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a credential from a TOML file, and print its id
    Add {
        file: PathBuf,
        #[command(flatten)]
        common: Common,
    },
    /// List credentials, with their states
    List {
        /// Only this patient's, by your hospital's ID
        #[arg(long, value_name = "ID")]
        patient: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Print a credential, as a file that `add` would take
    Show {
        id: String,
        #[command(flatten)]
        common: Common,
    },
    /// End a credential for good
    Revoke {
        id: String,
        #[command(flatten)]
        common: Common,
    },
    /// Print a credential as a signed SAML assertion, or as a FHIR Consent
    Export {
        id: String,
        /// [default: saml, or fhir with --json]
        #[arg(long)]
        format: Option<Format>,
        /// Another of its repositories, for which the assertion's patient is sealed
        #[arg(long = "for", value_name = "CONTEXT", conflicts_with = "json")]
        audience: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Add a credential from a signed SAML assertion, and print its id
    Import {
        file: PathBuf,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Saml,
    Fhir,
}

#[derive(Args)]
struct Common {
    /// The client.toml of one of your hospital's systems, with the right `consent`
    #[arg(long, value_name = "CLIENT_TOML")]
    client: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn path_of(id: &str) -> String {
    format!("{CREDENTIALS}/{}", url::segment(id.trim()))
}

impl Consent {
    pub(super) async fn run(self) -> Result<()> {
        use Command::*;
        let (Add { common, .. }
        | List { common, .. }
        | Show { common, .. }
        | Revoke { common, .. }
        | Export { common, .. }
        | Import { common, .. }) = &self.command;
        let client = HospitalClient::load(&common.client)?;
        let view: CredentialView = match &self.command {
            Add { file, .. } => client.post(CREDENTIALS, &read_credential(file)?).await?,
            Import { file, .. } => {
                client
                    .ask_json(Method::POST, &format!("{SAML}/import"), read_text(file)?.to_string())
                    .await?
            }
            Show { id, .. } => client.ask_json(Method::GET, &path_of(id), String::new()).await?,
            Revoke { id, .. } => {
                client.ask_json(Method::DELETE, &path_of(id), String::new()).await?
            }
            List { patient, .. } => return list(&client, patient.as_deref(), common.json).await,
            Export { id, format, audience, .. } => {
                let is_saml = format.map_or(!common.json, |format| format == Format::Saml);
                anyhow::ensure!(!(is_saml && common.json), "--json goes with --format fhir");
                anyhow::ensure!(is_saml || audience.is_none(), "--for goes with --format saml");
                let path =
                    format!("{}/{}", path_of(id), if is_saml { "assertion" } else { "consent" });
                let path = url::with_query(&path, audience.iter().map(|name| ("for", name)));
                return print(String::from_utf8(
                    client.ask(Method::GET, &path, String::new()).await?,
                )?);
            }
        };
        match self.command {
            Revoke { .. } => {
                let others =
                    view.credential.repositories.iter().filter(|name| **name != client.context);
                others.for_each(|name| {
                    eprintln!("If it was imported at {name}, revoke it there too.")
                });
            }
            _ => view.warnings.iter().for_each(|warning| eprintln!("warning: {warning}")),
        }
        match self.command {
            _ if common.json => print(json!(view)),
            Show { .. } => print(format_args!(
                "# {}, added {}: {}\n{}",
                view.id,
                view.added,
                state(&view),
                toml::to_string(&view.credential)?.trim_end()
            )),
            Revoke { .. } => print(format_args!("{} {}", view.id, view.state)),
            _ => print(view.id),
        }
    }
}

/// TOML's own errors show the line, and one line holds the patient's ID.
fn read_credential(path: &Path) -> Result<Credential<CallerId>> {
    let text = read_text(path)?;
    let credential = toml::from_str::<Credential<String>>(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
        // What was found is not repeated: it may be an ID, in any place.
        let (found, expected) =
            error.message().split_once(", expected ").unwrap_or((error.message(), ""));
        let found = match found.split_once(['`', '"']) {
            Some((kind, value)) if value.contains(|c: char| c.is_ascii_digit()) => kind.trim_end(),
            _ => found,
        };
        let is_of_patient = before
            .rsplit('\n')
            .next()
            .is_some_and(|line| line.trim_start().starts_with("patient ="));
        let advice = match expected {
            _ if is_of_patient => "; `patient` must be an ID in quotes".into(),
            "" => String::new(),
            "a string" => "; put the value in quotes".into(),
            _ => format!(", expected {expected}"),
        };
        anyhow!("line {}: {found}{advice}", before.matches('\n').count() + 1)
    });
    let credential = credential.with_context(|| path.display().to_string())?;
    let patient = credential.patient.trim().into();
    Ok(credential.of(patient))
}

fn state(view: &CredentialView) -> String {
    let Some(waking) = &view.waking else { return view.state.clone() };
    let (event, sections) =
        (&waking.event, Vec::from_iter(waking.sections.iter().map(String::as_str)).join(", "));
    format!(
        "awake for {} since the {} at {} ({sections})",
        event.responder.as_deref().unwrap_or(""),
        event.kind,
        event.instant()
    )
}

async fn list(client: &HospitalClient, patient: Option<&str>, json: bool) -> Result<()> {
    let mut all = Vec::<CredentialView>::new();
    loop {
        let query = [
            ("patient", patient.map(str::trim)),
            ("after", all.last().map(|view| view.id.as_str())),
        ];
        let path = url::with_query(
            CREDENTIALS,
            query.into_iter().filter_map(|(name, value)| Some((name, value?))),
        );
        let page: Vec<CredentialView> = client.ask_json(Method::GET, &path, String::new()).await?;
        if page.is_empty() {
            break;
        }
        all.extend(page);
    }
    all.sort_by(|one, other| one.added.cmp(&other.added));
    if json {
        return print(json!(all));
    }
    all.iter().try_for_each(|view| {
        print(format_args!("{}  {}  {}", view.id, view.credential.patient.as_str(), state(view)))
    })
}

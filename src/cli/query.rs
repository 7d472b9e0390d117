//! `crossward token` and `crossward query`.

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::json;
use std::io::IsTerminal;
use std::path::PathBuf;

use super::print;
use crate::client::HospitalClient;
use crate::fhir::bundle::{self, Joiner};
use crate::fhir::summary::summary;
use crate::fhir::tree::{Edits, Tree};
use crate::protocol::messages::{TokenRequest, TokenResponse};

const NESTING: usize = 512;

#[derive(Args)]
pub(super) struct Asking {
    /// The client.toml of one of your hospital's systems
    #[arg(long, value_name = "CLIENT_TOML")]
    client: PathBuf,
    /// Who asks, by your hospital's ID
    #[arg(long, value_name = "ID")]
    doctor: String,
    /// Whose record, by your hospital's ID
    #[arg(long, value_name = "ID")]
    patient: String,
    /// An HL7 PurposeOfUse code [default: TREAT]
    #[arg(long)]
    purpose: Option<String>,
    /// The doctor's role [default: physician]
    #[arg(long)]
    role: Option<String>,
    /// The doctor's department
    #[arg(long)]
    department: Option<String>,
    /// Why the record is needed
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
#[command(
    after_help = "All pages are fetched. A terminal gets a line for each resource; a pipe, or --json, gets FHIR JSON."
)]
pub(super) struct Query {
    #[command(flatten)]
    asking: Asking,
    /// The context to ask, or `all`
    #[arg(long, value_name = "CONTEXT|all")]
    to: String,
    /// What follows the FHIR base, such as 'Observation?category=laboratory'
    #[arg(value_name = "FHIR_QUERY", default_value = "Patient/$everything")]
    query: String,
}

impl Asking {
    async fn sign_in(&self) -> Result<(HospitalClient, TokenResponse)> {
        let client = HospitalClient::load(&self.client)?;
        let request = TokenRequest {
            role: self.role.clone(),
            purpose: self.purpose.clone(),
            department: self.department.clone(),
            reason: self.reason.clone(),
            ..TokenRequest::new(self.doctor.trim(), self.patient.trim())
        };
        let token = client.token(&request).await?;
        Ok((client, token))
    }

    pub(super) async fn print_token(self) -> Result<()> {
        let (_, token) = self.sign_in().await?;
        if self.json { print(json!(token)) } else { print(token.access_token) }
    }
}

impl Query {
    pub(super) async fn run(self) -> Result<()> {
        let (client, token) = self.asking.sign_in().await?;
        let answer =
            all_pages(&client, client.url(&self.to, &self.query), &token.access_token).await?;
        if self.asking.json || !std::io::stdout().is_terminal() {
            return print(answer.trim_end());
        }
        let tree = Tree::parse(answer.as_bytes(), NESTING)?;
        if tree.root().type_name() != "Bundle" {
            return print(summary(tree.root()));
        }
        let resources = tree.root().at_path("entry.resource");
        resources.iter().try_for_each(|resource| print(summary(*resource)))?;
        let count =
            resources.iter().filter(|resource| resource.type_name() != "OperationOutcome").count();
        eprintln!("{} found", tree.root().text("total").unwrap_or(count.to_string().into()));
        Ok(())
    }
}

/// The answer, with the entries of all its pages in one Bundle.
async fn all_pages(client: &HospitalClient, mut url: String, token: &str) -> Result<String> {
    let (mut joined, mut entries, unchanged) = (Joiner::default(), Vec::new(), Edits::default());
    let mut met = std::collections::HashSet::new();
    for number in 0.. {
        let page = client.get(&url, token).await?;
        let tree = Tree::parse(&page, NESTING).context("the gateway's answer cannot be read")?;
        let next = bundle::link(tree.root(), "next");
        if number == 0 {
            if next.is_none() {
                return Ok(tree.write(&unchanged));
            }
            tree.root()
                .children()
                .filter(|part| !matches!(part.name(), "entry" | "link"))
                .for_each(|part| joined.push(part, &unchanged));
        }
        for text in tree.root().all("entry").map(|entry| entry.to_text(&unchanged)) {
            // Warnings and included resources come again on each page.
            if met.insert(text.clone()) {
                entries.push(text);
            }
        }
        let Some(next) = next else { break };
        url = next.into_owned();
    }
    entries.iter().for_each(|entry| joined.push_text("entry", entry));
    Ok(joined.finish())
}

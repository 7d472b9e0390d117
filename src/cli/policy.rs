//! `crossward policy`.

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, Subcommand};
use serde_json::json;
use std::path::PathBuf;

use super::explain::Explain;
use super::print;
use crate::config::{from_file_and_environment, read_text};
use crate::idp::Config;
use crate::policy::purpose::{Purposes, xml};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Validate the policies, purposes and sections, as the IdP would
    Check {
        #[command(flatten)]
        files: Files,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
    /// Say why a request would pass or fail. It grants and records nothing
    Explain(Box<Explain>),
    /// Print the purposes' phases, times and mechanisms as purpose validation XML
    Export(Files),
    /// Print the purposes as TOML, with those of such an XML file merged in
    Import {
        #[command(flatten)]
        files: Files,
        #[arg(value_name = "XML_FILE")]
        file: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Files {
    /// The idp.toml that names the policies
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    /// Try this file of policies, in place of the one that it names
    #[arg(long, value_name = "FILE")]
    policies: Option<PathBuf>,
    /// Try this file of purposes, likewise
    #[arg(long, value_name = "FILE")]
    purposes: Option<PathBuf>,
}

impl Files {
    pub(super) fn config(&self) -> Result<Config> {
        let mut config: Config = from_file_and_environment(&self.config)?;
        config.try_out(self.policies.clone(), self.purposes.clone());
        Ok(config)
    }
}

impl Command {
    pub(super) async fn run(self) -> Result<()> {
        match self {
            Self::Explain(explain) => explain.run().await,
            Self::Check { files, json } => {
                let config = files.config()?;
                let (federation, _, keyring) = config.identity()?;
                let all = config.policies(&federation, &keyring)?;
                let (policies, purposes) = (all.rules.len(), all.purposes.iter().count());
                match json {
                    true => print(json!({"policies": policies, "purposes": purposes})),
                    false => {
                        print(format_args!("{policies} policies and {purposes} purposes are valid"))
                    }
                }
            }
            Self::Export(files) => {
                let config = files.config()?;
                print(xml::export(&config.purposes(&config.sections()?)?))
            }
            Self::Import { files, file } => {
                let config = files.config()?;
                let (sections, named) =
                    (config.sections()?, |problem| anyhow!("{}: {problem}", file.display()));
                config.purposes(&sections)?;
                let imported = xml::read(&read_text(&file)?).map_err(named)?;
                let (merged, unfilled) =
                    xml::merge(&config.purposes_text()?, &imported).map_err(named)?;
                Purposes::parse(&merged, |name| sections.has(name))
                    .map_err(named)
                    .context("the purposes would not be valid")?;
                if !unfilled.is_empty() {
                    eprintln!(
                        "The XML form does not have these, so they are empty and permit nothing: {}",
                        unfilled.join(", ")
                    );
                }
                print(merged.trim_end())
            }
        }
    }
}

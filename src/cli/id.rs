//! `crossward id issue` and `crossward id resolve`.

use anyhow::{Context as _, Result};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;
use std::path::PathBuf;
use std::sync::Arc;
use zeroize::Zeroizing;

use super::print;
use crate::config::from_file_and_environment;
use crate::id::{Keyring, Kind, Systems};
use crate::idp;

#[derive(Args)]
pub(super) struct Keys {
    /// The idp.toml that names the keyring
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    /// Whose IDs they are
    #[arg(long, value_parser = PossibleValuesParser::new(["patient", "practitioner"]).map(|kind| if kind == "patient" { Kind::Patient } else { Kind::Practitioner }))]
    pub(super) kind: Kind,
    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Args)]
pub(super) struct Issue {
    #[command(flatten)]
    keys: Keys,
    /// The global ID system, as federation.toml declares it
    #[arg(long, value_name = "URI")]
    system: String,
    /// The national number
    #[arg(allow_hyphen_values = true)]
    value: String,
}

#[derive(Args)]
pub(super) struct Resolve {
    #[command(flatten)]
    keys: Keys,
    /// The local ID
    id: String,
}

impl Keys {
    pub(super) fn load(&self) -> Result<(Arc<Systems>, Keyring)> {
        let (federation, _, keyring) =
            from_file_and_environment::<idp::Config>(&self.config)?.identity()?;
        Ok((federation.systems, keyring))
    }
}

impl Issue {
    pub(super) fn run(self) -> Result<()> {
        let ((systems, keyring), value) = (self.keys.load()?, Zeroizing::new(self.value));
        declared(&systems, &self.system)?;
        let id = keyring.issue(self.keys.kind, &systems.read(&self.system, &value)?);
        if self.keys.json {
            print(
                json!({"id": id.encode(), "kind": self.keys.kind, "context": keyring.context(), "key_version": id.version()}),
            )
        } else {
            print(id.encode())
        }
    }
}

impl Resolve {
    pub(super) fn run(self) -> Result<()> {
        let (systems, keyring) = self.keys.load()?;
        let global = keyring.resolve(self.keys.kind, self.id.trim())?;
        let (system, value) = systems
            .spell(&global)
            .context("the ID is of a global ID system that the federation does not declare")?;
        if self.keys.json {
            return print(
                json!({"system": system, "value": value.as_str(), "kind": self.keys.kind}),
            );
        }
        eprintln!("system: {system}");
        print(value.as_str())
    }
}

/// The URI under which the federation declares this system.
pub(super) fn declared(systems: &Systems, uri: &str) -> Result<String> {
    let all = || systems.iter().map(|system| system.uri.as_str()).collect::<Vec<_>>().join(", ");
    let system = systems
        .get(uri)
        .with_context(|| format!("--system must be one that the federation declares: {}", all()))?;
    Ok(system.uri.clone())
}

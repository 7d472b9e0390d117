//! `crossward id issue` and `crossward id resolve`.

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::json;
use std::path::PathBuf;
use std::sync::Arc;
use zeroize::Zeroizing;

use super::print;
use crate::config::from_file_and_environment;
use crate::id::{Keyring, Kind, Systems};
use crate::idp;

#[derive(Args)]
struct Keys {
    /// The idp.toml that names the keyring
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    #[arg(long)]
    kind: Kind,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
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
    fn load(&self) -> Result<(Arc<Systems>, Keyring)> {
        let (federation, _, keyring) =
            from_file_and_environment::<idp::Config>(&self.config)?.identity()?;
        Ok((federation.systems, keyring))
    }
}

impl Issue {
    pub(super) fn run(self) -> Result<()> {
        let ((systems, keyring), value) = (self.keys.load()?, Zeroizing::new(self.value));
        let declared =
            || systems.iter().map(|system| system.uri.as_str()).collect::<Vec<_>>().join(", ");
        systems.get(&self.system).with_context(|| {
            format!("--system must be one that the federation declares: {}", declared())
        })?;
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

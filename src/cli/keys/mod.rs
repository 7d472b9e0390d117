//! `crossward keys`. Each step refuses while taking it could orphan a record.

mod migrate;
mod retire;

use anyhow::{Context as _, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use std::path::PathBuf;
use std::sync::Arc;

use super::print;
use crate::config::{LogLevel, from_file_and_environment};
use crate::id::Keyring;
use crate::idp::keys::{Answer, Draft, KeyringFile, Replicas};
use crate::idp::store::Store;
use crate::idp::{Config, Directory};
use crate::protocol::federation::{Context, Federation};
use crate::protocol::messages::LoadedKeys;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a context's first keyring
    New(Common),
    /// Show each key's version, state, dates and fingerprint
    List(Common),
    /// Add the next key, which resolves but does not yet issue
    Rotate(Common),
    /// Make the newest key the one that issues, once the IdP's replicas have it
    Promote(Common),
    /// Move the IDs in the repository to the primary key
    Migrate {
        #[command(flatten)]
        common: Common,
        /// Read everything and report, but write nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Remove a key on which nothing depends any more
    Retire {
        #[command(flatten)]
        common: Common,
        #[arg(value_name = "VERSION")]
        key: u8,
    },
}

#[derive(Args)]
pub(super) struct Common {
    /// The idp.toml that names the keyring
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// The context whose keys are meant.
struct Keys {
    config: Config,
    federation: Federation,
    context: Arc<Context>,
    json: bool,
}

fn waiting() {
    eprintln!("waiting for another `crossward keys` to finish");
}

impl Command {
    pub(super) async fn run(self) -> Result<()> {
        super::log::start(LogLevel::Warn, Some(crate::config::LogFormat::Text));
        let (Self::New(common)
        | Self::List(common)
        | Self::Rotate(common)
        | Self::Promote(common)
        | Self::Migrate { common, .. }
        | Self::Retire { common, .. }) = &self;
        let config: Config = from_file_and_environment(&common.config)?;
        let (federation, context) = config.membership()?;
        let keys = Keys { config, federation, context, json: common.json };
        match self {
            Self::New(_) => keys.first()?,
            Self::List(_) => {}
            Self::Rotate(_) => keys.rotate()?,
            Self::Promote(_) => keys.promote().await?,
            Self::Migrate { dry_run, .. } => return keys.migrate(dry_run).await,
            Self::Retire { key, .. } => keys.retire(key).await?,
        }
        keys.list()
    }
}

fn newest(keyring: &Keyring) -> u8 {
    keyring.fingerprints().into_keys().max().unwrap_or(keyring.primary())
}

impl Keys {
    fn file(&self) -> KeyringFile<'_> {
        self.config.keyring_file(&self.context)
    }

    fn directory(&self, keyring: &Keyring) -> Result<Directory> {
        Directory::new(&self.config, keyring.clone(), self.federation.systems.clone())
    }

    /// `None` if no IdP has made its database yet.
    async fn store(&self) -> Result<Option<Store>> {
        Store::open_existing(self.config.database()?, self.config.signer(&self.context)?).await
    }

    fn list(&self) -> Result<()> {
        let (keyring, text) = self.file().read()?;
        let draft = Draft::of(&text)?;
        let rows = keyring.fingerprints().into_iter().map(|(version, fingerprint)| {
            let state = match version.cmp(&keyring.primary()) {
                std::cmp::Ordering::Less => "old",
                std::cmp::Ordering::Equal => "primary",
                std::cmp::Ordering::Greater => "next",
            };
            (
                version,
                state,
                draft.date(version, "created"),
                draft.date(version, "promoted"),
                fingerprint,
            )
        });
        if self.json {
            let keys = rows.map(|(version, state, created, promoted, fingerprint)| json!({"version": version, "state": state, "created": created, "promoted": promoted, "fingerprint": fingerprint}));
            return print(
                json!({"context": keyring.context(), "primary": keyring.primary(), "keys": keys.collect::<Vec<_>>()}),
            );
        }
        print("version  state    created               promoted              fingerprint")?;
        for (version, state, created, promoted, fingerprint) in rows {
            let [created, promoted] =
                [created, promoted].map(|date| date.unwrap_or_else(|| "-".into()));
            print(format_args!(
                "{version:<7}  {state:7}  {created:20}  {promoted:20}  {fingerprint}"
            ))?;
        }
        Ok(())
    }

    fn first(&self) -> Result<()> {
        let file = self.file();
        let locked = file.lock(waiting)?;
        ensure!(
            file.path.symlink_metadata().is_err(),
            "{} exists, and new keys would orphan every record; to add one, use `keys rotate`",
            file.path.display()
        );
        locked.write(&Draft::first(&self.context.reference)?.text())?;
        eprintln!("Wrote {}. Back it up before any ID is issued.", file.path.display());
        Ok(())
    }

    fn rotate(&self) -> Result<()> {
        let file = self.file();
        let (locked, (keyring, text)) = (file.lock(waiting)?, file.read()?);
        let version = newest(&keyring)
            .checked_add(1)
            .context("version 255 is the last that an ID has room for")?;
        let mut draft = Draft::of(&text)?;
        draft.add(version)?;
        locked.write(&draft.text())?;
        eprintln!(
            "Added key {version}. Back the keyring up and give it to every replica, then run `keys promote`."
        );
        Ok(())
    }

    async fn promote(&self) -> Result<()> {
        let file = self.file();
        let (locked, (keyring, text)) = (file.lock(waiting)?, file.read()?);
        let version = newest(&keyring);
        if version == keyring.primary() {
            eprintln!(
                "Key {version} is the newest, and is the primary already. `keys rotate` adds another."
            );
            return Ok(());
        }
        self.require(&format!("lacks key {version}"), |loaded| has(loaded, &keyring, version))
            .await?;
        let mut draft = Draft::of(&text)?;
        draft.promote(version)?;
        locked.write(&draft.text())?;
        eprintln!(
            "Key {version} now issues. Give the keyring to every replica, then run `keys migrate`."
        );
        Ok(())
    }

    /// Refuses unless every replica that can be reached is ready.
    async fn require(&self, otherwise: &str, is_ready: impl Fn(&LoadedKeys) -> bool) -> Result<()> {
        let (replicas, mut obstacles) = (Replicas::new(&self.config, &self.context)?, Vec::new());
        for (url, answer) in replicas.ask(is_ready).await {
            match answer {
                Answer::Ready => {}
                Answer::Unreachable => eprintln!("warning: the replica at {url} cannot be reached; it needs this keyring before it serves again"),
                Answer::Behind => obstacles.push(format!("the replica at {url} {otherwise}; give it this keyring, and see its log if it has it")),
                Answer::Unclear(why) => obstacles.push(format!("the replica at {url} does not say which keys it has: {why}")),
            }
        }
        if obstacles.is_empty() {
            Ok(())
        } else {
            bail!("nothing was changed: {}", obstacles.join("\n"))
        }
    }
}

/// Whether a replica has this very key, and not another under its number.
fn has(loaded: &LoadedKeys, keyring: &Keyring, version: u8) -> bool {
    loaded.keys.iter().any(|key| {
        key.version == version && keyring.fingerprints().get(&version) == Some(&key.fingerprint)
    })
}

/// Why an old key must stay under the `id` binding, and the way out.
fn id_binding_advice(count: usize) -> String {
    format!(
        "{count} people have it in their resource's id (the `id` binding), and FHIR cannot change an id: without the key, \
         their records could not be found. To be free of it, run `crossward enrol`, set `binding = \"identifier\"`, and run `keys migrate`"
    )
}

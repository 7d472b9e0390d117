//! `crossward audit`. It works on the database itself, whether or not the IdP is running.

mod balp;
mod output;
mod review;

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, Subcommand};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::print;
use crate::config::{from_file_and_environment, read_text};
use crate::fhir::time;
use crate::id::Kind;
use crate::idp::store::{Entry, Filter, Signer, Store, Who};
use crate::idp::{Config, Directory};
use crate::protocol::federation::Context;
use crate::protocol::keys::VerifyingKey;
use output::{Format, Output};

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the records, oldest first
    List {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        selection: Selection,
    },
    /// Check that no record is changed, removed or reordered
    Verify {
        #[command(flatten)]
        common: Common,
        /// Checkpoints that were kept elsewhere, one to a line. Without one, a rollback cannot be seen
        #[arg(long, value_name = "FILE")]
        checkpoint: Vec<PathBuf>,
        /// A former public signing key, as federation.toml listed it
        #[arg(long, value_parser = |text: &str| VerifyingKey::try_from(text.to_owned()))]
        key: Vec<VerifyingKey>,
    },
    /// Print a signed checkpoint of the chain's end, to keep elsewhere
    Checkpoint(Common),
    /// List the findings and overrides that are open, or clear some
    Review(review::Review),
    /// Print the records as FHIR AuditEvents (IHE BALP), or as CSV
    Export {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        selection: Selection,
        /// `fhir` is one Bundle, and `ndjson` one AuditEvent to a line
        #[arg(long, default_value = "fhir", conflicts_with = "json")]
        format: Format,
    },
}

#[derive(Args)]
pub(super) struct Common {
    /// The idp.toml that names the database
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct Selection {
    /// Only of this patient, by your hospital's ID under any live key
    #[arg(long, value_name = "ID")]
    patient: Option<String>,
    /// Only of this requester, likewise
    #[arg(long, value_name = "ID", visible_alias = "doctor")]
    requester: Option<String>,
    /// From this date or instant on, such as 2026-03 or 2026-03-01T08:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Up to and including this date or instant
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
}

/// One hospital's trail, and the keys that say whom it is about.
struct Trail {
    config: Config,
    context: Arc<Context>,
    directory: Directory,
    store: Store,
}

impl Command {
    pub(super) async fn run(self) -> Result<()> {
        match self {
            Self::List { common, selection } => {
                let format = if common.json { Format::Json } else { Format::Table };
                Trail::open(&common.config).await?.write(&selection, format).await
            }
            Self::Export { common, selection, format } => {
                Trail::open(&common.config).await?.write(&selection, format).await
            }
            Self::Verify { common, checkpoint, key } => {
                Trail::open(&common.config).await?.verify(&checkpoint, key, common.json).await
            }
            Self::Review(review) => review.run().await,
            Self::Checkpoint(common) => {
                let head =
                    Trail::open(&common.config).await?.store.lease().await?.read().head().await?;
                anyhow::ensure!(head.seq > 0, "nothing has been recorded yet");
                if common.json {
                    print(json!({"records": head.seq, "checkpoint": head.checkpoint}))
                } else {
                    print(head.checkpoint)
                }
            }
        }
    }
}

impl Trail {
    async fn open(path: &Path) -> Result<Self> {
        let config: Config = from_file_and_environment(path)?;
        let ((federation, context, keyring), location) = (config.identity()?, config.database()?);
        let store = Store::open_existing(location.clone(), config.signer(&context)?).await?;
        Ok(Self {
            store: store.with_context(|| {
                format!("{location} has no audit trail: it is lost, or no IdP has run with it yet")
            })?,
            directory: Directory::new(&config, keyring, federation.systems)?,
            config,
            context,
        })
    }

    /// `None` if it names someone of whom nothing is recorded.
    async fn filter(&self, selection: &Selection) -> Result<Option<Filter>> {
        let (clock, keyring) = (self.config.clock(0), &self.directory.keyring);
        let span = |name, text: &String| {
            clock.span(text.trim()).with_context(|| {
                format!("--{name} must be a date, such as 2026-03-01, or an instant with its zone")
            })
        };
        let mut filter = Filter {
            since: selection
                .since
                .as_ref()
                .map(|text| span("since", text))
                .transpose()?
                .map(|span| span.start),
            until: selection
                .until
                .as_ref()
                .map(|text| span("until", text))
                .transpose()?
                .map(|span| span.end),
            ..Filter::default()
        };
        let (mut is_known, mut lease) = (true, self.store.lease().await?);
        for (field, id, handle) in [
            ("patient", &selection.patient, &mut filter.patient),
            ("requester", &selection.requester, &mut filter.requester),
        ] {
            let Some(id) = id.as_deref().map(str::trim) else { continue };
            let is_patient = field == "patient" || keyring.resolve(Kind::Patient, id).is_ok();
            let kind = if is_patient { Kind::Patient } else { Kind::Practitioner };
            let (global, _) = self.directory.own_person(field, kind, &id.into()).await?;
            *handle = lease.read().find(&mut Who::new(keyring, kind, &global)).await?;
            is_known &= handle.is_some();
        }
        Ok(is_known.then_some(filter))
    }

    async fn write(&self, selection: &Selection, format: Format) -> Result<()> {
        let filter = self.filter(selection).await?;
        let mut output = Output::begin(self, format)?;
        if let Some(filter) = filter {
            self.store
                .lease()
                .await?
                .read()
                .each(&filter, 0, |entry| output.push(&self.under_primary(entry)))
                .await?;
        }
        output.end()
    }

    /// With the IDs that `id issue` gives today, whether or not the database has been migrated.
    fn under_primary(&self, entry: Entry) -> Entry {
        let rekey = |id: Option<String>| {
            id.map(|id| self.directory.keyring.rekey_in(&id, |_, _| true).unwrap_or(id))
        };
        Entry { patient: rekey(entry.patient), requester: rekey(entry.requester), ..entry }
    }

    async fn verify(&self, files: &[PathBuf], former: Vec<VerifyingKey>, json: bool) -> Result<()> {
        let signer = self.config.signer(&self.context)?;
        let (signer, mut kept) =
            (Signer { listed: [signer.listed, former].concat(), ..signer }, Vec::new());
        for path in files {
            let (text, before) = (read_text(path)?, kept.len());
            let lines = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
            for (line, number) in lines.zip(1..) {
                kept.push(signer.open(line).with_context(|| {
                    format!("{}: checkpoint {number} is malformed, or is not signed by a listed key of this context; give a former key with --key", path.display())
                })?);
            }
            anyhow::ensure!(kept.len() > before, "{} has no checkpoint", path.display());
        }
        let verified = self
            .store
            .lease()
            .await?
            .read()
            .verify(&signer, &self.directory.keyring, &kept)
            .await?;
        let records =
            verified.map_err(|problem| anyhow!("the audit trail is not whole: {problem}"))?;
        if json {
            return print(
                json!({"records": records, "checkpoints": kept.len(), "verified_at": time::instant(crate::net::now())}),
            );
        }
        match kept.iter().map(|checkpoint| checkpoint.seq).max() {
            Some(seq) => print(format_args!(
                "{records} records are whole, and agree with the checkpoints up to record {seq}"
            )),
            None => print(format_args!("{records} records are whole")),
        }
    }
}

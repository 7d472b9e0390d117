//! `crossward enrol`.

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;
use serde_json::json;
use std::path::PathBuf;

use super::print;
use super::updates::{counter, update_all};
use crate::config::{LogLevel, from_file_and_environment};
use crate::id::Kind;
use crate::idp::{self, Directory, Skip};

#[derive(Args)]
#[command(
    after_help = "It can be stopped and run again. Who was skipped, and why, is printed; it fails only if an update does."
)]
pub(super) struct Enrol {
    /// The idp.toml that names the keyring and the repository
    #[arg(long, value_name = "IDP_TOML")]
    config: PathBuf,
    /// Read everyone and report, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    enrolled: usize,
    already_enrolled: usize,
    skipped: Vec<Skipped>,
    failed: Vec<(String, String)>,
}

#[derive(Serialize)]
struct Skipped {
    resource: String,
    #[serde(flatten)]
    why: Skip,
}

impl Enrol {
    pub(super) async fn run(self) -> Result<()> {
        super::log::start(LogLevel::Warn, Some(crate::config::LogFormat::Text));
        let config: idp::Config = from_file_and_environment(&self.config)?;
        let (federation, _, keyring) = config.identity()?;
        config.refuse_public(&keyring)?;
        let directory = Directory::new(&config, keyring, federation.systems)?;
        let (mut patients, mut practitioners) = (Report::default(), Report::default());
        let done = async {
            self.enrol(&directory, Kind::Patient, &mut patients).await?;
            self.enrol(&directory, Kind::Practitioner, &mut practitioners).await
        };
        let done = done.await;
        if done.is_ok() || patients.enrolled + patients.failed.len() > 0 {
            self.report(&patients, &practitioners)?;
        }
        done?;
        if config.binding != idp::Binding::Identifier {
            eprintln!(
                "The IdP will use these identifiers once {} says `binding = \"identifier\"`.",
                self.config.display()
            );
        }
        let failures = patients.failed.len() + practitioners.failed.len();
        ensure!(
            failures == 0,
            "{failures} could not be updated; run it again once the cause is mended"
        );
        Ok(())
    }

    async fn enrol(&self, directory: &Directory, kind: Kind, report: &mut Report) -> Result<()> {
        let name = kind.resource_type();
        let reading = counter(format!("reading {name}s"));
        let plan = directory.plan(kind, |count| reading.inc(count as u64)).await?;
        reading.finish_and_clear();
        let skipped = |id: &str, why| Skipped { resource: format!("{name}/{id}"), why };
        report.skipped.extend(plan.skipped.into_iter().map(|(id, why)| skipped(&id, why)));
        report.already_enrolled = plan.already;
        if self.dry_run {
            report.enrolled = plan.to_enrol.len();
            return Ok(());
        }
        let add = async |(id, expected): &(String, Vec<_>)| {
            directory.add_local_ids(kind, id, expected).await
        };
        update_all(format!("enrolling {name}s"), &plan.to_enrol, add, |(id, _), outcome| {
            match outcome {
                Ok(Ok(true)) => report.enrolled += 1,
                Ok(Ok(false)) => report.already_enrolled += 1,
                Ok(Err(why)) => report.skipped.push(skipped(id, why)),
                Err(problem) => report.failed.push((format!("{name}/{id}"), problem.message)),
            }
        })
        .await
    }

    fn report(&self, patients: &Report, practitioners: &Report) -> Result<()> {
        if self.json {
            return print(
                json!({"dry_run": self.dry_run, "patients": patients, "practitioners": practitioners}),
            );
        }
        for (name, report) in [("patients", patients), ("practitioners", practitioners)] {
            for Skipped { resource, why } in &report.skipped {
                match why {
                    Skip::Duplicate { with } => print(format_args!(
                        "skipped {resource}: {why} (Patient/{})",
                        with.join(", Patient/")
                    ))?,
                    _ => print(format_args!("skipped {resource}: {why}"))?,
                }
            }
            report.failed.iter().try_for_each(|(resource, problem)| {
                print(format_args!("failed {resource}: {problem}"))
            })?;
            let verb = if self.dry_run { "would be enrolled" } else { "enrolled" };
            let (skipped, failed) = (report.skipped.len(), report.failed.len());
            print(format_args!(
                "{name}: {} {verb}, {} already enrolled, {skipped} skipped, {failed} failed",
                report.enrolled, report.already_enrolled
            ))?;
        }
        Ok(())
    }
}

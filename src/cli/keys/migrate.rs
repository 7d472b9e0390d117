//! `crossward keys migrate`.

use anyhow::{Result, ensure};
use serde_json::json;
use std::collections::BTreeMap;

use super::{Keys, has, id_binding_advice, waiting};
use crate::cli::print;
use crate::cli::updates::{counter, update_all};
use crate::idp::keys::{Dependant, Scope};

/// How many there are of each type, as in `3 Patient, 1 Observation`.
pub(super) fn by_type<'d>(dependants: impl IntoIterator<Item = &'d Dependant>) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    dependants
        .into_iter()
        .for_each(|dependant| *counts.entry(dependant.type_name).or_default() += 1);
    counts.iter().map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
}

impl Keys {
    pub(super) async fn migrate(&self, dry_run: bool) -> Result<()> {
        let file = self.file();
        // Held throughout, so that the key that IDs are moved to stays the primary.
        let (_locked, (keyring, _)) = (file.lock(waiting)?, file.read()?);
        let (primary, directory) = (keyring.primary(), self.directory(&keyring)?);
        if !dry_run {
            self.require(&format!("lacks key {primary}"), |loaded| has(loaded, &keyring, primary))
                .await?;
        }
        let people = match self.store().await? {
            None => 0,
            Some(store) if dry_run => {
                store.lease().await?.read().count_under(None, &keyring).await?
            }
            Some(store) => store.rekey(&keyring).await?,
        };
        let mut scope = Scope::of(
            keyring.fingerprints().into_keys().filter(|version| *version != primary).collect(),
        );
        let reading = counter("reading resources".into());
        let dependants =
            directory.dependants(&mut scope, |count| reading.inc(count as u64)).await?;
        drop(reading);
        let (fixed, movable): (Vec<_>, Vec<_>) =
            dependants.into_iter().partition(|dependant| dependant.is_fixed);

        let (mut moved, mut failed) = (if dry_run { movable.len() } else { 0 }, Vec::new());
        let migrate = async |dependant: &Dependant| directory.migrate(dependant, &scope).await;
        let done = update_all(
            "migrating".into(),
            if dry_run { &[] } else { &movable },
            migrate,
            |dependant, outcome| match outcome {
                Ok(()) => moved += 1,
                Err(problem) => failed
                    .push((format!("{}/{}", dependant.type_name, dependant.id), problem.message)),
            },
        );
        let done = done.await;

        if self.json {
            print(
                json!({"dry_run": dry_run, "primary": primary, "migrated": moved, "people_in_database": people, "fixed_by_id_binding": fixed.len(), "failed": failed}),
            )?;
        } else {
            failed.iter().try_for_each(|(resource, problem)| {
                print(format_args!("failed {resource}: {problem}"))
            })?;
            let (verb, kinds) =
                (if dry_run { "would be moved" } else { "moved" }, by_type(&movable));
            let kinds = if moved == movable.len() && moved > 0 {
                format!(" ({kinds})")
            } else {
                String::new()
            };
            print(format_args!(
                "{moved} resources {verb} to key {primary}{kinds}, {} failed",
                failed.len()
            ))?;
            if people > 0 {
                print(format_args!(
                    "{people} people in the IdP's database {verb} to key {primary}"
                ))?;
            }
        }
        if !fixed.is_empty() {
            eprintln!("An older key must stay: {}.", id_binding_advice(fixed.len()));
        }
        done?;
        ensure!(
            failed.is_empty(),
            "{} could not be updated; run it again once the cause is mended",
            failed.len()
        );
        Ok(())
    }
}

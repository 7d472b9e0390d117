//! `crossward keys retire`.

use anyhow::{Context as _, Result, ensure};

use super::migrate::by_type;
use super::{Keys, has, id_binding_advice, waiting};
use crate::cli::updates::counter;
use crate::config::read_text;
use crate::id::Keyring;
use crate::idp::keys::{Draft, Scope};

impl Keys {
    pub(super) async fn retire(&self, version: u8) -> Result<()> {
        let file = self.file();
        let (locked, (keyring, text)) = (file.lock(waiting)?, file.read()?);
        let primary = keyring.primary();
        ensure!(keyring.fingerprints().contains_key(&version), "the keyring has no key {version}");
        ensure!(
            version != primary,
            "key {version} is the primary; run `keys rotate` and `keys promote` first"
        );
        // Asked first: a replica that still issues could add a dependant behind the search.
        self.require(&format!("does not yet issue with key {primary}"), |loaded| {
            loaded.primary == primary && has(loaded, &keyring, primary)
        })
        .await?;

        let reading = counter("reading resources".into());
        let dependants = self
            .directory(&keyring)?
            .dependants(&mut Scope::of(vec![version]), |count| reading.inc(count as u64))
            .await;
        let dependants = dependants.with_context(|| {
            format!("key {version} stays, since what depends on it cannot be seen")
        })?;
        drop(reading);
        let (fixed, movable): (Vec<_>, Vec<_>) =
            dependants.iter().partition(|dependant| dependant.is_fixed);
        let mut obstacles = self.in_policies(&keyring, version)?;
        obstacles.extend((!fixed.is_empty()).then(|| id_binding_advice(fixed.len())));
        obstacles.extend((!movable.is_empty()).then(|| {
            format!(
                "records hold its IDs ({}); run `keys migrate`",
                by_type(movable.iter().copied())
            )
        }));
        // An IdP has just answered, so it has a database somewhere.
        let store = self.store().await?.with_context(|| {
            format!(
                "key {version} stays, since the IdP's database is not here; run this where it is"
            )
        })?;
        let people = store.lease().await?.read().count_under(Some(version), &keyring).await?;
        obstacles.extend((people > 0).then(|| {
            format!("the IdP's database knows {people} people by it; run `keys migrate`")
        }));
        ensure!(
            obstacles.is_empty(),
            "key {version} is still needed:\n- {}",
            obstacles.join("\n- ")
        );

        let mut draft = Draft::of(&text)?;
        draft.remove(version)?;
        locked.write(&draft.text())?;
        eprintln!(
            "Key {version} is removed, and its IDs no longer resolve. Give the keyring to every replica."
        );
        Ok(())
    }

    fn in_policies(&self, keyring: &Keyring, version: u8) -> Result<Vec<String>> {
        let Some(path) = self.config.policies.as_ref().map(|path| path.relative()) else {
            return Ok(Vec::new());
        };
        let text = read_text(&path)?;
        let lines = text
            .lines()
            .zip(1..)
            .filter(|(line, _)| keyring.find_in(line).any(|(_, _, id, _)| id.version() == version));
        Ok(lines
            .map(|(_, number)| {
                format!(
                    "a policy names a person by it, at {} line {number}; put their new ID there",
                    path.display()
                )
            })
            .collect())
    }
}

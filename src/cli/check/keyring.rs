//! Whether the keyring on disk is the one in use. Any other would orphan every record at the next start.

use anyhow::Result;

use super::Finding;
use crate::id::Keyring;
use crate::idp::Config;
use crate::idp::keys::{Answer, Replicas};
use crate::idp::store::Store;
use crate::protocol::federation::Context;
use crate::protocol::messages::LoadedKeys;

const RESTORE: &str = "restore the keyring that was in use; see keys.md.";

pub(super) async fn against_database(keyring: &Keyring, store: &Store) -> Result<Finding> {
    Ok(match store.lease().await?.read().first_unusable_key(keyring).await? {
        None => Finding::ok("keyring", "it has each key that the database needs"),
        Some(version) => Finding::failed(
            "keyring",
            format_args!("it lacks the key {version} under which the database has people"),
            format_args!("Before the IdP next starts, {RESTORE}"),
        ),
    })
}

/// A replica that does not say is passed over: it may not have been started yet.
pub(super) async fn against_replicas(
    keyring: &Keyring,
    config: &Config,
    context: &Context,
) -> Result<Vec<Finding>> {
    let is_same = |loaded: &LoadedKeys| {
        let keys = loaded.keys.iter().map(|key| (key.version, key.fingerprint.clone()));
        loaded.primary == keyring.primary() && keyring.fingerprints() == keys.collect()
    };
    let judge = |(url, answer)| match answer {
        Answer::Ready => Some(Finding::ok("keyring", format_args!("the replica at {url} has it"))),
        Answer::Behind => Some(Finding::failed(
            "keyring",
            format_args!("the replica at {url} has other keys, or another primary"),
            format_args!("In a rotation, give it this keyring. Otherwise {RESTORE}"),
        )),
        Answer::Unreachable | Answer::Unclear(_) => None,
    };
    Ok(Replicas::new(config, context)?.ask(is_same).await.into_iter().filter_map(judge).collect())
}

//! Counts the practitioners translated under each grant, so that a grant for one
//! record cannot be used to map the hospital's staff. Each replica counts for itself.

use rustc_hash::{FxBuildHasher, FxHashMap};
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::{Mutex, PoisonError};

use crate::protocol::Time;
use crate::protocol::grant::Proof;

/// Counts by expiry, and then by 32 bits of the grant's random id, since a busy IdP has a hundred
/// thousand. Two grants that are alike in both share a count, which can only refuse sooner.
#[derive(Default)]
pub(super) struct Quota(Mutex<BTreeMap<Time, FxHashMap<u32, u32>>>);

impl Quota {
    /// Counts `more` against the grant, unless that would pass `limit`.
    pub(super) fn take(&self, proof: &Proof, more: usize, limit: usize, now: Time) -> bool {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(expired) = counts.first_entry().filter(|entry| *entry.key() <= now) {
            expired.remove();
        }
        let tag = FxBuildHasher.hash_one(&proof.jti) as u32;
        let count = counts.entry(proof.exp).or_default().entry(tag).or_default();
        let total = Some(*count as usize + more).filter(|total| *total <= limit);
        total.and_then(|total| u32::try_from(total).ok()).map(|total| *count = total).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_grant_is_counted_apart_and_forgotten_once_it_has_expired() {
        let grant = |jti: &str, exp| Proof {
            iss: String::new(),
            jti: jti.into(),
            exp,
            caller: String::new(),
            gateway: String::new(),
            session: None,
        };
        let (quota, first, second) = (Quota::default(), grant("a", 600), grant("b", 600));
        let taken = [(&first, 7), (&first, 4), (&second, 10), (&first, 3), (&first, 1)]
            .map(|(grant, more)| quota.take(grant, more, 10, 599));
        assert_eq!(taken, [true, false, true, true, false]);
        assert!(quota.take(&grant("c", 1200), 1, 10, 600));
        assert_eq!(Vec::from_iter(quota.0.lock().unwrap().keys().copied()), [1200]);
    }
}

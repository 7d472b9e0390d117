//! Counts the practitioners translated under each grant, so that a grant for one
//! record cannot be used to map the hospital's staff. Each replica counts for itself.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use crate::protocol::Time;
use crate::protocol::grant::Proof;

/// Counts by expiry and grant id. It holds nothing about a person.
#[derive(Default)]
pub(super) struct Quota(Mutex<BTreeMap<(Time, String), usize>>);

impl Quota {
    /// Counts `more` against the grant, unless that would pass `limit`.
    pub(super) fn take(&self, proof: &Proof, more: usize, limit: usize, now: Time) -> bool {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(expired) = counts.first_entry().filter(|entry| entry.key().0 <= now) {
            expired.remove();
        }
        let count = counts.entry((proof.exp, proof.jti.clone())).or_default();
        let fits = *count + more <= limit;
        *count += if fits { more } else { 0 };
        fits
    }
}

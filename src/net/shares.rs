//! Divides a fixed number of places, so that nobody can take them all.
//!
//! Each party may hold as many as are still free. One alone gets half, and however
//! many are greedy, a newcomer finds as much room as each of them holds.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub(crate) struct Shares {
    hasher: RandomState,
    /// How many places are held in all, and by each party.
    held: Mutex<(usize, HashMap<u64, usize>)>,
}

/// One place, until it is dropped.
pub(crate) struct Place(Arc<Shares>, u64);

impl Shares {
    fn held(&self) -> MutexGuard<'_, (usize, HashMap<u64, usize>)> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn take(self: &Arc<Self>, party: impl Hash, capacity: usize) -> Option<Place> {
        let party = self.hasher.hash_one(party);
        let (total, parties) = &mut *self.held();
        let own = parties.get(&party).copied().unwrap_or(0);
        (own + *total < capacity).then(|| {
            *total += 1;
            parties.insert(party, own + 1);
            Place(self.clone(), party)
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let (total, parties) = &mut *self.0.held();
        *total -= 1;
        if let Some(own @ 2..) = parties.remove(&self.1) {
            parties.insert(self.1, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_party_leaves_room_for_the_next_and_gives_all_back() {
        let shares = Arc::<Shares>::default();
        let all = |party| Vec::from_iter(std::iter::from_fn(|| shares.take(party, 16)));
        assert_eq!([1, 2, 3, 4, 5, 6].map(all).each_ref().map(Vec::len), [8, 4, 2, 1, 1, 0]);
        assert_eq!(*shares.held(), (0, HashMap::new()));
    }
}

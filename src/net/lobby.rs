//! The connections that have shown no certificate. When there are too many the oldest goes, so
//! that holding connections open keeps nobody else out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::oneshot;

#[derive(Default)]
pub(super) struct Lobby(Mutex<(u64, BTreeMap<u64, oneshot::Sender<()>>)>);

pub(super) struct Seat {
    lobby: Arc<Lobby>,
    number: u64,
    /// Ends when the seat is needed for another.
    pub(super) lost: oneshot::Receiver<()>,
}

impl Lobby {
    fn seats(&self) -> MutexGuard<'_, (u64, BTreeMap<u64, oneshot::Sender<()>>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn enter(self: &Arc<Self>, capacity: usize) -> Seat {
        let ((sender, lost), (last, seats)) = (oneshot::channel(), &mut *self.seats());
        if seats.len() >= capacity {
            seats.pop_first();
        }
        *last += 1;
        seats.insert(*last, sender);
        Seat { lobby: self.clone(), number: *last, lost }
    }

    /// Says whether there was anyone.
    pub(super) fn turn_out_oldest(&self) -> bool {
        self.seats().1.pop_first().is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.seats().1.remove(&self.number);
    }
}

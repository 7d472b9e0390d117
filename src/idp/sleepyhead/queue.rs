//! The queue of events that wait to be relayed: so many notifiers, room for so many events in
//! all, and the urgent first. An event is acknowledged only after its turn, so one that is turned
//! away is not lost: its sender is told to send it again.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::oneshot;

#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub(crate) notifiers: usize,
    /// It counts the events that are being served too, as K does in M/M/c/K.
    pub(crate) capacity: usize,
}

#[derive(Default)]
pub(crate) struct Queue(Mutex<Line>);

#[derive(Default)]
struct Line {
    serving: usize,
    notifiers: usize,
    arrivals: u64,
    /// By urgency, and then by arrival.
    waiting: BTreeMap<(u8, u64), oneshot::Sender<Turn>>,
}

/// A notifier, until it is dropped.
pub(crate) struct Turn(Option<Arc<Queue>>);

impl Queue {
    fn line(&self) -> MutexGuard<'_, Line> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a notifier. Urgency 0 goes first. `None` if the queue is full, or a more urgent event has taken this one's place.
    pub(crate) async fn enter(self: &Arc<Self>, urgency: u8, size: Size) -> Option<Turn> {
        let (sender, turn) = oneshot::channel();
        {
            let mut line = self.line();
            let is_full = |line: &Line| line.serving + line.waiting.len() >= size.capacity;
            if is_full(&line) {
                line.waiting.retain(|_, sender| !sender.is_closed());
            }
            if is_full(&line) {
                line.waiting.last_entry().filter(|last| last.key().0 > urgency)?.remove();
            }
            (line.arrivals, line.notifiers) = (line.arrivals + 1, size.notifiers);
            let place = (urgency, line.arrivals);
            line.waiting.insert(place, sender);
            self.serve(&mut line);
        }
        turn.await.ok()
    }

    fn serve(self: &Arc<Self>, line: &mut Line) {
        while line.serving < line.notifiers {
            let Some((_, next)) = line.waiting.pop_first() else { return };
            match next.send(Turn(Some(self.clone()))) {
                Ok(()) => line.serving += 1,
                // Its sender has gone. Dropped as it is, the turn would take the lock again.
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(queue) = self.0.take() {
            let mut line = queue.line();
            line.serving -= 1;
            queue.serve(&mut line);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_urgent_go_first_and_a_full_queue_turns_away_the_least_urgent() {
        let (queue, size) = (Arc::<Queue>::default(), Size { notifiers: 1, capacity: 4 });
        let enter = |urgency| {
            let mut waiting = Box::pin(queue.enter(urgency, size));
            let at_once = (&mut waiting).now_or_never();
            (waiting, at_once)
        };
        let (_, served) = enter(3);
        let [(mut first, _), (mut second, _), (mut urgent, _), (_, turned_away)] =
            [3, 3, 1, 3].map(enter);
        assert!(matches!(turned_away, Some(None)));
        let (mut ending, _) = enter(0);
        assert!(matches!((&mut second).now_or_never(), Some(None)));

        let mut turn = served.flatten();
        for next in [&mut ending, &mut urgent, &mut first] {
            assert!(turn.is_some() && next.now_or_never().is_none());
            drop(turn);
            turn = next.now_or_never().flatten();
        }
        // Those whose senders have gone hold neither a place nor a notifier.
        drop([3, 3, 3].map(enter));
        let (mut last, at_once) = enter(3);
        drop(turn);
        assert!(at_once.is_none() && (&mut last).now_or_never().flatten().is_some());
    }
}

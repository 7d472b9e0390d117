//! The M/M/c/K queue, by which a hospital sizes its relay of events.
//!
//! The textbook formulas have c! and rho to the K, which overflow, and 1 - rho as a divisor. So the states
//! below c come from Erlang's recurrence, and those above from sums whose terms are never more than 1.

pub(crate) mod chart;

#[derive(Clone, Copy)]
pub(crate) struct Model {
    /// Of messages: events times subscribers.
    pub(crate) arrivals: f64,
    /// Of one notifier.
    pub(crate) service_rate: f64,
    pub(crate) notifiers: u32,
    /// No less than the notifiers, since it counts what they are serving.
    pub(crate) capacity: u64,
}

pub(crate) struct Figures {
    /// How many messages there are, and how many of those wait.
    pub(crate) l: f64,
    pub(crate) lq: f64,
    /// How long one is there, and how long it waits.
    pub(crate) w: f64,
    pub(crate) wq: f64,
    pub(crate) p_drop: f64,
}

impl Figures {
    /// The paper's equation 18.
    pub(crate) fn messages(&self) -> f64 {
        6.0 + 2.0 * self.l
    }
}

/// For j below `count`, the sums of x^j and of j x^j; and x^count.
fn geometric(x: f64, count: u64) -> (f64, f64, f64) {
    let (mut plain, mut weighted, mut n) = (0.0, 0.0, 0.0);
    for bit in (0..u64::BITS - count.leading_zeros()).rev() {
        let power = x.powf(n);
        (plain, weighted, n) =
            (plain * (1.0 + power), weighted + power * (weighted + n * plain), 2.0 * n);
        if count >> bit & 1 == 1 {
            let power = x.powf(n);
            (plain, weighted, n) = (plain + power, weighted + n * power, n + 1.0);
        }
    }
    (plain, weighted, x.powf(n))
}

impl Model {
    /// For 1, 2, 3 notifiers and so on, with no room to wait: the chance that all are busy, and that one is free.
    fn erlang(self) -> impl Iterator<Item = (u32, (f64, f64))> {
        let load = self.arrivals / self.service_rate;
        (1..=u32::MAX).scan(1.0, move |busy, c| {
            let (lost, all) = (load * *busy, f64::from(c) + load * *busy);
            *busy = lost / all;
            Some((c, (*busy, f64::from(c) / all)))
        })
    }

    pub(crate) fn figures(self) -> Figures {
        let chances = self.erlang().take(self.notifiers as usize).last();
        self.given(chances.map_or((1.0, 0.0), |(_, chances)| chances))
    }

    fn given(self, (busy, free): (f64, f64)) -> Figures {
        let load = self.arrivals / self.service_rate;
        let (rho, places) =
            (load / f64::from(self.notifiers), self.capacity.saturating_sub(self.notifiers.into()));
        // The weights of the states with room and of the full one, and of all by how many wait.
        let (open, full, waiting) = if rho <= 1.0 {
            let (plain, weighted, last) = geometric(rho, places);
            (free + busy * plain, busy * last, busy * (weighted + places as f64 * last))
        } else {
            // Counted down from the full state.
            let (plain, weighted, first) = geometric(1.0 / rho, places);
            (free * first + busy * plain / rho, busy, busy * (places as f64 * plain - weighted))
        };
        let (lq, admitted) = (waiting / (open + full), open / (open + full));
        let wq = if lq == 0.0 { 0.0 } else { lq / (self.arrivals * admitted) };
        Figures {
            l: lq + load * admitted,
            lq,
            w: wq + 1.0 / self.service_rate,
            wq,
            p_drop: full / (open + full),
        }
    }

    /// The fewest notifiers, of at most `most`, that turn away no more than this share.
    pub(crate) fn fewest_notifiers(self, loss: f64, most: u32) -> Option<u32> {
        // Fewer than this could not carry what is admitted, however long the queue.
        let least = self.arrivals / self.service_rate * (1.0 - loss) - 1.0;
        let candidates =
            self.erlang().take_while(|(c, _)| *c <= most && u64::from(*c) <= self.capacity);
        let mut candidates = candidates.filter(|(c, _)| f64::from(*c) >= least);
        candidates
            .find(|&(notifiers, chances)| Self { notifiers, ..self }.given(chances).p_drop <= loss)
            .map(|(c, _)| c)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn model(arrivals: f64, service_rate: f64, notifiers: u32, capacity: u64) -> Model {
        Model { arrivals, service_rate, notifiers, capacity }
    }

    /// State by state, in logarithms.
    fn summed(model: Model) -> [f64; 3] {
        let (c, load) = (u64::from(model.notifiers), model.arrivals / model.service_rate);
        let mut logs = vec![0.0];
        (1..=model.capacity)
            .for_each(|n| logs.push(logs[n as usize - 1] + (load / n.min(c) as f64).ln()));
        let top = logs.iter().copied().fold(f64::MIN, f64::max);
        let mean = |of: &dyn Fn(u64) -> u64| {
            (0..).zip(&logs).map(|(n, log)| of(n) as f64 * (log - top).exp()).sum::<f64>()
        };
        [mean(&|n| n), mean(&|n| n.saturating_sub(c)), mean(&|n| u64::from(n == model.capacity))]
            .map(|sum| sum / mean(&|_| 1))
    }

    #[test]
    fn the_figures_are_those_of_the_states_at_any_utilisation_and_size() {
        assert_eq!(format!("{:.4}", model(3.0, 0.8, 5, 100).figures().l), "5.1354");
        for (c, k) in [(1, 1), (1, 9), (5, 5), (5, 100), (500, 2000), (3000, 40_000)] {
            for rho in [0.001, 0.75, 1.0 - 1e-12, 1.0, 1.0 + 1e-12, 1.01, 50.0] {
                let model = model(rho * f64::from(c) * 0.8, 0.8, c, k);
                let Figures { l, lq, w, wq, p_drop } = model.figures();
                let admitted = model.arrivals * (1.0 - p_drop);
                let [summed_l, summed_lq, summed_drop] = summed(model);
                for (ours, theirs) in [
                    (l, summed_l),
                    (lq, summed_lq),
                    (p_drop, summed_drop),
                    (w * admitted, l),
                    (wq * admitted, lq),
                ] {
                    assert!(
                        (ours - theirs).abs() <= 1e-6 * theirs + 1e-290,
                        "{c} {k} {rho}: {ours} {theirs}"
                    );
                }
            }
        }
        assert_eq!(model(1.0, 1.0, 1, 1 << 50).figures().l.round(), (1u64 << 49) as f64);
    }

    #[test]
    fn the_fewest_notifiers_just_meet_the_target() {
        let fewest = model(30.0, 0.8, 1, 100).fewest_notifiers(1e-6, 1000).unwrap();
        assert!(
            summed(model(30.0, 0.8, fewest, 100))[2] <= 1e-6
                && summed(model(30.0, 0.8, fewest - 1, 100))[2] > 1e-6
        );
        assert_eq!(model(30.0, 0.8, 1, 20).fewest_notifiers(0.01, 1000), None);
    }
}

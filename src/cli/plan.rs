//! `crossward plan`.

use anyhow::{Context as _, Result, ensure};
use clap::{Args, value_parser};
use serde_json::json;
use std::path::PathBuf;

use super::print;
use crate::plan::{Model, chart};

/// The figures take one step for each.
const MOST_NOTIFIERS: u32 = 10_000_000;

#[derive(Args)]
#[command(after_help = "Rates are per any one unit of time, and W and Wq are in that unit.")]
pub(super) struct Plan {
    /// Events per unit of time
    #[arg(long, value_name = "L", allow_negative_numbers = true)]
    arrivals: f64,
    /// Messages that one notifier serves per unit of time
    #[arg(long, value_name = "M", allow_negative_numbers = true)]
    service_rate: f64,
    #[arg(long, value_name = "C", value_parser = value_parser!(u32).range(1..=i64::from(MOST_NOTIFIERS)))]
    notifiers: u32,
    /// The most messages in the system, those being served included
    #[arg(long, value_name = "K")]
    capacity: u64,
    /// Each event makes one message for each
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    subscribers: u32,
    /// The share of messages that may be turned away, for which it suggests the fewest notifiers
    #[arg(long, value_name = "P", default_value_t = 0.001, allow_negative_numbers = true)]
    loss_target: f64,
    /// Draw messages against arrivals, for one to seven times the notifiers, into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Plan {
    pub(super) fn run(self) -> Result<()> {
        let Self { service_rate, notifiers, capacity, loss_target, .. } = self;
        ensure!((0.0..=1e100).contains(&self.arrivals), "--arrivals must be a number from 0 up");
        ensure!(
            (1e-100..=1e100).contains(&service_rate),
            "--service-rate must be a number above 0"
        );
        ensure!(
            capacity >= notifiers.into(),
            "--capacity counts the messages being served too, so it cannot be less than --notifiers"
        );
        ensure!(loss_target > 0.0 && loss_target < 1.0, "--loss-target must be between 0 and 1");
        let model = Model {
            arrivals: self.arrivals * f64::from(self.subscribers),
            service_rate,
            notifiers,
            capacity,
        };
        if let Some(path) = &self.svg {
            std::fs::write(path, chart::svg(model, self.subscribers))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let (figures, fewest) =
            (model.figures(), model.fewest_notifiers(loss_target, MOST_NOTIFIERS));
        let rows = [
            ("L", figures.l, "messages in the system"),
            ("Lq", figures.lq, "of those, waiting"),
            ("W", figures.w, "time in the system"),
            ("Wq", figures.wq, "of that, waiting"),
            ("p_drop", figures.p_drop, "share turned away"),
            ("messages", figures.messages(), "SIP messages, 6 + 2L"),
            (
                "utilisation",
                model.arrivals / service_rate / f64::from(notifiers),
                "of the notifiers, as offered",
            ),
        ];
        if self.json {
            let more = [("loss_target", json!(loss_target)), ("fewest_notifiers", json!(fewest))];
            return print(serde_json::Value::from_iter(
                rows.map(|(name, figure, _)| (name, json!(figure))).into_iter().chain(more),
            ));
        }
        for (name, figure, meaning) in rows {
            let figure = if figure == 0.0 || figure >= 0.001 {
                format!("{figure:.4}")
            } else {
                format!("{figure:.3e}")
            };
            print(format_args!("{name:11} {figure:>12}  {meaning}"))?;
        }
        match fewest {
            Some(count) => print(format_args!(
                "The fewest notifiers for a loss of {loss_target} or less: {count}"
            )),
            None => print(format_args!(
                "No number of notifiers keeps the loss to {loss_target} at this capacity"
            )),
        }
    }
}

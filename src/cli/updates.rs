//! Long jobs: progress on a terminal, and many updates of a repository.

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::protocol::messages::Problem;

const AT_ONCE: usize = 4;
/// After this many failures in a row, the repository is taken to be down.
const GIVE_UP_AFTER: usize = 20;

/// Drawn only if standard error is a terminal, and cleared when it is dropped.
pub(super) fn progress(length: Option<u64>, what: String, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    length
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_message(what)
        .with_finish(ProgressFinish::AndClear)
}

pub(super) fn counter(what: String) -> ProgressBar {
    progress(None, what, "{msg} {human_pos}")
}

/// Runs `update` on each item, a few at once, and gives `report` each outcome.
pub(super) async fn update_all<I, T>(
    what: String,
    items: &[I],
    update: impl AsyncFn(&I) -> Result<T, Problem>,
    mut report: impl FnMut(&I, Result<T, Problem>),
) -> Result<()> {
    let (bar, mut failures) = (
        progress(
            Some(items.len() as u64),
            what,
            "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left",
        ),
        0,
    );
    let mut outcomes = std::pin::pin!(
        stream::iter(items).map(async |item| (item, update(item).await)).buffer_unordered(AT_ONCE)
    );
    while let Some((item, outcome)) = outcomes.next().await {
        failures = if outcome.is_ok() { 0 } else { failures + 1 };
        report(item, outcome);
        bar.inc(1);
        ensure!(
            failures < GIVE_UP_AFTER,
            "{GIVE_UP_AFTER} updates in a row failed; run it again once the cause is mended"
        );
    }
    Ok(())
}

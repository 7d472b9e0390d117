//! `crossward audit review`.

use anyhow::{Context as _, Result, anyhow};
use clap::Args;
use serde_json::{Value, json};
use std::collections::BTreeSet;

use super::output::{as_json, cell, for_terminal};
use super::{Common, Trail};
use crate::cli::print;
use crate::idp::scrub;
use crate::idp::store::{Entry, Filter, Outcome, StoreError};
use crate::net::now;

#[derive(Args)]
pub(in crate::cli) struct Review {
    #[command(flatten)]
    common: Common,
    /// Clear these, by their numbers in the list. That lifts their suspensions
    #[arg(long, value_name = "NUMBER", num_args = 1..)]
    clear: Vec<i64>,
    /// Who clears them [default: the login name]
    #[arg(long, value_name = "NAME", requires = "clear")]
    officer: Option<String>,
    /// Why, for the audit trail
    #[arg(long, value_name = "TEXT", requires = "clear")]
    note: Option<String>,
}

impl Review {
    pub(super) async fn run(self) -> Result<()> {
        let trail = Trail::open(&self.common.config).await?;
        if !self.clear.is_empty() {
            return self.clear(&trail).await;
        }
        let (open, mut items) = (trail.store.lease().await?.read().findings().await?, Vec::new());
        for (entry, suspends) in open {
            items.push(describe(&trail, trail.under_primary(entry), suspends).await?);
        }
        if self.common.json {
            return print(json!(items));
        }
        for item in &items {
            let effect =
                if item.get("suspends") == Some(&json!(true)) { ", suspended" } else { "" };
            print(format_args!(
                "{} {}: {}{effect}",
                cell(item, "kind"),
                cell(item, "id"),
                cell(item, "purpose")
            ))?;
            for name in [
                "time",
                "cause",
                "requester",
                "name",
                "role",
                "caller",
                "department",
                "patient",
                "reasons",
                "resources",
            ] {
                let text = for_terminal(&cell(item, name));
                if !text.is_empty() {
                    print(format_args!("  {name:11} {text}"))?;
                }
            }
        }
        eprintln!(
            "{} open{}",
            items.len(),
            if items.is_empty() { "" } else { "; clear one with --clear NUMBER" }
        );
        Ok(())
    }

    async fn clear(self, trail: &Trail) -> Result<()> {
        let login = || {
            ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok())
        };
        let officer = self.officer.or_else(login).filter(|name| !name.trim().is_empty());
        let clean = |text: String| scrub(&text, &trail.directory.systems, &[]);
        let (officer, note) =
            (clean(officer.context("say who clears it, with --officer")?), self.note.map(clean));
        let numbers = Vec::from_iter(BTreeSet::from_iter(self.clear));
        let result = json!({"cleared": numbers});
        let cleared = trail.store.write(|mut change| {
            Box::pin(async move { change.clear(&numbers, &officer, note.as_deref(), now()).await })
        });
        cleared
            .await?
            .map_err(|number| anyhow!("{number} is not an open finding, so nothing was cleared"))?;
        if self.common.json {
            print(result)
        } else {
            print(format_args!("cleared {}", cell(&result, "cleared")))
        }
    }
}

/// The record that raised it, with all the reasons given and all the resources read in its session.
async fn describe(trail: &Trail, entry: Entry, suspends: bool) -> Result<Value> {
    let (mut reasons, mut resources) = (BTreeSet::new(), BTreeSet::new());
    let filter = Filter {
        patient: entry.record.patient.clone(),
        requester: entry.record.requester.clone(),
        ..Filter::default()
    };
    let gather = |Entry { record, .. }| {
        if record.session == entry.record.session && record.outcome == Some(Outcome::Permit) {
            reasons.extend(record.terms.reason);
            resources.extend(record.resources);
        }
        Ok::<_, StoreError>(())
    };
    trail.store.lease().await?.read().each(&filter, 0, gather).await?;
    let mut item = as_json(&entry);
    let more = [
        ("id", json!(entry.seq)),
        ("suspends", json!(suspends)),
        ("reasons", json!(reasons)),
        ("resources", json!(resources)),
    ];
    item.as_object_mut()
        .into_iter()
        .for_each(|item| item.extend(more.clone().map(|(name, value)| (name.into(), value))));
    Ok(item)
}

//! `/all/fhir`: one search, put to every context at once.
//!
//! Each context decides for itself. One that refuses adds nothing, as one with no record
//! adds nothing, so no answer can claim to be complete.

use futures_util::future::join_all;
use http::StatusCode;
use serde_json::json;
use std::sync::Arc;
use std::time::Duration;

use super::Gateway;
use super::format::{Wants, fhir, into_json};
use super::refusal::Refusal;
use super::release::Share;
use super::route::{Routed, Task};
use super::step::{Next, Outcome};
use crate::fhir::bundle::Joiner;
use crate::fhir::outcome::warning_entry;
use crate::fhir::tree::{Edits, Tree};
use crate::protocol::page::Cursor;

/// The extension by which an entry names its context.
const SOURCE: &str = "urn:crossward:source";

pub(super) async fn everywhere(
    gateway: Arc<Gateway>,
    routed: Routed,
    next: impl Next<Routed>,
) -> Outcome {
    if routed.target.is_some() {
        return next.run(routed).await;
    }
    let places: Vec<(String, Option<Cursor>)> = match &routed.link {
        Some(link) => link.cursors.clone(),
        None => gateway.repositories.keys().map(|name| (name.clone(), None)).collect(),
    };
    let answers =
        join_all(places.iter().map(|(name, _)| ask(&gateway, &routed, name, &next))).await;

    let (mut entries, mut warnings, mut later) = (Vec::new(), Vec::new(), Vec::new());
    let (mut matches, mut last_share, mut sources) = (0, None, Vec::new());
    for ((name, cursor), answer) in places.into_iter().zip(answers) {
        match answer {
            // A context's page is taken whole, or asked for again with the next.
            Ok((share, _)) if !share.is_count && matches + share.matches > share.page_size => {
                later.push((name, cursor))
            }
            Ok((share, bundle)) => {
                entries.extend(marked_entries(&bundle, &name)?);
                matches += share.matches;
                sources.extend((share.matches > 0).then(|| name.clone()));
                later.extend(share.next.clone().map(|cursor| (name, Some(cursor))));
                last_share = Some(share);
            }
            Err(refusal) if !refusal.is_at_target => return Err(refusal),
            Err(refusal) if refusal.status == StatusCode::FORBIDDEN => {}
            Err(refusal) => warnings.push(warning_entry(
                refusal.issue_type(),
                &format!("{name} is missing from these results: {refusal}"),
            )),
        }
    }
    routed.caller.held.keep_only(&sources);
    warnings.push(warning_entry("incomplete", "results may be incomplete: each hospital decides what it shows, and one that refuses looks like one with nothing"));

    let mut out = Joiner::bundle("searchset");
    if last_share.as_ref().is_some_and(|share| share.is_count)
        || (last_share.is_none()
            && routed.asked().parameters.contains(&("_summary".into(), "count".into())))
    {
        out.push_new("total", &json!(matches));
    }
    out.push_new("link", &json!({"relation": "self", "url": routed.self_link(&gateway)}));
    if let Some(share) = last_share.filter(|_| !later.is_empty()) {
        out.push_new(
            "link",
            &json!({"relation": "next", "url": routed.page_link(&gateway, share.holder, later)?}),
        );
    }
    entries.iter().for_each(|entry| out.push_text("entry", entry));
    warnings.iter().for_each(|warning| out.push_new("entry", warning));
    Ok(fhir(out.finish()))
}

async fn ask(
    gateway: &Gateway,
    routed: &Routed,
    name: &str,
    next: &impl Next<Routed>,
) -> Result<(Share, String), Refusal> {
    let target = Some(
        gateway.federation.context(name).ok_or_else(|| Refusal::refused().at_target())?.clone(),
    );
    let answer = async {
        let response = next
            .run(Routed { target, wants: Wants::PART, task: Task::Share, ..routed.clone() })
            .await?;
        let (mut head, bundle) = into_json(response, usize::MAX).await?.into_parts();
        Ok((
            head.extensions
                .remove()
                .ok_or_else(|| Refusal::internal("a context's answer has no paging"))?,
            bundle,
        ))
    };
    let seconds = gateway.config.limits.all_seconds.get();
    let slow = |_| {
        Err(Refusal::new(
            StatusCode::GATEWAY_TIMEOUT,
            format_args!("it did not answer within the limit `all_seconds`, {seconds}"),
        )
        .at_target())
    };
    tokio::time::timeout(Duration::from_secs(seconds), answer).await.unwrap_or_else(slow)
}

fn marked_entries(bundle: &str, context: &str) -> Result<Vec<String>, Refusal> {
    let (tree, mut edits) = (Tree::parse(bundle.as_bytes(), 1024)?, Edits::default());
    let mark = |entry| {
        edits.add(entry, "extension", json!({"url": SOURCE, "valueString": context}));
        entry.to_text(&edits)
    };
    Ok(tree.root().all("entry").map(mark).collect())
}

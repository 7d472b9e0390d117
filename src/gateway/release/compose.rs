//! A search under a grant of part of the record: the gateway makes the pages itself.
//!
//! The repository's pages would give away what is hidden, by their total, by coming
//! back short, or by having a next link. So the gateway reads on until it has a full
//! page of what may cross, and one match more to know that there is a next.

use serde_json::json;
use std::collections::HashSet;

use super::exchange::Exchange;
use crate::fhir::bundle::{self, Joiner};
use crate::fhir::outcome::warning_entry;
use crate::fhir::request::{Search, Shape};
use crate::fhir::rewrite::Fate;
use crate::fhir::tree::{Edits, Malformed, Node, Tree};
use crate::gateway::answer::fhir_response;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome};
use crate::net::body::Body;
use crate::protocol::page::Cursor;

const DEFAULT_PAGE: usize = 50;
const MAX_PAGE: usize = 1000;
/// A page of large resources ends early.
const PAGE_BYTES: usize = 8 << 20;

/// An entry that may cross, as the repository wrote it.
struct Kept {
    text: String,
    is_match: bool,
    /// Its `Type/id`, and those that it leads to by `_include` and by `_revinclude`.
    key: String,
    includes: Vec<String>,
    refers_back: Vec<String>,
}

#[derive(Default)]
struct Page {
    entries: Vec<Kept>,
    matches: usize,
    bytes: usize,
    next: Option<Cursor>,
}

pub(super) async fn compose<N: Next<Forward>>(
    mut exchange: Exchange<N>,
    search: &Search,
) -> Outcome {
    let granted = exchange.granted.clone();
    let shape = &granted.parsed().request.shape;
    let page = exchange.gather(search, *shape == Shape::Count).await?;

    let mut joiner = Joiner::default();
    joiner.push_new("resourceType", &json!("Bundle"));
    joiner.push_new("type", &json!("searchset"));
    if *shape == Shape::Count {
        joiner.push_new("total", &json!(page.matches));
    }
    joiner.push_new("link", &json!({"relation": "self", "url": exchange.self_link()}));
    if let Some(cursor) = page.next {
        joiner.push_new("link", &json!({"relation": "next", "url": exchange.page_link(cursor)?}));
    }

    let mut kept = Joiner::default();
    kept.push_new("resourceType", &json!("Bundle"));
    page.entries.iter().for_each(|entry| kept.push_text("entry", &entry.text));
    let kept = kept.finish();
    let tree = Tree::parse(kept.as_bytes(), exchange.limits().nesting)?;
    let survey = exchange.crossing.survey(tree.root().all("entry"));
    exchange.translate(&survey).await?;
    let (rewriter, mut edits) = (exchange.crossing.rewriter(&survey), Edits::default());
    for (entry, kept) in tree.root().all("entry").zip(&page.entries) {
        // A score is relative to the other matches, hidden ones among them.
        entry.at_path("search.score").into_iter().for_each(|score| edits.remove(score));
        rewriter.rewrite_result(entry, kept.is_match, shape, &mut edits);
        joiner.push(entry, &edits);
    }
    joiner.push_new(
        "entry",
        &warning_entry(
            "suppressed",
            "results may be limited to the sections of the record that were granted",
        ),
    );
    Ok(fhir_response(Body::from(joiner.finish())))
}

impl<N: Next<Forward>> Exchange<N> {
    async fn gather(&self, search: &Search, is_counting: bool) -> Result<Page, Refusal> {
        let size = search.count.unwrap_or(DEFAULT_PAGE).min(MAX_PAGE);
        let asking = if is_counting { MAX_PAGE } else { (2 * size).clamp(100, MAX_PAGE) };
        let first = || Cursor {
            url: search.url(&self.granted.names(), &[("_count", asking.to_string())]),
            skip: None,
        };
        let Cursor { mut url, skip } =
            self.granted.parsed().link.as_ref().map_or_else(first, |link| link.cursor.clone());
        let (mut page, mut skip) = (Page::default(), skip.unwrap_or(0));
        loop {
            let (mut windows, mut position, mut next) = (self.search(url.clone()).await?, 0, None);
            while let Some(window) = windows.next().await? {
                let tree = windows.parse(&window)?;
                next = next.or(bundle::link(tree.root(), "next")
                    .map(|link| self.follow_next(&url, &link))
                    .transpose()?);
                for (entry, fate) in self.crossing.screen(tree.root(), search.of_type.name) {
                    match fate {
                        Fate::Crosses { is_match: true }
                            if position < skip || page.next.is_some() => {}
                        Fate::Crosses { is_match } if is_counting => {
                            page.matches += usize::from(is_match)
                        }
                        Fate::Crosses { is_match: true }
                            if page.matches == size || page.match_bytes() > PAGE_BYTES =>
                        {
                            page.next = Some(Cursor { url: url.clone(), skip: Some(position) });
                        }
                        Fate::Crosses { is_match } => page.keep(entry, is_match, search),
                        Fate::Withheld { .. } | Fate::Warning => {}
                    }
                    position += 1;
                }
                if page.bytes > self.limits().resource_bytes + PAGE_BYTES {
                    return Err(Malformed::Size(self.limits().resource_bytes).into());
                }
            }
            page.drop_unlinked();
            match next.filter(|_| page.next.is_none()) {
                Some(next) if next == url => {
                    return Err(Refusal::bad_upstream("its next link leads to the same page"));
                }
                Some(next) => (url, skip) = (next, 0),
                None => return Ok(page),
            }
        }
    }
}

impl Page {
    fn match_bytes(&self) -> usize {
        self.entries.iter().filter(|entry| entry.is_match).map(|entry| entry.text.len()).sum()
    }

    fn keep(&mut self, entry: Node<'_>, is_match: bool, search: &Search) {
        let Some(resource) = entry.child("resource") else { return };
        let targets = |is_reverse| {
            let includes =
                search.includes.iter().filter(|include| include.is_reverse == is_reverse);
            includes.flat_map(|include| include.targets_of(resource)).collect()
        };
        let text = entry.to_text(&Edits::default());
        self.matches += usize::from(is_match);
        self.bytes += text.len();
        let key = format!("{}/{}", resource.type_name(), resource.text("id").unwrap_or_default());
        self.entries.push(Kept {
            text,
            is_match,
            key,
            includes: targets(false),
            refers_back: targets(true),
        });
    }

    /// Drops what was included for a match that is hidden, or on another page: a
    /// Medication would tell of the prescription. What stays is in an order of its own.
    fn drop_unlinked(&mut self) {
        let (mut kept, mut rest): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.entries).into_iter().partition(|entry| entry.is_match);
        let mut keys: HashSet<String> = kept.iter().map(|entry| entry.key.clone()).collect();
        rest.sort_by(|one, other| one.key.cmp(&other.key));
        loop {
            let wanted: HashSet<&String> = kept.iter().flat_map(|entry| &entry.includes).collect();
            let is_linked = |entry: &mut Kept| {
                wanted.contains(&entry.key)
                    || entry.refers_back.iter().any(|key| keys.contains(key))
            };
            let linked: Vec<Kept> = rest.extract_if(.., is_linked).collect();
            if linked.is_empty() {
                break;
            }
            kept.extend(linked.into_iter().filter(|entry| keys.insert(entry.key.clone())));
        }
        self.bytes = kept.iter().map(|entry| entry.text.len()).sum();
        self.entries = kept;
    }
}

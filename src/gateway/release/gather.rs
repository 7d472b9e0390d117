//! A page of the gateway's own making.
//!
//! The repository's pages would give away what is hidden, by their total, by coming
//! back short, or by having a next link. So the gateway reads on until it has a full
//! page of what may cross, and one match more to know that there is a next.

use std::collections::HashSet;

use super::exchange::Exchange;
use crate::fhir::request::Search;
use crate::fhir::tree::{Edits, Malformed, Node};
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;
use crate::protocol::page::Cursor;

pub(super) const MAX_PAGE: usize = 1000;
/// A page of large resources ends early.
const PAGE_BYTES: usize = 8 << 20;

/// An entry that may cross, as the repository wrote it.
pub(super) struct Kept {
    pub(super) text: String,
    pub(super) is_match: bool,
    pub(super) id: String,
    /// Its `Type/id`, and those that it leads to by `_include` and by `_revinclude`.
    key: String,
    includes: Vec<String>,
    refers_back: Vec<String>,
}

#[derive(Default)]
pub(super) struct Page {
    pub(super) entries: Vec<Kept>,
    pub(super) matches: usize,
    pub(super) next: Option<Cursor>,
    /// Whether the repository warned of something.
    pub(super) is_warned: bool,
    match_bytes: usize,
    bytes: usize,
}

impl<N: Next<Forward>> Exchange<N> {
    /// Up to `size` matches, from `cursor` on. With no size, it only counts them all.
    pub(super) async fn gather(
        &mut self,
        search: &Search,
        size: Option<usize>,
        cursor: Option<Cursor>,
    ) -> Result<Page, Refusal> {
        let asking = size.map_or(MAX_PAGE, |size| (2 * size).clamp(100, MAX_PAGE));
        let first = || Cursor {
            url: search.url(&self.granted.names(), &[("_count", asking.to_string())]),
            skip: None,
            hides_total: true,
        };
        let (Cursor { url, skip, .. }, limit) =
            (cursor.unwrap_or_else(first), self.limits().resource_bytes);
        let (mut page, mut skip) = (Page::default(), skip.unwrap_or(0));
        self.walk(url, search.type_name(), |step| {
            match (step.entry, size) {
                (None, _) => {
                    (skip, page.is_warned) = (0, page.is_warned || step.is_warned);
                    page.drop_unlinked();
                }
                (Some((_, true)), _) if step.position < skip || page.next.is_some() => {}
                (Some((_, is_match)), None) => page.matches += usize::from(is_match),
                (Some((_, true)), Some(size))
                    if page.matches == size || page.match_bytes > PAGE_BYTES =>
                {
                    page.next = Some(Cursor {
                        url: step.page.into(),
                        skip: Some(step.position),
                        hides_total: true,
                    });
                }
                (Some((entry, is_match)), _) => page.keep(entry, is_match, search),
            }
            if page.bytes > limit + PAGE_BYTES {
                Err(Malformed::Size(limit).into())
            } else {
                Ok(page.next.is_some())
            }
        })
        .await?;
        Ok(page)
    }
}

impl Page {
    fn keep(&mut self, entry: Node<'_>, is_match: bool, search: &Search) {
        let Some(resource) = entry.child("resource") else { return };
        let targets = |is_reverse| {
            let includes =
                search.includes.iter().filter(|include| include.is_reverse == is_reverse);
            includes.flat_map(|include| include.targets_of(resource)).collect()
        };
        let (text, id) = (
            entry.to_text(&Edits::default()),
            resource.text("id").unwrap_or_default().into_owned(),
        );
        self.matches += usize::from(is_match);
        self.match_bytes += if is_match { text.len() } else { 0 };
        self.bytes += text.len();
        let key = format!("{}/{id}", resource.type_name());
        self.entries.push(Kept {
            text,
            is_match,
            id,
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

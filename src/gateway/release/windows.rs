//! The repository's search results, a window at a time.

use std::time::Duration;

use super::exchange::Exchange;
use crate::fhir::bundle::{self, Splitter, Window};
use crate::fhir::rewrite::{Crossing, Fate};
use crate::fhir::tree::{Malformed, Node, Tree};
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;
use crate::net::body::{self, Body};
use crate::net::client::SendError;

/// A Bundle up to this size is checked whole before any of it is sent.
const WINDOW_BYTES: usize = 1 << 20;

/// One page of the repository's.
pub(super) struct Windows {
    /// What was asked for.
    path: String,
    /// `None` once it has ended.
    body: Option<Body>,
    splitter: Splitter,
    patience: Duration,
    nesting: usize,
    pub(super) has_named_its_type: bool,
}

/// What a walk has come to: an entry that may cross, or the end of a page.
pub(super) struct Step<'s, 't> {
    pub(super) crossing: &'s Crossing,
    /// The entry, and whether it is a match. `None` at the end of a page.
    pub(super) entry: Option<(Node<'t>, bool)>,
    /// The page's path, and how many entries of it came before.
    pub(super) page: &'s str,
    pub(super) position: usize,
    /// Whether the page has had a warning so far.
    pub(super) is_warned: bool,
}

impl<N: Next<Forward>> Exchange<N> {
    pub(super) async fn search(&self, path: String) -> Result<Windows, Refusal> {
        let missing = || {
            Refusal::invalid(
                "the repository does not support this search, or has let its pages expire",
            )
        };
        let content = self.get(path.clone(), missing).await?.into_body();
        let mut splitter = Splitter::new(WINDOW_BYTES, self.limits().resource_bytes);
        splitter.reserve(body::expected(&content));
        Ok(Windows {
            body: Some(content),
            path,
            splitter,
            patience: self.granted.parsed().repository.client.patience,
            nesting: self.limits().nesting,
            has_named_its_type: false,
        })
    }

    /// Shows `visit` every page from `path` on, as JSON, until it says at a page's end that it has enough.
    pub(super) async fn walk(
        &mut self,
        mut path: String,
        searched: Option<&str>,
        mut visit: impl FnMut(Step<'_, '_>) -> Result<bool, Refusal> + Send,
    ) -> Result<(), Refusal> {
        loop {
            let (mut windows, mut position, mut next, mut is_warned) =
                (self.search(path.clone()).await?, 0, None, false);
            while let Some(window) = windows.next().await? {
                let window = window.into_json(windows.nesting)?;
                let tree = windows.parse(&window, &mut self.crossing)?;
                next = next.or(bundle::link(tree.root(), "next")
                    .map(|link| windows.follow_next(&link, &self.crossing))
                    .transpose()?);
                for (entry, fate) in self.crossing.screen(tree.root(), searched) {
                    is_warned |= fate == Fate::Warning;
                    if let Fate::Crosses { is_match } = fate {
                        visit(Step {
                            crossing: &self.crossing,
                            entry: Some((entry, is_match)),
                            page: &path,
                            position,
                            is_warned,
                        })?;
                    }
                    position += 1;
                }
            }
            let has_enough = visit(Step {
                crossing: &self.crossing,
                entry: None,
                page: &path,
                position,
                is_warned,
            })?;
            match next.filter(|_| !has_enough) {
                Some(next) if next == path => {
                    return Err(Refusal::bad_upstream("its next link leads to the same page"));
                }
                Some(next) => path = next,
                None => return Ok(()),
            }
        }
    }
}

impl Windows {
    pub(super) async fn next(&mut self) -> Result<Option<Window>, Refusal> {
        while let Some(content) = &mut self.body {
            let Some(chunk) = body::chunk(content, self.patience).await.map_err(SendError::Body)?
            else {
                self.body = None;
                return Ok(Some(self.splitter.finish()));
            };
            if let Some(window) = self.splitter.push(&chunk)? {
                return Ok(Some(window));
            }
        }
        Ok(None)
    }

    /// Reads a window, and learns from it what the server calls itself.
    pub(super) fn parse<'w>(
        &mut self,
        window: &'w Window,
        crossing: &mut Crossing,
    ) -> Result<Tree<'w>, Refusal> {
        let tree = window.parse(self.nesting)?;
        if let Some(link) = bundle::link(tree.root(), "self") {
            crossing.repository.learn(&self.path, &link);
        }
        // `resourceType` may be the Bundle's last member, but it must come.
        self.has_named_its_type |= tree.root().child("resourceType").is_some();
        let is_result =
            tree.root().text("type").is_none_or(|kind| matches!(&*kind, "searchset" | "history"));
        if is_result && (self.has_named_its_type || !window.is_last) {
            Ok(tree)
        } else {
            Err(Malformed::NotFhir.into())
        }
    }

    /// Where a link of this page leads, unless out of the repository.
    pub(super) fn follow(&self, link: &str, crossing: &Crossing) -> Option<String> {
        crossing.repository.follow(&self.path, link)
    }

    /// To drop a foreign next link would pass off part of a record as the whole.
    pub(super) fn follow_next(&self, link: &str, crossing: &Crossing) -> Result<String, Refusal> {
        self.follow(link, crossing).ok_or_else(|| {
            Refusal::bad_upstream(
                "its next link leads outside the repository's `url` and `aliases`",
            )
        })
    }
}

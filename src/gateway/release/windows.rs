//! The repository's search results, a window at a time.

use std::time::Duration;

use super::exchange::Exchange;
use crate::fhir::bundle::{Splitter, Window};
use crate::fhir::tree::{Malformed, Tree};
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;
use crate::net::body::{self, Body};
use crate::net::client::SendError;

/// A Bundle up to this size is checked whole before any of it is sent.
const WINDOW_BYTES: usize = 1 << 20;

pub(super) struct Windows {
    /// `None` once it has ended.
    body: Option<Body>,
    splitter: Splitter,
    patience: Duration,
    nesting: usize,
    has_named_its_type: bool,
}

impl<N: Next<Forward>> Exchange<N> {
    pub(super) async fn search(&self, path: String) -> Result<Windows, Refusal> {
        let missing = || {
            Refusal::invalid(
                "the repository does not support this search, or has let its pages expire",
            )
        };
        Ok(Windows {
            body: Some(self.get(path, missing).await?.into_body()),
            splitter: Splitter::new(WINDOW_BYTES, self.limits().resource_bytes),
            patience: self.granted.parsed().repository.client.patience,
            nesting: self.limits().nesting,
            has_named_its_type: false,
        })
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

    /// Reads a window. `resourceType` may be the Bundle's last member, but it must come.
    pub(super) fn parse<'w>(&mut self, window: &'w Window) -> Result<Tree<'w>, Refusal> {
        let tree = window.parse(self.nesting)?;
        self.has_named_its_type |= tree.root().child("resourceType").is_some();
        let is_result =
            tree.root().text("type").is_none_or(|kind| matches!(&*kind, "searchset" | "history"));
        if is_result && (self.has_named_its_type || !window.is_last) {
            Ok(tree)
        } else {
            Err(Malformed::NotFhir.into())
        }
    }
}

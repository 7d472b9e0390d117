//! Under a grant of the whole record but what is restricted, the repository's own pages and counts
//! are passed on only where they cannot tell of a restricted resource.

use http::StatusCode;
use std::collections::BTreeSet;

use super::exchange::Exchange;
use crate::fhir::coverage::Coverage;
use crate::fhir::label::{is_restricted, restricted_searches};
use crate::fhir::request::Search;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;
use crate::protocol::messages::NOT_COVERED;

impl<N: Next<Forward>> Exchange<N> {
    /// Whether restricted resources of this type are hidden. `None` if the repository cannot search by label.
    pub(super) async fn hides_restricted(
        &mut self,
        type_name: Option<&str>,
    ) -> Result<Option<bool>, Refusal> {
        if self.crossing.coverage == Coverage::All {
            return Ok(Some(false));
        }
        let Some(search) = type_name.and_then(Search::every) else { return Ok(None) };
        let mut answers = Vec::new();
        for label in restricted_searches(type_name.unwrap_or_default()) {
            let probe = search.url(&self.granted.names(), &[label, ("_count", "1".into())]);
            answers.push(self.probe(probe, type_name).await?);
        }
        Ok(if answers.contains(&Some(true)) {
            Some(true)
        } else {
            answers.into_iter().min().flatten()
        })
    }

    async fn probe(
        &mut self,
        probe: String,
        type_name: Option<&str>,
    ) -> Result<Option<bool>, Refusal> {
        let mut windows = match self.search(probe).await {
            Err(refusal) if refusal.status == StatusCode::BAD_REQUEST => return Ok(None),
            windows => windows?,
        };
        let Some(window) = windows.next().await? else { return Ok(None) };
        let window = window.into_json(self.limits().nesting)?;
        let tree = windows.parse(&window, &mut self.crossing)?;
        let mut found = tree.root().at_path("entry.resource");
        found.retain(|resource| Some(resource.type_name()) == type_name);
        Ok(if found.is_empty() {
            Some(false)
        } else {
            found.into_iter().any(is_restricted).then_some(true)
        })
    }

    /// Refuses a request whose matches a hidden resource of one of these types could decide.
    pub(super) async fn check_consulted(&mut self, types: &BTreeSet<&str>) -> Result<(), Refusal> {
        for type_name in types {
            let Some(search) = Search::every(type_name) else { continue };
            let is_hidden = match self.hides_restricted(Some(type_name)).await? {
                Some(is_hidden) => is_hidden,
                None => self.finds_restricted(&search).await?,
            };
            if is_hidden {
                return Err(Refusal::new(StatusCode::FORBIDDEN, NOT_COVERED));
            }
        }
        Ok(())
    }

    /// Reads through all of them.
    async fn finds_restricted(&mut self, search: &Search) -> Result<bool, Refusal> {
        let (first, mut is_found) =
            (search.url(&self.granted.names(), &[("_count", "200".into())]), false);
        let granted = std::mem::replace(&mut self.crossing.coverage, Coverage::All);
        let walked = self.walk(first, search.type_name(), |step| {
            is_found |= step
                .entry
                .and_then(|(entry, _)| entry.child("resource"))
                .is_some_and(is_restricted);
            Ok(is_found)
        });
        let walked = walked.await;
        self.crossing.coverage = granted;
        walked.map(|()| is_found)
    }
}

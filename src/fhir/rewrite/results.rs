//! The entries of a search result.

use super::{Crossing, Rewriter};
use crate::fhir::outcome::warning_entry;
use crate::fhir::request::Shape;
use crate::fhir::tree::{Edits, Node};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Crosses {
        is_match: bool,
    },
    Withheld {
        is_match: bool,
    },
    /// The repository's own warning. That there was one crosses; its words do not.
    Warning,
}

/// What stands in for a [`Fate::Warning`].
pub(crate) fn repository_warning() -> serde_json::Value {
    warning_entry(
        "incomplete",
        "the repository reported a problem with this search, so results may be incomplete",
    )
}

impl Crossing {
    /// `searched` is the type searched for, which tells a match where the entry does not say.
    pub(crate) fn fate(&self, entry: Node<'_>, searched: &str) -> Fate {
        let Some(resource) = entry.child("resource") else {
            return Fate::Withheld { is_match: true };
        };
        if resource.type_name() == "OperationOutcome" {
            let is_chatter = resource
                .at_path("issue.severity")
                .iter()
                .all(|severity| severity.value().is_some_and(|code| code == "information"));
            return if is_chatter { Fate::Withheld { is_match: false } } else { Fate::Warning };
        }
        let mode = entry.child("search").and_then(|search| search.text("mode"));
        let is_match = mode.map_or(resource.type_name() == searched, |mode| mode == "match");
        if self.admits(resource) { Fate::Crosses { is_match } } else { Fate::Withheld { is_match } }
    }
}

impl<'t> Rewriter<'_, 't> {
    /// Records the edits for an entry that crosses.
    pub(crate) fn rewrite_result(
        &self,
        entry: Node<'t>,
        is_match: bool,
        shape: &Shape,
        edits: &mut Edits,
    ) {
        let Some(resource) = entry.child("resource") else { return };
        edits.remove_all(entry, "link");
        entry.at_path("response.outcome").into_iter().for_each(|outcome| edits.remove(outcome));
        // Made anew, since the server may write its own under a name that we were not told.
        match (entry.child("fullUrl"), self.full_url(resource)) {
            (Some(old), Some(new)) => edits.replace(old, new),
            (Some(old), None) => edits.remove(old),
            (None, _) => {}
        }
        self.rewrite(entry, edits);
        shape.apply(resource, is_match, edits);
    }
}

//! The entries of a search result.

use super::{Crossing, Rewriter};
use crate::fhir::outcome::warning_entry;
use crate::fhir::ownership::{self, Rule};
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
    /// The repository's own warning, whose words do not cross, or a match that may be the
    /// patient's and cannot be shown to be.
    Warning,
}

/// What stands in for a [`Fate::Warning`].
pub(crate) fn repository_warning() -> serde_json::Value {
    warning_entry(
        "incomplete",
        "the repository reported a problem, or gave a result whose patient is unclear, so results may be incomplete",
    )
}

impl Crossing {
    /// Each entry of a Bundle, with its fate. `searched` is the type searched for, which tells
    /// a match where the entry does not say, or `None` for all of the patient's.
    pub(crate) fn screen<'t>(
        &self,
        bundle: Node<'t>,
        searched: Option<&str>,
    ) -> Vec<(Node<'t>, Fate)> {
        let mut fates: Vec<_> =
            bundle.all("entry").map(|entry| (entry, self.fate(entry, searched))).collect();
        let crossing = fates.iter().filter(|(_, fate)| matches!(fate, Fate::Crosses { .. }));
        let crossing: Vec<_> = crossing.filter_map(|(entry, _)| entry.child("resource")).collect();
        for (entry, fate) in
            fates.iter_mut().filter(|(_, fate)| *fate == Fate::Withheld { is_match: false })
        {
            if entry
                .child("resource")
                .is_some_and(|resource| self.is_provenance_of(resource, &crossing))
            {
                *fate = Fate::Crosses { is_match: false };
            }
        }
        fates
    }

    fn fate(&self, entry: Node<'_>, searched: Option<&str>) -> Fate {
        let Some(resource) = entry.child("resource") else {
            return Fate::Withheld { is_match: true };
        };
        if resource.type_name() == "OperationOutcome" {
            let severities = resource.at_path("issue.severity");
            let is_chatter = severities
                .iter()
                .all(|severity| severity.value().is_some_and(|code| code == "information"));
            return if is_chatter { Fate::Withheld { is_match: false } } else { Fate::Warning };
        }
        let mode = entry.child("search").and_then(|search| search.text("mode"));
        let is_match = match searched {
            Some(searched) => mode.map_or(resource.type_name() == searched, |mode| mode == "match"),
            None => ownership::rule(resource.type_name()) != Some(Rule::Shared),
        };
        match self.admits(resource) {
            true => Fate::Crosses { is_match },
            false if is_match && self.may_be_the_patients(resource) => Fate::Warning,
            false => Fate::Withheld { is_match },
        }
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
            (Some(old), _) if old.value().is_some_and(|url| url.starts_with("urn:")) => {}
            (Some(old), Some(new)) => edits.replace(old, new),
            (Some(old), None) => edits.remove(old),
            (None, _) => {}
        }
        self.rewrite(entry, edits);
        shape.apply(resource, is_match, edits);
    }
}

//! Narrative: dropped if a program made it, scrubbed if a person wrote it.

use serde_json::json;

use super::text::{Prose, Scrubber};
use crate::fhir::tree::{Edits, Node};

const WITHHELD: &str =
    r#"<div xmlns="http://www.w3.org/1999/xhtml">The narrative is withheld.</div>"#;

pub(super) fn is_generated(narrative: Node<'_>) -> bool {
    narrative.text("status").is_some_and(|status| matches!(&*status, "generated" | "extensions"))
}

/// Drops the narrative if it cannot cross, and says whether it did.
pub(super) fn withhold(narrative: Node<'_>, scrubber: &Scrubber<'_>, edits: &mut Edits) -> bool {
    if !is_generated(narrative)
        && !narrative.text("div").is_some_and(|div| has_id_split_by_markup(&div, scrubber))
    {
        return false;
    }
    // A section must keep something (R4's cmp-1).
    let is_all_there_is = narrative.parent().is_some_and(|parent| {
        parent.type_name() == "Composition.section"
            && parent.child("entry").is_none()
            && parent.child("section").is_none()
    });
    if is_all_there_is {
        edits.replace(narrative, json!({"status": "empty", "div": WITHHELD}));
    } else {
        edits.remove(narrative);
    }
    true
}

/// Whether a reader would see an ID that the markup hides, as in `999-<b>75</b>-1405`.
fn has_id_split_by_markup(div: &str, scrubber: &Scrubber<'_>) -> bool {
    let rest = scrubber.splice(div, Prose::Personal, |_, _| ",".into());
    let pieces = rest.as_deref().unwrap_or(div).split('<');
    let text: String =
        pieces.map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text)).collect();
    scrubber.scrub(&text, Prose::Free).is_some()
}

//! Security labels, wherever a resource keeps them.

use super::tree::Node;

pub(super) const CONFIDENTIALITY: [&str; 2] = [
    "http://terminology.hl7.org/CodeSystem/v3-Confidentiality",
    "http://hl7.org/fhir/v3/Confidentiality",
];
/// Restricted, and very restricted.
const RESTRICTED: [&str; 2] = ["R", "V"];
/// The paths of the Codings. A DocumentReference labels its document apart from itself.
pub(super) const LABELS: &[&str] = &["meta.security", "securityLabel.coding"];

/// Whether a resource, or one inside it, is labelled restricted.
pub(crate) fn is_restricted(resource: Node<'_>) -> bool {
    let is_code =
        |holder: Node<'_>, name| holder.text(name).is_some_and(|code| RESTRICTED.contains(&&*code));
    let is_label = |coding: Node<'_>| {
        is_code(coding, "code")
            && coding.text("system").is_none_or(|system| CONFIDENTIALITY.contains(&&*system))
    };
    resource.all("contained").chain([resource]).any(|one| {
        is_code(one, "confidentiality")
            || LABELS.iter().flat_map(|path| one.at_path(path)).any(is_label)
    })
}

/// The searches that between them find a type's restricted resources, whatever system they name.
pub(crate) fn restricted_searches(type_name: &str) -> Vec<(&'static str, String)> {
    let own = match type_name {
        "DocumentReference" => Some("security-label"),
        "Composition" => Some("confidentiality"),
        _ => None,
    };
    ["_security"].into_iter().chain(own).map(|name| (name, RESTRICTED.join(","))).collect()
}

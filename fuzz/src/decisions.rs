//! What decisions are made of: consents, purposes and XACML requests.

use serde_json::{Value, json};

use crate::fhir::consent::Asking;
use crate::fhir::request::Action;
use crate::fhir::time::Clock;
use crate::fhir::tree::Tree;
use crate::fhir::url::Address;
use crate::policy::purpose::{Purposes, xml};
use crate::protocol::xacml::Asked;

const SHIPPED: &str = include_str!("../../config/purposes.toml");

/// The input is a list of Consents. Nothing is both agreed and denied, and one more never lifts a deny.
pub fn consent(data: &[u8]) {
    let Ok(Value::Array(consents)) = serde_json::from_slice(data) else { return };
    let asking = Asking {
        purposes: &["HRESCH".into()].into(),
        must_be_named: false,
        action: Action::Read,
        clock: &Clock { now: 1_800_000_000, zone: jiff::tz::TimeZone::UTC },
        is_requester: &|actor| actor["reference"].as_str().map(|who| who == "me"),
        is_elsewhere: &|actor| actor["reference"] == "you",
        speaks_for_patient: &|performer| performer["reference"] == "patient",
    };
    let ((all, _), (first, _)) =
        (asking.word_of(&consents), asking.word_of(&consents[..consents.len().min(1)]));
    let home = Address { base: "https://up.test".parse().unwrap(), aliases: Vec::new() };
    for type_name in ["Condition", "Observation"] {
        let text = json!({"resourceType": type_name, "id": "1", "code": {"coding": [{"system": "s", "code": "c"}]}}).to_string();
        let tree = Tree::parse(text.as_bytes(), 9).unwrap();
        let is_denied = all.denied.covers(tree.root(), &home);
        assert!(!(is_denied && all.agreed.covers(tree.root(), &home)));
        assert!(is_denied || !first.denied.covers(tree.root(), &home));
    }
}

/// What loads, as TOML or as XML merged into what ships, exports and imports as itself.
pub fn purposes(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let merged = xml::read(text).map(|imported| xml::merge(SHIPPED, &imported).unwrap().0);
    let toml = merged.as_deref().unwrap_or(text);
    let Ok(purposes) = Purposes::parse(toml, |_| true) else { return };
    if purposes.iter().next().is_some() {
        let exported = xml::export(&purposes);
        let (again, _) = xml::merge(toml, &xml::read(&exported).unwrap()).unwrap();
        assert_eq!(xml::export(&Purposes::parse(&again, |_| true).unwrap()), exported);
    }
}

/// A request is read, or answered as indeterminate in words that quote none of its values.
pub fn xacml(data: &[u8]) {
    match Asked::read(data) {
        Ok(asked) => assert_eq!(asked.deny("no")["Response"][0]["Decision"], "Deny"),
        Err(problem) => assert!(!problem.response().to_string().contains("SECRET")),
    }
}

use serde_json::{Value, json};

use super::*;

const RESOURCE: &str = r#"{"resourceType":"Observation","valueQuantity":{"value":1.50},"note":[{"text":"a"},{"text":"b"}]}"#;

fn patched(content: Content) -> Result<String, Rejected> {
    Patch::parse(content, 32)?.apply(RESOURCE.into(), 32, 10_000)
}

fn operation(kind: &str, path: &str, more: Value) -> Result<String, Rejected> {
    let mut parts = vec![
        json!({"name": "type", "valueCode": kind}),
        json!({"name": "path", "valueString": path}),
    ];
    parts.extend(more.as_array().unwrap().iter().cloned());
    patched(Content::Resource(
        json!({"resourceType": "Parameters", "parameter": [{"name": "operation", "part": parts}]})
            .to_string(),
    ))
}

#[test]
fn a_json_patch_keeps_decimals_as_they_are_written() {
    let patch = r#"[{"op":"test","path":"/valueQuantity/value","value":1.50},{"op":"remove","path":"/note/1"},
        {"op":"remove","path":"/note/0"},{"op":"add","path":"/referenceRange","value":[{"low":{"value":0.10}}]}]"#;
    assert_eq!(
        patched(Content::JsonPatch(patch.into())).unwrap(),
        r#"{"resourceType":"Observation","valueQuantity":{"value":1.50},"referenceRange":[{"low":{"value":0.10}}]}"#
    );
}

#[test]
fn a_json_patch_that_is_wrong_or_explodes_is_refused() {
    let doubling = vec![json!({"op": "copy", "from": "/note", "path": "/note/-"}); 40];
    for (patch, words) in [
        (
            json!([{"op": "test", "path": "/note/0/text", "value": "z"}]),
            "operation 1 of the patch does not fit the resource: its test failed",
        ),
        (json!([{"op": "remove", "path": "/nothing"}]), "leads nowhere"),
        (json!([{"op": "add", "path": "/x", "value": "\u{0}1,\"subject\":{}"}]), "cannot be read"),
        (json!({"op": "remove"}), "not a JSON Patch"),
        (json!(doubling), "larger than"),
    ] {
        let error = patched(Content::JsonPatch(patch.to_string())).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn each_fhirpath_operation_does_what_r4_says() {
    let note = json!({"name": "value", "valueAnnotation": {"text": "c"}});
    let number = |name, number| json!({"name": name, "valueInteger": number});
    let range = json!({"name": "value", "part": [{"name": "text", "valueString": "t"}, {"name": "appliesTo", "valueCodeableConcept": {"text": "u"}}]});
    let notes = r#"[{"text":"a"},{"text":"b"}]"#;
    for (kind, path, more, from, to) in [
        (
            "add",
            "Observation",
            json!([{"name": "name", "valueString": "note"}, note]),
            notes,
            r#"[{"text":"a"},{"text":"b"},{"text":"c"}]"#,
        ),
        (
            "add",
            "Observation",
            json!([{"name": "name", "valueString": "referenceRange"}, range]),
            "]}",
            r#"],"referenceRange":[{"appliesTo":[{"text":"u"}],"text":"t"}]}"#,
        ),
        (
            "insert",
            "Observation.note",
            json!([number("index", 1), note]),
            notes,
            r#"[{"text":"a"},{"text":"c"},{"text":"b"}]"#,
        ),
        (
            "move",
            "note",
            json!([number("source", 1), number("destination", 0)]),
            notes,
            r#"[{"text":"b"},{"text":"a"}]"#,
        ),
        ("delete", "Observation.note.where(text = 'a')", json!([]), notes, r#"[{"text":"b"}]"#),
        ("delete", "Observation.extension('urn:none')", json!([]), notes, notes),
        (
            "replace",
            "Observation.note.last().text",
            json!([{"name": "value", "valueString": "c"}]),
            r#""b""#,
            r#""c""#,
        ),
        (
            "replace",
            "Observation.value.ofType(Quantity).value",
            json!([{"name": "value", "valueDecimal": 2}]),
            "1.50",
            "2",
        ),
    ] {
        assert_eq!(
            operation(kind, path, more).unwrap(),
            RESOURCE.replace(from, to),
            "{kind} {path}"
        );
    }
    let retyped = operation(
        "replace",
        "Observation.value",
        json!([{"name": "value", "valueString": "high"}]),
    )
    .unwrap();
    assert_eq!(
        retyped,
        format!(r#"{{"resourceType":"Observation","note":{notes},"valueString":"high"}}"#)
    );
}

#[test]
fn a_fhirpath_operation_that_is_ambiguous_or_unsupported_is_refused() {
    let value = json!({"name": "value", "valueString": "c"});
    for (kind, path, more, words) in [
        ("replace", "Observation.note.text", json!([value]), "more than one"),
        ("replace", "Observation.note[2]", json!([value]), "leads nowhere"),
        (
            "add",
            "Observation",
            json!([{"name": "name", "valueString": "value"}, value]),
            "has a value already",
        ),
        (
            "insert",
            "Observation.note",
            json!([{"name": "index", "valueInteger": 3}, value]),
            "past the end",
        ),
        ("delete", "Observation", json!([]), "the resource itself"),
        ("delete", "Observation.subject.resolve()", json!([]), "a path may use"),
        ("replace", "Observation.status", json!([]), "lacks a part"),
    ] {
        let error = operation(kind, path, more).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

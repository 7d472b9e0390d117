use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::testing::seeded;

fn parse(text: &str) -> Result<Tree<'_>, Malformed> {
    Tree::parse(text.as_bytes(), 8)
}

#[test]
fn names_and_values_are_decoded() {
    let tree =
        parse("\u{feff} {\"\\u0069d\" : \"a\\/\\ud83d\\ude00\", \"resourceType\":\"Patient\"}")
            .unwrap();
    assert_eq!(tree.root().type_name(), "Patient");
    assert_eq!(tree.root().text("id").unwrap(), "a/😀");
}

#[test]
fn a_repeated_member_is_refused_however_it_is_spelled() {
    assert!(matches!(
        parse(r#"{"resourceType":"Basic","id":"a","\u0069d":"b"}"#),
        Err(Malformed::Repeated(_))
    ));
    let many: String = (0..40).map(|n| format!("\"m{n}\":1,")).collect();
    for repeated in ["m3", "m33"] {
        let text = format!(r#"{{{many}"{repeated}":2,"resourceType":"Basic"}}"#);
        assert!(matches!(parse(&text), Err(Malformed::Repeated(_))));
    }
}

#[test]
fn a_shape_that_could_hide_a_reference_is_refused() {
    for (members, element) in [
        (r#""subject":"Patient/1""#, "subject"),
        (r#""subject":[{"reference":"Patient/1"},{"reference":"Patient/2"}]"#, "subject"),
        (r#""subject":{"reference":{"x":"Patient/1"}}"#, "reference"),
        (r#""performer":[[{"reference":"Patient/1"}]]"#, "performer"),
        (r#""identifier":[{"value":999751405}]"#, "value"),
        (r#""contained":[{"id":"x"}]"#, "contained"),
    ] {
        let text = format!(r#"{{"resourceType":"Observation",{members}}}"#);
        assert_eq!(parse(&text).err(), Some(Malformed::Shape(element)));
    }
}

#[test]
fn nesting_is_bounded() {
    let nested = |depth| {
        format!(r#"{{"resourceType":"Basic","x":{}{}}}"#, "[".repeat(depth), "]".repeat(depth))
    };
    assert!(parse(&nested(7)).is_ok());
    assert_eq!(parse(&nested(8)).err(), Some(Malformed::Nesting(8)));
}

#[test]
fn edits_leave_the_other_bytes_alone() {
    let text = "{ \"id\": \"1\",\n \"resourceType\" : \"Patient\", \"x\": 1.50e0,\n \"name\": [ {\"text\":\"a\"} , {\"text\":\"b\"} ],\n \"meta\": {\"versionId\": \"1\"}\n}\n";
    let tree = parse(text).unwrap();
    let root = tree.root();
    assert_eq!(tree.write(&Edits::default()), text);

    let mut edits = Edits::default();
    edits.remove_all(root, "id");
    edits.remove(root.child("name").unwrap());
    edits.add(root, "name", json!({"text": "c"}));
    edits.remove(root.at_path("meta.versionId")[0]);
    edits.set(root, "identifier", json!({"value": "\""}));
    assert_eq!(
        tree.write(&edits),
        "{ \"resourceType\" : \"Patient\", \"x\": 1.50e0,\n \"name\": [ {\"text\":\"b\"},{\"text\":\"c\"} ],\"identifier\":[{\"value\":\"\\\"\"}]\n}\n"
    );
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn it_accepts_what_serde_json_accepts(value in r#"(\[|\]|\{|\}|,|:| |"[a-z]{6}"|"|\\|\\u|d800|dc00|00e9|-|0|1|\.|e\+|true|null|\n){1,7}"#) {
        let text = format!(r#"{{"resourceType":"Basic","x":{value}}}"#);
        let theirs = serde_json::from_str::<serde_json::Value>(&text);
        prop_assume!(!theirs.as_ref().is_err_and(|error| error.to_string().contains("out of range")));
        prop_assert_eq!(parse(&text).is_ok(), theirs.is_ok());
    }
}

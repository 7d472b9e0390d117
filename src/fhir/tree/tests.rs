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

fn xml(content: &str) -> String {
    format!("<f:Patient xmlns:f='http://hl7.org/fhir'>{content}</f:Patient>")
}

#[test]
fn xml_that_another_reader_could_take_differently_is_refused() {
    for (text, error) in [
        (format!("<!DOCTYPE x>{}", xml("")), Some(Malformed::Dtd)),
        (xml("<f:id value='1'/><f:id value='2'/>"), Some(Malformed::Shape("id"))),
        (
            xml("<f:managingOrganization value='Patient/2'/>"),
            Some(Malformed::Shape("managingOrganization")),
        ),
        (xml("<f:name><f:Patient/></f:name>"), Some(Malformed::Shape("name"))),
        (xml("<id value='1'/>"), Some(Malformed::NotFhir)),
        (xml("<f:id value='&nbsp;'/>"), None),
        (xml("<f:id value='1' value='2'/>"), None),
        (xml("<f:id>1</f:id>"), None),
        (xml("<f:contained><f:Basic/><f:Basic/></f:contained>"), None),
        (xml("") + &xml(""), None),
        (xml("<f:name>"), None),
        (xml(&"<f:extension>".repeat(9)), Some(Malformed::Nesting(8))),
    ] {
        let found = parse(&text).err().unwrap();
        assert!(
            error.map_or(matches!(found, Malformed::Syntax(_)), |error| error == found),
            "{text}: {found}"
        );
    }
}

#[test]
fn xml_edits_keep_prefixes_extensions_and_r4s_order() {
    let extension = "<f:extension url='urn:x'><f:valueCode value='y'/></f:extension>";
    let text = xml(&format!(
        "\n <f:id value='1'>{extension}</f:id>\n <f:meta/> <!-- c --> <f:active value='true'/>\n <f:gender value='male'/>"
    ));
    let tree = parse(&text).unwrap();
    let (root, mut edits) = (tree.root(), Edits::default());
    edits.set(root, "id", "<2>");
    edits.add(root, "birthDate", "2000");
    edits.add(root, "identifier", json!({"value": "v", "system": "s"}));
    edits.add(root.child("meta").unwrap(), "versionId", "3");
    edits.remove_all(root, "gender");
    let identifier = "<f:identifier><f:system value=\"s\"/><f:value value=\"v\"/></f:identifier>";
    let expected = format!(
        "\n <f:id value=\"&lt;2&gt;\">{extension}</f:id>\n <f:meta><f:versionId value=\"3\"/></f:meta> <!-- c --> {identifier}<f:active value='true'/><f:birthDate value=\"2000\"/>"
    );
    assert_eq!(tree.write(&edits), xml(&expected));
}

#[test]
fn json_and_xml_convert_both_ways_with_nothing_lost() {
    let json = r#"{"resourceType":"Patient","text":{"status":"additional","div":"<div xmlns=\"http://www.w3.org/1999/xhtml\">a &amp; <b>b</b></div>"},"extension":[{"url":"urn:x","valueDecimal":1.50}],"active":true,"name":[{"id":"n","given":["a\nb",null],"_given":[null,{"extension":[{"url":"urn:y","valueCode":"z"}]}]}]}"#;
    let as_xml = parse(json).unwrap().to_format(Format::Xml).unwrap();
    assert!(
        as_xml.contains(r#"<name id="n"><given value="a&#10;b"/><given><extension url="urn:y">"#),
        "{as_xml}"
    );
    assert_eq!(parse(&as_xml).unwrap().to_format(Format::Json).unwrap(), json);
}

#[test]
fn a_narrative_cannot_add_elements_to_the_xml_around_it() {
    let json =
        json!({"resourceType": "Patient", "text": {"div": "<div/></text><id value='2'/><text>"}})
            .to_string();
    let as_xml = parse(&json).unwrap().to_format(Format::Xml).unwrap();
    assert!(parse(&as_xml).unwrap().root().child("id").is_none());
}

#[test]
fn an_edit_keeps_xml_in_the_encoding_that_it_declares() {
    let text = r#"<?xml version="1.0" encoding="ISO-8859-1"?><Patient xmlns="http://hl7.org/fhir"><id value="a"/></Patient>"#;
    let (tree, mut edits) = (Tree::parse(text.as_bytes(), 9).unwrap(), Edits::default());
    edits.set(tree.root(), "id", "Ren\u{e9}");
    assert_eq!(tree.write(&edits), text.replace("\"a\"", "\"Ren&#233;\""));
}

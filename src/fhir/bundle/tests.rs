use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::fhir::tree::{Edits, Malformed};
use crate::testing::seeded;

/// The Bundle after a trip through windows, and how many there were.
fn rejoin(
    text: &str,
    chunk: usize,
    window: usize,
    limit: usize,
) -> Result<(Value, usize), Malformed> {
    let (mut splitter, mut windows) = (Splitter::new(window, limit), Vec::new());
    for chunk in text.as_bytes().chunks(chunk) {
        windows.extend(splitter.push(chunk)?);
    }
    windows.push(splitter.finish());
    let mut joiner = Joiner::default();
    for window in &windows {
        window.parse(16)?.root().children().for_each(|part| joiner.push(part, &Edits::default()));
    }
    Ok((serde_json::from_str(&joiner.finish()).unwrap(), windows.len()))
}

fn bundle(notes: &[String]) -> Value {
    let entry = |note| json!({"resource": {"resourceType": "Basic", "code": {"text": note, "coding": [{"code": "a"}, {"code": "b"}]}}});
    json!({
        "link": [{"relation": "self", "url": "a"}, {"relation": "next", "url": "b"}],
        "entry": notes.iter().map(entry).collect::<Vec<_>>(),
        "resourceType": "Bundle",
    })
}

#[test]
fn an_entry_past_the_limit_is_refused_and_a_long_bundle_is_not() {
    let long = bundle(&vec!["x".into(); 100]).to_string();
    assert!(rejoin(&long, 50, 100, 300).unwrap().1 > 20);
    let wide = bundle(&["x".into(), "x".repeat(300), "x".into()]).to_string();
    for chunk in [1, 50, 1000] {
        assert_eq!(rejoin(&wide, chunk, 100, 300).err(), Some(Malformed::Size(300)));
    }
}

#[test]
fn cutting_does_not_mend_a_broken_bundle() {
    let good = bundle(&vec!["x".into(); 3]).to_string();
    let broken = [
        good.replace("}}}]", "}}},]"),
        good.replace("\"entry\":[", "\"entry\":[,"),
        good.replace("}}},", "}}},,"),
        good.replace("\"Bundle\"}", "\"Bundle\""),
        good.replace("\"Bundle\"", "\"Basic\""),
    ];
    for (text, window) in broken.iter().flat_map(|text| (1..400).map(move |window| (text, window)))
    {
        assert!(rejoin(text, 1, window, 1000).is_err(), "{text} {window}");
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn windows_add_up_to_the_bundle(
        notes in prop::collection::vec(r#"[\[\]{},:"\\ a é]{0,12}"#, 1..12),
        chunk in 1usize..200,
        window in 1usize..400,
        is_pretty: bool,
    ) {
        let bundle = bundle(&notes);
        let text = if is_pretty { format!("{bundle:#}") } else { bundle.to_string() };
        prop_assert_eq!(rejoin(&text, chunk, window, 10_000).unwrap().0, bundle);
    }
}

#[test]
fn xml_windows_add_up_to_the_bundle_wherever_the_chunks_fall() {
    let div = "<h:div><![CDATA[</f:entry>]]></h:div>";
    let entry = format!(
        "<f:entry><!-- </f:entry> --><f:resource><f:Basic><f:id value='a/>\"'/><f:text>{div}</f:text></f:Basic></f:resource></f:entry >"
    );
    let text = format!(
        "<?xml version='1.0'?><f:Bundle xmlns:f='http://hl7.org/fhir' xmlns:h='http://www.w3.org/1999/xhtml'><f:total value='5'/>{}</f:Bundle>",
        entry.repeat(5)
    );
    for chunk in 1..60 {
        let (mut splitter, mut windows) = (Splitter::new(100, 400), Vec::new());
        text.as_bytes()
            .chunks(chunk)
            .for_each(|chunk| windows.extend(splitter.push(chunk).unwrap()));
        windows.push(splitter.finish());
        let entries: Vec<_> = windows
            .iter()
            .map(|window| window.parse(16).unwrap().root().all("entry").count())
            .collect();
        assert_eq!(entries, [1, 1, 1, 1, 1, 0]);
    }
}

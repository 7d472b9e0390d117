//! Properties of the rewriter over generated resources.

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::testing::seeded;

/// JSON text with every `nth` character of its strings written as an escape, and members reversed or not.
fn write(value: &Value, nth: usize, is_reversed: bool) -> String {
    let join = |parts: Vec<String>| parts.join(" ,\n");
    match value {
        Value::String(text) => {
            let unit = |(at, c): (usize, char)| {
                if at % nth == 0 || c == '"' {
                    format!("\\u{:04x}", c as u32)
                } else {
                    c.to_string()
                }
            };
            format!("\"{}\"", text.chars().enumerate().map(unit).collect::<String>())
        }
        Value::Array(items) => {
            format!("[{}]", join(items.iter().map(|item| write(item, nth, is_reversed)).collect()))
        }
        Value::Object(members) => {
            let member = |(name, value): (&String, &Value)| {
                format!(
                    "{}\t: {}",
                    write(&json!(name), nth, is_reversed),
                    write(value, nth, is_reversed)
                )
            };
            format!(
                "{{ {} }}",
                join(if is_reversed {
                    members.iter().rev().map(member).collect()
                } else {
                    members.iter().map(member).collect()
                })
            )
        }
        _ => value.to_string(),
    }
}

/// An Observation whose strings match `text`, and whose references match `reference`.
fn observation(text: &'static str, reference: &'static str) -> impl Strategy<Value = Value> {
    let reference = move || {
        (reference, text)
            .prop_map(|(reference, display)| json!({"reference": reference, "display": display}))
    };
    let leaf = prop_oneof![
        text.prop_map(|text| json!({"url": "urn:x", "valueString": text})),
        text.prop_map(|text| json!({"url": "urn:x", "valueUri": text})),
        // In a code, only an ID too long to be a coincidence is replaced.
        text.prop_map(|text| json!({"url": "urn:x", "valueCode": text.replace("M-20441", "B1")})),
        text.prop_map(
            |text| json!({"url": "urn:x", "valueIdentifier": {"value": text}, "unknown": [text]})
        ),
        reference().prop_map(|reference| json!({"url": "urn:x", "valueReference": reference})),
    ];
    let extension = leaf.prop_recursive(3, 12, 3, |inner| {
        prop::collection::vec(inner, 1..3)
            .prop_map(|inner| json!({"url": "urn:x", "extension": inner}))
    });
    (reference(), prop::collection::vec(reference(), 1..4), extension, text).prop_map(
        |(subject, focus, extension, text)| {
            json!({
                "resourceType": "Observation",
                "text": {"status": "additional", "div": format!("<div>{text}</div>")},
                "contained": [{"resourceType": "Basic", "id": "c", "extension": [extension]}],
                "subject": subject,
                "focus": focus,
                "valueQuantity": {"value": 1.25},
            })
        },
    )
}

fn with_people() -> impl Strategy<Value = Value> {
    observation(
        "([a-z ,=\"é]{0,4}(B1|BD| B2 | Patient/B2 | UP/Practitioner/BD | M-20441 | 078-05-1120 )?){0,3}",
        "(UP/|https://other\\.test/)?(Patient/B1|Patient/B2|Practitioner/BD|Basic/B1|Practitioner\\?identifier=NPI\\|77)(/_history/2)?|#c|B1",
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_target_id_survives(resource in with_people()) {
        let output = rewrite(&mut crossing(&local_id("B1")), &spell(&resource), one_doctor);
        prop_assert!(serde_json::from_str::<Value>(&output).is_ok());
        for secret in [&local_id("B1"), &local_id("B2"), &local_id("BD"), "M-20441", "078-05-1120", "|77", "up.test"] {
            prop_assert!(!output.contains(secret), "{secret} in {output}");
        }
    }

    #[test]
    fn escapes_spacing_and_member_order_change_nothing(resource in with_people(), nth in 1usize..9, is_reversed: bool) {
        let clean = spell(&resource);
        let odd = write(&serde_json::from_str(&clean).unwrap(), nth, is_reversed);
        let [clean, odd] = [clean, odd].map(|text| rewrite(&mut crossing(&local_id("B1")), &text, one_doctor));
        prop_assert_eq!(serde_json::from_str::<Value>(&clean).unwrap(), serde_json::from_str::<Value>(&odd).unwrap());
    }

    #[test]
    fn a_resource_that_names_nobody_is_copied_byte_for_byte(
        resource in observation("[a-z0-9 ,/%&#;é-]{0,20}", "(Device|Location)/[a-z0-9]{1,9}|#c"),
        nth in 1usize..9,
        is_reversed: bool,
    ) {
        let text = write(&resource, nth, is_reversed).replace("1.25", "1.2500e0");
        prop_assert_eq!(rewrite(&mut crossing(&local_id("B1")), &text, one_doctor), text);
    }
}

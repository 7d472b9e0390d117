//! The main job, on twelve Synthea patients.

use regex::Regex;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

use crate::support::*;

/// A Bundle's resources by type and id.
type Record = BTreeMap<String, BTreeMap<String, Value>>;

fn record(bundle: &Value) -> Record {
    let mut record = Record::new();
    for resource in items(&bundle["entry"]).iter().map(|entry| &entry["resource"]) {
        let text = |name: &str| resource[name].as_str().unwrap().to_owned();
        record.entry(text("resourceType")).or_default().insert(text("id"), resource.clone());
    }
    record
}

/// A resource without what loading and translating are meant to change.
pub(crate) fn without_people(value: &Value) -> Value {
    match value {
        Value::Array(all) => all.iter().map(without_people).collect(),
        Value::Object(members) => {
            let is_changed = |name: &str, value: &Value| match name {
                "reference" | "meta" => true,
                "text" => value["status"] == "generated",
                "id" | "identifier" | "generalPractitioner" => {
                    members.get("resourceType").is_some_and(|name| name == "Patient")
                }
                _ => false,
            };
            let kept = members.iter().filter(|(name, value)| !is_changed(name, value));
            Value::Object(kept.map(|(name, value)| (name.clone(), without_people(value))).collect())
        }
        _ => value.clone(),
    }
}

/// Finds any number or id that a person has in these bundles.
pub(crate) fn numbers_of_people(bundles: &[Value]) -> Regex {
    let resources =
        bundles.iter().flat_map(|bundle| items(&bundle["entry"])).map(|entry| &entry["resource"]);
    let people = resources.filter(|resource| {
        matches!(resource["resourceType"].as_str(), Some("Patient" | "Practitioner"))
    });
    let numbers = people.flat_map(|person| {
        items(&person["identifier"]).iter().map(|number| &number["value"]).chain([&person["id"]])
    });
    let numbers = numbers
        .map(|number| number.as_str().unwrap())
        .filter(|number| number.len() > 6)
        .chain([GP]);
    let spellings: BTreeSet<_> =
        numbers.flat_map(|number| [number.to_owned(), number.replace('-', "")]).collect();
    Regex::new(&Vec::from_iter(spellings).join("|")).unwrap()
}

pub(crate) fn number<'v>(person: &'v Value, system: &str) -> &'v str {
    items(&person["identifier"]).iter().find(|number| number["system"] == system).unwrap()["value"]
        .as_str()
        .unwrap()
}

pub(crate) fn check_every_record(demo: &Demo) {
    let bundles = json_files("synthea");
    let (forbidden, local_id) = (numbers_of_people(&bundles), Regex::new("[a-z2-7]{64}").unwrap());
    let (gp, npi) = (demo.doctor("general", GP), Regex::new(r"us-npi\|(\d+)").unwrap());
    let mut doctors = BTreeMap::new();
    let (mut patients, mut resources, mut later_pages) = (0, 0, 0);
    for (bundle, record) in bundles
        .iter()
        .map(|bundle| (bundle, record(bundle)))
        .filter(|(_, record)| record.contains_key("Patient"))
    {
        let patient =
            demo.patient("general", number(record["Patient"].values().next().unwrap(), SSN));
        let caller = demo.caller("general", json!({"requester": gp, "patient": patient}));
        let mut expected_ids = BTreeSet::from([patient.clone(), gp.clone()]);
        for found in npi.captures_iter(&bundle.to_string()) {
            expected_ids.insert(
                doctors
                    .entry(found[1].to_owned())
                    .or_insert_with(|| demo.doctor("general", &found[1]))
                    .clone(),
            );
        }
        let mut seen_ids = BTreeSet::new();
        for (type_name, loaded) in &record {
            let pages = match type_name.as_str() {
                "Medication" => {
                    loaded.keys().map(|id| caller.get(&format!("Medication/{id}"))).collect()
                }
                _ => caller.pages(&format!("{type_name}?_count=20")),
            };
            let got: Vec<Value> = pages
                .iter()
                .flat_map(|page| {
                    if type_name == "Medication" { vec![page.ok()] } else { page.resources() }
                })
                .collect();
            assert_eq!(got.len(), loaded.len(), "{type_name}");
            assert_eq!(
                got.iter().map(|resource| resource["id"].as_str()).collect::<BTreeSet<_>>().len(),
                loaded.len()
            );
            for resource in &got {
                let original = loaded
                    .get(resource["id"].as_str().unwrap())
                    .or(loaded.values().next().filter(|_| resource["id"] == patient));
                assert_eq!(without_people(resource), without_people(original.unwrap()));
            }
            for text in pages.iter().map(Answer::everything) {
                assert_eq!(forbidden.find(&text).map(|found| found.as_str()), None);
                assert!(!text.contains(demo.repository("psychiatric")) && !text.contains("masked"));
                seen_ids.extend(local_id.find_iter(&text).map(|found| found.as_str().to_owned()));
            }
            resources += got.len();
            later_pages += pages.len() - 1;
        }
        // Every ID is the caller's own for the right person, so none is psychiatric's.
        assert_eq!(seen_ids, expected_ids);
        patients += 1;
    }
    assert_eq!((patients, resources), (12, 2275));
    assert!(later_pages > 50);
}

#[test]
fn the_gp_pages_through_every_record_and_gets_exactly_what_was_loaded() {
    check_every_record(&Demo::with(&["--data", public_data("synthea").to_str().unwrap()]));
}

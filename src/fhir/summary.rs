//! A resource in a line, for a person to read.

use super::tree::Node;

const WHAT: &[&str] =
    &["code", "medicationCodeableConcept", "vaccineCode", "type", "category", "issue"];
const WHEN: &[&str] = &[
    "effectiveDateTime",
    "onsetDateTime",
    "occurrenceDateTime",
    "performedDateTime",
    "performedPeriod.start",
    "period.start",
    "authoredOn",
    "recordedDate",
    "date",
    "created",
    "birthDate",
];

fn first(node: Node<'_>, paths: &[&str]) -> Option<String> {
    paths.iter().flat_map(|path| node.at_path(path)).find_map(Node::value).map(Into::into)
}

/// A person's first name in full.
pub(crate) fn name(person: Node<'_>) -> Option<String> {
    let name = person.child("name")?;
    let parts = ["prefix", "given", "family"]
        .into_iter()
        .flat_map(|part| name.all(part))
        .filter_map(Node::value);
    first(name, &["text"])
        .or(name.value().map(Into::into))
        .or(Some(parts.collect::<Vec<_>>().join(" ")))
}

/// What the resource is about, with its value if it has one.
pub(crate) fn subject(resource: Node<'_>) -> String {
    let label = |concept| first(concept, &["text", "coding.display", "coding.code", "diagnostics"]);
    let what = name(resource)
        .or_else(|| WHAT.iter().filter_map(|name| resource.child(name)).find_map(label))
        .unwrap_or_default();
    let value = first(
        resource,
        &["valueQuantity.value", "valueString", "valueInteger", "valueCodeableConcept.text"],
    );
    let unit = first(resource, &["valueQuantity.unit"]).unwrap_or_default();
    let line = value.map_or(what.clone(), |value| format!("{what}: {value} {unit}"));
    // A record's text is not to steer the terminal.
    line.trim_end().replace(char::is_control, " ")
}

/// The day that it is of, or nothing.
pub(crate) fn day(resource: Node<'_>) -> String {
    first(resource, WHEN).unwrap_or_default().chars().filter(|c| !c.is_control()).take(10).collect()
}

/// Its date, its type and its subject.
pub(crate) fn summary(resource: Node<'_>) -> String {
    format!("{:10}  {:20}  {}", day(resource), resource.type_name(), subject(resource))
}

/// What else a reader would want of it, a line for each. Its status comes first: a medicine may have been stopped.
pub(crate) fn details(resource: Node<'_>) -> Vec<String> {
    const PARTS: [(&str, &[&str]); 8] = [
        ("Status", &["status", "clinicalStatus.coding.code", "verificationStatus.coding.code"]),
        ("Relative", &["relationship.text", "relationship.coding.display"]),
        (
            "About",
            &[
                "reasonCode.text",
                "condition.code.text",
                "medicationReference.display",
                "description",
            ],
        ),
        ("Result", &["valueCodeableConcept.coding.display", "conclusion"]),
        ("Dose", &["dosageInstruction.text", "dosage.text"]),
        (
            "With",
            &[
                "participant.individual.display",
                "performer.display",
                "requester.display",
                "serviceProvider.display",
            ],
        ),
        ("Contact", &["telecom.value", "address.line", "address.city"]),
        ("Note", &["note.text"]),
    ];
    let line = |(label, paths): (&str, &[&str])| {
        let values = Vec::from_iter(
            paths.iter().flat_map(|path| resource.at_path(path)).filter_map(Node::value),
        );
        (!values.is_empty()).then(|| format!("{label}: {}", values.join(", ")))
    };
    PARTS.into_iter().filter_map(line).chain(resource.all("component").map(subject)).collect()
}

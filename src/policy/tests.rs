use super::*;
use crate::fhir::tree::Tree;
use crate::id::Keyring;
use crate::id::tests::{NPI, SSN, systems};
use crate::testing::public_data;

const GP: Facts = Facts { registered_gp: true, treating: false };

/// Version 2 is the primary, and version 1 is still live.
fn keyring() -> Keyring {
    let key = |version, digit: &str| {
        format!(
            "[[key]]\nversion = {version}\nprf = '{}'\ncipher = '{}'\n",
            digit.repeat(64),
            digit.repeat(128)
        )
    };
    Keyring::parse(&format!(
        "format = 1\ncontext = 'urn:b'\nprimary = 2\n{}{}",
        key(1, "a"),
        key(2, "b")
    ))
    .unwrap()
}

fn patient() -> Vec<LocalId> {
    keyring().issue_all(Kind::Patient, &systems().read(SSN, "999751405").unwrap())
}

fn load(text: &str) -> Result<Policies, String> {
    let sections = toml::from_str(SHIPPED_SECTIONS).unwrap();
    Policies::parse(text, sections, &keyring(), |name| ["a", "b"].contains(&name))
        .map_err(|error| error.to_string())
}

fn decide(more: &str, kind: Kind, facts: Facts) -> Verdict {
    decide_needs(more, kind, facts, &[(Action::Read, "Condition")])
}

fn decide_needs(more: &str, kind: Kind, facts: Facts, needs: &[(Action, &str)]) -> Verdict {
    let needs: Vec<_> = needs
        .iter()
        .map(|&(action, name)| Need { action, resource_type: Some(name.into()) })
        .collect();
    let requester = keyring().issue(kind, &systems().read(NPI, "1").unwrap());
    let question = Question {
        requester: (kind, &requester),
        patient: &patient()[0],
        caller: "a",
        role: "nurse",
        purpose: "TREAT",
        department: None,
    };
    load(&format!("{SHIPPED_POLICIES}{more}")).unwrap().decide_access(&question, &needs, facts)
}

fn permit(sections: &[&str]) -> Verdict {
    Verdict::Permit(sections.iter().map(|name| name.to_string()).collect())
}

#[test]
fn the_gp_and_a_treating_practitioner_read_everything_and_nobody_else_anything() {
    assert_eq!(decide("", Kind::Practitioner, GP), permit(&["all"]));
    assert_eq!(
        decide("", Kind::Practitioner, Facts { treating: true, ..Facts::default() }),
        permit(&["all"])
    );
    assert_eq!(decide("", Kind::Practitioner, Facts::default()), Verdict::Refuse);
    assert_eq!(decide("", Kind::Patient, GP), Verdict::Refuse);
}

#[test]
fn permits_add_up() {
    let more = r#"@sections("allergies, results") permit(principal, action, resource);
        @sections("billing") permit(principal, action, resource) when { context.role == "nurse" };"#;
    assert_eq!(
        decide(more, Kind::Practitioner, Facts::default()),
        permit(&["allergies", "billing", "results"])
    );
}

#[test]
fn the_calling_context_is_a_fact() {
    let forbid = |name| {
        format!(
            r#"forbid(principal, action, resource) when {{ context.caller == Context::"{name}" }};"#
        )
    };
    assert_eq!(decide(&forbid("a"), Kind::Practitioner, GP), Verdict::Refuse);
    assert_eq!(decide(&forbid("b"), Kind::Practitioner, GP), permit(&["all"]));
}

#[test]
fn an_id_in_a_policy_matches_under_every_live_key() {
    for id in patient() {
        let forbid = format!(
            r#"forbid(principal, action, resource == Patient::"{}");"#,
            id.encode().to_uppercase()
        );
        assert_eq!(decide(&forbid, Kind::Practitioner, GP), Verdict::Refuse);
    }
}

#[test]
fn a_forbid_that_errors_refuses() {
    let overflows = "forbid(principal, action, resource) when { 9223372036854775807 + 1 == 0 };";
    assert_eq!(decide(overflows, Kind::Practitioner, GP), Verdict::Failed);
}

#[test]
fn a_policy_that_could_silently_not_apply_is_refused_at_load() {
    let id = patient()[0].encode();
    for (text, message) in [
        ("\npermit(".to_owned(), "line 2"),
        ("\n\nforbid(principal, action, resource) when { context.rol == \"x\" };".into(), "line 3"),
        ("permit(principal, action, resource);".into(), "needs @sections"),
        (
            "@sections(\"alergies\") permit(principal, action, resource);".into(),
            "no section `alergies`",
        ),
        (
            "@sections(\"billing\") forbid(principal, action, resource);".into(),
            "belongs on a permit",
        ),
        ("forbid(principal == ?principal, action, resource);".into(), "templates"),
        (
            "forbid(principal, action, resource) when { context.caller == Context::\"c\" };".into(),
            "no context `c`",
        ),
        (
            format!("@id(\"vip\") forbid(principal == Practitioner::\"{id}\", action, resource);"),
            "policy `vip`: a Practitioner",
        ),
        (format!("forbid(principal, action, resource == Patient:\"{id}\");"), "line 1"),
        (format!("forbid(principal, action, resource == Patient \"{id}\");"), "line 1"),
    ] {
        let error = load(&text).err().unwrap();
        assert!(error.contains(message) && !error.contains(&id), "{error}");
    }
}

#[test]
fn synthea_notes_are_documents_and_not_results() {
    let sections: Sections = toml::from_str(SHIPPED_SECTIONS).unwrap();
    let [results, documents] =
        ["results", "documents"].map(|name| sections.coverage(&[name.to_owned()].into()));
    let mut counts = std::collections::BTreeMap::new();
    for path in public_data("synthea", "json") {
        let bytes = std::fs::read(path).unwrap();
        let tree = Tree::parse(&bytes, 128).unwrap();
        for report in tree
            .root()
            .at_path("entry.resource")
            .into_iter()
            .filter(|node| node.type_name() == "DiagnosticReport")
        {
            let is_note = report.child("presentedForm").is_some();
            assert_eq!((results.covers(report), documents.covers(report)), (!is_note, is_note));
            *counts.entry(is_note).or_insert(0) += 1;
        }
    }
    assert_eq!(counts, [(false, 60), (true, 131)].into());
}

#[test]
fn a_treating_practitioner_writes_all_but_what_decisions_read() {
    let treating = Facts { treating: true, ..Facts::default() };
    for action in [Action::Create, Action::Update, Action::Delete] {
        for of_type in crate::fhir::schema::resources() {
            let is_closed = crate::fhir::capability::READ_BY_DECISIONS.contains(&of_type.name);
            if is_closed || of_type.name.starts_with("Obs") {
                let verdict = decide_needs(
                    "",
                    Kind::Practitioner,
                    treating,
                    &[(action, "Condition"), (action, of_type.name)],
                );
                assert_eq!(
                    verdict,
                    if is_closed { Verdict::Refuse } else { permit(&["all"]) },
                    "{}",
                    of_type.name
                );
            }
        }
        assert_eq!(
            decide_needs("", Kind::Practitioner, GP, &[(action, "Condition")]),
            Verdict::Refuse
        );
    }
    for action in [Action::Label, Action::Identify] {
        assert_eq!(
            decide_needs("", Kind::Practitioner, treating, &[(action, "Condition")]),
            Verdict::Refuse
        );
    }
}

#[test]
fn a_write_reaches_only_the_sections_open_both_to_reading_and_to_writing() {
    let more = r#"@sections("allergies, results") permit(principal, action == Action::"read", resource);
        @sections("results, billing") permit(principal, action == Action::"update", resource);"#;
    let needs = [(Action::Read, "Observation"), (Action::Update, "Observation")];
    assert_eq!(
        decide_needs(more, Kind::Practitioner, Facts::default(), &needs),
        permit(&["results"])
    );
    assert_eq!(decide_needs(more, Kind::Practitioner, GP, &needs), permit(&["billing", "results"]));
}

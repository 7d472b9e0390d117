use super::*;
use crate::policy::SHIPPED_PURPOSES;

fn load(more: &str) -> Result<Purposes, String> {
    Purposes::parse(&format!("{SHIPPED_PURPOSES}{more}"), |name| {
        ["all", "results", "allergies"].contains(&name)
    })
}

fn names(all: &Names) -> Vec<&str> {
    all.iter().map(String::as_str).collect()
}

#[test]
fn a_part_takes_after_its_whole_and_adds_to_its_sections() {
    let purposes = load(
        "[purpose.surgery]\npart_of = ['TREAT']\nsections = ['results']\n\
         [purpose.prepare]\npart_of = ['surgery']\ncomes_before = ['operate']\ninterval = 'PT2M'\n\
         [purpose.check]\npart_of = ['prepare']\nsections = ['allergies']\n\
         [purpose.operate]\npart_of = ['surgery']\n",
    )
    .unwrap();
    let [surgery, check, operate] =
        ["surgery", "check", "operate"].map(|code| purposes.get(code).unwrap());
    assert_eq!(names(&check.wholes), ["TREAT", "check", "prepare", "surgery"]);
    assert_eq!(
        (names(&check.next_steps), check.interval, names(&check.roles)),
        (vec!["operate"], Seconds(120), vec!["clinical"])
    );
    assert_eq!(
        [surgery, check, operate].map(|one| names(&one.sections)),
        [&["allergies", "results"][..], &["allergies"], &["results"]]
    );
}

#[test]
fn a_purpose_that_would_not_be_checked_as_written_is_refused() {
    for (more, message) in [
        ("", "anyone could claim it"),
        ("part_of = ['x']", "part of itself"),
        ("part_of = ['nothing']", "`nothing`, which is not a purpose"),
        ("part_of = ['TREAT']\ncomes_before = ['TREAT']", "comes before itself"),
        (
            "part_of = ['TREAT']\ncomes_before = ['y']\n[purpose.y]\npart_of = ['TREAT']\ncomes_before = ['x']",
            "comes before itself",
        ),
        ("before = ['role']", "needs `roles`"),
        ("before = ['rol']", "`rol` is not a mechanism"),
        ("before = ['role']\nroles = ['surgeon']", "no role or group `surgeon`"),
        ("before = ['data']\nsections = ['labs']", "no section `labs`"),
        ("before = ['next-step']", "cannot be checked in `before`"),
        ("before = ['room']\nroom_types = ['ER']", "system|code"),
        ("during = ['room']", "needs an `interval`"),
        ("during = ['room']\ninterval = '1 month'", "not a length of time"),
        ("during = ['room']\ninterval = '-5m'", "not a length of time"),
        ("after = ['room']", "needs `review_after`"),
        ("part_of = ['BTG']\nafter = []", "an override"),
        ("part_of = ['TREAT']\nintervall = '5m'", "unknown field `intervall`"),
    ] {
        let error = load(&format!("[purpose.x]\n{more}")).err().unwrap();
        assert!(error.contains(message), "{more}: {error}");
    }
}

#[test]
fn exported_xml_imports_as_it_was() {
    let exported = xml::export(&load("").unwrap());
    let changed = SHIPPED_PURPOSES.replace("\"5m\"", "\"9m\"").replace("treatment or room", "room");
    let (merged, unfilled) = xml::merge(&changed, &xml::read(&exported).unwrap()).unwrap();
    assert_eq!(
        (xml::export(&Purposes::parse(&merged, |_| true).unwrap()), unfilled),
        (exported, Vec::new())
    );
    assert!(merged.contains("# The override."), "comments are kept");
}

/// The paper's own example, in the tags of its figure.
const HEART_SURGERY: &str = "<pv:purposevalidation >\n<pv:purpose>heart-surgery\n\
    <pv:validationmechanism>role-based purpose enforcement</pv:validationmechanism>\n\
    <pv:enforcementphase>pre-enforcement</pv:enforcementphase><pv:time>N/A</pv:time>\n\
    </pv:purpose></pv:purpose-validation>";

#[test]
fn the_papers_example_imports_and_permits_nobody_until_it_has_roles() {
    let (merged, unfilled) =
        xml::merge(SHIPPED_PURPOSES, &xml::read(HEART_SURGERY).unwrap()).unwrap();
    let purposes = Purposes::parse(&merged, |_| true).unwrap();
    let purpose = purposes.get("heart-surgery").unwrap();
    assert_eq!(
        (purpose.checks(Phase::Before), purpose.phases().count()),
        (&[Check(vec![Mechanism::Role])][..], 1)
    );
    assert_eq!((purpose.roles.len(), unfilled), (0, vec!["`roles` of `heart-surgery`".into()]));
}

#[test]
fn xml_that_is_not_understood_is_refused() {
    for (from, to, message) in [
        ("role-based purpose", "luck-based", "line 5: `luck-based enforcement` is not a mechanism"),
        ("pre-enforcement", "post-enforcement", "needs one <time>"),
        ("pre-enforcement", "sometimes", "is not pre-enforcement"),
        ("heart-surgery", "", "needs a `name`"),
        ("<pv:time>N/A</pv:time>", "<pv:unless/>", "<unless> does not belong"),
        ("</pv:time>", "</pv:purpose>", "closes another"),
        ("</pv:purpose-validation>", "", "ends before"),
        ("<pv:purposevalidation >", "<!DOCTYPE x><pv:purposevalidation>", "DOCTYPE"),
    ] {
        let error = xml::read(&HEART_SURGERY.replace(from, to)).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

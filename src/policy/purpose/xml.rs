//! Purposes in the XML form of Rath and Colin (2013, Figure 6). Each `purpose` element is one
//! of their tuples: a claimed purpose, a phase, a time and mechanisms.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use std::collections::BTreeMap;
use toml_edit::{Array, DocumentMut, Item, Table, value};

use super::{Check, Mechanism, Phase, Purposes, Seconds, is_code};

const NAMESPACE: &str = "urn:crossward:purpose-validation:1";

/// What the form says of one purpose.
pub(crate) type Tuples = BTreeMap<Phase, (Vec<Check>, Option<Seconds>)>;

fn phase_name(phase: Phase) -> &'static str {
    match phase {
        Phase::Before => "pre-enforcement",
        Phase::During => "ongoing-enforcement",
        Phase::After => "post-enforcement",
    }
}

/// Codes and mechanisms have no character that XML would need escaped.
pub(crate) fn export(purposes: &Purposes) -> String {
    let mut lines = vec![
        r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned(),
        format!(r#"<pv:purposevalidation xmlns:pv="{NAMESPACE}">"#),
    ];
    for (purpose, phase) in
        purposes.iter().flat_map(|one| one.phases().map(move |phase| (one, phase)))
    {
        let length = if phase == Phase::During { purpose.interval } else { purpose.review_after };
        let time = match (phase, length.in_units()) {
            (Phase::Before, _) => "N/A".into(),
            (_, (days, 'd')) => format!("P{days}D"),
            (_, (count, unit)) => format!("PT{count}{}", unit.to_ascii_uppercase()),
        };
        lines.push(format!(r#"  <pv:purpose name="{}">"#, purpose.code));
        let checks = purpose.checks(phase).iter();
        lines.extend(
            checks.map(|check| {
                format!("    <pv:validationmechanism>{check}</pv:validationmechanism>")
            }),
        );
        lines.push(format!("    <pv:enforcementphase>{}</pv:enforcementphase>", phase_name(phase)));
        lines.push(format!("    <pv:time>{time}</pv:time>\n  </pv:purpose>"));
    }
    lines.join("\n") + "\n</pv:purposevalidation>"
}

#[derive(Default)]
struct Element {
    code: String,
    mechanisms: Vec<String>,
    phases: Vec<String>,
    time: Vec<String>,
}

/// Reads the form, under any prefix. Nothing in it is passed over: what is not understood is an error.
pub(crate) fn read(text: &str) -> Result<BTreeMap<String, Tuples>, String> {
    let (mut reader, mut purposes) = (Reader::from_str(text), BTreeMap::new());
    // The figure itself opens `purposevalidation` and closes `purpose-validation`.
    (reader.config_mut().check_end_names, reader.config_mut().expand_empty_elements) =
        (false, true);
    let (mut open, mut element, mut content) =
        (Vec::<String>::new(), Element::default(), String::new());
    loop {
        let event = reader.read_event();
        let at = |problem: String| {
            let before = text.as_bytes().iter().take(reader.buffer_position() as usize);
            format!("line {}: {problem}", before.filter(|byte| **byte == b'\n').count() + 1)
        };
        match event.map_err(|error| at(error.to_string()))? {
            Event::Start(tag) => {
                open.push(plain(tag.local_name().as_ref()));
                match (open.len(), open.last().map_or("", String::as_str)) {
                    (1, "purposevalidation")
                    | (3, "validationmechanism" | "enforcementphase" | "time") => {}
                    (2, "purpose") => {
                        element = Element { code: code_of(&tag).map_err(at)?, ..Element::default() }
                    }
                    (_, name) => return Err(at(format!("<{name}> does not belong here"))),
                }
            }
            Event::Text(piece) if open.len() == 3 => content.push_str(&piece),
            Event::Text(piece) if open.len() == 2 => element.code.push_str(piece.trim()),
            Event::End(tag) => {
                match open.pop().filter(|name| *name == plain(tag.local_name().as_ref())).as_deref()
                {
                    Some("validationmechanism") => {
                        element.mechanisms.push(std::mem::take(&mut content))
                    }
                    Some("enforcementphase") => element.phases.push(std::mem::take(&mut content)),
                    Some("time") => element.time.push(std::mem::take(&mut content)),
                    Some("purpose") => {
                        std::mem::take(&mut element).add_to(&mut purposes).map_err(at)?
                    }
                    Some(_) => {}
                    None => return Err(at("this tag closes another than is open".into())),
                }
            }
            Event::Text(piece) if piece.trim().is_empty() => {}
            Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
            Event::Eof if !open.is_empty() => {
                return Err(at("it ends before its last tag is closed".into()));
            }
            Event::Eof if purposes.is_empty() => return Err("it has no <purpose>".into()),
            Event::Eof => return Ok(purposes),
            _ => {
                return Err(at(
                    "this is not XML of purposes: it has stray text, an entity or a DOCTYPE".into(),
                ));
            }
        }
    }
}

/// A name, less its case and all that is no letter.
fn plain(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphabetic).collect::<String>().to_ascii_lowercase()
}

fn code_of(tag: &BytesStart<'_>) -> Result<String, String> {
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|error| error.to_string())?;
        if matches!(attribute.key.local_name().as_ref(), "name" | "code" | "id") {
            let code = attribute.normalized_value(XmlVersion::Implicit1_0);
            return Ok(code.map_err(|error| error.to_string())?.trim().into());
        }
    }
    Ok(String::new())
}

/// A mechanism by our name, or by one of the paper's.
fn mechanism(name: &str) -> Result<Mechanism, String> {
    let found = match plain(name).as_str() {
        "roletopurposealignment"
        | "rolebased"
        | "rolebasedenforcement"
        | "rolebasedpurposeenforcement" => Some(Mechanism::Role),
        "actiontopurposealignment" => Some(Mechanism::Action),
        "datatopurposealignment" => Some(Mechanism::Data),
        "consentauthorisation" | "consentauthorization" => Some(Mechanism::Consent),
        "medicaltreatmentregistration" | "treatmentregistration" => Some(Mechanism::Treatment),
        "roomreservation" => Some(Mechanism::Room),
        own => Mechanism::ALL.into_iter().find(|known| plain(known.name()) == own),
    };
    found.ok_or_else(|| format!("`{}` is not a mechanism", name.trim()))
}

impl Element {
    fn add_to(self, purposes: &mut BTreeMap<String, Tuples>) -> Result<(), String> {
        if !is_code(&self.code) {
            return Err(
                "a <purpose> needs a `name` of 1 to 48 letters, digits, `-`, `_` or `.`".into()
            );
        }
        if self.mechanisms.is_empty() || self.phases.is_empty() || self.time.len() > 1 {
            return Err("a <purpose> needs a <validationmechanism>, an <enforcementphase> and at most one <time>".into());
        }
        let check =
            |text: &String| text.split(" or ").map(mechanism).collect::<Result<_, _>>().map(Check);
        let checks: Vec<Check> = self.mechanisms.iter().map(check).collect::<Result<_, _>>()?;
        let time = self.time.into_iter().find(|time| !matches!(time.trim(), "" | "N/A" | "n/a"));
        let time = time.map(Seconds::try_from).transpose()?;
        for name in &self.phases {
            let is_named = |phase: &Phase| {
                [phase_name(*phase), phase.name()].map(plain).contains(&plain(name))
            };
            let phase = Phase::ALL.into_iter().find(is_named).ok_or_else(|| {
                format!(
                    "`{}` is not pre-enforcement, ongoing-enforcement or post-enforcement",
                    name.trim()
                )
            })?;
            let (all, length) =
                purposes.entry(self.code.clone()).or_default().entry(phase).or_default();
            all.extend(checks.iter().cloned());
            if phase != Phase::Before
                && (time.is_none() || length.is_some_and(|other| Some(other) != time))
            {
                return Err(format!("{} needs one <time>", phase_name(phase)));
            }
            *length = time;
        }
        Ok(())
    }
}

/// The text of `purposes.toml` with these phases in place of the purposes' own, and what is left to
/// fill in. The form has no roles, actions, sections or edges, so a purpose keeps those that it has.
pub(crate) fn merge(
    toml: &str,
    imported: &BTreeMap<String, Tuples>,
) -> Result<(String, Vec<String>), String> {
    let mut document: DocumentMut = toml.parse().map_err(|_| "the purposes are not TOML")?;
    let (mut implicit, mut unfilled) = (Table::new(), Vec::new());
    implicit.set_implicit(true);
    let all = document.entry("purpose").or_insert(Item::Table(implicit));
    let all = all.as_table_like_mut().ok_or("`purpose` is not a table")?;
    for (code, tuples) in imported {
        let purpose = all.entry(code).or_insert_with(toml_edit::table);
        let purpose = purpose.as_table_like_mut().ok_or("a purpose is not a table")?;
        for phase in Phase::ALL {
            let (checks, time) = tuples.get(&phase).cloned().unwrap_or_default();
            *purpose.entry(phase.name()).or_insert(Item::None) =
                value(Array::from_iter(checks.iter().map(Check::to_string)));
            if let Some((key, time)) = phase.time_key().zip(time) {
                *purpose.entry(key).or_insert(Item::None) = value(String::from(time));
            }
        }
        let used: Vec<_> =
            tuples.values().flat_map(|(checks, _)| checks).flat_map(|check| &check.0).collect();
        for (mechanism, key) in [
            (Mechanism::Role, "roles"),
            (Mechanism::Action, "actions"),
            (Mechanism::Data, "sections"),
        ] {
            if used.contains(&&mechanism)
                && !purpose.contains_key(key)
                && !purpose.contains_key("part_of")
            {
                purpose.insert(key, value(Array::new()));
                unfilled.push(format!("`{key}` of `{code}`"));
            }
        }
    }
    Ok((document.to_string(), unfilled))
}

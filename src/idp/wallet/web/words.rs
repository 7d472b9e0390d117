//! Sections, purposes, roles and times, in a patient's words.

use maud::{Markup, html};

use super::visit::Visit;
use crate::policy::wallet::{Names, Operation, Role, Times};
use crate::protocol::Time;

/// In the order in which they are shown. A hospital's own come after, by their names.
const SECTIONS: [(&str, &str); 12] = [
    ("demographics", "Personal details"),
    ("family-history", "Family history"),
    ("encounters", "Consultations"),
    ("results", "Test results"),
    ("conditions", "Diagnoses, including injuries"),
    ("trauma", "Injuries and their treatment"),
    ("allergies", "Allergies"),
    ("immunizations", "Vaccinations"),
    ("medications", "Treatments: medicines"),
    ("procedures", "Treatments: procedures"),
    ("documents", "Notes and letters"),
    ("billing", "Bills"),
];

pub(super) fn section(name: &str) -> &str {
    let shipped = SECTIONS.iter().find(|(own, _)| *own == name).map(|(_, words)| *words);
    shipped.unwrap_or(if name == "all" { "The whole record" } else { name })
}

pub(super) fn in_order<'n>(names: impl IntoIterator<Item = &'n str>) -> Vec<&'n str> {
    let mut names = Vec::from_iter(names);
    names.sort_by_key(|name| {
        (*name == "all", SECTIONS.iter().position(|(own, _)| own == name).unwrap_or(usize::MAX))
    });
    names
}

pub(super) fn sections(names: &Names) -> String {
    let names = in_order(
        names.iter().map(String::as_str).filter(|name| *name == "all" || !names.contains("all")),
    );
    Vec::from_iter(names.into_iter().map(section)).join("; ")
}

pub(super) fn operation(operation: Operation) -> &'static str {
    match operation {
        Operation::Read => "Read",
        Operation::Create => "Add",
        Operation::Update => "Change",
        Operation::Delete => "Delete",
        Operation::BreakGlass => "Read in an emergency",
    }
}

pub(super) fn purpose(code: &str) -> &str {
    match code {
        "TREAT" => "treatment",
        "ETREAT" | "BTG" => "emergency treatment",
        "HRESCH" => "research",
        "HMARKT" => "marketing",
        "PATRQT" => "the patient's own wish",
        "FAMRQT" => "a relative's request",
        other => other,
    }
}

impl Visit {
    /// The hospital's, in which all times are given.
    fn zone(&self) -> String {
        self.clock().zone.iana_name().unwrap_or("UTC").into()
    }

    /// The parts of a record that these types of resource are in.
    pub(super) fn parts<'t>(&self, types: impl IntoIterator<Item = &'t String>) -> String {
        let all = &self.idp.policies.sections;
        let order = in_order(all.names());
        let part = |name: &String| {
            order
                .iter()
                .find(|own| all.types(own).any(|own| own == name))
                .map_or(if name == "*" { "all" } else { name }, |own| own)
                .to_owned()
        };
        sections(&types.into_iter().map(part).collect())
    }

    /// All that a grant allows.
    pub(super) fn terms(&self, role: &Role, times: &Times) -> Markup {
        let clock = |minute: u16| format!("{:02}:{:02}", minute / 60, minute % 60);
        html! {
            dl {
                dt { "Role" } dd { (role.name) }
                @for (given, names) in &role.sections { dt { (operation(*given)) } dd { (sections(names)) } }
                dt { "When" }
                dd {
                    @if let Some(day) = &times.from { "From " (day) ". " }
                    @match &times.until { Some(day) => { "Until the end of " (day) "." } None => "Until it is revoked." }
                    @if let Some((start, end)) = times.hours { " Only from " (clock(start)) " to " (clock(end)) " each day (" (self.zone()) ")." }
                }
            }
        }
    }

    pub(super) fn when(&self, time: Time) -> String {
        let at =
            self.clock().zone.to_datetime(jiff::Timestamp::from_second(time).unwrap_or_default());
        format!("{} at {:02}:{:02} {}", at.date(), at.hour(), at.minute(), self.zone())
    }
}

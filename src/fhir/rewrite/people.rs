//! Whom a reference or a resource stands for.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::HashMap;

use super::Crossing;
use crate::fhir::reference::{self, Handle, Identifier, Literal, is_local_id};
use crate::fhir::schema::{Holds, Targets};
use crate::fhir::tree::Node;
use crate::id::Kind;

/// Types whose business identifiers are a person's.
const PERSONAL: &[&str] =
    &["Patient", "Practitioner", "PractitionerRole", "RelatedPerson", "Person", "ResearchSubject"];

/// `Identifier.type` codes (HL7 v2 table 0203) that are issued to people.
const PATIENT_NUMBERS: &[&str] = &["MR", "MRT", "PI", "PT", "SS", "NI", "DL", "PPN"];
const STAFF_NUMBERS: &[&str] = &["NPI", "PRN", "MD", "EI"];

#[derive(Clone, PartialEq)]
pub(super) enum Who {
    ThePatient,
    /// `None` if nothing says which.
    OtherPatient(Option<Handle>),
    Practitioner(Option<Handle>),
    /// A relative, a role or the like, whose resource id is no ID of a person.
    OtherPerson,
    /// Perhaps a person, named in a way that cannot be translated.
    Unclear,
    Nobody,
}

/// How a reference is written.
#[derive(Default)]
pub(super) struct Form {
    /// It points at a contained resource, so it needs no translation.
    pub(super) is_inside: bool,
    pub(super) is_absolute: bool,
    pub(super) version: Option<String>,
}

/// Reads the people of one document.
pub(super) struct People<'a, 't> {
    pub(super) crossing: &'a Crossing,
    /// Every `fullUrl` in the document, with the entries that have it.
    entries: OnceCell<HashMap<Cow<'t, str>, Vec<Node<'t>>>>,
}

pub(super) fn is_personal(type_name: &str) -> bool {
    PERSONAL.contains(&type_name)
}

fn has_type(identifier: Node<'_>, codes: &[&str]) -> bool {
    identifier.at_path("type.coding").iter().any(|coding| {
        coding
            .text("system")
            .is_none_or(|system| system.ends_with("0203") || system.ends_with("identifier-type"))
            && coding.text("code").is_some_and(|code| codes.contains(&&*code))
    })
}

impl<'a, 't> People<'a, 't> {
    pub(super) fn new(crossing: &'a Crossing) -> Self {
        Self { crossing, entries: OnceCell::new() }
    }

    /// Whom any element stands for.
    pub(super) fn of(&self, node: Node<'t>) -> Who {
        match node.holds() {
            Holds::Reference => self.reference(node).0,
            Holds::Resource => self.resource(node),
            _ => Who::Nobody,
        }
    }

    pub(super) fn reference(&self, node: Node<'t>) -> (Who, Form) {
        let targets = node.element().map(|element| element.targets).unwrap_or_default();
        let declared = node.text("type");
        let declared =
            declared.as_deref().and_then(|url| url.rsplit('/').next()).or(targets.only());
        let Some(literal) = node.text("reference") else {
            return (self.by_identifier(node, declared, targets), Form::default());
        };
        if self.crossing.unborn.contains(&*literal) {
            return (Who::Nobody, Form::default());
        }
        match reference::parse(&literal, &self.crossing.repository) {
            Literal::Contained(id) => {
                let who =
                    contained(node, id).map_or(Who::Nobody, |resource| self.resource(resource));
                (who, Form { is_inside: true, ..Form::default() })
            }
            Literal::Resource(pointer) => {
                let version = pointer.version.map(str::to_owned);
                let form = Form { is_inside: false, is_absolute: pointer.is_absolute, version };
                let Some(full_url) = self.url_in_stored_bundle(node, &literal, pointer.is_absolute)
                else {
                    return (self.by_handle(pointer.type_name, pointer.handle), form);
                };
                match self.entry(node, &full_url) {
                    Some(resource) => (self.resource(resource), Form { is_absolute: true, ..form }),
                    None => (
                        self.by_handle(pointer.type_name, pointer.handle.filter(holds_anywhere)),
                        form,
                    ),
                }
            }
            Literal::Opaque => match self.entry(node, &literal) {
                Some(resource) => {
                    (self.resource(resource), Form { is_absolute: true, ..Form::default() })
                }
                None => (self.opaque(&literal, declared, targets), Form::default()),
            },
        }
    }

    pub(super) fn resource(&self, node: Node<'t>) -> Who {
        let type_name = node.type_name();
        if !matches!(type_name, "Patient" | "Practitioner") {
            return if is_personal(type_name) { Who::OtherPerson } else { Who::Nobody };
        }
        let is_named_here = node.name() != "contained" && self.foreign_base(node).is_none();
        let id = node.text("id").map(|id| Handle::Id(id.into_owned()));
        let id = id.filter(|handle| is_named_here || holds_anywhere(handle));
        // A record that stands in the repository is whom its id says. Two records may
        // share a number, and only one of them was granted.
        if id.is_some() && !is_in_stored_bundle(node) {
            return self.by_handle(type_name, id);
        }
        let mut numbers = node.all("identifier").filter_map(Identifier::of);
        if type_name == "Patient" {
            let handles = id.into_iter().chain(numbers.map(Handle::Identifier));
            return self.by_handle(
                type_name,
                handles.min_by_key(|handle| !self.crossing.is_patient(handle)),
            );
        }
        let number = numbers.find(|number| self.is_translatable(number)).map(Handle::Identifier);
        Who::Practitioner(number.or(id))
    }

    /// Whether an identifier, wherever it stands, is one that people are known by.
    pub(super) fn is_persons_number(&self, node: Node<'_>) -> bool {
        let is_known = |number: Identifier| {
            self.is_translatable(&number) || self.crossing.is_patient(&Handle::Identifier(number))
        };
        let holder = node.parent().map_or("", Node::type_name);
        (node.name() == "identifier"
            && (is_personal(holder) || holder == "Practitioner.qualification"))
            || has_type(node, PATIENT_NUMBERS)
            || (has_type(node, STAFF_NUMBERS) && !matches!(holder, "Organization" | "Location"))
            || Identifier::of(node).is_some_and(is_known)
    }

    fn is_translatable(&self, number: &Identifier) -> bool {
        number.system == self.crossing.target_system
            || self.crossing.systems.get(&number.system).is_some()
    }

    pub(super) fn by_handle(&self, type_name: &str, handle: Option<Handle>) -> Who {
        match (type_name, handle) {
            ("Patient", Some(handle)) if self.crossing.is_patient(&handle) => Who::ThePatient,
            ("Patient", handle) => Who::OtherPatient(handle),
            ("Practitioner", Some(Handle::Identifier(number)))
                if !self.is_translatable(&number) =>
            {
                Who::Practitioner(None)
            }
            ("Practitioner", handle) => Who::Practitioner(handle),
            (other, Some(Handle::Id(_))) if is_personal(other) => Who::OtherPerson,
            (other, _) if is_personal(other) => Who::Unclear,
            _ => Who::Nobody,
        }
    }

    fn by_identifier(&self, reference: Node<'_>, declared: Option<&str>, targets: Targets) -> Who {
        let Some(node) = reference.child("identifier") else {
            return if reference.text("type").is_some() && declared == Some("Patient") {
                Who::OtherPatient(None)
            } else {
                Who::Nobody
            };
        };
        let number = Identifier::of(node);
        let handle = number.clone().map(Handle::Identifier);
        if let Some(type_name) = declared {
            return self.by_handle(type_name, handle);
        }
        let system = number.as_ref().map_or("", |number| &number.system);
        let kind = self.crossing.systems.get(system).and_then(|system| system.identifies);
        let (patient, practitioner) = (targets.allow("Patient"), targets.allow("Practitioner"));
        let is_patients = kind == Some(Kind::Patient) || has_type(node, PATIENT_NUMBERS);
        if patient && handle.as_ref().is_some_and(|handle| self.crossing.is_patient(handle)) {
            Who::ThePatient
        } else if practitioner
            && (kind == Some(Kind::Practitioner) || system == self.crossing.target_system)
        {
            self.by_handle("Practitioner", handle)
        } else if patient && (is_patients || !(practitioner || targets.allow("Organization"))) {
            Who::OtherPatient(handle)
        } else if PERSONAL.iter().any(|name| targets.allow(name)) {
            Who::Unclear
        } else {
            Who::Nobody
        }
    }

    /// A URN that no entry has, a bare id, or a URL of no FHIR shape.
    fn opaque(&self, literal: &str, declared: Option<&str>, targets: Targets) -> Who {
        let may_be = |name| declared.map_or(targets.allow(name), |declared| declared == name);
        let is_document_link =
            declared.is_none() && targets.is_any() && literal.starts_with("http");
        if may_be("Patient")
            && is_local_id(literal)
            && self.crossing.is_patient(&Handle::Id(literal.to_owned()))
        {
            Who::ThePatient
        } else if is_document_link || !PERSONAL.iter().any(|name| may_be(name)) {
            Who::Nobody
        } else if may_be("Patient") && !may_be("Practitioner") {
            Who::OtherPatient(None)
        } else {
            Who::Unclear
        }
    }

    /// In a stored Bundle, an entry from another server brings that server's ids along.
    fn foreign_base(&self, node: Node<'t>) -> Option<String> {
        let full_url = stored_entry(node)?.text("fullUrl")?;
        let base = full_url.rsplitn(3, '/').nth(2).filter(|base| base.contains("://"))?;
        self.crossing.repository.after(&full_url).is_none().then(|| base.to_owned())
    }

    /// The `fullUrl` that a reference means, if it leaves this repository from a stored Bundle.
    fn url_in_stored_bundle(
        &self,
        node: Node<'t>,
        literal: &str,
        is_absolute: bool,
    ) -> Option<String> {
        let unversioned = || literal.split("/_history/").next().unwrap_or(literal);
        if is_absolute {
            (self.crossing.repository.after(literal).is_none() && is_in_stored_bundle(node))
                .then(|| unversioned().to_owned())
        } else {
            self.foreign_base(node).map(|base| format!("{base}/{}", unversioned()))
        }
    }

    /// The resource with this `fullUrl` in the Bundle around `from`.
    fn entry(&self, from: Node<'t>, full_url: &str) -> Option<Node<'t>> {
        let bundle = from.ancestors().find(|node| node.type_name() == "Bundle")?;
        let entries = self.entries.get_or_init(|| {
            let mut entries = HashMap::<_, Vec<_>>::new();
            let all = from.ancestors().last().into_iter().flat_map(Node::descendants);
            for entry in all.filter(|node| node.type_name() == "Bundle.entry") {
                entries.entry(entry.text("fullUrl").unwrap_or_default()).or_default().push(entry);
            }
            entries
        });
        entries
            .get(full_url)?
            .iter()
            .find(|entry| entry.parent() == Some(bundle))?
            .child("resource")
    }
}

/// Whether it names the same person on whatever server it is met.
fn holds_anywhere(handle: &Handle) -> bool {
    match handle {
        Handle::Id(id) => is_local_id(id),
        Handle::Identifier(_) => true,
    }
}

/// The entry around `node`, unless its Bundle is the repository's answer to a search.
fn stored_entry(node: Node<'_>) -> Option<Node<'_>> {
    let entry = node.ancestors().find(|node| node.type_name() == "Bundle.entry")?;
    let bundle = entry.parent()?;
    let is_answer = bundle.parent().is_none()
        && bundle.text("type").is_none_or(|kind| matches!(&*kind, "searchset" | "history"));
    (!is_answer).then_some(entry)
}

fn is_in_stored_bundle(node: Node<'_>) -> bool {
    stored_entry(node).is_some()
}

/// The resource that `#id` means from `node`. `#` alone is the container.
fn contained<'t>(node: Node<'t>, id: &str) -> Option<Node<'t>> {
    let container = node
        .ancestors()
        .find(|node| node.holds() == Holds::Resource && node.name() != "contained")?;
    if id.is_empty() {
        return Some(container);
    }
    container.all("contained").find(|resource| resource.text("id").is_some_and(|found| found == id))
}

//! The records that a person may read. What is listed here opens nothing: each is fetched through the gateway, and decided there.

use axum::extract::Path;
use axum::http::StatusCode;
use maud::html;

use super::page::{Page, Stop};
use super::visit::Visit;
use super::words;
use crate::fhir::section::ALL;
use crate::id::Kind;
use crate::idp::store::Handle;
use crate::idp::wallet::fetch::Found;
use crate::idp::wallet::grants::{BY_FAMILY, BY_PATIENT, RELATIVE};
use crate::idp::wallet::rows::{Asked, Wallet};
use crate::policy::wallet::{Names, Operation};
use crate::protocol::messages::TokenRequest;

struct Readable {
    /// In URLs.
    key: String,
    patient: Handle,
    name: String,
    context: String,
    role: String,
    open: Names,
    in_emergency: Names,
}

fn has(names: &Names, section: &str) -> bool {
    names.contains(ALL) || names.contains(section)
}

/// The person's own comes first.
async fn readable(visit: &Visit) -> Result<Vec<Readable>, Stop> {
    let (person, store) = (&visit.signed_in()?.person, &visit.idp.store);
    let whole = |wallet: Wallet, role: &str| Readable {
        key: wallet.person.as_str().into(),
        patient: wallet.person,
        name: wallet.name,
        context: visit.idp.context.name.clone(),
        role: role.into(),
        open: [ALL.into()].into(),
        in_emergency: Names::new(),
    };
    let mut all = vec![whole(
        store.row(person.as_str()).await?.ok_or_else(Stop::missing)?,
        "Your own record",
    )];
    all.extend(visit.wards(person).await?.into_iter().map(|ward| whole(ward, "Guardian")));
    let mut asked = store.rows::<Asked>(person).await?;
    asked.sort_by_key(|asked| (asked.made, asked.id.clone()));
    all.extend(asked.into_iter().filter_map(|Asked { id, to, granted, .. }| {
        let (patient, name, role) = granted?;
        Some(Readable {
            key: id,
            patient,
            name,
            context: to,
            open: role.gives(Operation::Read),
            in_emergency: role.gives(Operation::BreakGlass),
            role: role.name,
        })
    }));
    Ok(all)
}

pub(super) async fn records(visit: Visit) -> Page {
    let all = readable(&visit).await?;
    let content = html! {
        ul.menu #live { @for one in &all { li { a href={ "/records/" (one.key) } { (one.name) small { (one.role) " · " (one.context) } } } } }
    };
    visit.page("Records you can read", content)
}

pub(super) async fn record(Path(key): Path<String>, visit: Visit) -> Page {
    let record =
        readable(&visit).await?.into_iter().find(|one| one.key == key).ok_or_else(Stop::missing)?;
    let sections = &visit.idp.policies.sections;
    let open = sections.coverage(&record.open);
    let content = html! {
        p { (record.role) " · " (record.context) }
        ul.menu {
            @for name in words::in_order(sections.names().filter(|name| *name != ALL)) {
                li {
                    a href={ "/records/" (record.key) "/" (crate::fhir::url::segment(name)) } {
                        (words::section(name))
                        @if !has(&record.open, name) {
                            small {
                                @if sections.types(name).any(|name| open.covers_every(name)) { "Shared in part" }
                                @else if has(&record.in_emergency, name) { "Only in an emergency" }
                                @else { "Not shared with you" }
                            }
                        }
                    }
                }
            }
        }
    };
    visit.page(&record.name, content)
}

/// A POST has the reason for breaking the glass.
pub(super) async fn section(Path((key, section)): Path<(String, String)>, visit: Visit) -> Page {
    let (all, idp) = (readable(&visit).await?, &visit.idp);
    let is_known = section != ALL && idp.policies.sections.has(&section);
    let (own, record) = all
        .first()
        .zip(all.iter().find(|one| one.key == key && is_known))
        .ok_or_else(Stop::missing)?;
    let (title, path, is_open) =
        (words::section(&section), format!("/records/{}", record.key), has(&record.open, &section));
    let back = html! { p { a href=(path) { "Back to the record of " (record.name) } } };
    let reason =
        Some(visit.field("reason").trim()).filter(|reason| visit.is_post && !reason.is_empty());
    if !is_open && has(&record.in_emergency, &section) && reason.is_none() {
        let fields = html! { label { "What is the emergency?" textarea name="reason" required maxlength="200" rows="3" {} } button.danger { "Open it now" } };
        let form = visit.form(&format!("{path}/{}", crate::fhir::url::segment(&section)), fields);
        return visit.page(title, html! { p { "You may open this only in an emergency. " (record.name) " is told at once, and the hospital reviews it." } (form) (back) });
    }
    let (role, purpose) =
        if record.patient == own.patient { ("patient", BY_PATIENT) } else { (RELATIVE, BY_FAMILY) };
    let request = TokenRequest {
        requester: idp.local_id(&own.patient).await?,
        requester_kind: Some(Kind::Patient),
        patient: idp.local_id(&record.patient).await?,
        role: Some(role.into()),
        purpose: Some(purpose.into()),
        name: Some(own.name.clone()),
        department: None,
        reason: reason.map(Into::into),
    };
    let Found { lines, is_refused, is_incomplete } =
        idp.fetch_section(request, &record.context, &section, &visit.call).await?;
    // A type that two sections share is answered, with nothing of the one that is closed.
    if is_refused || (lines.is_empty() && !is_open && reason.is_none()) {
        let mut refusal = visit.page(
            "You cannot read this",
            html! { p { "“" (title) "” is not shared with you, or not at this time." } (back) },
        )?;
        *refusal.status_mut() = StatusCode::FORBIDDEN;
        return Ok(refusal);
    }
    let content = html! {
        p { "From the record of " strong { (record.name) } " at " (record.context) "." }
        @if is_incomplete { p.notice { "Some of this could not be fetched, so the list may be incomplete." } }
        @if lines.is_empty() && !is_incomplete { p { "There is nothing to show." } }
        ul.visits {
            @for line in &lines {
                li.card { p { strong { (line.what) } } @for detail in &line.details { p { (detail) } } @if !line.day.is_empty() { p.quiet { (line.day) } } }
            }
        }
        (back)
    };
    visit.page(title, content)
}

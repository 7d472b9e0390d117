//! Sleepyhead credentials, in plain words.

use axum::extract::Path;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};

use super::granting::ticked;
use super::page::{Page, Stop, checkbox};
use super::visit::Visit;
use super::words;
use crate::fhir::section::ALL;
use crate::idp::store::{Handle, in_time};
use crate::policy::purpose::Seconds;
use crate::policy::sleepyhead::{Credential, Privilege, Severity};
use crate::policy::wallet::Names;

const CONSENT: &str = "emergency-consent";

fn in_words(credential: &Credential<Handle>) -> Markup {
    html! {
        ul {
            @for Privilege { event, min_severity, purpose, sections } in &credential.privilege {
                li {
                    "After any " (event) @if *min_severity > Severity::Minor { " that is " (min_severity.name()) " or worse" }
                    ", those sent to help may read, for " (words::purpose(purpose)) ": " strong { (words::sections(sections)) } "."
                }
            }
        }
        p {
            "It must be reported by " (Vec::from_iter(credential.trusted_sources.iter().map(String::as_str)).join(" or ")) ". "
            "Each report replaces the one before"
            @if let Some(longest) = credential.longest_waking { ", and holds for at most " (longest.0.unsigned_abs().div_ceil(3600)) " hours" } "."
        }
    }
}

fn sources(visit: &Visit) -> Names {
    visit
        .idp
        .config
        .events
        .trusted_sources
        .iter()
        .chain([&visit.idp.context.name])
        .cloned()
        .collect()
}

pub(super) async fn list(Path(id): Path<String>, visit: Visit) -> Page {
    let (wallet, idp, now) = (visit.wallet(&id).await?, &visit.idp, visit.call.now);
    let mut all =
        in_time(async { idp.store.lease().await?.read().credentials_of(&wallet.person).await })
            .await?;
    all.retain(|kept| kept.revoked.is_none() && kept.credential.expiry().is_none_or(|at| now < at));
    let fields = html! {
        fieldset.columns {
            legend { "After any accident, they may read" }
            @for name in words::in_order(idp.policies.sections.names()) { (checkbox("sections", name, ["allergies", "trauma"].contains(&name), words::section(name))) }
        }
        fieldset {
            legend { "They may read the whole record" }
            (checkbox("whole", "accident", true, "After a severe accident"))
            (checkbox("whole", "admission", true, "On admission to a hospital"))
        }
        fieldset.columns { legend { "Whose report counts" } @for name in &sources(&visit) { (checkbox("sources", name, true, name)) } }
        label { "Each report holds for at most" select name="hours" { @for hours in [12, 24, 72] { option value=(hours) selected[hours == 24] { (hours) " hours" } } } }
        button { "Next: check and sign" }
    };
    let content = html! {
        p { "If you cannot speak for yourself, this speaks for you. It opens nothing until an emergency is reported." }
        div #live aria-live="polite" {
            @for kept in &all {
                section.card {
                    @match idp.config.waking_of(kept, now) {
                        Some(waking) => {
                            h2 { span.flag { "Awake" } }
                            p { "Since " (visit.when(waking.event.second())) ", " strong { (waking.event.responder.as_deref().unwrap_or("")) } " may read: " (words::sections(&waking.sections)) "." }
                        }
                        None => h2 { "Asleep" },
                    }
                    (in_words(&kept.credential))
                    (visit.form(&wallet.path(&format!("/emergency/{}/revoke", kept.id)), html! { button.danger { "Revoke this consent" } }))
                }
            }
        }
        details open[all.is_empty()] { summary { "Make a new consent" } (visit.form(&wallet.path("/emergency"), fields)) }
    };
    visit.page("Emergency consent", content)
}

pub(super) async fn review(Path(id): Path<String>, visit: Visit) -> Page {
    let wallet = visit.wallet(&id).await?;
    let privilege = |event: &str, min_severity, sections| Privilege {
        event: event.into(),
        min_severity,
        purpose: "ETREAT".into(),
        sections,
    };
    let whole = [("accident", Severity::Severe), ("admission", Severity::Minor)]
        .into_iter()
        .filter(|(event, _)| visit.fields("whole").any(|ticked| ticked == *event));
    let some = Some(ticked(&visit, "sections"))
        .filter(|names| !names.is_empty())
        .map(|names| privilege("accident", Severity::Minor, names));
    let hours = visit.field("hours").parse::<u8>().ok().filter(|hours| *hours > 0).unwrap_or(24);
    let credential = Credential {
        patient: wallet.person.clone(),
        trusted_sources: sources(&visit)
            .into_iter()
            .filter(|name| visit.fields("sources").any(|ticked| ticked == name))
            .collect(),
        repositories: [visit.idp.context.name.clone()].into(),
        longest_waking: Some(Seconds(i64::from(hours) * 3600)),
        expires: None,
        privilege: some
            .into_iter()
            .chain(whole.map(|(event, severity)| privilege(event, severity, [ALL.into()].into())))
            .collect(),
    };
    if credential.privilege.is_empty() || credential.trusted_sources.is_empty() {
        return Err(Stop::invalid(
            "Tick something that may be read, and someone whose report counts.",
        ));
    }
    let content = html! {
        div.card { p { "For the record of " strong { (wallet.name) } ":" } (in_words(&credential)) }
        (visit.approval_form(&wallet.path("/emergency/add"), CONSENT, &serde_json::json!(credential).to_string(), "Consent with your passkey")?)
        p { a href=(wallet.path("/emergency")) { "Not now" } }
    };
    visit.page("Check and sign", content)
}

pub(super) async fn add(Path(id): Path<String>, visit: Visit) -> Page {
    let (wallet, approval) = (visit.wallet(&id).await?, visit.approved_by_self(CONSENT).await?);
    let credential = serde_json::from_str::<Credential<Handle>>(&approval.content)
        .ok()
        .filter(|own| own.patient == wallet.person);
    let credential =
        credential.ok_or_else(Stop::missing)?.of(visit.idp.behind(&wallet.person).await?.1);
    visit
        .idp
        .add(
            uuid::Uuid::new_v4().to_string(),
            credential,
            Some("approved with a passkey".into()),
            &visit.call,
        )
        .await?;
    Ok(Redirect::to(&wallet.path("/emergency")).into_response())
}

pub(super) async fn revoke(Path((wallet, id)): Path<(String, String)>, visit: Visit) -> Page {
    let wallet = visit.wallet(&wallet).await?;
    if visit.idp.kept(&id).await?.credential.patient != wallet.person {
        return Err(Stop::missing());
    }
    visit.idp.revoke(&id, &visit.call).await?;
    Ok(Redirect::to(&wallet.path("/emergency")).into_response())
}

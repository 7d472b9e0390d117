//! The patient's own part of the audit trail.

use axum::extract::Path;
use maud::html;

use super::page::Page;
use super::visit::Visit;
use super::words;
use crate::fhir::request::Action;
use crate::idp::admit::GLASS_BROKEN;
use crate::idp::store::{Entry, Kind, Outcome, in_time};
use crate::idp::wallet::rows::Grant;

/// Records, of which many may make one visit.
const PAGE: i64 = 500;
const ONE_VISIT: i64 = 900;

fn is_one_visit(one: &Entry, other: &Entry) -> bool {
    let (one, other) = (&one.record, &other.record);
    (&one.requester, &one.terms, one.outcome, &one.cause)
        == (&other.requester, &other.terms, other.outcome, &other.cause)
        && (one.time - other.time).abs() < ONE_VISIT
}

pub(super) async fn looked(Path(id): Path<String>, visit: Visit) -> Page {
    let (wallet, idp, before) =
        (visit.wallet(&id).await?, &visit.idp, visit.field("before").parse().unwrap_or(i64::MAX));
    let mut entries = in_time(async {
        idp.store.lease().await?.read().latest(&wallet.person, before, PAGE).await
    })
    .await?;
    let more = entries.last().map(|entry| entry.seq).filter(|_| entries.len() as i64 == PAGE);
    entries.retain(|entry| entry.record.kind == Kind::Access);
    let grants = Vec::from_iter(
        idp.store.rows::<Grant>(&wallet.person).await?.iter().filter_map(Grant::terms),
    );
    let content = html! {
        p { "Each request for the record of " (wallet.name) " through Crossward, the latest first. What staff open in the hospital's own systems may not be here." }
        @if entries.is_empty() { p { "There is none" @if more.is_some() { " on this page" } "." } }
        ul.visits {
            @for (entry, all) in entries.chunk_by(is_one_visit).filter_map(|all| Some((all.first()?, all))) {
                @let (record, terms) = (&entry.record, &entry.record.terms);
                @let is_override = record.cause.as_deref() == Some(GLASS_BROKEN) || idp.policies.purposes.get(&terms.purpose).is_some_and(|purpose| purpose.is_override());
                li.card {
                    p {
                        @if is_override { span.flag { "Override" } " " }
                        @let grantee = grants.iter().find(|grant| record.requester.as_ref() == Some(&grant.to.handle)).map(|grant| &grant.to.name);
                        strong { (terms.name.as_ref().or(grantee).map_or("Someone who gave no name", |name| name)) } " (" (terms.role) ", " (terms.caller) ") "
                        @if record.outcome != Some(Outcome::Permit) { "was refused" }
                        @else if all.iter().flat_map(|entry| &entry.record.actions).all(|action| *action == Action::Read) { "was allowed to read" }
                        @else { "was allowed to make changes" }
                        ": " (visit.parts(all.iter().flat_map(|entry| &entry.record.types))) "."
                    }
                    p.quiet {
                        (visit.when(record.time)) ", for " (words::purpose(&terms.purpose)) "."
                        @if let Some(reason) = &terms.reason { " Reason: " q { (reason) } }
                    }
                }
            }
        }
        @if let Some(seq) = more { p { a href=(wallet.path(&format!("/looked?before={seq}"))) { "Earlier visits" } } }
    };
    visit.page("Who looked", content)
}

//! A wallet's own page, and asking someone else.

use axum::extract::Path;
use maud::{Markup, html};

use super::page::{Page, Stop};
use super::visit::Visit;
use crate::id::Kind;
use crate::idp::wallet::asks::new_code;
use crate::idp::wallet::rows::{Ask, Asker, Code, Grant, Happening, Notice, Wallet, Wardship};
use crate::idp::wallet::xmpp;
use crate::protocol::ask::AskRequest;

impl Asker {
    pub(super) fn in_words(&self) -> Markup {
        html! { strong { (self.name) } ", " @if self.kind == Kind::Practitioner { "who works at " } @else { "who has a wallet at " } (self.context) }
    }
}

pub(super) async fn wallet(Path(id): Path<String>, visit: Visit) -> Page {
    let (wallet, store, clock) = (visit.wallet(&id).await?, &visit.idp.store, visit.clock());
    let (mut notices, mut asks) =
        (store.rows::<Notice>(&wallet.person).await?, store.rows::<Ask>(&wallet.person).await?);
    notices.sort_by_key(|notice| (-notice.time, notice.id.clone()));
    asks.sort_by_key(|ask| (ask.made, ask.id.clone()));
    let grants = store
        .rows::<Grant>(&wallet.person)
        .await?
        .into_iter()
        .filter(|grant| grant.revoked.is_none());
    let mut grants = Vec::from_iter(
        grants
            .filter_map(|grant| Some((grant.terms()?, grant.id)))
            .filter(|(terms, _)| !terms.times.have_ended(&clock)),
    );
    grants.sort_by_key(|(terms, id)| (terms.made, id.clone()));
    let (wards, code) = (
        visit.wards(&wallet.person).await?,
        Vec::from_iter(wallet.code.as_bytes().chunks(4).map(String::from_utf8_lossy)).join("-"),
    );
    let (mut guardians, mut news) = (Vec::new(), Vec::new());
    for Wardship(row) in store.rows(&wallet.person).await? {
        guardians.extend(store.row::<Wallet>(row.guardian.as_str()).await?);
    }
    for ward in &wards {
        let has_notice = store
            .rows::<Notice>(&ward.person)
            .await?
            .iter()
            .any(|notice| notice.of != Happening::Request);
        news.extend(
            (has_notice || !store.rows::<Ask>(&ward.person).await?.is_empty()).then_some(ward),
        );
    }
    let content = html! {
        div #live {
            div #notices aria-live="polite" {
                @for notice in notices.iter().filter(|notice| notice.of != Happening::Request).take(3) {
                    p.notice {
                        @if notice.of == Happening::Waking { "Emergency consent woke" } @else { "Someone used an emergency override" }
                        " on " (visit.when(notice.time)) ". " a href=(wallet.path("/looked")) { "See who looked" }
                    }
                }
                @for ward in &news { p.notice { a href=(ward.path("")) { "There is a notice for " (ward.name) } } }
                @for ask in &asks {
                    section.notice {
                        h2 { "A request for access" }
                        p { (ask.by.in_words()) ", writes: " q { (ask.reason) } }
                        a.button href=(wallet.path(&format!("/asks/{}", ask.id))) { "Answer " (ask.by.name) }
                    }
                }
            }
            div #grants {
                h2 { "Who has access" }
                @for guardian in &guardians { p.card { strong { (guardian.name) } " is a guardian, who reads the whole record and runs this wallet. The hospital's desk can end that." } }
                @if grants.is_empty() { p { "Nobody has been given access from this wallet." } }
                @for (terms, id) in &grants {
                    div.card {
                        p { (terms.to.in_words()) }
                        (visit.terms(&terms.role, &terms.times))
                        (visit.form(&wallet.path(&format!("/grants/{id}/revoke")), html! { button.danger { "Revoke " (terms.to.name) } }))
                    }
                }
            }
        }
        p.quiet { "Staff who treat you can also read your record, under the hospital's rules." }
        ul.menu {
            li { a href=(wallet.path("/looked")) { "Who looked" } }
            li { a href=(wallet.path("/emergency")) { "Emergency consent" } }
            @for ward in &wards { li { a href=(ward.path("")) { "The wallet of " (ward.name) } } }
        }
        h2 { "The wallet's code" }
        p { "Give it to someone who should be able to ask for access. It opens nothing by itself." }
        p.code { (code) }
        (visit.form(&wallet.path("/code"), html! { button.plain { "Get a new code" } }))
        @if visit.wallets()?.xmpp.is_some() {
            h2 { "Messages" }
            (visit.form(&wallet.path("/address"), html! {
                label { "Your XMPP address, to be told of a new notice" input name="address" value=[&wallet.address] inputmode="email" autocomplete="impp"; }
                button.plain { "Save the address" }
            }))
        }
    };
    visit.page(&wallet.name, content)
}

/// Changes a wallet as it is at that moment.
async fn edit(
    visit: &Visit,
    id: &str,
    what: &'static str,
    edit: impl FnOnce(&mut Wallet) + Send + 'static,
) -> Page {
    let (shown, by, call) =
        (visit.wallet(id).await?, visit.on_phone()?.person.clone(), visit.call.clone());
    let person = shown.person.clone();
    let change = visit.idp.store.write(move |mut change| {
        Box::pin(async move {
            let Some(mut wallet) = change.read().row::<Wallet>(person.as_str()).await? else {
                return Ok(());
            };
            change.remove(&Code { code: wallet.code.clone(), person: person.clone() }).await?;
            edit(&mut wallet);
            change.put(&wallet).await?;
            change.note(&call, &person, Some(&by), what).await?;
            change.put(&Code { code: wallet.code, person }).await
        })
    });
    Ok(change.await.map(|()| shown.show())?)
}

pub(super) async fn change_code(Path(id): Path<String>, visit: Visit) -> Page {
    edit(&visit, &id, "the wallet's code was changed", |wallet| wallet.code = new_code()).await
}

pub(super) async fn set_address(Path(id): Path<String>, visit: Visit) -> Page {
    let address = match visit.field("address").trim() {
        "" => None,
        text => Some(
            xmpp::address(text)
                .ok_or_else(|| Stop::invalid("An address looks like name@example.org."))?
                .to_string(),
        ),
    };
    edit(&visit, &id, "the address for notices was changed", |wallet| wallet.address = address)
        .await
}

pub(super) async fn asking(visit: Visit) -> Page {
    visit.on_phone()?;
    let fields = html! {
        label {
            "The hospital that has their record"
            select name="to" { @for context in visit.idp.federation.contexts() { option selected[context.name == visit.idp.context.name] { (context.name) } } }
        }
        label { "The code that their wallet shows" input name="code" required autocomplete="off" autocapitalize="characters" spellcheck="false"; }
        label { "Why you ask" textarea name="reason" required maxlength="200" rows="3" {} }
        button { "Send the request" }
    };
    visit.page("Ask to see someone's record", html! { p { "They will see your name and your reason, and decide." } (visit.form("/ask", fields)) })
}

pub(super) async fn ask(visit: Visit) -> Page {
    let own = visit.wallet(visit.on_phone()?.person.as_str()).await?;
    let request = AskRequest {
        requester: visit.idp.local_id(&own.person).await?,
        requester_kind: Some(Kind::Patient),
        to: visit.field("to").into(),
        code: Some(visit.field("code").into()),
        patient: None,
        name: own.name,
        reason: visit.field("reason").into(),
    };
    visit.idp.send_ask(request, &visit.call).await?;
    visit.page("Your request is sent", html! { p { "If that code is someone's and they agree, their record will appear under " a href="/records" { "Records" } "." } })
}

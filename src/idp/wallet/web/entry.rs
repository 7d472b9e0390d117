//! The ways in: enrolling a phone, signing in on it, and letting a computer in.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use maud::{PreEscaped, html};

use super::ceremony::not_accepted;
use super::page::{Page, Stop};
use super::visit::{Cookie, Visit};
use crate::idp::wallet::rows::{Enrolment, Phone, SignIn};
use crate::idp::wallet::{digits, qr_svg};
use crate::protocol::passkey::digest;

const SIGN_IN: &str = "sign-in";
const COMPUTER: &str = "computer";

fn used() -> Stop {
    Stop::new(
        StatusCode::GONE,
        "This code has been used, or has expired",
        "A QR code works once, and for a few minutes. Get a new one.",
    )
}

pub(super) async fn welcome(visit: Visit) -> Page {
    match &visit.session {
        Some(session) if session.is_phone => {
            return Ok(Redirect::to(&format!("/w/{}", session.person.as_str())).into_response());
        }
        Some(_) => return Ok(Redirect::to("/records").into_response()),
        None => {}
    }
    let content = html! {
        p { "Read your record, see who else has, and decide who may." }
        section.card { h2 { "On your own phone" } (visit.approval_form("/sign-in", SIGN_IN, "", "Sign in with your passkey")?) }
        section.card {
            h2 { "On another computer" }
            p { "Show a code here, and scan it with your phone." }
            (visit.form("/computer", html! { button.plain { "Show a QR code" } }))
        }
        p { "No wallet yet, or lost your phone? Bring your identity document to the hospital's desk." }
    };
    visit.page("Sign in", content)
}

pub(super) async fn sign_in(visit: Visit) -> Page {
    let (_, passkey) = visit.approved(SIGN_IN).await?;
    visit.begin_session(passkey.owner, passkey.id, true).await
}

pub(super) async fn sign_out(visit: Visit) -> Page {
    if let Some(session) = visit.session {
        visit.idp.store.remove(session).await?;
    }
    Ok(Cookie::new().send_to("/"))
}

pub(super) async fn enrolling(Path(secret): Path<String>, visit: Visit) -> Page {
    let enrolment =
        visit.idp.store.row::<Enrolment>(&digest(&[&secret])).await?.ok_or_else(used)?;
    match enrolment.phone.clone() {
        None => {
            let content = html! {
                p { "This phone will hold the wallet of " strong { (enrolment.name) } "." }
                @if let Some((_, ward)) = &enrolment.ward { p { "It will also act for " strong { (ward) } "." } }
                p { "Your phone will ask for your fingerprint, face or PIN. If this is not you, stop and tell the desk." }
                (visit.creation_form(&format!("/enrol/{secret}"), &enrolment)?)
            };
            visit.page("Set up your wallet", content)
        }
        Some(phone) if phone.browser != visit.browser() => Err(used()),
        Some(Phone { is_bound: true, passkey, .. }) => {
            visit.idp.store.remove(enrolment).await?;
            visit.begin_session(passkey.owner, passkey.id, true).await
        }
        Some(Phone { code, .. }) => visit.page("Show this code at the desk", html! { div #live { p.code { (code) } p { "This page moves on when the clerk has typed it." } } }),
    }
}

pub(super) async fn enrol(Path(secret): Path<String>, visit: Visit) -> Page {
    let enrolment =
        visit.idp.store.row::<Enrolment>(&digest(&[&secret])).await?.ok_or_else(used)?;
    let phone = Phone {
        passkey: visit.created(&enrolment)?,
        browser: visit.browser(),
        code: digits(6),
        wrong: 0,
        is_bound: false,
    };
    let answer = visit.idp.store.write(move |mut change| {
        Box::pin(async move {
            let Some(open) = change
                .read()
                .row::<Enrolment>(&enrolment.id)
                .await?
                .filter(|own| own.phone.is_none())
            else {
                return Ok(None);
            };
            change.put(&Enrolment { phone: Some(phone), ..open }).await.map(Some)
        })
    });
    answer.await?.ok_or_else(used)?;
    Ok(Redirect::to(&format!("/enrol/{secret}")).into_response())
}

/// From a fixed list, so that a page that is not ours cannot put its own words on the phone.
fn device(user_agent: &str) -> String {
    let first = |all: &[(&str, &'static str)], otherwise| {
        all.iter().find(|(mark, _)| user_agent.contains(mark)).map_or(otherwise, |(_, name)| *name)
    };
    let browser = first(
        &[("Edg/", "Edge"), ("Firefox/", "Firefox"), ("Chrome/", "Chrome"), ("Safari/", "Safari")],
        "A browser",
    );
    let systems = [
        ("Android", "Android"),
        ("iPhone", "an iPhone"),
        ("iPad", "an iPad"),
        ("Windows", "Windows"),
        ("Mac OS", "a Mac"),
        ("Linux", "Linux"),
    ];
    format!("{browser} on {}", first(&systems, "an unknown system"))
}

/// The QR code's secret comes from the computer's cookie, so whoever sees the screen cannot take the session.
pub(super) async fn wait(visit: Visit) -> Page {
    let (wallets, cookie) = (visit.wallets()?, Cookie::new());
    wallets.rate.check_key(&String::new()).map_err(|_| Stop::busy())?;
    let (id, expires) =
        (digest(&[&cookie.derive(COMPUTER)]), visit.call.now + wallets.code_seconds);
    visit
        .idp
        .store
        .put(SignIn {
            id,
            device: device(&visit.user_agent),
            number: digits(4),
            expires,
            approved: None,
        })
        .await?;
    Ok(cookie.send_to("/computer"))
}

pub(super) async fn waiting(visit: Visit) -> Page {
    let secret = visit.cookie.derive(COMPUTER);
    let request = visit.idp.store.row::<SignIn>(&digest(&[&secret])).await?.ok_or_else(used)?;
    if let Some((person, passkey)) = request.approved.clone() {
        visit.idp.store.remove(request).await?;
        return visit.begin_session(person, passkey, false).await;
    }
    let picture = qr_svg(&format!("{}/approve/{secret}", visit.wallets()?.origin))?;
    let content = html! {
        div #live {
            div.qr role="img" aria-label="A QR code, for your phone's camera" { (PreEscaped(picture.split_once("?>").map_or(&*picture, |(_, svg)| svg))) }
            p { "Your phone should show the same number:" }
            p.code { (request.number) }
            p { "This page moves on when you have approved." }
        }
    };
    visit.page("Scan this with your phone", content)
}

pub(super) async fn approving(Path(secret): Path<String>, visit: Visit) -> Page {
    let request = visit
        .idp
        .store
        .row::<SignIn>(&digest(&[&secret]))
        .await?
        .filter(|request| request.approved.is_none())
        .ok_or_else(used)?;
    let content = html! {
        p { strong { (request.device) } " asks to sign in as you. It should show this number:" }
        p.code { (request.number) }
        p {
            "For " (visit.wallets()?.session_seconds.unsigned_abs().div_ceil(60)) " minutes it could read your record, and those that are shared with you. "
            "It could not grant or revoke anything."
        }
        p { strong { "Approve only if you are at that computer now. Never approve a code that someone has sent you." } }
        (visit.approval_form(&format!("/approve/{secret}"), COMPUTER, &request.id, "Approve with your passkey")?)
        p { a href="/" { "No, this is not me" } }
    };
    visit.page("Sign in on a computer?", content)
}

pub(super) async fn approve(Path(secret): Path<String>, visit: Visit) -> Page {
    let ((approval, passkey), call) = (visit.approved(COMPUTER).await?, visit.call.clone());
    if approval.content != digest(&[&secret]) {
        return Err(not_accepted());
    }
    let approve = visit.idp.store.write(move |mut change| {
        Box::pin(async move {
            let Some(open) = change
                .read()
                .row::<SignIn>(&approval.content)
                .await?
                .filter(|own| own.approved.is_none())
            else {
                return Ok(None);
            };
            change.note(&call, &passkey.owner, None, "a computer was let in").await?;
            change
                .put(&SignIn { approved: Some((passkey.owner, passkey.id)), ..open })
                .await
                .map(Some)
        })
    });
    approve.await?.ok_or_else(used)?;
    visit.page(
        "Approved",
        html! { p { "Go on at the computer, and sign out there when you are done." } },
    )
}

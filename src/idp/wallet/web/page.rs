//! The frame of every page, and the page that says why not.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::visit::Visit;
use crate::idp::store::StoreError;
use crate::protocol::messages::{Cause, Problem};

pub(super) type Page = Result<Response, Stop>;

pub(super) struct Stop {
    status: StatusCode,
    title: &'static str,
    advice: String,
}

impl Stop {
    pub(super) fn new(status: StatusCode, title: &'static str, advice: impl Into<String>) -> Self {
        Self { status, title, advice: advice.into() }
    }

    /// The same for what does not exist and for what is another's.
    pub(super) fn missing() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "There is no such page",
            "It may have been dealt with already, or be someone else's.",
        )
    }

    pub(super) fn invalid(advice: impl std::fmt::Display) -> Self {
        Self::new(
            StatusCode::BAD_REQUEST,
            "Something in the form is not right",
            format!("{advice} Go back to change it."),
        )
    }

    pub(super) fn busy() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "That did not work just now",
            "Try again in a moment.",
        )
    }
}

impl From<Problem> for Stop {
    fn from(problem: Problem) -> Self {
        tracing::info!(cause = %problem.message, "a wallet's request failed");
        let cause = format!("The hospital says: {problem}.");
        match problem.error {
            Cause::NotFound => Self::missing(),
            Cause::InvalidRequest | Cause::TooLarge | Cause::Conflict => Self::invalid(cause),
            Cause::TooMany => Self::new(StatusCode::TOO_MANY_REQUESTS, "That was too often", cause),
            Cause::Refused => Self::new(StatusCode::FORBIDDEN, "That is not allowed", cause),
            _ => Self::busy(),
        }
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Problem::from(error).into()
    }
}

impl IntoResponse for Stop {
    fn into_response(self) -> Response {
        let content = html! { p { (self.advice) } p { a.button href="/" { "Go to the start" } } };
        (self.status, frame("Patient wallet", html! {}, self.title, content)).into_response()
    }
}

fn frame(name: &str, menu: Markup, title: &str, content: Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · " (name) }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/wallet.css";
                script type="module" src="/wallet.js" {}
            }
            body {
                header { p.name { (name) } (menu) }
                main { h1 { (title) } (content) }
            }
        }
    };
    Html(page.into_string())
}

impl Visit {
    pub(super) fn page(&self, title: &str, content: Markup) -> Page {
        let menu = html! {
            @if let Some(session) = &self.session {
                nav aria-label="Main" {
                    @if session.is_phone { a href="/" { "Wallet" } }
                    a href="/records" { "Records" }
                    @if session.is_phone { a href="/ask" { "Ask" } }
                    (self.form("/sign-out", html! { button.link { "Sign out" } }))
                }
            }
        };
        Ok(frame(&format!("Patient wallet · {}", self.idp.context.name), menu, title, content)
            .into_response())
    }

    pub(super) fn form(&self, action: &str, content: Markup) -> Markup {
        html! { form method="post" action=(action) { input type="hidden" name="csrf" value=(self.csrf()); (content) } }
    }
}

pub(super) fn checkbox(name: &str, value: &str, is_checked: bool, label: &str) -> Markup {
    html! { label.choice { input type="checkbox" name=(name) value=(value) checked[is_checked]; span { (label) } } }
}

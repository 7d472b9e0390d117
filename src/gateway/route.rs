//! Takes from HTTP what FHIR needs of it, and learns whom the request is for.

use http::{HeaderName, Method, Request, StatusCode, header};
use std::sync::Arc;

use super::Gateway;
use super::format::{self, Wants};
use super::identify::Caller;
use super::receive::Received;
use super::refusal::Refusal;
use super::step::{Next, Outcome};
use crate::fhir::media::{self, Format};
use crate::fhir::request::{Content, Rejected, Submission, operation_parameters};
use crate::fhir::tree::{self, Malformed, Tree};
use crate::fhir::url;
use crate::protocol::federation::Context;
use crate::protocol::page::Link;

/// The name in URLs that means every context.
pub(super) const ALL: &str = "all";

#[derive(Clone)]
pub(super) struct Routed {
    pub(super) caller: Arc<Caller>,
    /// `None` is every context.
    pub(super) target: Option<Arc<Context>>,
    pub(super) wants: Wants,
    pub(super) wants_no_body: bool,
    pub(super) submission: Submission,
    pub(super) task: Task,
    /// The paging link that it follows, once that is opened.
    pub(super) link: Option<Link>,
}

#[derive(Clone)]
pub(super) enum Task {
    /// What the submission says.
    Own,
    /// The same, as one context's share of a search of them all.
    Share,
    Transaction(Vec<Submission>),
    /// To learn the target's ID for this patient.
    Identify(String),
}

impl Routed {
    pub(super) fn target_name(&self) -> &str {
        self.target.as_ref().map_or(ALL, |target| &target.name)
    }

    /// Whether its path, decoded, is this one.
    pub(super) fn is_at(&self, path: &str) -> bool {
        url::decode(self.submission.path.trim_matches('/')).is_some_and(|own| own == path)
    }
}

pub(super) async fn route(
    gateway: Arc<Gateway>,
    Received { caller, http }: Received,
    next: impl Next<Routed>,
) -> Outcome {
    let (name, path) = split(&gateway, http.uri().path())
        .ok_or_else(|| Refusal::invalid("a URL is <gateway>/<context>/fhir/<FHIR request>"))?;
    let target = gateway
        .federation
        .context(name)
        .filter(|_| gateway.repositories.contains_key(name))
        .cloned();
    if target.is_none() && name != ALL {
        return Err(Refusal::invalid("this gateway serves no repository of that name"));
    }
    let (path, prefers) =
        (path.to_owned(), text(&http, &HeaderName::from_static("prefer")).unwrap_or_default());
    let headers = http.headers().clone();
    let mut submission = submission(http, path, gateway.config.limits.nesting)?;

    let wants = Wants::of(&headers, &submission.parameters);
    if wants.format.is_none() && (wants.is_fhir || !submission.path.starts_with("/Binary/")) {
        return Err(Refusal::new(
            StatusCode::NOT_ACCEPTABLE,
            "the gateway answers in application/fhir+json or application/fhir+xml, FHIR R4",
        ));
    }
    submission.parameters.retain(|(name, _)| name != "_format" && name != "_pretty");
    let routed = Routed {
        caller,
        target,
        wants,
        wants_no_body: prefers.contains("return=minimal"),
        submission,
        task: Task::Own,
        link: None,
    };
    format::convert(next.run(routed).await?, wants.format()).await
}

/// The context's name, and what follows its FHIR base.
fn split<'p>(gateway: &Gateway, path: &'p str) -> Option<(&'p str, &'p str)> {
    let (name, rest) = path.strip_prefix(gateway.url.path())?.strip_prefix('/')?.split_once('/')?;
    Some((name, rest.strip_prefix("fhir").filter(|rest| rest.is_empty() || rest.starts_with('/'))?))
}

fn text(http: &Request<Vec<u8>>, name: &HeaderName) -> Option<String> {
    http.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
}

fn submission(
    mut http: Request<Vec<u8>>,
    path: String,
    nesting: usize,
) -> Result<Submission, Refusal> {
    let not_utf8 = || Refusal::invalid("the parameters are not UTF-8");
    let content = Some(std::mem::take(http.body_mut())).filter(|content| !content.is_empty());
    let content =
        content.filter(|_| matches!(*http.method(), Method::POST | Method::PUT | Method::PATCH));
    let mut submission = Submission {
        method: if http.method() == Method::HEAD { Method::GET } else { http.method().clone() },
        parameters: url::parse_query(http.uri().query().unwrap_or("")).ok_or_else(not_utf8)?,
        if_match: text(&http, &header::IF_MATCH),
        if_none_exist: text(&http, &HeaderName::from_static("if-none-exist")),
        if_none_match: text(&http, &header::IF_NONE_MATCH),
        if_modified_since: text(&http, &header::IF_MODIFIED_SINCE)
            .and_then(|date| httpdate::parse_http_date(&date).ok()),
        path,
        ..Submission::default()
    };
    let media_type = text(&http, &header::CONTENT_TYPE).unwrap_or_default();
    let (essence, is_search) = (media::essence(&media_type), submission.path.ends_with("/_search"));
    let unsupported = |expected| {
        Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format_args!("the body must be {expected}, in UTF-8"),
        )
    };
    let utf8 =
        |bytes| String::from_utf8(bytes).map_err(|_| Rejected::unreadable(Malformed::Encoding));
    let mut posted = None;
    match (content, essence.as_deref()) {
        (None, _) => {}
        (Some(form), Some(media::FORM)) if is_search => {
            posted = Some(url::parse_query(utf8(form)?.trim_end()).ok_or_else(not_utf8)?)
        }
        (Some(_), _) if is_search => return Err(unsupported(media::FORM)),
        (Some(patch), Some(media::JSON_PATCH)) => {
            submission.content = Some(Content::JsonPatch(utf8(patch)?))
        }
        (Some(resource), _) if Format::named(&media_type).is_some() => {
            let resource = utf8(tree::as_json(resource, nesting).map_err(Rejected::unreadable)?)?;
            if Submission::is_posted_read(&submission.path) {
                posted = Some(operation_parameters(
                    Tree::parse(resource.as_bytes(), nesting).map_err(Rejected::unreadable)?.root(),
                )?);
            } else {
                submission.content = Some(Content::Resource(resource));
            }
        }
        (Some(_), _) => {
            return Err(unsupported(
                "application/fhir+json, application/fhir+xml or application/json-patch+json",
            ));
        }
    }
    Ok(submission.with_posted_reads_as_gets(posted)?)
}

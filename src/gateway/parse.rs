//! Works out what is asked, and of whom. No header or byte of the client's goes further.

use http::{Method, Request, StatusCode, header};
use std::sync::Arc;

use super::Gateway;
use super::identify::Caller;
use super::receive::Received;
use super::refusal::Refusal;
use super::step::{Next, Outcome};
use crate::fhir::request::{self, PAGE, Setting};
use crate::fhir::{media, url};
use crate::net::now;
use crate::net::repository::Repository;
use crate::protocol::federation::Context;
use crate::protocol::page::{Asked, Link};

pub(super) struct Parsed {
    pub(super) caller: Arc<Caller>,
    pub(super) target: Arc<Context>,
    pub(super) repository: Arc<Repository>,
    /// The request as it came, for the `self` link.
    pub(super) asked: Asked,
    /// The paging link that it follows, if it does.
    pub(super) link: Option<Link>,
    pub(super) request: request::Request,
}

pub(super) async fn parse(
    gateway: Arc<Gateway>,
    Received { caller, http }: Received,
    next: impl Next<Parsed>,
) -> Outcome {
    let (name, path) = route(&gateway, http.uri().path())
        .ok_or_else(|| Refusal::invalid("a URL is <gateway>/<context>/fhir/<FHIR request>"))?;
    let (target, repository) = gateway
        .federation
        .context(name)
        .zip(gateway.repositories.get(name))
        .ok_or_else(|| Refusal::invalid("this gateway serves no repository of that name"))?;
    tracing::Span::current().record("target", &target.name);

    let mut parameters = parameters(&http, path)?;
    let format =
        parameters.extract_if(.., |(name, _)| name == "_format").last().map(|(_, format)| format);
    let accept = http
        .headers()
        .get_all(header::ACCEPT)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .collect::<Vec<_>>()
        .join(",");
    if !media::accepts_json(&format.unwrap_or(accept)) {
        return Err(Refusal::new(
            StatusCode::NOT_ACCEPTABLE,
            "the gateway answers in application/fhir+json, FHIR R4",
        ));
    }
    parameters.retain(|(name, _)| name != "_pretty");

    let asked =
        Asked { path: path.strip_suffix("/_search").unwrap_or(path).to_owned(), parameters };
    let link = match asked.parameters.as_slice() {
        [(name, sealed)] if name == PAGE => {
            Some(Link::open(sealed, &gateway.page_keys, &caller.context.name, &target.name, now())?)
        }
        all if all.iter().any(|(name, _)| name == PAGE) => {
            return Err(Refusal::invalid("a paging link takes no other parameters"));
        }
        _ => None,
    };
    let original = link.as_ref().map_or(&asked, |link| &link.asked);
    let setting = Setting {
        caller_system: &caller.context.reference,
        gateway: &gateway.url,
        systems: &gateway.federation.systems,
    };
    let request = request::Request::parse(&original.path, original.parameters.clone(), &setting)?;
    next.run(Parsed {
        caller,
        target: target.clone(),
        repository: repository.clone(),
        asked,
        link,
        request,
    })
    .await
}

/// The context's name, and what follows its FHIR base.
fn route<'p>(gateway: &Gateway, path: &'p str) -> Option<(&'p str, &'p str)> {
    let (name, rest) = path.strip_prefix(gateway.url.path())?.strip_prefix('/')?.split_once('/')?;
    Some((name, rest.strip_prefix("fhir").filter(|rest| rest.is_empty() || rest.starts_with('/'))?))
}

/// Those of the URL and, for a POST search, those of the body too.
fn parameters(http: &Request<Vec<u8>>, path: &str) -> Result<Vec<(String, String)>, Refusal> {
    let not_utf8 = || Refusal::invalid("the parameters are not UTF-8");
    let mut parameters = url::parse_query(http.uri().query().unwrap_or("")).ok_or_else(not_utf8)?;
    match *http.method() {
        Method::GET | Method::HEAD => {}
        Method::POST if path.ends_with("/_search") => {
            let content_type = http
                .headers()
                .get(header::CONTENT_TYPE)
                .and_then(|value| media::essence(value.to_str().ok()?));
            if !http.body().is_empty() && content_type.as_deref() != Some(media::FORM) {
                return Err(Refusal::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    format_args!("the body of a search is {}", media::FORM),
                ));
            }
            parameters.extend(
                str::from_utf8(http.body())
                    .ok()
                    .and_then(|form| url::parse_query(form.trim_end()))
                    .ok_or_else(not_utf8)?,
            );
        }
        _ => return Err(Refusal::invalid("the gateway supports reading and searching only")),
    }
    Ok(parameters)
}

//! JSON or XML: what the client wants, and responses in it.

use http::{HeaderMap, HeaderValue, header};
use http_body::Body as _;
use std::time::Duration;

use super::refusal::Refusal;
use super::step::{Outcome, Response};
use crate::fhir::media::{self, Format};
use crate::fhir::tree::Tree;
use crate::net::body::{self, Body};

/// What the client takes.
#[derive(Clone, Copy)]
pub(super) struct Wants {
    /// `None` if it takes neither, which only a Binary can get past.
    pub(super) format: Option<Format>,
    /// Whether it asked for FHIR by name, and so wants a Binary as a resource.
    pub(super) is_fhir: bool,
    /// Whether it asked by `_format`, which its paging links must then repeat.
    pub(super) is_by_parameter: bool,
}

impl Wants {
    /// For an answer that becomes part of another.
    pub(super) const PART: Self =
        Self { format: Some(Format::Json), is_fhir: true, is_by_parameter: false };

    pub(super) fn of(headers: &HeaderMap, parameters: &[(String, String)]) -> Self {
        if let Some((_, format)) =
            parameters.iter().rfind(|(name, value)| name == "_format" && !value.is_empty())
        {
            return Self { format: Format::named(format), is_fhir: true, is_by_parameter: true };
        }
        let accept = headers
            .get_all(header::ACCEPT)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .collect::<Vec<_>>()
            .join(",");
        // With no preference, it is answered as it wrote.
        let written =
            headers.get(header::CONTENT_TYPE).and_then(|value| Format::named(value.to_str().ok()?));
        let format = written
            .filter(|_| matches!(media::essence(&accept).as_deref(), Some("" | "*/*")))
            .or_else(|| Format::accepted(&accept));
        Self { format, is_fhir: accept.contains("fhir"), is_by_parameter: false }
    }

    pub(super) fn format(self) -> Format {
        self.format.unwrap_or_default()
    }
}

/// A 200 with a FHIR document, in either format.
pub(super) fn fhir(document: impl ToString) -> Response {
    fhir_text(document.to_string())
}

/// The same, without a copy.
pub(super) fn fhir_text(document: String) -> Response {
    fhir_stream(Format::of(document.as_bytes()), document.into())
}

/// A 200 whose body must already be in the format that the client wants.
pub(super) fn fhir_stream(format: Format, content: Body) -> Response {
    let mut response = Response::new(content);
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(format.media_type()));
    response.extensions_mut().insert(format);
    response
}

/// Converts a response that is FHIR in the other format.
pub(super) async fn convert(response: Response, wanted: Format) -> Outcome {
    if response.extensions().get::<Format>().is_none_or(|format| *format == wanted)
        || response.body().size_hint().exact().is_none()
    {
        return Ok(response);
    }
    let (mut head, content) = response.into_parts();
    let content =
        body::read(content, usize::MAX, Duration::MAX).await.map_err(Refusal::internal)?;
    // Its parts have been held to the limit on nesting, and XML adds a level for each resource.
    let converted = Tree::parse(&content, 1024)?.to_format(wanted)?;
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(wanted.media_type()));
    head.extensions.insert(wanted);
    Ok(Response::from_parts(head, converted.into()))
}

/// The JSON of an answer that becomes part of another. Empty if it has no body.
pub(super) async fn into_json(
    response: Response,
    limit: usize,
) -> Result<http::Response<String>, Refusal> {
    let (head, content) = convert(response, Format::Json).await?.into_parts();
    let content = body::read(content, limit, Duration::MAX)
        .await
        .map_err(crate::net::client::SendError::Body)?;
    Ok(http::Response::from_parts(
        head,
        String::from_utf8(content).map_err(|_| Refusal::internal("an answer is not UTF-8"))?,
    ))
}

//! Requests that come inside a resource: a Bundle's entries, and an operation's Parameters.

use super::{Content, Rejected, Submission, invalid};
use crate::fhir::media::{self, JSON_PATCH};
use crate::fhir::time;
use crate::fhir::tree::{Edits, Node};
use crate::fhir::url::{self, Base};

impl Submission {
    /// Reads an entry of a batch or a transaction, in JSON, that was sent to `base`.
    pub(crate) fn of_entry(entry: Node<'_>, base: &Base) -> Result<Self, Rejected> {
        let text = |name| Some(entry.child("request")?.text(name)?.into_owned());
        let (method, target) = text("method")
            .zip(text("url"))
            .ok_or_else(|| invalid("an entry needs `request.method` and `request.url`"))?;
        let target = base.after(&target).unwrap_or(&target).trim_start_matches('/');
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        if path.is_empty() || path.contains("://") {
            return Err(invalid("an entry's `request.url` must name a resource type at this base"));
        }
        let since = text("ifModifiedSince").and_then(|instant| time::system_time(&instant));
        let mut parameters =
            url::parse_query(query).ok_or_else(|| invalid("the parameters are not UTF-8"))?;
        parameters.retain(|(name, _)| name != "_format" && name != "_pretty");
        Self {
            method: method
                .parse()
                .map_err(|_| invalid("an entry's `request.method` is not an HTTP method"))?,
            path: format!("/{path}"),
            parameters,
            content: entry
                .child("resource")
                .map(|resource| content(resource, method == "PATCH"))
                .transpose()?,
            if_match: text("ifMatch"),
            if_none_exist: text("ifNoneExist"),
            if_none_match: text("ifNoneMatch"),
            if_modified_since: since,
            full_url: entry.text("fullUrl").map(Into::into),
        }
        .with_posted_reads_as_gets(None)
    }

    /// A POST that only reads, a search or an operation, as the GET that says the same.
    pub(crate) fn with_posted_reads_as_gets(
        mut self,
        posted: Option<Vec<(String, String)>>,
    ) -> Result<Self, Rejected> {
        if Self::is_posted_read(&self.path) {
            if self.content.take().is_some()
                || !matches!(self.method, http::Method::POST | http::Method::GET)
            {
                return Err(invalid("give the parameters of this search or operation in its URL"));
            }
            self.parameters.extend(posted.unwrap_or_default());
            self.path.truncate(self.path.strip_suffix("/_search").unwrap_or(&self.path).len());
            self.method = http::Method::GET;
        }
        Ok(self)
    }

    pub(crate) fn is_posted_read(path: &str) -> bool {
        path.ends_with("/_search") || url::decode(path).is_some_and(|path| path.contains("/$"))
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self.method, http::Method::GET | http::Method::HEAD)
    }
}

/// In a Bundle, a JSON Patch travels inside a Binary.
fn content(resource: Node<'_>, is_patch: bool) -> Result<Content, Rejected> {
    if !is_patch || resource.type_name() != "Binary" {
        return Ok(Content::Resource(resource.to_text(&Edits::default())));
    }
    let is_json_patch = resource
        .text("contentType")
        .and_then(|name| media::essence(&name))
        .is_some_and(|name| name == JSON_PATCH);
    let patch = media::binary_data(resource)
        .filter(|_| is_json_patch)
        .and_then(|bytes| String::from_utf8(bytes).ok());
    patch
        .map(Content::JsonPatch)
        .ok_or_else(|| invalid(format!("a Binary that is a patch holds {JSON_PATCH}")))
}

/// A Parameters resource of plain values, as the query that says the same.
pub(crate) fn operation_parameters(
    parameters: Node<'_>,
) -> Result<Vec<(String, String)>, Rejected> {
    let pair = |parameter: Node<'_>| {
        let value = parameter.children().find(|child| child.name().starts_with("value"))?;
        let identifier = || Some(format!("{}|{}", value.text("system")?, value.text("value")?));
        Some((
            parameter.text("name")?.into_owned(),
            value.value().map(Into::into).or_else(identifier)?,
        ))
    };
    let pairs = parameters
        .all("parameter")
        .map(pair)
        .collect::<Option<_>>()
        .filter(|_| parameters.type_name() == "Parameters");
    pairs.ok_or_else(|| {
        invalid(
            "an operation's body is a Parameters resource, with a name and a plain value for each",
        )
    })
}

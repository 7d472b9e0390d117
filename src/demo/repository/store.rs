//! Resources and their versions.

use http::StatusCode;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Handled, Reply, error, etag, ok, unsupported};
use crate::fhir::bundle::Joiner;
use crate::fhir::tree::{Edits, Node};
use crate::fhir::url::Base;

pub(super) struct Version {
    /// `Type/id`
    pub(super) path: String,
    /// As it was given, decimals and all.
    pub(super) text: String,
    /// For searching.
    pub(super) value: Value,
}

/// Each resource's versions by its path. `None` is a deletion.
#[derive(Clone, Default)]
pub(super) struct Store(BTreeMap<String, Vec<Option<Arc<Version>>>>);

impl Store {
    pub(super) fn current(&self, path: &str) -> Option<&Version> {
        self.0.get(path)?.last()?.as_deref()
    }

    pub(super) fn of_type(&self, name: &str) -> impl Iterator<Item = &Version> + use<'_> {
        self.0
            .range(format!("{name}/")..format!("{name}0"))
            .filter_map(|(_, versions)| versions.last()?.as_deref())
    }

    pub(super) fn read(&self, name: &str, id: &str, number: Option<usize>) -> Handled {
        let path = format!("{name}/{id}");
        let versions = self.0.get(&path).map_or(&[][..], Vec::as_slice);
        let number = number.unwrap_or(versions.len());
        match versions.get(number.wrapping_sub(1)) {
            Some(Some(version)) => Ok(Reply {
                status: StatusCode::OK,
                version: Some((path, number)),
                content: version.text.clone(),
            }),
            Some(None) => Err(error(StatusCode::GONE, format_args!("{path} was deleted"))),
            None => Err(error(StatusCode::NOT_FOUND, format_args!("there is no {path}"))),
        }
    }

    /// Every version, newest first, on one page.
    pub(super) fn history(&self, base: &Base, name: &str, id: &str) -> Reply {
        let (path, mut out) = (format!("{name}/{id}"), Joiner::bundle("history"));
        for (at, version) in self
            .0
            .get(&path)
            .into_iter()
            .flatten()
            .enumerate()
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            let (method, resource) =
                version.as_ref().map_or(("DELETE", String::new()), |version| {
                    ("PUT", format!(r#""resource":{},"#, version.text))
                });
            let (request, response) = (
                json!({"method": method, "url": path}),
                json!({"status": "200", "etag": etag(at + 1)}),
            );
            out.push_text(
                "entry",
                &format!(
                    r#"{{"fullUrl":{},{resource}"request":{request},"response":{response}}}"#,
                    json!(format!("{base}/{path}"))
                ),
            );
        }
        ok(out.finish())
    }

    /// Adds a version or, with no resource, a deletion.
    pub(super) fn write(
        &mut self,
        name: &str,
        id: &str,
        if_match: Option<&str>,
        resource: Option<Node<'_>>,
    ) -> Handled {
        let path = format!("{name}/{id}");
        let (is_new, count) =
            (self.current(&path).is_none(), self.0.get(&path).map_or(0, Vec::len));
        if if_match.is_some_and(|expected| expected != etag(count)) {
            return Err(error(StatusCode::PRECONDITION_FAILED, format_args!("{path} has changed")));
        }
        let text = resource.map(|resource| stamped(resource, id, count + 1));
        let version = |text: &String| {
            Ok(Arc::new(Version {
                path: path.clone(),
                value: serde_json::from_str(text).map_err(unsupported)?,
                text: text.clone(),
            }))
        };
        let version = text.as_ref().map(version).transpose()?;
        self.0.entry(path.clone()).or_default().push(version);
        let status = match text {
            Some(_) if is_new => StatusCode::CREATED,
            Some(_) => StatusCode::OK,
            None => StatusCode::NO_CONTENT,
        };
        Ok(Reply { status, version: Some((path, count + 1)), content: text.unwrap_or_default() })
    }
}

fn stamped(resource: Node<'_>, id: &str, number: usize) -> String {
    let (mut edits, number, now) =
        (Edits::default(), number.to_string(), format!("{:.3}", jiff::Timestamp::now()));
    edits.set(resource, "id", id);
    match resource.child("meta") {
        Some(meta) => [("versionId", number), ("lastUpdated", now)]
            .into_iter()
            .for_each(|(name, text)| edits.set(meta, name, text)),
        None => edits.add(resource, "meta", json!({"versionId": number, "lastUpdated": now})),
    }
    resource.to_text(&edits)
}

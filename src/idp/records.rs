//! The hospital's own repository, as its IdP uses it. A server may ignore a search
//! parameter, so callers check every resource that a search gives them.

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header};
use serde_json::Value;
use std::collections::HashSet;

use crate::fhir::reference::Identifier;
use crate::fhir::tree;
use crate::fhir::url::{self, Address};
use crate::fhir::value::{items, text};
use crate::net::client::SendError;
use crate::net::repository::Repository;
use crate::protocol::messages::{Cause, Problem};

const MAX_ANSWER: usize = 64 << 20;
const MAX_PAGES: usize = 50;
/// How many values one search may list, to keep its URL under 8 KiB.
pub(super) const VALUES_PER_SEARCH: usize = 40;
/// How often an update is tried, if someone else keeps changing the resource.
pub(super) const ATTEMPTS: usize = 3;

pub(super) struct Records(Repository);

/// A resource as it was read.
pub(super) struct Stored {
    pub(super) value: Value,
    /// As JSON, decimals and all.
    pub(super) text: Vec<u8>,
    path: String,
    etag: Option<HeaderValue>,
}

/// A search under way.
pub(super) struct Pages<'r> {
    records: &'r Records,
    type_name: &'r str,
    next: Option<String>,
    seen: HashSet<String>,
    /// Then a server that does not have the type has no resources of it.
    pub(super) may_be_unsupported: bool,
}

pub(super) fn identifiers(resource: &Value) -> impl Iterator<Item = Identifier> {
    items(resource, "identifier")
        .filter_map(|identifier| serde_json::from_value(identifier.clone()).ok())
}

pub(super) fn failed(problem: impl std::fmt::Display) -> Problem {
    Cause::RepositoryFailed.because(format_args!("the IdP's repository failed: {problem}"))
}

impl From<SendError> for Problem {
    fn from(error: SendError) -> Self {
        tracing::warn!(%error, "the repository failed");
        if error.is_timeout() {
            Cause::RepositoryTimeout.because("the IdP's repository did not answer in time")
        } else {
            failed("it cannot be reached")
        }
    }
}

impl Records {
    pub(super) fn new(repository: Repository) -> Self {
        Self(repository)
    }

    pub(super) fn address(&self) -> &Address {
        &self.0.address
    }

    /// `None` if there is no such resource.
    pub(super) async fn read(&self, type_name: &str, id: &str) -> Result<Option<Value>, Problem> {
        Ok(self.read_stored(type_name, id).await?.map(|stored| stored.value))
    }

    pub(super) async fn read_stored(
        &self,
        type_name: &str,
        id: &str,
    ) -> Result<Option<Stored>, Problem> {
        match self.get(format!("/{type_name}/{}", url::segment(id)), type_name).await? {
            Some(stored) if text(&stored.value, "id") != Some(id) => {
                Err(failed("it gave another resource than was asked for"))
            }
            stored => Ok(stored),
        }
    }

    /// Replaces a resource, unless it has changed since it was read. Says whether it did.
    pub(super) async fn update(&self, stored: &Stored, content: String) -> Result<bool, Problem> {
        let from_meta = || {
            HeaderValue::try_from(format!(
                "W/\"{}\"",
                stored.value.pointer("/meta/versionId")?.as_str()?
            ))
            .ok()
        };
        let etag =
            stored.etag.clone().or_else(from_meta).ok_or_else(|| {
                failed("it keeps no versions, so an update could overwrite another")
            })?;
        let mut request = self.0.request(Method::PUT, &stored.path, content.into())?;
        request.headers_mut().insert(header::IF_MATCH, etag);
        match self.0.send(request).await?.status() {
            StatusCode::CONFLICT | StatusCode::PRECONDITION_FAILED => Ok(false),
            status if status.is_success() => Ok(true),
            status => Err(failed(format_args!("it answered {} to an update", status.as_u16()))),
        }
    }

    pub(super) fn pages<'r>(
        &'r self,
        type_name: &'r str,
        parameters: &[(&str, &str)],
    ) -> Pages<'r> {
        let first = url::with_query(
            &format!("/{type_name}"),
            parameters.iter().copied().chain([("_count", "200")]),
        );
        Pages {
            records: self,
            type_name,
            next: Some(first),
            seen: HashSet::new(),
            may_be_unsupported: false,
        }
    }

    /// The resources of this type on every page of a search.
    pub(super) async fn search(
        &self,
        type_name: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Vec<Value>, Problem> {
        self.pages(type_name, parameters).all().await
    }

    /// A search for any of many values, in the order of the resources' ids.
    pub(super) async fn search_any(
        &self,
        type_name: &str,
        name: &str,
        values: &[String],
    ) -> Result<Vec<Value>, Problem> {
        let mut found = Vec::new();
        for values in values.chunks(VALUES_PER_SEARCH) {
            found.extend(self.search(type_name, &[(name, &values.join(","))]).await?);
        }
        found.sort_by(|one, other| text(one, "id").cmp(&text(other, "id")));
        found.dedup_by(|one, other| text(one, "id") == text(other, "id"));
        Ok(found)
    }

    /// The resources that have this identifier.
    pub(super) async fn holders(
        &self,
        type_name: &str,
        number: &Identifier,
    ) -> Result<Vec<Value>, Problem> {
        let mut found = self.search_any(type_name, "identifier", &[number.to_token()]).await?;
        found.retain(|resource| identifiers(resource).any(|own| own == *number));
        Ok(found)
    }

    async fn get(&self, path: String, expected: &str) -> Result<Option<Stored>, Problem> {
        let response = self.0.send(self.0.request(Method::GET, &path, Bytes::new())?).await?;
        let (head, content) = self.0.client.read(response, MAX_ANSWER).await?.into_parts();
        match head.status {
            StatusCode::NOT_FOUND | StatusCode::GONE => Ok(None),
            StatusCode::OK => {
                let content = tree::as_json(content, 128).map_err(failed)?;
                let value = serde_json::from_slice(
                    content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content),
                )
                .ok();
                let value = value.filter(|value| text(value, "resourceType") == Some(expected));
                let value = value.ok_or_else(|| {
                    failed("its answer is not the FHIR resource that was asked for")
                })?;
                Ok(Some(Stored {
                    value,
                    text: content,
                    path,
                    etag: head.headers.get(header::ETAG).cloned(),
                }))
            }
            status => Err(failed(format_args!("it answered {}", status.as_u16()))),
        }
    }
}

impl Pages<'_> {
    pub(super) async fn all(mut self) -> Result<Vec<Value>, Problem> {
        let mut found = Vec::new();
        for _ in 0..=MAX_PAGES {
            let Some(resources) = self.next().await? else { return Ok(found) };
            found.extend(resources);
        }
        Err(failed(format_args!("a search of {} has more than {MAX_PAGES} pages", self.type_name)))
    }

    /// The next page's resources of the type searched.
    pub(super) async fn next(&mut self) -> Result<Option<Vec<Value>>, Problem> {
        let Some(path) = self.next.take() else { return Ok(None) };
        if !self.seen.insert(path.clone()) {
            return Err(failed("its next links go in a circle"));
        }
        let page = self.records.get(path, "Bundle").await?;
        if page.is_none() && self.may_be_unsupported && self.seen.len() == 1 {
            return Ok(None);
        }
        let Stored { value: bundle, path, .. } =
            page.ok_or_else(|| failed(format_args!("it cannot search {}", self.type_name)))?;
        let link = |relation| {
            text(
                items(&bundle, "link").find(|link| text(link, "relation") == Some(relation))?,
                "url",
            )
        };
        if let Some(next) = link("next") {
            let mut address = self.records.address().clone();
            address.learn(&path, link("self").unwrap_or(""));
            self.next = Some(address.follow(&path, next).ok_or_else(|| {
                failed("its next link leads elsewhere; list that base URL in `aliases`")
            })?);
        }
        let resources = items(&bundle, "entry").filter_map(|entry| entry.get("resource"));
        Ok(Some(
            resources
                .filter(|resource| text(resource, "resourceType") == Some(self.type_name))
                .cloned()
                .collect(),
        ))
    }
}

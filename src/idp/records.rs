//! Reads the hospital's own repository. A server may ignore a search parameter, so
//! callers check every resource that a search gives them.

use bytes::Bytes;
use http::{Method, StatusCode};
use serde_json::Value;

use crate::fhir::url::{self, Address};
use crate::net::client::SendError;
use crate::net::repository::Repository;
use crate::protocol::messages::{Cause, Problem};

const MAX_ANSWER: usize = 64 << 20;
const MAX_PAGES: usize = 50;
/// How many values one search may list, to keep its URL under 8 KiB.
const VALUES_PER_SEARCH: usize = 50;

pub(super) struct Records(Repository);

/// The items of a repeating element.
pub(super) fn items<'v>(value: &'v Value, name: &str) -> impl Iterator<Item = &'v Value> + use<'v> {
    value.get(name).and_then(Value::as_array).into_iter().flatten()
}

pub(super) fn text<'v>(value: &'v Value, name: &str) -> Option<&'v str> {
    value.get(name)?.as_str()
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
        let resource = self.get(&format!("/{type_name}/{}", url::segment(id)), type_name).await?;
        match resource {
            Some(resource) if text(&resource, "id") != Some(id) => {
                Err(failed("it gave another resource than was asked for"))
            }
            resource => Ok(resource),
        }
    }

    /// The resources of this type on every page of a search.
    pub(super) async fn search(
        &self,
        type_name: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Vec<Value>, Problem> {
        let mut path = url::with_query(
            &format!("/{type_name}"),
            parameters.iter().copied().chain([("_count", "200")]),
        );
        let mut found = Vec::new();
        for _ in 0..MAX_PAGES {
            let (resources, next) = self.page(type_name, &path).await?;
            found.extend(resources);
            match next {
                Some(next) => path = next,
                None => return Ok(found),
            }
        }
        Err(failed(format_args!("a search of {type_name} has more than {MAX_PAGES} pages")))
    }

    /// A search for any of many values.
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

    /// One page's resources of this type, and the path of the next.
    async fn page(
        &self,
        type_name: &str,
        path: &str,
    ) -> Result<(Vec<Value>, Option<String>), Problem> {
        let bundle = self
            .get(path, "Bundle")
            .await?
            .ok_or_else(|| failed(format_args!("it cannot search {type_name}")))?;
        let resources = items(&bundle, "entry").filter_map(|entry| entry.get("resource"));
        let resources = resources
            .filter(|resource| text(resource, "resourceType") == Some(type_name))
            .cloned()
            .collect();
        let next = items(&bundle, "link")
            .find(|link| text(link, "relation") == Some("next"))
            .and_then(|link| text(link, "url"));
        let follow = |next| {
            self.address().follow(path, next).ok_or_else(|| {
                failed("its next link leads elsewhere; list that base URL in `aliases`")
            })
        };
        Ok((resources, next.map(follow).transpose()?))
    }

    async fn get(&self, path: &str, expected: &str) -> Result<Option<Value>, Problem> {
        let response = self.0.send(self.0.request(Method::GET, path, Bytes::new())?).await?;
        let response = self.0.client.read(response, MAX_ANSWER).await?;
        match response.status() {
            StatusCode::NOT_FOUND | StatusCode::GONE => Ok(None),
            StatusCode::OK => {
                let content =
                    response.body().strip_prefix("\u{feff}".as_bytes()).unwrap_or(response.body());
                let resource = serde_json::from_slice(content)
                    .ok()
                    .filter(|resource| text(resource, "resourceType") == Some(expected));
                resource
                    .map(Some)
                    .ok_or_else(|| failed("its answer is not the FHIR JSON that was asked for"))
            }
            status => Err(failed(format_args!("it answered {}", status.as_u16()))),
        }
    }
}

//! A small FHIR server, in memory, that stands in for a hospital's own.
//!
//! Like a real one, it knows nothing of Crossward, and answers whoever asks.

mod search;
mod store;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, Uri, header};
use serde_json::json;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::fhir::bundle::Joiner;
use crate::fhir::outcome::outcome;
use crate::fhir::schema;
use crate::fhir::tree::{Edits, Node, Tree};
use crate::fhir::url::{self, Base};
use crate::net::repository::FHIR_JSON;
use crate::net::serve::Handler;
use store::Store;

struct Server {
    base: Base,
    store: Mutex<Store>,
}

/// An answer, over HTTP or inside a Bundle.
struct Reply {
    status: StatusCode,
    /// The path and number of the version that it is about.
    version: Option<(String, usize)>,
    content: String,
}

type Handled = Result<Reply, Reply>;

fn error(status: StatusCode, message: impl ToString) -> Reply {
    Reply {
        status,
        version: None,
        content: outcome("error", "processing", &message.to_string()).to_string(),
    }
}

fn unsupported(what: impl std::fmt::Display) -> Reply {
    error(StatusCode::BAD_REQUEST, format_args!("the demo's repository does not support {what}"))
}

fn ok(content: String) -> Reply {
    Reply { status: StatusCode::OK, version: None, content }
}

pub(super) fn handler(base: &Base) -> Handler {
    let server = Arc::new(Server { base: base.clone(), store: Mutex::default() });
    Handler::new(
        Router::new().fallback(answer).layer(DefaultBodyLimit::max(1 << 30)).with_state(server),
    )
}

async fn answer(
    State(server): State<Arc<Server>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    content: Bytes,
) -> Response {
    let target = uri
        .path_and_query()
        .and_then(|target| target.as_str().strip_prefix(server.base.path()))
        .unwrap_or("?");
    let if_match = headers.get(header::IF_MATCH).and_then(|value| value.to_str().ok());
    let handled = (!content.is_empty())
        .then(|| Tree::parse(&content, 128))
        .transpose()
        .map_err(unsupported)
        .and_then(|tree| {
            let mut store = server.store.lock().unwrap_or_else(PoisonError::into_inner);
            server.handle(
                &mut store,
                method.as_str(),
                target,
                if_match,
                tree.as_ref().map(Tree::root),
            )
        });
    let (Ok(reply) | Err(reply)) = handled;
    let mut headers = vec![(header::CONTENT_TYPE, FHIR_JSON.to_owned())];
    if let Some((path, version)) = reply.version {
        let name = if method == Method::GET { header::CONTENT_LOCATION } else { header::LOCATION };
        headers.extend([
            (header::ETAG, etag(version)),
            (name, format!("{}/{path}/_history/{version}", server.base)),
        ]);
    }
    let headers: HeaderMap =
        headers.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect();
    (reply.status, headers, reply.content).into_response()
}

fn etag(version: usize) -> String {
    format!("W/\"{version}\"")
}

impl Server {
    fn handle(
        &self,
        store: &mut Store,
        method: &str,
        target: &str,
        if_match: Option<&str>,
        body: Option<Node<'_>>,
    ) -> Handled {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let path = url::decode(path).unwrap_or_default();
        let parameters = url::parse_query(query).ok_or_else(|| unsupported("this query"))?;
        let segments: Vec<&str> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        if segments.first().is_some_and(|name| schema::resource(name).is_none()) {
            return Err(error(StatusCode::NOT_FOUND, "there is no such type"));
        }
        match (method, segments.as_slice(), body) {
            ("GET", [name], _) => search::search(store, &self.base, name, parameters),
            ("GET", [name, id], _) => store.read(name, id, None),
            ("GET", [name, id, "_history", version], _) => {
                store.read(name, id, Some(version.parse().unwrap_or(0)))
            }
            ("GET", [name, id, "_history"], _) => Ok(store.history(&self.base, name, id)),
            ("GET", ["Patient", id, "$everything"], _) => {
                search::everything(store, &self.base, id, parameters)
            }
            ("POST", [name], Some(resource)) if resource.type_name() == *name => {
                store.write(name, &uuid::Uuid::new_v4().to_string(), None, Some(resource))
            }
            ("DELETE", [name, id], _) => store.write(name, id, if_match, None),
            ("PUT", [name, id], Some(resource)) if resource.type_name() == *name => {
                store.write(name, id, if_match, Some(resource))
            }
            ("POST", [], Some(bundle)) => self.transaction(store, bundle),
            _ => Err(unsupported("this interaction")),
        }
    }

    /// All of it or, if one entry fails, none.
    fn transaction(&self, store: &mut Store, bundle: Node<'_>) -> Handled {
        // A create is made a PUT to a new id, so that the others can refer to it.
        let (mut requests, mut paths) = (Vec::new(), HashMap::new());
        for entry in bundle.all("entry") {
            let text = |name| Some(entry.child("request")?.text(name)?.into_owned());
            let (mut method, mut target) = text("method")
                .zip(text("url"))
                .ok_or_else(|| unsupported("an entry with no request"))?;
            if method == "POST" {
                (method, target) = ("PUT".into(), format!("{target}/{}", uuid::Uuid::new_v4()));
            }
            paths.extend(entry.text("fullUrl").map(|url| (url, target.clone())));
            requests.push((method, target, text("ifMatch"), entry.child("resource")));
        }
        let (mut draft, mut out) = (store.clone(), Joiner::bundle("transaction-response"));
        for (method, target, if_match, resource) in requests {
            let mut edits = Edits::default();
            for literal in resource
                .into_iter()
                .flat_map(Node::descendants)
                .filter(|node| node.name() == "reference")
            {
                if let Some(path) = literal.value().and_then(|url| paths.get(&url)) {
                    edits.replace(literal, path.as_str());
                }
            }
            let text = resource.map(|resource| resource.to_text(&edits));
            let tree = text
                .as_ref()
                .map(|text| Tree::parse(text.as_bytes(), 128))
                .transpose()
                .map_err(unsupported)?;
            let reply = self.handle(
                &mut draft,
                &method,
                &target,
                if_match.as_deref(),
                tree.as_ref().map(Tree::root),
            )?;
            let (path, version) = reply.version.unwrap_or_default();
            let response = json!({"status": reply.status.to_string(), "location": format!("{path}/_history/{version}"), "etag": etag(version)});
            let resource = if reply.content.is_empty() {
                String::new()
            } else {
                format!(r#""resource":{},"#, reply.content)
            };
            out.push_text("entry", &format!(r#"{{{resource}"response":{response}}}"#));
        }
        *store = draft;
        Ok(ok(out.finish()))
    }
}

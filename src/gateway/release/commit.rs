//! Sends writes, once, and reports what became of them.

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use serde_json::{Map, Value, json};

use super::exchange::{Exchange, Fetched};
use super::headers;
use super::prepare::{Outgoing, Prepared};
use crate::fhir::bundle::Joiner;
use crate::fhir::request::Writes;
use crate::fhir::rewrite::Survey;
use crate::fhir::time;
use crate::fhir::tree::{self, Edits, Node, Tree};
use crate::gateway::batch::response_entry;
use crate::gateway::format::fhir;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome, Response};

pub(super) async fn commit<N: Next<Forward>>(
    mut exchange: Exchange<N>,
    writes: &Writes,
) -> Outcome {
    let prepared = exchange.prepare(&writes.entries).await?;
    let outgoing: Vec<&Outgoing> = prepared
        .iter()
        .filter_map(
            |write| if let Prepared::Send(outgoing) = write { Some(outgoing) } else { None },
        )
        .collect();
    let mut sent = match outgoing[..] {
        [] => Vec::new(),
        [only] if !writes.is_transaction => vec![exchange.send_one(only).await?],
        _ => exchange.send_transaction(&outgoing).await?,
    }
    .into_iter();

    let mut answers = Vec::new();
    for write in prepared {
        let theirs = match write {
            Prepared::Send(outgoing) => match sent.next().unwrap_or_default() {
                answer if outgoing.must_create && answer.status() != StatusCode::CREATED => {
                    return Err(Refusal::new(
                        StatusCode::CONFLICT,
                        "another write has made the resource meanwhile, so a conditional update was not made; any other entries were",
                    ));
                }
                answer => answer,
            },
            Prepared::Exists(mut fetched) => {
                let location = fetched.headers().get(header::CONTENT_LOCATION).cloned();
                fetched.headers_mut().extend(location.map(|location| (header::LOCATION, location)));
                fetched
            }
            Prepared::Nothing => with_status(StatusCode::NO_CONTENT, Fetched::default()),
        };
        answers.push(exchange.report(theirs).await);
    }
    if writes.is_transaction {
        let mut out = Joiner::bundle("transaction-response");
        answers.into_iter().for_each(|answer| out.push_text("entry", &response_entry(answer)));
        return Ok(fhir(out.finish()));
    }
    let (head, content) = answers.pop().unwrap_or_default().into_parts();
    let mut response = if content.is_empty() { Response::default() } else { fhir(content) };
    response.headers_mut().extend(head.headers);
    Ok(with_status(head.status, response))
}

fn with_status<B>(status: StatusCode, mut response: http::Response<B>) -> http::Response<B> {
    *response.status_mut() = status;
    response
}

/// What a failed write means to the caller. The repository's own words do not cross.
fn refusal_for(status: StatusCode) -> Refusal {
    match status.as_u16() {
        400 | 422 => {
            Refusal::new(status, "the repository finds the write invalid; its own log says why")
        }
        409 | 412 => Refusal::new(
            status,
            "the write conflicts with another, or with what refers to the resource; read it again",
        ),
        403 | 404 | 410 => Refusal::refused(),
        405 | 415 | 501 => Refusal::invalid("the repository does not support this write"),
        401 | 413 | 429 => Refusal::of_status(status),
        _ => Refusal::of_status(status).of_a_write(),
    }
}

fn header_map<'v>(pairs: impl IntoIterator<Item = (HeaderName, Option<&'v str>)>) -> HeaderMap {
    pairs
        .into_iter()
        .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value?).ok()?)))
        .collect()
}

impl<N: Next<Forward>> Exchange<N> {
    async fn send(
        &self,
        method: Method,
        path: String,
        mut headers: HeaderMap,
        content: Option<String>,
    ) -> Result<Fetched, Refusal> {
        let wanted = if self.granted.parsed().routed.wants_no_body {
            "return=minimal"
        } else {
            "return=representation"
        };
        headers.insert("prefer", HeaderValue::from_static(wanted));
        let forward = Forward {
            granted: self.granted.clone(),
            method,
            path,
            headers,
            content: content.unwrap_or_default().into(),
        };
        let (head, content) =
            self.next.run(forward).await.map_err(Refusal::of_a_write)?.into_parts();
        if !head.status.is_success() {
            return Err(refusal_for(head.status));
        }
        // It is written, whatever has become of the body.
        let content = self.whole(Response::new(content)).await.ok();
        Ok(Fetched::from_parts(
            head,
            content
                .and_then(|read| tree::as_json(read.into_body(), self.limits().nesting).ok())
                .unwrap_or_default(),
        ))
    }

    async fn send_one(&self, write: &Outgoing) -> Result<Fetched, Refusal> {
        let conditions = [
            (header::IF_MATCH, write.if_match.as_deref()),
            (HeaderName::from_static("if-none-exist"), write.if_none_exist.as_deref()),
        ];
        self.send(
            write.method.clone(),
            format!("/{}", write.url),
            header_map(conditions),
            write.resource.clone(),
        )
        .await
    }

    /// Gives each entry's answer as if it had come by itself.
    async fn send_transaction(&self, writes: &[&Outgoing]) -> Result<Vec<Fetched>, Refusal> {
        let mut bundle = Joiner::bundle("transaction");
        for write in writes {
            let request = [
                ("method", Some(write.method.as_str())),
                ("url", Some(&write.url)),
                ("ifMatch", write.if_match.as_deref()),
                ("ifNoneExist", write.if_none_exist.as_deref()),
            ];
            let request: Map<_, _> = request
                .into_iter()
                .filter_map(|(name, value)| Some((name.into(), value?.into())))
                .collect();
            let full_url = write
                .full_url
                .as_ref()
                .map(|url| format!(r#""fullUrl":{},"#, json!(url)))
                .unwrap_or_default();
            let resource = write
                .resource
                .as_ref()
                .map(|resource| format!(r#""resource":{resource},"#))
                .unwrap_or_default();
            bundle.push_text(
                "entry",
                &format!(r#"{{{full_url}{resource}"request":{}}}"#, Value::from(request)),
            );
        }
        let answer =
            self.send(Method::POST, String::new(), HeaderMap::new(), Some(bundle.finish())).await?;
        let tree = Tree::parse(answer.body(), self.limits().nesting)
            .map_err(|problem| Refusal::from(problem).of_a_write())?;
        let entries = tree
            .root()
            .all("entry")
            .map(as_response)
            .collect::<Option<Vec<_>>>()
            .filter(|entries| entries.len() == writes.len());
        let entries = entries.ok_or_else(|| {
            Refusal::bad_upstream("it does not answer each entry of the transaction").of_a_write()
        })?;
        match entries.iter().find(|entry| !entry.status().is_success()) {
            Some(failed) => Err(Refusal::bad_upstream(format_args!(
                "it took the transaction, and answered {} to an entry",
                failed.status().as_u16()
            ))
            .of_a_write()),
            None => Ok(entries),
        }
    }

    /// An answer in the caller's IDs. The write stands, so a body that cannot cross is only left out.
    async fn report(&mut self, theirs: Fetched) -> http::Response<String> {
        let tree = Tree::parse(theirs.body(), self.limits().nesting).ok();
        let tree = tree.filter(|tree| {
            !self.granted.parsed().routed.wants_no_body && self.crossing.admits(tree.root())
        });
        let survey =
            tree.as_ref().map_or_else(Survey::default, |tree| self.crossing.survey([tree.root()]));
        let parts = Vec::from_iter(tree.as_ref().map(Tree::root));
        let is_cleared = self.translate(&survey).await.is_ok() && self.clear(&parts).await.is_ok();
        let (rewriter, mut edits) = (self.crossing.rewriter(&survey), Edits::default());
        let mut headers = headers::allowed(theirs.headers(), &self.crossing, &rewriter);
        let content = tree.as_ref().filter(|_| is_cleared).map(|tree| {
            if !headers.contains_key(header::LOCATION) && theirs.status() != StatusCode::NO_CONTENT
            {
                headers.extend(header_map([(
                    header::LOCATION,
                    rewriter.full_url(tree.root()).as_deref(),
                )]));
            }
            rewriter.rewrite(tree.root(), &mut edits);
            tree.write(&edits)
        });
        let mut response = with_status(
            theirs.status(),
            http::Response::new(
                content.filter(|_| theirs.status() != StatusCode::NO_CONTENT).unwrap_or_default(),
            ),
        );
        *response.headers_mut() = headers;
        response
    }
}

fn as_response(entry: Node<'_>) -> Option<Fetched> {
    let (response, resource) = (entry.child("response")?, entry.child("resource"));
    let mut fetched = Fetched::new(
        resource.map(|resource| resource.to_text(&Edits::default())).unwrap_or_default().into(),
    );
    let modified = response.text("lastModified").and_then(|instant| time::system_time(&instant));
    let modified = modified.map(httpdate::fmt_http_date);
    let (location, etag) = (response.text("location"), response.text("etag"));
    *fetched.headers_mut() = header_map([
        (header::LOCATION, location.as_deref()),
        (header::ETAG, etag.as_deref()),
        (header::LAST_MODIFIED, modified.as_deref()),
    ]);
    Some(with_status(response.text("status")?.get(..3)?.parse().ok()?, fetched))
}

//! One resource, by its id.

use http::{HeaderMap, StatusCode, header};

use super::exchange::{Exchange, Fetched};
use super::headers;
use crate::fhir::request::{Instance, Submission};
use crate::fhir::tree::{Edits, Malformed, Tree};
use crate::fhir::url;
use crate::gateway::format::fhir_text;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome, Response};

pub(super) async fn read<N: Next<Forward>>(
    mut exchange: Exchange<N>,
    instance: &Instance,
) -> Outcome {
    let (granted, id) = (exchange.granted.clone(), instance.id(&exchange.granted.names()));
    if instance.version.is_some() {
        // What was filed under the wrong patient, and has since been moved, stays moved.
        exchange.current(instance).await?;
    }
    let fetched = exchange.fetch(exchange.versioned_path(instance)).await?;
    let tree = exchange.admit(instance.of_type.name, &id, fetched.body())?;
    let survey = exchange.crossing.survey([tree.root()]);
    exchange.translate(&survey).await?;

    if exchange.crossing.rewriter(&survey).is_nameless(tree.root()) {
        return Err(Refusal::refused());
    }
    exchange.clear(&[tree.root()]).await?;
    let (rewriter, mut edits) = (exchange.crossing.rewriter(&survey), Edits::default());
    rewriter.rewrite(tree.root(), &mut edits);
    granted.parsed().request.shape.apply(tree.root(), true, &mut edits);
    let headers = headers::allowed(fetched.headers(), &exchange.crossing, &rewriter);
    Ok(conditionally(&granted.parsed().routed.submission, fhir_text(tree.write(&edits)), headers))
}

/// The response with these headers, or a 304 if the client has that version. The gateway
/// decides this itself, since a 304 from the repository would show nothing to check.
pub(super) fn conditionally(
    asked: &Submission,
    mut response: Response,
    headers: HeaderMap,
) -> Response {
    let text = |name| headers.get(name)?.to_str().ok();
    let modified =
        text(header::LAST_MODIFIED).and_then(|date| httpdate::parse_http_date(date).ok());
    let is_current = match &asked.if_none_match {
        Some(tags) => text(header::ETAG).is_some_and(|tag| headers::lists_tag(tags, tag)),
        None => {
            modified.zip(asked.if_modified_since).is_some_and(|(modified, since)| modified <= since)
        }
    };
    if is_current {
        response = Response::default();
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    }
    response.headers_mut().extend(headers);
    response
}

impl<N: Next<Forward>> Exchange<N> {
    pub(super) fn versioned_path(&self, instance: &Instance) -> String {
        let version =
            instance.version.as_ref().map(|version| format!("/_history/{}", url::segment(version)));
        instance.path(&self.granted.names()) + &version.unwrap_or_default()
    }

    /// The current version, if it may cross.
    pub(super) async fn current(&self, instance: &Instance) -> Result<Fetched, Refusal> {
        self.admitted(instance.of_type.name, &instance.id(&self.granted.names())).await
    }

    pub(super) async fn admitted(&self, type_name: &str, id: &str) -> Result<Fetched, Refusal> {
        let fetched = self.fetch(format!("/{type_name}/{}", url::segment(id))).await?;
        self.admit(type_name, id, fetched.body())?;
        Ok(fetched)
    }

    /// The resource, if it is the one that was asked for and may cross.
    fn admit<'b>(&self, type_name: &str, id: &str, content: &'b [u8]) -> Result<Tree<'b>, Refusal> {
        let tree = Tree::parse(content, self.limits().nesting)?;
        let root = tree.root();
        if root.type_name() != type_name {
            return Err(Malformed::NotFhir.into());
        }
        if root.text("id").is_some_and(|own| own == id) && self.crossing.admits(root) {
            Ok(tree)
        } else {
            Err(Refusal::refused())
        }
    }
}

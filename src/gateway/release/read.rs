//! One resource, by its id.

use http::{HeaderMap, HeaderValue, Response, header};

use super::exchange::Exchange;
use crate::fhir::request::Instance;
use crate::fhir::rewrite::Rewriter;
use crate::fhir::tree::{Edits, Malformed, Tree};
use crate::fhir::url;
use crate::gateway::answer::fhir_response;
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome};
use crate::net::body::Body;

pub(super) async fn read<N: Next<Forward>>(
    mut exchange: Exchange<N>,
    instance: &Instance,
) -> Outcome {
    let path = instance.path(&exchange.granted.names());
    let mut fetched = exchange.fetch(path.clone()).await?;
    if let Some(version) = &instance.version {
        // What was filed under the wrong patient, and has since been moved, stays moved.
        exchange.admit(instance, fetched.body())?;
        fetched = exchange.fetch(format!("{path}/_history/{}", url::segment(version))).await?;
    }
    let tree = exchange.admit(instance, fetched.body())?;
    let survey = exchange.crossing.survey([tree.root()]);
    exchange.translate(&survey).await?;

    let (rewriter, mut edits) = (exchange.crossing.rewriter(&survey), Edits::default());
    if rewriter.is_nameless(tree.root()) {
        return Err(Refusal::refused());
    }
    rewriter.rewrite(tree.root(), &mut edits);
    exchange.granted.parsed().request.shape.apply(tree.root(), true, &mut edits);
    let mut response = fhir_response(Body::from(tree.write(&edits)));
    response.headers_mut().extend(exchange.allowed_headers(fetched.headers(), &rewriter));
    Ok(response)
}

impl<N: Next<Forward>> Exchange<N> {
    async fn fetch(&self, path: String) -> Result<Response<Vec<u8>>, Refusal> {
        let response = self.get(path, Refusal::refused).await?;
        Ok(self
            .granted
            .parsed()
            .repository
            .client
            .read(response, self.limits().resource_bytes)
            .await?)
    }

    /// The resource, if it is the one that was asked for and may cross.
    fn admit<'b>(&self, instance: &Instance, content: &'b [u8]) -> Result<Tree<'b>, Refusal> {
        let tree = Tree::parse(content, self.limits().nesting)?;
        let root = tree.root();
        if root.type_name() != instance.of_type.name {
            return Err(Malformed::NotFhir.into());
        }
        let is_asked_for =
            root.text("id").is_some_and(|id| id == instance.id(&self.granted.names()));
        if is_asked_for && self.crossing.admits(root) { Ok(tree) } else { Err(Refusal::refused()) }
    }

    /// The few of the repository's headers that cross, in the caller's IDs.
    fn allowed_headers(&self, theirs: &HeaderMap, rewriter: &Rewriter<'_, '_>) -> HeaderMap {
        let allowed =
            [header::ETAG, header::LAST_MODIFIED, header::LOCATION, header::CONTENT_LOCATION]
                .into_iter()
                .filter_map(|name| {
                    let value = theirs.get(&name)?.to_str().ok()?;
                    let value = match name {
                        header::LAST_MODIFIED => {
                            httpdate::fmt_http_date(httpdate::parse_http_date(value).ok()?)
                        }
                        header::ETAG => {
                            Some(rewriter.url(value)).filter(|scrubbed| scrubbed == value)?
                        }
                        _ => {
                            let rest = self
                                .crossing
                                .repository
                                .follow("/", value)
                                .filter(|rest| !rest.contains('?'))?;
                            rewriter.url(&format!("{}{rest}", self.crossing.repository.base))
                        }
                    };
                    Some((name, HeaderValue::try_from(value).ok()?))
                });
        allowed.collect()
    }
}

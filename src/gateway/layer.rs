//! The gateway as a tower layer, for a program that holds the repository itself.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Poll};
use tower::{BoxError, Layer, Service, ServiceExt};

use super::forward::Local;
use super::{Gateway, stack};
use crate::Error;
use crate::net::body::Body;
use crate::net::client::SendError;
use crate::net::serve::Handler;
use crate::net::tls::Peer;

/// Puts a whole gateway before a FHIR service in the same process.
///
/// The inner service gets each granted request as the repository would: at the `url` of its
/// `[repository.<context>]` table, in that context's IDs, with `Crossward-Claims`. Your server does
/// the TLS, and gives each request its [`ClientCertificate`]. It needs a tokio runtime.
///
/// ```no_run
/// use crossward::{ClientCertificate, GatewayLayer};
/// use tower::{Layer, ServiceExt};
///
/// # async fn serve(mut request: http::Request<String>, der: &[u8]) -> Result<(), tower::BoxError> {
/// let repository = axum::Router::new(); // your FHIR server
/// let gateway = GatewayLayer::from_file("gateway.toml")?.layer(repository);
///
/// request.extensions_mut().insert(ClientCertificate::from_verified_der(der)?);
/// let response = gateway.clone().oneshot(request).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct GatewayLayer(Arc<Gateway>);

/// What a [`GatewayLayer`] makes. A refusal is a response, so it never fails.
#[derive(Clone)]
pub struct GatewayService(Handler);

/// A request's extension that says who is calling. Without it, the answer is a 401.
#[derive(Clone)]
pub struct ClientCertificate(Peer);

impl ClientCertificate {
    /// The certificate that the client has proved to be its own, in a handshake under the federation's
    /// authorities. Nothing about it is verified here.
    pub fn from_verified_der(der: &[u8]) -> Result<Self, Error> {
        Peer::of(&der.into())
            .map(Self)
            .ok_or_else(|| Error::new("expected an X.509 certificate, as DER"))
    }
}

impl GatewayLayer {
    /// Reads a `gateway.toml` and the files that it names, once. To take up changes, make a new layer.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let gateway =
            crate::config::from_file(path.as_ref()).and_then(|config| Gateway::new(config, None));
        Ok(Self(Arc::new(gateway.map_err(Error::new)?)))
    }
}

impl<S, B> Layer<S> for GatewayLayer
where
    S: Service<Request<Full<Bytes>>, Response = Response<B>, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Service = GatewayService;

    fn layer(&self, repository: S) -> GatewayService {
        // Its own error may quote a URL, and so an ID.
        let repository = tower::service_fn(move |request: Request<Bytes>| {
            let answer = repository.clone().oneshot(request.map(Full::new));
            async {
                answer.await.map(|response| response.map(Body::new)).map_err(|_| SendError::Broken)
            }
        });
        GatewayService(stack::stack(&self.0, Some(Local::new(repository))))
    }
}

impl<B> Service<Request<B>> for GatewayService
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<UnsyncBoxBody<Bytes, BoxError>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut request, handler) = (request.map(Body::new), self.0.clone());
        if let Some(ClientCertificate(peer)) = request.extensions_mut().remove() {
            request.extensions_mut().insert(peer);
        }
        Box::pin(async {
            Ok(handler
                .oneshot(request)
                .await?
                .map(|body| body.map_err(BoxError::from).boxed_unsync()))
        })
    }
}

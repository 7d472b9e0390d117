//! Makes a tower layer of `async fn(gateway, request, next)`.

use std::sync::Arc;
use std::task::{Context, Poll};
use tower::util::BoxCloneSyncService;
use tower::{Layer, Service, ServiceExt};

use super::Gateway;
use super::refusal::Refusal;
use crate::net::body::Body;

pub(super) type Response = http::Response<Body>;
pub(super) type Outcome = Result<Response, Refusal>;

/// The steps below some step.
pub(super) trait Next<R>: Clone + Send + Sync + 'static {
    fn run(&self, request: R) -> impl Future<Output = Outcome> + Send + use<Self, R>;
}

impl<R: Send, S> Next<R> for S
where
    S: Service<R, Response = Response, Error = Refusal, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
{
    fn run(&self, request: R) -> impl Future<Output = Outcome> + Send + use<S, R> {
        // Boxed, or each step's future would hold all those below it.
        Box::pin(self.clone().oneshot(request))
    }
}

#[derive(Clone)]
pub(super) struct Step<F, S = ()> {
    gateway: Arc<Gateway>,
    run: F,
    next: S,
}

impl<F> Step<F> {
    pub(super) fn new(gateway: &Arc<Gateway>, run: F) -> Self {
        Self { gateway: gateway.clone(), run, next: () }
    }
}

impl Step<()> {
    /// Hides the type of the steps below, which would otherwise grow with each one.
    pub(super) fn boxed<R, S>(steps: S) -> BoxCloneSyncService<R, Response, Refusal>
    where
        S: Service<R, Response = Response, Error = Refusal, Future: Send + 'static>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        BoxCloneSyncService::new(steps)
    }
}

impl<F: Clone, S> Layer<S> for Step<F> {
    type Service = Step<F, S>;

    fn layer(&self, next: S) -> Self::Service {
        Step { gateway: self.gateway.clone(), run: self.run.clone(), next }
    }
}

impl<F, S, R, E, Answer> Service<R> for Step<F, S>
where
    F: Fn(Arc<Gateway>, R, S) -> Answer,
    S: Clone,
    Answer: Future<Output = Result<Response, E>>,
{
    type Response = Response;
    type Error = E;
    type Future = Answer;

    /// Readiness is awaited when the next step is run.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), E>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Answer {
        (self.run)(self.gateway.clone(), request, self.next.clone())
    }
}

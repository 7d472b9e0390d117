//! Liveness, readiness and metrics, over plain HTTP on a listener of their own.

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::sync::watch;

use super::metrics::METRICS;
use super::serve::{Handler, Site};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A gateway's readiness does not depend on any hospital, or one that is down would take every replica out.
pub(crate) fn site(served: watch::Receiver<Site>, is_draining: watch::Receiver<bool>) -> Site {
    let ready = async move || {
        let (probe, is_draining) = (served.borrow().probe.clone(), *is_draining.borrow());
        let state = match probe {
            _ if is_draining => Err("it is draining"),
            Some(probe) => probe().await,
            None => Ok(()),
        };
        state
            .map(|()| "ready\n")
            .map_err(|cause| (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")))
    };
    let routes = Router::new()
        .route("/livez", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async || ([(header::CONTENT_TYPE, OPEN_METRICS)], METRICS.text())));
    Site::plain(Handler::new(routes))
}

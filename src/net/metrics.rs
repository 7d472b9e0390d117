//! This process's Prometheus metrics. Every label's value comes from the configuration or from a fixed set.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::sync::LazyLock;
use std::time::Duration;

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::default);

type Labels<const N: usize> = [(&'static str, String); N];

#[derive(Default)]
pub(crate) struct Metrics {
    requests: Timed,
    calls: Timed,
    pub(super) reloads: Family<Labels<1>, Counter>,
    pub(super) in_flight: Gauge,
    pub(super) connections: Gauge,
    pub(super) certificate_expiry: Gauge,
}

struct Timed {
    count: Family<Labels<2>, Counter>,
    seconds: Family<Labels<1>, Histogram>,
}

impl Default for Timed {
    fn default() -> Self {
        let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 2.0, 16));
        Self { count: Family::default(), seconds: Family::new_with_constructor(seconds) }
    }
}

impl Metrics {
    /// `route` is the target context at a gateway, and the path at an IdP.
    pub(crate) fn answered(
        &self,
        caller: &str,
        route: &str,
        status: http::StatusCode,
        took: Duration,
    ) {
        self.requests
            .count
            .get_or_create(&[("caller", caller.into()), ("status", status.as_str().into())])
            .inc();
        self.requests.seconds.get_or_create(&[("route", route.into())]).observe(took.as_secs_f64());
    }

    pub(super) fn called(&self, peer: &str, outcome: &str, took: Duration) {
        self.calls.count.get_or_create(&[("peer", peer.into()), ("outcome", outcome.into())]).inc();
        self.calls.seconds.get_or_create(&[("peer", peer.into())]).observe(took.as_secs_f64());
    }

    /// In the OpenMetrics text format.
    pub(super) fn text(&self) -> String {
        let mut registry = Registry::default();
        let own = registry.sub_registry_with_prefix("crossward");
        own.register("requests", "Requests answered", self.requests.count.clone());
        own.register(
            "request_seconds",
            "Time until an answer begins",
            self.requests.seconds.clone(),
        );
        own.register("calls", "Calls to IdPs, gateways and repositories", self.calls.count.clone());
        own.register("call_seconds", "Time until their answer begins", self.calls.seconds.clone());
        own.register("reloads", "Changed files, taken up or not", self.reloads.clone());
        own.register(
            "requests_in_flight",
            "Requests whose answer has not begun",
            self.in_flight.clone(),
        );
        own.register("connections", "Open connections", self.connections.clone());
        own.register(
            "certificate_expiry_timestamp_seconds",
            "When its own certificate expires",
            self.certificate_expiry.clone(),
        );
        if let Some((cpu, resident, files)) = process() {
            registry.register(
                "process_cpu_seconds",
                "User and system time",
                ConstCounter::new(cpu),
            );
            registry.register(
                "process_resident_memory_bytes",
                "Resident memory",
                ConstGauge::new(resident),
            );
            registry.register("process_open_fds", "Open file descriptors", ConstGauge::new(files));
        }
        let mut text = String::new();
        let _ = encode(&mut text, &registry);
        text
    }
}

/// From Linux, which gives time in hundredths of a second.
fn process() -> Option<(f64, i64, i64)> {
    let [stat, status] = ["stat", "status"]
        .map(|name| std::fs::read_to_string(format!("/proc/self/{name}")).unwrap_or_default());
    let ticks = stat
        .rsplit_once(')')?
        .1
        .split_whitespace()
        .skip(11)
        .take(2)
        .map(|field| field.parse::<f64>().ok());
    let kilobytes: i64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    let files = std::fs::read_dir("/proc/self/fd").ok()?.count() as i64;
    Some((ticks.sum::<Option<f64>>()? / 100.0, kilobytes << 10, files))
}

/// Adds one to a gauge, until it is dropped.
pub(super) struct Counted(&'static Gauge);

impl Counted {
    pub(super) fn new(gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

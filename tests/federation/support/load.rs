//! Many requests at once.

use reqwest::RequestBuilder;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;
use tokio::time::Instant;

use super::{Caller, Demo};

pub(crate) struct Sample {
    /// 0 if no whole answer came.
    pub(crate) status: u16,
    pub(crate) has_retry_after: bool,
    /// From when it was due.
    pub(crate) took: Duration,
}

/// It runs until it is stopped.
pub(crate) struct Load {
    is_over: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
    thread: JoinHandle<Vec<Sample>>,
}

impl Demo {
    /// A caller's request, for a client of HTTP/1.1 with the certificate of this name.
    pub(crate) fn repeatable(&self, stem: &str, caller: &Caller, path: &str) -> RequestBuilder {
        let pem = self.read(&format!("{stem}.pem")) + &self.read(&format!("{stem}.key"));
        let client = reqwest::Client::builder()
            .no_proxy()
            .http1_only()
            .tls_certs_only([
                reqwest::Certificate::from_pem(self.read("ca.pem").as_bytes()).unwrap()
            ])
            .identity(reqwest::Identity::from_pem(pem.as_bytes()).unwrap());
        let url = format!("{}/{}/fhir/{path}", caller.gateway, caller.target);
        client.build().unwrap().get(url).bearer_auth(&caller.token).timeout(Duration::from_secs(60))
    }
}

async fn send(request: &RequestBuilder, due: Instant) -> Sample {
    let answer = async {
        let mut response = request.try_clone().unwrap().send().await.ok()?;
        while response.chunk().await.ok()?.is_some() {}
        Some((response.status().as_u16(), response.headers().contains_key("retry-after")))
    };
    let (status, has_retry_after) = answer.await.unwrap_or_default();
    Sample { status, has_retry_after, took: due.elapsed() }
}

impl Load {
    /// Each worker has one request under way at a time. With a `rate`, they share that many a second.
    pub(crate) fn start(request: RequestBuilder, workers: usize, rate: Option<f64>) -> Self {
        let (is_over, count) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let (flag, done, began) = (is_over.clone(), count.clone(), Instant::now());
        let work = move |worker: usize| {
            let (request, flag, done) = (request.try_clone().unwrap(), flag.clone(), done.clone());
            tokio::spawn(async move {
                let mut samples = Vec::new();
                while !flag.load(Ordering::Relaxed) {
                    let turn = (samples.len() * workers + worker) as f64;
                    let mut due = rate.map_or(Instant::now(), |rate| {
                        began + Duration::from_secs_f64(turn / rate)
                    });
                    if due > Instant::now() {
                        // The timer's own lateness is not the server's.
                        tokio::time::sleep_until(due).await;
                        due = Instant::now();
                    }
                    samples.push(send(&request, due).await);
                    done.fetch_add(1, Ordering::Relaxed);
                }
                samples
            })
        };
        let thread = std::thread::spawn(move || {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let all = runtime
                .block_on(async { futures_util::future::join_all((0..workers).map(work)).await });
            all.into_iter().flat_map(Result::unwrap).collect()
        });
        Self { is_over, count, thread }
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    pub(crate) fn stop(self) -> Vec<Sample> {
        self.is_over.store(true, Ordering::Relaxed);
        self.thread.join().unwrap()
    }

    pub(crate) fn stop_after(self, seconds: f64) -> Vec<Sample> {
        std::thread::sleep(Duration::from_secs_f64(seconds));
        self.stop()
    }
}

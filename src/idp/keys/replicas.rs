//! Asks the running IdPs which keys they have.

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, StatusCode};
use std::time::Duration;

use crate::fhir::url::Base;
use crate::idp::Config;
use crate::net::client::{Client, SendError};
use crate::protocol::federation::Context;
use crate::protocol::messages::{KEYS, LoadedKeys};

/// A replica takes up a changed keyring within two seconds, so one that lags is asked for a little longer.
const ATTEMPTS: usize = 12;
const PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Replicas {
    client: Client,
    urls: Vec<Base>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Answer {
    Ready,
    Behind,
    /// Nothing listens there. A replica that is down reads the keyring when it starts.
    Unreachable,
    /// Something listens, and has not said which keys it has.
    Unclear(String),
}

impl Replicas {
    /// The context's own URL, and those in `replicas`.
    pub(crate) fn new(config: &Config, context: &Context) -> Result<Self> {
        let others = config.replicas.iter().filter(|url| **url != context.idp_url);
        let urls = std::iter::once(&context.idp_url).chain(others).cloned().collect();
        Ok(Self { client: Client::new(config.tls.client()?, Duration::from_secs(5)), urls })
    }

    /// Whether each has loaded keys that `is_ready` accepts.
    pub(crate) async fn ask(&self, is_ready: impl Fn(&LoadedKeys) -> bool) -> Vec<(&Base, Answer)> {
        let patiently = async |url| {
            for _ in 1..ATTEMPTS {
                match self.ask_one(url, &is_ready).await {
                    Answer::Behind => tokio::time::sleep(PAUSE).await,
                    answer => return (url, answer),
                }
            }
            (url, self.ask_one(url, &is_ready).await)
        };
        join_all(self.urls.iter().map(patiently)).await
    }

    async fn ask_one(&self, url: &Base, is_ready: impl Fn(&LoadedKeys) -> bool) -> Answer {
        let answer = async {
            let request = Request::get(format!("{url}{KEYS}"))
                .body(Bytes::new())
                .map_err(|_| SendError::Unsendable)?;
            self.client.read(self.client.send_once(request).await?, 1 << 20).await
        };
        match answer.await {
            Err(SendError::Connect(_)) => Answer::Unreachable,
            Err(error) => Answer::Unclear(error.to_string()),
            Ok(response) => match serde_json::from_slice(response.body()) {
                Ok(keys) if response.status() == StatusCode::OK && is_ready(&keys) => Answer::Ready,
                Ok(_) => Answer::Behind,
                Err(_) => Answer::Unclear(format!("it answered {}", response.status())),
            },
        }
    }
}

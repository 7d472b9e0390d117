//! What a hospital's own system does: gets a token, and asks through the gateway.

use anyhow::{Context as _, Result, bail};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::path::Path;
use std::time::Duration;

use crate::config::{self, FilePath};
use crate::fhir::url::{self, Base};
use crate::net::client::Client;
use crate::net::repository::FHIR_JSON;
use crate::net::tls::TlsFiles;
use crate::protocol::event::{EventRequest, EventStored};
use crate::protocol::federation::Federation;
use crate::protocol::messages::{EVENTS, Problem, REQUEST_ID, TOKEN, TokenRequest, TokenResponse};

const MAX_ANSWER: usize = 1 << 30;

/// `client.toml`. The example in `config/` explains each key.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) context: String,
    pub(crate) gateway: String,
    pub(crate) federation: FilePath,
    pub(crate) tls: TlsFiles,
}

pub(crate) struct HospitalClient {
    pub(crate) context: String,
    http: Client,
    idp: Base,
    pub(crate) gateway: Base,
}

/// The gateway's answer to a request that it did not serve.
#[derive(Debug, thiserror::Error)]
#[error("the gateway answered {status}: {diagnostics} (request {request_id})")]
pub(crate) struct Refused {
    pub(crate) status: StatusCode,
    pub(crate) diagnostics: String,
    request_id: String,
}

/// An event that happens now, with no more than `closed` needs.
pub(crate) fn new_event(to: &str, patient: &str, kind: &str) -> EventRequest {
    EventRequest {
        id: uuid::Uuid::new_v4().to_string(),
        time: format!("{:.6}", jiff::Timestamp::now()),
        to: to.into(),
        patient: patient.into(),
        kind: kind.into(),
        severity: None,
        purpose: None,
        responder: None,
        practitioner: None,
    }
}

impl HospitalClient {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let config: Config = config::from_file(path)?;
        let federation: Federation = config::from_file(&config.federation.relative())?;
        let missing =
            |what, name| format!("{}: the federation has no {what} `{name}`", path.display());
        Ok(Self {
            idp: federation
                .context(&config.context)
                .with_context(|| missing("context", &config.context))?
                .idp_url
                .clone(),
            gateway: federation
                .gateway(&config.gateway)
                .with_context(|| missing("gateway", &config.gateway))?
                .url
                .clone(),
            http: Client::new(config.tls.client()?, Duration::from_secs(120)),
            context: config.context.clone(),
        })
    }

    pub(crate) async fn token(&self, request: &TokenRequest) -> Result<TokenResponse> {
        self.post(TOKEN, request).await
    }

    /// An event says when it happened and has its own id, so it can be sent until it is acknowledged.
    pub(crate) async fn send_event(&self, event: &EventRequest) -> Result<EventStored> {
        for pause in [250, 1000, 2000].map(Duration::from_millis) {
            match self.post(EVENTS, event).await {
                Err(error) if error.downcast_ref::<Problem>().is_none_or(Problem::may_pass) => {
                    tokio::time::sleep(pause).await
                }
                settled => return settled,
            }
        }
        self.post(EVENTS, event).await
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        route: &str,
        message: &impl Serialize,
    ) -> Result<T> {
        self.ask_json(Method::POST, route, serde_json::to_string(message)?).await
    }

    pub(crate) async fn ask_json<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: String,
    ) -> Result<T> {
        serde_json::from_slice(&self.ask(method, route, body).await?)
            .ok()
            .context("the IdP's answer cannot be read")
    }

    /// The body of a 200 from its own IdP. Each client makes few calls, so none is made on a connection that may be stale.
    pub(crate) async fn ask(&self, method: Method, route: &str, body: String) -> Result<Vec<u8>> {
        let media_type = if body.starts_with('{') { "application/json" } else { "application/xml" };
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{route}", self.idp))
            .header(header::CONTENT_TYPE, media_type);
        let request = request.body(body.into()).context("the request is not valid")?;
        let response =
            async { self.http.read(self.http.send_once(request).await?, MAX_ANSWER).await };
        let response =
            response.await.with_context(|| format!("the IdP at {} did not answer", self.idp))?;
        match (response.status(), serde_json::from_slice::<Problem>(response.body())) {
            (StatusCode::OK, _) => Ok(response.into_body()),
            (status, Ok(problem)) => {
                Err(anyhow::Error::new(problem).context(format!("the IdP answered {status}")))
            }
            (status, Err(_)) => bail!("the IdP answered {status}"),
        }
    }

    /// The URL of a FHIR request to a context.
    pub(crate) fn url(&self, context: &str, request: &str) -> String {
        format!(
            "{}/{}/fhir/{}",
            self.gateway,
            url::segment(context),
            url::legalise(request.trim_start_matches('/'))
        )
    }

    /// The body of a 200. Anything else is a [`Refused`].
    pub(crate) async fn get(&self, url: &str, token: &str) -> Result<Vec<u8>> {
        if self.gateway.after(url).is_none() {
            bail!(
                "a link leads away from the gateway at {}, so the token is not sent there",
                self.gateway
            );
        }
        let request = Request::get(url)
            .header(header::AUTHORIZATION, format!("Bearer {token}"))
            .header(header::ACCEPT, FHIR_JSON);
        let response =
            self.send(request.body(Bytes::new()).context("the query is not a valid URL")?).await;
        let response =
            response.with_context(|| format!("the gateway at {} did not answer", self.gateway))?;
        if response.status() == StatusCode::OK {
            return Ok(response.into_body());
        }
        let outcome: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        let text = |text: Option<&str>| text.unwrap_or("unknown").to_owned();
        bail!(Refused {
            status: response.status(),
            diagnostics: text(outcome.pointer("/issue/0/diagnostics").and_then(Value::as_str)),
            request_id: text(response.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok())),
        })
    }

    async fn send(&self, request: Request<Bytes>) -> Result<Response<Vec<u8>>> {
        Ok(self.http.read(self.http.send_repeatable(request).await?, MAX_ANSWER).await?)
    }
}

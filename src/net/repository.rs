//! Reaching a hospital's FHIR repository, as the gateway and its own IdP both do.

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use rustls::RootCertStore;
use serde::Deserialize;
use std::time::Duration;

use super::body::Body;
use super::client::{Client, SendError};
use super::credentials::{BasicConfig, BearerConfig, Credentials, OauthConfig};
use super::tls;
use crate::config::FilePath;
use crate::fhir::url::{Address, Base};

pub(crate) const FHIR_JSON: &str = "application/fhir+json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RepositoryConfig {
    pub(crate) url: Base,
    /// Other base URLs that the server writes in its links and references.
    #[serde(default)]
    aliases: Vec<Base>,
    /// The authorities to trust. Without it, the system's.
    ca: Option<FilePath>,
    #[serde(default)]
    crls: Vec<FilePath>,
    /// For mutual TLS.
    certificate: Option<FilePath>,
    key: Option<FilePath>,
    basic: Option<BasicConfig>,
    bearer: Option<BearerConfig>,
    oauth: Option<OauthConfig>,
}

pub(crate) struct Repository {
    pub(crate) address: Address,
    pub(crate) client: Client,
    credentials: Option<Credentials>,
}

impl Repository {
    pub(crate) fn new(config: &RepositoryConfig, patience: Duration) -> Result<Self> {
        let url = &config.url;
        ensure!(
            url.is_tls() || url.is_loopback(),
            "a repository's `url` must be https, unless it is on loopback"
        );
        let needs_roots = url.is_tls() || config.oauth.is_some() || config.ca.is_some();
        let roots =
            if needs_roots { tls::roots(config.ca.as_ref())? } else { RootCertStore::empty() };
        let address = Address { base: url.clone(), aliases: config.aliases.clone() };
        ensure!(
            config.certificate.is_some() == config.key.is_some(),
            "a repository's `certificate` and `key` go together"
        );
        let tls = tls::client(
            roots,
            tls::revoked(&config.crls)?,
            config.certificate.as_ref().zip(config.key.as_ref()),
        )?;
        let credentials =
            Credentials::new(config.basic.as_ref(), config.bearer.as_ref(), config.oauth.as_ref())?;
        Ok(Self { address, client: Client::new(tls, patience), credentials })
    }

    /// A request for `path`, which follows the base and may have a query.
    pub(crate) fn request(
        &self,
        method: Method,
        path: &str,
        content: Bytes,
    ) -> Result<Request<Bytes>, SendError> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.address.base))
            .header(header::ACCEPT, FHIR_JSON)
            // A parameter that the server ignored would widen the search without a word.
            .header("prefer", "handling=strict")
            // A search answered from a server's cache could show a relationship that has ended.
            .header(header::CACHE_CONTROL, "no-cache");
        if !content.is_empty() {
            request = request.header(header::CONTENT_TYPE, HeaderValue::from_static(FHIR_JSON));
        }
        request.body(content).map_err(|_| SendError::Unsendable)
    }

    /// A read goes once more if its connection was stale or its credentials can be renewed.
    /// A write never does.
    pub(crate) async fn send(
        &self,
        mut request: Request<Bytes>,
    ) -> Result<Response<Body>, SendError> {
        let Some(credentials) = &self.credentials else { return self.dispatch(request).await };
        let used = credentials.header(&self.client, None).await?;
        request.headers_mut().insert(header::AUTHORIZATION, used.clone());
        let response = self.dispatch(request.clone()).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return Ok(response);
        }
        let renewed = credentials.header(&self.client, Some(&used)).await?;
        if renewed == used || !request.method().is_safe() {
            return Ok(response);
        }
        request.headers_mut().insert(header::AUTHORIZATION, renewed);
        self.dispatch(request).await
    }

    async fn dispatch(&self, request: Request<Bytes>) -> Result<Response<Body>, SendError> {
        if request.method().is_safe() {
            self.client.send_repeatable(request).await
        } else {
            self.client.send_once(request).await
        }
    }
}

//! Calls each peer in a way that changes nothing, and compares its clock with ours.

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::{join, join_all};
use http::{Method, Request, Response, header};
use serde_json::Value;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::Finding;
use crate::fhir::url::Base;
use crate::net::client::{Client, SendError};
use crate::net::repository::Repository;
use crate::net::tls::{Peer, TlsFiles};
use crate::protocol::CLOCK_SKEW;
use crate::protocol::federation::{Context, Federation, GatewayEntry};
use crate::protocol::messages::{CREDENTIALS, ENROL, EVENTS, KEYS, RESOLVE, TOKEN, WALLET, XACML};

pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// A server's CapabilityStatement can be this long.
const MAX_ANSWER: usize = 32 << 20;
const CHECK_IDP_URL: &str = "Check `idp_url` in federation.toml.";
const SAME_FEDERATION: &str = "Give it the same federation.toml as this member has.";

type Answer = Result<Response<Vec<u8>>, SendError>;

pub(super) struct Peers {
    client: Client,
    tls: TlsConnector,
}

/// Side by side, so that peers that are down do not add up.
pub(super) async fn each(
    checks: impl Iterator<Item = impl Future<Output = Vec<Finding>>>,
) -> impl Iterator<Item = Finding> {
    join_all(checks).await.into_iter().flatten()
}

impl Peers {
    pub(super) fn new(tls: &TlsFiles) -> Result<Self> {
        let tls = tls.client()?;
        Ok(Self { client: Client::new(tls.clone(), PATIENCE), tls: Arc::new(tls).into() })
    }

    /// What `calls` find, unless the server there is another context's, which may answer them just as well.
    pub(super) async fn at_idp(
        &self,
        federation: &Federation,
        context: &Context,
        calls: impl Future<Output = Vec<Finding>>,
    ) -> Vec<Finding> {
        let (server, findings) =
            join(timeout(PATIENCE, self.server(&context.idp_url)), calls).await;
        match server.ok().flatten().and_then(|server| federation.context_of(&server.names)) {
            Some(other) if other.name != context.name => vec![Finding::failed(
                format_args!("the IdP of {}", context.name),
                format_args!("{} shows a certificate of {}", context.idp_url, other.name),
                CHECK_IDP_URL,
            )],
            _ => findings,
        }
    }

    async fn server(&self, url: &Base) -> Option<Peer> {
        let stream = TcpStream::connect((url.bare_host(), url.port())).await.ok()?;
        let host = url.bare_host().to_owned().try_into().ok()?;
        let stream = self.tls.connect(host, stream).await.ok()?;
        Peer::of(stream.get_ref().1.peer_certificates()?.first()?)
    }

    async fn call(&self, method: Method, url: String) -> Answer {
        let request = Request::builder()
            .method(method)
            .uri(url)
            .body(Bytes::new())
            .map_err(|_| SendError::Unsendable)?;
        self.client.read(self.client.send_once(request).await?, MAX_ANSWER).await
    }

    /// An IdP finds fault with an empty message only once it has recognised its gateway.
    pub(super) async fn idp_as_gateway(&self, context: &Context) -> Vec<Finding> {
        let answer = self.call(Method::POST, format!("{}{RESOLVE}", context.idp_url)).await;
        judge(&format!("the IdP of {}", context.name), &context.idp_url, answer, |status, body| {
            match status {
                400 if body["error"] == "invalid_request" => Ok("it accepts this gateway"),
                403 => Err(SAME_FEDERATION),
                _ => Err(CHECK_IDP_URL),
            }
        })
    }

    pub(super) async fn own_idp(&self, context: &Context) -> Vec<Finding> {
        let answer = self.call(Method::GET, format!("{}{KEYS}", context.idp_url)).await;
        judge(&format!("the IdP of {}", context.name), &context.idp_url, answer, |status, _| {
            match status {
                200 => Ok("it accepts this certificate"),
                403 => Err(SAME_FEDERATION),
                _ => Err(CHECK_IDP_URL),
            }
        })
    }

    /// Likewise, only once it has found that the client has the right.
    pub(super) async fn idp_as_client(&self, context: &Context) -> Vec<Finding> {
        let mut findings = self.own_idp(context).await;
        let answers = [TOKEN, ENROL, CREDENTIALS, EVENTS, XACML, &format!("{WALLET}/show")]
            .map(|route| self.call(Method::POST, format!("{}{route}", context.idp_url)));
        if join_all(answers)
            .await
            .iter()
            .all(|answer| answer.as_ref().is_ok_and(|answer| answer.status() == 403))
        {
            findings.push(Finding::failed(
                "rights",
                "the IdP gives this certificate none",
                "List one of its DNS names under `[[client]]` in idp.toml.",
            ));
        }
        findings
    }

    pub(super) async fn gateway(&self, gateway: &GatewayEntry) -> Vec<Finding> {
        let answer = self.call(Method::GET, format!("{}/all/fhir/metadata", gateway.url)).await;
        judge(&format!("the gateway {}", gateway.name), &gateway.url, answer, |status, _| {
            match status {
                200 => Ok("it accepts this certificate"),
                401 => Err(
                    "Have any load balancer before it pass TLS through, so that the certificate reaches it.",
                ),
                403 => Err(SAME_FEDERATION),
                _ => Err("Check its `url` in federation.toml."),
            }
        })
    }
}

/// A server may show its `metadata` to anyone, so a search that finds nobody tests the credentials.
pub(super) async fn repository(context: &str, repository: &Repository) -> Vec<Finding> {
    let get = async |path| {
        let response =
            repository.send(repository.request(Method::GET, path, Bytes::new())?).await?;
        repository.client.read(response, MAX_ANSWER).await
    };
    let version = get("/metadata")
        .await
        .ok()
        .and_then(|answer| serde_json::from_slice::<Value>(answer.body()).ok());
    let is_other = version
        .as_ref()
        .and_then(|about| about.get("fhirVersion")?.as_str())
        .is_some_and(|version| !version.starts_with("4.0"));
    let answer = get("/Patient?_id=crossward-check").await;
    judge(
        &format!("the repository of {context}"),
        &repository.address.base,
        answer,
        |status, body| match status {
            200 if is_other => {
                Err("Its `metadata` says that it is not FHIR R4; give the `url` of its R4 base.")
            }
            200 if body["resourceType"] == "Bundle" => Ok("it answers a search"),
            401 | 403 => Err("Check its credentials: `basic`, `bearer`, `oauth` or `certificate`."),
            _ => Err("Check that `url` is the server's FHIR base."),
        },
    )
}

/// `expect` gives what is well, or else the remedy.
fn judge(
    peer: &str,
    url: &Base,
    answer: Answer,
    expect: impl Fn(u16, &Value) -> Result<&'static str, &'static str>,
) -> Vec<Finding> {
    let answer = match answer {
        Ok(answer) => answer,
        Err(error) => {
            let remedy = match error {
                SendError::Handshake(_) | SendError::Broken => {
                    "Each side's `ca` must have the other's authority, and its certificate must be current and name this host."
                }
                SendError::Credentials(_) => "Check the repository's credentials.",
                _ => "Start it, or check the URL, DNS and any firewall on the way.",
            };
            return vec![Finding::failed(peer, format_args!("{url}: {error}"), remedy)];
        }
    };
    let status = answer.status();
    let mut findings = vec![match expect(
        status.as_u16(),
        &serde_json::from_slice(answer.body()).unwrap_or_default(),
    ) {
        Ok(found) => Finding::ok(peer, found),
        Err(remedy) => Finding::failed(peer, format_args!("{url} answered {status}"), remedy),
    }];
    let theirs = answer
        .headers()
        .get(header::DATE)
        .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let apart = theirs.map(|theirs| {
        SystemTime::now().duration_since(theirs).unwrap_or_else(|ahead| ahead.duration()).as_secs()
    });
    findings.extend(apart.map(|apart| match apart <= CLOCK_SKEW.unsigned_abs() {
        true => Finding::ok(
            format_args!("the clock of {peer}"),
            format_args!("within {CLOCK_SKEW} seconds of ours"),
        ),
        false => Finding::failed(
            format_args!("the clock of {peer}"),
            format_args!("{apart} seconds from ours"),
            "Run NTP on both machines.",
        ),
    }));
    findings
}

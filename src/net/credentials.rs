//! How the gateway and the IdP prove themselves to a repository, above TLS.

use anyhow::{Context as _, Result, bail, ensure};
use data_encoding::BASE64;
use http::{HeaderValue, Request, StatusCode, header};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use super::client::{Client, SendError};
use super::now;
use crate::config::{FilePath, read_with};
use crate::fhir::media::FORM;
use crate::fhir::url::{self, Base};
use crate::protocol::Time;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BasicConfig {
    username: String,
    password_file: FilePath,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BearerConfig {
    token_file: FilePath,
}

/// The client-credentials grant: with a secret (RFC 6749), or with a signed assertion
/// (RFC 7523, as SMART Backend Services has it).
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OauthConfig {
    token_url: String,
    client_id: String,
    scope: Option<String>,
    client_secret_file: Option<FilePath>,
    private_key: Option<FilePath>,
    key_id: Option<String>,
}

pub(super) struct Credentials {
    source: Source,
    /// The header in use, and until when.
    current: Mutex<Option<(HeaderValue, Time)>>,
}

enum Source {
    Basic(HeaderValue),
    /// Read again when the repository rejects it, since such files are often renewed.
    Bearer(FilePath),
    Oauth {
        token_url: String,
        scope: Option<String>,
        proof: Proof,
    },
}

enum Proof {
    Secret(HeaderValue),
    Assertion { client_id: String, header: Box<Header>, key: EncodingKey },
}

#[derive(Deserialize)]
struct Issued {
    access_token: Zeroizing<String>,
    expires_in: Option<serde_json::Value>,
}

fn authorization(scheme: &str, secret: &str) -> Result<HeaderValue> {
    ensure!(!secret.trim().is_empty(), "it is empty");
    let mut value = HeaderValue::try_from(format!("{scheme} {}", secret.trim()))
        .ok()
        .context("it holds what no HTTP header can")?;
    value.set_sensitive(true);
    Ok(value)
}

fn basic(username: &str, password: &str) -> Result<HeaderValue> {
    let pair = Zeroizing::new(format!("{username}:{}", password.trim_end_matches(['\r', '\n'])));
    authorization("Basic", &Zeroizing::new(BASE64.encode(pair.as_bytes())))
}

fn bearer(path: &FilePath) -> Result<HeaderValue> {
    read_with(path, |token| authorization("Bearer", token))
}

/// The key, and whichever of SMART's two algorithms it can sign with.
fn assertion_key(pem: &str) -> Result<(EncodingKey, Algorithm)> {
    let keys = [
        (EncodingKey::from_rsa_pem(pem.as_bytes()), Algorithm::RS384),
        (EncodingKey::from_ec_pem(pem.as_bytes()), Algorithm::ES384),
    ];
    let mut keys = keys.into_iter().filter_map(|(key, algorithm)| Some((key.ok()?, algorithm)));
    let can_sign = |(key, algorithm): &(EncodingKey, Algorithm)| {
        jsonwebtoken::encode(&Header::new(*algorithm), &json!({}), key).is_ok()
    };
    keys.find(can_sign).context("expected an RSA key or a P-384 key, as PKCS #8 PEM")
}

impl OauthConfig {
    fn source(&self) -> Result<Source> {
        let endpoint: Base = self
            .token_url
            .split('?')
            .next()
            .unwrap_or("")
            .parse()
            .map_err(anyhow::Error::msg)
            .context("`oauth.token_url`")?;
        ensure!(
            endpoint.is_tls() || endpoint.is_loopback(),
            "`oauth.token_url` must be https, unless it is on loopback"
        );
        let proof = match (&self.client_secret_file, &self.private_key, &self.key_id) {
            (Some(path), None, None) => Proof::Secret(read_with(path, |secret| {
                basic(&url::segment(&self.client_id), &url::segment(secret.trim()))
            })?),
            (None, Some(path), Some(key_id)) => {
                let (key, algorithm) = read_with(path, assertion_key)?;
                let header =
                    Box::new(Header { kid: Some(key_id.clone()), ..Header::new(algorithm) });
                Proof::Assertion { client_id: self.client_id.clone(), header, key }
            }
            _ => bail!("`oauth` needs either `client_secret_file`, or `private_key` and `key_id`"),
        };
        Ok(Source::Oauth { token_url: self.token_url.clone(), scope: self.scope.clone(), proof })
    }
}

impl Credentials {
    pub(super) fn new(
        basic_config: Option<&BasicConfig>,
        bearer_config: Option<&BearerConfig>,
        oauth: Option<&OauthConfig>,
    ) -> Result<Option<Self>> {
        let source = match (basic_config, bearer_config, oauth) {
            (None, None, None) => return Ok(None),
            (Some(config), None, None) => {
                Source::Basic(read_with(&config.password_file, |password| {
                    basic(&config.username, password)
                })?)
            }
            (None, Some(config), None) => {
                bearer(&config.token_file).map(|_| Source::Bearer(config.token_file.clone()))?
            }
            (None, None, Some(config)) => config.source()?,
            _ => bail!("a repository takes one of `basic`, `bearer` and `oauth`, not several"),
        };
        Ok(Some(Self { source, current: Mutex::new(None) }))
    }

    /// The `Authorization` header to send. One that was `rejected` is replaced, if it can be.
    pub(super) async fn header(
        &self,
        client: &Client,
        rejected: Option<&HeaderValue>,
    ) -> Result<HeaderValue, SendError> {
        let mut current = self.current.lock().await;
        if let Some((value, _)) =
            current.as_ref().filter(|(value, until)| now() < *until && Some(value) != rejected)
        {
            return Ok(value.clone());
        }
        let fresh = match &self.source {
            Source::Basic(value) => Ok((value.clone(), Time::MAX)),
            Source::Bearer(path) => bearer(path).map(|value| (value, now() + 60)),
            Source::Oauth { token_url, scope, proof } => {
                fetch_token(client, token_url, scope.as_deref(), proof).await
            }
        };
        Ok(current
            .insert(fresh.map_err(|error| SendError::Credentials(format!("{error:#}")))?)
            .0
            .clone())
    }
}

async fn fetch_token(
    client: &Client,
    token_url: &str,
    scope: Option<&str>,
    proof: &Proof,
) -> Result<(HeaderValue, Time)> {
    let mut form = vec![("grant_type", "client_credentials".to_owned())];
    form.extend(scope.map(|scope| ("scope", scope.to_owned())));
    let mut request = Request::post(token_url)
        .header(header::CONTENT_TYPE, FORM)
        .header(header::ACCEPT, "application/json");
    match proof {
        Proof::Secret(value) => request = request.header(header::AUTHORIZATION, value),
        Proof::Assertion { client_id, header, key } => {
            let claims = json!({"iss": client_id, "sub": client_id, "aud": token_url, "exp": now() + 120, "jti": uuid::Uuid::new_v4().to_string()});
            form.push((
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer".into(),
            ));
            form.push(("client_assertion", jsonwebtoken::encode(header, &claims, key)?));
        }
    }
    let form = url::with_query("", form).trim_start_matches('?').to_owned();
    let response =
        client.read(client.send_once(request.body(form.into())?).await?, 1 << 20).await?;
    ensure!(
        response.status() == StatusCode::OK,
        "the token endpoint answered {}",
        response.status()
    );
    let issued: Issued = serde_json::from_slice(response.body())
        .ok()
        .context("the token endpoint's answer has no `access_token`")?;
    let lifetime = issued
        .expires_in
        .and_then(|seconds| seconds.as_i64().or_else(|| seconds.as_str()?.parse().ok()))
        .unwrap_or(60);
    // Renewed early, since a write that is rejected is not sent again.
    Ok((
        authorization("Bearer", &issued.access_token)?,
        now().saturating_add(lifetime - (lifetime / 4).min(60)),
    ))
}

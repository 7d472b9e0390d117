//! Sends messages through an XMPP server, as one of its clients. It connects for each batch, always with STARTTLS.

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use sasl::common::Credentials;
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncBufRead, AsyncWrite, BufStream};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_xmpp::Stanza;
use tokio_xmpp::jid::{BareJid, Jid};
use tokio_xmpp::parsers::iq::Iq;
use tokio_xmpp::parsers::message::{Lang, Message};
use tokio_xmpp::parsers::{bind::BindQuery, ns, ping::Ping, starttls};
use tokio_xmpp::xmlstream::{
    StreamHeader, Timeouts, XmppStream, XmppStreamElement as Element, initiate_stream,
};
use zeroize::Zeroizing;

use crate::config::{FilePath, read_with};
use crate::net::tls;

const PATIENCE: Duration = Duration::from_secs(10);

/// The `[wallet.xmpp]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct XmppConfig {
    jid: String,
    password_file: FilePath,
    /// A host and a port. Without it, the JID's domain and 5222.
    server: Option<String>,
    ca: Option<FilePath>,
}

pub(super) struct Account {
    jid: BareJid,
    password: Zeroizing<String>,
    server: String,
    tls: TlsConnector,
}

/// A person's address, as it is kept.
pub(super) fn address(text: &str) -> Option<BareJid> {
    BareJid::new(text.trim()).ok().filter(|jid| jid.node().is_some())
}

impl Account {
    pub(super) fn new(config: &XmppConfig) -> Result<Self> {
        let jid = address(&config.jid).context("`jid` must be like notices@hospital.example")?;
        Ok(Self {
            password: read_with(&config.password_file, |text| {
                anyhow::Ok(Zeroizing::new(text.trim_end_matches(['\r', '\n']).to_owned()))
            })?,
            server: config.server.clone().unwrap_or_else(|| format!("{}:5222", jid.domain())),
            tls: Arc::new(tls::anonymous(config.ca.as_ref())?).into(),
            jid,
        })
    }

    /// Returns once the server has taken them all. No error holds an address of a patient's.
    pub(super) async fn send(&self, messages: Vec<(String, String)>) -> Result<()> {
        match messages.is_empty() {
            true => Ok(()),
            false => tokio::time::timeout(PATIENCE, self.converse(messages))
                .await
                .context("the server did not answer in time")?,
        }
    }

    async fn converse(&self, messages: Vec<(String, String)>) -> Result<()> {
        let domain = self.jid.domain().as_str();
        let header = || StreamHeader { to: Some(domain.into()), from: None, id: None };
        let plain = BufStream::new(TcpStream::connect(&self.server).await?);
        let (features, mut stream): (_, XmppStream<_>) =
            initiate_stream(plain, ns::JABBER_CLIENT, header(), Timeouts::tight())
                .await?
                .recv_features()
                .await?;
        ensure!(features.can_starttls(), "the server does not offer STARTTLS");
        stream.send(&Element::Starttls(starttls::Nonza::Request(starttls::Request))).await?;
        ensure!(
            matches!(
                next(&mut stream).await?,
                Some(Element::Starttls(starttls::Nonza::Proceed(_)))
            ),
            "the server refused STARTTLS"
        );

        let secure = BufStream::new(
            self.tls
                .connect(domain.to_owned().try_into()?, stream.into_inner().into_inner())
                .await?,
        );
        let (features, stream) =
            initiate_stream(secure, ns::JABBER_CLIENT, header(), Timeouts::tight())
                .await?
                .recv_features()
                .await?;
        let user = self.jid.node().map_or("", |node| node.as_str());
        let credentials =
            Credentials::default().with_username(user).with_password(self.password.as_str());
        let stream =
            tokio_xmpp::client_login(stream, features.sasl_mechanisms, credentials).await?;
        let (_, mut stream): (_, XmppStream<_>) =
            stream.send_header(header()).await?.recv_features().await?;
        ensure!(
            exchange(&mut stream, Iq::from_set("bind", BindQuery::new(None))).await?,
            "the server bound no resource"
        );

        for (to, text) in messages {
            let Some(to) = address(&to) else { continue };
            stream
                .send(&Element::Stanza(
                    Message::chat(Jid::from(to)).with_body(Lang::default(), text).into(),
                ))
                .await?;
        }
        // A server handles stanzas in order, so any answer to this shows that it has those before.
        exchange(&mut stream, Iq::from_get("last", Ping)).await?;
        Ok(stream.shutdown().await?)
    }
}

/// `None` for something that cannot be read.
async fn next<S: AsyncBufRead + AsyncWrite + Unpin>(
    stream: &mut XmppStream<S>,
) -> Result<Option<Element>> {
    match stream.next().await {
        Some(Ok(element)) => Ok(element.into_read_error().ok()),
        _ => bail!("the server ended the stream"),
    }
}

/// Whether the answer is a result, and not an error.
async fn exchange<S: AsyncBufRead + AsyncWrite + Unpin>(
    stream: &mut XmppStream<S>,
    query: Iq,
) -> Result<bool> {
    let id = query.id().to_owned();
    stream.send(&Element::Stanza(query.into())).await?;
    loop {
        if let Some(Element::Stanza(Stanza::Iq(answer))) = next(stream).await?
            && answer.id() == id
        {
            return Ok(matches!(answer, Iq::Result { .. }));
        }
    }
}

//! The SIP listener: TLS with client certificates, and one [`Agent`] for each connection.
//!
//! Subscribers are fed from the database, so they hear of events that any replica has stored, and one that is
//! slow holds up nobody and fills no memory.

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rsipstack::sip::{Method, Request, SipMessage};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::config::Right;
use crate::idp::store::{Entry, in_time};
use crate::net::now;
use crate::net::tls::{Peer, ServerTls, expiry};
use crate::protocol::Time;
use crate::protocol::event::EventRequest;
use crate::protocol::messages::Cause;
use crate::protocol::sip::body::{self, About};
use crate::protocol::sip::{Agent, Frame, Step, next_frame, refusal, respond};

const MAX_CONNECTIONS: usize = 512;
/// For a handshake, and for a peer to take what is sent.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a connection may be without a registration.
const UNREGISTERED: Time = 30;
const POLL: Duration = Duration::from_millis(100);

/// The IdP as it is now, and its TLS.
type Current = (Weak<Idp>, Option<Arc<ServerTls>>);

/// It listens until it is dropped.
pub(in crate::idp) struct Listener {
    pub(super) configured: SocketAddr,
    pub(in crate::idp) address: SocketAddr,
    current: watch::Sender<Current>,
}

impl Listener {
    pub(super) fn start(configured: SocketAddr) -> Result<Arc<Self>> {
        let socket = std::net::TcpListener::bind(configured)?;
        socket.set_nonblocking(true)?;
        let (socket, (current, mut watching)) =
            (TcpListener::from_std(socket)?, watch::channel(Current::default()));
        let (address, places) = (socket.local_addr()?, Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        tracing::info!("SIP is at {address}");
        tokio::spawn(async move {
            loop {
                let stream = tokio::select! {
                    accepted = socket.accept() => accepted.ok().map(|(stream, _)| stream),
                    changed = watching.changed() => if changed.is_err() { return } else { continue },
                };
                match stream.zip(places.clone().try_acquire_owned().ok()) {
                    Some((stream, place)) => {
                        let current = watching.clone();
                        tokio::spawn(
                            async move { (connection(stream, current).await, drop(place)) },
                        );
                    }
                    None => tokio::time::sleep(POLL).await,
                }
            }
        });
        Ok(Arc::new(Self { configured, address, current }))
    }

    /// Has this IdP serve from now on, on open connections too.
    pub(in crate::idp) fn hand_to(&self, idp: &Arc<Idp>, tls: &Arc<ServerTls>) {
        self.current.send_replace((Arc::downgrade(idp), Some(tls.clone())));
    }
}

async fn connection(stream: TcpStream, mut current: watch::Receiver<Current>) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let mut tls = rustls::ServerConfig::clone(&current.borrow_and_update().1.clone()?.config);
    tls.alpn_protocols.clear();
    let mut stream =
        timeout(PATIENCE, TlsAcceptor::from(Arc::new(tls)).accept(stream)).await.ok()?.ok()?;
    let chain = stream.get_ref().1.peer_certificates()?.to_vec();
    let (peer, expires) = (chain.first().and_then(Peer::of)?, expiry(&chain));
    // The IdP as it is now, for as long as the certificate holds.
    let mut idp = || {
        let current = current.borrow_and_update();
        let holds = !current.has_changed() || current.1.as_ref()?.accepts(&chain);
        current.0.upgrade().filter(|_| holds && now() <= expires)
    };
    let mut system =
        System { agent: Agent::new(&idp()?.context.idp_url.authority()), peer, told: 0 };
    let (mut buffer, mut relays, opened) = (Vec::new(), FuturesUnordered::new(), now());
    let mut poll = tokio::time::interval(POLL);
    poll.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while now() < opened.max(system.agent.registered_until()) + UNREGISTERED {
        let mut out = Vec::new();
        tokio::select! {
            read = stream.read_buf(&mut buffer) => {
                read.ok().filter(|count| *count > 0).and(idp())?;
                while let Some(frame) = next_frame(&mut buffer).inspect_err(|cause| tracing::info!(cause, "closed a SIP connection")).ok()? {
                    let Frame::Message(message) = frame else {
                        out.extend(b"\r\n");
                        continue;
                    };
                    for step in system.receive(&idp()?, *message).await {
                        match step {
                            Step::Send(message) => out.extend(message.to_bytes()),
                            // A task of its own, so that neither a slow peer nor a closed connection holds a notifier or loses the event.
                            Step::Relay(event, request) => relays.push(tokio::spawn(relay(idp()?, system.peer.clone(), event, request))),
                        }
                    }
                }
            }
            Some(answer) = relays.next() => out.extend(answer.ok()?.to_bytes()),
            _ = poll.tick() => system.catch_up(&*idp()?).await?,
        }
        out.extend(system.agent.due(now()).iter().flat_map(SipMessage::to_bytes));
        timeout(PATIENCE, async { stream.write_all(&out).await.and(stream.flush().await) })
            .await
            .ok()?
            .ok()?;
    }
    None
}

/// The answer to a NOTIFY, once its event is stored or has failed.
async fn relay(idp: Arc<Idp>, peer: Peer, event: EventRequest, request: Request) -> SipMessage {
    let send = async {
        let call = Call {
            via: idp.own_client(&peer, Right::Event)?.into(),
            request_id: uuid::Uuid::new_v4(),
            now: now(),
        };
        idp.send_event(event, &call).await
    };
    match send.await {
        Ok(_) => respond(&request, 200, Vec::new()),
        Err(problem) if problem.error == Cause::InvalidRequest => {
            refusal(&request, 400, &problem.message)
        }
        Err(problem) if !problem.may_pass() => refusal(&request, 403, &problem.message),
        Err(problem) => refusal(&request, 503, &problem.message),
    }
}

/// One of the hospital's own systems, at the other end of a connection.
struct System {
    agent: Agent,
    peer: Peer,
    /// The number of the last audit record that has been looked at for it.
    told: i64,
}

impl System {
    async fn receive(&mut self, idp: &Arc<Idp>, message: SipMessage) -> Vec<Step> {
        if let SipMessage::Request(request) = &message {
            if let Err(problem) = idp.own_client(&self.peer, Right::Event) {
                return vec![Step::Send(refusal(request, 403, &problem.message))];
            }
            if request.method == Method::Subscribe && !self.agent.is_subscribed() {
                match in_time(async { idp.store.lease().await?.read().head().await }).await {
                    Ok(head) => self.told = head.seq,
                    Err(_) => {
                        return vec![Step::Send(refusal(
                            request,
                            503,
                            "the IdP cannot use its database",
                        ))];
                    }
                }
            }
        }
        self.agent.receive(message, now())
    }

    /// Offers the agent the next events. `None` if the system has lost its right to them.
    async fn catch_up(&mut self, idp: &Idp) -> Option<()> {
        if !self.agent.is_subscribed() || !self.agent.is_drained() {
            return Some(());
        }
        idp.own_client(&self.peer, Right::Event).ok()?;
        let entries =
            in_time(async { idp.store.lease().await?.read().events_after(self.told).await })
                .await
                .unwrap_or_default();
        self.told = entries.last().map_or(self.told, |entry| entry.seq);
        // The urgent first, but each patient's in the order in which they came.
        let urgency = |entry: &&Entry| {
            let theirs =
                entries.iter().filter(|other| other.record.patient == entry.record.patient);
            theirs.filter_map(|other| Some(other.record.event.as_ref()?.urgency())).min()
        };
        let mut ordered = Vec::from_iter(&entries);
        ordered.sort_by_cached_key(urgency);
        for (entry, event) in
            ordered.into_iter().filter_map(|entry| Some((entry, entry.record.event.as_ref()?)))
        {
            let may_know = event.responder.as_ref() == Some(&idp.context.name)
                || idp.own_client(&self.peer, Right::Consent).is_ok();
            let current =
                |id: &String| idp.directory.keyring.rekey_in(id, |_, _| true).unwrap_or(id.clone());
            let about = match entry.patient.as_ref().filter(|_| may_know) {
                Some(patient) => {
                    About::Own(current(patient), entry.requester.as_ref().map(current))
                }
                None => About::Transient(crate::protocol::saml::new_id()),
            };
            self.agent.offer(&event.kind, &body::write(event, &about));
        }
        Some(())
    }
}

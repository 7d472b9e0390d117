//! One system's registration and subscriptions. The IdP is its registrar and its notifier and, if it
//! says that it has events, its subscriber too.

use rsipstack::sip::{Method, Request, Response, SipMessage, Uri, typed};
use std::collections::VecDeque;

use super::PACKAGE;
use super::body::{self, MEDIA_TYPE};
use super::dialog::{Dialog, contact};
use super::message::{random_token, refusal, respond, tag, value, values};
use crate::protocol::Time;
use crate::protocol::event::EventRequest;

const LONGEST: Time = 3600;
const MAX_SUBSCRIPTIONS: usize = 8;
/// RFC 3261's Timer F: how long a NOTIFY may go unanswered.
const UNANSWERED: Time = 32;
/// The answers to a NOTIFY that end its subscription (RFC 6665, section 4.2.2).
const FATAL: [u16; 13] = [404, 405, 410, 416, 480, 481, 482, 483, 484, 485, 489, 501, 604];

pub(crate) enum Step {
    Send(SipMessage),
    /// Relay this event, and only then answer the request.
    Relay(EventRequest, Request),
}

pub(crate) struct Agent {
    /// The IdP's name in SIP URIs.
    host: String,
    registered_until: Time,
    subscriptions: Vec<Subscription>,
    /// Our own subscription to the system's events.
    listening: Option<Dialog>,
    /// When to refresh that, if the system has granted less than its registration lasts.
    refresh_at: Option<Time>,
}

struct Subscription {
    dialog: Dialog,
    until: Time,
    /// Of events. Empty is all.
    types: Vec<String>,
    /// The first is under way, if `awaited` says so.
    bodies: VecDeque<String>,
    /// The sequence number of that NOTIFY, and when it went.
    awaited: Option<(u32, Time)>,
    not_before: Time,
}

type Refused = (u16, String);

fn refused<T>(status: u16, cause: &str) -> Result<T, Refused> {
    Err((status, cause.into()))
}

impl Agent {
    pub(crate) fn new(host: &str) -> Self {
        Self {
            host: host.into(),
            registered_until: 0,
            subscriptions: Vec::new(),
            listening: None,
            refresh_at: None,
        }
    }

    /// Since when it has had no registration.
    pub(crate) fn registered_until(&self) -> Time {
        self.registered_until
    }

    pub(crate) fn is_subscribed(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// Whether every subscription has been told all that it was offered.
    pub(crate) fn is_drained(&self) -> bool {
        self.subscriptions.iter().all(|subscription| subscription.bodies.is_empty())
    }

    /// Gives an event to the subscriptions that want its type. [`Self::due`] sends it.
    pub(crate) fn offer(&mut self, kind: &str, body: &str) {
        let wanting = self
            .subscriptions
            .iter_mut()
            .filter(|one| one.types.is_empty() || one.types.iter().any(|own| own == kind));
        wanting.for_each(|subscription| subscription.bodies.push_back(body.into()));
    }

    /// Ends what has expired, and gives each subscription its next event once the last is answered.
    pub(crate) fn due(&mut self, now: Time) -> Vec<SipMessage> {
        let (host, is_registered, mut out) = (&self.host, now < self.registered_until, Vec::new());
        self.listening.take_if(|_| !is_registered);
        if let Some((dialog, _)) =
            self.listening.as_mut().zip(self.refresh_at.take_if(|at| *at <= now))
        {
            out.push(dialog.request(
                Method::Subscribe,
                host,
                ("Expires", (self.registered_until - now).to_string()),
                "",
            ));
        }
        self.subscriptions.retain_mut(|one| {
            if one.until <= now || !is_registered {
                out.push(one.notify(host, None, ""));
                return false;
            }
            if let Some(body) = one
                .bodies
                .front()
                .cloned()
                .filter(|_| one.awaited.is_none() && one.not_before <= now)
            {
                out.push(one.notify(host, Some(now), &body));
                one.awaited = Some((one.dialog.sent, now));
            }
            one.awaited.is_none_or(|(_, sent)| now < sent + UNANSWERED)
        });
        out
    }

    pub(crate) fn receive(&mut self, message: SipMessage, now: Time) -> Vec<Step> {
        let request = match message {
            SipMessage::Request(request) if request.method == Method::Ack => return Vec::new(),
            SipMessage::Request(request) => request,
            SipMessage::Response(response) => {
                self.answered(&response, now);
                return Vec::new();
            }
        };
        let is_whole = ["Via", "From", "To", "Call-ID", "CSeq"]
            .iter()
            .all(|name| value(&request.headers, name).is_some());
        let steps = match request.method {
            _ if !is_whole => refused(400, "Via, From, To, Call-ID and CSeq are required"),
            Method::Options => {
                Ok(vec![Step::Send(respond(&request, 200, vec![("Allow-Events", PACKAGE.into())]))])
            }
            Method::Register => self.register(&request, now),
            Method::Subscribe | Method::Notify if self.registered_until <= now => {
                refused(403, "REGISTER on this connection first")
            }
            Method::Subscribe => self.subscribe(&request, now),
            Method::Notify => self.notified(&request),
            _ => refused(405, "this method is not supported"),
        };
        steps.unwrap_or_else(|(status, cause)| vec![Step::Send(refusal(&request, status, &cause))])
    }

    fn register(&mut self, request: &Request, now: Time) -> Result<Vec<Step>, Refused> {
        let Some(given) = value(&request.headers, "Contact") else {
            return Ok(vec![Step::Send(respond(request, 200, Vec::new()))]);
        };
        let own = typed::Contact::parse(given).ok().and_then(|contact| contact.expires());
        let seconds =
            own.map_or_else(|| expires(request), |seconds| Ok(Time::from(seconds).min(LONGEST)))?;
        if seconds == 0 {
            self.registered_until = now;
            return Ok(vec![Step::Send(respond(request, 200, Vec::new()))]);
        }
        let target = target(request)?;
        self.registered_until = now + seconds;
        let mut steps = vec![Step::Send(respond(
            request,
            200,
            vec![("Contact", format!("<{target}>;expires={seconds}"))],
        ))];
        if values(&request.headers, "Allow-Events")
            .flat_map(|list| list.split(','))
            .any(|name| name.trim() == PACKAGE)
        {
            let dialog = self.listening.get_or_insert_with(|| Dialog {
                call_id: random_token(),
                local: format!("{};tag={}", contact(&self.host), random_token()),
                remote: format!("<{target}>"),
                target,
                event: PACKAGE.into(),
                sent: 0,
            });
            steps.push(Step::Send(dialog.request(
                Method::Subscribe,
                &self.host,
                ("Expires", seconds.to_string()),
                "",
            )));
        }
        Ok(steps)
    }

    fn subscribe(&mut self, request: &Request, now: Time) -> Result<Vec<Step>, Refused> {
        let (headers, parameters, seconds) =
            (&request.headers, package(request)?, expires(request)?);
        let mut accepted =
            values(headers, "Accept").flat_map(|list| list.split(',')).map(essence).peekable();
        if accepted.peek().is_some()
            && !accepted.any(|name| [MEDIA_TYPE, "application/*", "*/*"].contains(&name.as_str()))
        {
            return refused(406, "events are XML");
        }
        let [to, from, call_id] =
            ["To", "From", "Call-ID"].map(|name| value(headers, name).unwrap_or_default());
        let mut subscription = match self
            .subscriptions
            .iter()
            .position(|one| one.dialog.has(headers, "To") && now < one.until)
        {
            Some(at) => self.subscriptions.swap_remove(at),
            None if tag(to).is_some() => {
                return refused(481, "the subscription has ended, or never began");
            }
            None if self.subscriptions.len() >= MAX_SUBSCRIPTIONS => {
                return refused(403, "this connection has too many subscriptions");
            }
            None => {
                let id = parameters
                    .iter()
                    .filter(|(name, _)| name == "id")
                    .map(|(_, id)| format!(";id={id}"));
                let dialog = Dialog {
                    call_id: call_id.into(),
                    local: format!("{to};tag={}", random_token()),
                    remote: from.into(),
                    target: target(request)?,
                    event: id.take(1).fold(PACKAGE.into(), |event: String, id| event + &id),
                    sent: 0,
                };
                Subscription {
                    dialog,
                    until: 0,
                    types: Vec::new(),
                    bodies: VecDeque::new(),
                    awaited: None,
                    not_before: 0,
                }
            }
        };
        let types = parameters
            .iter()
            .filter(|(name, _)| name == "types")
            .flat_map(|(_, list)| list.split('+'));
        (subscription.until, subscription.types) = (now + seconds, types.map(Into::into).collect());
        let more = vec![
            ("To", subscription.dialog.local.clone()),
            ("Contact", contact(&self.host)),
            ("Expires", seconds.to_string()),
        ];
        let messages = [
            respond(request, 200, more),
            subscription.notify(&self.host, Some(now).filter(|_| seconds > 0), ""),
        ];
        self.subscriptions.extend((seconds > 0).then_some(subscription));
        Ok(messages.map(Step::Send).into())
    }

    /// A NOTIFY from the system: an event, or only the state of our subscription.
    fn notified(&mut self, request: &Request) -> Result<Vec<Step>, Refused> {
        let (headers, _) = (&request.headers, package(request)?);
        let Some(dialog) = self.listening.as_mut().filter(|dialog| dialog.has(headers, "To"))
        else {
            return refused(
                481,
                "send events in the subscription that follows a REGISTER with Allow-Events",
            );
        };
        dialog.remote = value(headers, "From").unwrap_or_default().into();
        if value(headers, "Subscription-State").is_some_and(|state| essence(state) == "terminated")
        {
            self.listening = None;
        }
        let is_xml = value(headers, "Content-Type")
            .is_some_and(|name| [MEDIA_TYPE, "application/xml"].contains(&essence(name).as_str()));
        Ok(vec![match request.body.trim_ascii() {
            [] => Step::Send(respond(request, 200, Vec::new())),
            _ if !is_xml => return refused(415, "events are XML"),
            content => {
                Step::Relay(body::read(content).map_err(|cause| (400, cause))?, request.clone())
            }
        }])
    }

    fn answered(&mut self, response: &Response, now: Time) {
        let (headers, status) = (&response.headers, response.status_code.code());
        if status < 200 {
            return;
        }
        self.listening.take_if(|dialog| dialog.has(headers, "From") && status >= 300);
        if let Some((dialog, remote)) = self
            .listening
            .as_mut()
            .filter(|dialog| dialog.has(headers, "From"))
            .zip(value(headers, "To"))
        {
            dialog.remote = remote.into();
            let granted = value(headers, "Expires")
                .and_then(|seconds| seconds.parse::<u32>().ok())
                .map(Time::from);
            self.refresh_at = granted
                .filter(|seconds| now + seconds < self.registered_until)
                .map(|seconds| now + (seconds / 2).max(1));
        }
        self.subscriptions
            .retain(|one| !(one.dialog.has(headers, "From") && FATAL.contains(&status)));
        let number = value(headers, "CSeq")
            .and_then(|line| typed::CSeq::parse(line).ok())
            .map(|line| line.seq);
        let is_awaited = |one: &&mut Subscription| {
            one.dialog.has(headers, "From")
                && one.awaited.is_some_and(|(own, _)| Some(own) == number)
        };
        if let Some(subscription) = self.subscriptions.iter_mut().find(is_awaited) {
            subscription.awaited = None;
            // A subscriber that is busy gets it again.
            match status {
                500..600 => subscription.not_before = now + 2,
                _ => drop(subscription.bodies.pop_front()),
            }
        }
    }
}

impl Subscription {
    /// With no `now`, it says that the subscription has ended.
    fn notify(&mut self, host: &str, now: Option<Time>, body: &str) -> SipMessage {
        let state = now.map_or("terminated;reason=timeout".into(), |now| {
            format!("active;expires={}", self.until - now)
        });
        self.dialog.request(Method::Notify, host, ("Subscription-State", state), body)
    }
}

/// A header's value, less its parameters.
fn essence(value: &str) -> String {
    value.split(';').next().unwrap_or("").trim().to_ascii_lowercase()
}

/// The parameters of `Event`, if it is our package.
fn package(request: &Request) -> Result<Vec<(String, String)>, Refused> {
    let mut parts = value(&request.headers, "Event").unwrap_or("").split(';');
    if parts.next().map(str::trim) != Some(PACKAGE) {
        return refused(489, "this event package is not supported");
    }
    Ok(parts
        .filter_map(|part| part.split_once('='))
        .map(|(name, value)| (essence(name), value.trim().into()))
        .collect())
}

fn expires(request: &Request) -> Result<Time, Refused> {
    match value(&request.headers, "Expires").map(str::parse::<u32>) {
        None => Ok(LONGEST),
        Some(Ok(seconds)) => Ok(Time::from(seconds).min(LONGEST)),
        Some(Err(_)) => refused(400, "Expires must be a number of seconds"),
    }
}

fn target(request: &Request) -> Result<Uri, Refused> {
    let is_plain = |given: &&str| *given != "*" && !given.contains(char::is_control);
    let contact = value(&request.headers, "Contact")
        .filter(is_plain)
        .and_then(|given| typed::Contact::parse(given).ok());
    let uri = contact
        .map(|contact| contact.uri)
        .filter(|uri| uri.scheme.is_some() && !uri.to_string().contains(char::is_whitespace));
    uri.ok_or((400, "a Contact with one SIP URI is required".into()))
}

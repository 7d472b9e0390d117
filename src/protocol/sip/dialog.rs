//! One dialog (RFC 3261, section 12), from the IdP's side.

use rsipstack::sip::{Headers, Method, Request, SipMessage, Uri, Version};

use super::body::MEDIA_TYPE;
use super::message::{headers_of, random_token, tag, value};

pub(super) struct Dialog {
    pub(super) call_id: String,
    /// The values of `From` and `To` in our own requests.
    pub(super) local: String,
    pub(super) remote: String,
    /// It only goes into the request line. Whatever it says, a request goes back down the same connection.
    pub(super) target: Uri,
    /// The value of `Event`.
    pub(super) event: String,
    pub(super) sent: u32,
}

impl Dialog {
    /// Whether a message is of it. Our tag is in a request's `To`, and in a response's `From`.
    pub(super) fn has(&self, headers: &Headers, ours: &str) -> bool {
        value(headers, "Call-ID") == Some(&self.call_id)
            && value(headers, ours).and_then(tag) == tag(&self.local)
    }

    pub(super) fn request(
        &mut self,
        method: Method,
        host: &str,
        more: (&'static str, String),
        body: &str,
    ) -> SipMessage {
        self.sent += 1;
        let own = [
            ("Via", format!("SIP/2.0/TLS {host};branch=z9hG4bK{}", random_token())),
            ("Max-Forwards", "70".into()),
            ("From", self.local.clone()),
            ("To", self.remote.clone()),
            ("Call-ID", self.call_id.clone()),
            ("CSeq", format!("{} {method}", self.sent)),
            ("Contact", contact(host)),
            ("Event", self.event.clone()),
            more,
        ];
        let media_type = (!body.is_empty()).then(|| ("Content-Type", MEDIA_TYPE.into()));
        let headers = headers_of(
            own.into_iter().chain(media_type).chain([("Content-Length", body.len().to_string())]),
        );
        SipMessage::Request(Request {
            method,
            uri: self.target.clone(),
            version: Version::V2,
            headers,
            body: body.into(),
        })
    }
}

pub(super) fn contact(host: &str) -> String {
    format!("<sips:events@{host}>")
}

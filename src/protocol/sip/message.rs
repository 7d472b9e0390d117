//! Cutting a stream into messages, and answering one.

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{Header, Headers, Request, Response, SipMessage, Version, typed};

const MAX_MESSAGE: usize = 16 << 10;
const BLANK_LINE: &[u8] = b"\r\n\r\n";

pub(crate) enum Frame {
    Message(Box<SipMessage>),
    /// A keep-alive (RFC 5626), to be answered with one line end.
    Ping,
}

/// Takes the next frame out of the buffer, if all of it has come. After an error, nothing more can be read.
pub(crate) fn next_frame(buffer: &mut Vec<u8>) -> Result<Option<Frame>, &'static str> {
    if buffer.starts_with(BLANK_LINE) {
        buffer.drain(..BLANK_LINE.len());
        return Ok(Some(Frame::Ping));
    }
    if buffer.starts_with(b"\r\n") && !BLANK_LINE.starts_with(buffer) {
        buffer.drain(..2);
    }
    let head =
        memchr::memmem::find(buffer, BLANK_LINE).and_then(|at| buffer.get(..at + BLANK_LINE.len()));
    let Some(head) = head.filter(|head| head.len() <= MAX_MESSAGE) else {
        return if buffer.len() > MAX_MESSAGE { Err("a message is too long") } else { Ok(None) };
    };
    let message = str::from_utf8(head).ok().and_then(|head| SipMessage::try_from(head).ok());
    let mut message = message.ok_or("a message is malformed")?;
    let (headers, body) = match &mut message {
        SipMessage::Request(Request { headers, body, .. })
        | SipMessage::Response(Response { headers, body, .. }) => (headers, body),
    };
    let length = match values(headers, "Content-Length").collect::<Vec<_>>()[..] {
        [length] => length.parse::<usize>().ok().filter(|length| *length <= MAX_MESSAGE),
        _ => None,
    };
    let (start, end) = (
        head.len(),
        head.len() + length.ok_or("a message needs one Content-Length, of at most 16 KiB")?,
    );
    let Some(content) = buffer.get(start..end) else { return Ok(None) };
    *body = content.to_vec();
    buffer.drain(..end);
    Ok(Some(Frame::Message(Box::new(message))))
}

pub(super) fn values<'h>(headers: &'h Headers, name: &str) -> impl Iterator<Item = &'h str> {
    let short = match name {
        "Event" => "o",
        "Allow-Events" => "u",
        other => other,
    };
    let is_it = move |header: &&Header| {
        [name, short].iter().any(|name| header.name().eq_ignore_ascii_case(name))
    };
    headers.iter().filter(is_it).map(Header::value)
}

pub(super) fn value<'h>(headers: &'h Headers, name: &str) -> Option<&'h str> {
    values(headers, name).next()
}

/// The tag of a `From` or a `To`.
pub(super) fn tag(address: &str) -> Option<String> {
    typed::From::parse(address).ok()?.tag().map(|tag| tag.value().into())
}

pub(super) fn random_token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

pub(super) fn headers_of<'h>(pairs: impl IntoIterator<Item = (&'h str, String)>) -> Headers {
    let mut headers = Headers::default();
    // What is echoed must not begin a line of its own.
    pairs.into_iter().for_each(|(name, value)| {
        headers.push(make_header(name, value.replace(['\r', '\n'], " ")))
    });
    headers
}

/// The answer to a request. `more` may give the `To`, which otherwise gets a new tag if it has none.
pub(crate) fn respond(
    request: &Request,
    status: u16,
    more: Vec<(&'static str, String)>,
) -> SipMessage {
    let echoed = ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"]
        .into_iter()
        .filter(|name| more.iter().all(|(own, _)| own != name));
    let echoed: Vec<_> = echoed
        .flat_map(|name| values(&request.headers, name).map(move |value| (name, value)))
        .map(|(name, value)| match name == "To" && tag(value).is_none() {
            true => (name, format!("{value};tag={}", random_token())),
            false => (name, value.into()),
        })
        .collect();
    let headers =
        headers_of(echoed.into_iter().chain(more).chain([("Content-Length", "0".into())]));
    SipMessage::Response(Response {
        status_code: status.into(),
        wire_reason: None,
        version: Version::V2,
        headers,
        body: Vec::new(),
    })
}

/// A failure, with its cause in a `Warning`.
pub(crate) fn refusal(request: &Request, status: u16, cause: &str) -> SipMessage {
    let warning = ("Warning", format!("399 crossward \"{}\"", cause.replace(['"', '\\'], "'")));
    let advice = match status {
        405 => Some(("Allow", "REGISTER, SUBSCRIBE, NOTIFY, OPTIONS".into())),
        406 | 415 => Some(("Accept", super::body::MEDIA_TYPE.into())),
        489 => Some(("Allow-Events", super::PACKAGE.into())),
        503 => Some(("Retry-After", "1".into())),
        _ => None,
    };
    respond(request, status, [warning].into_iter().chain(advice).collect())
}

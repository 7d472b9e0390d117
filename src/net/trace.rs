//! W3C trace context. Crossward records no spans of its own, so it hands `traceparent` on as it came.
//! It drops `tracestate`, whose free text could carry an ID from one hospital to another.

use http::{HeaderMap, HeaderName, HeaderValue};
use uuid::Uuid;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

tokio::task_local! {
    static CURRENT: Trace;
}

/// A well-formed `traceparent` of version 00.
#[derive(Clone)]
pub(crate) struct Trace(HeaderValue);

fn read(value: &str) -> Option<String> {
    let mut fields = value.split('-');
    let mut field = |length| {
        let is_hex =
            |text: &&str| text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        fields.next().filter(|text| text.len() == length).filter(is_hex)
    };
    let (version, trace, parent, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
    // A later version may have more fields. Of the flags, only "sampled" and "random" are defined.
    let is_valid = version != "ff"
        && (version != "00" || fields.next().is_none())
        && [trace, parent].iter().all(|id| id.bytes().any(|digit| digit != b'0'));
    let flags = u8::from_str_radix(flags, 16).ok()? & 3;
    is_valid.then(|| format!("00-{trace}-{parent}-0{flags}"))
}

impl Trace {
    /// The trace that these headers belong to, or else a new one with the request's own id.
    pub(crate) fn of(headers: &HeaderMap, request: Uuid) -> Self {
        let mut given = headers.get_all(TRACEPARENT).iter();
        let given = given
            .next()
            .filter(|_| given.next().is_none())
            .and_then(|value| read(value.to_str().ok()?));
        let text = given.unwrap_or_else(|| {
            format!("00-{}-{:016x}-00", request.simple(), request.as_u64_pair().1)
        });
        Self(HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("")))
    }

    pub(crate) fn id(&self) -> &str {
        self.0.to_str().ok().and_then(|text| text.get(3..35)).unwrap_or("")
    }

    /// Every call that `work` makes is part of this trace.
    pub(crate) fn around<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// Carries the present trace into work that outlives the present call.
    pub(crate) fn current() -> Self {
        CURRENT.try_get().unwrap_or_else(|_| Self::of(&HeaderMap::new(), Uuid::new_v4()))
    }

    pub(crate) fn stamp(headers: &mut HeaderMap) {
        headers.extend(CURRENT.try_get().map(|trace| (TRACEPARENT, trace.0)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_traceparent_is_continued() {
        let ids = "4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7";
        assert_eq!(read(&format!("00-{ids}-01")), Some(format!("00-{ids}-01")));
        assert_eq!(read(&format!("07-{ids}-f1-more")), Some(format!("00-{ids}-01")));
        let zero = format!("00-{}-00f067aa0ba902b7-01", "0".repeat(32));
        for bad in [
            format!("00-{ids}-01-more"),
            format!("ff-{ids}-01"),
            format!("00-{}-01", ids.to_uppercase()),
            format!("00-{ids}"),
            zero,
        ] {
            assert_eq!(read(&bad), None, "{bad}");
        }
    }
}

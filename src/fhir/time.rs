//! FHIR dates, which name a span of time: `2024-05` is all of May.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The seconds that a `date`, `dateTime` or `instant` covers. A date has no zone, and is read as UTC.
pub(crate) fn span(text: &str) -> Option<Range<i64>> {
    let (first, length) = match text.len() {
        4 => (format!("{text}-01-01"), 1.year()),
        7 => (format!("{text}-01"), 1.month()),
        10 => (text.to_owned(), 1.day()),
        _ => return text.parse::<Timestamp>().ok().map(|at| at.as_second()..at.as_second() + 1),
    };
    let first: Date = first.parse().ok()?;
    let midnight =
        |day: Date| Some(day.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp().as_second());
    Some(midnight(first)?..midnight(first.checked_add(length).ok()?)?)
}

/// The second at which a date or an instant begins, if it is not before 1970.
pub(crate) fn system_time(text: &str) -> Option<SystemTime> {
    Some(UNIX_EPOCH + Duration::from_secs(span(text)?.start.try_into().ok()?))
}

/// Whether a `Period` includes `now`. A missing end is open; one that cannot be read includes nothing.
pub(crate) fn includes(start: Option<&str>, end: Option<&str>, now: i64) -> bool {
    start.is_none_or(|start| span(start).is_some_and(|start| start.start <= now))
        && end.is_none_or(|end| span(end).is_some_and(|end| now < end.end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_ends_with_the_last_moment_of_its_end() {
        let now = span("2024-05-31T23:59:59Z").unwrap().start;
        for end in ["2024", "2024-05", "2024-05-31", "2024-06-01T01:59:59+02:00"] {
            assert!(includes(Some("2024"), Some(end), now), "{end}");
        }
        for end in ["2023", "2024-04", "2024-05-30", "2024-05-31T23:59:59+02:00", "soon"] {
            assert!(!includes(None, Some(end), now), "{end}");
        }
        assert!(!includes(Some("2024-06"), None, now));
        assert!(includes(None, None, now));
    }
}

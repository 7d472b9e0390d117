//! `%XX` and `&#N;` escapes, which could hide an ID in a URL or in narrative.

use std::borrow::Cow;
use std::ops::Range;

/// A text with its escapes undone, for searching, and the way back to the original.
pub(super) struct Unescaped<'t> {
    pub(super) text: Cow<'t, str>,
    /// After each escape: the position in `text`, and how far the original is ahead there.
    shifts: Vec<(usize, usize)>,
}

impl<'t> Unescaped<'t> {
    pub(super) fn new(original: &'t str) -> Self {
        let (mut text, mut shifts, mut copied) = (String::new(), Vec::new(), 0);
        for at in memchr::memchr2_iter(b'%', b'&', original.as_bytes()) {
            let Some((c, length)) = original.get(at..).and_then(escape_at_start) else { continue };
            text.push_str(original.get(copied..at).unwrap_or(""));
            text.push(c);
            copied = at + length;
            shifts.push((text.len(), copied - text.len()));
        }
        let text = if shifts.is_empty() {
            original.into()
        } else {
            (text + original.get(copied..).unwrap_or("")).into()
        };
        Self { text, shifts }
    }

    /// Where a stretch of [`Self::text`] stands in the original.
    pub(super) fn original(&self, range: &Range<usize>) -> Range<usize> {
        let back = |at: usize| {
            let passed = self.shifts.partition_point(|(after, _)| *after <= at);
            at + self.shifts.get(passed.wrapping_sub(1)).map_or(0, |(_, shift)| *shift)
        };
        back(range.start)..back(range.end)
    }
}

/// The character and the length of an escape. Only those are undone that can be part of an
/// ID, a link or the space before one.
fn escape_at_start(text: &str) -> Option<(char, usize)> {
    let (code, length) = match text.strip_prefix('%') {
        Some(digits) => {
            (u32::from_str_radix(digits.get(..2)?, 16).ok().filter(|code| *code < 128)?, 3)
        }
        None => {
            let body = text.strip_prefix("&#")?;
            let digits = body.get(..body.bytes().take(12).position(|byte| byte == b';')?)?;
            let code = match digits.strip_prefix(['x', 'X']) {
                Some(hex) => u32::from_str_radix(hex, 16),
                None => digits.parse(),
            };
            (code.ok()?, digits.len() + 3)
        }
    };
    char::from_u32(code)
        .filter(|&c| c.is_ascii_alphanumeric() || c.is_whitespace() || "/:|-._=?".contains(c))
        .map(|c| (c, length))
}

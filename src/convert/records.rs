//! Finds the cells of CSV (RFC 4180, with any separator and any line end) without copying them.
//!
//! A CSV library would give the cells' values, and lose how each was quoted.

use std::ops::Range;

/// One record, by where its parts stand.
#[derive(Default)]
pub(super) struct Record {
    /// With their quotes.
    pub(super) cells: Vec<Range<usize>>,
    /// Where the next record begins.
    pub(super) end: usize,
    pub(super) lines: u64,
    /// A quote is never closed, or text follows it: the cells after it may be wrong.
    pub(super) is_broken: bool,
}

impl Record {
    /// Reads the record at `start`. Says whether a line end closed it.
    pub(super) fn read(&mut self, bytes: &[u8], start: usize, separator: u8) -> bool {
        (self.lines, self.is_broken, self.end) = (0, false, start);
        self.cells.clear();
        let from = |at: usize| bytes.get(at..).unwrap_or_default();
        loop {
            let cell = self.end;
            let padding = from(cell).iter().take_while(|&&byte| byte == b' ').count();
            let quoted = from(cell + padding).strip_prefix(b"\"").map(closing_quote);
            let after = quoted.map_or(cell, |close| {
                close.map_or(bytes.len(), |close| cell + padding + close + 2)
            });
            let end = memchr::memchr3(separator, b'\n', b'\r', from(after))
                .map_or(bytes.len(), |at| after + at);
            if let Some(close) = quoted {
                self.lines += count_lines(bytes.get(cell..after).unwrap_or_default());
                self.is_broken |= close.is_none()
                    || !bytes.get(after..end).unwrap_or_default().trim_ascii().is_empty();
            }
            self.cells.push(cell..end);
            self.end = bytes.len().min(end + if from(end).starts_with(b"\r\n") { 2 } else { 1 });
            match bytes.get(end) {
                Some(b'\n' | b'\r') => break self.lines += 1,
                Some(_) => {}
                None => return false,
            }
        }
        true
    }

    pub(super) fn values<'b>(&self, bytes: &'b [u8]) -> impl Iterator<Item = &'b [u8]> {
        self.cells.iter().map(|cell| unquoted(bytes.get(cell.clone()).unwrap_or_default()))
    }
}

fn closing_quote(inside: &[u8]) -> Option<usize> {
    let mut quotes = memchr::memchr_iter(b'"', inside);
    loop {
        let at = quotes.next()?;
        if inside.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        quotes.next();
    }
}

fn count_lines(bytes: &[u8]) -> u64 {
    memchr::memchr2_iter(b'\n', b'\r', bytes)
        .filter(|&at| bytes.get(at..at + 2) != Some(b"\r\n"))
        .count() as u64
}

/// A cell without padding or outer quotes. `="007"` is how a spreadsheet is told to keep zeros.
pub(super) fn unquoted(cell: &[u8]) -> &[u8] {
    let within = |text: &'_ [u8], open: &[u8], close: &[u8]| {
        text.strip_prefix(open).is_some_and(|rest| rest.ends_with(close))
    };
    let cell = cell.trim_ascii();
    let quotes: [(&[u8], &[u8]); 3] = [(b"\"=\"\"", b"\"\"\""), (b"=\"", b"\""), (b"\"", b"\"")];
    let found = quotes.iter().find(|(open, close)| within(cell, open, close));
    found
        .and_then(|(open, close)| cell.get(open.len()..cell.len() - close.len()))
        .unwrap_or(cell)
        .trim_ascii()
}

/// How many bytes at the start are whole records, given that more may follow.
pub(super) fn whole_records(bytes: &[u8], separator: u8) -> usize {
    // A last CR may be half of a line end.
    let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    if memchr::memchr(b'"', bytes).is_none() {
        return memchr::memrchr2(b'\n', b'\r', bytes).map_or(0, |at| at + 1);
    }
    let (mut record, mut whole) = (Record::default(), 0);
    while record.read(bytes, whole, separator) {
        whole = record.end;
    }
    whole
}

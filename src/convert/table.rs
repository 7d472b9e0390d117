//! A table: finding its header, and converting one column.

use std::borrow::Cow;

use super::records::Record;
use super::{Converted, Converter, LineError};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many records may stand above the header.
const MAX_TITLE: usize = 50;

#[derive(Clone, Copy)]
pub(super) struct Table {
    pub(super) separator: u8,
    width: usize,
    column: usize,
    /// The title and the header, which are copied as they are.
    pub(super) head_bytes: usize,
    pub(super) head_lines: u64,
}

/// For comparing only. Outside UTF-8, the commonest code page is assumed.
fn readable(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes)
        .map_or_else(|_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::from)
}

fn cell_text(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.into()),
        // A no-break space is the same byte in every Windows code page.
        Err(_) if bytes.iter().all(|&byte| byte.is_ascii() || byte == 0xa0) => Ok(readable(bytes)),
        Err(_) => Err("the value is not UTF-8; name the file's code page with --encoding".into()),
    }
}

impl Table {
    /// Finds the header in the start of a file: the widest record with a cell of this name.
    pub(super) fn find(start: &[u8], name: &str, converter: &Converter) -> Result<Self, String> {
        let (name, mark) = (
            name.trim().to_lowercase(),
            if start.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 },
        );
        let mut best: Option<(Self, usize)> = None;
        for separator in SEPARATORS {
            let (mut record, mut head_lines) = (Record { end: mark, ..Record::default() }, 0);
            for _ in 0..=MAX_TITLE {
                record.read(start, record.end, separator);
                head_lines += record.lines;
                let named: Vec<_> = record
                    .values(start)
                    .enumerate()
                    .filter(|(_, value)| readable(value).trim().to_lowercase() == name)
                    .collect();
                let width = record.cells.len();
                if let Some((column, _)) =
                    named.first().filter(|_| best.is_none_or(|(best, _)| width > best.width))
                {
                    best = Some((
                        Self {
                            separator,
                            width,
                            column: *column,
                            head_bytes: record.end,
                            head_lines,
                        },
                        named.len(),
                    ));
                }
            }
        }
        match best {
            None => {
                Err(format!("no header in the first {MAX_TITLE} rows has a column of that name"))
            }
            Some((table, 1)) => table
                .check_title(start.get(mark..table.head_bytes).unwrap_or_default(), converter)
                .map(|()| table),
            Some((table, _)) => {
                Err(format!("line {}: the header has that name twice", table.head_lines.max(1)))
            }
        }
    }

    /// The title is copied, so it must not be rows of data.
    fn check_title(&self, head: &[u8], converter: &Converter) -> Result<(), String> {
        let (mut record, mut line) = (Record::default(), 1);
        while record.read(head, record.end, self.separator) && record.end < head.len() {
            let value =
                record.values(head).nth(self.column).filter(|_| record.cells.len() == self.width);
            if value.is_some_and(|value| converter.convert(&readable(value)).is_ok()) {
                return Err(format!(
                    "line {line}: a row above the header has a value in that column"
                ));
            }
            line += record.lines;
        }
        Ok(())
    }

    /// Converts whole records.
    pub(super) fn convert(&self, bytes: &[u8], converter: &Converter) -> Converted {
        let (mut out, mut record) = (
            Converted { bytes: Vec::with_capacity(2 * bytes.len()), ..Converted::default() },
            Record::default(),
        );
        while record.end < bytes.len() {
            let start = record.end;
            record.read(bytes, start, self.separator);
            if let Err(problem) = self.convert_row(bytes, start, &record, converter, &mut out) {
                out.errors.push(LineError { line: out.lines + 1, problem });
            }
            out.lines += record.lines;
        }
        out
    }

    fn convert_row(
        &self,
        bytes: &[u8],
        start: usize,
        record: &Record,
        converter: &Converter,
        out: &mut Converted,
    ) -> Result<(), String> {
        let copy = |out: &mut Converted, from, to| {
            out.bytes.extend_from_slice(bytes.get(from..to).unwrap_or_default())
        };
        let is_blank = |value: &[u8]| matches!(value, b"" | b"\x1a");
        let value = record.values(bytes).nth(self.column).filter(|value| !is_blank(value));
        // In a row of another width, the number may have slipped into a column that is copied.
        let is_misshapen = match record.cells.len() < self.width {
            true => value.is_none() && !record.values(bytes).all(is_blank),
            false => {
                !record.values(bytes).skip(self.width).all(is_blank)
                    || (record.cells.len() > self.width
                        && value.is_none()
                        && !record.values(bytes).all(is_blank))
            }
        };
        if record.is_broken {
            return Err("a quote is not closed where its cell ends".into());
        }
        if is_misshapen {
            return Err(format!(
                "the row has {} cells, and the header has {}",
                record.cells.len(),
                self.width
            ));
        }
        let Some((value, cell)) = value.zip(record.cells.get(self.column)) else {
            out.tally.without += u64::from(!record.values(bytes).all(is_blank));
            copy(out, start, record.end);
            return Ok(());
        };
        let new = converter.convert(&cell_text(value)?)?;
        let is_quoted = bytes.get(cell.start) == Some(&b'"')
            || new.bytes().any(|byte| byte == b'"' || byte == self.separator);
        copy(out, start, cell.start);
        match is_quoted {
            true => {
                out.bytes.extend_from_slice(format!("\"{}\"", new.replace('"', "\"\"")).as_bytes())
            }
            false => out.bytes.extend_from_slice(new.as_bytes()),
        }
        copy(out, cell.end, record.end);
        out.tally.converted += 1;
        Ok(())
    }
}

//! Writes records as they are read, so that a trail of any length fits in memory.

use anyhow::Result;
use serde_json::{Value, json};
use std::io::{BufWriter, StdoutLock, Write};

use super::{Trail, balp};
use crate::fhir::time::instant;
use crate::idp::store::Entry;

const COLUMNS: [&str; 26] = [
    "seq",
    "time",
    "kind",
    "outcome",
    "patient",
    "requester",
    "name",
    "caller",
    "department",
    "role",
    "purpose",
    "reason",
    "actions",
    "types",
    "sections",
    "policies",
    "consents",
    "resources",
    "cause",
    "session",
    "request_id",
    "via",
    "officer",
    "credentials",
    "event",
    "grants",
];
/// The table's, with their widths. The note at its end is a reason or a cause.
const TABLE: [(&str, usize); 11] = [
    ("seq", 6),
    ("time", 20),
    ("kind", 10),
    ("outcome", 7),
    ("caller", 12),
    ("role", 10),
    ("purpose", 7),
    ("actions", 7),
    ("types", 18),
    ("requester", 64),
    ("patient", 64),
];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(in crate::cli) enum Format {
    Fhir,
    Ndjson,
    Csv,
    #[value(skip)]
    Table,
    #[value(skip)]
    Json,
}

pub(super) struct Output<'t> {
    trail: &'t Trail,
    format: Format,
    out: BufWriter<StdoutLock<'static>>,
    count: usize,
}

/// A record for people to read: with local IDs in place of handles, and its time spelled out.
pub(super) fn as_json(entry: &Entry) -> Value {
    let mut all = serde_json::Map::from_iter([("seq".to_owned(), json!(entry.seq))]);
    if let Value::Object(members) = json!(entry.record) {
        all.extend(members);
    }
    all.insert("time".into(), json!(instant(entry.record.time)));
    for (name, id) in [("patient", &entry.patient), ("requester", &entry.requester)] {
        all.entry(name).and_modify(|handle| *handle = json!(id));
    }
    all.into()
}

pub(super) fn cell(record: &Value, name: &str) -> String {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    match record.get(name) {
        None | Some(Value::Null) => String::new(),
        Some(Value::Array(all)) => all.iter().map(plain).collect::<Vec<_>>().join(" "),
        // An event.
        Some(event @ Value::Object(_)) => ["type", "severity", "responder", "id"]
            .map(|name| cell(event, name))
            .join(" ")
            .replace("   ", " "),
        Some(one) => plain(one),
    }
}

/// Another hospital's words must not move the cursor, or turn the line around.
pub(super) fn for_terminal(text: &str) -> String {
    let is_trick =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_trick(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// Puts a quote before whatever a spreadsheet would take for a formula: at the start of a cell, and
/// after anything at which one with another separator would start a cell.
fn without_formulas(text: &str) -> String {
    let (mut safe, mut may_start_cell) = (String::new(), true);
    for c in text.chars() {
        if may_start_cell
            && ("=+-@＝＋－＠".contains(c) || (safe.is_empty() && "\t\r\n".contains(c)))
        {
            safe.push('\'');
        }
        safe.push(c);
        may_start_cell =
            ";,\t\r\n".contains(c) || (may_start_cell && (c.is_whitespace() || c == '"'));
    }
    safe
}

impl<'t> Output<'t> {
    pub(super) fn begin(trail: &'t Trail, format: Format) -> Result<Self> {
        let mut this =
            Self { trail, format, out: BufWriter::new(std::io::stdout().lock()), count: 0 };
        match format {
            Format::Table => this.row(|name| name.to_uppercase(), "NOTE")?,
            Format::Csv => this.csv(|name| name.into())?,
            Format::Json => write!(this.out, "[")?,
            Format::Fhir => write!(this.out, r#"{{"resourceType":"Bundle","type":"collection""#)?,
            Format::Ndjson => {}
        }
        Ok(this)
    }

    pub(super) fn push(&mut self, entry: &Entry) -> Result<()> {
        let (record, is_first) = (as_json(entry), self.count == 0);
        self.count += 1;
        match self.format {
            Format::Table => {
                let notes =
                    ["event", "reason", "cause", "resources"].map(|name| cell(&record, name));
                let notes: Vec<_> = notes.into_iter().filter(|note| !note.is_empty()).collect();
                self.row(|name| cell(&record, name), &notes.join(" | "))?;
            }
            Format::Csv => self.csv(|name| without_formulas(&cell(&record, name)))?,
            Format::Json => write!(self.out, "{}\n{record}", if is_first { "" } else { "," })?,
            Format::Ndjson => writeln!(self.out, "{}", balp::event(self.trail, entry))?,
            Format::Fhir => {
                let entry = json!({"fullUrl": format!("urn:uuid:{}", uuid::Uuid::new_v4()), "resource": balp::event(self.trail, entry)});
                write!(self.out, "{}\n{entry}", if is_first { r#","entry":["# } else { "," })?;
            }
        }
        Ok(())
    }

    pub(super) fn end(mut self) -> Result<()> {
        match self.format {
            Format::Json => writeln!(self.out, "]")?,
            Format::Fhir => writeln!(self.out, "{}}}", if self.count == 0 { "" } else { "]" })?,
            Format::Table | Format::Csv | Format::Ndjson => {}
        }
        Ok(self.out.flush()?)
    }

    fn row(&mut self, cell: impl Fn(&str) -> String, note: &str) -> Result<()> {
        let cells: String =
            TABLE.iter().map(|(name, width)| format!("{:width$}  ", cell(name))).collect();
        Ok(writeln!(self.out, "{}", for_terminal((cells + note).trim_end()))?)
    }

    fn csv(&mut self, cell: impl Fn(&str) -> String) -> Result<()> {
        let mut line =
            csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
        line.write_record(COLUMNS.map(cell))?;
        Ok(self.out.write_all(&line.into_inner()?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_can_begin_with_a_formula_whatever_the_separator() {
        for (text, safe) in [
            ("=1+1", "'=1+1"),
            ("  @SUM(A1)", "  '@SUM(A1)"),
            ("\t+1", "'\t'+1"),
            ("a;=1\n-2,\"＝3", "a;'=1\n'-2,\"'＝3"),
            ("x-ray = needed; 2026-01-02", "x-ray = needed; 2026-01-02"),
        ] {
            assert_eq!(without_formulas(text), safe);
        }
    }
}

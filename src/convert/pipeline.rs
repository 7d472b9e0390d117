//! Reads a file a few blocks at a time, converts those side by side, and writes them in order.

use std::io::{self, Read, Write};

use super::table::Table;
use super::{Converted, Converter, LineError, Tally, ndjson, records};

/// A record must fit in this, or a quote that is never closed would take all memory.
const MAX_RECORD: usize = 64 << 20;
const MAX_ERRORS: usize = 20;
/// The header is looked for in this much.
const HEAD_BYTES: usize = 256 << 10;

pub(crate) struct Job<'a> {
    pub(crate) converter: &'a Converter,
    /// The column's name. NDJSON needs none.
    pub(crate) column: Option<&'a str>,
    pub(crate) threads: usize,
    pub(crate) block_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Shape(String),
    #[error("{}", .0.iter().map(LineError::to_string).collect::<Vec<_>>().join("\n"))]
    Lines(Vec<LineError>),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy)]
enum Layout {
    Table(Table),
    Ndjson,
}

/// A file that is being cut into blocks of whole records.
struct Blocks<R> {
    input: R,
    pending: Vec<u8>,
    has_ended: bool,
}

impl<R: Read> Blocks<R> {
    fn fill(&mut self, length: usize) -> io::Result<()> {
        let wanted = length.saturating_sub(self.pending.len());
        self.pending.reserve(wanted);
        self.has_ended = self.has_ended
            || self.input.by_ref().take(wanted as u64).read_to_end(&mut self.pending)? < wanted;
        Ok(())
    }

    /// The next block, which is empty at the end. `None` if a record is too long.
    fn next(&mut self, layout: Layout, mut length: usize) -> io::Result<Option<Vec<u8>>> {
        while length <= 2 * MAX_RECORD {
            self.fill(length)?;
            let start = self.pending.get(..length).unwrap_or(&self.pending);
            let whole = match layout {
                _ if self.has_ended && start.len() == self.pending.len() => start.len(),
                Layout::Table(table) => records::whole_records(start, table.separator),
                Layout::Ndjson => memchr::memrchr(b'\n', start).map_or(0, |at| at + 1),
            };
            if whole > 0 || self.pending.is_empty() {
                let rest = self.pending.split_off(whole);
                return Ok(Some(std::mem::replace(&mut self.pending, rest)));
            }
            length *= 2;
        }
        Ok(None)
    }
}

/// Nothing of a block with an error in it is written, nor anything after it.
pub(crate) fn convert(
    job: &Job<'_>,
    input: impl Read,
    output: &mut dyn Write,
) -> Result<Tally, Failure> {
    let mut blocks = Blocks { input, pending: Vec::new(), has_ended: false };
    blocks.fill(HEAD_BYTES)?;
    let start = blocks
        .pending
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&blocks.pending)
        .trim_ascii_start();
    let layout = match (start.first(), job.column) {
        (None, _) => return Err(Failure::Shape("it is empty".into())),
        (Some(b'{'), _) => Layout::Ndjson,
        (_, Some(column)) => Layout::Table(
            Table::find(&blocks.pending, column, job.converter).map_err(Failure::Shape)?,
        ),
        (_, None) => {
            return Err(Failure::Shape(
                "it is not FHIR NDJSON; for a table, name the column with --column".into(),
            ));
        }
    };
    let (mut head, mut line) = match layout {
        Layout::Table(table) => {
            (blocks.pending.drain(..table.head_bytes).collect(), table.head_lines)
        }
        Layout::Ndjson => (Vec::new(), 0),
    };
    let (converters, mut tally) = (vec![job.converter.clone(); job.threads], Tally::default());
    loop {
        let batch = converters
            .iter()
            .map(|_| blocks.next(layout, job.block_bytes))
            .collect::<io::Result<Vec<_>>>()?;
        let (mut errors, mut is_last) = (Vec::new(), false);
        let done = side_by_side(batch.iter().map_while(Option::as_ref).zip(&converters), layout);
        for (block, converted) in batch.iter().zip(&done) {
            errors.extend(converted.errors.iter().take(MAX_ERRORS).map(|error| LineError {
                line: line + error.line,
                problem: error.problem.clone(),
            }));
            line += converted.lines;
            is_last |= block.as_ref().is_some_and(Vec::is_empty);
        }
        if done.len() < batch.len() {
            errors.push(LineError {
                line: line + 1,
                problem: format!(
                    "a record is longer than {MAX_RECORD} bytes, or a quote is never closed"
                ),
            });
        }
        if !errors.is_empty() {
            errors.truncate(MAX_ERRORS);
            return Err(Failure::Lines(errors));
        }
        output.write_all(&std::mem::take(&mut head))?;
        for converted in done {
            output.write_all(&converted.bytes)?;
            tally = Tally {
                converted: tally.converted + converted.tally.converted,
                without: tally.without + converted.tally.without,
            };
        }
        if is_last {
            return Ok(tally);
        }
    }
}

fn side_by_side<'a>(
    mut work: impl Iterator<Item = (&'a Vec<u8>, &'a Converter)>,
    layout: Layout,
) -> Vec<Converted> {
    let run = move |(block, converter): (&Vec<u8>, &Converter)| match layout {
        Layout::Table(table) => table.convert(block, converter),
        Layout::Ndjson => ndjson::convert(block, converter),
    };
    std::thread::scope(|scope| {
        let own = work.next();
        let others: Vec<_> = work.map(|item| scope.spawn(move || run(item))).collect();
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        own.map(run).into_iter().chain(others.into_iter().map(join)).collect()
    })
}

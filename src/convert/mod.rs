//! Turns the IDs in a file into others, and leaves every other byte as it is.

mod decode;
mod ndjson;
mod pipeline;
mod records;
mod table;
#[cfg(test)]
mod tests;
mod value;

pub(crate) use decode::decoded;
pub(crate) use pipeline::{Failure, Job, convert};
pub(crate) use value::{Converter, Direction};

/// What is wrong with one line. It never repeats a value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub(crate) struct LineError {
    pub(crate) line: u64,
    pub(crate) problem: String,
}

/// What has come of some whole records. With any error, the bytes are not to be written.
#[derive(Default)]
struct Converted {
    bytes: Vec<u8>,
    /// Their lines count from the start of these records.
    errors: Vec<LineError>,
    lines: u64,
    tally: Tally,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct Tally {
    pub(crate) converted: u64,
    /// Rows or resources that had nothing to convert.
    pub(crate) without: u64,
}

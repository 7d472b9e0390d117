//! `crossward id convert`.

use anyhow::{Context as _, Result};
use clap::Args;
use encoding_rs::Encoding;
use std::fs::File;
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use super::id::{Keys, declared};
use super::updates::progress;
use crate::convert::{Converter, Direction, Failure, Job, convert, decoded};
use crate::durable;

const BLOCK_BYTES: usize = 256 << 10;

#[derive(Args)]
pub(super) struct Convert {
    #[command(flatten)]
    keys: Keys,
    /// The global ID system, as federation.toml declares it
    #[arg(long, value_name = "URI", required_unless_present = "rekey")]
    system: Option<String>,
    /// The column's name in the header, in any case; NDJSON needs none
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// Turn local IDs back into national numbers
    #[arg(long)]
    reverse: bool,
    /// Move local IDs to the primary key
    #[arg(long, conflicts_with = "reverse")]
    rekey: bool,
    /// Turn the file from this encoding, such as windows-1250, into UTF-8
    #[arg(long, value_parser = |label: &str| Encoding::for_label_no_replacement(label.as_bytes()).ok_or("not the name of an encoding"))]
    encoding: Option<&'static Encoding>,
    /// Write this file, whole or not at all; it may be the input
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// CSV or FHIR NDJSON; - is standard input
    file: PathBuf,
}

impl Convert {
    pub(super) fn run(self) -> Result<()> {
        let (systems, keyring) = self.keys.load()?;
        let system = self
            .system
            .as_ref()
            .map(|uri| declared(&systems, uri))
            .transpose()?
            .unwrap_or_default();
        let direction = match (self.reverse, self.rekey) {
            (true, _) => Direction::Reverse,
            (_, true) => Direction::Rekey,
            _ => Direction::Issue,
        };
        let converter = Converter { keyring, systems, kind: self.keys.kind, system, direction };
        let threads = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let job = Job {
            converter: &converter,
            column: self.column.as_deref(),
            threads,
            block_bytes: BLOCK_BYTES,
        };

        let (name, length, input): (_, _, Box<dyn Read>) = if self.file.as_os_str() == "-" {
            ("standard input".to_owned(), None, Box::new(io::stdin().lock()))
        } else {
            let file = File::open(&self.file)
                .with_context(|| format!("cannot read {}", self.file.display()))?;
            (
                self.file.display().to_string(),
                file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()),
                Box::new(file),
            )
        };
        let template = if length.is_some() {
            "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left"
        } else {
            "{msg} {bytes}"
        };
        let input = decoded(
            progress(length, "converting".into(), template).wrap_read(input),
            self.encoding,
        )
        .context(name.clone())?;
        let run = |output: &mut dyn Write| match convert(&job, input, output) {
            // By itself, so that a closed pipe is recognised.
            Err(Failure::Io(error)) => Err(anyhow::Error::new(error).context(name.clone())),
            other => other.context(name.clone()),
        };
        let tally = match self.output.as_ref().filter(|path| path.as_os_str() != "-") {
            Some(path) if path.exists() && !path.is_file() => {
                run(&mut File::options().write(true).open(path)?)?
            }
            Some(path) => durable::replace(path, |file| run(file))?,
            None => run(&mut io::stdout().lock())?,
        };
        if self.keys.json {
            eprintln!("{}", serde_json::json!(tally));
        } else {
            eprintln!(
                "{} converted; {} rows had nothing to convert",
                tally.converted, tally.without
            );
        }
        Ok(())
    }
}

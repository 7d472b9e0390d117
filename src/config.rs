//! Reading configuration files, strictly, and the secrets that they point at.

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use encoding_rs::Encoding;
use figment::providers::{Env, Format, Toml};
use figment::{Figment, Source};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

/// A path that is relative to the file that gives it.
pub(crate) use figment::value::magic::RelativePathBuf as FilePath;

const PREFIX: &str = "CROSSWARD_";

/// Reads one TOML file.
pub(crate) fn from_file<T: DeserializeOwned>(path: &Path) -> Result<T> {
    extract(path, Figment::new())
}

/// Reads one TOML file, overridden by `CROSSWARD_KEY` and `CROSSWARD_TABLE__KEY`.
pub(crate) fn from_file_and_environment<T: DeserializeOwned>(path: &Path) -> Result<T> {
    extract(path, Figment::from(Env::prefixed(PREFIX).split("__")))
}

fn extract<T: DeserializeOwned>(path: &Path, overrides: Figment) -> Result<T> {
    // Read here first, for errors that name the cause. Figment reads it again, and only as UTF-8.
    let bytes = read_bytes(path)?;
    as_text(&bytes, path)?;
    ensure!(
        str::from_utf8(&bytes).is_ok(),
        "{} is not UTF-8 text; save it as UTF-8",
        path.display()
    );
    Figment::from(Toml::file_exact(path)).merge(overrides).extract().map_err(|error| {
        let key = error.path.join(".");
        let source = error.metadata.as_ref().and_then(|metadata| metadata.source.as_ref());
        let is_from_environment =
            error.metadata.is_some() && !matches!(source, Some(Source::File(_)));
        match (key.as_str(), is_from_environment) {
            ("", _) => anyhow!("{}: {}", path.display(), without_excerpt(&error.kind.to_string())),
            (_, true) => anyhow!(
                "{PREFIX}{}, in the environment: {}",
                error.path.join("__").to_uppercase(),
                error.kind
            ),
            (_, false) => anyhow!("{}: key `{key}`: {}", path.display(), error.kind),
        }
    })
}

/// A syntax error shows the line, which may hold a database's password.
fn without_excerpt(message: &str) -> String {
    let is_excerpt = |line: &str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
    };
    Vec::from_iter(message.lines().filter(|line| !is_excerpt(line))).join(": ")
}

thread_local! {
    /// What has been read on this thread, while [`noting_files`] wants to know.
    static NOTED: RefCell<Option<Files>> = const { RefCell::new(None) };
}

/// Files, each as it was just before it was read. `None` is one that was missing.
#[derive(Default)]
pub(crate) struct Files(Vec<(PathBuf, Option<Stamp>)>);

/// What changes when a file is written, replaced or has its permissions mended.
type Stamp = (u64, u64, [i64; 4]);

fn stamp(path: &Path) -> Option<Stamp> {
    let file = std::fs::metadata(path).ok()?;
    Some((
        file.ino(),
        file.len(),
        [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
    ))
}

impl Files {
    pub(crate) fn have_changed(&self) -> bool {
        self.0.iter().any(|(path, before)| stamp(path) != *before)
    }
}

/// Runs `load`, and says which files it read. No list of them has to be kept in step with the code.
pub(crate) fn noting_files<T>(load: impl FnOnce() -> T) -> (T, Files) {
    NOTED.set(Some(Files::default()));
    (load(), NOTED.take().unwrap_or_default())
}

/// A file, in memory that is wiped.
pub(crate) fn read_bytes(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    NOTED.with_borrow_mut(|noted| {
        noted.iter_mut().for_each(|files| files.0.push((path.to_owned(), stamp(path))))
    });
    std::fs::read(path)
        .map(Zeroizing::new)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// A file's bytes as text, without its byte-order mark. They are UTF-8, unless that says UTF-16.
pub(crate) fn as_text(bytes: &[u8], path: &Path) -> Result<Zeroizing<String>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0));
    match encoding
        .decode_without_bom_handling_and_without_replacement(bytes.get(mark..).unwrap_or_default())
    {
        Some(text) if !text.contains('\0') => Ok(Zeroizing::new(text.into_owned())),
        _ => bail!("{} is not UTF-8 text; save it as UTF-8", path.display()),
    }
}

pub(crate) fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    as_text(&read_bytes(path)?, path)
}

/// Reads a text file and makes something of it. An error names the file.
pub(crate) fn read_with<T, E: Into<anyhow::Error>>(
    path: &FilePath,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<T> {
    let path = path.relative();
    parse(&read_text(&path)?).map_err(Into::into).with_context(|| path.display().to_string())
}

/// How much a server logs.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Off,
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Json,
    Text,
}

/// A constant of any `NonZero` type. Zero does not compile.
macro_rules! positive {
    ($number:expr) => {
        const { std::num::NonZero::new($number).unwrap() }
    };
}
pub(crate) use positive;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syntax_error_gives_the_line_and_not_what_is_on_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "log = 'info'\ndatabase = postgres://idp:hunter2@db/idp\n").unwrap();
        let error = from_file::<toml::Table>(file.path()).unwrap_err().to_string();
        assert!(error.contains("line 2, column 12: invalid string"), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

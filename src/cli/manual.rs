//! `crossward completions` and `crossward manual`.

use anyhow::{Context as _, Result};
use clap::CommandFactory;
use std::path::Path;

use super::{Command, print};

pub(super) fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "crossward", &mut script);
    print(String::from_utf8(script)?.trim_end())
}

pub(super) fn pages(dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Command::command(), dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}

//! Replacing a file so that a crash leaves the old content or the new, and never a part.

use anyhow::{Context as _, Result};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The file itself, if `path` is a link to it. Replacing the link would leave the file as it was.
pub(crate) fn real_path(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())
}

/// Has `write` fill a new file of mode 0600, and puts it in place only if that succeeds.
pub(crate) fn replace<T>(path: &Path, write: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    let (path, cannot) = (real_path(path), || format!("cannot write {}", path.display()));
    let mut file = tempfile::Builder::new()
        .prefix(&draft_prefix(&path))
        .tempfile_in(folder(&path))
        .with_context(cannot)?;
    // A command run by root must not lock a server out of its own file.
    if let Some((old, new)) = fs::metadata(&path)
        .ok()
        .zip(file.as_file().metadata().ok())
        .filter(|(old, new)| old.uid() != new.uid())
    {
        anyhow::ensure!(
            new.uid() == 0,
            "{} is another user's; run this as that user",
            path.display()
        );
        std::os::unix::fs::fchown(file.as_file(), Some(old.uid()), Some(old.gid()))
            .with_context(cannot)?;
    }
    let written = write(file.as_file_mut())?;
    file.as_file().sync_all().with_context(cannot)?;
    file.persist(&path).with_context(cannot)?;
    File::open(folder(&path)).and_then(|folder| folder.sync_all()).with_context(cannot)?;
    Ok(written)
}

/// Removes what killed writers have left of `path`. Only safe while no other can be writing it.
pub(crate) fn remove_drafts(path: &Path) -> std::io::Result<()> {
    let path = real_path(path);
    for entry in fs::read_dir(folder(&path))? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(&draft_prefix(&path)) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn draft_prefix(path: &Path) -> String {
    format!(".{}.draft-", path.file_name().unwrap_or_default().to_string_lossy())
}

//! Key rotation. `docs/keys.md` is its runbook.

mod dependants;
mod draft;
mod file;
mod replicas;

pub(crate) use dependants::{Dependant, Scope};
pub(crate) use draft::Draft;
pub(crate) use file::KeyringFile;
pub(crate) use replicas::{Answer, Replicas};

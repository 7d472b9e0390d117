//! Global IDs, local IDs and the keyring that turns one into the other.

mod check_digit;
mod global;
mod keyring;
mod local;
mod side;
mod system;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use global::GlobalId;
pub(crate) use keyring::Keyring;
pub(crate) use local::{Kind, LocalId};
pub(crate) use side::{CallerId, Person, TargetId};
pub(crate) use system::{Systems, ValueError};

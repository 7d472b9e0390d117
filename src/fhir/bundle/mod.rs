//! Search results: cut into windows as they arrive, and put together again.

mod join;
mod json_scan;
mod split;
#[cfg(test)]
mod tests;
mod xml_scan;

pub(crate) use join::Joiner;
pub(crate) use split::{Splitter, Window};

use std::borrow::Cow;

use super::tree::Node;

/// The URL of a Bundle's link with this relation.
pub(crate) fn link<'t>(bundle: Node<'t>, relation: &str) -> Option<Cow<'t, str>> {
    bundle
        .all("link")
        .find(|link| link.text("relation").is_some_and(|found| found == relation))?
        .text("url")
}

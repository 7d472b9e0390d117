//! JSON Patch (RFC 6902).
//!
//! The library works on `serde_json` values, which would make 1.5 of 1.50. So each number
//! goes through it as a string that begins with a NUL, which no FHIR string may hold.

use json_patch::{PatchErrorKind, PatchOperation};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{check_count, does_not_fit};
use crate::fhir::request::{Rejected, invalid};
use crate::fhir::tree::{Edits, Malformed, Tree};

pub(crate) struct JsonPatch(Vec<PatchOperation>);

fn parse(text: &str, nesting: usize) -> Result<Tree<'_>, Malformed> {
    Tree::parse_untyped(text.as_bytes(), nesting)
}

fn wrap_numbers(text: &str, nesting: usize) -> Result<Value, Malformed> {
    let (tree, mut edits) = (parse(text, nesting)?, Edits::default());
    for node in tree.root().descendants() {
        match node.value() {
            Some(value) if value.starts_with('\0') => return Err(Malformed::NotFhir),
            Some(value) if node.is_literal() && !matches!(&*value, "true" | "false") => {
                edits.replace(node, format!("\0{value}"))
            }
            _ => {}
        }
    }
    serde_json::from_str(&tree.write(&edits)).map_err(|_| Malformed::Nesting(128))
}

fn unwrap_numbers(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(",");
    // FHIR has no empty list or object, and removing the last member leaves one.
    let is_filled = |text: &String| !matches!(text.as_str(), "[]" | "{}");
    match value {
        Value::String(text) => {
            text.strip_prefix('\0').map_or_else(|| value.to_string(), Into::into)
        }
        Value::Array(items) => {
            format!("[{}]", join(items.iter().map(unwrap_numbers).filter(is_filled).collect()))
        }
        Value::Object(members) => {
            let members = members
                .iter()
                .map(|(name, value)| (name, unwrap_numbers(value)))
                .filter(|(_, text)| is_filled(text));
            format!(
                "{{{}}}",
                join(members.map(|(name, text)| format!("{}:{text}", json!(name))).collect())
            )
        }
        _ => value.to_string(),
    }
}

impl JsonPatch {
    pub(super) fn parse(text: &str, nesting: usize) -> Result<Self, Rejected> {
        let not_a_patch = || invalid("the body is not a JSON Patch");
        let list: &RawValue =
            serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|_| not_a_patch())?;
        let mut wrapped = wrap_numbers(&format!(r#"{{"patch":{}}}"#, list.get()), nesting)
            .map_err(Rejected::unreadable)?;
        let operations = wrapped
            .get_mut("patch")
            .and_then(|list| serde_json::from_value::<Vec<PatchOperation>>(list.take()).ok());
        let operations = operations.ok_or_else(not_a_patch)?;
        check_count(operations.len()).map(|()| Self(operations))
    }

    /// Each value, and whether it goes where a literal reference does.
    pub(super) fn new_values(&self) -> Vec<(bool, String)> {
        let value = |operation: &PatchOperation| match operation {
            PatchOperation::Add(add) => Some(unwrap_numbers(&add.value)),
            PatchOperation::Replace(replace) => Some(unwrap_numbers(&replace.value)),
            _ => None,
        };
        self.0
            .iter()
            .filter_map(|operation| {
                Some((operation.path().as_str().ends_with("/reference"), value(operation)?))
            })
            .collect()
    }

    pub(super) fn apply(
        &self,
        resource: &str,
        nesting: usize,
        limit: usize,
    ) -> Result<String, Rejected> {
        let mut value =
            wrap_numbers(resource, nesting).map_err(|problem| does_not_fit(1, problem))?;
        for (operation, number) in self.0.iter().zip(1..) {
            json_patch::patch_unsafe(&mut value, std::slice::from_ref(operation)).map_err(
                |error| match error.kind {
                    PatchErrorKind::TestFailed => does_not_fit(number, "its test failed"),
                    _ => does_not_fit(number, "its path leads nowhere"),
                },
            )?;
            // These can double a resource, or its depth, at each step.
            if !matches!(operation, PatchOperation::Remove(_) | PatchOperation::Test(_)) {
                let text = value.to_string();
                let checked = if text.len() > limit {
                    Err(Malformed::Size(limit))
                } else {
                    parse(&text, nesting).map(drop)
                };
                checked.map_err(|problem| does_not_fit(number, problem))?;
            }
        }
        Ok(unwrap_numbers(&value))
    }
}

//! Patches. The gateway applies one itself, to the resource as the caller would read it,
//! and the result is checked like any update. The repository never sees the patch, which
//! could otherwise test or copy what the caller may not see.

mod fhirpath;
mod json;
mod operation;
#[cfg(test)]
mod tests;

use super::request::{Content, Rejected, invalid};
use super::tree::Tree;

/// Each operation reads and writes the whole resource.
const MAX_OPERATIONS: usize = 200;

pub(crate) enum Patch {
    Json(json::JsonPatch),
    FhirPath(Vec<operation::Operation>),
}

impl Patch {
    pub(crate) fn parse(content: Content, nesting: usize) -> Result<Self, Rejected> {
        match content {
            Content::JsonPatch(text) => json::JsonPatch::parse(&text, nesting).map(Self::Json),
            Content::Resource(text) => {
                let tree = Tree::parse(text.as_bytes(), nesting).map_err(Rejected::unreadable)?;
                if tree.root().type_name() != "Parameters" {
                    return Err(invalid(
                        "a patch is a JSON Patch, or a Parameters resource with a FHIRPath Patch",
                    ));
                }
                check_count(tree.root().all("parameter").count())?;
                tree.root()
                    .all("parameter")
                    .map(operation::Operation::parse)
                    .collect::<Result<_, _>>()
                    .map(Self::FhirPath)
            }
        }
    }

    /// A made-up resource that holds every value in the patch, so that its people can be found.
    pub(crate) fn new_values(&self) -> String {
        let values: Vec<(bool, String)> = match self {
            Self::Json(patch) => patch.new_values(),
            Self::FhirPath(operations) => {
                operations.iter().filter_map(operation::Operation::new_value).collect()
            }
        };
        let wrap = |(is_literal, value): (bool, String)| {
            if is_literal && value.starts_with('"') {
                format!(r#"{{"reference":{value}}}"#)
            } else {
                value
            }
        };
        format!(
            r#"{{"resourceType":"Basic","values":[{}]}}"#,
            values.into_iter().map(wrap).collect::<Vec<_>>().join(",")
        )
    }

    /// The resource, in JSON, with the patch applied.
    pub(crate) fn apply(
        &self,
        resource: String,
        nesting: usize,
        limit: usize,
    ) -> Result<String, Rejected> {
        match self {
            Self::Json(patch) => patch.apply(&resource, nesting, limit),
            Self::FhirPath(operations) => {
                operations.iter().zip(1..).try_fold(resource, |resource, (operation, number)| {
                    let tree = Tree::parse(resource.as_bytes(), nesting)
                        .map_err(|problem| does_not_fit(number - 1, problem))?;
                    operation.apply(&tree).map_err(|problem| does_not_fit(number, problem))
                })
            }
        }
    }
}

fn check_count(operations: usize) -> Result<(), Rejected> {
    if operations <= MAX_OPERATIONS {
        Ok(())
    } else {
        Err(invalid(format!("a patch may have at most {MAX_OPERATIONS} operations")))
    }
}

fn does_not_fit(number: usize, problem: impl std::fmt::Display) -> Rejected {
    Rejected::Unprocessable(format!(
        "operation {number} of the patch does not fit the resource: {problem}"
    ))
}

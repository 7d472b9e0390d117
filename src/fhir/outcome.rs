//! OperationOutcome.

use serde_json::{Value, json};

/// An outcome with one issue. `code` is from FHIR's IssueType.
pub(crate) fn outcome(severity: &str, code: &str, diagnostics: &str) -> Value {
    json!({
        "resourceType": "OperationOutcome",
        "issue": [{"severity": severity, "code": code, "diagnostics": diagnostics}],
    })
}

/// A warning, as an entry of a search result.
pub(crate) fn warning_entry(code: &str, diagnostics: &str) -> Value {
    json!({"resource": outcome("warning", code, diagnostics), "search": {"mode": "outcome"}})
}

//! Reading a resource that is held as a JSON value, as the facts behind a decision are.

use serde_json::Value;

/// The items of a repeating element.
pub(crate) fn items<'v>(value: &'v Value, name: &str) -> impl Iterator<Item = &'v Value> + use<'v> {
    value.get(name).and_then(Value::as_array).into_iter().flatten()
}

pub(crate) fn text<'v>(value: &'v Value, name: &str) -> Option<&'v str> {
    value.get(name)?.as_str()
}

/// The Codings of an element that holds Codings or CodeableConcepts, one or several.
pub(crate) fn codings<'v>(value: &'v Value, name: &str) -> Vec<&'v Value> {
    let all = value.get(name).map_or(&[][..], |found| match found {
        Value::Array(all) => all.as_slice(),
        one => std::slice::from_ref(one),
    });
    let own = all.iter().filter(|item| item.get("code").is_some());
    own.chain(all.iter().flat_map(|item| items(item, "coding"))).collect()
}

/// The codes of such an element, whatever their systems.
pub(crate) fn codes<'v>(value: &'v Value, name: &str) -> Vec<&'v str> {
    codings(value, name).into_iter().filter_map(|coding| text(coding, "code")).collect()
}

/// A Coding as `system|code`.
pub(crate) fn token(coding: &Value) -> Option<String> {
    Some(format!("{}|{}", text(coding, "system").unwrap_or(""), text(coding, "code")?))
}

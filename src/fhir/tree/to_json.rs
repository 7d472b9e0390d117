//! FHIR's XML, written as its JSON. Comments have no place there, and are dropped.

use serde_json::Value;
use std::collections::HashMap;

use super::{Malformed, Node, Shape, xhtml};
use crate::fhir::schema::Holds;

pub(super) fn object(node: Node<'_>) -> Result<String, Malformed> {
    let (mut groups, mut places) = (Vec::<(&str, Vec<Node<'_>>)>::new(), HashMap::new());
    for child in node.children().filter(is_data) {
        let at = *places.entry(child.name()).or_insert(groups.len());
        match groups.get_mut(at) {
            Some((_, items)) => items.push(child),
            None => groups.push((child.name(), vec![child])),
        }
    }
    let mut members = Vec::new();
    for (name, items) in groups {
        let is_list =
            items.len() > 1 || node.element_named(name).is_some_and(|element| element.repeats());
        let is_primitive = items.iter().any(|item| item.holds().is_primitive());
        let values = items
            .iter()
            .map(|item| if is_primitive { primitive(*item) } else { object(*item).map(Some) });
        let has_twin =
            |item: &Node<'_>| is_primitive && item.children().any(|child| is_data(&child));
        let twins = items.iter().map(|item| has_twin(item).then(|| object(*item)).transpose());
        for (name, items) in [
            (name.to_owned(), values.collect::<Result<Vec<_>, _>>()?),
            (format!("_{name}"), twins.collect::<Result<_, _>>()?),
        ] {
            if items.iter().any(Option::is_some) {
                let items = items
                    .iter()
                    .map(|item| item.as_deref().unwrap_or("null"))
                    .collect::<Vec<_>>()
                    .join(",");
                members.push(if is_list {
                    format!("{}:[{items}]", Value::from(name))
                } else {
                    format!("{}:{items}", Value::from(name))
                });
            }
        }
    }
    Ok(format!("{{{}}}", members.join(",")))
}

fn is_data(node: &Node<'_>) -> bool {
    node.slot().shape != Shape::Comment && !node.name().contains(':') && node.name() != "xmlns"
}

fn primitive(node: Node<'_>) -> Result<Option<String>, Malformed> {
    let Some(value) = node.value() else { return Ok(None) };
    let Some(element) = node.element() else { return Ok(Some(Value::from(value).to_string())) };
    let literal = value.trim().trim_start_matches('+');
    let is_sound = match element.type_name {
        "boolean" => matches!(literal, "true" | "false"),
        "decimal" | "integer" | "positiveInt" | "unsignedInt" => {
            serde_json::from_str::<serde_json::Number>(literal).is_ok()
        }
        _ if element.holds == Holds::Xhtml => {
            return Ok(Some(Value::from(xhtml::standalone(&value)).to_string()));
        }
        _ => return Ok(Some(Value::from(value).to_string())),
    };
    if is_sound { Ok(Some(literal.to_owned())) } else { Err(Malformed::Shape(element.name)) }
}

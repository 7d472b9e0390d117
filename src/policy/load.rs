//! Reads policies, and refuses any that could silently fail to apply.

use cedar_policy::{
    ActionConstraint, Effect, Policy, PolicyId, PolicySet, Schema, ValidationMode, Validator,
};
use miette::Diagnostic;
use std::collections::BTreeMap;

use super::{Policies, Sections, entity};
use crate::id::{Keyring, Kind};

const SCHEMA: &str = include_str!("../../config/policy.cedarschema");

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct PolicyError(String);

impl PolicyError {
    /// Cedar quotes the policy's text, and a policy may name a person.
    fn new(message: impl std::fmt::Display) -> Self {
        let message = message.to_string();
        let pieces = message
            .split('"')
            .map(|piece| if piece.len() > 40 && !piece.contains(' ') { "<an ID>" } else { piece });
        Self(pieces.collect::<Vec<_>>().join("\""))
    }

    fn at(text: &str, error: &dyn Diagnostic) -> Self {
        let offset =
            error.labels().and_then(|mut labels| labels.next()).map_or(0, |label| label.offset());
        Self::new(format_args!(
            "line {}: {error}",
            text.get(..offset).unwrap_or("").matches('\n').count() + 1
        ))
    }
}

/// The names in a policy's `@sections`.
pub(super) fn sections_of(policy: &Policy) -> impl Iterator<Item = &str> {
    policy
        .annotation("sections")
        .unwrap_or("")
        .split([',', ' ', '\n'])
        .filter(|name| !name.is_empty())
}

impl Policies {
    /// `is_context` says whether the federation has a context of some name.
    pub(crate) fn parse(
        text: &str,
        sections: Sections,
        keyring: &Keyring,
        is_context: impl Fn(&str) -> bool,
    ) -> Result<Self, PolicyError> {
        let written: PolicySet = text.parse().map_err(|error| PolicyError::at(text, &error))?;
        if written.templates().next().is_some() {
            return Err(PolicyError::new(
                "templates are not supported: nothing would fill their slots",
            ));
        }
        let (schema, _) = Schema::from_cedarschema_str(SCHEMA).map_err(PolicyError::new)?;
        if let Some(error) = Validator::new(schema)
            .validate(&written, ValidationMode::Strict)
            .validation_errors()
            .next()
        {
            return Err(PolicyError::at(text, error));
        }
        let mut set = PolicySet::new();
        for policy in written.policies() {
            let named = |problem| {
                PolicyError::new(format_args!(
                    "policy `{}`: {problem}",
                    policy.annotation("id").unwrap_or(policy.id().as_ref())
                ))
            };
            check_sections(policy, &sections).map_err(named)?;
            let policy = under_primary_key(policy, keyring, &is_context).map_err(named)?;
            set.add(policy.new_id(PolicyId::new(set.num_of_policies().to_string())))
                .map_err(PolicyError::new)?;
        }
        Ok(Self { set, sections })
    }
}

fn check_sections(policy: &Policy, sections: &Sections) -> Result<(), String> {
    let opens_nothing = matches!(policy.action_constraint(), ActionConstraint::Eq(action) if matches!(action.id().unescaped(), "token" | "identify" | "label"));
    let opens = policy.effect() == Effect::Permit && !opens_nothing;
    match (opens, sections_of(policy).next()) {
        (true, None) => Err("a permit needs @sections, such as @sections(\"all\")".into()),
        (false, Some(_)) => {
            Err("@sections belongs on a permit to read or write; a forbid refuses the whole record"
                .into())
        }
        _ => sections_of(policy)
            .find(|name| !sections.has(name))
            .map_or(Ok(()), |name| Err(format!("there is no section `{name}`"))),
    }
}

/// Spells each person as the decision will, so that an ID of any live key matches.
fn under_primary_key(
    policy: &Policy,
    keyring: &Keyring,
    is_context: impl Fn(&str) -> bool,
) -> Result<Policy, String> {
    let mut respelled = BTreeMap::new();
    for literal in policy.entity_literals() {
        let (type_name, id) = (literal.type_name().basename(), literal.id().unescaped());
        if type_name == "Context" && !is_context(id) {
            return Err(format!("the federation has no context `{id}`"));
        }
        if let Some(kind) = Kind::of_resource_type(type_name) {
            let global = keyring
                .resolve(kind, id)
                .map_err(|error| format!("a {type_name} in it is {error}"))?;
            respelled.extend(
                entity(type_name, &keyring.issue(kind, &global).encode())
                    .map(|primary| (literal.clone(), primary)),
            );
        }
    }
    policy.sub_entity_literals(respelled).map_err(|_| "its IDs cannot be read".into())
}

//! Reads policies, and refuses any that could silently fail to apply.

use cedar_policy::{
    ActionConstraint, Effect, Policy, PolicyId, PolicySet, Schema, ValidationMode, Validator,
};
use miette::Diagnostic;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::rules::{Rule, entity};
use super::{Fact, Missing, Rules, Sections};
use crate::fhir::coverage::Coverage;
use crate::fhir::reference::is_local_id;
use crate::fhir::section::RESTRICTED;
use crate::fhir::value::{items, text};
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

impl Rules {
    /// `is_context` says whether the federation has a context of some name.
    pub(crate) fn parse(
        text: &str,
        sections: &Sections,
        keyring: &Keyring,
        is_context: impl Fn(&str) -> bool,
    ) -> Result<Self, PolicyError> {
        let written: PolicySet = text.parse().map_err(|error| PolicyError::at(text, &error))?;
        if written.is_empty() {
            return Err(PolicyError::new(
                "it has no policy, as when a copy has failed; to refuse everything, write a forbid",
            ));
        }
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
        let mut rules =
            Self { set: PolicySet::new(), about: HashMap::new(), against: Missing::new() };
        for policy in written.policies() {
            let name = policy.annotation("id").unwrap_or(policy.id().as_ref());
            let named = |problem| PolicyError::new(format_args!("policy `{name}`: {problem}"));
            let rule = rules.describe(policy, name, sections).map_err(named)?;
            let policy = under_primary_key(policy, keyring, &is_context).map_err(named)?;
            let id = PolicyId::new(rules.about.len().to_string());
            rules.set.add(policy.new_id(id.clone())).map_err(PolicyError::new)?;
            rules.about.insert(id, rule);
        }
        Ok(rules)
    }

    fn describe(&mut self, policy: &Policy, name: &str, all: &Sections) -> Result<Rule, String> {
        let (sections, coverage) = opened_by(policy, all)?;
        let only = policy.annotation("only").map(|name| {
            Fact::named(name)
                .filter(|_| !sections.is_empty())
                .ok_or("@only goes beside @sections, and names a fact")
        });
        let (only, mut facts) = (only.transpose()?, Missing::new());
        let tree = policy.to_json().map_err(|_| "its conditions cannot be read")?;
        for condition in items(&tree, "conditions") {
            let is_for =
                policy.effect() == Effect::Permit && text(condition, "kind") == Some("when");
            condition
                .get("body")
                .into_iter()
                .for_each(|body| self.note_facts(body, is_for, &mut facts));
        }
        facts.extend(only);
        // The name goes into the audit trail.
        let name =
            name.split(|c: char| !c.is_ascii_alphanumeric()).fold(name.to_owned(), |name, word| {
                if is_local_id(word) { name.replace(word, "<an ID>") } else { name }
            });
        Ok(Rule { name, sections, coverage, only, facts })
    }

    /// Notes the facts in an expression. One that is joined by more than `&&` and `||` might count against.
    fn note_facts(&mut self, expression: &Value, is_for: bool, facts: &mut Missing) {
        let is_context =
            |value: Option<&Value>| value.and_then(|value| text(value, "Var")) == Some("context");
        if let Some(access) = expression.get(".") {
            let (name, of) = (text(access, "attr").unwrap_or(""), access.get("left"));
            let is_of_facts = of
                .and_then(|of| of.get("."))
                .is_some_and(|of| text(of, "attr") == Some("facts") && is_context(of.get("left")));
            if let Some(fact) = Fact::named(name).filter(|_| is_of_facts) {
                facts.insert(fact);
                return self.against.extend((!is_for).then_some(fact));
            } else if is_context(of) && name != "facts" {
                return;
            }
        }
        match expression {
            _ if expression.get("has").is_some_and(|test| is_context(test.get("left"))) => {}
            // All the facts are used as a whole.
            _ if is_context(Some(expression)) => self.against.extend(Fact::ALL),
            Value::Array(parts) => {
                parts.iter().for_each(|part| self.note_facts(part, false, facts))
            }
            Value::Object(parts) => parts.iter().for_each(|(name, part)| {
                self.note_facts(
                    part,
                    is_for && matches!(name.as_str(), "&&" | "||" | "left" | "right"),
                    facts,
                );
            }),
            _ => {}
        }
    }
}

/// The names in a policy's `@sections`, and what they come to.
fn opened_by(policy: &Policy, all: &Sections) -> Result<(BTreeSet<String>, Coverage), String> {
    // A mistyped @only would open more than was meant.
    let is_known = |name: &str| matches!(name, "id" | "sections" | "only" | "doc");
    if let Some((name, _)) = policy.annotations().find(|(name, _)| !is_known(name)) {
        return Err(format!("@{name} is not one of @id, @sections, @only and @doc"));
    }
    let names = policy.annotation("sections").unwrap_or("").split([',', ' ', '\t', '\r', '\n']);
    let names: BTreeSet<String> = names.filter(|name| !name.is_empty()).map(Into::into).collect();
    let opens_nothing = matches!(policy.action_constraint(), ActionConstraint::Eq(action) if matches!(action.id().unescaped(), "token" | "identify" | "label"));
    let opens = policy.effect() == Effect::Permit && !opens_nothing;
    if let Some(name) = names.iter().find(|name| !all.has(name) && *name != RESTRICTED) {
        return Err(format!("there is no section `{name}`"));
    }
    let coverage = match opens {
        true if names.iter().all(|name| name == RESTRICTED) => {
            return Err("a permit needs @sections, such as @sections(\"all\")".into());
        }
        false if !names.is_empty() => {
            return Err(
                "@sections belongs on a permit to read or write; a forbid refuses the whole record"
                    .into(),
            );
        }
        false if policy.effect() == Effect::Forbid => Coverage::NOTHING,
        false => Coverage::All,
        true if names.contains(RESTRICTED) => all.coverage(&names),
        true => all.coverage(&names).and(Coverage::Unrestricted),
    };
    Ok((names, coverage))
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

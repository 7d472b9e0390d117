//! The Cedar policies, and what they make of one action.

use cedar_policy::{
    Authorizer, Context, Decision, Entities, EntityId, EntityUid, PolicyId, PolicySet, Request,
    RestrictedExpression as Expression,
};
use std::collections::{BTreeSet, HashMap};

use super::{Fact, Facts, Missing, Policies, Question};
use crate::fhir::coverage::Coverage;
use crate::fhir::request::Need;

pub(crate) struct Rules {
    pub(super) set: PolicySet,
    pub(super) about: HashMap<PolicyId, Rule>,
    /// Facts that can take access away, and so must be known before anything is permitted.
    pub(super) against: Missing,
}

/// What a policy's annotations and text say of it.
pub(super) struct Rule {
    pub(super) name: String,
    pub(super) sections: BTreeSet<String>,
    pub(super) coverage: Coverage,
    /// It opens no more than this fact holds of.
    pub(super) only: Option<Fact>,
    pub(super) facts: Missing,
}

/// Why the policies do not permit.
pub(super) enum Denial {
    NoPermit,
    Forbidden(Vec<String>),
    /// A policy could not be evaluated. Cedar would skip it, even if it forbids.
    Failed,
}

/// The permits that hold, and what they open together.
pub(super) type Ruling<'r> = Result<(Vec<&'r Rule>, Coverage), Denial>;

impl Rules {
    pub(crate) fn len(&self) -> usize {
        self.about.len()
    }

    fn evaluate(&self, request: Option<Request>) -> Result<Vec<&Rule>, Denial> {
        let request = request.ok_or(Denial::Failed)?;
        let response = Authorizer::new().is_authorized(&request, &self.set, &Entities::empty());
        let mut rules: Vec<&Rule> =
            response.diagnostics().reason().filter_map(|id| self.about.get(id)).collect();
        rules.sort_by_key(|rule| &rule.name);
        match response.decision() {
            _ if response.diagnostics().errors().next().is_some() => Err(Denial::Failed),
            Decision::Deny if !rules.is_empty() => {
                Err(Denial::Forbidden(rules.iter().map(|rule| rule.name.clone()).collect()))
            }
            _ => Ok(rules),
        }
    }
}

impl Policies {
    /// The names of the policies that permit a token.
    pub(super) fn rule_on_token(&self, question: &Question<'_>, client: &str) -> Ruling<'_> {
        let request = self.request(question, "token", vec![("client", string(client))]);
        let permits = self.rules.evaluate(request)?;
        if permits.is_empty() { Err(Denial::NoPermit) } else { Ok((permits, Coverage::All)) }
    }

    /// Rules on one need, unless a fact that has not been read could open more.
    pub(super) fn rule_on(
        &self,
        question: &Question<'_>,
        need: &Need,
        facts: &Facts,
    ) -> Result<Ruling<'_>, Missing> {
        let permits_if = |unread: bool| {
            let holds = |fact: Fact| Expression::new_bool(facts.holds(fact).unwrap_or(unread));
            let record =
                Expression::new_record(Fact::ALL.map(|fact| (fact.name().to_owned(), holds(fact))));
            let mut extra = vec![("facts", record.map_err(|_| Denial::Failed)?)];
            if need.action.is_write() {
                extra.push((
                    "resource_type",
                    string(need.resource_type.as_ref().ok_or(Denial::NoPermit)?),
                ));
            }
            self.rules.evaluate(self.request(question, need.action.name(), extra))
        };
        let permits = match permits_if(false) {
            Ok(permits) => permits,
            Err(denial) => return Ok(Err(denial)),
        };
        let opened = |rule: &&Rule| match rule.only {
            Some(fact) => rule
                .coverage
                .clone()
                .and(facts.known.get(&fact).cloned().unwrap_or(Coverage::NOTHING)),
            None => rule.coverage.clone(),
        };
        let coverage = permits.iter().map(opened).fold(Coverage::NOTHING, Coverage::or);
        let unread = |rule: &Rule| match coverage.includes(&rule.coverage) {
            true => Missing::new(),
            false => facts.missing(rule.facts.iter().copied()),
        };
        if self.rules.about.values().any(|rule| !unread(rule).is_empty()) {
            // A permit that fails even if every unread fact holds needs none of them.
            let hopeful = permits_if(true).unwrap_or_else(|_| self.rules.about.values().collect());
            let missing: Missing = hopeful.into_iter().flat_map(unread).collect();
            if !missing.is_empty() {
                return Err(missing);
            }
        }
        Ok(if coverage.is_nothing() { Err(Denial::NoPermit) } else { Ok((permits, coverage)) })
    }

    fn request(
        &self,
        question: &Question<'_>,
        action: &str,
        extra: Vec<(&str, Expression)>,
    ) -> Option<Request> {
        let set = |all: Option<&BTreeSet<String>>, own| match all {
            Some(all) => Expression::new_set(all.iter().map(|name| string(name))),
            None => Expression::new_set([string(own)]),
        };
        let wholes = self.purposes.get(question.purpose).map(|purpose| &purpose.wholes);
        let at =
            question.clock.zone.to_datetime(jiff::Timestamp::from_second(question.clock.now).ok()?);
        let time = [
            (
                "date",
                i64::from(at.year()) * 10_000 + i64::from(at.month()) * 100 + i64::from(at.day()),
            ),
            ("weekday", at.weekday().to_monday_one_offset().into()),
            ("hour", at.hour().into()),
            ("minute", at.minute().into()),
        ];
        let time = time.map(|(name, number)| (name.to_owned(), Expression::new_long(number)));
        let context = [
            ("caller", Expression::new_entity_uid(entity("Context", question.caller)?)),
            ("role", string(question.role)),
            ("roles", set(self.purposes.roles_of(question.role), question.role)),
            ("purpose", string(question.purpose)),
            ("purposes", set(wholes, question.purpose)),
            ("has_reason", Expression::new_bool(question.has_reason)),
            ("time", Expression::new_record(time).ok()?),
        ];
        let context = context
            .into_iter()
            .chain(extra)
            .chain(question.department.map(|name| ("department", string(name))));
        let context =
            Context::from_pairs(context.map(|(name, value)| (name.to_owned(), value))).ok()?;
        let (kind, requester) = question.requester;
        Request::new(
            entity(kind.resource_type(), &requester.encode())?,
            entity("Action", action)?,
            entity("Patient", &question.patient.encode())?,
            context,
            None,
        )
        .ok()
    }
}

fn string(text: &str) -> Expression {
    Expression::new_string(text.to_owned())
}

pub(super) fn entity(type_name: &str, id: &str) -> Option<EntityUid> {
    Some(EntityUid::from_type_name_and_id(type_name.parse().ok()?, EntityId::new(id)))
}

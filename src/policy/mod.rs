//! The decision: facts in, a permit or a refusal out.

mod load;
mod sections;
#[cfg(test)]
mod tests;

use cedar_policy::{
    Authorizer, Context, Decision, Entities, EntityId, EntityUid, PolicySet, Request,
    RestrictedExpression,
};
use std::collections::BTreeSet;

use crate::fhir::request::{Action, Need};
use crate::fhir::section::ALL;
use crate::id::{Kind, LocalId};
pub(crate) use sections::Sections;

pub(crate) const SHIPPED_POLICIES: &str = include_str!("../../config/policies.cedar");
pub(crate) const SHIPPED_SECTIONS: &str = include_str!("../../config/sections.toml");

/// A hospital's policies, validated.
pub(crate) struct Policies {
    set: PolicySet,
    pub(crate) sections: Sections,
}

/// Who asks about whom. The IDs are under the primary key.
pub(crate) struct Question<'a> {
    pub(crate) requester: (Kind, &'a LocalId),
    pub(crate) patient: &'a LocalId,
    pub(crate) caller: &'a str,
    pub(crate) role: &'a str,
    pub(crate) purpose: &'a str,
    pub(crate) department: Option<&'a str>,
}

/// What the hospital's repository says of requester and patient.
#[derive(Clone, Copy, Default)]
pub(crate) struct Facts {
    pub(crate) registered_gp: bool,
    pub(crate) treating: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// With the names of the sections that are opened.
    Permit(BTreeSet<String>),
    Refuse,
    /// A policy could not be evaluated. Cedar would skip it, even if it forbids.
    Failed,
}

impl Policies {
    pub(crate) fn decide_token(&self, question: &Question<'_>, client: &str) -> Verdict {
        self.decide(
            question,
            "token",
            vec![("client", RestrictedExpression::new_string(client.to_owned()))],
        )
    }

    /// Permits only if every need is permitted, and opens the sections common to them all.
    pub(crate) fn decide_access(
        &self,
        question: &Question<'_>,
        needs: &[Need],
        facts: Facts,
    ) -> Verdict {
        let mut verdicts = needs.iter().map(|need| self.decide_need(question, need, facts));
        let first = verdicts.next().unwrap_or(Verdict::Refuse);
        verdicts.fold(first, |so_far, verdict| match (so_far, verdict) {
            (Verdict::Permit(one), Verdict::Permit(other)) if one.contains(ALL) => {
                Verdict::Permit(other)
            }
            (Verdict::Permit(one), Verdict::Permit(other)) if other.contains(ALL) => {
                Verdict::Permit(one)
            }
            (Verdict::Permit(one), Verdict::Permit(other)) => Verdict::Permit(&one & &other),
            (Verdict::Failed, _) | (_, Verdict::Failed) => Verdict::Failed,
            _ => Verdict::Refuse,
        })
    }

    fn decide_need(&self, question: &Question<'_>, need: &Need, facts: Facts) -> Verdict {
        let facts = [("registered_gp", facts.registered_gp), ("treating", facts.treating)];
        let facts =
            facts.map(|(name, holds)| (name.to_owned(), RestrictedExpression::new_bool(holds)));
        let Ok(facts) = RestrictedExpression::new_record(facts) else { return Verdict::Failed };
        let (action, is_write) = match need.action {
            Action::Read => ("read", false),
            Action::Identify => ("identify", false),
            Action::Create => ("create", true),
            Action::Update => ("update", true),
            Action::Delete => ("delete", true),
            Action::Label => ("label", true),
        };
        match (is_write, need.resource_type.clone()) {
            (false, _) => self.decide(question, action, vec![("facts", facts)]),
            (true, Some(name)) => self.decide(
                question,
                action,
                vec![("facts", facts), ("resource_type", RestrictedExpression::new_string(name))],
            ),
            (true, None) => Verdict::Refuse,
        }
    }

    fn decide(
        &self,
        question: &Question<'_>,
        action: &str,
        extra: Vec<(&str, RestrictedExpression)>,
    ) -> Verdict {
        let Some(request) = request(question, action, extra) else { return Verdict::Failed };
        let response = Authorizer::new().is_authorized(&request, &self.set, &Entities::empty());
        if response.diagnostics().errors().next().is_some() {
            return Verdict::Failed;
        }
        if response.decision() == Decision::Deny {
            return Verdict::Refuse;
        }
        let permits = response.diagnostics().reason().filter_map(|id| self.set.policy(id));
        Verdict::Permit(permits.flat_map(load::sections_of).map(str::to_owned).collect())
    }
}

fn entity(type_name: &str, id: &str) -> Option<EntityUid> {
    Some(EntityUid::from_type_name_and_id(type_name.parse().ok()?, EntityId::new(id)))
}

fn request(
    question: &Question<'_>,
    action: &str,
    extra: Vec<(&str, RestrictedExpression)>,
) -> Option<Request> {
    let text = |text: &str| RestrictedExpression::new_string(text.to_owned());
    let context = [
        ("caller", RestrictedExpression::new_entity_uid(entity("Context", question.caller)?)),
        ("role", text(question.role)),
        ("purpose", text(question.purpose)),
    ];
    let context = context
        .into_iter()
        .chain(extra)
        .chain(question.department.map(|name| ("department", text(name))));
    let context =
        Context::from_pairs(context.map(|(name, value)| (name.to_owned(), value))).ok()?;
    let (kind, requester) = question.requester;
    let principal = entity(kind.resource_type(), &requester.encode())?;
    Request::new(
        principal,
        entity("Action", action)?,
        entity("Patient", &question.patient.encode())?,
        context,
        None,
    )
    .ok()
}

//! Takes a case to the policies, and reads the facts that they ask for. It records nothing.

use futures_util::future::try_join;
use std::collections::BTreeSet;

use super::Config;
use super::case::Case;
use super::directory::{Directory, Found, PatientRecord};
use super::facts::{Affiliation, Chart, Inquiry};
use super::store::Terms;
use crate::fhir::coverage::Coverage;
use crate::fhir::time::Clock;
use crate::id::{Kind, LocalId};
use crate::policy::care::When;
use crate::policy::{Facts, Missing, Policies, Question, Refusal, Standing, Verdict};
use crate::protocol::federation::Federation;
use crate::protocol::messages::Problem;

pub(crate) struct Judge<'a> {
    pub(crate) config: &'a Config,
    pub(crate) federation: &'a Federation,
    pub(crate) directory: &'a Directory,
    pub(crate) policies: &'a Policies,
    pub(crate) clock: Clock,
}

/// The people of a case, as the repository has them.
pub(crate) struct Parties {
    pub(super) patient: PatientRecord,
    pub(super) requester: Found,
}

pub(crate) struct Judgement {
    pub(crate) verdict: Verdict,
    /// The ids of the Consents that had a say.
    pub(crate) consents: BTreeSet<String>,
}

impl Judge<'_> {
    pub(crate) async fn parties(&self, case: &Case) -> Result<Parties, Problem> {
        let (kind, requester) = &case.requester;
        let (patient, requester) = try_join(
            self.directory.find_patient(&case.patient),
            self.directory.find_one(*kind, requester),
        )
        .await?;
        Ok(Parties { patient, requester })
    }

    pub(crate) fn check_belief(&self, terms: &Terms) -> Result<(), Refusal> {
        let Terms { caller, role, purpose, .. } = terms;
        match self.federation.context(caller).is_some()
            && self.config.believes(caller, role, purpose)
        {
            true => Ok(()),
            false => Err(Refusal::public(format_args!(
                "{} does not take {caller}'s word for this role and purpose",
                self.config.context
            ))),
        }
    }

    /// An unknown patient takes the same path as a known one, queries included, up to the last line.
    pub(crate) async fn judge(
        &self,
        case: &Case,
        parties: &Parties,
        standing: &Standing,
        facts: &mut Facts,
    ) -> Result<Judgement, Problem> {
        let question = self.question(
            &case.terms,
            (case.requester.0, &parties.requester.local),
            &parties.patient.found.local,
        );
        let (inquiry, mut consents) = (self.inquiry(case, parties, When::Now), BTreeSet::new());
        let verdict = loop {
            match self.policies.decide(&question, &case.needs, standing, facts) {
                Ok(verdict) => break verdict,
                Err(missing) => consents.extend(read(inquiry.as_ref(), &missing, facts).await?),
            }
        };
        let verdict = match verdict {
            Err(refusal) if refusal.is_public => Err(refusal),
            _ if parties.patient.resource.is_none() => {
                Err(Refusal::private("the hospital has no record of the patient, or has two"))
            }
            verdict => verdict,
        };
        Ok(Judgement { verdict, consents })
    }

    /// Reads these facts, whether or not a decision needs them.
    pub(crate) async fn facts(
        &self,
        case: &Case,
        parties: &Parties,
        wanted: &Missing,
        when: When,
    ) -> Result<Facts, Problem> {
        let mut facts = Facts::default();
        read(self.inquiry(case, parties, when).as_ref(), wanted, &mut facts).await?;
        Ok(facts)
    }

    pub(super) fn question<'q>(
        &'q self,
        terms: &'q Terms,
        requester: (Kind, &'q LocalId),
        patient: &'q LocalId,
    ) -> Question<'q> {
        Question {
            requester,
            patient,
            caller: &terms.caller,
            role: &terms.role,
            purpose: &terms.purpose,
            department: terms.department.as_deref(),
            has_reason: terms.reason.is_some(),
            clock: &self.clock,
        }
    }

    /// `None` if there is no repository to ask, or nothing to ask about.
    fn inquiry<'i>(
        &'i self,
        case: &'i Case,
        parties: &'i Parties,
        when: When,
    ) -> Option<Inquiry<'i>> {
        Some(Inquiry {
            chart: Chart::new(self.directory, &parties.patient, &self.clock)?,
            federation: self.federation,
            requester: (case.requester.0, &parties.requester, &case.requester.1),
            affiliation: Affiliation {
                organisation: &self.federation.context(&case.terms.caller)?.reference,
                department: case.terms.department.as_deref(),
                is_own: case.terms.caller == self.config.context,
            },
            stay_until: case.stay_until,
            purpose: self.policies.purposes.get(&case.terms.purpose)?,
            actions: case.needs.iter().map(|need| need.action).collect(),
            when,
        })
    }
}

/// With nobody to ask, no fact holds.
async fn read(
    inquiry: Option<&Inquiry<'_>>,
    missing: &Missing,
    facts: &mut Facts,
) -> Result<BTreeSet<String>, Problem> {
    match inquiry {
        Some(inquiry) => inquiry.read(missing, facts).await,
        None => {
            facts.known.extend(missing.iter().map(|fact| (*fact, Coverage::NOTHING)));
            Ok(BTreeSet::new())
        }
    }
}

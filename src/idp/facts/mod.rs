//! Reads the facts of a decision from the hospital's own repository, side by side.

mod chart;
mod consents;
mod places;
mod relationships;

use futures_util::future::{try_join, try_join_all};
use serde_json::Value;
use std::collections::BTreeSet;

use super::directory::Found;
use crate::fhir::coverage::Coverage;
use crate::fhir::request::Action;
use crate::fhir::time::instant;
use crate::id::{GlobalId, Kind};
use crate::policy::care::{self, When};
use crate::policy::purpose::Purpose;
use crate::policy::{Fact, Facts, Missing};
use crate::protocol::Time;
use crate::protocol::federation::Federation;
use crate::protocol::messages::Problem;
pub(super) use chart::Chart;
pub(super) use places::Affiliation;

/// What the facts are asked of.
pub(super) struct Inquiry<'a> {
    pub(super) chart: Chart<'a>,
    pub(super) federation: &'a Federation,
    pub(super) requester: (Kind, &'a Found, &'a GlobalId),
    pub(super) affiliation: Affiliation<'a>,
    /// Until when the caller's word for a stay there holds.
    pub(super) stay_until: Option<Time>,
    pub(super) purpose: &'a Purpose,
    pub(super) actions: BTreeSet<Action>,
    /// For registrations and rooms. All else is asked of now.
    pub(super) when: When,
}

impl Inquiry<'_> {
    /// Adds the missing facts. It gives the ids of the Consents that had a say, if it read those.
    pub(super) async fn read(
        &self,
        missing: &Missing,
        facts: &mut Facts,
    ) -> Result<BTreeSet<String>, Problem> {
        let others = missing.iter().filter(|fact| **fact != Fact::Consent);
        let others = try_join_all(
            others.map(async |fact| Ok::<_, Problem>((*fact, self.fact(*fact).await?))),
        );
        let consents = async {
            match missing.contains(&Fact::Consent) {
                true => self.consents().await.map(Some),
                false => Ok(None),
            }
        };
        let (others, said) = try_join(others, consents).await?;
        facts.known.extend(others);
        let Some(said) = said else { return Ok(BTreeSet::new()) };
        facts.known.insert(Fact::Consent, said.agreed);
        facts.denied = said.denied;
        Ok(said.ids)
    }

    async fn fact(&self, fact: Fact) -> Result<Coverage, Problem> {
        let holds = match fact {
            Fact::Registered => self.is_registered().await?,
            Fact::RoomReserved => self.is_room_reserved().await?,
            // The rest tie a practitioner to the patient.
            _ if self.requester.0 != Kind::Practitioner => false,
            Fact::RegisteredGp => self.is_registered_gp().await?,
            Fact::Treating => self.is_treating().await?,
            Fact::Referred => self.is_referred().await?,
            Fact::RecentStay => {
                self.stay_until.is_some_and(|until| self.chart.clock.now < until)
                    || self.chart.stay_until(&self.affiliation).await?.is_some()
            }
            Fact::Origin => return self.origin().await,
            // None of these is read here.
            Fact::Consent | Fact::Awake | Fact::Granted => false,
        };
        Ok(if holds { Coverage::All } else { Coverage::NOTHING })
    }

    async fn is_registered(&self) -> Result<bool, Problem> {
        let (chart, is_past) = (&self.chart, matches!(self.when, When::Within(_)));
        let ended = async |type_name, is_wanted| match is_wanted && is_past {
            true => chart.with_status(type_name, &["finished"]).await,
            false => Ok(Vec::new()),
        };
        // An EpisodeOfCare has no class.
        let has_episodes = self.purpose.encounter_classes.is_empty();
        let episodes = async {
            if has_episodes {
                chart.with_status("EpisodeOfCare", &["active"]).await
            } else {
                Ok(Vec::new())
            }
        };
        let ((encounters, episodes), (finished, over)) = try_join(
            try_join(chart.under_way(), episodes),
            try_join(ended("Encounter", true), ended("EpisodeOfCare", has_episodes)),
        )
        .await?;
        let mut all = encounters.iter().chain(&episodes).chain(&finished).chain(&over);
        Ok(all
            .any(|resource| care::is_registration(resource, self.purpose, &self.when, chart.clock)))
    }

    async fn is_room_reserved(&self) -> Result<bool, Problem> {
        const LONGEST: Time = 30 * 86_400;
        let from = match &self.when {
            When::Now => self.chart.clock.now,
            When::Within(window) => window.start,
        };
        // The parameter is of an appointment's start.
        let since = format!("ge{}", instant(from - LONGEST));
        let appointments = self.chart.search("Appointment", &[("date", &since)]).await?;
        let rooms = appointments
            .iter()
            .flat_map(|one| care::reserved(one, self.purpose, &self.when, self.chart.clock));
        let rooms = self.chart.follow("Location", &rooms.collect::<Vec<&Value>>()).await?;
        Ok(rooms.iter().any(|room| care::is_fit_room(room, self.purpose)))
    }
}

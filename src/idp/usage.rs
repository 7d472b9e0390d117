//! Step 7, and the check during a long answer: what the holder of a grant says before it releases more.

use super::Idp;
use super::admit::{Call, ENDED, Occasion};
use super::case::Case;
use super::session::Timing;
use super::store::{Kind, Outcome, Record, Session, StoreError, in_time};
use crate::fhir::request::is_id;
use crate::fhir::schema;
use crate::protocol::Time;
use crate::protocol::messages::{Cause, Problem, Usage, UsageGoesOn};

/// An answer may outlast its grant. Nothing is translated here, and the session must still be live.
const OVERTIME: Time = 86_400;

impl Idp {
    pub(super) async fn usage(&self, usage: Usage, call: &Call) -> Result<UsageGoesOn, Problem> {
        let proof = self.own_proof(&usage.grant, &call.via, call.now - OVERTIME)?;
        let id = proof
            .session
            .ok_or_else(|| Cause::InvalidRequest.because("the grant has no usage session"))?;

        let ended = || Cause::Refused.because(ENDED);
        let session = in_time(async { self.store.lease().await?.read().session(&id).await })
            .await?
            .ok_or_else(ended)?;
        let case = self.case_of(&session).await?;
        let resources =
            usage.resources.iter().map(|path| self.as_recorded(path, &case)).collect::<Option<_>>();
        let resources = resources
            .ok_or_else(|| Cause::InvalidRequest.because("a resource is not written Type/id"))?;
        let mut answer = UsageGoesOn {
            validate_again: self.validate_again(Some(&session), call.now),
            coverage: None,
        };
        if usage.validate || answer.validate_again <= call.now {
            let admitted = self.admit(&case, Occasion::Asked(Some(id.clone())), call).await?;
            answer = UsageGoesOn {
                validate_again: admitted.purpose.validate_again,
                coverage: Some(admitted.permit.coverage),
            };
        }
        if usage.resources.is_empty() {
            return session.ending.map_or(Ok(answer), |_| Err(ended()));
        }

        let purpose = self.policies.purposes.get(&session.terms.purpose);
        let (timing, is_override) =
            (Timing::of(purpose), purpose.is_some_and(|purpose| purpose.is_override()));
        let record = call.stamp(Record { resources, ..session.record(Kind::Release, call.now) });
        let is_recorded = self.store.write(move |mut change| {
            Box::pin(async move {
                let Some(mut session) =
                    change.read().session(&id).await?.filter(|session| session.ending.is_none())
                else {
                    change
                        .append(&Record {
                            outcome: Some(Outcome::Refuse),
                            cause: Some(ENDED.into()),
                            ..record
                        })
                        .await?;
                    return Ok(false);
                };
                session.last_used = session.last_used.max(record.time);
                change.keep(&session, timing.due(&session, record.time)).await?;
                change.append(&Record { outcome: Some(Outcome::Permit), ..record.clone() }).await?;
                if is_override {
                    change
                        .flag(&Record {
                            kind: Kind::Override,
                            resources: Default::default(),
                            ..record
                        })
                        .await?;
                }
                Ok(true)
            })
        });
        if is_recorded.await? { Ok(answer) } else { Err(ended()) }
    }

    /// A person's resource is recorded by its type alone, as is one whose id holds a person's.
    fn as_recorded(&self, path: &str, case: &Case) -> Option<String> {
        let (type_name, id) = path.split_once('/').unwrap_or((path, ""));
        let is_plain = crate::id::Kind::of_resource_type(schema::resource(type_name)?.name)
            .is_none()
            && is_id(id)
            && case.scrub_id(id, &self.federation.systems) == id;
        Some(if is_plain { path } else { type_name }.into())
    }

    /// The case that a session stands for.
    pub(super) async fn case_of(&self, session: &Session) -> Result<Case, StoreError> {
        in_time(async {
            let (mut lease, keyring) = (self.store.lease().await?, &self.directory.keyring);
            Ok(Case {
                requester: lease.read().person(&session.requester, keyring).await?,
                patient: lease.read().person(&session.patient, keyring).await?.1,
                terms: session.terms.clone(),
                stay_until: session.stay_until,
                needs: session.needs.clone(),
            })
        })
        .await
    }
}

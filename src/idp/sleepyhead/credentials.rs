//! Adding, showing and revoking credentials, and ending a waking that has run out.

use crate::fhir::time::{instant, span};
use crate::id::{self, CallerId, GlobalId};
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::store::{Handle, Kept, Kind, Record, StoreError, Who, in_time};
use crate::policy::sleepyhead::{CLOSED, Credential, Privilege, State, Waking, is_event_type};
use crate::protocol::Time;
use crate::protocol::messages::{Cause, CredentialView, Problem, WakingView};

const MAX_PRIVILEGES: usize = 64;
/// Each decision about a patient reads all of theirs.
const MAX_CREDENTIALS: usize = 32;

pub(super) fn no_such() -> Problem {
    Cause::NotFound.because("there is no credential with that id")
}

impl Idp {
    pub(super) async fn add_own(
        &self,
        credential: Credential<CallerId>,
        call: &Call,
    ) -> Result<CredentialView, Problem> {
        let (patient, _) =
            self.directory.own_person("patient", id::Kind::Patient, &credential.patient).await?;
        self.add(uuid::Uuid::new_v4().to_string(), credential.of(patient), None, call).await
    }

    /// Adding one again, as an import may, changes nothing. `origin` is for the audit trail.
    pub(in crate::idp) async fn add(
        &self,
        id: String,
        credential: Credential<GlobalId>,
        origin: Option<String>,
        call: &Call,
    ) -> Result<CredentialView, Problem> {
        self.check(&credential, call.now)
            .map_err(|problem| Cause::InvalidRequest.because(problem))?;
        let (patient, owned) = (
            Who::new(&self.directory.keyring, id::Kind::Patient, &credential.patient),
            call.clone(),
        );
        let added = self.store.write(move |mut change| {
            Box::pin(async move {
                let credential = credential.of(change.handle(patient).await?);
                let live = change
                    .read()
                    .credentials_of(&credential.patient)
                    .await?
                    .iter()
                    .filter(|kept| kept.revoked.is_none())
                    .count();
                match change.read().credential(&id).await? {
                    Some(kept) if kept.revoked.is_some() => {
                        return Ok(Err("this credential has been revoked; make a new one"));
                    }
                    Some(kept) if kept.credential == credential => return Ok(Ok(kept)),
                    Some(_) => return Ok(Err("another credential has this one's id")),
                    None if live >= MAX_CREDENTIALS => {
                        return Ok(Err("the patient has too many credentials; revoke one"));
                    }
                    None => {}
                }
                // What happened before it was granted is a late arrival.
                let state = State { latest: jiff::Timestamp::now().as_microsecond(), waking: None };
                let kept = Kept { id, credential, state, added: owned.now, revoked: None };
                change.save(&kept).await?;
                let sections = kept
                    .credential
                    .privilege
                    .iter()
                    .flat_map(|privilege| privilege.sections.clone())
                    .collect();
                change
                    .append(&owned.stamp(Record {
                        cause: origin,
                        sections,
                        ..kept.record(Kind::Credential, None, owned.now)
                    }))
                    .await?;
                Ok(Ok(kept))
            })
        });
        self.view(added.await?.map_err(|problem| Cause::Conflict.because(problem))?, call.now).await
    }

    /// A name that is wrong is not repeated, since it might be someone's ID in the wrong place.
    fn check<P>(&self, credential: &Credential<P>, now: Time) -> Result<(), String> {
        for (key, names) in [
            ("trusted_sources", &credential.trusted_sources),
            ("repositories", &credential.repositories),
        ] {
            if names.is_empty() || names.iter().any(|name| self.federation.context(name).is_none())
            {
                let all =
                    Vec::from_iter(self.federation.contexts().map(|context| context.name.as_str()))
                        .join(", ");
                return Err(format!(
                    "`{key}` must name one or more of the federation's contexts: {all}"
                ));
            }
        }
        if !(1..=MAX_PRIVILEGES).contains(&credential.privilege.len()) {
            return Err(format!("a credential has 1 to {MAX_PRIVILEGES} privileges"));
        }
        if credential.longest_waking.is_some_and(|longest| longest.0 == 0) {
            return Err("`longest_waking` must be a second or more".into());
        }
        if credential
            .expires
            .as_ref()
            .is_some_and(|at| !at.contains('T') || span(at).is_none_or(|at| at.start <= now))
        {
            return Err(
                "`expires` must be an instant in the future, such as \"2040-01-01T00:00:00Z\""
                    .into(),
            );
        }
        let mut flaws = credential
            .privilege
            .iter()
            .zip(1..)
            .filter_map(|(privilege, number)| Some((number, self.flaw(privilege)?)));
        flaws.next().map_or(Ok(()), |(number, flaw)| Err(format!("privilege {number}: {flaw}")))
    }

    fn flaw(&self, privilege: &Privilege) -> Option<String> {
        let (purposes, sections) = (&self.policies.purposes, &self.policies.sections);
        if !is_event_type(&privilege.event) || privilege.event == CLOSED {
            Some("`event` must be 1 to 32 lower-case letters and hyphens, and not `closed`".into())
        } else if purposes.get(&privilege.purpose).is_none_or(|purpose| purpose.is_override()) {
            let all = purposes
                .iter()
                .filter(|purpose| !purpose.is_override())
                .map(|purpose| purpose.code.as_str());
            Some(format!("`purpose` must be one of {}", Vec::from_iter(all).join(", ")))
        } else if privilege.sections.is_empty()
            || !privilege.sections.iter().all(|name| sections.has(name))
        {
            Some(format!(
                "`sections` must name one or more of {}",
                Vec::from_iter(sections.names()).join(", ")
            ))
        } else {
            None
        }
    }

    pub(in crate::idp) async fn kept(&self, id: &str) -> Result<Kept, Problem> {
        let id = uuid::Uuid::try_parse(id).map_err(|_| no_such())?.to_string();
        in_time(async { self.store.lease().await?.read().credential(&id).await })
            .await?
            .ok_or_else(no_such)
    }

    /// One patient's or, a page at a time, everyone's.
    pub(super) async fn list(
        &self,
        patient: Option<&CallerId>,
        after: Option<&str>,
        now: Time,
    ) -> Result<Vec<CredentialView>, Problem> {
        let after = after
            .map(uuid::Uuid::try_parse)
            .transpose()
            .map_err(|_| no_such())?
            .map(|id| id.to_string())
            .unwrap_or_default();
        let who = match patient {
            Some(id) => Some(self.directory.own_person("patient", id::Kind::Patient, id).await?.0),
            None => None,
        };
        let found = in_time(async {
            let mut lease = self.store.lease().await?;
            let Some(global) = who else { return lease.read().credentials_after(&after).await };
            match lease
                .read()
                .find(&mut Who::new(&self.directory.keyring, id::Kind::Patient, &global))
                .await?
            {
                Some(handle) => lease.read().credentials_of(&handle).await,
                None => Ok(Vec::new()),
            }
        });
        let mut views = Vec::new();
        for kept in found.await?.into_iter().filter(|kept| kept.id > after) {
            views.push(self.view(kept, now).await?);
        }
        Ok(views)
    }

    /// Revoking one again changes nothing.
    pub(in crate::idp) async fn revoke(
        &self,
        id: &str,
        call: &Call,
    ) -> Result<CredentialView, Problem> {
        let (id, owned) = (self.kept(id).await?.id, call.clone());
        let revoked = self.store.write(move |mut change| {
            Box::pin(async move {
                let Some(mut kept) = change.read().credential(&id).await? else { return Ok(None) };
                if kept.revoked.is_none() {
                    kept.revoked = Some(owned.now);
                    change
                        .append(&owned.stamp(kept.record(Kind::Revoked, None, owned.now)))
                        .await?;
                    if let Some(waking) = kept.state.waking.take() {
                        change
                            .end_waking(
                                &kept,
                                &waking,
                                "the credential was revoked".into(),
                                owned.now,
                            )
                            .await?;
                    }
                    change.save(&kept).await?;
                }
                Ok(Some(kept))
            })
        });
        self.view(revoked.await?.ok_or_else(no_such)?, call.now).await
    }

    /// A decision waits for neither this nor the next: they are for the trail, and for the sessions.
    pub(in crate::idp) async fn end_lapsed(&self, now: Time) -> Result<(), StoreError> {
        let lapsed = in_time(async { self.store.lease().await?.read().lapsed(now).await }).await?;
        self.end(lapsed, "its time ran out", move |waking| waking.has_lapsed(now), now).await
    }

    /// Ends what sources that have been struck off the list woke, so that listing them again brings nothing back.
    pub(in crate::idp) async fn end_untrusted(&self, now: Time) -> Result<(), StoreError> {
        let awake = in_time(async { self.store.lease().await?.read().awake().await }).await?;
        let untrusted =
            awake.into_iter().filter_map(|kept| Some((kept.id, kept.state.waking?.event.source)));
        let (ids, sources): (_, Vec<_>) =
            untrusted.filter(|(_, source)| !self.config.trusts(source)).unzip();
        self.end(
            ids,
            "its source is no longer trusted here",
            move |waking| sources.contains(&waking.event.source),
            now,
        )
        .await
    }

    async fn end(
        &self,
        ids: Vec<String>,
        cause: &'static str,
        is_over: impl Fn(&Waking<Handle>) -> bool + Send + Sync + 'static,
        now: Time,
    ) -> Result<(), StoreError> {
        if ids.is_empty() {
            return Ok(());
        }
        let end = self.store.write(move |mut change| {
            Box::pin(async move {
                for id in ids {
                    let Some(mut kept) = change.read().credential(&id).await? else { continue };
                    if let Some(waking) = kept.state.waking.take_if(|waking| is_over(waking)) {
                        change.end_waking(&kept, &waking, cause.into(), now).await?;
                        change.save(&kept).await?;
                    }
                }
                Ok(())
            })
        });
        end.await
    }

    pub(in crate::idp) async fn behind(
        &self,
        handle: &Handle,
    ) -> Result<(id::Kind, GlobalId), StoreError> {
        in_time(async {
            self.store.lease().await?.read().person(handle, &self.directory.keyring).await
        })
        .await
    }

    pub(in crate::idp) async fn local_id(&self, handle: &Handle) -> Result<CallerId, StoreError> {
        let (kind, global) = self.behind(handle).await?;
        Ok(self.directory.keyring.issue(kind, &global).encode().into())
    }

    pub(super) async fn view(&self, kept: Kept, now: Time) -> Result<CredentialView, Problem> {
        let mut waking = None;
        if let Some(own) = self.config.waking_of(&kept, now) {
            let practitioner = match &own.practitioner {
                Some(handle) => Some(self.local_id(handle).await?),
                None => None,
            };
            waking = Some(WakingView {
                event: own.event.clone(),
                practitioner,
                sections: own.sections.clone(),
                until: own.until.map(instant),
            });
        }
        let (credential, here) = (&kept.credential, &self.context.name);
        let unlisted = credential.trusted_sources.iter().filter(|name| !self.config.trusts(name));
        let unlisted = unlisted.map(|name| format!("{name} is not in `events.trusted_sources` of {here}, so its events wake nothing here"));
        let elsewhere = credential.repositories.iter().filter(|name| *name != here);
        let elsewhere = elsewhere.map(|name| {
            format!("this copy opens nothing at {name}, which must keep one of its own")
        });
        let state = match waking {
            _ if kept.revoked.is_some() => "revoked",
            _ if credential.expiry().is_some_and(|at| at <= now) => "expired",
            Some(_) => "awake",
            None => "dormant",
        };
        Ok(CredentialView {
            state: state.into(),
            added: instant(kept.added),
            waking,
            warnings: unlisted.chain(elsewhere).collect(),
            credential: credential.clone().of(self.local_id(&credential.patient).await?),
            id: kept.id,
        })
    }
}

//! What an IdP does unasked: validates and reviews sessions that are due, ends wakings
//! that have run out, and copies out checkpoints.
//! Every replica does it, and each session is claimed by one.

use futures_util::future::join_all;
use std::io::Write;
use std::sync::Weak;
use std::time::Duration;

use super::Idp;
use super::admit::{Call, Occasion};
use super::session::Timing;
use super::store::{Ending, Session, in_time};
use crate::net::now;
use crate::protocol::Time;
use crate::protocol::messages::{Cause, Problem};

const POLL: Duration = Duration::from_millis(500);
const AT_ONCE: usize = 16;
/// When a session comes up again, if the repository failed or the replica died over it.
const RETRY: Time = 30;

/// Runs until this IdP is dropped, as it is when a reloaded one takes its place.
pub(super) async fn run(idp: Weak<Idp>) {
    let (mut copied, mut copy_at, mut pause) = (0, 0, Duration::ZERO);
    let mut has_swept = false;
    loop {
        tokio::time::sleep(pause).await;
        let Some(idp) = idp.upgrade() else { return };
        has_swept = has_swept || idp.end_untrusted(now()).await.is_ok();
        pause = match idp.tend_some().await {
            Ok(AT_ONCE) => Duration::ZERO,
            Ok(_) => POLL,
            Err(_) => 10 * POLL,
        };
        if copy_at <= now() {
            copy_at = now() + Time::from(idp.config.limits.checkpoint_seconds.get());
            match idp.copy_checkpoint(copied).await {
                Ok(seq) => copied = seq,
                Err(error) => tracing::error!("cannot add to the file of checkpoints: {error:#}"),
            }
        }
    }
}

impl Idp {
    /// Says how many sessions it dealt with.
    async fn tend_some(&self) -> Result<usize, Problem> {
        let now = now();
        self.end_lapsed(now).await?;
        if !in_time(async { self.store.lease().await?.read().is_any_due(now).await }).await? {
            return Ok(0);
        }
        let claim = self.store.write(move |mut change| {
            Box::pin(async move { change.claim_due(now, now + RETRY, AT_ONCE as i64).await })
        });
        let outcomes =
            join_all(claim.await?.into_iter().map(|session| self.tend(session, now))).await;
        for problem in outcomes
            .iter()
            .filter_map(|outcome| outcome.as_ref().err())
            .filter(|problem| problem.error != Cause::Refused)
        {
            tracing::warn!(%problem, "a usage session cannot be checked now, and will be tried again");
        }
        Ok(outcomes.len())
    }

    async fn tend(&self, session: Session, now: Time) -> Result<(), Problem> {
        let timing = Timing::of(self.policies.purposes.get(&session.terms.purpose));
        if timing.review_at(&session).is_some_and(|at| at <= now) {
            return self.review(session, now).await;
        }
        let is_due = timing.interval.and(session.validate_at).is_some_and(|at| at <= now);
        if is_due && session.ending.is_none() && !timing.is_idle(&session, now) {
            let call = Call { via: String::new(), request_id: uuid::Uuid::nil(), now };
            return self
                .admit(&self.case_of(&session).await?, Occasion::Due(session.id), &call)
                .await
                .map(drop);
        }
        let reschedule = self.store.write(move |mut change| {
            Box::pin(async move {
                let Some(mut session) = change.read().session(&session.id).await? else {
                    return Ok(());
                };
                session.ending =
                    session.ending.or(timing.is_idle(&session, now).then_some(Ending::Idle));
                change.keep(&session, timing.due(&session, now)).await
            })
        });
        Ok(reschedule.await?)
    }

    /// Adds the signed end of the chain to the file, if it is past `copied`. Gives the end's number.
    async fn copy_checkpoint(&self, copied: i64) -> anyhow::Result<i64> {
        let Some(path) = self.config.checkpoints.as_ref().map(|path| path.relative()) else {
            return Ok(copied);
        };
        let head = in_time(async { self.store.lease().await?.read().head().await }).await?;
        if head.seq != copied {
            let append = move || {
                let mut file = std::fs::File::options().append(true).create(true).open(path)?;
                file.write_all(format!("{}\n", head.checkpoint).as_bytes())?;
                file.sync_data()
            };
            tokio::task::spawn_blocking(append).await??;
        }
        Ok(head.seq)
    }
}

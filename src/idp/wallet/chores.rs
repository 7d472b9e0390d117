//! What goes out after the fact, and again until it arrives: answers to other hospitals, and notices over XMPP.
//! Nothing that a patient does waits for either.

use futures_util::future::{join, join_all};
use std::sync::Weak;
use std::time::Duration;

use super::rows::{Grant, Notice, Wallet};
use crate::idp::Idp;
use crate::idp::admit::Call;
use crate::idp::store::StoreError;
use crate::net::now;
use crate::protocol::Time;

const POLL: Duration = Duration::from_millis(500);
const RETRY: Time = 20;
const SWEEP: Time = 600;

/// Runs until this IdP is dropped.
pub(in crate::idp) async fn run(own: Weak<Idp>) {
    let mut sweep_at = now() + SWEEP;
    loop {
        tokio::time::sleep(POLL).await;
        let Some(idp) = own.upgrade() else { return };
        let mut is_well = true;
        if idp.wallets.is_some() {
            is_well =
                matches!(join(idp.send_answers(), idp.send_notices()).await, (Ok(()), Ok(())));
        }
        if sweep_at <= now() {
            sweep_at = now() + SWEEP;
            is_well &= idp.store.forget_expired(now()).await.is_ok();
        }
        drop(idp);
        tokio::time::sleep(if is_well { Duration::ZERO } else { 10 * POLL }).await;
    }
}

impl Idp {
    async fn send_answers(&self) -> Result<(), StoreError> {
        let call = Call { via: String::new(), request_id: uuid::Uuid::nil(), now: now() };
        let answer = async |told: Grant| {
            if let Err(problem) = self.tell_of(&told, &call).await {
                tracing::warn!(%problem, "a relative's hospital cannot be told of a grant yet");
                return Ok(());
            }
            let settle = self.store.write(move |mut change| {
                Box::pin(async move {
                    match change
                        .read()
                        .row::<Grant>(&told.id)
                        .await?
                        .filter(|grant| grant.revoked == told.revoked)
                    {
                        Some(grant) => change.put(&Grant { untold: None, ..grant }).await,
                        None => Ok(()),
                    }
                })
            });
            settle.await
        };
        join_all(self.store.claim(call.now, call.now + RETRY).await?.into_iter().map(answer))
            .await
            .into_iter()
            .collect()
    }

    async fn send_notices(&self) -> Result<(), StoreError> {
        let Some((wallets, account)) =
            self.wallets.as_ref().and_then(|wallets| Some((wallets, wallets.xmpp.as_ref()?)))
        else {
            return Ok(());
        };
        let (notices, mut messages) =
            (self.store.claim::<Notice>(now(), now() + RETRY).await?, Vec::new());
        for notice in &notices {
            let address = self
                .store
                .row::<Wallet>(notice.patient.as_str())
                .await?
                .and_then(|wallet| wallet.address);
            // Not even what kind of notice it is: that consent has woken would tell of an emergency.
            messages.extend(address.map(|to| {
                (to, format!("There is a new notice in your wallet: {}", wallets.origin))
            }));
        }
        if let Err(error) = account.send(messages).await {
            tracing::warn!(%error, "notices cannot go out over XMPP yet");
            return Ok(());
        }
        for notice in notices {
            self.store.put(Notice { is_unsent: false, ..notice }).await?;
        }
        Ok(())
    }
}

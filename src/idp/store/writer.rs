//! Group commit: the changes that arrive during one flush share the next.
//!
//! A task of its own makes them, so that a request that is dropped cannot leave one half made.

use futures_util::future::BoxFuture;
use sqlx::{AnyConnection, AnyPool};
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot};

use super::chain::{Head, Signer};
use super::{Reader, Store, StoreError, Stored, in_time};

/// The most that wait, and the most in one commit.
const QUEUE: usize = 4096;
const GROUP: usize = 256;

/// A transaction under way. No other writer, on any replica, is in one.
pub(crate) struct Change<'c> {
    pub(super) connection: &'c mut AnyConnection,
    pub(super) head: &'c mut Head,
}

/// Hands a job's result to its caller, once it is on disk.
type Delivery = Box<dyn FnOnce() + Send>;
type Work = Box<dyn for<'c> FnOnce(Change<'c>) -> BoxFuture<'c, Stored<Delivery>> + Send>;

struct Job {
    work: Work,
    failure: oneshot::Sender<StoreError>,
    signer: Arc<Signer>,
}

#[derive(Clone)]
pub(super) struct Writer(mpsc::Sender<Job>);

impl Store {
    /// Makes a change, and returns when it is on disk. After an error, it may or may not have been made.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(Change<'c>) -> BoxFuture<'c, Stored<T>> + Send + 'static,
    ) -> Stored<T> {
        let ((success, succeeded), (failure, failed)) = (oneshot::channel(), oneshot::channel());
        let work: Work = Box::new(move |change| {
            let made = work(change);
            Box::pin(async move {
                let result = made.await?;
                Ok(Box::new(move || drop(success.send(result))) as Delivery)
            })
        });
        let job = Job { work, failure, signer: self.signer.clone() };
        self.writer
            .0
            .try_send(job)
            .map_err(|_| StoreError("too many changes are waiting for it".into()))?;
        in_time(async {
            match succeeded.await {
                Ok(result) => Ok(result),
                Err(_) => Err(failed.await.unwrap_or(StoreError("its writer has stopped".into()))),
            }
        })
        .await
    }
}

impl Change<'_> {
    pub(crate) fn read(&mut self) -> Reader<'_> {
        Reader(self.connection)
    }
}

impl Writer {
    pub(super) fn start(pool: AnyPool) -> Self {
        let (sender, mut receiver) = mpsc::channel::<Job>(QUEUE);
        tokio::spawn(async move {
            let (mut jobs, mut signed) = (Vec::new(), None);
            while receiver.recv_many(&mut jobs, GROUP).await > 0 {
                let Some(signer) = jobs.last().map(|job| job.signer.clone()) else { continue };
                let (work, failures): (Vec<_>, Vec<_>) =
                    jobs.drain(..).map(|job| (job.work, job.failure)).unzip();
                match commit(&pool, work, &signer, &mut signed).await {
                    Ok(deliveries) => deliveries.into_iter().for_each(|deliver| deliver()),
                    Err(error) => {
                        failures.into_iter().for_each(|failure| drop(failure.send(error.clone())))
                    }
                }
            }
        });
        Self(sender)
    }
}

/// `signed` is the end of the chain as this writer last left it, which needs no verifying.
async fn commit(
    pool: &AnyPool,
    group: Vec<Work>,
    signer: &Signer,
    signed: &mut Option<Head>,
) -> Stored<Vec<Delivery>> {
    let mut connection = pool.acquire().await?;
    let made = in_time(async {
        let mut transaction = sqlx::Connection::begin(&mut *connection).await?;
        let mut head = Head::lock(&mut transaction).await?;
        if signed.as_ref() != Some(&head) {
            Change { connection: &mut transaction, head: &mut head }
                .note_if_unsigned(signer)
                .await?;
        }
        let mut deliveries = Vec::new();
        for work in group {
            deliveries.push(work(Change { connection: &mut transaction, head: &mut head }).await?);
        }
        head.sign(&mut transaction, signer).await?;
        transaction.commit().await?;
        *signed = Some(head);
        Ok(deliveries)
    })
    .await;
    if made.is_err() {
        // Whatever state it is in, the next group gets a new one.
        drop(connection.detach());
    }
    made
}

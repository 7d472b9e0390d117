//! The hash chain: adding to it, signing its end, and verifying it.
//!
//! `hash = hex(SHA-256("crossward/audit/1" 0x00 previous hash 0x00 seq in decimal 0x00 record))`,
//! from an empty hash. Every commit signs the end, so the chain cannot be remade without the signing key.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use sqlx::AnyConnection;
use std::sync::Arc;

use super::people::column;
use super::{Change, Kind, Reader, Record, StoreError, Stored};
use crate::id::Keyring;
use crate::net::now;
use crate::protocol::Time;
use crate::protocol::keys::{SigningKey, VerifyingKey};
use crate::protocol::signed::Signed;

const PAGE: i64 = 5000;

pub(crate) struct Signer {
    /// The context's reference URI.
    pub(crate) context: String,
    pub(crate) key: Arc<SigningKey>,
    /// The keys under which an earlier signature is good.
    pub(crate) listed: Vec<VerifyingKey>,
}

/// That the chain had this hash at this record. As a JWT, it can be kept anywhere.
#[derive(Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    iss: String,
    iat: Time,
    pub(crate) seq: i64,
    hash: String,
}

impl Signed for Checkpoint {
    const TYPE: &'static str = "crossward-checkpoint+jwt";

    fn expires(&self) -> Time {
        Time::MAX
    }
}

impl Signer {
    /// The checkpoint, if a listed key of this context has signed it.
    pub(crate) fn open(&self, jwt: &str) -> Option<Checkpoint> {
        Checkpoint::verify(jwt, &self.listed, 0)
            .ok()
            .filter(|checkpoint| checkpoint.iss == self.context)
    }

    fn has_signed(&self, head: &Head) -> bool {
        let is_this =
            |checkpoint: Checkpoint| (checkpoint.seq, &checkpoint.hash) == (head.seq, &head.hash);
        *head == Head::default() || self.open(&head.checkpoint).is_some_and(is_this)
    }
}

/// The end of the chain.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Head {
    pub(crate) seq: i64,
    hash: String,
    pub(crate) checkpoint: String,
}

impl From<(i64, String, String)> for Head {
    fn from((seq, hash, checkpoint): (i64, String, String)) -> Self {
        Self { seq, hash, checkpoint }
    }
}

impl Head {
    pub(super) async fn lock(connection: &mut AnyConnection) -> Stored<Self> {
        let lock = sqlx::query_as::<_, (_, _, _)>(
            "UPDATE head SET one = 1 RETURNING seq, hash, checkpoint",
        );
        Ok(lock.fetch_one(connection).await?.into())
    }

    pub(super) async fn sign(
        &mut self,
        connection: &mut AnyConnection,
        signer: &Signer,
    ) -> Stored<()> {
        let checkpoint = Checkpoint {
            iss: signer.context.clone(),
            iat: now(),
            seq: self.seq,
            hash: self.hash.clone(),
        };
        self.checkpoint =
            checkpoint.sign(&signer.key).map_err(|error| StoreError(error.to_string()))?;
        let update = sqlx::query("UPDATE head SET seq = $1, hash = $2, checkpoint = $3");
        update.bind(self.seq).bind(&self.hash).bind(&self.checkpoint).execute(connection).await?;
        Ok(())
    }

    fn extend(&mut self, record: &str) {
        self.seq += 1;
        let parts = ["crossward/audit/1", &self.hash, &self.seq.to_string(), record];
        self.hash = HEXLOWER.encode(&Sha256::digest(parts.join("\0")));
    }
}

impl Change<'_> {
    /// Adds a record to the trail, and gives its number.
    pub(crate) async fn append(&mut self, record: &Record) -> Stored<i64> {
        let text = serde_json::to_string(record)?;
        self.head.extend(&text);
        sqlx::query("INSERT INTO audit VALUES ($1, $2, $3, $4, $5, $6)")
            .bind(self.head.seq)
            .bind(record.time)
            .bind(column(&record.patient))
            .bind(column(&record.requester))
            .bind(text)
            .bind(&self.head.hash)
            .execute(&mut *self.connection)
            .await?;
        Ok(self.head.seq)
    }

    /// To sign on from a forged end would make it good, and to stop would let a forger close the hospital.
    pub(super) async fn note_if_unsigned(&mut self, signer: &Signer) -> Stored<()> {
        if !signer.has_signed(self.head) {
            tracing::error!(
                "no listed key has signed the end of the audit chain; run `crossward audit verify`"
            );
            let checkpoint = Some(self.head.checkpoint.clone());
            self.append(&Record {
                time: now(),
                kind: Kind::UnsignedEnd,
                checkpoint,
                ..Record::default()
            })
            .await?;
        }
        Ok(())
    }
}

impl Reader<'_> {
    pub(crate) async fn head(&mut self) -> Stored<Head> {
        let select = sqlx::query_as::<_, (_, _, _)>("SELECT seq, hash, checkpoint FROM head");
        Ok(select.fetch_one(&mut *self.0).await?.into())
    }

    /// The number of records, or the first thing that is wrong. Others may write meanwhile.
    pub(crate) async fn verify(
        &mut self,
        signer: &Signer,
        keyring: &Keyring,
        kept: &[Checkpoint],
    ) -> Stored<Result<i64, String>> {
        let (head, mut walked) = (self.head().await?, Head::default());
        let mut kept: Vec<&Checkpoint> =
            kept.iter().filter(|checkpoint| checkpoint.seq > 0).collect();
        kept.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.seq));
        let mut after = i64::MIN;
        loop {
            let select = "SELECT seq, at, patient, requester, record, hash FROM audit WHERE seq > $1 AND seq <= $2 ORDER BY seq LIMIT $3";
            let rows: Vec<Row> = sqlx::query_as(select)
                .bind(after)
                .bind(head.seq)
                .bind(PAGE)
                .fetch_all(&mut *self.0)
                .await?;
            if rows.is_empty() {
                break;
            }
            for row in &rows {
                if let Err(problem) = follow(&mut walked, row, signer) {
                    return Ok(Err(problem));
                }
                while let Some(checkpoint) = kept.pop_if(|checkpoint| checkpoint.seq == walked.seq)
                {
                    if checkpoint.hash != walked.hash {
                        return Ok(Err(format!(
                            "the chain up to record {} is not the one that a checkpoint signs",
                            walked.seq
                        )));
                    }
                }
            }
            after = walked.seq;
        }
        let beyond = "SELECT count(*) FROM audit WHERE seq > (SELECT seq FROM head)";
        let beyond: i64 = sqlx::query_scalar(beyond).fetch_one(&mut *self.0).await?;
        let signed = kept.first().map_or(head.seq, |checkpoint| checkpoint.seq.max(head.seq));
        Ok(if walked.seq < signed {
            Err(format!(
                "the tail is cut: the chain ends at record {}, and a checkpoint signs record {signed}",
                walked.seq
            ))
        } else if walked.hash != head.hash || beyond > 0 {
            Err("the chain does not end where its last checkpoint says".into())
        } else if !signer.has_signed(&head) {
            Err(format!("the end of the chain is not signed by a listed key; {FORMER_KEY}"))
        } else {
            self.verify_people(keyring).await?.map(|()| walked.seq)
        })
    }
}

const FORMER_KEY: &str = "if the signing key was changed, give the former one with --key";

type Row = (i64, Time, String, String, String, String);

/// Takes one step along the chain.
fn follow(walked: &mut Head, row: &Row, signer: &Signer) -> Result<(), String> {
    let ((seq, time, patient, requester, text, hash), before) = (row, walked.clone());
    walked.extend(text);
    if *seq != walked.seq {
        return Err(format!("record {} is removed: record {seq} stands in its place", walked.seq));
    }
    let record = serde_json::from_str::<Record>(text).ok().filter(|record| {
        *hash == walked.hash
            && (record.time, column(&record.patient), column(&record.requester))
                == (*time, patient, requester)
    });
    let record = record.ok_or_else(|| format!("record {seq} is changed, or out of order"))?;
    match record.checkpoint {
        Some(checkpoint)
            if !signer.has_signed(&Head { checkpoint: checkpoint.clone(), ..before }) =>
        {
            Err(format!(
                "the chain before record {seq} was not signed by a listed key, so it may have been remade; {FORMER_KEY}"
            ))
        }
        _ => Ok(()),
    }
}

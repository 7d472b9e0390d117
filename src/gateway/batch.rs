//! A batch, whose entries are each a request of their own, and a transaction, whose
//! writes are decided and made as one.

use http::{Method, StatusCode, header};
use serde_json::{Map, Value, json};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

use super::Gateway;
use super::format::{Wants, fhir, into_json};
use super::refusal::Refusal;
use super::route::{Routed, Task};
use super::step::{Next, Outcome};
use crate::fhir::bundle::Joiner;
use crate::fhir::request::{Content, Rejected, Submission};
use crate::fhir::tree::{Edits, Tree};

struct Bundle<N> {
    gateway: Arc<Gateway>,
    outer: Routed,
    next: N,
    /// How many more bytes the answers may take.
    room: usize,
}

pub(super) async fn batch(
    gateway: Arc<Gateway>,
    mut routed: Routed,
    next: impl Next<Routed>,
) -> Outcome {
    if routed.submission.method != Method::POST || !routed.is_at("") || routed.target.is_none() {
        return next.run(routed).await;
    }
    routed.caller.token()?;
    let (limits, base) = (&gateway.config.limits, gateway.public_base(routed.target_name()));
    let not_a_bundle = || {
        Refusal::invalid("what is posted to the base must be a Bundle of type batch or transaction")
    };
    let Some(Content::Resource(text)) = routed.submission.content.take() else {
        return Err(not_a_bundle());
    };
    if count_entries(&text) > limits.entries {
        return Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!(
                "the Bundle has more entries than the limit `entries`, {}",
                limits.entries
            ),
        ));
    }
    let tree = Tree::parse(text.as_bytes(), limits.nesting).map_err(Rejected::unreadable)?;
    let kind = tree
        .root()
        .text("type")
        .filter(|_| tree.root().type_name() == "Bundle")
        .ok_or_else(not_a_bundle)?;
    let entries: Vec<_> =
        tree.root().all("entry").map(|entry| Submission::of_entry(entry, &base)).collect();

    let mut bundle =
        Bundle { room: limits.resource_bytes, gateway: gateway.clone(), outer: routed, next };
    let answers = match &*kind {
        "batch" => bundle.batch(entries).await?,
        "transaction" => bundle.transaction(entries.into_iter().collect::<Result<_, _>>()?).await?,
        _ => return Err(not_a_bundle()),
    };
    let mut out = Joiner::bundle(&format!("{kind}-response"));
    answers.iter().for_each(|answer| out.push_text("entry", answer));
    Ok(fhir(out.finish()))
}

/// Counts without indexing, which would take many times the Bundle's own size.
fn count_entries(bundle: &str) -> usize {
    #[derive(serde::Deserialize)]
    struct Entries {
        entry: Vec<serde::de::IgnoredAny>,
    }
    serde_json::from_str::<Entries>(bundle.trim_start_matches('\u{feff}'))
        .map_or(0, |bundle| bundle.entry.len())
}

impl<N: Next<Routed>> Bundle<N> {
    async fn batch(
        &mut self,
        entries: Vec<Result<Submission, Rejected>>,
    ) -> Result<Vec<String>, Refusal> {
        let mut answers = Vec::new();
        for entry in entries {
            let answer = match entry {
                Ok(submission) => self.run(submission).await,
                Err(rejected) => Err(rejected.into()),
            };
            answers.push(match answer {
                Err(refusal)
                    if refusal.status == StatusCode::UNAUTHORIZED && answers.is_empty() =>
                {
                    return Err(refusal);
                }
                answer => answer.unwrap_or_else(|refusal| refused(&refusal)),
            });
        }
        Ok(answers)
    }

    async fn transaction(&mut self, entries: Vec<Submission>) -> Result<Vec<String>, Refusal> {
        let (reads, writes): (Vec<_>, Vec<_>) =
            entries.iter().cloned().partition(Submission::is_read);
        // FHIR has the reads come last, when it is too late to refuse. So each is tried first.
        let (mut read, room) = (Vec::new(), self.room);
        for submission in &reads {
            read.push(self.run(submission.clone()).await?);
        }
        if writes.is_empty() {
            return Ok(read);
        }
        let routed =
            Routed { wants: Wants::PART, task: Task::Transaction(writes), ..self.outer.clone() };
        let written = into_json(self.next.run(routed).await?, usize::MAX).await?.into_body();
        let written = Tree::parse(written.as_bytes(), 1024)?;
        let mut written = written
            .root()
            .all("entry")
            .map(|entry| entry.to_text(&Edits::default()))
            .collect::<Vec<_>>()
            .into_iter();
        self.room = room;
        let mut read =
            self.batch(reads.into_iter().map(Ok).collect()).await.unwrap_or_default().into_iter();
        let next = |entry: &Submission| if entry.is_read() { read.next() } else { written.next() };
        Ok(entries
            .iter()
            .map(next)
            .map(|answer| {
                answer.unwrap_or_else(|| refused(&Refusal::internal("an entry has no answer")))
            })
            .collect())
    }

    /// One entry, as a request of its own. It ends in time for the others' answers to be sent.
    async fn run(&mut self, submission: Submission) -> Result<String, Refusal> {
        let (caller, is_read) = (&self.outer.caller, submission.is_read());
        let deadline = caller.deadline - Duration::from_millis(500);
        if Instant::now() >= deadline {
            return Err(Refusal::new(
                StatusCode::GATEWAY_TIMEOUT,
                "this entry was not tried: the limit `request_seconds` had passed",
            ));
        }
        self.gateway.check_rate(&caller.context)?;
        let routed = Routed { wants: Wants::PART, submission, ..self.outer.clone() };
        // A write's answer is never lost for want of room.
        let answer = async {
            into_json(self.next.run(routed).await?, if is_read { self.room } else { usize::MAX })
                .await
        };
        let answer = timeout_at(deadline, answer)
            .await
            .map_err(|_| Refusal::late(&self.gateway.config.limits, is_read))??;
        self.room = self.room.saturating_sub(answer.body().len());
        Ok(response_entry(answer))
    }
}

/// An answer, whose body is JSON or empty, as an entry of a batch's or a transaction's.
pub(super) fn response_entry(answer: http::Response<String>) -> String {
    let text = |name| answer.headers().get(name)?.to_str().ok().map(str::to_owned);
    let instant = |date: String| {
        Some(jiff::Timestamp::try_from(httpdate::parse_http_date(&date).ok()?).ok()?.to_string())
    };
    let members = [
        ("status", Some(answer.status().to_string())),
        ("location", text(header::LOCATION)),
        ("etag", text(header::ETAG)),
        ("lastModified", text(header::LAST_MODIFIED).and_then(instant)),
    ];
    let response = Value::from(
        members
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?.into())))
            .collect::<Map<_, _>>(),
    );
    match answer.body().as_str() {
        "" => json!({"response": response}).to_string(),
        resource => format!(r#"{{"resource":{resource},"response":{response}}}"#),
    }
}

fn refused(refusal: &Refusal) -> String {
    json!({"response": {"status": refusal.status.to_string(), "outcome": refusal.outcome()}})
        .to_string()
}

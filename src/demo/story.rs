//! The story that `crossward demo` tells. Every ID, result and refusal in it comes from
//! a request, and it stops with an error if one is not as the story says.

use anyhow::{Context as _, Result, ensure};
use bytes::Bytes;
use http::Method;
use serde_json::Value;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use super::records::{GP, NPI, PATIENT, SSN, STRANGER};
use super::{Running, start_gateway};
use crate::client::{HospitalClient, Refused};
use crate::config::from_file;
use crate::fhir::tree::{Node, Tree};
use crate::fhir::{bundle, summary, url};
use crate::idp;
use crate::idp::store::{Store, Terms};
use crate::net::repository::Repository;
use crate::protocol::messages::TokenRequest;

const SEARCH: &str = "Observation?_count=2";

pub(super) fn say(line: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

pub(super) async fn tell(mut running: Running) -> Result<()> {
    let dir = running.folder.path().to_owned();
    let here = id_in_repository(&dir, "general", "Patient", SSN, PATIENT.1).await?;
    let there = id_in_repository(&dir, "psychiatric", "Patient", SSN, PATIENT.1).await?;
    say(format_args!(
        "1. Two hospitals know {} by unrelated IDs, each derived from her SSN.",
        PATIENT.0
    ))?;
    say(format_args!("   general      {here}\n   psychiatric  {there}"))?;

    let client = HospitalClient::load(&dir.join("general/client.toml"))?;
    let claiming = async |(name, npi): (&str, _), purpose: &str, reason: Option<&str>| {
        let doctor = id_in_repository(&dir, "general", "Practitioner", NPI, npi).await?;
        let (purpose, name, reason) =
            (Some(purpose.into()), Some(name.into()), reason.map(Into::into));
        let request = TokenRequest { purpose, name, reason, ..TokenRequest::new(&doctor, &here) };
        anyhow::Ok(client.token(&request).await?.access_token)
    };
    let (token, search) = (
        claiming(GP, "TREAT", None).await?,
        client.url("psychiatric", &format!("{SEARCH}&patient={here}")),
    );
    say(format_args!("2. Her GP at general asks psychiatric, and is answered in general's IDs."))?;
    let next = show(&client.get(&search, &token).await?, &there)?
        .context("the first page has no next link")?;

    running.gateway.stop().await;
    let _replacement = start_gateway(&mut running.folder).await?;
    say("3. A new gateway, which was told nothing, replaces the old. The search goes on.")?;
    show(&client.get(&next, &token).await?, &there)?;

    say(format_args!("4. {}, also at general, has nothing to do with her.", STRANGER.0))?;
    for (purpose, claim) in [("TREAT", "claims to treat her"), ("ETREAT", "claims an emergency")] {
        let refused =
            refusal(client.get(&search, &claiming(STRANGER, purpose, None).await?).await)?;
        say(format_args!("   {claim:20}  {}", refused.status))?;
    }
    let breaking = claiming(STRANGER, "BTG", Some("needs her diagnoses")).await?;
    let conditions = client.get(&client.url("psychiatric", "Condition"), &breaking).await?;
    say(format_args!("   {:20}  {}", "breaks the glass", subjects(&conditions)?))?;
    say(format_args!("   {:20}  {}", "and is flagged", flagged(&dir).await?))?;
    super::accident::tell(&dir).await?;
    say("To try it yourself: crossward demo --serve --dir demo")
}

pub(super) fn refusal(answer: Result<Vec<u8>>) -> Result<Refused> {
    answer.err().context("a request was answered that the story has refused")?.downcast()
}

/// What the resources of a Bundle are about.
pub(super) fn subjects(bundle: &[u8]) -> Result<String> {
    let tree = Tree::parse(bundle, 128)?;
    let resources = tree.root().at_path("entry.resource").into_iter();
    let subjects: Vec<_> = resources
        .filter(|one| one.type_name() != "OperationOutcome")
        .map(|one| one.at_path("code.text").pop().and_then(Node::value).unwrap_or_default())
        .collect();
    Ok(subjects.join(", "))
}

/// What an officer of psychiatric finds put up for review.
async fn flagged(dir: &Path) -> Result<String> {
    let config: idp::Config = from_file(&dir.join("psychiatric/idp.toml"))?;
    let store = Store::open(config.database()?, config.signer(&config.membership()?.1)?).await?;
    let (entry, _) = store
        .lease()
        .await?
        .read()
        .findings()
        .await?
        .pop()
        .context("the override was not flagged")?;
    let Terms { name, reason, .. } = entry.record.terms;
    Ok(format!("for review: {}, \"{}\"", name.unwrap_or_default(), reason.unwrap_or_default()))
}

/// Asks a hospital's own repository, as its own staff could.
async fn id_in_repository(
    dir: &Path,
    hospital: &str,
    type_name: &str,
    system: &str,
    number: &str,
) -> Result<String> {
    let config: idp::Config = from_file(&dir.join(hospital).join("idp.toml"))?;
    let repository = Repository::new(
        &config.repository.context("the hospital has no repository")?,
        Duration::from_secs(10),
    )?;
    let path =
        url::with_query(&format!("/{type_name}"), [("identifier", format!("{system}|{number}"))]);
    let response = repository.send(repository.request(Method::GET, &path, Bytes::new())?).await?;
    let found: Value =
        serde_json::from_slice(repository.client.read(response, 1 << 20).await?.body())?;
    Ok(found
        .pointer("/entry/0/resource/id")
        .and_then(Value::as_str)
        .context("a person of the story is missing")?
        .to_owned())
}

/// Prints a page, and gives its next link.
fn show(page: &[u8], foreign_id: &str) -> Result<Option<String>> {
    ensure!(
        !String::from_utf8_lossy(page).contains(foreign_id),
        "the other hospital's ID has crossed"
    );
    let tree = Tree::parse(page, 128)?;
    for resource in tree.root().at_path("entry.resource") {
        let at = |path| resource.at_path(path).pop().and_then(Node::value).unwrap_or_default();
        let (patient, doctor) =
            (short(&at("subject.reference")), short(&at("performer.reference")));
        say(format_args!(
            "   {}  {:22}  {patient} {doctor}",
            at("effectiveDateTime"),
            summary::subject(resource)
        ))?;
    }
    Ok(bundle::link(tree.root(), "next").map(Into::into))
}

/// An ID, or a reference, cut to fit the screen.
fn short(text: &str) -> String {
    let end = text.rfind('/').map_or(0, |at| at + 1) + 8;
    format!("{}…", text.get(..end).unwrap_or(text))
}

/// What to say when `--serve` is ready. It stands among the log lines, so it holds no ID.
pub(super) fn invitation(dir: &Path, gateway: &str) -> String {
    let dir = dir.display();
    format!(
        "The gateway is at {gateway}, and {dir}/ready.json lists the people.\n\
         Ctrl-C stops it. In another terminal, try:\n\n  \
         . {dir}/env.sh\n  \
         crossward query --client {dir}/general/client.toml \\\n    \
         --doctor $DOCTOR --patient $PATIENT --to psychiatric Observation\n"
    )
}

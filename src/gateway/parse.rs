//! Works out what is asked of one context, and whom it names.

use std::sync::Arc;

use super::Gateway;
use super::refusal::Refusal;
use super::route::{Routed, Task};
use super::step::{Next, Outcome};
use crate::fhir::request::{Interaction, Request, Setting};
use crate::fhir::url::Base;
use crate::net::repository::Repository;
use crate::protocol::federation::Context;

pub(super) struct Parsed {
    pub(super) routed: Routed,
    pub(super) target: Arc<Context>,
    pub(super) repository: Arc<Repository>,
    pub(super) public_base: Base,
    pub(super) request: Request,
}

pub(super) fn setting<'a>(
    gateway: &'a Gateway,
    routed: &'a Routed,
    public_base: &'a Base,
) -> Setting<'a> {
    let (caller_system, nesting) =
        (&routed.caller.context.reference, gateway.config.limits.nesting);
    Setting {
        caller_system,
        gateway: &gateway.url,
        public_base,
        systems: &gateway.federation.systems,
        nesting,
    }
}

pub(super) async fn parse(
    gateway: Arc<Gateway>,
    mut routed: Routed,
    next: impl Next<Parsed>,
) -> Outcome {
    routed.caller.token()?;
    let served = routed.target.clone().zip(gateway.repositories.get(routed.target_name()).cloned());
    let (target, repository) = served.ok_or_else(only_searches)?;
    let (public_base, content) =
        (gateway.public_base(&target.name), routed.submission.content.take());
    let entries = match &mut routed.task {
        Task::Transaction(entries) => std::mem::take(entries),
        _ => vec![crate::fhir::request::Submission { content, ..routed.submission.clone() }],
    };
    let (setting, asked) = (setting(&gateway, &routed, &public_base), routed.asked());
    let request = match &routed.task {
        Task::Identify(patient) => Request::identify(patient, &setting),
        Task::Transaction(_) => Request::parse_writes(entries, true, &setting)?,
        _ if routed.submission.is_read() => {
            Request::parse(&asked.path, asked.parameters, &setting)?
        }
        Task::Own => Request::parse_writes(entries, false, &setting)?,
        Task::Share => return Err(only_searches()),
    };
    if matches!(routed.task, Task::Share)
        && !matches!(&request.interaction, Interaction::Search(search) if search.holds_everywhere())
    {
        return Err(only_searches());
    }
    next.run(Parsed { routed, target, repository, public_base, request }).await
}

fn only_searches() -> Refusal {
    Refusal::invalid(
        "`all` takes searches only; read or write at the context that an entry's `fullUrl` names",
    )
}

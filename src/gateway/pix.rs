//! IHE PIXm's query, ITI-83. Each context that is asked decides it like any request.

use futures_util::future::join_all;
use http::StatusCode;
use serde_json::{Value, json};
use std::sync::Arc;

use super::Gateway;
use super::format::{Wants, fhir, into_json};
use super::refusal::Refusal;
use super::route::{Routed, Task};
use super::step::{Next, Outcome};
use crate::fhir::request::unknown_parameter;
use crate::protocol::federation::Context;

pub(super) async fn pix(gateway: Arc<Gateway>, routed: Routed, next: impl Next<Routed>) -> Outcome {
    if !routed.is_at("Patient/$ihe-pix") {
        return next.run(routed).await;
    }
    routed.caller.token()?;
    let (patient, targets) = read_query(&gateway, &routed)?;
    let ask = async |target: Arc<Context>| {
        let routed = Routed {
            target: Some(target.clone()),
            wants: Wants::PART,
            task: Task::Identify(patient.clone()),
            ..routed.clone()
        };
        let id: String =
            serde_json::from_str(into_json(next.run(routed).await?, usize::MAX).await?.body())
                .map_err(Refusal::internal)?;
        Ok::<_, Refusal>([
            json!({"name": "targetId", "valueReference": {"reference": format!("Patient/{id}")}}),
            json!({"name": "targetIdentifier", "valueIdentifier": {"system": target.reference, "value": id}}),
        ])
    };
    let mut parameters = Vec::<Value>::new();
    for answer in join_all(targets.into_iter().map(ask)).await {
        match answer {
            Ok(found) => parameters.extend(found),
            Err(refusal) if refusal.status == StatusCode::FORBIDDEN => {}
            // The answer has no way to say that it is incomplete.
            Err(refusal) => return Err(refusal),
        }
    }
    if parameters.is_empty() {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            "sourceIdentifier Patient Identifier not found",
        ));
    }
    let profile =
        "https://profiles.ihe.net/ITI/PIXm/StructureDefinition/IHE.PIXm.Query.Parameters.Out";
    Ok(fhir(
        json!({"resourceType": "Parameters", "meta": {"profile": [profile]}, "parameter": parameters}),
    ))
}

/// The caller's ID for the patient, and the contexts to ask. The errors' words are the profile's.
fn read_query(gateway: &Gateway, routed: &Routed) -> Result<(String, Vec<Arc<Context>>), Refusal> {
    let (own, mut sources, mut targets) = (&routed.caller.context, Vec::new(), Vec::new());
    for (name, value) in &routed.submission.parameters {
        match name.as_str() {
            "sourceIdentifier" => sources.push(value.rsplit_once('|').unwrap_or(("", value))),
            "targetSystem" => targets
                .push(gateway.federation.contexts().find(|context| context.reference == *value)),
            _ => return Err(unknown_parameter(name, "$ihe-pix").into()),
        }
    }
    let [(system, patient)] = sources[..] else {
        return Err(Refusal::invalid("give exactly one sourceIdentifier"));
    };
    if system != own.reference {
        return Err(Refusal::invalid("sourceIdentifier Assigning Authority not found")
            .coded("code-invalid"));
    }
    let named = targets.into_iter().collect::<Option<Vec<_>>>();
    let named = named.ok_or_else(|| {
        Refusal::new(StatusCode::FORBIDDEN, "targetSystem not found").coded("code-invalid")
    })?;
    let is_asked = |context: &Context| match named.as_slice() {
        [] => routed.target.as_ref().is_none_or(|target| target.name == context.name),
        named => named.iter().any(|other| other.name == context.name),
    };
    let served = gateway.federation.contexts().filter(|context| {
        context.name != own.name && gateway.repositories.contains_key(&context.name)
    });
    Ok((
        patient.trim_start_matches("Patient/").into(),
        served.filter(|context| is_asked(context)).cloned().collect(),
    ))
}

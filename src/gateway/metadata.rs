//! Answers `metadata` itself. It needs a certificate and no token: clients ask for it first.

use std::sync::Arc;

use super::Gateway;
use super::format::fhir;
use super::route::Routed;
use super::step::{Next, Outcome};
use crate::fhir::capability;

pub(super) async fn metadata(
    gateway: Arc<Gateway>,
    routed: Routed,
    next: impl Next<Routed>,
) -> Outcome {
    if !(routed.submission.is_read() && routed.is_at("metadata")) {
        return next.run(routed).await;
    }
    let (base, date) =
        (gateway.public_base(routed.target_name()), format!("{:.0}", jiff::Timestamp::now()));
    Ok(fhir(capability::statement(&base.to_string(), &date, routed.target.is_none())))
}

//! What crosses from the target to the caller, and in what form.
//!
//! A document goes through three passes: [`Crossing::admits`] says which resources may
//! cross, [`Crossing::survey`] finds the people in them, and, once the IdPs have
//! translated those, a [`Rewriter`] records the edits. `docs/what-crosses.md`
//! states the rules for users.

mod admit;
mod escapes;
mod inbound;
mod known;
mod labels;
mod narrative;
mod outbound;
mod people;
mod restore;
mod results;
mod sieve;
mod survey;
#[cfg(test)]
mod tests;
mod text;

use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::coverage::Coverage;
use super::reference::{Handle, Identifier};
use super::url::{Address, Base};
use crate::id::{CallerId, Person, Systems, TargetId};
pub(crate) use inbound::{Inbound, Links, Own, people_named};
pub(crate) use outbound::Rewriter;
pub(crate) use restore::restore;
pub(crate) use results::{Fate, repository_warning};
pub(crate) use survey::Survey;

/// Everything by which the target's repository may name the patient.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PatientAtTarget {
    pub(crate) id: TargetId,
    /// The local ID under each live key.
    pub(crate) local_ids: Vec<TargetId>,
    /// The identifiers of the Patient resource, except any that holds a global ID.
    pub(crate) record_numbers: Vec<Identifier>,
}

/// The terms of one request. It lives no longer than the request does.
pub(crate) struct Crossing {
    pub(crate) repository: Address,
    /// The gateway's own URL.
    pub(crate) gateway: Base,
    /// What stands for the repository's base in answers: `<gateway>/<target>/fhir`.
    pub(crate) public_base: String,
    pub(crate) systems: Arc<Systems>,
    /// The contexts' reference URIs, which are the identifier systems of their local IDs.
    pub(crate) caller_system: String,
    pub(crate) target_system: String,
    pub(crate) patient: PatientAtTarget,
    pub(crate) patient_at_caller: Person<CallerId>,
    pub(crate) coverage: Coverage,
    /// The practitioners met so far. `None` is one who has no global ID.
    pub(crate) practitioners: HashMap<Handle, Option<Person<CallerId>>>,
    /// In a transaction, the `fullUrl`s of resources that are yet to be created.
    pub(crate) unborn: BTreeSet<String>,
}

impl Crossing {
    fn is_patient(&self, handle: &Handle) -> bool {
        let is_local = |id: &str| {
            self.patient.local_ids.iter().any(|local| local.as_str().eq_ignore_ascii_case(id))
        };
        match handle {
            Handle::Id(id) => id == self.patient.id.as_str() || is_local(id),
            // Without its system, a number could be anyone's.
            Handle::Identifier(identifier) => {
                is_local(&identifier.value)
                    || (!identifier.system.is_empty()
                        && self.patient.record_numbers.contains(identifier))
            }
        }
    }

    fn practitioner(&self, handle: &Handle) -> Option<&Person<CallerId>> {
        self.practitioners.get(handle)?.as_ref()
    }
}

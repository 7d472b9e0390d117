//! An ask on its way to a patient, and the answer on its way back. The asker is told the same
//! whether or not it reaches anyone.

use uuid::Uuid;

use super::grants::{BY_FAMILY, BY_PATIENT, RELATIVE};
use super::rows::{Ask, Asked, Asker, Code, Grant, Happening, WEEK, Wallet};
use crate::id::{self, GlobalId};
use crate::idp::admit::Call;
use crate::idp::store::{Kind, Record, Terms, Who};
use crate::idp::{Idp, scrub};
use crate::protocol::ask::{AskRequest, RELAY, SealedAsk, Whom};
use crate::protocol::envelope::Enclosed;
use crate::protocol::federation::Context;
use crate::protocol::keys::random;
use crate::protocol::messages::{Cause, Problem};

/// For each requester.
const PER_HOUR: usize = 10;
/// For each patient. More are dropped without a word.
const WAITING: usize = 20;
/// It has no letter that looks like a digit.
const ALPHABET: &str = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const CODE_LEN: usize = 12;

/// 60 random bits.
pub(super) fn new_code() -> String {
    let symbols = ALPHABET.as_bytes();
    random::<CODE_LEN>()
        .iter()
        .filter_map(|byte| symbols.get(usize::from(byte % 32)))
        .map(|symbol| char::from(*symbol))
        .collect()
}

/// A code as someone typed it.
fn read_code(typed: &str) -> Option<String> {
    let code = typed
        .to_ascii_uppercase()
        .replace(|c: char| c.is_whitespace() || c == '-', "")
        .replace('O', "0")
        .replace(['I', 'L'], "1");
    (code.len() == CODE_LEN && code.chars().all(|c| ALPHABET.contains(c))).then_some(code)
}

impl Idp {
    /// Who asks and why, as it may be kept.
    fn ask_terms(
        &self,
        caller: &str,
        name: &str,
        reason: &str,
        known: &[&GlobalId],
    ) -> Result<Terms, Problem> {
        let (role, purpose) = ("-".into(), "-".into());
        let terms = Terms {
            caller: caller.into(),
            role,
            purpose,
            name: Some(name.into()),
            reason: Some(reason.into()),
            department: None,
        };
        terms.check()?;
        let terms = Terms {
            role: String::new(),
            purpose: String::new(),
            ..terms.scrubbed(&self.federation.systems, known)
        };
        match terms.name.is_some() && terms.reason.is_some() {
            true => Ok(terms),
            false => {
                Err(Cause::InvalidRequest
                    .because("the patient needs a name and a reason to decide by"))
            }
        }
    }

    pub(super) async fn send_ask(
        &self,
        request: AskRequest,
        call: &Call,
    ) -> Result<String, Problem> {
        let invalid = |problem| Cause::InvalidRequest.because(problem);
        let kind = request.requester_kind.unwrap_or(id::Kind::Practitioner);
        let to = self
            .federation
            .context(&request.to)
            .ok_or_else(|| invalid("`to` must be a context of the federation"))?;
        let (requester, _) =
            self.directory.own_person("requester", kind, &request.requester).await?;
        let (whom, patient) = match (&request.code, &request.patient) {
            (Some(code), None) => (
                Whom::Code(
                    read_code(code)
                        .ok_or_else(|| invalid("a wallet's code has 12 letters and digits"))?,
                ),
                None,
            ),
            (None, Some(id)) if kind == id::Kind::Practitioner => {
                let (patient, _) =
                    self.directory.own_person("patient", id::Kind::Patient, id).await?;
                (Whom::Patient(Enclosed(patient.clone())), Some(patient))
            }
            _ => {
                return Err(invalid(
                    "name the patient by their wallet's code or, if a practitioner asks, by local ID",
                ));
            }
        };
        let terms = self.ask_terms(
            &self.context.name,
            &request.name,
            &request.reason,
            &Vec::from_iter(patient.iter().chain([&requester])),
        )?;
        let (id, keyring) = (Uuid::new_v4().to_string(), &self.directory.keyring);
        let (name, reason) =
            (terms.name.clone().unwrap_or_default(), terms.reason.clone().unwrap_or_default());
        let (who, patient) = (
            Who::new(keyring, kind, &requester),
            patient.map(|global| Who::new(keyring, id::Kind::Patient, &global)),
        );
        let mut record = call.stamp(Record {
            kind: Kind::Ask,
            terms,
            cause: Some(format!("sent to {}", to.name)),
            ..Record::default()
        });
        let own = id.clone();
        let count = self.store.write(move |mut change| {
            Box::pin(async move {
                let (requester, made) = (change.handle(who).await?, record.time);
                if change
                    .read()
                    .rows::<Asked>(&requester)
                    .await?
                    .iter()
                    .filter(|asked| made < asked.made + 3600)
                    .count()
                    >= PER_HOUR
                {
                    return Ok(Err(Cause::TooMany
                        .because("this person has asked too often; try again in an hour")));
                }
                (record.requester, record.patient) =
                    (Some(requester.clone()), change.handle_if(patient).await?);
                change.append(&record).await?;
                change
                    .put(&Asked {
                        id: own,
                        requester,
                        to: request.to,
                        made,
                        granted: None,
                        expires: Some(made + 2 * WEEK),
                    })
                    .await
                    .map(Ok)
            })
        });
        count.await??;
        self.tell(
            to,
            SealedAsk::Ask {
                id: id.clone(),
                requester: (kind, Enclosed(requester)),
                whom,
                name,
                reason,
            },
            call,
        )
        .await?;
        Ok(id)
    }

    /// Tells a relative's hospital what has become of a grant.
    pub(super) async fn tell_of(&self, grant: &Grant, call: &Call) -> Result<(), Problem> {
        let Some((terms, to)) = grant
            .terms()
            .and_then(|terms| self.federation.context(&terms.to.context).map(|to| (terms, to)))
        else {
            return Ok(());
        };
        let content = match self
            .store
            .row::<Wallet>(grant.patient.as_str())
            .await?
            .filter(|_| grant.revoked.is_none())
        {
            Some(Wallet { name, .. }) => SealedAsk::Granted {
                id: terms.theirs,
                patient: Enclosed(self.behind(&grant.patient).await?.1),
                name,
                role: terms.role,
                until: terms
                    .times
                    .until
                    .and_then(|day| Some(self.config.clock(call.now).span(&day)?.end)),
            },
            None => SealedAsk::Revoked { id: terms.theirs },
        };
        self.tell(to, content, call).await
    }

    async fn tell(&self, to: &Context, content: SealedAsk, call: &Call) -> Result<(), Problem> {
        match to.name == self.context.name {
            true => self.take_ask(content, to, call).await,
            false => self.carry(&content, RELAY, to).await,
        }
    }

    /// `caller` is the context whose certificate the gateway saw.
    pub(in crate::idp) async fn receive_ask(
        &self,
        envelope: &str,
        caller: &str,
        call: &Call,
    ) -> Result<(), Problem> {
        match self.open(envelope, &call.via, call.now)? {
            (content, sender) if sender.name == caller => {
                self.take_ask(content, sender, call).await
            }
            _ => Err(Cause::Refused.because("the ask was sealed by another context than sent it")),
        }
    }

    async fn take_ask(
        &self,
        content: SealedAsk,
        sender: &Context,
        call: &Call,
    ) -> Result<(), Problem> {
        let (keyring, systems) = (&self.directory.keyring, &self.federation.systems);
        let (id, granted) = match content {
            SealedAsk::Ask { id, requester: (kind, Enclosed(requester)), whom, name, reason } => {
                let terms = self
                    .ask_terms(&sender.name, &name, &reason, &[&requester])
                    .map_err(|problem| Cause::Refused.because(problem))?;
                return self
                    .hand_to_patient(
                        &id,
                        (kind, Who::new(keyring, kind, &requester)),
                        whom,
                        terms,
                        call.clone(),
                    )
                    .await;
            }
            SealedAsk::Granted { id, patient: Enclosed(patient), name, mut role, until } => {
                role.name = scrub(&role.name, systems, &[&patient]);
                (
                    id,
                    Some((
                        Who::new(keyring, id::Kind::Patient, &patient),
                        scrub(&name, systems, &[&patient]),
                        role,
                        until,
                    )),
                )
            }
            SealedAsk::Revoked { id } => (id, None),
        };
        let sender = sender.name.clone();
        let answer = self.store.write(move |mut change| {
            Box::pin(async move {
                // Only what was asked for can be answered, and a revocation is final.
                match (
                    change.read().row::<Asked>(&id).await?.filter(|asked| asked.to == sender),
                    granted,
                ) {
                    (Some(asked), Some((patient, name, role, expires))) => {
                        let granted = Some((change.handle(patient).await?, name, role));
                        change.put(&Asked { granted, expires, ..asked }).await
                    }
                    (Some(asked), None) => change.remove(&asked).await,
                    (None, _) => Ok(()),
                }
            })
        });
        Ok(answer.await?)
    }

    async fn hand_to_patient(
        &self,
        id: &str,
        (kind, who): (id::Kind, Who),
        whom: Whom,
        terms: Terms,
        call: Call,
    ) -> Result<(), Problem> {
        let is_believed = match kind {
            id::Kind::Patient => self.config.believes(&terms.caller, RELATIVE, BY_FAMILY),
            id::Kind::Practitioner => [BY_PATIENT, "TREAT"]
                .iter()
                .any(|purpose| self.config.believes_anyone(&terms.caller, purpose)),
        };
        let (Some(wallets), Ok(theirs)) =
            (self.wallets.as_ref().filter(|_| is_believed), Uuid::try_parse(id))
        else {
            return Err(Cause::Refused.because(format_args!(
                "{} has no wallets, or does not take {}'s word",
                self.context.name, terms.caller
            )));
        };
        wallets
            .rate
            .check_key(&terms.caller)
            .map_err(|_| Cause::TooMany.because("too many asks have come from this context"))?;
        let (code, patient) = match whom {
            Whom::Code(code) => (code, None),
            Whom::Patient(Enclosed(global)) => (
                String::new(),
                (kind == id::Kind::Practitioner)
                    .then(|| Who::new(&self.directory.keyring, id::Kind::Patient, &global)),
            ),
        };
        let take = self.store.write(move |mut change| {
            Box::pin(async move {
                let by = Asker {
                    handle: change.handle(who).await?,
                    kind,
                    context: terms.caller.clone(),
                    name: terms.name.clone().unwrap_or_default(),
                };
                let by_code = change.read().row::<Code>(&code).await?.map(|code| code.person);
                let (patient, reason) = (
                    change.handle_if(patient).await?.or(by_code),
                    terms.reason.clone().unwrap_or_default(),
                );
                let record = Record {
                    kind: Kind::Ask,
                    patient: patient.clone(),
                    requester: Some(by.handle.clone()),
                    terms,
                    ..Record::default()
                };
                change.append(&call.stamp(record)).await?;
                let Some(patient) = patient else { return Ok(()) };
                let waiting = change.read().rows::<Ask>(&patient).await?;
                let is_repeat = waiting
                    .iter()
                    .any(|ask| (&ask.by.handle, &ask.by.context) == (&by.handle, &by.context));
                if is_repeat
                    || waiting.len() >= WAITING
                    || by.handle == patient
                    || change.read().row::<Wallet>(patient.as_str()).await?.is_none()
                {
                    return Ok(());
                }
                let ask = Ask {
                    id: Uuid::new_v4().to_string(),
                    theirs: theirs.to_string(),
                    patient,
                    by,
                    reason,
                    made: call.now,
                };
                change.put(&ask).await?;
                change.notify(&ask.patient, Happening::Request, &ask.id, call.now).await
            })
        });
        Ok(take.await?)
    }
}

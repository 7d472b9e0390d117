//! What a clerk does, who has checked the person's identity: enrol a phone, and revoke one.

use serde_json::{Value, json};
use subtle::ConstantTimeEq;

use super::asks::new_code;
use super::rows::{Code, Enrolment, Grant, Guardianship, Passkey, Wallet, Wardship};
use super::{qr_svg, secret};
use crate::fhir::time::instant;
use crate::fhir::{summary, tree::Tree};
use crate::id::{self, CallerId};
use crate::idp::admit::Call;
use crate::idp::store::{Change, Handle, Kind, Record, StoreError, Who, in_time};
use crate::idp::{Idp, scrub};
use crate::protocol::ask::{AboutWallet, Confirmation, EnrolmentBegun, NewEnrolment};
use crate::protocol::envelope::MAX_NAME;
use crate::protocol::messages::{Cause, Problem};
use crate::protocol::passkey::digest;

const TRIES: u8 = 3;

impl Change<'_> {
    /// Records something that was done to a wallet, and by which other person if any.
    pub(super) async fn note(
        &mut self,
        call: &Call,
        patient: &Handle,
        by: Option<&Handle>,
        what: &str,
    ) -> Result<(), StoreError> {
        let (patient, requester, cause) = (Some(patient.clone()), by.cloned(), Some(what.into()));
        self.append(&call.stamp(Record {
            kind: Kind::Wallet,
            patient,
            requester,
            cause,
            ..Record::default()
        }))
        .await
        .map(drop)
    }

    async fn open_wallet(&mut self, person: &Handle, name: String) -> Result<(), StoreError> {
        let new = || Wallet {
            person: person.clone(),
            name: String::new(),
            code: new_code(),
            address: None,
        };
        let wallet = Wallet { name, ..self.read().row(person.as_str()).await?.unwrap_or_else(new) };
        self.put(&Code { code: wallet.code.clone(), person: person.clone() }).await?;
        self.put(&wallet).await
    }

    async fn revoke_phones(&mut self, person: &Handle, call: &Call) -> Result<(), StoreError> {
        for passkey in self
            .read()
            .rows::<Passkey>(person)
            .await?
            .into_iter()
            .filter(|passkey| passkey.revoked.is_none())
        {
            self.put(&Passkey { revoked: Some(call.now), ..passkey }).await?;
            self.note(call, person, None, "a phone was revoked").await?;
        }
        Ok(())
    }
}

impl Idp {
    async fn who(&self, field: &str, id: &CallerId) -> Result<(Who, id::GlobalId), Problem> {
        let (global, _) = self.directory.own_person(field, id::Kind::Patient, id).await?;
        Ok((Who::new(&self.directory.keyring, id::Kind::Patient, &global), global))
    }

    async fn named_person(
        &self,
        field: &str,
        id: &CallerId,
        given: Option<String>,
    ) -> Result<(Who, String), Problem> {
        let (who, global) = self.who(field, id).await?;
        let record = self
            .directory
            .find_patient(&global)
            .await?
            .resource
            .map(|resource| resource.to_string());
        let own = record
            .and_then(|record| summary::name(Tree::parse(record.as_bytes(), 128).ok()?.root()));
        let name = own.filter(|name| !name.trim().is_empty()).or(given);
        let name = name.filter(|name| {
            !name.trim().is_empty() && name.len() <= MAX_NAME && !name.contains(char::is_control)
        });
        let remedy = if field == "patient" { "; give one, of at most 200 bytes" } else { "" };
        let name = name.ok_or_else(|| {
            Cause::InvalidRequest
                .because(format_args!("the {field} has no record here with a name{remedy}"))
        })?;
        Ok((who, scrub(&name, &self.federation.systems, &[&global])))
    }

    pub(super) async fn begin_enrolment(
        &self,
        new: NewEnrolment,
        call: &Call,
    ) -> Result<EnrolmentBegun, Problem> {
        let (wallets, secret) = (self.wallets()?, secret());
        let (person, name) = self.named_person("patient", &new.patient, new.name).await?;
        let ward = match &new.ward {
            Some(id) => Some(self.named_person("ward", id, None).await?),
            None => None,
        };
        let (id, expires, url) = (
            digest(&[&secret]),
            call.now + wallets.code_seconds,
            format!("{}/enrol/{secret}", wallets.origin),
        );
        // In hex, so that it cannot begin with a hyphen on a command line.
        let begun = EnrolmentBegun {
            id: data_encoding::HEXLOWER.encode(id.as_bytes()),
            name: name.clone(),
            ward_name: ward.as_ref().map(|(_, name)| name.clone()),
            svg: qr_svg(&url)?,
            url,
            expires: instant(expires),
        };
        let begin = self.store.write(move |mut change| {
            Box::pin(async move {
                let (person, (ward, ward_name)) = (change.handle(person).await?, ward.unzip());
                let ward = change
                    .handle_if(ward)
                    .await?
                    .zip(ward_name)
                    .filter(|(ward, _)| *ward != person);
                change
                    .put(&Enrolment {
                        id,
                        person,
                        name,
                        ward,
                        replaces: new.replace,
                        expires,
                        phone: None,
                    })
                    .await
            })
        });
        Ok(begin.await.map(|()| begun)?)
    }

    /// Binds the phone that shows this code.
    pub(super) async fn confirm_enrolment(
        &self,
        typed: Confirmation,
        call: Call,
    ) -> Result<Value, Problem> {
        self.wallets()?;
        let id = data_encoding::HEXLOWER
            .decode(typed.enrolment.trim().as_bytes())
            .ok()
            .and_then(|id| String::from_utf8(id).ok());
        let code: String = typed.code.chars().filter(char::is_ascii_digit).collect();
        if code.len() != 6 {
            return Err(Cause::Refused.because("the code has six digits"));
        }
        let confirm = self.store.write(move |mut change| {
            Box::pin(async move {
                let Some(mut enrolment) = change.read().row::<Enrolment>(&id.unwrap_or_default()).await? else {
                    return Ok(Err(Cause::NotFound.because("this enrolment has expired or was cancelled; begin again")));
                };
                let Some(phone) = enrolment.phone.as_mut().filter(|phone| !phone.is_bound) else {
                    return Ok(Err(Cause::Conflict.because("no phone is waiting: it has not made its passkey yet, or is bound already")));
                };
                if !bool::from(phone.code.as_bytes().ct_eq(code.as_bytes())) {
                    phone.wrong += 1;
                    if phone.wrong < TRIES {
                        return change.put(&enrolment).await.map(|()| Err(Cause::Refused.because("that is not the code on the phone")));
                    }
                    change.remove(&enrolment).await?;
                    change.note(&call, &enrolment.person, None, "an enrolment was cancelled after wrong codes").await?;
                    return Ok(Err(Cause::NotFound.because("the code was wrong three times, so the enrolment is cancelled; begin again")));
                }
                phone.is_bound = true;
                let (passkey, person) = (phone.passkey.clone(), enrolment.person.clone());
                if change.read().row::<Passkey>(&passkey.id).await?.is_some() {
                    return Ok(Err(Cause::Conflict.because("this passkey has been enrolled before; begin again")));
                }
                if enrolment.replaces {
                    change.revoke_phones(&person, &call).await?;
                }
                change.put(&passkey).await?;
                change.open_wallet(&person, enrolment.name.clone()).await?;
                change.note(&call, &person, None, "a phone was enrolled").await?;
                if let Some((ward, name)) = enrolment.ward.clone() {
                    change.open_wallet(&ward, name).await?;
                    change.note(&call, &ward, Some(&person), "a guardian was enrolled").await?;
                    let row = Guardianship { guardian: person.clone(), ward };
change.put(&row).await?;
change.put(&Wardship(row)).await?;
                }
                change.put(&enrolment).await.map(|()| Ok(person))
            })
        });
        self.describe(&confirm.await??).await
    }

    async fn handle_of(&self, field: &str, id: &CallerId) -> Result<Handle, Problem> {
        let (mut who, _) = self.who(field, id).await?;
        let handle =
            in_time(async { self.store.lease().await?.read().find(&mut who).await }).await?;
        handle.ok_or_else(|| Cause::NotFound.because(format_args!("the {field} has no wallet")))
    }

    pub(super) async fn show_wallet(&self, about: &AboutWallet) -> Result<Value, Problem> {
        self.describe(&self.handle_of("patient", &about.patient).await?).await
    }

    /// Revokes a person's phones, with their sessions; or ends one guardianship of theirs, or one grant.
    pub(super) async fn revoke_at_desk(
        &self,
        about: &AboutWallet,
        call: Call,
    ) -> Result<Value, Problem> {
        let person = self.handle_of("patient", &about.patient).await?;
        let (owner, ward) = match &about.ward {
            Some(id) => (person.clone(), Some(self.handle_of("ward", id).await?)),
            None => (person.clone(), None),
        };
        let grant = about.grant.clone();
        if grant.is_some() && ward.is_some() {
            return Err(Cause::InvalidRequest.because("give a ward or a grant, and not both"));
        }
        let revoke = self.store.write(move |mut change| {
            Box::pin(async move {
                if let Some(id) = grant {
                    let was_there =
                        change.revoke_grants(&owner, &call, |terms| terms.id == id).await?;
                    return Ok(was_there
                        .then_some(())
                        .ok_or_else(|| Cause::NotFound.because("the patient has no such grant")));
                }
                let Some(ward) = ward else {
                    for enrolment in change.read().rows::<Enrolment>(&owner).await? {
                        change.remove(&enrolment).await?;
                    }
                    return change.revoke_phones(&owner, &call).await.map(Ok);
                };
                let Some(row) = change
                    .read()
                    .row::<Guardianship>(&Guardianship::key(&owner, ward.as_str()))
                    .await?
                else {
                    return Ok(Err(
                        Cause::NotFound.because("the patient is not that ward's guardian")
                    ));
                };
                change.remove(&row).await?;
                change.remove(&Wardship(row)).await?;
                // Whatever they may have set up for themselves goes too.
                change.revoke_grants(&ward, &call, |terms| terms.to.handle == owner).await?;
                if let Some(wallet) = change.read().row::<Wallet>(ward.as_str()).await? {
                    change.put(&Wallet { address: None, ..wallet }).await?;
                }
                change.note(&call, &ward, Some(&owner), "a guardianship was ended").await.map(Ok)
            })
        });
        revoke.await??;
        self.describe(&person).await
    }

    /// A wallet's phones, wards and grants, each grant verified anew and with all that it takes to verify it elsewhere.
    async fn describe(&self, person: &Handle) -> Result<Value, Problem> {
        let wallet = self
            .store
            .row::<Wallet>(person.as_str())
            .await?
            .ok_or_else(|| Cause::NotFound.because("the patient has no wallet"))?;
        let phones = self.store.rows::<Passkey>(person).await?;
        let phones = phones.iter().map(
            |phone| json!({"enrolled": instant(phone.made), "revoked": phone.revoked.map(instant)}),
        );
        let (mut wards, mut guardians, mut grants) = (Vec::new(), Vec::new(), Vec::new());
        for Wardship(row) in self.store.rows(person).await? {
            guardians.push(self.local_id(&row.guardian).await?);
        }
        for guardianship in self.store.rows::<Guardianship>(person).await? {
            wards.push(self.local_id(&guardianship.ward).await?);
        }
        for grant in self.store.rows::<Grant>(person).await? {
            let is_verified =
                in_time(async { grant.verified(&mut self.store.lease().await?.read()).await })
                    .await?
                    .is_some();
            let key = self
                .store
                .row::<Passkey>(&grant.approval.assertion.id)
                .await?
                .map(|passkey| passkey.key);
            let (to, role) = grant.terms().map(|terms| (terms.to.name, terms.role.name)).unzip();
            let times = grant.terms().map(|terms| terms.times).unwrap_or_default();
            grants.push(json!({
                "id": grant.id, "from": times.from, "until": times.until, "to": to, "role": role, "revoked": grant.revoked.map(instant),
                "verified": is_verified, "approval": grant.approval, "key": key,
            }));
        }
        Ok(
            json!({"name": wallet.name, "phones": Vec::from_iter(phones), "wards": wards, "guardians": guardians, "grants": grants}),
        )
    }
}

//! Answering an ask: pick a role, change it, see what it comes to, and sign. And revoking.

use axum::extract::Path;
use maud::{Markup, html};

use super::page::{Page, Stop, checkbox};
use super::visit::Visit;
use super::words;
use crate::id::Kind;
use crate::idp::scrub;
use crate::idp::store;
use crate::idp::wallet::grants::GRANT;
use crate::idp::wallet::rows::{Ask, Grant, Granting, Wallet};
use crate::policy::wallet::{Group, Names, Operation, Role, Times, minute_of_day};

type Ids = Path<(String, String)>;

async fn pending(visit: &Visit, wallet: &str, id: &str) -> Result<(Wallet, Ask), Stop> {
    let wallet = visit.wallet(wallet).await?;
    let ask = visit.idp.store.row::<Ask>(id).await?.filter(|ask| ask.patient == wallet.person);
    Ok((wallet, ask.ok_or_else(Stop::missing)?))
}

/// The hospital's roles for this kind of person, and those that the patient has made before.
async fn offered(visit: &Visit, ask: &Ask) -> Result<Vec<Group>, Stop> {
    let mut groups = Vec::from_iter(
        visit
            .wallets()?
            .roles
            .group
            .iter()
            .filter(|group| group.offered_to == ask.by.kind)
            .cloned(),
    );
    let (mut earlier, mut own) = (
        Vec::from_iter(
            visit.idp.store.rows::<Grant>(&ask.patient).await?.iter().filter_map(Grant::terms),
        ),
        Vec::<Role>::new(),
    );
    earlier.sort_by_key(|terms| -terms.made);
    for Granting { mut role, .. } in earlier {
        if groups
            .iter()
            .flat_map(|group| &group.role)
            .any(|known| known.name == role.name && known.sections != role.sections)
        {
            role.name.push_str(", changed");
        }
        if groups
            .iter()
            .flat_map(|group| &group.role)
            .chain(&own)
            .all(|known| known.name != role.name)
        {
            own.push(role);
        }
    }
    groups.extend((!own.is_empty()).then(|| Group {
        name: "Roles you have used".into(),
        offered_to: ask.by.kind,
        role: own,
    }));
    Ok(groups)
}

pub(super) async fn choose(Path((wallet, id)): Ids, visit: Visit) -> Page {
    let (wallet, ask) = pending(&visit, &wallet, &id).await?;
    let (groups, path) = (offered(&visit, &ask).await?, wallet.path(&format!("/asks/{}", ask.id)));
    if let Some(role) =
        groups.iter().flat_map(|group| &group.role).find(|role| role.name == visit.field("role"))
    {
        return visit.page(
            &format!("What may {} do?", ask.by.name),
            visit.form(&path, tailor(&visit, role)),
        );
    }
    let content = html! {
        p { (ask.by.in_words()) ", asks for access to the record of " (wallet.name) ", and writes: " q { (ask.reason) } }
        form action=(path) {
            @for group in &groups {
                fieldset {
                    legend { (group.name) }
                    @for role in &group.role {
                        label.choice { input type="radio" name="role" value=(role.name) required; span { (role.name) small { (role.about) } } }
                    }
                }
            }
            button { "Next: what it opens" }
        }
        (visit.form(&format!("{path}/decline"), html! { button.plain { "Decline" } }))
    };
    visit.page("Pick a role", content)
}

fn tailor(visit: &Visit, role: &Role) -> Markup {
    let sections = words::in_order(visit.idp.policies.sections.names());
    let boxes = |operation: Operation| {
        let given = role.gives(operation);
        html! { fieldset.columns { legend { (words::operation(operation)) } @for name in &sections { (checkbox(operation.name(), name, given.contains(*name), words::section(name))) } } }
    };
    html! {
        label { "The name of this role" input name="name" value=(role.name) required maxlength="60"; }
        p.quiet { "“The whole record” opens every part, whatever else is ticked." }
        (boxes(Operation::Read))
        @for operation in Operation::ALL.into_iter().skip(1) {
            details open[!role.gives(operation).is_empty()] { summary { "Also: " (words::operation(operation).to_lowercase()) } (boxes(operation)) }
        }
        details {
            summary { "Only at certain times" }
            div.columns {
                label { "First day" input type="date" name="from"; }
                label { "Last day" input type="date" name="until"; }
                label { "Each day from" input type="time" name="start"; }
                label { "Each day until" input type="time" name="end"; }
            }
        }
        button { "Next: check and sign" }
    }
}

/// The sections that are ticked under this name.
pub(super) fn ticked(visit: &Visit, name: &str) -> Names {
    visit
        .fields(name)
        .filter(|section| visit.idp.policies.sections.has(section))
        .map(Into::into)
        .collect()
}

fn role_in(visit: &Visit) -> Result<Role, Stop> {
    let given =
        Operation::ALL.into_iter().map(|operation| (operation, ticked(visit, operation.name())));
    let (name, sections) =
        (visit.field("name").trim(), given.filter(|(_, names)| !names.is_empty()).collect());
    let role = Role {
        name: scrub(name, &visit.idp.federation.systems, &[]),
        about: String::new(),
        sections,
    };
    if !(1..=60).contains(&name.chars().count()) || name.contains(char::is_control) {
        Err(Stop::invalid("The role needs a name, of up to 60 letters."))
    } else if role.sections.is_empty() {
        Err(Stop::invalid("Tick at least one part of the record."))
    } else {
        Ok(role)
    }
}

fn times_in(visit: &Visit) -> Result<Times, Stop> {
    let given = |name| Some(visit.field(name).trim()).filter(|text| !text.is_empty());
    let day = |name| {
        given(name)
            .map(|text| text.parse::<jiff::civil::Date>().map(|day| day.to_string()))
            .transpose()
    };
    let minute = |name| given(name).map(|text| text.parse().map(minute_of_day)).transpose();
    let (Ok(from), Ok(until), Ok(start), Ok(end)) =
        (day("from"), day("until"), minute("start"), minute("end"))
    else {
        return Err(Stop::invalid("A day looks like 2040-12-31, and a time like 18:30."));
    };
    let times = Times { from, until, hours: start.zip(end) };
    if start.is_some() != end.is_some() || (start.is_some() && start == end) {
        Err(Stop::invalid("Give two different times of day, or neither."))
    } else if times.have_ended(&visit.clock())
        || (times.until.is_some() && times.until < times.from)
    {
        Err(Stop::invalid("The last day must not be past, or before the first."))
    } else {
        Ok(times)
    }
}

pub(super) async fn review(Path((wallet, id)): Ids, visit: Visit) -> Page {
    let (wallet, Ask { id, theirs, patient, by, .. }) = pending(&visit, &wallet, &id).await?;
    let (origin, signer) = (visit.wallets()?.origin.to_string(), visit.on_phone()?.person.clone());
    let terms = Granting {
        format: 1,
        id,
        theirs,
        origin,
        patient,
        signer,
        to: by,
        role: role_in(&visit)?,
        times: times_in(&visit)?,
        made: visit.call.now,
    };
    let content = html! {
        div.card { p { (terms.to.in_words()) ", gets this access to the record of " (wallet.name) ":" } (visit.terms(&terms.role, &terms.times)) }
        p { "You can revoke it at any time." @if terms.to.kind == Kind::Patient && terms.to.context != visit.idp.context.name { " " (terms.to.context) " will learn that there is a record of " (wallet.name) " at " (visit.idp.context.name) "." } }
        (visit.approval_form(&wallet.path("/grants"), GRANT, &serde_json::json!(terms).to_string(), "Grant with your passkey")?)
        p { a href=(wallet.path("")) { "Not now" } }
    };
    visit.page("Check and sign", content)
}

pub(super) async fn grant(Path(id): Path<String>, visit: Visit) -> Page {
    let (wallet, approval) = (visit.wallet(&id).await?, visit.approved_by_self(GRANT).await?);
    let terms = serde_json::from_str::<Granting>(&approval.content)
        .ok()
        .filter(|terms| terms.patient == wallet.person)
        .ok_or_else(Stop::missing)?;
    let (mut record, untold) = terms.news(store::Kind::Grant, &visit.call);
    record.statement = serde_json::to_string(&approval).ok();
    let grant = visit.idp.store.write(move |mut change| {
        Box::pin(async move {
            let Some(ask) = change.read().row::<Ask>(&terms.id).await? else { return Ok(None) };
            change.remove(&ask).await?;
            change.append(&record).await?;
            change
                .put(&Grant {
                    id: terms.id,
                    patient: terms.patient,
                    approval,
                    revoked: None,
                    untold,
                })
                .await
                .map(Some)
        })
    });
    grant.await?.map(|()| wallet.show()).ok_or_else(Stop::missing)
}

pub(super) async fn decline(Path((wallet, id)): Ids, visit: Visit) -> Page {
    let (wallet, ask) = pending(&visit, &wallet, &id).await?;
    Ok(visit.idp.store.remove(ask).await.map(|()| wallet.show())?)
}

pub(super) async fn revoke(Path((wallet, id)): Ids, visit: Visit) -> Page {
    let wallet = visit.wallet(&wallet).await?;
    let (patient, call) = (wallet.person.clone(), visit.call);
    let revoke = visit.idp.store.write(move |mut change| {
        Box::pin(async move { change.revoke_grants(&patient, &call, |terms| terms.id == id).await })
    });
    revoke.await?.then(|| wallet.show()).ok_or_else(Stop::missing)
}

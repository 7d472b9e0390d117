//! Makes of a caller's write the one that the repository gets, or refuses it.

use http::{Method, StatusCode, header};
use std::collections::{BTreeMap, BTreeSet};

use super::exchange::{Exchange, Fetched};
use super::headers::lists_tag;
use crate::fhir::request::{Action, Rejected, Subject, Verb, Write};
use crate::fhir::rewrite::{Inbound, Links, Own, restore};
use crate::fhir::schema::Holds;
use crate::fhir::tree::{self, Edits, Node, Tree};
use crate::fhir::url;
use crate::gateway::forward::Forward;
use crate::gateway::parse::setting;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::Next;

/// How many of the patient's resources one request may newly refer to. Each costs a read.
const MAX_LINKS: usize = 500;

/// What is to be done for one write.
pub(super) enum Prepared {
    Send(Outgoing),
    /// A conditional create has found its resource.
    Exists(Fetched),
    /// A conditional delete has found nothing.
    Nothing,
}

pub(super) struct Outgoing {
    pub(super) method: Method,
    /// In the target's IDs, with no leading slash.
    pub(super) url: String,
    pub(super) resource: Option<String>,
    pub(super) if_match: Option<String>,
    pub(super) if_none_exist: Option<String>,
    pub(super) full_url: Option<String>,
    /// An update that is sent as a conditional create, and is lost unless that creates.
    pub(super) must_create: bool,
}

/// The resource that a write is about, as it is now, in JSON.
struct Current {
    id: String,
    fetched: Fetched,
}

fn forbidden(message: &str) -> Refusal {
    Refusal::new(StatusCode::FORBIDDEN, message)
}

impl<N: Next<Forward>> Exchange<N> {
    /// Checks every write before any is made.
    pub(super) async fn prepare(&mut self, writes: &[Write]) -> Result<Vec<Prepared>, Refusal> {
        // Where each `fullUrl` leads: to a resource that exists, or to one that is to be created.
        let (mut located, mut existing, mut unborn, mut paths) =
            (Vec::new(), BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
        for write in writes {
            let current = self.locate(write).await?;
            let path =
                current.as_ref().map(|current| format!("{}/{}", write.of_type.name, current.id));
            let condition = || match &write.subject {
                Subject::Matching(search) => Some(search.url(&self.granted.names(), &[])),
                _ => None,
            };
            if !matches!(write.verb, Verb::Create(_))
                && path.clone().or_else(condition).is_some_and(|path| !paths.insert(path))
            {
                return Err(Refusal::invalid("a transaction may write each resource once"));
            }
            let patient = format!("Patient/{}", self.crossing.patient_at_caller.id.as_str());
            match (write.full_url.clone().filter(|url| url.starts_with("urn:")), path) {
                (Some(url), Some(path)) => drop(
                    existing
                        .insert(url, if write.of_type.name == "Patient" { patient } else { path }),
                ),
                (Some(url), None) if !matches!(write.verb, Verb::Delete) => _ = unborn.insert(url),
                _ => {}
            }
            located.push(current);
        }
        let (granted, gateway) = (self.granted.clone(), self.gateway.clone());
        let parsed = granted.parsed();
        let named = parsed.request.named.iter().zip(&granted.issued().named);
        let access = &granted.resolved().access;
        let own = Own {
            requester: (&access.requester, &granted.issued().requester),
            record_numbers: &access.record_numbers,
        };
        let inbound = Inbound::new(
            &self.crossing,
            &setting(&gateway, &parsed.routed, &parsed.public_base),
            &own,
            named,
            unborn,
        );

        let (mut prepared, mut links) = (Vec::new(), Links::new());
        for (write, current) in writes.iter().zip(located) {
            prepared.push(self.prepare_one(write, current, &inbound, &existing, &mut links).await?);
        }
        self.check_links(links).await?;
        Ok(prepared)
    }

    /// An id that names nothing is refused as another patient's is: to create it would tell the two apart.
    async fn locate(&mut self, write: &Write) -> Result<Option<Current>, Refusal> {
        let id = match &write.subject {
            Subject::New => return Ok(None),
            Subject::Instance(instance) => instance.id(&self.granted.names()),
            Subject::Matching(search) => {
                let mut page = self.gather(search, Some(1), None).await?;
                if page.next.is_some() {
                    return Err(Refusal::new(
                        StatusCode::PRECONDITION_FAILED,
                        "the condition matches more than one resource",
                    ));
                }
                let Some(found) = page.entries.pop() else { return Ok(None) };
                found.id
            }
        };
        let (head, content) = self.admitted(write.of_type.name, &id).await?.into_parts();
        Ok(Some(Current {
            id,
            fetched: Fetched::from_parts(head, tree::as_json(content, self.limits().nesting)?),
        }))
    }

    async fn prepare_one(
        &mut self,
        write: &Write,
        current: Option<Current>,
        inbound: &Inbound,
        existing: &BTreeMap<String, String>,
        links: &mut Links,
    ) -> Result<Prepared, Refusal> {
        let (type_name, nesting) = (write.of_type.name, self.limits().nesting);
        let mut outgoing = Outgoing {
            method: Method::POST,
            url: type_name.into(),
            resource: None,
            if_match: None,
            if_none_exist: None,
            full_url: None,
            must_create: false,
        };
        let current = match (&write.verb, current) {
            (Verb::Create(_), Some(current)) => return Ok(Prepared::Exists(current.fetched)),
            (Verb::Delete, None) => return Ok(Prepared::Nothing),
            (Verb::Patch(_), None) => return Err(Refusal::refused()),
            (Verb::Update(_), None) if write.if_match.is_some() => return Err(has_changed()),
            (Verb::Create(text) | Verb::Update(text), None) => {
                outgoing.must_create = matches!(write.verb, Verb::Update(_));
                if outgoing.must_create
                    && Tree::parse(text.as_bytes(), nesting)
                        .is_ok_and(|sent| sent.root().child("id").is_some())
                {
                    return Err(Refusal::invalid(
                        "nothing matches the condition, and the repository chooses a new resource's id; leave `id` out",
                    ));
                }
                outgoing.resource = Some(self.translated(text, None, inbound, existing, links)?);
                outgoing.full_url = write.full_url.clone().filter(|url| url.starts_with("urn:"));
                // Asked again of the repository, in case another create has come between.
                if let Subject::Matching(search) = &write.subject {
                    outgoing.if_none_exist = search
                        .url(&self.granted.names(), &[])
                        .split_once('?')
                        .map(|(_, query)| query.into());
                }
                return Ok(Prepared::Send(outgoing));
            }
            (_, Some(current)) => current,
        };

        let stored = Tree::parse(current.fetched.body(), nesting)?;
        if self.crossing.is_shared_with_others(stored.root()) {
            return Err(forbidden("the resource is another patient's as well"));
        }
        // What was checked is what must be replaced.
        let from_meta =
            || Some(format!("W/\"{}\"", stored.root().child("meta")?.text("versionId")?));
        outgoing.if_match = current
            .fetched
            .headers()
            .get(header::ETAG)
            .and_then(|tag| tag.to_str().ok())
            .map(Into::into)
            .or_else(from_meta);
        if write.if_match.as_ref().is_some_and(|wanted| {
            !outgoing.if_match.as_ref().is_some_and(|tag| lists_tag(wanted, tag))
        }) {
            return Err(has_changed());
        }
        outgoing.url = format!("{type_name}/{}", url::segment(&current.id));
        if matches!(write.verb, Verb::Delete) {
            self.check_labels(Some(stored.root()), None)?;
            return Ok(Prepared::Send(Outgoing { method: Method::DELETE, ..outgoing }));
        }

        let (survey, mut view) = (self.crossing.survey([stored.root()]), Edits::default());
        self.translate(&survey).await?;
        self.crossing.rewriter(&survey).rewrite(stored.root(), &mut view);
        let sent = match &write.verb {
            Verb::Patch(patch) => {
                patch.apply(stored.write(&view), nesting, self.limits().resource_bytes)?
            }
            Verb::Create(text) | Verb::Update(text) => text.clone(),
            Verb::Delete => String::new(),
        };
        let resource =
            self.translated(&sent, Some((stored.root(), &view)), inbound, existing, links)?;
        Ok(Prepared::Send(Outgoing { method: Method::PUT, resource: Some(resource), ..outgoing }))
    }

    /// What the caller sent, in the target's IDs, with what it could not see put back.
    fn translated(
        &self,
        sent: &str,
        stored: Option<(Node<'_>, &Edits)>,
        inbound: &Inbound,
        existing: &BTreeMap<String, String>,
        links: &mut Links,
    ) -> Result<String, Refusal> {
        let parse = |text| Tree::parse(text, self.limits().nesting).map_err(Rejected::unreadable);
        let sent = with_references_resolved(&parse(sent.as_bytes())?, existing);
        let (sent, mut edits) = (parse(sent.as_bytes())?, Edits::default());
        match stored {
            Some((stored, view)) => {
                let id_as_read = stored.child("id").map(|id| id.to_text(view));
                let is_same = sent
                    .root()
                    .child("id")
                    .is_none_or(|id| serde_json::to_string(&id.value()).ok() == id_as_read);
                if sent.root().type_name() != stored.type_name() || !is_same {
                    return Err(Refusal::invalid("a write cannot change a resource's type or id"));
                }
                restore(stored, view, sent.root(), &mut edits)?;
                if sent.root().child("id").is_none() {
                    edits.add(sent.root(), "id", stored.text("id").unwrap_or_default());
                }
            }
            None => edits.remove_all(sent.root(), "id"),
        }
        links.extend(inbound.rewrite(sent.root(), &mut edits)?);
        let resource = sent.write(&edits);

        let result = parse(resource.as_bytes())?;
        if !self.crossing.admits(result.root()) {
            return Err(forbidden(
                "the resource must be about the token's patient, and within the grant",
            ));
        }
        self.check_labels(stored.map(|(stored, _)| stored), Some(result.root()))?;
        Ok(resource)
    }

    fn check_labels(
        &self,
        before: Option<Node<'_>>,
        after: Option<Node<'_>>,
    ) -> Result<(), Refusal> {
        let labels = |resource: Option<Node<'_>>| -> BTreeSet<_> {
            let codings =
                resource.into_iter().flat_map(|resource| resource.at_path("meta.security"));
            codings
                .map(|label| ["system", "code"].map(|name| label.text(name).map(String::from)))
                .collect()
        };
        let may_label = self.granted.issued().grant.actions.contains(&Action::Label);
        if may_label || labels(before) == labels(after) {
            Ok(())
        } else {
            Err(forbidden(
                "the grant does not allow a security label to be set, changed or removed",
            ))
        }
    }

    /// A link to another patient's Binary or Encounter would open it to a read or a chain.
    async fn check_links(&mut self, links: Links) -> Result<(), Refusal> {
        if links.len() > MAX_LINKS {
            return Err(Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format_args!("a request may newly refer to at most {MAX_LINKS} resources"),
            ));
        }
        for (type_name, id) in links {
            let is_own = match type_name {
                "Binary" => self.is_attached(&id).await?,
                _ => self.admitted(type_name, &id).await.map(|_| true).or_else(|refusal| {
                    if refusal.status == StatusCode::FORBIDDEN { Ok(false) } else { Err(refusal) }
                })?,
            };
            if !is_own {
                return Err(forbidden(&format!(
                    "the resource refers to a {type_name} that is not in the patient's record, or not granted"
                )));
            }
        }
        Ok(())
    }
}

fn has_changed() -> Refusal {
    Refusal::new(
        StatusCode::PRECONDITION_FAILED,
        "the resource is not at the version in `If-Match`",
    )
}

fn with_references_resolved(resource: &Tree<'_>, existing: &BTreeMap<String, String>) -> String {
    let mut edits = Edits::default();
    for literal in resource
        .root()
        .descendants()
        .filter(|node| node.holds() == Holds::Reference)
        .filter_map(|node| node.child("reference"))
    {
        if let Some(path) = literal.value().and_then(|url| existing.get(&*url)) {
            edits.replace(literal, path.as_str());
        }
    }
    resource.write(&edits)
}

//! Writing and reading the assertion.

use super::signature::{Issuer, SamlKey, Verified, verify};
use super::{SAML, SLEEPYHEAD, TRANSIENT, new_id};
use crate::fhir::time::{instant, span};
use crate::policy::purpose::Seconds;
use crate::policy::sleepyhead::{Credential, Privilege, Severity};
use crate::protocol::xml::{self, Element, escape};
use crate::protocol::{CLOCK_SKEW, Time};

const PERSISTENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent";
const SEALED: &str = "urn:crossward:nameid-format:sealed";

#[derive(Clone, PartialEq)]
pub(crate) enum NameId {
    /// A local ID of the audience's.
    Persistent(String),
    /// An envelope that only the audience's IdP can open.
    Sealed(String),
    /// Good for this assertion alone.
    Transient(String),
}

/// Its credential names contexts by their reference URIs.
#[derive(PartialEq)]
pub(crate) struct Assertion {
    pub(crate) issuer: String,
    pub(crate) credential_id: String,
    pub(crate) credential: Credential<NameId>,
}

/// For whom an assertion is made.
pub(crate) struct Reply<'a> {
    pub(crate) audience: &'a str,
    /// The ID of the AuthnRequest, if it answers one.
    pub(crate) in_response_to: Option<&'a str>,
    /// Until when it may be taken in. The credential's own expiry is a condition.
    pub(crate) until: Time,
}

fn elements<'t>(name: &str, texts: impl IntoIterator<Item = &'t String>) -> String {
    texts.into_iter().map(|text| format!("<del:{name}>{}</del:{name}>", escape(text))).collect()
}

fn optional(name: &str, value: Option<impl AsRef<str>>) -> String {
    value.map(|value| format!(r#" {name}="{}""#, escape(value.as_ref()))).unwrap_or_default()
}

impl Assertion {
    pub(crate) fn sign(&self, key: &SamlKey, reply: &Reply<'_>, now: Time) -> Option<String> {
        let (id, now, credential, audience) =
            (new_id(), instant(now), &self.credential, escape(reply.audience));
        let (format, name) = match &credential.patient {
            NameId::Persistent(name) => (PERSISTENT, name),
            NameId::Sealed(name) => (SEALED, name),
            NameId::Transient(name) => (TRANSIENT, name),
        };
        let filter = |privilege: &Privilege| {
            let (event, severity, purpose) = (
                escape(&privilege.event),
                privilege.min_severity.name(),
                escape(&privilege.purpose),
            );
            let sections = elements("Section", &privilege.sections);
            format!(
                r#"<del:EventFilter Event="{event}" MinSeverity="{severity}" Purpose="{purpose}">{sections}</del:EventFilter>"#
            )
        };
        let head = format!(
            r#"<saml:Assertion xmlns:saml="{SAML}" ID="{id}" Version="2.0" IssueInstant="{now}"><saml:Issuer>{}</saml:Issuer>"#,
            escape(&self.issuer)
        );
        let lines = [
            format!(
                r#"<saml:Subject><saml:NameID Format="{format}" SPNameQualifier="{audience}">{}</saml:NameID>"#,
                escape(name)
            ),
            r#"<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer">"#.into(),
            format!(
                r#"<saml:SubjectConfirmationData NotOnOrAfter="{}"{}/>"#,
                instant(reply.until),
                optional("InResponseTo", reply.in_response_to)
            ),
            "</saml:SubjectConfirmation></saml:Subject>".into(),
            format!(
                "<saml:Conditions{}>",
                optional("NotOnOrAfter", credential.expiry().map(instant))
            ),
            format!(
                "<saml:AudienceRestriction><saml:Audience>{audience}</saml:Audience></saml:AudienceRestriction>"
            ),
        ];
        let terms = [
            credential.privilege.iter().map(filter).collect(),
            elements("TrustedEventSource", &credential.trusted_sources),
            elements("EntityMedicalRepository", &credential.repositories),
        ]
        .join("\n");
        let rest = match reply.in_response_to {
            None => format!(
                r#"<saml:Condition xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:del="{SLEEPYHEAD}" xsi:type="del:DelegationRestrictionType" CredentialID="{}"{}>{terms}</saml:Condition></saml:Conditions>"#,
                escape(&self.credential_id),
                optional(
                    "LongestWaking",
                    credential.longest_waking.map(|longest| format!("PT{}S", longest.0))
                ),
            ),
            // A service provider must refuse a condition that it does not know, so it gets an attribute. The
            // patient has not signed in, and the statement that a response must have says as much.
            Some(_) => format!(
                r#"</saml:Conditions>
<saml:AuthnStatement AuthnInstant="{now}"><saml:AuthnContext><saml:AuthnContextClassRef>urn:oasis:names:tc:SAML:2.0:ac:classes:unspecified</saml:AuthnContextClassRef></saml:AuthnContext></saml:AuthnStatement>
<saml:AttributeStatement><saml:Attribute Name="{SLEEPYHEAD}" NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:uri"><saml:AttributeValue xmlns:del="{SLEEPYHEAD}">{terms}</saml:AttributeValue></saml:Attribute></saml:AttributeStatement>"#
            ),
        };
        key.sign(&id, &head, &format!("\n{}\n{}</saml:Assertion>", lines.join("\n"), rest))
    }

    /// An assertion that one of these issuers has made for this audience.
    pub(crate) fn read(
        text: &str,
        issuers: &[&Issuer],
        audience: &str,
        now: Time,
    ) -> Result<Self, String> {
        let document = xml::parse(text)?;
        Self::of(verify(Element::root(&document), issuers)?, audience, now)
    }

    fn of(Verified(root): Verified<'_>, audience: &str, now: Time) -> Result<Self, String> {
        let (subject, conditions) = (root.one(SAML, "Subject")?, root.one(SAML, "Conditions")?);
        let confirmations = subject
            .all(SAML, "SubjectConfirmation")
            .into_iter()
            .flat_map(|one| one.all(SAML, "SubjectConfirmationData"));
        confirmations.chain([conditions]).try_for_each(|element| check_time(element, now))?;
        let name = subject.one(SAML, "NameID")?;
        let patient = match name.attribute("Format") {
            Some(PERSISTENT) => NameId::Persistent(name.text()),
            Some(SEALED) => NameId::Sealed(name.text()),
            _ => return Err("its NameID must be persistent, or sealed for this context; a transient one names nobody".into()),
        };
        let (audiences, own) =
            (conditions.all(SAML, "AudienceRestriction"), conditions.one(SAML, "Condition")?);
        if audiences.is_empty()
            || !audiences
                .iter()
                .all(|one| one.all(SAML, "Audience").iter().any(|name| name.text() == audience))
        {
            return Err("this context is not its audience".into());
        }
        let [filters, sources, repositories] =
            ["EventFilter", "TrustedEventSource", "EntityMedicalRepository"]
                .map(|name| own.all(SLEEPYHEAD, name));
        // SAML has an assertion with a condition that is not understood be of unknown validity.
        if root.attribute("Version") != Some("2.0")
            || conditions.children().count() != audiences.len() + 1
            || own.has_only(&["CredentialID", "LongestWaking"])?.children().count()
                != filters.len() + sources.len() + repositories.len()
        {
            return Err("it has a version or a condition that is not understood".into());
        }
        Ok(Self {
            issuer: root.one(SAML, "Issuer")?.text(),
            credential_id: own
                .attribute("CredentialID")
                .map_or_else(|| root.required("ID"), Ok)?
                .into(),
            credential: Credential {
                patient,
                trusted_sources: sources.into_iter().map(Element::text).collect(),
                repositories: repositories.into_iter().map(Element::text).collect(),
                longest_waking: own
                    .attribute("LongestWaking")
                    .map(|text| Seconds::try_from(text.to_owned()))
                    .transpose()?,
                expires: conditions.attribute("NotOnOrAfter").map(Into::into),
                privilege: filters.into_iter().map(privilege).collect::<Result<_, _>>()?,
            },
        })
    }
}

fn check_time(element: Element<'_>, now: Time) -> Result<(), String> {
    let at = |name| {
        element
            .attribute(name)
            .map(|text| {
                span(text).map(|span| span.start).ok_or(format!("its {name} is not a time"))
            })
            .transpose()
    };
    if at("NotBefore")?.is_some_and(|start| now + CLOCK_SKEW < start)
        || at("NotOnOrAfter")?.is_some_and(|end| end <= now)
    {
        return Err("it has expired, or is not valid yet".into());
    }
    Ok(())
}

fn privilege(filter: Element<'_>) -> Result<Privilege, String> {
    let sections =
        filter.has_only(&["Event", "MinSeverity", "Purpose"])?.all(SLEEPYHEAD, "Section");
    if filter.children().count() != sections.len() {
        return Err("an <EventFilter> holds only <Section>s".into());
    }
    Ok(Privilege {
        event: filter.required("Event")?.into(),
        min_severity: Severity::named(filter.required("MinSeverity")?)?,
        purpose: filter.required("Purpose")?.into(),
        sections: sections.into_iter().map(Element::text).collect(),
    })
}

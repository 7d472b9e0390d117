//! The Authentication Request protocol, over the SOAP binding, and the metadata that tells of it.

use super::{Issuer, PROTOCOL, SAML, TRANSIENT, new_id};
use crate::fhir::time::{instant, span};
use crate::protocol::Time;
use crate::protocol::xml::{self, Element, escape};

const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const STATUS: &str = "urn:oasis:names:tc:SAML:2.0:status:";
const FRESH: Time = 300;

/// TLS has authenticated its sender, so any signature on it is not looked at.
pub(crate) struct AuthnRequest {
    pub(crate) id: String,
    pub(crate) issuer: String,
    /// The id of the event that woke the credential.
    pub(crate) subject: String,
    /// The status with which it must be refused, whatever it names.
    pub(crate) flaw: Option<&'static str>,
    is_in_soap: bool,
}

impl AuthnRequest {
    /// In a SOAP envelope, or bare.
    pub(crate) fn read(text: &str, now: Time) -> Result<Self, String> {
        let document = xml::parse(text)?;
        let (root, is_in_soap) =
            (Element::root(&document), Element::root(&document).is(SOAP, "Envelope"));
        let request =
            if is_in_soap { root.one(SOAP, "Body")?.one(PROTOCOL, "AuthnRequest")? } else { root };
        let id = request.attribute("ID").filter(|id| {
            id.len() <= 256
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        });
        let id = id.filter(|_| {
            request.is(PROTOCOL, "AuthnRequest") && request.attribute("Version") == Some("2.0")
        });
        let is_fresh = span(request.required("IssueInstant")?)
            .is_some_and(|issued| (issued.start - now).abs() <= FRESH);
        let wants_other = request.all(PROTOCOL, "NameIDPolicy").iter().any(|policy| {
            policy
                .attribute("Format")
                .is_some_and(|format| format != TRANSIENT && !format.ends_with(":unspecified"))
        });
        Ok(Self {
            id: id.ok_or("it must be a SAML 2.0 <AuthnRequest> with a plain ID")?.into(),
            issuer: request.one(SAML, "Issuer")?.text(),
            subject: request.one(SAML, "Subject")?.one(SAML, "NameID")?.text(),
            flaw: wants_other
                .then_some("InvalidNameIDPolicy")
                .or((!is_fresh).then_some("RequestDenied")),
            is_in_soap,
        })
    }

    /// The response with these signed assertions. With none, it refuses, in one way for whatever was named.
    pub(crate) fn answer(&self, issuer: &str, assertions: &[String], now: Time) -> String {
        let status = match assertions {
            [] => format!(
                r#"<samlp:StatusCode Value="{STATUS}Requester"><samlp:StatusCode Value="{STATUS}{}"/></samlp:StatusCode>"#,
                self.flaw.unwrap_or("RequestDenied")
            ),
            _ => format!(r#"<samlp:StatusCode Value="{STATUS}Success"/>"#),
        };
        let response = format!(
            r#"<samlp:Response xmlns:samlp="{PROTOCOL}" xmlns:saml="{SAML}" ID="{}" InResponseTo="{}" Version="2.0" IssueInstant="{}"><saml:Issuer>{}</saml:Issuer><samlp:Status>{status}</samlp:Status>{}</samlp:Response>"#,
            new_id(),
            self.id,
            instant(now),
            escape(issuer),
            assertions.concat(),
        );
        if self.is_in_soap {
            format!(r#"<s:Envelope xmlns:s="{SOAP}"><s:Body>{response}</s:Body></s:Envelope>"#)
        } else {
            response
        }
    }
}

/// `location` is where AuthnRequests go.
pub(crate) fn metadata(issuer: &Issuer, location: &str) -> String {
    format!(
        r#"<md:EntityDescriptor xmlns:md="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{}">
  <md:IDPSSODescriptor protocolSupportEnumeration="{PROTOCOL}">
    <md:KeyDescriptor use="signing">{}</md:KeyDescriptor>
    <md:NameIDFormat>{TRANSIENT}</md:NameIDFormat>
    <md:SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:SOAP" Location="{}"/>
  </md:IDPSSODescriptor>
</md:EntityDescriptor>
"#,
        escape(&issuer.entity_id),
        issuer.key_info(),
        escape(location),
    )
}

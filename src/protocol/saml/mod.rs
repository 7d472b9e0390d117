//! A sleepyhead credential in SAML 2.0. `config/sleepyhead.xsd` is the schema of its condition.

mod assertion;
mod request;
mod signature;
#[cfg(test)]
mod tests;

pub(crate) use assertion::{Assertion, NameId, Reply};
pub(crate) use request::{AuthnRequest, metadata};
pub(crate) use signature::{Issuer, SamlKey};

pub(crate) const SCHEMA: &str = include_str!("../../../config/sleepyhead.xsd");

const SAML: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
const PROTOCOL: &str = "urn:oasis:names:tc:SAML:2.0:protocol";
const SLEEPYHEAD: &str = "urn:crossward:sleepyhead:1";
const TRANSIENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient";

/// An `xs:ID` with the 128 random bits or more that SAML asks for.
pub(crate) fn new_id() -> String {
    format!("_{}", data_encoding::HEXLOWER.encode(super::keys::random::<20>().as_slice()))
}

//! What carries events and credentials: SIP and SAML.

use rsipstack::sip::SipMessage;
use std::sync::LazyLock;

use crate::fixtures::tampered;
use crate::policy::sleepyhead::Credential;
use crate::protocol::saml::{Assertion, AuthnRequest, Issuer, NameId, Reply, SamlKey};
use crate::protocol::sip::{Agent, Frame, Step, next_frame};

const NOW: i64 = 1_800_000_000;

/// The messages of a stream that comes in pieces of this size, up to its first fault.
fn messages(stream: &[u8], size: usize) -> Vec<SipMessage> {
    let (mut buffer, mut found) = (Vec::new(), Vec::new());
    for piece in stream.chunks(size) {
        buffer.extend_from_slice(piece);
        loop {
            match next_frame(&mut buffer) {
                Ok(Some(Frame::Message(message))) => found.push(*message),
                Ok(Some(Frame::Ping)) => {}
                Ok(None) => break,
                Err(_) => return found,
            }
        }
    }
    found
}

/// The first byte says how the stream is cut.
pub fn sip(data: &[u8]) {
    let Some((size, stream)) = data.split_first() else { return };
    let whole = messages(stream, usize::MAX);
    assert!(whole == messages(stream, usize::from(*size) + 1));
    let mut agent = Agent::new("idp.test");
    for (message, now) in whole.into_iter().zip(NOW..) {
        let answers = agent.receive(message, now).into_iter().filter_map(|step| match step {
            Step::Send(message) => Some(message),
            Step::Relay(..) => None,
        });
        let answers: Vec<_> = answers.collect();
        agent.offer("accident", "<event/>");
        for sent in answers.into_iter().chain(agent.due(now)) {
            assert_eq!(messages(&sent.to_bytes(), usize::MAX).len(), 1);
        }
    }
}

static GENUINE: LazyLock<(SamlKey, Assertion, String)> = LazyLock::new(|| {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&pair).unwrap().pem();
    let key =
        SamlKey::new(Issuer::new("urn:a", &certificate).unwrap(), &pair.serialize_pem()).unwrap();
    let credential: Credential<String> =
        toml::from_str(include_str!("../../config/credential.toml")).unwrap();
    let credential = credential.of(NameId::Persistent("alice".into()));
    let assertion = Assertion { issuer: "urn:a".into(), credential_id: "c".into(), credential };
    let text = assertion
        .sign(&key, &Reply { audience: "urn:b", in_response_to: None, until: NOW + 60 }, NOW)
        .unwrap();
    assert!(Assertion::read(&text, &[&key.issuer], "urn:b", NOW).is_ok());
    (key, assertion, text)
});

/// The input is tried as changes to a genuine assertion, as an insertion into it, and as an AuthnRequest.
pub fn saml(data: &[u8]) {
    let ((key, genuine, text), input) = (&*GENUINE, String::from_utf8_lossy(data));
    let at = data.iter().map(|byte| usize::from(*byte)).sum::<usize>() % text.len();
    let (before, after) = text.split_at(at);
    for changed in [tampered(text, data), format!("{before}{input}{after}")] {
        if let Ok(read) = Assertion::read(&changed, &[&key.issuer], "urn:b", NOW) {
            assert!(read == *genuine);
        }
    }
    if let Ok(request) = AuthnRequest::read(&input, NOW) {
        assert!(uppsala::parse(&request.answer("urn:a", &[], NOW)).is_ok());
    }
}

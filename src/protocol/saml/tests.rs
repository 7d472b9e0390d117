use std::sync::LazyLock;

use super::*;
use crate::policy::sleepyhead::Credential;

const NOW: i64 = 1_800_000_000;

fn new_key() -> SamlKey {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap().pem();
    SamlKey::new(Issuer::new("urn:a", &certificate).unwrap(), &key.serialize_pem()).unwrap()
}

static KEY: LazyLock<SamlKey> = LazyLock::new(new_key);

fn assertion(patient: NameId) -> Assertion {
    let text = include_str!("../../../config/credential.toml")
        .replace("# longest", "longest")
        .replace("# expires", "expires");
    let credential = toml::from_str::<Credential<String>>(&text).unwrap().of(patient);
    Assertion { issuer: "urn:a".into(), credential_id: "c<&\"".into(), credential }
}

fn signed(key: &SamlKey, patient: NameId) -> String {
    assertion(patient)
        .sign(key, &Reply { audience: "urn:b", in_response_to: None, until: NOW + 60 }, NOW)
        .unwrap()
}

fn alice() -> NameId {
    NameId::Persistent("alice".into())
}

fn read(text: &str) -> Result<Assertion, String> {
    Assertion::read(text, &[&KEY.issuer], "urn:b", NOW)
}

/// The text before the signature, the signature, and the text after it.
fn parts(text: &str) -> [&str; 3] {
    let (before, rest) = text.split_at(text.find("<ds:Signature").unwrap());
    let (signature, after) = rest.split_at(rest.find("</ds:Signature>").unwrap() + 15);
    [before, signature, after]
}

#[test]
fn an_assertion_reads_back_as_it_was_whatever_no_signature_covers() {
    let text = signed(&KEY, alice());
    let planted = r#"<saml:Subject><saml:NameID>bob</saml:NameID></saml:Subject></ds:KeyInfo>"#;
    for same in [
        text.clone(),
        text.replace(">alice<", ">al<!-- x -->ice<"),
        text.replace("</ds:KeyInfo>", planted),
    ] {
        assert!(read(&same).unwrap() == assertion(alice()));
    }
}

#[test]
fn an_altered_or_wrapped_assertion_is_refused() {
    let text = signed(&KEY, alice());
    let [before, signature, after] = parts(&text);
    let (forged, unsigned) = (after.replace(">alice<", ">bob<"), format!("{before}{after}"));
    let with_new_id = before.replace("ID=\"_", "ID=\"_x");
    let inside_signature =
        |element: &str| signature.replace("</ds:KeyInfo>", &format!("{element}</ds:KeyInfo>"));
    for (changed, cause) in [
        (text.replace(">trauma<", ">all<"), "altered"),
        (signed(&new_key(), alice()), "altered"),
        (text.replace(">urn:a<", ">urn:c<"), "issuer is not among"),
        (unsigned.clone(), "one <Signature>"),
        (format!("<w>{text}</w>"), "its root"),
        (format!("{with_new_id}<saml:Advice>{text}</saml:Advice>{forged}"), "one <Signature>"),
        (format!("{with_new_id}{signature}{unsigned}{forged}"), "over the whole assertion"),
        (format!("{before}{signature}{unsigned}{forged}"), "altered"),
        (format!("{before}{}{forged}", inside_signature(&unsigned)), "altered"),
        (format!("{before}{}{forged}", inside_signature(&text)), "over the whole assertion"),
        (text.replace("xmldsig#enveloped-signature", "xmldsig#base64"), "over the whole assertion"),
        (text.replace("rsa-sha256", "hmac-sha256"), "RSA or ECDSA"),
        (format!("<!DOCTYPE x [<!ENTITY e 'x'>]>{text}"), "DTD"),
    ] {
        let error = read(&changed).err().unwrap();
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_genuine_assertion_is_refused_out_of_its_time_or_place_or_with_terms_that_are_not_understood() {
    let text = signed(&KEY, alice());
    let error =
        |audience, now| Assertion::read(&text, &[&KEY.issuer], audience, now).err().unwrap();
    assert!(
        error("urn:c", NOW).contains("audience") && error("urn:b", NOW + 60).contains("expired")
    );
    assert!(
        read(&signed(&KEY, NameId::Transient("t".into()))).err().unwrap().contains("transient")
    );
    let ([before, _, after], id) = (parts(&text), text.split('"').nth(3).unwrap());
    for (from, to) in [
        ("</saml:Conditions>", "<saml:OneTimeUse/></saml:Conditions>"),
        ("</saml:Condition>", "<del:Unless/></saml:Condition>"),
        ("</del:EventFilter>", "<del:Except/></del:EventFilter>"),
        (" Purpose=", " Role=\"nurse\" Purpose="),
    ] {
        let error = read(&KEY.sign(id, before, &after.replace(from, to)).unwrap()).err().unwrap();
        assert!(!error.contains("altered"), "{to}: {error}");
    }
}

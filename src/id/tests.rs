use aes_siv::{KeyInit, siv::Aes256Siv};
use hmac::{Hmac, Mac};
use proptest::prelude::*;

use super::global::Value;
use super::keyring::KeyringError;
use super::local::InvalidId;
use super::*;
use crate::testing::seeded;

pub(crate) const SSN: &str = "http://hl7.org/fhir/sid/us-ssn";
pub(crate) const NPI: &str = "http://hl7.org/fhir/sid/us-npi";
const EXAMPLE: &str = include_str!("../../keys-example/keyring.toml");
const VECTOR: &str = "aefs23w3f5bvuuj753huoq7oin2aphnp4nk4u67ytkjxsgmwidl3p4cadax5kxbv";

fn keyring_text(context: &str, prf: &[u8; 32], cipher: &[u8; 64]) -> String {
    let (prf, cipher) =
        (data_encoding::HEXLOWER.encode(prf), data_encoding::HEXLOWER.encode(cipher));
    format!(
        "format = 1\ncontext = '{context}'\nprimary = 1\n[[key]]\nversion = 1\nprf = '{prf}'\ncipher = '{cipher}'"
    )
}

fn keyring_of(context: &str, prf: &[u8; 32], cipher: &[u8; 64]) -> Keyring {
    Keyring::parse(&keyring_text(context, prf, cipher)).unwrap()
}

fn declare(text: &str) -> Result<Systems, toml::de::Error> {
    text.parse::<toml::Table>()?.remove("system").unwrap().try_into()
}

/// The systems of the shipped example, which are the demo's.
pub(crate) fn systems() -> Systems {
    declare(include_str!("../../config/federation.toml")).unwrap()
}

fn system(fields: &str) -> Systems {
    declare(&format!("[[system]]\nnumber = 9\nuri = 'urn:x'\n{fields}")).unwrap()
}

fn spelled(systems: &Systems, uri: &str, value: &str) -> Result<String, ValueError> {
    systems.read(uri, value).map(|id| systems.spell(&id).unwrap().1.to_string())
}

#[test]
fn every_vector_in_the_published_file_holds() {
    let file: serde_json::Value =
        serde_json::from_str(include_str!("../../vectors/local-ids.json")).unwrap();
    let [valid, invalid] = ["valid", "invalid"].map(|group| file[group].as_array().unwrap());
    assert_eq!((valid.len(), invalid.len()), (10, 19));
    for vector in valid.iter().chain(invalid) {
        let keys = &file["keyrings"][vector["keyring"].as_str().unwrap()];
        let primary = vector["version"].as_u64().unwrap_or(1);
        let mut text = format!("format = 1\ncontext = {}\nprimary = {primary}", keys["context"]);
        for key in keys["keys"].as_array().unwrap() {
            text += &format!(
                "\n[[key]]\nversion = {}\nprf = {}\ncipher = {}",
                key["version"], key["prf"], key["cipher"]
            );
        }
        let (keyring, id) = (Keyring::parse(&text).unwrap(), vector["id"].as_str().unwrap());
        let kind = serde_json::from_value(vector["kind"].clone()).unwrap();
        let uuid =
            vector["uuid"].as_str().map(|text| uuid::Uuid::parse_str(text).unwrap().into_bytes());
        let value = vector["value"].as_str().map(|text| Value::Text(text.as_bytes()));
        let global = value
            .or(uuid.as_ref().map(Value::Uuid))
            .map(|value| GlobalId::new(vector["system"].as_u64().unwrap() as u8, value).unwrap());
        assert!(keyring.resolve(kind, id).ok() == global, "{}", vector["about"]);
        if let Some(global) = global {
            assert_eq!(keyring.issue(kind, &global).encode(), id);
        }
    }
}

#[test]
fn the_published_vector_holds() {
    let (keyring, systems) = (Keyring::parse(EXAMPLE).unwrap(), systems());
    let global = systems.read(SSN, "999751405").unwrap();
    assert_eq!(keyring.issue(Kind::Patient, &global).encode(), VECTOR);
    assert!(keyring.resolve(Kind::Patient, VECTOR).unwrap() == global);
    assert!(keyring.resolve(Kind::Patient, &VECTOR.to_uppercase()).unwrap() == global);
}

#[test]
fn a_genuine_seal_around_a_bad_form_or_padding_does_not_resolve() {
    let keyring = Keyring::parse(EXAMPLE).unwrap();
    let seal = |form: u8, value: &[u8]| {
        let (prf, cipher): (Vec<u8>, Vec<u8>) = ((0..32).collect(), (32..96).collect());
        let mac = Hmac::<sha2::Sha256>::new_from_slice(&prf).unwrap();
        let prefix = mac.chain_update(b"crossward/id/1\0urn:example:general").finalize();
        let mut plain = [&[1, form], value].concat();
        plain.resize(23, 0);
        let data = [prefix.into_bytes().as_slice(), &[1, 1]].concat();
        let sealed = Aes256Siv::new_from_slice(&cipher).unwrap().encrypt([data], &plain).unwrap();
        data_encoding::BASE32_NOPAD.encode(&[&[1], sealed.as_slice()].concat())
    };
    assert_eq!(seal(9, b"999751405").to_lowercase(), VECTOR);
    for (form, value) in
        [(0, &[][..]), (22, &[1; 21]), (8, b"999751405"), (0x80, &[1; 17]), (0x81, b"1")]
    {
        assert_eq!(keyring.resolve(Kind::Patient, &seal(form, value)).err(), Some(InvalidId));
    }
}

#[test]
fn only_what_a_system_declares_is_folded() {
    let demo = systems();
    for spelling in ["999-75-1405", " 999 75\u{a0}1405\t", "999\u{2011}75\u{202f}1405"] {
        assert_eq!(spelled(&demo, SSN, spelling).unwrap(), "999751405");
    }
    for spelling in ["999.75.1405", "９99751405", "99975140O"] {
        assert_eq!(spelled(&demo, SSN, spelling), Err(ValueError::Character));
    }
    assert_eq!(spelled(&demo, NPI, "007").unwrap(), "007");
    let strict = system("separators = ''\ncase_sensitive = true");
    assert_eq!(spelled(&strict, "urn:x", "a-B c").unwrap(), "a-B c");
    let loose = system("separators = '.'\ncase_sensitive = false\ncharacters = 'abc'");
    assert_eq!(spelled(&loose, "urn:x", "a.Bc").unwrap(), "ABC");
}

#[test]
fn a_value_that_does_not_fit_is_refused_and_never_cut() {
    let demo = systems();
    assert!(spelled(&demo, NPI, &"7".repeat(21)).is_ok());
    assert_eq!(spelled(&demo, NPI, &"7".repeat(22)), Err(ValueError::TooLong));
    assert_eq!(spelled(&demo, NPI, " - "), Err(ValueError::Empty));
    assert_eq!(
        spelled(&demo, SSN, "99751405"),
        Err(ValueError::Length { found: 8, allowed: vec![9] })
    );
    assert_eq!(spelled(&demo, "urn:other", "1"), Err(ValueError::UnknownSystem));
}

#[test]
fn a_uuid_is_held_as_sixteen_bytes() {
    let uuids = system("separators = '-'\ncase_sensitive = false\nuuid = true");
    let text = "8a4c9c04-1524-9f1c-d65b-9b17e4520fef";
    assert_eq!(uuids.read("urn:x", text).unwrap().as_bytes()[..3], [9, 0x80, 0x8a]);
    assert_eq!(spelled(&uuids, "urn:x", &text.to_uppercase()).unwrap(), text);
    assert_eq!(spelled(&uuids, "urn:x", "8a4c"), Err(ValueError::Uuid));
}

#[test]
fn each_check_digit_scheme_tells_a_right_value_from_a_wrong_one() {
    for (scheme, right, wrong) in [
        ("luhn", "79927398713", "79927398710"),
        ("npi", "1234567893", "1234567897"),
        ("mod11", "9434765919", "9434765918"),
        ("mod97", "79444", "79445"),
    ] {
        let systems =
            system(&format!("separators = ''\ncase_sensitive = true\ncheck_digit = '{scheme}'"));
        assert_eq!(spelled(&systems, "urn:x", right).unwrap(), right);
        assert_eq!(spelled(&systems, "urn:x", wrong), Err(ValueError::CheckDigit), "{scheme}");
    }
}

#[test]
fn two_systems_cannot_share_a_number() {
    let one = "[[system]]\nnumber = 1\nseparators = ''\ncase_sensitive = true\n";
    let error = declare(&format!("{one}uri = 'urn:a'\n{one}uri = 'urn:b'")).unwrap_err();
    assert!(error.to_string().contains("urn:b repeats"));
}

#[test]
fn the_example_keyring_is_public_even_without_its_mark() {
    assert!(Keyring::parse(&EXAMPLE.replace("public = true\n\n", "")).unwrap().is_public());
    let private = keyring_of("urn:x", &[1; 32], &[2; 64]);
    assert!(!private.is_public());
    assert!(
        Keyring::parse(&format!("public = true\n{}", keyring_text("urn:x", &[1; 32], &[2; 64])))
            .unwrap()
            .is_public()
    );
}

#[test]
fn a_broken_keyring_is_explained_without_its_keys() {
    let error = |from, to| Keyring::parse(&EXAMPLE.replace(from, to)).err().unwrap();
    assert_eq!(error("1e1f\"", "1e1f"), KeyringError::Syntax(11));
    assert_eq!(error("1e1f", "1e").to_string(), "`prf` is missing or is not 64 hex digits");
    assert_eq!(error("format = 1", "format = 2"), KeyringError::Format(2));
    assert_eq!(error("primary = 1", "primary = 2"), KeyringError::NoPrimary(2));
    let key = EXAMPLE.split_once("[[key]]").unwrap().1;
    let twice = Keyring::parse(&format!("{EXAMPLE}[[key]]{key}"));
    assert_eq!(twice.err(), Some(KeyringError::Duplicate(1)));
}

#[test]
fn an_old_key_resolves_while_the_primary_issues() {
    let second = format!(
        "[[key]]\nversion = 2\nprf = '{}'\ncipher = '{}'\nnote = 1",
        "ab".repeat(32),
        "CD".repeat(64)
    );
    let keyring =
        Keyring::parse(&(EXAMPLE.replace("primary = 1", "primary = 2") + &second)).unwrap();
    let global = keyring.resolve(Kind::Patient, VECTOR).unwrap();
    let all = keyring.issue_all(Kind::Patient, &global);
    assert_eq!(all.iter().map(LocalId::version).collect::<Vec<_>>(), [2, 1]);
    assert_eq!(all[1].encode(), VECTOR);
    assert!(keyring.issue(Kind::Patient, &global) == all[0]);
}

/// Keys, a kind, and the plain bytes of a global ID.
fn case() -> impl Strategy<Value = ([u8; 32], [u8; 64], Kind, [u8; 23])> {
    let text = (any::<u8>(), prop::collection::vec(any::<u8>(), 1..=21))
        .prop_map(|(system, text)| *GlobalId::new(system, Value::Text(&text)).unwrap().as_bytes());
    let uuid = any::<(u8, [u8; 16])>()
        .prop_map(|(system, uuid)| *GlobalId::new(system, Value::Uuid(&uuid)).unwrap().as_bytes());
    let kind = prop_oneof![Just(Kind::Patient), Just(Kind::Practitioner)];
    (any::<[u8; 32]>(), any::<[u8; 64]>(), kind, prop_oneof![text, uuid])
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn every_id_resolves_to_what_it_was_made_from((prf, cipher, kind, plain) in case()) {
        let keyring = keyring_of("urn:a", &prf, &cipher);
        let id = keyring.issue(kind, &GlobalId::from_bytes(&plain).unwrap()).encode();
        prop_assert_eq!(id.len(), 64);
        prop_assert_eq!(*keyring.resolve(kind, &id).unwrap().as_bytes(), plain);
    }

    #[test]
    fn any_changed_character_fails((prf, cipher, kind, plain) in case(), other in "[a-z0-9=_é-]") {
        let keyring = keyring_of("urn:a", &prf, &cipher);
        let id = keyring.issue(kind, &GlobalId::from_bytes(&plain).unwrap()).encode();
        for at in 0..64 {
            let mut changed = id.clone();
            changed.replace_range(at..=at, &other);
            prop_assert_eq!(keyring.resolve(kind, &changed).is_ok(), changed == id);
        }
    }

    #[test]
    fn contexts_and_kinds_never_coincide_even_with_one_key((prf, cipher, _, plain) in case()) {
        let global = GlobalId::from_bytes(&plain).unwrap();
        let keyrings = ["urn:a", "urn:b"].map(|context| keyring_of(context, &prf, &cipher));
        let spaces = [(0, Kind::Patient), (0, Kind::Practitioner), (1, Kind::Patient), (1, Kind::Practitioner)];
        for from in spaces {
            let id = keyrings[from.0].issue(from.1, &global).encode();
            for to in spaces {
                prop_assert_eq!(keyrings[to.0].resolve(to.1, &id).is_ok(), from == to);
                prop_assert_eq!(keyrings[to.0].issue(to.1, &global).encode() == id, from == to);
            }
        }
    }
}

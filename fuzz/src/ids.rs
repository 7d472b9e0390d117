//! Local IDs, global IDs and the keyring.

use data_encoding::HEXLOWER;
use std::sync::LazyLock;

use crate::fixtures::{KEYRING, SSN, SYSTEMS, tampered};
use crate::id::{GlobalId, Keyring, Kind, Systems};
use crate::second;

const VECTOR: &str = "aefs23w3f5bvuuj753huoq7oin2aphnp4nk4u67ytkjxsgmwidl3p4cadax5kxbv";

/// All the inputs of a derivation, from as many bytes as there are.
struct Case {
    kind: Kind,
    version: u8,
    plain: [u8; 23],
    prf: [u8; 32],
    cipher: [u8; 64],
    context: String,
}

impl Case {
    fn of(data: &[u8]) -> Self {
        let mut bytes = data.iter().copied();
        let mut next = || bytes.next().unwrap_or(0);
        let (kind, version) =
            (if next() & 1 == 0 { Kind::Patient } else { Kind::Practitioner }, next().max(1));
        let (plain, prf, cipher) =
            ([(); 23].map(|()| next()), [(); 32].map(|()| next()), [(); 64].map(|()| next()));
        Self {
            kind,
            version,
            plain,
            prf,
            cipher,
            context: format!("u{}", String::from_utf8_lossy(&bytes.collect::<Vec<_>>())),
        }
    }

    fn keyring(&self, context: &str) -> Keyring {
        let (context, version, prf, cipher) = (
            toml::Value::from(context),
            self.version,
            HEXLOWER.encode(&self.prf),
            HEXLOWER.encode(&self.cipher),
        );
        Keyring::parse(&format!("format = 1\ncontext = {context}\nprimary = {version}\n[[key]]\nversion = {version}\nprf = '{prf}'\ncipher = '{cipher}'")).unwrap()
    }
}

/// An ID is 64 characters, resolves to what it was made from, and does so nowhere else.
pub fn id_round_trip(data: &[u8]) {
    let case = Case::of(data);
    let Some(global) = GlobalId::from_bytes(&case.plain) else { return };
    let keyring = case.keyring(&case.context);
    let id = keyring.issue(case.kind, &global).encode();
    assert!(id.len() == 64 && id.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7')));
    for spelling in [id.clone(), id.to_uppercase()] {
        assert_eq!(keyring.resolve(case.kind, &spelling).unwrap().as_bytes(), &case.plain);
    }
    assert!(keyring.resolve(case.kind.other(), &id).is_err());
    assert!(case.keyring(&format!("{}x", case.context)).resolve(case.kind, &id).is_err());
}

/// Nothing resolves but the genuine ID, in either case, whether it is changed or made up.
pub fn id_forgery(data: &[u8]) {
    for text in [tampered(VECTOR, data), String::from_utf8_lossy(data).into_owned()] {
        assert_eq!(
            KEYRING.resolve(Kind::Patient, &text).is_ok(),
            text.eq_ignore_ascii_case(VECTOR)
        );
        assert!(KEYRING.resolve(Kind::Practitioner, &text).is_err());
    }
}

/// A second implementation issues the same IDs, and agrees on which plaintexts resolve.
pub fn id_differential(data: &[u8]) {
    let case = Case::of(data);
    let kind = if case.kind == Kind::Patient { 1 } else { 2 };
    let (keyring, theirs) = (
        case.keyring(&case.context),
        second::seal(&case.prf, &case.cipher, &case.context, kind, case.version, &case.plain),
    );
    let resolved = keyring.resolve(case.kind, &theirs);
    assert_eq!(resolved.is_ok(), second::is_well_formed(&case.plain));
    if let Ok(global) = resolved {
        assert_eq!(global.as_bytes(), &case.plain);
        assert_eq!(keyring.issue(case.kind, &global).encode(), theirs);
    }
}

/// Two spellings are one ID exactly when they differ only in what the system declares.
pub fn normalisation(data: &[u8]) {
    static LOOSE: LazyLock<Systems> = LazyLock::new(|| {
        let system = |number, more| {
            format!(
                "[[system]]\nnumber = {number}\nuri = 'urn:{number}'\nseparators = './'\n{more}\n"
            )
        };
        let text = system(1, "case_sensitive = false")
            + &system(2, "case_sensitive = true\nuuid = true")
            + &system(3, "case_sensitive = true\ncheck_digit = 'luhn'");
        text.parse::<toml::Table>().unwrap().remove("system").unwrap().try_into().unwrap()
    });
    let Ok(text) = str::from_utf8(data) else { return };
    let digits: String = text
        .chars()
        .filter(|&c| !c.is_whitespace() && !"-\u{2010}\u{2011}\u{200b}\u{feff}".contains(c))
        .collect();
    let folded = text.replace(['.', '/'], "").to_ascii_uppercase();
    let expectations = [
        (
            &**SYSTEMS,
            SSN,
            Some(&digits).filter(|digits| {
                digits.len() == 9 && digits.bytes().all(|byte| byte.is_ascii_digit())
            }),
        ),
        (
            &*LOOSE,
            "urn:1",
            Some(&folded).filter(|folded| {
                (1..=21).contains(&folded.len()) && !folded.contains(char::is_control)
            }),
        ),
    ];
    for (systems, uri, expected) in expectations {
        let spelled =
            systems.read(uri, text).ok().map(|id| systems.spell(&id).unwrap().1.to_string());
        assert_eq!(spelled.as_ref(), expected);
    }
    for (uri, id) in
        ["urn:2", "urn:3"].into_iter().filter_map(|uri| Some((uri, LOOSE.read(uri, text).ok()?)))
    {
        assert!(LOOSE.read(uri, &LOOSE.spell(&id).unwrap().1).unwrap() == id);
    }
}

/// What opens has the same keys when another writer has spelled it, and no error quotes the file.
pub fn keyring(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let text = text.replace("@K", &"5ec2e7".repeat(11)[..64]);
    match Keyring::parse(&text) {
        Err(error) => assert!(!error.to_string().contains("5ec2e7")),
        Ok(keyring) => {
            let again = Keyring::parse(
                &text.parse::<toml::Table>().map_or(text.clone(), |table| table.to_string()),
            )
            .unwrap();
            assert_eq!(
                (again.fingerprints(), again.primary(), again.is_public()),
                (keyring.fingerprints(), keyring.primary(), keyring.is_public())
            );
            let global = SYSTEMS.read(SSN, "999751405").unwrap();
            assert!(
                keyring
                    .issue_all(Kind::Patient, &global)
                    .iter()
                    .all(|id| again.resolve(Kind::Patient, &id.encode()).is_ok())
            );
        }
    }
}

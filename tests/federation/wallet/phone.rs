//! A browser and its passkey, in software, so that a test can also get them wrong.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD as BASE64;
use regex::Regex;
use reqwest::Method;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::support::*;

pub(super) type Fields = Vec<(String, String)>;

#[derive(Clone)]
pub(super) struct Phone {
    pub(super) http: reqwest::blocking::Client,
    pub(super) url: String,
    pub(super) cookie: RefCell<String>,
    pub(super) key: Rc<(Vec<u8>, EcdsaKeyPair, Cell<u32>)>,
    /// What it signs as the origin and the relying party, and its authenticator's flags.
    pub(super) origin: String,
    pub(super) party: &'static str,
    pub(super) flags: u8,
}

/// The first group of the pattern's first match, with entities undone.
#[track_caller]
pub(super) fn found(page: &Answer, pattern: &str) -> String {
    let all = Regex::new(pattern)
        .unwrap()
        .captures(&page.text)
        .unwrap_or_else(|| panic!("no {pattern} in {}", page.text));
    unescape(&all[1])
}

fn unescape(text: &str) -> String {
    text.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}

impl Phone {
    pub(super) fn new(demo: &Demo, context: &str) -> Self {
        Self::at(demo, demo.ready["wallets"][context].as_str().unwrap())
    }

    pub(super) fn at(demo: &Demo, url: &str) -> Self {
        let key = (
            uuid::Uuid::new_v4().as_bytes().to_vec(),
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
            Cell::new(0),
        );
        let http = demo.anonymous().redirect(reqwest::redirect::Policy::none()).build().unwrap();
        Self {
            http,
            url: url.into(),
            cookie: RefCell::default(),
            key: key.into(),
            origin: url.into(),
            party: "localhost",
            flags: 0b101,
        }
    }

    /// With the same passkey.
    pub(super) fn another_browser(&self) -> Self {
        Self { cookie: RefCell::default(), ..self.clone() }
    }

    pub(super) fn send(&self, method: Method, path: &str, origin: &str, fields: &Fields) -> Answer {
        let encode =
            |text| percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC);
        let body =
            Vec::from_iter(fields.iter().map(|(name, value)| format!("{name}={}", encode(value))))
                .join("&");
        let request = self
            .http
            .request(method, format!("{}{}", self.url, path.trim_start_matches(&self.url)));
        let answer = Answer::of(
            request.header("cookie", &*self.cookie.borrow()).header("origin", origin).body(body),
        );
        if let Some((cookie, _)) = answer.header("set-cookie").split_once(';') {
            self.cookie.replace(cookie.into());
        }
        if answer.status == 303 { self.get(answer.header("location")) } else { answer }
    }

    pub(super) fn get(&self, path: &str) -> Answer {
        self.send(Method::GET, path, "", &Vec::new())
    }

    pub(super) fn post(&self, (action, fields): &(String, Fields)) -> Answer {
        self.send(Method::POST, action, &self.url, fields)
    }

    /// Follows the link that begins with these words.
    #[track_caller]
    pub(super) fn follow(&self, page: &Answer, words: &str) -> Answer {
        self.get(&found(page, &format!("href=\"([^\"]*)\">{words}")))
    }

    /// The action and the fields of the form that has this button, with the passkey's answer if it wants one.
    #[track_caller]
    pub(super) fn fill(
        &self,
        page: &Answer,
        button: &str,
        more: &[(&str, &str)],
    ) -> (String, Fields) {
        let mut forms = page
            .text
            .split("<form method=\"post\" action=\"")
            .skip(1)
            .map(|form| form.split("</form>").next().unwrap());
        let form = forms
            .find(|form| form.contains(&format!(">{button}")))
            .unwrap_or_else(|| panic!("no {button} in {}", page.text));
        let hidden =
            Regex::new(r#"type="hidden" name="(\w+)" (value|data-options)="([^"]*)""#).unwrap();
        let fields = hidden.captures_iter(form).map(|field| match &field[2] {
            "value" => (field[1].into(), unescape(&field[3])),
            _ => (
                field[1].into(),
                self.answer(&serde_json::from_str(&unescape(&field[3])).unwrap()).to_string(),
            ),
        });
        (
            form.split('"').next().unwrap().into(),
            fields
                .chain(more.iter().map(|(name, value)| (name.to_string(), value.to_string())))
                .collect(),
        )
    }

    #[track_caller]
    pub(super) fn press(&self, page: &Answer, button: &str, more: &[(&str, &str)]) -> Answer {
        self.post(&self.fill(page, button, more))
    }

    fn answer(&self, options: &Value) -> Value {
        let ((id, key, counter), is_new) = (&*self.key, options.get("user").is_some());
        let client = json!({"type": if is_new { "webauthn.create" } else { "webauthn.get" }, "challenge": options["challenge"], "origin": self.origin}).to_string();
        counter.set(counter.get() + 1);
        let data = [
            &Sha256::digest(self.party)[..],
            &[self.flags | u8::from(is_new) << 6],
            &counter.get().to_be_bytes(),
        ]
        .concat();
        let (name, client_data) = (BASE64.encode(id), BASE64.encode(client.as_bytes()));
        if !is_new {
            let signature = key
                .sign(&SystemRandom::new(), &[&data[..], &Sha256::digest(client)].concat())
                .unwrap();
            return json!({"id": name, "client_data": client_data, "authenticator_data": BASE64.encode(&data), "signature": BASE64.encode(signature.as_ref())});
        }
        // In CBOR: a COSE key for ES256, in an attestation of the format "none".
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        let data = [
            &data[..],
            &[0; 17],
            &[16],
            id,
            b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20",
            x,
            b"\x22\x58\x20",
            y,
        ]
        .concat();
        let object = [
            &b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58"[..],
            &[data.len() as u8],
            &data,
        ]
        .concat();
        json!({"id": name, "rawId": name, "type": "public-key", "response": {"clientDataJSON": client_data, "attestationObject": BASE64.encode(&object)}})
    }
}

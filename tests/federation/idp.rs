//! The IdP's routes, called as a gateway would call them, honest or not.

use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use aws_lc_rs::agreement::{self, X25519};
use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde_json::{Value, json};

use crate::refusals::{resigned, with_one_character_changed};
use crate::support::*;

fn resolve_message(caller: &Caller, target: &str) -> Value {
    json!({"type": "access", "token": caller.token, "thumbprint": jwt_parts(&caller.token)[1]["cnf"]["x5t#S256"], "target": target})
}

fn envelope(demo: &Demo, caller: &Caller, target: &str) -> String {
    demo.call("gateway", "general", "resolve", &resolve_message(caller, target)).ok()["envelope"]
        .as_str()
        .unwrap()
        .into()
}

fn issue_message(envelope: &str) -> Value {
    json!({"type": "access", "envelope": envelope, "needs": [{"action": "read", "resource_type": "Observation"}]})
}

fn grant(demo: &Demo) -> String {
    let issued = demo
        .call(
            "gateway",
            "psychiatric",
            "issue",
            &issue_message(&envelope(demo, &demo.gp(), "psychiatric")),
        )
        .ok();
    issued["grant"]["proof"].as_str().unwrap().into()
}

fn batch(grant: &str, practitioners: Value) -> Value {
    json!({"type": "practitioners", "grant": grant, "practitioners": practitioners})
}

#[track_caller]
fn is_problem(answer: &Answer, status: u16, words: &str) {
    assert!(
        answer.status == status && answer.text.contains(words),
        "{} {}",
        answer.status,
        answer.text
    );
    assert!(!regex::Regex::new("[a-z2-7]{64}").unwrap().is_match(&answer.text));
}

/// An envelope from `general` to `psychiatric`, made from `docs/protocol.md` alone.
fn sealed_by_the_book(demo: &Demo, expires: i64) -> String {
    let key = |context: &str| {
        let der = PrivatePkcs8KeyDer::from_pem_file(demo.path(&format!("{context}/exchange.key")))
            .unwrap();
        agreement::PrivateKey::from_private_key(&X25519, &der.secret_pkcs8_der()[16..]).unwrap()
    };
    let theirs = agreement::UnparsedPublicKey::new(
        &X25519,
        key("psychiatric").compute_public_key().unwrap(),
    );
    let secret =
        agreement::agree(&key("general"), theirs, (), |secret| Ok(secret.to_vec())).unwrap();
    let (salt, mut cipher_key) = ([7; 32], [0; 32]);
    let info = b"crossward/envelope/1\0urn:example:general\0urn:example:psychiatric\0access";
    hkdf::Hkdf::<sha2::Sha256>::new(Some(&salt), &secret).expand(info, &mut cipher_key).unwrap();
    let global = |system: u8, value: &str| {
        format!(
            "{:0<46}",
            HEXLOWER.encode(&[&[system, value.len() as u8], value.as_bytes()].concat())
        )
    };
    let content = json!({"requester": ["practitioner", global(2, GP)], "patient": global(1, "999751405"), "named": [], "role": "physician", "purpose": "TREAT"});
    let plain = json!({"expires": expires, "gateway": "gateway", "content": content}).to_string();
    let sealed =
        Aes256Gcm::new(&cipher_key.into()).encrypt(&Default::default(), plain.as_bytes()).unwrap();
    format!("1.general.{}", BASE64URL_NOPAD.encode(&[&salt[..], &sealed].concat()))
}

#[test]
fn an_envelope_lives_thirty_seconds() {
    let demo = Demo::start();
    let issue = |expires| {
        demo.call(
            "gateway",
            "psychiatric",
            "issue",
            &issue_message(&sealed_by_the_book(&demo, expires)),
        )
    };
    assert_eq!(issue(now() + 30).ok()["patient"]["id"], demo.b1());
    is_problem(&issue(now()), 400, "stale");
    is_problem(&issue(now() + 600), 400, "stale");
}

#[test]
fn an_envelope_opens_only_unaltered_at_its_own_idp_and_as_its_own_type() {
    let demo = Demo::start();
    let (access, grant) = (envelope(&demo, &demo.gp(), "psychiatric"), grant(&demo));
    let doctors =
        demo.call("gateway", "psychiatric", "resolve", &batch(&grant, json!([]))).ok()["envelope"]
            .clone();
    for (context, message) in [
        ("general", issue_message(&access)),
        ("psychiatric", issue_message(&envelope(&demo, &demo.gp(), "dispatch"))),
        ("psychiatric", issue_message(&with_one_character_changed(&access, 200))),
        ("psychiatric", issue_message(&access.replace("1.general.", "1.ambulance."))),
        ("psychiatric", json!({"type": "practitioners", "envelope": access})),
        ("general", issue_message(doctors.as_str().unwrap())),
        ("ambulance", json!({"type": "practitioners", "envelope": doctors})),
    ] {
        is_problem(&demo.call("gateway", context, "issue", &message), 400, "invalid_envelope");
    }
    assert_eq!(
        demo.call(
            "gateway",
            "general",
            "issue",
            &json!({"type": "practitioners", "envelope": doctors})
        )
        .status,
        200
    );
}

#[test]
fn an_envelopes_length_tells_nothing() {
    let demo = Demo::start();
    let long = json!({
        "requester": demo.doctor("general", &"7".repeat(21)),
        "patient": demo.patient("general", BOB),
        "role": "r".repeat(48), "purpose": "p".repeat(48), "name": "\"".repeat(200), "department": "\\".repeat(200), "reason": "\n".repeat(800),
    });
    assert_eq!(
        envelope(&demo, &demo.gp(), "psychiatric").len(),
        envelope(&demo, &demo.caller("general", long), "psychiatric").len()
    );
    let grant = grant(&demo);
    let length = |id: &str| {
        demo.call("gateway", "psychiatric", "resolve", &batch(&grant, json!([{"id": id}])))
            .text
            .len()
    };
    assert_eq!(length(&demo.doctor("psychiatric", GP)), length("nobody"));
}

#[test]
fn a_batch_needs_a_live_grant_of_this_idp_for_this_gateway() {
    let demo = Demo::start();
    let (grant, doctors) = (grant(&demo), json!([{"id": demo.doctor("psychiatric", GP)}]));
    let resolve = |context, grant: &str| {
        demo.call("gateway", context, "resolve", &batch(grant, doctors.clone()))
    };
    assert_eq!(resolve("psychiatric", &grant).status, 200);
    is_problem(
        &demo.call(
            "gateway",
            "psychiatric",
            "resolve",
            &json!({"type": "practitioners", "practitioners": doctors}),
        ),
        400,
        "`grant`",
    );
    is_problem(&resolve("psychiatric", ""), 403, "the grant");
    is_problem(&resolve("general", &grant), 403, "the grant");
    is_problem(&resolve("general", &demo.gp().token), 403, "the grant");
    is_problem(
        &resolve(
            "psychiatric",
            &resigned(&demo, "psychiatric", &grant, |claims| claims["exp"] = json!(now())),
        ),
        403,
        "expired",
    );
    is_problem(
        &resolve(
            "psychiatric",
            &resigned(&demo, "psychiatric", &grant, |claims| claims["gateway"] = json!("other")),
        ),
        403,
        "another gateway",
    );
}

#[test]
fn a_batch_translates_practitioners_only_and_is_capped_and_counted() {
    let demo = Demo::start();
    let grant = grant(&demo);
    let resolve =
        |people: Value| demo.call("gateway", "psychiatric", "resolve", &batch(&grant, people));
    let people = json!([{"id": demo.b1()}, {"identifier": {"system": SSN, "value": ALICE}}, {"identifier": {"system": NPI, "value": GP}}]);
    let issued = demo
        .call(
            "gateway",
            "general",
            "issue",
            &json!({"type": "practitioners", "envelope": resolve(people).ok()["envelope"]}),
        )
        .ok();
    let gp = demo.doctor("general", GP);
    assert_eq!(issued["practitioners"], json!([null, null, {"id": gp, "local": gp}]));

    let many = |count| json!(vec![json!({"id": "x"}); count]);
    is_problem(&resolve(many(1001)), 413, "ids_per_call");
    (0..9).for_each(|_| assert_eq!(resolve(many(1000)).status, 200));
    is_problem(&resolve(many(998)), 429, "ids_per_grant");
    assert_eq!(resolve(many(997)).status, 200);
}

#[test]
fn only_a_contexts_own_gateways_may_resolve_and_issue() {
    let mut demo = Demo::start();
    demo.append("federation.toml", "[[gateway]]\nname = \"other\"\nurl = \"https://localhost\"\ncertificate_name = \"other.example\"");
    demo.restart();
    demo.certify("other", &["other.example"]);
    let gp = demo.gp();
    for stem in ["other", "general/client", "psychiatric/idp"] {
        is_problem(
            &demo.call(stem, "general", "resolve", &resolve_message(&gp, "psychiatric")),
            403,
            "gateways",
        );
        is_problem(
            &demo.call(
                stem,
                "psychiatric",
                "issue",
                &issue_message(&envelope(&demo, &gp, "psychiatric")),
            ),
            403,
            "gateways",
        );
    }
}

#[test]
fn only_a_contexts_own_clients_with_that_right_get_tokens() {
    let mut demo = Demo::start();
    let client = |name, right| {
        format!("[[client]]\ncertificate_name = \"{name}\"\nrights = [\"{right}\"]\n")
    };
    demo.append(
        "general/idp.toml",
        &(client("desk.general.example", "desk") + &client("ehr.psychiatric.example", "token")),
    );
    demo.restart();
    demo.certify("desk", &["desk.general.example"]);
    demo.certify("unlisted", &["lab.general.example"]);
    let gp = demo.gp();
    let request = json!({"requester": gp.doctor, "patient": gp.patient});
    for stem in ["desk", "unlisted", "psychiatric/client", "gateway"] {
        is_problem(&demo.call(stem, "general", "token", &request), 403, "that right");
    }
    let anonymous =
        demo.anonymous().build().unwrap().post(format!("{}/v1/token", demo.idp("general")));
    is_problem(&Answer::of(anonymous.json(&request)), 403, "certificate is required");
    is_problem(
        &demo.call(
            "general/client",
            "general",
            "token",
            &json!({"requester": gp.doctor, "patient": [gp.patient]}),
        ),
        400,
        "line 1",
    );
}

/// Checks a message against the few keywords that the document uses.
#[track_caller]
fn conforms(document: &Value, schema: &Value, message: &Value) -> bool {
    if let Some(pointer) = schema["$ref"].as_str() {
        return conforms(document, document.pointer(&pointer[1..]).unwrap(), message);
    }
    let inner = |schema: &Value, message: &Value| conforms(document, schema, message);
    match (schema["type"].as_str(), message) {
        (None, _) if schema.get("const").is_some() => schema["const"] == *message,
        (None, _) => {
            items(&schema["oneOf"]).iter().filter(|choice| inner(choice, message)).count() == 1
        }
        (Some("object"), Value::Object(members)) => {
            items(&schema["required"])
                .iter()
                .all(|name| members.contains_key(name.as_str().unwrap()))
                && members.iter().all(|(name, value)| {
                    schema["properties"].get(name).is_some_and(|schema| inner(schema, value))
                })
        }
        (Some("array"), Value::Array(all)) => all.iter().all(|item| inner(&schema["items"], item)),
        (Some("string"), Value::String(_)) => {
            schema.get("enum").is_none_or(|codes| items(codes).contains(message))
        }
        (Some("integer"), Value::Number(_))
        | (Some("boolean"), Value::Bool(_))
        | (Some("null"), Value::Null) => true,
        _ => false,
    }
}

#[test]
fn the_openapi_document_describes_what_the_routes_really_say() {
    let document: Value =
        serde_json::from_slice(&std::fs::read(in_repository("docs/idp.openapi.json")).unwrap())
            .unwrap();
    let (demo, stranger) = crate::sections::granting("results, billing");
    let call = |stem, context, route: &str, message: Value| {
        let (operation, answer) = (
            &document["paths"][format!("/v1/{route}")]["post"],
            demo.call(stem, context, route, &message),
        );
        let response = operation["responses"].get(answer.status.to_string()).unwrap();
        let response = response["$ref"]
            .as_str()
            .map_or(response, |pointer| document.pointer(&pointer[1..]).unwrap());
        let answer: Value = serde_json::from_str(&answer.text).unwrap();
        for (described, seen) in [(&operation["requestBody"], &message), (response, &answer)] {
            assert!(
                conforms(&document, &described["content"]["application/json"]["schema"], seen),
                "{route}: {seen}"
            );
        }
        answer
    };
    call(
        "general/client",
        "general",
        "token",
        json!({"requester": stranger.doctor, "patient": stranger.patient, "reason": "x"}),
    );
    call(
        "general/client",
        "general",
        "enrol",
        json!({"kind": "patient", "system": SSN, "value": BOB}),
    );
    call("general/client", "general", "token", json!({"requester": "x", "patient": "y"}));
    for caller in [demo.gp(), stranger] {
        let mut message = resolve_message(&caller, "psychiatric");
        message["named"] = json!([{"kind": "practitioner", "id": caller.doctor}, {"kind": null, "id": caller.patient}]);
        let resolved = call("gateway", "general", "resolve", message);
        let issued = call(
            "gateway",
            "psychiatric",
            "issue",
            issue_message(resolved["envelope"].as_str().unwrap()),
        );
        let usage = json!({"grant": issued["grant"]["proof"], "resources": ["Observation/lab-1"], "validate": true});
        assert_eq!(
            call("gateway", "psychiatric", "usage", usage)["coverage"],
            issued["grant"]["coverage"]
        );
        let again = json!({"type": "usage", "envelope": resolved["envelope"], "session": issued["grant"]["session"]});
        assert_eq!(
            call("gateway", "psychiatric", "issue", again)["grant"]["session"],
            issued["grant"]["session"]
        );
        let people = json!([{"id": "x"}, {"identifier": {"system": NPI, "value": GP}}]);
        let doctors = call(
            "gateway",
            "psychiatric",
            "resolve",
            batch(issued["grant"]["proof"].as_str().unwrap(), people),
        );
        call(
            "gateway",
            "general",
            "issue",
            json!({"type": "practitioners", "envelope": doctors["envelope"]}),
        );
    }
}

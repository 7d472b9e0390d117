//! Callers who are not who they say, or ask for what is not theirs.

use data_encoding::BASE64URL_NOPAD;
use reqwest::Method;
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde_json::{Value, json};

use crate::support::*;

/// A JWT with changed claims, signed again with some context's real key.
pub(crate) fn resigned(
    demo: &Demo,
    context: &str,
    jwt: &str,
    change: impl FnOnce(&mut Value),
) -> String {
    let [header, mut claims] = jwt_parts(jwt);
    change(&mut claims);
    let key =
        PrivatePkcs8KeyDer::from_pem_file(demo.path(&format!("{context}/signing.key"))).unwrap();
    jsonwebtoken::encode(
        &serde_json::from_value(header).unwrap(),
        &claims,
        &jsonwebtoken::EncodingKey::from_ec_der(key.secret_pkcs8_der()),
    )
    .unwrap()
}

pub(crate) fn with_one_character_changed(text: &str, at: usize) -> String {
    format!("{}{}{}", &text[..at], if &text[at..=at] == "a" { "b" } else { "a" }, &text[at + 1..])
}

#[test]
fn a_caller_needs_a_certificate_of_exactly_one_context() {
    let demo = Demo::start();
    let gp = demo.gp();
    let with = |client: reqwest::blocking::ClientBuilder| Caller {
        http: client.build().unwrap(),
        ..gp.clone()
    };
    with(demo.anonymous()).get("Patient").is_refused(401, "client certificate");
    for names in
        [&["ehr.notgeneral.example"][..], &["ehr.general.example", "ehr.psychiatric.example"]]
    {
        demo.certify("odd", names);
        with(demo.certified("odd")).get("Patient").is_refused(403, "exactly one context");
    }
    let own_making = rcgen::generate_simple_self_signed(["ehr.general.example".into()]).unwrap();
    demo.write("odd.pem", &own_making.cert.pem());
    demo.write("odd.key", &own_making.signing_key.serialize_pem());
    assert!(with(demo.certified("odd")).request(Method::GET, "Patient").send().is_err());
}

#[test]
fn a_token_serves_only_the_certificate_that_got_it() {
    let demo = Demo::start();
    let gp = demo.gp();
    demo.certify("second", &["ehr.general.example"]);
    let with = |stem| Caller { http: demo.certified(stem).build().unwrap(), ..gp.clone() };
    with("psychiatric/client").get("Patient").is_refused(401, "not signed by this context");
    with("second").get("Patient").is_refused(401, "another client certificate");
}

#[test]
fn an_expired_altered_unsigned_or_missing_token_is_refused() {
    let demo = Demo::start();
    let (gp, stranger) = (demo.gp(), demo.asking(STRANGER, ALICE));
    let ask = |token: String| Caller { token, ..gp.clone() }.get("Patient");
    assert_eq!(ask(resigned(&demo, "general", &gp.token, |_| ())).status, 200);
    ask(resigned(&demo, "general", &gp.token, |claims| claims["exp"] = json!(now())))
        .is_refused(401, "expired");
    ask(resigned(&demo, "general", &gp.token, |claims| claims["aud"] = json!("other")))
        .is_refused(401, "another use");
    ask(resigned(&demo, "psychiatric", &gp.token, |_| ())).is_refused(401, "not signed");

    let (ours, theirs): (Vec<_>, Vec<_>) =
        (gp.token.split('.').collect(), stranger.token.split('.').collect());
    ask([theirs[0], ours[1], theirs[2]].join(".")).is_refused(401, "not signed");
    let [mut header, _] = jwt_parts(&gp.token);
    for algorithm in ["none", "HS256"] {
        header["alg"] = json!(algorithm);
        ask(format!("{}.{}.", BASE64URL_NOPAD.encode(header.to_string().as_bytes()), ours[1]))
            .is_refused(401, "not signed");
    }
    let without = Answer::of(gp.http.get(format!("{}/psychiatric/fhir/Patient", gp.gateway)));
    without.is_refused(401, "Bearer");
    assert_eq!(without.header("www-authenticate"), "Bearer");
}

#[test]
fn no_patient_but_the_tokens_can_be_named() {
    let demo = Demo::start();
    demo.add_bob();
    let (gp, tap, _replica) = demo.tapped(&[], |_| Reply::Pass);
    let a1 = &gp.patient;
    demo.emergency("in-progress");
    let others = [
        demo.patient("general", BOB),
        with_one_character_changed(a1, 20),
        gp.doctor.clone(),
        demo.b1(),
    ];
    for other in others {
        for path in [
            format!("Patient/{other}"),
            format!("Patient?_id={other}"),
            format!("Observation?patient={other}"),
            format!("Observation?subject={a1},{other}"),
            format!("Observation?patient={a1}&patient={other}"),
            format!("Observation?focus=Patient/{other}"),
            format!("Observation/lab-1?patient={other}"),
        ] {
            gp.get(&path).is_refused(403, "token's patient");
        }
    }
    gp.get(&format!("Practitioner/{a1}")).is_refused(403, "not one of the caller's");
    assert!(tap.seen().is_empty());
}

#[test]
fn no_token_is_given_for_a_forged_id_or_one_of_the_wrong_kind() {
    let demo = Demo::start();
    let Caller { patient, doctor, .. } = demo.gp();
    for (requester, patient, field) in [
        (&doctor, &with_one_character_changed(&patient, 30), "patient"),
        (&doctor, &demo.b1(), "patient"),
        (&doctor, &doctor, "patient"),
        (&patient, &patient, "requester"),
    ] {
        let answer = demo.call(
            "general/client",
            "general",
            "token",
            &json!({"requester": requester, "patient": patient}),
        );
        assert!(
            answer.status == 400
                && answer.text.contains(&format!("the {field} is not a valid local ID")),
            "{}",
            answer.text
        );
    }
}

#[test]
fn a_context_is_believed_only_for_the_roles_and_purposes_listed() {
    let demo = Demo::start();
    let ask = |context, role, purpose| {
        let request = json!({"requester": demo.doctor(context, GP), "patient": demo.patient(context, ALICE), "role": role, "purpose": purpose});
        demo.caller(context, request).get("Patient")
    };
    demo.emergency("in-progress");
    assert_eq!(ask("ambulance", "paramedic", "ETREAT").status, 200);
    ask("ambulance", "physician", "ETREAT").is_refused(403, "does not take ambulance's word");
    ask("ambulance", "paramedic", "TREAT").is_refused(403, "does not take ambulance's word");
    ask("dispatch", "paramedic", "ETREAT").is_refused(403, "does not take dispatch's word");
}

#[test]
fn an_unknown_patient_and_a_refused_one_get_the_same_answer() {
    let demo = Demo::start();
    for path in ["Observation", "Patient", "Observation/lab-1", "Organization/1"] {
        let [refused, unknown] = [ALICE, BOB].map(|ssn| {
            let mut answer = demo.asking(STRANGER, ssn).get(path);
            answer.is_refused(403, "refused");
            answer.headers.remove("x-request-id");
            answer.headers.remove("date");
            answer.everything()
        });
        assert_eq!(refused, unknown);
    }
}

#[test]
fn a_paging_link_serves_only_whom_it_was_made_for() {
    let demo = Demo::start();
    let (gp, b1, b2) = (demo.gp(), demo.b1(), demo.add_bob());
    let doctors =
        [GP, STRANGER].map(|npi| reference("Practitioner", &demo.doctor("psychiatric", npi)));
    for id in [&b1, &b2] {
        demo.put(json!({"resourceType": "Patient", "id": id, "generalPractitioner": doctors}));
    }
    let link = gp.get("Observation?_count=1").next().unwrap();
    demo.emergency("in-progress");
    let others = [
        demo.caller(
            "psychiatric",
            json!({"requester": demo.doctor("psychiatric", GP), "patient": b1}),
        ),
        demo.asking(STRANGER, ALICE),
        demo.asking(GP, BOB),
        demo.caller(
            "general",
            json!({"requester": gp.doctor, "patient": gp.patient, "purpose": "ETREAT"}),
        ),
    ];
    for other in others {
        assert_eq!(other.get("Patient").status, 200);
        other.get(&link).is_refused(403, "paging link");
    }
    let query = link.split_once("/fhir/").unwrap().1;
    Caller { target: "general", ..gp.clone() }.get(query).is_refused(403, "paging link");
    gp.get(&with_one_character_changed(&link, link.len() - 30)).is_refused(403, "paging link");
    gp.get(&format!("{link}&code=x")).is_refused(400, "no other parameters");
    assert_eq!(demo.gp().get(&link).ids(), ["lab-2"]);
}

//! The check during use: usage sessions, and what the caller is told of them.

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use reqwest::Method;
use serde_json::{Value, json};
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::*;

/// The claims of the header, verified as a caller would.
fn notice(demo: &Demo, answer: &Answer) -> Value {
    let keys = Answer::of(
        demo.anonymous().build().unwrap().get(format!("{}/.well-known/jwks.json", demo.gateway())),
    )
    .ok();
    let key =
        DecodingKey::from_jwk(&serde_json::from_value(keys["keys"][0].clone()).unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_required_spec_claims(&["aud", "sub"]);
    validation.set_audience(&["urn:example:general"]);
    jsonwebtoken::decode(answer.header("crossward-usage"), &key, &validation).unwrap().claims
}

#[test]
fn the_caller_is_told_what_it_holds_the_data_for_and_can_ask_whether_that_goes_on() {
    let demo = Demo::start();
    let (gp, began) = (demo.gp(), now());
    gp.get("$usage").is_refused(403, "never began");
    let answer = gp.get("Condition");
    let told = notice(&demo, &answer);
    assert_eq!(
        [&told["sub"], &told["patient"], &told["purpose"]["code"], &told["jti"]],
        [&gp.doctor, &gp.patient, "TREAT", answer.header("x-request-id")]
    );
    assert!(
        (began + 900..=now() + 900).contains(&told["purpose"]["validate_again"].as_i64().unwrap())
    );
    let ask = told["sources"][0]["ask"].as_str().unwrap();
    assert_eq!(
        notice(&demo, &gp.get("Observation"))["sources"],
        told["sources"],
        "one session serves both"
    );
    assert_eq!(gp.get(ask).ok()["parameter"][0], json!({"name": "purpose", "valueCode": "TREAT"}));
    demo.claiming(GP, json!({"role": "nurse"})).get(ask).is_refused(403, "has ended");
    gp.get("$usage?session=1").is_refused(400, "`session`");

    // Only a context that has given something is named.
    let everywhere = Caller { target: "all", ..gp.clone() };
    assert_eq!(
        notice(&demo, &everywhere.get("Condition?code=13746004"))["sources"],
        told["sources"]
    );
    assert_eq!(items(&notice(&demo, &everywhere.get("Observation"))["sources"]).len(), 2);
    assert_eq!(everywhere.get("Procedure").header("crossward-usage"), "");

    demo.consent("no", "active", json!({"type": "deny"}));
    let refused = gp.get(ask);
    refused.is_refused(403, "refused");
    assert_eq!(refused.header("crossward-usage"), "");
    demo.consent("no", "inactive", json!({"type": "deny"}));
    assert_ne!(notice(&demo, &gp.get("Condition"))["sources"][0]["ask"], ask);
    gp.get(ask).is_refused(403, "has ended");
}

#[test]
fn a_session_that_fails_at_its_interval_is_ended_and_cannot_be_begun_anew() {
    let demo = Demo::on_either_database();
    demo.set_purpose("ETREAT", "before = ['role']\ninterval = '1s'");
    let gp = demo.claiming(GP, json!({"purpose": "ETREAT"}));
    demo.emergency("in-progress");
    let next = gp.get("Observation?_count=1").next().unwrap();
    assert_eq!(
        demo.await_audited("list", "validation", 1)[0]["outcome"],
        "permit",
        "the IdP checks unasked"
    );
    assert_eq!(gp.get(&next).status, 200);

    demo.emergency("finished");
    let failed = wait_for("the end", || {
        demo.audited("list", "validation").into_iter().find(|record| record["outcome"] == "refuse")
    });
    assert_eq!(
        failed["cause"],
        "the check `treatment or room or credential` of ETREAT fails during use"
    );
    gp.get(&next).is_refused(403, "refused");
    demo.claiming(GP, json!({"purpose": "ETREAT", "role": "nurse", "department": "x"}))
        .get("Observation")
        .is_refused(403, "refused");
    demo.emergency("in-progress");
    assert_eq!(gp.get(&next).status, 200);
}

/// Streams a Bundle, doing `midway` once it has begun and sending the rest when the interval has passed.
/// Gives what arrived, and whether it arrived whole.
fn stream(midway: impl Fn(&Demo)) -> (String, bool) {
    let demo = Demo::start();
    demo.set_purpose("TREAT", "interval = '1s'");
    let (b1, may_go_on) = (demo.b1(), Arc::new(AtomicBool::new(false)));
    let gate = may_go_on.clone();
    let (gp, _tap, _replica) = demo.tapped(&[], move |seen| {
        if seen.target.contains("_security") {
            return Reply::Pass;
        }
        let entry = |id: &str| json!({"resource": resource("Observation", id, &b1, json!({"valueString": "x".repeat(100_000)}))});
        let head = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{{\"resourceType\":\"Bundle\",\"entry\":[{}", format!("{},", entry("early")).repeat(30));
        let (tail, gate) = (format!("{}]}}", entry("late")), gate.clone());
        let tail = std::iter::once_with(move || wait_for("the test", || gate.load(SeqCst).then(|| tail.clone().into_bytes())));
        Reply::Raw(Box::new(std::iter::once(head.into_bytes()).chain(tail)))
    });
    let mut response = gp.request(Method::GET, "Observation").send().unwrap();
    assert_eq!(response.status(), 200);
    midway(&demo);
    let (changed, mut text) = (now(), Vec::new());
    wait_for("the interval", || (now() > changed + 1).then_some(()));
    may_go_on.store(true, SeqCst);
    let is_whole = response.read_to_end(&mut text).is_ok();
    (String::from_utf8(text).unwrap(), is_whole)
}

#[test]
fn a_long_stream_is_cut_when_its_session_fails_or_less_is_granted() {
    let (text, is_whole) = stream(|_| {});
    assert!(is_whole && text.contains("late"));
    for provision in
        [json!({"type": "deny"}), json!({"type": "deny", "class": [{"code": "Observation"}]})]
    {
        let (text, is_whole) = stream(|demo| demo.consent("no", "active", provision.clone()));
        assert!(!is_whole && !text.contains("late"));
    }
}

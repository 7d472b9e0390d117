//! Sizes and rates. Each refusal names its limit.

use reqwest::Method;
use serde_json::json;

use crate::faults::gzip;
use crate::support::*;

#[test]
fn a_request_past_a_size_limit_is_refused() {
    let demo = Demo::start();
    let gp = demo.gp();
    for http in [demo.certified("general/client").http1_only(), demo.certified("general/client")] {
        let gp = Caller { http: http.build().unwrap(), ..gp.clone() };
        assert_eq!(gp.get(&format!("Observation?code={}", "x".repeat(16_000))).status, 200);
        gp.get(&format!("Observation?code={}", "x".repeat(16_400)))
            .is_refused(414, "`url_bytes`, 16384");
        Answer::of(gp.request(Method::GET, "Observation").header("x-long", "x".repeat(33_000)))
            .is_refused(431, "`header_bytes`");
    }
    let post = |coding: &str, body: Vec<u8>| {
        let request = gp
            .request(Method::POST, "Observation/_search")
            .header("content-type", "application/x-www-form-urlencoded");
        Answer::of(request.header("content-encoding", coding).body(body))
    };
    assert_eq!(post("gzip", gzip(b"code=3016-3")).ids(), ["lab-3"]);
    post("gzip", gzip(&vec![b'&'; (16 << 20) + 1])).is_refused(413, "`body_bytes`, 16777216");
    post("gzip", b"not gzip".to_vec()).is_refused(400, "compressed");
    post("br", b"x".to_vec()).is_refused(415, "gzip");
}

#[test]
fn an_answer_past_a_limit_is_not_passed_on() {
    let demo = Demo::start();
    let b1 = demo.b1();
    let (gp, _tap, _replica) =
        demo.tapped(&[("CROSSWARD_LIMITS__RESOURCE_BYTES", "5000")], move |seen| {
            let deep = (0..130).fold(json!(1), |inner, _| json!([inner]));
            let more = if seen.target.ends_with("deep") {
                json!({"x": deep})
            } else {
                json!({"valueString": "x".repeat(5000)})
            };
            let found = resource("Observation", "big", &b1, more);
            let body = if seen.target.contains('?') { searchset(&[found], None) } else { found };
            Reply::With(
                200,
                vec![("content-encoding", "gzip".into())],
                gzip(body.to_string().as_bytes()),
            )
        });
    for start in ["Observation/", "Observation?code="] {
        gp.get(&format!("{start}big")).is_refused(502, "`resource_bytes`, 5000");
        gp.get(&format!("{start}deep")).is_refused(502, "`nesting`, 128");
    }
}

#[test]
fn more_practitioners_than_one_call_may_hold_are_translated_in_several() {
    let demo = Demo::start();
    let performers: Vec<_> = (1..=1500)
        .map(|npi| json!({"reference": format!("Practitioner?identifier={NPI}|{npi}")}))
        .collect();
    demo.put(resource("Observation", "crowd", &demo.b1(), json!({"performer": performers})));
    let answer = demo.gp().get("Observation/crowd").ok();
    for npi in [1, 999, 1500] {
        assert_eq!(
            answer["performer"][npi - 1],
            reference("Practitioner", &demo.doctor("general", &npi.to_string()))
        );
    }
}

#[test]
fn a_caller_past_its_rate_is_told_to_wait_and_another_is_not() {
    let demo = Demo::start();
    let replica = demo.replica(&[("CROSSWARD_LIMITS__REQUESTS_PER_SECOND", "1")]);
    let gp = demo.gp().through(&replica);
    let other = demo
        .caller(
            "psychiatric",
            json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()}),
        )
        .through(&replica);
    let refused =
        wait_for("a refusal", || Some(gp.get("Patient")).filter(|answer| answer.status != 200));
    refused.is_refused(429, "`requests_per_second`");
    assert_eq!((refused.header("retry-after"), other.get("Patient").status), ("1", 200));
}

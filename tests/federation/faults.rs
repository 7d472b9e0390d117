//! A repository or an IdP that misbehaves.

use reqwest::Method;
use serde_json::{Value, json};
use std::io::{Read, Write};

use crate::support::*;

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A search result of about this many kilobytes, with `resourceType` and the links last.
fn long_bundle(patient: &str, kilobytes: usize, next: &str) -> String {
    let entry = |n| json!({"resource": resource("Observation", &format!("o{n}"), patient, json!({"valueString": "x".repeat(900)}))});
    let entries: Vec<Value> = (0..kilobytes).map(entry).collect();
    json!({"entry": entries, "link": [{"relation": "next", "url": next}], "resourceType": "Bundle", "type": "searchset"}).to_string()
}

#[test]
fn the_repositorys_errors_address_and_headers_do_not_cross() {
    let demo = Demo::start();
    let b1 = demo.b1();
    let (gp, _tap, _replica) = demo.tapped(&[], move |seen| {
        let outcome = json!({"resourceType": "OperationOutcome", "issue": [{"severity": "error", "diagnostics": format!("secret {b1} at {}", seen.base)}]});
        let headers = vec![("x-secret", b1.clone()), ("set-cookie", "secret".into()), ("etag", format!("\"{b1}\"")), ("location", "http://secret.test/x".into())];
        match seen.target.rsplit(['/', '=']).next().unwrap() {
            "fine" => Reply::With(200, headers, resource("Observation", "fine", &b1, json!({})).to_string().into()),
            "warned" => Reply::json(&searchset(&[outcome], None)),
            status => Reply::With(status.parse().unwrap(), headers, outcome.to_string().into()),
        }
    });
    for (path, status) in [
        ("/fine", 200),
        ("?code=warned", 200),
        ("/200", 502),
        ("/302", 502),
        ("/400", 400),
        ("/401", 502),
        ("/404", 403),
        ("/410", 403),
        ("/429", 429),
        ("?code=200", 502),
        ("?code=500", 502),
    ] {
        let answer = gp.get(&format!("Observation{path}"));
        assert_eq!(answer.status, status, "{path}");
        assert!(
            [&demo.b1(), "secret", "127.0.0.1"]
                .iter()
                .all(|secret| !answer.everything().contains(secret)),
            "{}",
            answer.everything()
        );
    }
    assert!(gp.get("Observation?code=warned").text.contains("may be incomplete"));
}

#[test]
fn a_link_or_a_redirect_to_another_origin_is_not_followed() {
    let demo = Demo::start();
    let elsewhere = Tap::plain(demo.repository("psychiatric"), |_| Reply::Pass);
    let url = format!("{}/Observation", elsewhere.url);
    let (gp, _tap, _replica) = demo.tapped(&[], move |seen| match seen.target.contains('?') {
        true => Reply::json(&searchset(&[], Some(&url))),
        false => Reply::With(307, vec![("location", url.clone())], Vec::new()),
    });
    gp.get("Observation").is_refused(502, "next link leads outside");
    gp.get("Observation/lab-1").is_refused(502, "redirect");
    assert!(elsewhere.seen().is_empty());
}

#[test]
fn a_body_that_cannot_be_parsed_is_never_passed_on() {
    let demo = Demo::start();
    let good = searchset(&[resource("Observation", "o", &demo.b1(), json!({}))], None).to_string();
    let bodies = [
        good[..good.len() - 1].to_owned(),
        good.replace("\"id\":\"o\"", "\"subject\":{}"),
        good.replace("\"resourceType\":\"Bundle\",", ""),
        format!("{good}{good}"),
        "<html>Sign in</html>".into(),
        String::new(),
    ];
    let count = bodies.len();
    let (gp, _tap, _replica) = demo.tapped(&[], move |seen| {
        match bodies.get(seen.target.rsplit('=').next().unwrap().parse::<usize>().unwrap()) {
            Some(body) => Reply::text(200, body),
            None => Reply::raw(&format!("HTTP/1.1 200 OK\r\ncontent-length: 9999\r\n\r\n{good}")),
        }
    });
    (0..=count).for_each(|at| {
        gp.get(&format!("Observation?code={at}")).is_refused(502, "cannot be passed on")
    });
}

#[test]
fn a_long_bundle_streams_and_breaks_off_if_its_end_is_bad() {
    let demo = Demo::start();
    let b1 = demo.b1();
    let limit = [("CROSSWARD_LIMITS__RESOURCE_BYTES", "100000")];
    let (gp, _tap, _replica) = demo.tapped(&limit, move |seen| {
        let bundle = long_bundle(&b1, 3000, &format!("{}?page=2", seen.base));
        Reply::text(
            200,
            if seen.target.ends_with("cut") { &bundle[..bundle.len() - 5000] } else { &bundle },
        )
    });
    let whole = gp.get("Observation");
    assert_eq!((whole.ids().len(), whole.header("content-length")), (3000, ""));
    assert!(whole.next().unwrap().contains("_page=") && !whole.text.contains(&demo.b1()));

    let (mut response, mut received) =
        (gp.request(Method::GET, "Observation?code=cut").send().unwrap(), Vec::new());
    assert!(response.read_to_end(&mut received).is_err());
    let received = String::from_utf8_lossy(&received);
    assert!(received.contains(&gp.patient) && !received.contains(&demo.b1()));
}

#[test]
fn gzip_is_inflated_from_the_repository_and_offered_to_the_client() {
    let demo = Demo::start();
    let bundle = long_bundle(&demo.b1(), 20, "?page=2");
    let (gp, tap, _replica) = demo.tapped(&[], move |_| {
        Reply::With(200, vec![("content-encoding", "gzip".into())], gzip(bundle.as_bytes()))
    });
    let plain = gp.get("Observation");
    assert_eq!(
        (plain.ids().len(), plain.header("content-length")),
        (20, plain.text.len().to_string().as_str())
    );
    assert_eq!(tap.seen()[0].header("accept-encoding"), ["gzip"]);

    let response =
        gp.request(Method::GET, "Observation").header("accept-encoding", "gzip").send().unwrap();
    assert_eq!(response.headers()["content-encoding"], "gzip");
    let inflated: Value = serde_json::from_reader(flate2::read::GzDecoder::new(response)).unwrap();
    assert_eq!(inflated["entry"], plain.ok()["entry"]);
}

#[test]
fn a_read_on_a_connection_that_the_server_has_closed_is_retried_once() {
    let demo = Demo::start();
    let (gp, tap, _replica) = demo.tapped(&[], |seen| {
        if seen.reuse > 0 || seen.target.ends_with("never") { Reply::raw("") } else { Reply::Pass }
    });
    wait_for("a reused connection", || {
        assert_eq!(gp.get("Observation/lab-1").status, 200);
        tap.seen().iter().any(|seen| seen.reuse > 0).then_some(())
    });
    gp.get("Observation/never").is_refused(502, "cannot be reached");
    assert_eq!(tap.targets().iter().filter(|target| target.ends_with("never")).count(), 2);
}

#[test]
fn a_repository_that_hangs_is_a_timeout() {
    let demo = Demo::start();
    let (gp, _tap, _replica) =
        demo.tapped(&[("CROSSWARD_LIMITS__REQUEST_SECONDS", "1")], |_| Reply::Hang);
    gp.get("Observation").is_refused(504, "");
}

#[test]
fn an_idp_that_is_down_or_talks_nonsense_lets_nothing_through() {
    let demo = Demo::start();
    let faults: [fn(&Seen) -> Reply; 3] = [
        |_| Reply::raw(""),
        |_| Reply::text(200, "{}"),
        |seen| {
            if seen.request().contains("practitioners") {
                Reply::text(500, "")
            } else {
                Reply::Pass
            }
        },
    ];
    for (fault, context) in faults.into_iter().zip(["general", "psychiatric", "psychiatric"]) {
        let idp = Tap::idp(&demo, context, fault);
        demo.write(
            "tapped.toml",
            &demo.read("federation.toml").replace(demo.idp(context), &idp.url),
        );
        let replica = demo.replica(&[("CROSSWARD_FEDERATION", &demo.path("tapped.toml"))]);
        demo.gp()
            .through(&replica)
            .get("Observation")
            .is_refused(503, &format!("the IdP of {context} is unavailable"));
    }
}

//! What ends a connection that is open: silence, a crowd, a certificate that no longer holds, and leaving the federation.

use rcgen::{
    CertificateParams, CertificateRevocationListParams, KeyIdMethod, RevokedCertParams,
    SerialNumber, date_time_ymd,
};
use reqwest::Method;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::keys::idp_replica;
use crate::support::*;

/// Whether the other side closes it, within a minute.
fn is_closed(mut stream: impl Read) -> bool {
    !stream
        .read_to_end(&mut Vec::new())
        .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}

fn dial(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

#[test]
fn a_client_that_is_silent_or_slow_is_cut_off_at_every_stage() {
    let demo = Demo::start();
    let gateway = demo.replica(&[
        ("CROSSWARD_SERVER__IDLE_SECONDS", "2"),
        ("CROSSWARD_LIMITS__REQUEST_SECONDS", "2"),
    ]);
    let saying = |text: &[u8]| {
        let mut stream = demo.tls_to(&gateway.address(), Some("general/client"));
        stream.write_all(text).and_then(|()| stream.flush()).unwrap();
        stream
    };
    let (silent, mut mid_handshake) = (dial(&gateway.address()), dial(&gateway.address()));
    mid_handshake.write_all(b"\x16\x03\x01\x02\x00\x01").unwrap();
    let idle = [
        &b""[..],
        b"GET /.well-known/jwks.json HTTP/1.1\r\nhost: a\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
        b"POST /general/fhir/Observation HTTP/1.1\r\nhost: a\r\ncontent-length: 99\r\n\r\n{",
    ]
    .map(saying);
    for start in [
        &b"GET / HTTP/1.1\r\nx: "[..],
        b"POST /general/fhir/Observation HTTP/1.1\r\nhost: a\r\ncontent-length: 999999\r\n\r\n",
    ] {
        let mut dripping = saying(start);
        wait_for("the end of a drip", || {
            dripping.write_all(b"x").and_then(|()| dripping.flush()).err()
        });
    }
    let mut pinging = saying(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    wait_for("the end of pings", || {
        pinging
            .write_all(&b"\0\0\x08\x06\0\0\0\0\0pingping".repeat(5))
            .and_then(|()| pinging.flush())
            .err()
    });
    assert!(is_closed(silent) && is_closed(mid_handshake) && idle.into_iter().all(is_closed));
}

#[test]
fn a_crowd_of_strangers_makes_way_and_one_client_cannot_take_every_connection() {
    let demo = Demo::start();
    let gateway = demo.replica(&[
        ADMIN,
        ("CROSSWARD_SERVER__CONNECTIONS", "8"),
        ("CROSSWARD_SERVER__IDLE_SECONDS", "600"),
    ]);
    let crowd = [(); 20].map(|()| dial(&gateway.address()));
    let answers = |stream: &mut Tls| {
        stream
            .write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n")
            .and_then(|()| stream.read_exact(&mut [0; 9]))
            .is_ok()
    };
    let greedy = [(); 6].map(|()| {
        let mut stream = demo.tls_to(&gateway.address(), Some("psychiatric/client"));
        (answers(&mut stream), stream)
    });
    assert_eq!(
        greedy.each_ref().map(|(is_served, _)| *is_served),
        [true, true, true, true, false, false]
    );
    demo.gp().through(&gateway).get("Patient").ok();
    assert!(
        gateway.metric("crossward_connections ") <= 9.0
            && crowd.into_iter().take(18).all(is_closed)
    );
}

/// Writes `revoked.crl`, which names the certificates of these stems.
fn revoke(demo: &Demo, stems: &[&str]) {
    let revoked = stems.iter().map(|stem| {
        let der = CertificateDer::from_pem_file(demo.path(&format!("{stem}.pem"))).unwrap();
        let serial_number = SerialNumber::from_slice(
            x509_parser::parse_x509_certificate(&der).unwrap().1.raw_serial(),
        );
        RevokedCertParams {
            serial_number,
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        }
    });
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2999, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: revoked.collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    let pem = list.signed_by(&demo.authority()).unwrap().pem().unwrap();
    // As Notepad saves it.
    demo.write("revoked.crl", &format!("\u{feff}{}", pem.replace('\n', "\r\n")));
}

#[test]
fn a_revoked_certificate_stops_working_on_open_connections_as_a_client_and_as_a_server() {
    let demo = Demo::start();
    revoke(&demo, &[]);
    demo.change(2, || {
        demo.replace("gateway.toml", "[tls]", "[tls]\ncrls = ['revoked.crl']");
        demo.replace("general/idp.toml", "[tls]", "[tls]\ncrls = ['../revoked.crl']");
    });
    let gp = demo.gp();
    gp.get("Patient").ok();
    demo.change(2, || revoke(&demo, &["psychiatric/idp"]));
    gp.get("Patient").is_refused(503, "the IdP of psychiatric is unavailable");
    demo.change(2, || revoke(&demo, &[]));
    gp.get("Patient").ok();

    let sip: serde_json::Value = serde_json::from_str(&demo.read("sip.json")).unwrap();
    let mut phone = demo.tls_to(sip["general"].as_str().unwrap(), Some("general/client"));
    phone.write_all(b"\r\n\r\n").and_then(|()| phone.read_exact(&mut [0; 2])).unwrap();
    demo.change(2, || revoke(&demo, &["general/client"]));
    assert!(gp.request(Method::GET, "Patient").send().is_err());
    assert!(phone.write_all(b"\r\n\r\n").and_then(|()| phone.read_exact(&mut [0; 2])).is_err());
    assert!(demo.checked("general/idp.toml").contains("ok      revocation list"));
}

#[test]
fn an_expired_certificate_stops_working_on_open_connections_as_a_client_and_as_a_server() {
    let (demo, ends) = (Demo::start(), now() + 15);
    for (stem, name) in [("general/client", "ehr.general.example"), ("brief", "localhost")] {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(ends.unsigned_abs());
        demo.certify_as(stem, params);
    }
    let (certificate, key) = (demo.path("brief.pem"), demo.path("brief.key"));
    let idp = idp_replica(
        &demo,
        &[("CROSSWARD_TLS__CERTIFICATE", &certificate), ("CROSSWARD_TLS__KEY", &key)],
    );
    let gateway = demo.gateway_for(&idp.url);
    let own =
        serde_json::json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()});
    let (brief, lasting) = (demo.gp(), demo.caller("psychiatric", own).through(&gateway));
    let statuses = || {
        [&brief, &lasting].map(|caller| {
            caller
                .request(Method::GET, "Patient")
                .send()
                .ok()
                .map(|answer| answer.status().as_u16())
        })
    };
    assert_eq!(statuses(), [Some(200); 2]);
    wait_for("the certificates' end", || (statuses(), now() > ends).1.then_some(()));
    assert_eq!(statuses(), [None, Some(503)]);
}

#[test]
fn a_context_that_leaves_the_federation_stops_working_though_other_files_still_name_it() {
    let demo = Demo::start();
    demo.add_to("policies.cedar", "forbid (principal, action, resource) when { false && context.caller == Context::\"general\" };");
    let own =
        serde_json::json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()});
    let (leaving, staying) = (demo.gp(), demo.caller("psychiatric", own));
    let at_general = Caller { target: "general", ..staying.clone() };
    assert_eq!(
        [&leaving, &staying, &at_general].map(|caller| caller.get("Patient").status),
        [200; 3]
    );
    let mut federation: toml_edit::DocumentMut = demo.read("federation.toml").parse().unwrap();
    federation["context"].as_array_of_tables_mut().unwrap().remove(0);
    demo.change(4, || demo.write("federation.toml", &federation.to_string()));
    leaving.get("Patient").is_refused(403, "not of exactly one context");
    at_general.get("Patient").is_refused(400, "no repository of that name");
    staying.get("Patient").ok();
    assert!(demo.process.log().contains("`general` has left the federation"));
}

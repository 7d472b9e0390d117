//! `init`, `check`, the manual, and the gateway as a library.

use http_body_util::BodyExt;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::json;
use tower::{Layer, ServiceExt};

use crate::support::*;

#[test]
fn init_writes_a_member_that_lacks_only_its_certificates_and_replaces_nothing() {
    let demo = Demo::start();
    let init = |words: &str, dir: &str| {
        let mut command = crossward(&Vec::from_iter(["init"].into_iter().chain(words.split(' '))));
        command.args(["--dir", &demo.path(dir)]);
        command
    };
    let context = "context north --domain north.example --url https://localhost:1";
    let entries = [
        succeeds(&mut crossward(&["init", "federation"])),
        succeeds(&mut init(
            "gateway gateway --url https://gw.example --repository north=http://127.0.0.1:1/r4",
            "gw",
        )),
        succeeds(&mut init(context, "north")),
    ];
    let check =
        |name| crossward(&["check", "--offline", "--config", &demo.path(name)]).output().unwrap();
    assert!(
        String::from_utf8_lossy(&check("north/idp.toml").stdout)
            .contains("federation.toml: No such file")
    );
    for (dir, stem, names) in [
        ("gw", "gateway", &["gw.example"][..]),
        ("north", "idp", &["idp.north.example", "localhost"]),
        ("north", "client", &["ehr.north.example"]),
    ] {
        let (_, request) =
            x509_parser::pem::parse_x509_pem(demo.read(&format!("{dir}/{stem}.csr")).as_bytes())
                .unwrap();
        assert!(names.iter().all(|name| String::from_utf8_lossy(&request.contents).contains(name)));
        let key = rcgen::KeyPair::from_pem(&demo.read(&format!("{dir}/{stem}.key"))).unwrap();
        let params = rcgen::CertificateParams::new(Vec::from_iter(
            names.iter().map(|name| name.to_string()),
        ))
        .unwrap();
        demo.write(
            &format!("{dir}/{stem}.pem"),
            &params.signed_by(&key, &demo.authority()).unwrap().pem(),
        );
        demo.write(&format!("{dir}/ca.pem"), &demo.read("ca.pem"));
        demo.write(&format!("{dir}/federation.toml"), &entries.join("\n"));
    }
    assert_eq!(
        ["gw/gateway.toml", "north/idp.toml", "north/client.toml"]
            .map(|name| check(name).status.success()),
        [true; 3]
    );

    let keyring = demo.read("north/keyring.toml");
    assert!(fails(&mut init(context, "north")).contains("already has"));
    assert_eq!(demo.read("north/keyring.toml"), keyring);
    for (from, to, cause) in [
        ("north --", "all --", "`name` must be"),
        ("https", "http", "must be https"),
        ("north.example", "north/", "--domain"),
    ] {
        assert!(fails(&mut init(&context.replace(from, to), "bad")).contains(cause));
    }
    assert!(!std::fs::exists(demo.path("bad")).unwrap());
}

#[test]
fn check_passes_a_sound_federation_and_says_how_to_mend_each_fault() {
    let demo = Demo::start();
    for (name, peer) in [
        ("gateway.toml", "the IdP of ambulance"),
        ("general/idp.toml", "the repository of general"),
        ("general/client.toml", "the gateway gateway"),
    ] {
        let report = demo.checked(name);
        assert!(
            report.lines().all(|line| line.starts_with("ok "))
                && report.contains(&format!("the clock of {peer}")),
            "{report}"
        );
    }
    let failing = |name: &str, text: String| {
        demo.write(name, &text);
        String::from_utf8(
            crossward(&["check", "--config", &demo.path(name)]).output().unwrap().stdout,
        )
        .unwrap()
    };
    let report = failing(
        "general/other.toml",
        format!(
            "database = 'none/a.db'\n{}",
            demo.read("general/idp.toml").replace("paramedic", "paramedc")
        ),
    );
    assert!(report.contains("FAILED  database") && report.contains("`paramedc`"), "{report}");
    assert!(
        failing("general/other.toml", demo.read("general/client.toml").replace("client.", "idp."))
            .contains("FAILED  rights")
    );
    let locked = Tap::plain("", |_| {
        Reply::With(401, vec![("date", "Mon, 01 Jan 2001 00:00:00 GMT".into())], Vec::new())
    });
    demo.certify("stray", &["localhost", "stray.example"]);
    let [gateway, federation] = ["gateway.toml", "federation.toml"].map(|name| demo.read(name));
    demo.write("moved.toml", &federation.replace(demo.idp("dispatch"), "https://localhost:1"));
    demo.write("renamed.toml", &federation.replace(demo.gateway(), "https://gw.test"));
    demo.write("crossed.toml", &federation.replace(demo.idp("dispatch"), demo.idp("ambulance")));
    for (from, to, words) in [
        ("gateway-page.key", "lost.key", &["lost.key"][..]),
        (
            "federation.toml",
            "crossed.toml",
            &["FAILED  the IdP of dispatch", "certificate of ambulance"],
        ),
        ("federation.toml", "moved.toml", &["FAILED  the IdP of dispatch", "Start it"]),
        ("federation.toml", "renamed.toml", &["names gw.test"]),
        (
            "\"gateway.pem\"\nkey = \"gateway.key\"",
            "'stray.pem'\nkey = 'stray.key'",
            &["with the DNS name gateway.example", "same federation.toml"],
        ),
        ("ca.pem", "general/saml.pem", &["UnknownIssuer", "other's authority"]),
        (demo.repository("general"), &locked.url, &["Check its credentials", "Run NTP"]),
    ] {
        demo.write("faulty.toml", &gateway.replace(from, to));
        let output = crossward(&["check", "--config", &demo.path("faulty.toml")]).output().unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        assert!(
            output.status.code() == Some(1) && words.iter().all(|words| report.contains(words)),
            "{report}"
        );
    }
}

#[test]
fn check_finds_a_keyring_that_is_not_the_one_in_use() {
    let demo = Demo::on_either_database();
    demo.gp().get("Observation").ok();
    let sound = demo.checked("psychiatric/idp.toml");
    assert_eq!(sound.matches("ok      keyring").count(), 2, "{sound}");

    let with = |keyring: &str, arguments: &[&str]| {
        let mut command = demo.command("psychiatric", arguments);
        command.env("CROSSWARD_KEYRING", demo.path(keyring));
        command
    };
    succeeds(&mut with("new.toml", &["keys", "new"]));
    std::fs::copy(demo.path("psychiatric/keyring.toml"), demo.path("ahead.toml")).unwrap();
    succeeds(&mut with("ahead.toml", &["keys", "rotate"]));
    for (keyring, is_orphaning) in [("new.toml", true), ("ahead.toml", false)] {
        let output = with(keyring, &["check"]).output().unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.code() == Some(1) && report.contains("has other keys"), "{report}");
        assert_eq!(
            report.contains("FAILED  keyring: it lacks the key 1"),
            is_orphaning,
            "{report}"
        );
    }
}

#[test]
fn completions_and_manual_pages_cover_the_subcommands() {
    let dir = tempfile::tempdir().unwrap();
    succeeds(crossward(&["manual"]).arg(dir.path()));
    assert!(
        std::fs::read_to_string(dir.path().join("crossward-keys-rotate.1"))
            .unwrap()
            .contains("IDP_TOML")
    );
    let script = succeeds(&mut crossward(&["completions", "bash"]))
        + "\nCOMP_WORDS=(crossward cons) COMP_CWORD=1; _crossward crossward cons crossward; echo $COMPREPLY";
    std::fs::write(dir.path().join("script"), script).unwrap();
    assert_eq!(
        succeeds(std::process::Command::new("bash").arg(dir.path().join("script"))),
        "consent"
    );
}

#[test]
fn as_a_layer_the_gateway_translates_for_a_repository_in_the_same_process() {
    let demo = Demo::start();
    let (gp, b1) = (demo.gp(), demo.b1());
    let repository = tower::service_fn(move |request: http::Request<_>| {
        assert!(
            request.uri().query().unwrap().contains(&b1)
                && request.headers().contains_key("crossward-claims")
        );
        let page = searchset(&[resource("Observation", "inner", &b1, json!({}))], None);
        async move { Ok::<_, ()>(http::Response::new(page.to_string())) }
    });
    let der = CertificateDer::from_pem_file(demo.path("general/client.pem")).unwrap();
    let gateway =
        crossward::GatewayLayer::from_file(demo.path("gateway.toml")).unwrap().layer(repository);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [certified, anonymous] = [crossward::ClientCertificate::from_verified_der(&der).ok(), None]
        .map(|certificate| {
            let request = http::Request::get("/psychiatric/fhir/Observation")
                .header("authorization", format!("Bearer {}", gp.token));
            let request = certificate
                .into_iter()
                .fold(request, |request, certificate| request.extension(certificate));
            let (head, body) = runtime
                .block_on(gateway.clone().oneshot(request.body(String::new()).unwrap()))
                .unwrap()
                .into_parts();
            let text =
                String::from_utf8(runtime.block_on(body.collect()).unwrap().to_bytes().into())
                    .unwrap();
            Answer { status: head.status.as_u16(), headers: head.headers, text }
        });
    assert_eq!(certified.resources()[0]["subject"], reference("Patient", &gp.patient));
    anonymous.is_refused(401, "certificate");
}

//! Credentials in SAML. The ignored test is `tests/interop/run saml`, with xmlsec1 and Lasso.

use serde_json::{Value, json};
use std::process::Command;

use crate::support::*;

const TRANSIENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient";

fn export(demo: &Demo, id: &str, more: &[&str]) -> String {
    succeeds(demo.as_client("general", &["consent", "export", id]).args(more))
}

fn import(demo: &Demo, context: &str, assertion: &str) -> Command {
    demo.write("assertion.xml", assertion);
    demo.as_client(context, &["consent", "import", &demo.path("assertion.xml")])
}

fn terms(demo: &Demo, context: &str, id: &str) -> Value {
    serde_json::from_str::<Value>(&succeeds(
        &mut demo.as_client(context, &["consent", "show", id, "--json"]),
    ))
    .unwrap()["credential"]
        .clone()
}

fn authn(demo: &Demo, context: &str, request: String) -> Answer {
    let http = demo.certified(&format!("{context}/client")).build().unwrap();
    Answer::of(http.post(format!("{}/v1/saml/sso", demo.idp("general"))).body(request))
}

#[test]
fn a_credential_goes_to_another_hospital_without_an_id_and_a_revoked_one_never_comes_back() {
    let demo = Demo::start();
    let id = demo.add_credential(
        "general",
        &[("[\"general\"]", "[\"general\", \"psychiatric\"]"), ("# longest", "longest")],
    );
    let (own, theirs) = (export(&demo, &id, &[]), export(&demo, &id, &["--for", "psychiatric"]));
    assert!(!theirs.contains(&demo.patient("general", ALICE)) && !theirs.contains("999751405"));
    assert!(
        fails(&mut demo.as_client("general", &["consent", "export", &id, "--for", "ambulance"]))
            .contains("`repositories`")
    );
    assert!(fails(&mut import(&demo, "psychiatric", &own)).contains("audience"));
    assert!(
        fails(&mut import(&demo, "psychiatric", &theirs.replace(">trauma<", ">all<")))
            .contains("altered")
    );

    let copy = succeeds(&mut import(&demo, "psychiatric", &theirs));
    assert_eq!(
        terms(&demo, "psychiatric", &copy),
        with(terms(&demo, "general", &id), json!({"patient": demo.b1()}))
    );
    demo.happen("dispatch", json!({"to": "psychiatric", "severity": "critical"}));
    assert_eq!(
        demo.responding("ambulance", "psychiatric", json!({})).ids("Condition"),
        ["bipolar"]
    );

    let again = export(&demo, &id, &["--for", "psychiatric"]);
    for (context, assertion, id) in [("psychiatric", &again, &copy), ("general", &own, &id)] {
        assert_eq!(&succeeds(&mut import(&demo, context, assertion)), id);
        succeeds(&mut demo.as_client(context, &["consent", "revoke", id]));
        assert!(fails(&mut import(&demo, context, assertion)).contains("revoked"));
    }
}

#[test]
fn the_responder_alone_gets_what_is_awake_under_a_transient_name() {
    let demo = Demo::start();
    let id = demo.add_credential("general", &[]);
    let request = |issuer: &str, event: &Value, more: &str| {
        let (time, event) = (at(0), event["id"].as_str().unwrap());
        format!(
            r#"<p:AuthnRequest xmlns:p="urn:oasis:names:tc:SAML:2.0:protocol" xmlns="urn:oasis:names:tc:SAML:2.0:assertion" ID="_1" Version="2.0" IssueInstant="{time}">
            <Issuer>urn:example:{issuer}</Issuer><Subject><NameID>{event}</NameID></Subject>{more}</p:AuthnRequest>"#
        )
    };
    let event = demo.happen("dispatch", json!({}));
    let [one, other] =
        [(); 2].map(|()| authn(&demo, "ambulance", request("ambulance", &event, "")).text);
    let name = |text: &str| {
        text.split_once(TRANSIENT).unwrap().1.split(['>', '<']).nth(1).unwrap().to_owned()
    };
    assert!(
        name(&one) != name(&other)
            && one.contains("status:Success")
            && one.contains(r#"InResponseTo="_1""#)
    );
    assert!(
        one.contains("<del:Section>trauma<")
            && [">all<", &id, &demo.patient("general", ALICE)]
                .iter()
                .all(|secret| !one.contains(secret))
    );

    let persistent =
        r#"<p:NameIDPolicy Format="urn:oasis:names:tc:SAML:2.0:nameid-format:persistent"/>"#;
    let is_refused = |context, request, status| {
        let answer = authn(&demo, context, request).text;
        answer.contains(status) && !answer.contains("Assertion")
    };
    assert!(is_refused(
        "ambulance",
        request("ambulance", &event, persistent),
        "InvalidNameIDPolicy"
    ));
    for (context, issuer, event) in [
        ("psychiatric", "psychiatric", &event),
        ("psychiatric", "ambulance", &event),
        ("ambulance", "ambulance", &accident("", json!({}))),
    ] {
        assert!(is_refused(context, request(issuer, event, ""), "RequestDenied"));
    }
    assert_eq!(
        [
            authn(&demo, "dispatch", request("dispatch", &event, "")).status,
            authn(&demo, "ambulance", "<x".into()).status
        ],
        [403, 400]
    );
    demo.happen("dispatch", json!({"type": "closed"}));
    assert!(is_refused("ambulance", request("ambulance", &event, ""), "RequestDenied"));
}

#[test]
#[ignore = "needs xmlsec1, xmllint and Lasso"]
fn xmlsec1_and_lasso_accept_ours_and_we_accept_theirs_unless_altered_or_wrapped() {
    let demo = Demo::start();
    let run = |program: &str, arguments: &str| {
        let mut command = Command::new(program);
        command.current_dir(demo.path("")).args(arguments.split(' '));
        command
    };
    let lasso = |arguments: &str| {
        run(
            "/usr/bin/python3",
            &format!("{} {arguments}", in_repository("tests/interop/saml/with_lasso.py").display()),
        )
    };
    let xmlsec = |verb: &str, arguments: &str| {
        run(
            "xmlsec1",
            &format!(
                "{verb} --id-attr:ID urn:oasis:names:tc:SAML:2.0:assertion:Assertion {arguments}"
            ),
        )
    };
    let fetch = |name| {
        Answer::of(
            demo.anonymous()
                .build()
                .unwrap()
                .get(format!("{}/v1/saml/{name}", demo.idp("general"))),
        )
        .text
    };
    let id = demo.add_credential("general", &[("# longest", "longest"), ("# expires", "expires")]);
    let (ours, event) = (export(&demo, &id, &[]), demo.happen("dispatch", json!({})));
    for (name, text) in [
        ("ours.xml", &ours),
        ("metadata.xml", &fetch("metadata")),
        ("sleepyhead.xsd", &fetch("schema")),
    ] {
        demo.write(name, text);
    }
    succeeds(&mut run(
        "openssl",
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=registry -keyout theirs.key -out theirs.pem",
    ));

    let response = authn(
        &demo,
        "ambulance",
        succeeds(&mut lasso(&format!("request {}", event["id"].as_str().unwrap()))),
    )
    .text;
    demo.write("response.xml", &response);
    assert!(succeeds(&mut lasso("accept response.xml")).starts_with(TRANSIENT));
    succeeds(&mut lasso("verify ours.xml"));
    demo.write(
        "bare.xml",
        &response[response.find("<samlp:Response").unwrap()..response.find("</s:Body>").unwrap()],
    );
    for name in ["ours.xml", "bare.xml"] {
        succeeds(&mut xmlsec(
            "--verify",
            &format!("--enabled-key-data rsa --pubkey-cert-pem general/saml.pem {name}"),
        ));
    }
    demo.write("altered.xml", &ours.replace(">trauma<", ">all<"));
    demo.write("altered-response.xml", &response.replace(">trauma<", ">all<"));
    for mut judge in [
        xmlsec("--verify", "--enabled-key-data rsa --pubkey-cert-pem general/saml.pem altered.xml"),
        lasso("verify altered.xml"),
        lasso("accept altered-response.xml"),
    ] {
        fails(&mut judge);
    }

    let imports = [
        ("http://www.w3.org/XML/1998/namespace", "xmltooling/xml.xsd"),
        ("http://www.w3.org/2000/09/xmldsig#", "xmltooling/xmldsig-core-schema.xsd"),
        ("http://www.w3.org/2001/04/xmlenc#", "xmltooling/xenc-schema.xsd"),
        ("urn:oasis:names:tc:SAML:2.0:protocol", "opensaml/saml-schema-protocol-2.0.xsd"),
        ("urn:oasis:names:tc:SAML:2.0:metadata", "opensaml/saml-schema-metadata-2.0.xsd"),
    ];
    let imports = imports
        .map(|(name, path)| {
            format!(r#"<import namespace="{name}" schemaLocation="/usr/share/xml/{path}"/>"#)
        })
        .concat();
    demo.write("all.xsd", &format!(r#"<schema xmlns="http://www.w3.org/2001/XMLSchema">{imports}<import namespace="urn:crossward:sleepyhead:1" schemaLocation="sleepyhead.xsd"/></schema>"#));
    succeeds(&mut run(
        "xmllint",
        "--nonet --noout --schema all.xsd ours.xml bare.xml metadata.xml",
    ));

    demo.change(1, || {
        demo.append(
            "general/idp.toml",
            "[[saml.issuer]]\nentity_id = 'urn:example:registry'\ncertificate = '../theirs.pem'",
        )
    });
    let unsigned = |text: &str| {
        regex::Regex::new(r"(?s)<(ds:)?Signature\b.*</(ds:)?Signature>")
            .unwrap()
            .replace(text, "")
            .into_owned()
    };
    let template =
        |name| ours.replacen("urn:example:general", "urn:example:registry", 1).replace(&id, name);
    demo.write(
        "template.xml",
        &regex::Regex::new("<ds:KeyInfo.*</ds:KeyInfo>")
            .unwrap()
            .replace(&template("by-xmlsec"), ""),
    );
    demo.write("unsigned.xml", &unsigned(&template("by-lasso")));
    for theirs in [
        succeeds(&mut xmlsec("--sign", "--privkey-pem theirs.key template.xml")),
        succeeds(&mut lasso("sign unsigned.xml")),
    ] {
        let element = &theirs[theirs.find("<saml:Assertion").unwrap()..];
        let forged = element.replace(">trauma<", ">all<");
        let around = |outer: &str, inner: &str| {
            outer.replace(
                "</saml:Conditions>",
                &format!("</saml:Conditions><saml:Advice>{inner}</saml:Advice>"),
            )
        };
        let renamed = forged.replacen("ID=\"_", "ID=\"_x", 1);
        for bad in [
            forged.clone(),
            around(&unsigned(&renamed), element),
            around(&renamed, &unsigned(element)),
            around(&forged, &unsigned(element)),
        ] {
            assert!(
                fails(&mut import(&demo, "general", &bad)).contains("the assertion is refused")
            );
        }
        let copy = succeeds(&mut import(&demo, "general", &theirs));
        assert!(copy != id && terms(&demo, "general", &copy) == terms(&demo, "general", &id));
    }
}

#[test]
fn a_revoked_credential_does_not_come_back_by_way_of_another_hospital() {
    let demo = Demo::start();
    let id = demo.add_credential("general", &[("[\"general\"]", "[\"general\", \"psychiatric\"]")]);
    let copy =
        succeeds(&mut import(&demo, "psychiatric", &export(&demo, &id, &["--for", "psychiatric"])));
    let back = succeeds(
        &mut demo.as_client("psychiatric", &["consent", "export", &copy, "--for", "general"]),
    );
    succeeds(&mut demo.as_client("general", &["consent", "revoke", &id]));
    assert!(fails(&mut import(&demo, "general", &back)).contains("has been revoked"));
}

//! Keys and certificates change under servers that keep running.

use aws_lc_rs::agreement::{PrivateKey, X25519};
use aws_lc_rs::encoding::{AsBigEndian, AsDer, Curve25519SeedBin};
use data_encoding::{BASE64, HEXLOWER};
use rcgen::PublicKeyData;
use serde_json::json;

use crate::keys::{idp_replica, keys};
use crate::support::*;

/// Edits a list of public keys of one context. The gateway and all four IdPs read that file.
fn publish(demo: &Demo, context: &str, list: &str, edit: impl FnOnce(&mut toml_edit::Array)) {
    let mut federation: toml_edit::DocumentMut = demo.read("federation.toml").parse().unwrap();
    let mut contexts = federation["context"].as_array_of_tables_mut().unwrap().iter_mut();
    let table = contexts.find(|table| table["name"].as_str() == Some(context)).unwrap();
    edit(table[list].as_array_mut().unwrap());
    drop(contexts);
    let servers = 1 + demo.ready["contexts"].as_object().unwrap().len();
    demo.change(servers, || demo.write("federation.toml", &federation.to_string()));
}

#[test]
fn a_broken_keyring_stops_an_idp_at_start_but_not_once_it_serves() {
    let demo = Demo::start();
    let (gp, good) = (demo.gp(), demo.read("psychiatric/keyring.toml"));
    let stranger = demo.read("general/keyring.toml").replace("general", "psychiatric");
    let path = "psychiatric/keyring.toml";
    for (count, broken) in (1..).zip([Some(&good[..good.len() / 2]), None, Some(&stranger)]) {
        match broken {
            Some(text) => demo.write(path, text),
            None => std::fs::remove_file(demo.path(path)).unwrap(),
        }
        let complaints = || demo.process.log().matches("still serving as before").count();
        wait_for("a complaint", || (complaints() >= count).then_some(()));
        assert!(!gp.ids("Condition").is_empty());
        if broken != Some(&stranger) {
            assert!(fails(&mut demo.command("psychiatric", &["idp"])).contains("keyring.toml"));
        }
    }
    assert!(!regex::Regex::new("[0-9a-f]{40}").unwrap().is_match(&demo.process.log()));
    demo.write(path, &good);
    succeeds(&mut keys(&demo, &["rotate"]));
    wait_for("the new key", || (demo.loaded_versions("psychiatric") == [1, 2]).then_some(()));
}

#[test]
fn sighup_makes_it_read_its_files() {
    let demo = Demo::start();
    let mut replica = idp_replica(&demo, &[]);
    assert!(!replica.process.log().contains("anew"));
    replica.process.signal("HUP");
    replica.process.wait_until("a reload", |process| process.log().contains("anew").then_some(()));
}

#[test]
fn signing_and_exchange_keys_change_with_an_overlap() {
    let demo = Demo::start();
    let earlier = demo.gp();
    let signing = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let exchange = PrivateKey::generate(&X25519).unwrap();
    let seed: Curve25519SeedBin = exchange.as_be_bytes().unwrap();
    let pkcs8 =
        [&HEXLOWER.decode(b"302e020100300506032b656e04220420").unwrap(), seed.as_ref()].concat();
    demo.write(
        "general/next.key",
        &format!(
            "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n",
            BASE64.encode(&pkcs8)
        ),
    );
    let public = BASE64.encode(exchange.compute_public_key().unwrap().as_der().unwrap().as_ref());
    let serves = |callers: &[&Caller]| {
        for caller in callers.iter().copied().chain([&demo.gp()]) {
            assert!(!caller.ids("Condition").is_empty());
        }
    };
    let open_with = |from, to| demo.change(1, || demo.replace("general/idp.toml", from, to));

    publish(&demo, "general", "exchange_keys", |keys| keys.push(&public));
    serves(&[&earlier]);
    open_with(r#"["exchange.key"]"#, r#"["exchange.key", "next.key"]"#);
    serves(&[&earlier]);
    publish(&demo, "general", "exchange_keys", |keys| {
        *keys = [&public, keys.get(0).unwrap().as_str().unwrap()].into_iter().collect()
    });
    open_with(r#"["exchange.key", "next.key"]"#, r#"["next.key", "exchange.key"]"#);
    serves(&[&earlier]);
    open_with(r#", "exchange.key"]"#, "]");
    publish(&demo, "general", "exchange_keys", |keys| drop(keys.remove(1)));
    serves(&[&earlier]);

    publish(&demo, "general", "signing_keys", |keys| {
        keys.push(BASE64.encode(&signing.subject_public_key_info()))
    });
    demo.change(1, || demo.write("general/signing.key", &signing.serialize_pem()));
    serves(&[&earlier]);
    publish(&demo, "general", "signing_keys", |keys| drop(keys.remove(0)));
    serves(&[]);
    assert_eq!(earlier.get("Condition").status, 401);
}

#[test]
fn a_page_key_changes_with_an_overlap() {
    let demo = Demo::start();
    for id in ["a", "b"] {
        demo.put(resource("Observation", id, &demo.b1(), json!({})));
    }
    let gp = demo.gp();
    let link = || gp.get("Observation?_count=1").next().unwrap();
    let earlier = link();
    demo.write("next.key", &"5a".repeat(32));
    demo.change(1, || {
        demo.replace("gateway.toml", "[\"gateway-page", "[\"next.key\", \"gateway-page")
    });
    let later = link();
    assert_eq!(gp.get(&earlier).ids(), gp.get(&later).ids());
    demo.change(1, || demo.replace("gateway.toml", ", \"gateway-page.key\"", ""));
    assert_eq!(gp.get(&later).ids().len(), 1);
    assert!((400..500).contains(&gp.get(&earlier).status));
}

#[test]
fn a_certificate_changes_and_open_connections_go_on() {
    let demo = Demo::start();
    let gp = demo.gp();
    let records = gp.ids("Condition");
    let shown = || {
        let client = demo.certified("general/client").tls_info(true).build().unwrap();
        let response = client.get(demo.gateway()).send().unwrap();
        response
            .extensions()
            .get::<reqwest::tls::TlsInfo>()
            .unwrap()
            .peer_certificate()
            .unwrap()
            .to_vec()
    };
    let earlier = shown();
    demo.certify("psychiatric/idp", &["idp.psychiatric.example", "localhost"]);
    demo.certify("gateway", &["gateway.example", "localhost"]);
    wait_for("the new certificate", || {
        assert_eq!(gp.ids("Condition"), records);
        (shown() != earlier).then_some(())
    });
    assert_eq!(demo.gp().ids("Condition"), records);
}

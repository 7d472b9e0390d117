//! `crossward policy`, and policies that change under a running IdP.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn broken_policies_or_purposes_fail_the_check_and_leave_the_last_good_set() {
    let demo = Demo::start();
    let (gp, check) = (demo.gp(), || demo.command("psychiatric", &["policy", "check"]));
    assert!(succeeds(&mut check()).ends_with("purposes are valid"));
    demo.add_to(
        "policies.cedar",
        r#"forbid (principal, action, resource) when { context.role == "nurse" };"#,
    );
    let nurse = demo.claiming(GP, json!({"role": "nurse"}));
    let broken = [
        ("policies.cedar", "forbid (principal", "policies.cedar: line "),
        ("purposes.toml", "[purpose.x]\nbefore = ['luck']", "purposes.toml: line "),
    ];
    for (count, (name, more, message)) in (1..).zip(broken) {
        let (path, good) =
            (format!("psychiatric/{name}"), demo.read(&format!("psychiatric/{name}")));
        demo.append(&path, more);
        assert!(fails(&mut check()).contains(message));
        wait_for("a complaint", || {
            (demo.process.log().matches("still serving as before").count() >= count).then_some(())
        });
        assert_eq!([gp.get("Condition").status, nurse.get("Condition").status], [200, 403]);
        demo.change(1, || demo.write(&path, &good));
    }
    demo.write("draft.cedar", "permit (principal, action, resource);");
    assert!(
        fails(check().args(["--policies", &demo.path("draft.cedar")])).contains("needs @sections")
    );
    let utf16 =
        "\u{feff}forbid (principal, action, resource);".encode_utf16().flat_map(u16::to_le_bytes);
    std::fs::write(demo.path("draft.cedar"), Vec::from_iter(utf16)).unwrap();
    assert!(
        succeeds(check().args(["--policies", &demo.path("draft.cedar")])).starts_with("1 policies")
    );
}

#[test]
fn explain_says_why_and_records_nothing() {
    let demo = Demo::start();
    let b1 = demo.b1();
    let explain = |npi, more: &[&str]| -> Value {
        let people = [
            "policy",
            "explain",
            "--json",
            "--from",
            "general",
            "--doctor",
            &demo.doctor("psychiatric", npi),
            "--patient",
            &b1,
        ];
        serde_json::from_str(&succeeds(&mut demo.command("psychiatric", &[&people, more].concat())))
            .unwrap()
    };
    let said = explain(GP, &[]);
    assert_eq!(
        [&said["decision"], &said["policies"], &said["true"]],
        [&json!("permit"), &json!(["registered-gp"]), &json!(["registered_gp"])]
    );
    assert_eq!(
        explain(STRANGER, &["--department", "x", "--stay"])["policies"],
        json!(["stay-in-department"])
    );
    demo.reserve(DAY, json!({}));
    assert_eq!(
        explain(STRANGER, &["--purpose", "ETREAT", "--at", &at(DAY + 60)])["policies"],
        json!(["emergency"])
    );
    for (npi, more, cause) in [
        (STRANGER, &[][..], "no policy permits `read`"),
        (
            GP,
            &["--purpose", "ETREAT"],
            "the check `treatment or room or credential` of ETREAT fails before use",
        ),
        (GP, &["--role", "clerk"], "the role does not fit the purpose TREAT"),
        (
            GP,
            &["--action", "update", "--type", "Consent"],
            "the policy `nobody-writes-what-decides` forbids `update`",
        ),
    ] {
        assert_eq!(explain(npi, more)["cause"], cause);
    }
    demo.consent("no", "active", json!({"type": "deny"}));
    let said = explain(GP, &[]);
    assert_eq!(
        [&said["cause"], &said["consents"]],
        [&json!("the patient's consent denies it"), &json!(["no"])]
    );
    assert_eq!(demo.audit(&["list", "--json"]), "[]");
}

#[test]
fn purposes_go_out_as_xml_and_a_changed_copy_comes_back_in_force() {
    let demo = Demo::start();
    let (gp, exported) =
        (demo.gp(), succeeds(&mut demo.command("psychiatric", &["policy", "export"])));
    demo.write("stricter.xml", &exported.replace(">data<", ">Medical treatment registration<"));
    let imported = succeeds(
        &mut demo.command("psychiatric", &["policy", "import", &demo.path("stricter.xml")]),
    );
    demo.change(1, || demo.write("psychiatric/purposes.toml", &imported));
    gp.get("Condition").is_refused(403, "refused");
    demo.treating();
    assert_eq!(gp.get("Condition").status, 200);
}

//! Enrolling, signing in, and what a session may see.

use reqwest::Method;

use super::*;

#[test]
fn a_qr_code_works_once_and_binds_only_with_the_phones_code_in_three_tries() {
    let demo = Demo::on_either_database();
    let confirm =
        |id: &str, code: &str| demo.as_client("psychiatric", &["wallet", "confirm", id, code]);
    let ([id, url], [phone, thief]) = (
        begin(&demo, "psychiatric", ALICE, &[]),
        [(); 2].map(|()| Phone::new(&demo, "psychiatric")),
    );
    assert!(fails(&mut confirm(&id, "000000")).contains("no phone is waiting"));
    let early = thief.fill(&thief.get(&url), "Make a passkey", &[]);
    let code = code_on(&phone.press(&phone.get(&url), "Make a passkey", &[]));
    assert_eq!([thief.get(&url).status, thief.post(&early).status], [410; 2]);
    let other = phone.another_browser();
    assert_eq!(other.press(&other.get("/"), "Sign in", &[]).status, 403, "it is not bound yet");
    let wrong = format!("{:06}", (code.parse::<u32>().unwrap() + 1) % 1_000_000);
    let causes = ["", &wrong, &wrong, &wrong, &code].map(|typed| fails(&mut confirm(&id, typed)));
    assert!(
        causes
            .iter()
            .zip(["six digits", "not the code", "not the code", "three times", "was cancelled"])
            .all(|(cause, words)| cause.contains(words)),
        "{causes:?}"
    );
    assert_eq!(phone.get(&url).status, 410);

    let config = demo.read("psychiatric/idp.toml");
    demo.change(1, || {
        demo.replace("psychiatric/idp.toml", "[wallet]", "[wallet]\ncode_seconds = 1")
    });
    let [id, url] = begin(&demo, "psychiatric", ALICE, &[]);
    let (computer, waiting) = (phone.another_browser(), |computer: &Phone| {
        computer.press(&computer.get("/"), "Show a QR", &[])
    });
    waiting(&computer);
    wait_for("both to expire", || {
        (phone.get(&url).status == 410 && computer.get("/computer").status == 410).then_some(())
    });
    assert!(fails(&mut confirm(&id, "000000")).contains("expired"));

    demo.change(1, || demo.write("psychiatric/idp.toml", &config.replace("\"desk\", ", "")));
    assert!(
        fails(&mut desk(&demo, "psychiatric", "enrol", ALICE, &[])).contains("with that right")
    );
}

#[test]
fn a_signature_counts_once_and_only_with_the_right_origin_party_and_verification() {
    let demo = Demo::start();
    let phone = alice(&demo);
    let other = || phone.another_browser();
    for wrong in [
        Phone { origin: "http://localhost:1".into(), ..other() },
        Phone { party: "evil.test", ..other() },
        Phone { flags: 1, ..other() },
        Phone::new(&demo, "psychiatric"),
    ] {
        assert_eq!(wrong.press(&wrong.get("/"), "Sign in", &[]).status, 403);
    }
    let browser = other();
    let page = browser.get("/");
    let (copy, again) = (browser.clone(), browser.clone());
    assert!(browser.press(&page, "Sign in", &[]).text.contains("Who has access"));
    assert_eq!(again.press(&page, "Sign in", &[]).status, 403, "the nonce is spent");
    assert_eq!(copy.get("/records").status, 403, "the cookie from before signing in");
    let copy = browser.clone();
    browser.press(&browser.get("/"), "Sign out", &[]);
    assert_eq!(copy.get("/records").status, 403);

    let home = phone.get("/");
    let (action, fields) = phone.fill(&home, "Get a new code", &[]);
    assert_eq!(
        [
            phone.send(Method::POST, &action, "http://localhost:1", &fields).status,
            phone.post(&(action, Vec::new())).status
        ],
        [403; 2]
    );
    assert_eq!(code_on(&phone.get("/")), code_on(&home));
    assert!(
        home.header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'self';")
    );
    assert!(
        Answer::of(demo.anonymous().build().unwrap().get(&phone.url))
            .header("set-cookie")
            .ends_with("Secure; HttpOnly; SameSite=Lax")
    );
}

#[test]
fn a_revoked_or_replaced_phone_is_signed_out_and_stays_out() {
    let demo = Demo::on_either_database();
    let is_out = |phone: &Phone| {
        phone.get("/records").status == 403
            && phone.press(&phone.get("/"), "Sign in", &[]).status == 403
    };
    let lost = alice(&demo);
    let new = Phone::new(&demo, "psychiatric").enrol(
        &demo,
        "psychiatric",
        ALICE,
        &["--replace", "--name", "Not her"],
    );
    assert!(
        is_out(&lost)
            && new.get(&format!("{}/conditions", new.alices_record())).text.contains("Bipolar")
    );
    let own = relative(
        &demo,
        "psychiatric",
        json!({"requester": demo.b1(), "role": "patient", "purpose": "PATRQT"}),
    );
    own.get("Condition").ok();
    succeeds(&mut desk(&demo, "psychiatric", "revoke", ALICE, &[]));
    assert!(is_out(&new));
    own.get("Condition").is_refused(403, "");
}

#[test]
fn a_session_ends_and_opens_no_other_patients_pages_unless_it_is_their_guardians() {
    let demo = Demo::start();
    let (alice, agnes) = (alice(&demo), agnes(&demo, "psychiatric"));
    let home = alice.grant(&agnes, &[("read", "results")]);
    let (wallet, credential) =
        (found(&home, "\"(/w/\\w+)/looked"), demo.add_credential("psychiatric", &[]));
    let (own, revoke) =
        (found(&agnes.get("/"), "\"(/w/\\w+)/looked"), alice.fill(&home, "Revoke", &[]).0);
    agnes.ask(&code_on(&home));
    let ask = found(&alice.get("/"), "href=\"([^\"]*)\">Answer");
    let pages = [
        wallet.clone(),
        format!("{wallet}/looked"),
        format!("{wallet}/emergency"),
        wallet.replace("/w/", "/records/") + "/conditions",
        ask.clone(),
        ask.replace(&wallet, &own),
    ];
    assert_eq!(pages.each_ref().map(|path| agnes.get(path).status), [404; 6]);
    let (_, token) = agnes.fill(&agnes.get("/"), "Sign out", &[]);
    for action in
        [revoke, format!("{ask}/decline"), format!("{wallet}/emergency/{credential}/revoke")]
    {
        assert_eq!(
            [action.replace(&wallet, &own), action]
                .map(|action| agnes.post(&(action, token.clone())).status),
            [404; 2]
        );
    }

    let guardian = Phone::new(&demo, "psychiatric").enrol(
        &demo,
        "psychiatric",
        BOB,
        &["--name", "Bob", "--ward", &demo.b1()],
    );
    assert_eq!(
        pages.each_ref().map(|path| guardian.get(path).status),
        [200, 200, 200, 200, 200, 404]
    );
    guardian.press(
        &guardian.review(&guardian.get(&wallet), "Direct agent", &[("read", "conditions")]),
        "Grant",
        &[],
    );
    relative(&demo, "psychiatric", json!({})).get("Condition").ok();
    guardian.ask(&code_on(&home));
    assert!(
        guardian.get("/").text.contains("There is a notice for Alice")
            && alice.get("/").text.contains("Bob</strong> is a guardian")
    );
    guardian.press(
        &guardian.review(&guardian.get(&wallet), "Direct agent", &[("read", "all")]),
        "Grant",
        &[],
    );
    succeeds(&mut desk(&demo, "psychiatric", "revoke", BOB, &["--ward", &demo.b1()]));
    assert_eq!(pages.each_ref().map(|path| guardian.get(path).status), [404; 6]);

    relative(&demo, "psychiatric", json!({"requester": demo.patient("psychiatric", BOB)}))
        .get("Condition")
        .is_refused(403, "");
    let shown: Value =
        serde_json::from_str(&succeeds(&mut desk(&demo, "psychiatric", "show", ALICE, &[])))
            .unwrap();
    for grant in items(&shown["grants"]) {
        succeeds(&mut desk(
            &demo,
            "psychiatric",
            "revoke",
            ALICE,
            &["--grant", grant["id"].as_str().unwrap()],
        ));
    }
    relative(&demo, "psychiatric", json!({})).get("Condition").is_refused(403, "");

    demo.change(1, || {
        demo.replace("psychiatric/idp.toml", "[wallet]", "[wallet]\nsession_seconds = 1")
    });
    let brief = alice.another_browser();
    brief.press(&brief.get("/"), "Sign in", &[]);
    wait_for("the session's end", || (brief.get("/records").status == 403).then_some(()));
}

#[test]
fn an_idp_serves_the_wallet_over_tls_and_lets_a_computer_in_once_to_read() {
    let (demo, port) = (Demo::start(), free_port());
    let url = format!("https://localhost:{port}");
    let _idp = crate::keys::idp_replica(
        &demo,
        &[
            ("CROSSWARD_WALLET__URL", &url),
            ("CROSSWARD_WALLET__LISTEN", &format!("127.0.0.1:{port}")),
        ],
    );
    let phone = Phone { url: url.clone(), origin: url.clone(), ..alice(&demo) };
    let computer = Phone::at(&demo, &url);
    let number = code_on(&computer.press(&computer.get("/"), "Show a QR", &[]));
    // What the QR code holds. The browser's suite reads it from the screen.
    let secret = <sha2::Sha256 as sha2::Digest>::digest(format!(
        "computer\0{}",
        computer.cookie.borrow().split_once('=').unwrap().1
    ));
    let path = format!("/approve/{}", data_encoding::BASE64URL_NOPAD.encode(&secret));
    let asked = phone.get(&path);
    assert_eq!([code_on(&asked), code_on(&computer.get("/computer"))], [number.clone(), number]);
    let copy = computer.clone();
    assert_eq!([phone.press(&asked, "Approve", &[]).status, phone.get(&path).status], [200, 410]);
    assert!(computer.get("/computer").text.contains("Your own record"));
    assert_eq!(copy.get("/computer").status, 410);
    assert!(
        computer.get(&found(&phone.get("/"), "\"(/w/\\w+)/looked")).text.contains("Use your phone")
    );
}

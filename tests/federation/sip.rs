//! SIP over TLS. The ignored test is `tests/interop/run sip`, with SIPp behind stunnel.

use serde_json::json;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use crate::keys::idp_replica;
use crate::support::*;

fn address(demo: &Demo, context: &str) -> String {
    let all: serde_json::Value = serde_json::from_str(&demo.read("sip.json")).unwrap();
    all[context].as_str().unwrap().into()
}

/// A hospital's system.
struct Phone(BufReader<Tls>);

fn header<'m>(message: &'m str, name: &str) -> &'m str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or("")
}

impl Phone {
    fn dial(demo: &Demo, address: &str, stem: Option<&str>) -> Self {
        Self(BufReader::new(demo.tls_to(address, stem)))
    }

    /// The next message, or nothing if the connection is closed.
    fn hear(&mut self) -> String {
        let head = self
            .0
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect::<Vec<_>>()
            .join("\n");
        let mut body = vec![0; header(&head, "Content-Length").parse().unwrap_or(0)];
        self.0.read_exact(&mut body).unwrap();
        head + &String::from_utf8(body).unwrap()
    }

    fn ask(&mut self, method: &str, headers: &str, body: &str) -> String {
        let head = format!(
            "{method} sips:idp.test SIP/2.0\nVia: SIP/2.0/TLS a.test;branch=z9hG4bK1\nCSeq: 1 {method}\nContact: <sips:a@a.test>\n{headers}"
        );
        let _ = write!(
            self.0.get_mut(),
            "{}\r\nContent-Length: {}\r\n\r\n{body}",
            head.replace('\n', "\r\n"),
            body.len()
        );
        self.hear()
    }

    fn begin(&mut self, method: &str, more: &str) -> String {
        self.ask(
            method,
            &format!("From: <sips:a@a.test>;tag=1\nTo: <sips:idp.test>\nCall-ID: {method}\n{more}"),
            "",
        )
    }

    /// The next request, which it answers with a 200.
    fn accept(&mut self) -> String {
        let request = self.hear();
        let echoed = ["Via", "From", "To", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}\r\n", header(&request, name)))
            .concat();
        write!(self.0.get_mut(), "SIP/2.0 200 OK\r\n{echoed}Content-Length: 0\r\n\r\n").unwrap();
        request
    }

    fn subscribed(demo: &Demo, address: &str, stem: &str) -> Self {
        let mut phone = Self::dial(demo, address, Some(stem));
        assert!(
            [
                phone.begin("REGISTER", "Expires: 600"),
                phone.begin("SUBSCRIBE", "Event: crossward-event")
            ]
            .iter()
            .all(|answer| answer.starts_with("SIP/2.0 200"))
        );
        assert!(header(&phone.accept(), "Subscription-State").starts_with("active"));
        phone
    }
}

#[test]
fn an_event_sent_by_sip_wakes_the_credential_and_each_subscriber_hears_what_it_may() {
    let demo = Demo::start();
    demo.add_credential("psychiatric", &[]);
    demo.certify("board", &["board.psychiatric.example"]);
    demo.add_to(
        "idp.toml",
        "[[client]]\ncertificate_name = 'board.psychiatric.example'\nrights = ['event']",
    );
    let other = idp_replica(&demo, &[]);
    let others = format!("127.0.0.1:{}", other.process.port_after("SIP is at").unwrap());
    let mut ambulance = Phone::subscribed(&demo, &address(&demo, "ambulance"), "ambulance/client");
    let mut desk = Phone::subscribed(&demo, &others, "psychiatric/client");
    let mut board = Phone::subscribed(&demo, &address(&demo, "psychiatric"), "board");

    let mut dispatch = Phone::dial(&demo, &address(&demo, "dispatch"), Some("dispatch/client"));
    dispatch.begin("REGISTER", "Allow-Events: presence, crossward-event");
    let subscribe = dispatch.accept();
    let (call_id, theirs) = (header(&subscribe, "Call-ID"), header(&subscribe, "From"));
    let dialog = format!(
        "From: <sips:a@a.test>;tag=2\nTo: {theirs}\nCall-ID: {call_id}\nEvent: crossward-event\nSubscription-State: active\nContent-Type: application/xml"
    );
    let mut notify = |patient: &str| {
        let (id, time) = (uuid::Uuid::new_v4(), jiff::Timestamp::now());
        let terms = r#"to="psychiatric" type="accident" severity="severe" purpose="ETREAT" responder="ambulance""#;
        dispatch.ask("NOTIFY", &dialog, &format!(r#"<event xmlns="urn:crossward:event:1" id="{id}" time="{time}" patient="{patient}" {terms}/>"#))
    };
    let refused = notify(&demo.b1());
    assert!(
        refused.starts_with("SIP/2.0 400")
            && header(&refused, "Warning").contains("not a valid local ID")
    );
    assert!(notify(&demo.patient("dispatch", ALICE)).starts_with("SIP/2.0 200"));
    assert_eq!(
        demo.responding("ambulance", "psychiatric", json!({})).ids("Condition"),
        ["bipolar"]
    );

    let any_id = regex::Regex::new("[a-z2-7]{64}").unwrap();
    let ids = |message: &str| {
        any_id.find_iter(message).map(|id| id.as_str().to_owned()).collect::<Vec<_>>()
    };
    let [to_ambulance, to_desk, to_board] =
        [&mut ambulance, &mut desk, &mut board].map(Phone::accept);
    assert_eq!(
        [ids(&to_ambulance), ids(&to_desk), ids(&to_board)],
        [vec![demo.patient("ambulance", ALICE)], vec![demo.b1()], vec![]]
    );
    assert!(
        to_board
            .contains(r#"source="dispatch" to="psychiatric" type="accident" severity="severe""#)
            && to_board.contains("transient=")
    );

    // Of a source that is struck off, nobody is told. A system that loses its right is cut off.
    demo.change(1, || demo.replace("psychiatric/idp.toml", "\"dispatch\", ", ""));
    demo.happen("dispatch", json!({"to": "psychiatric"}));
    demo.happen("general", json!({"to": "psychiatric", "type": "closed"}));
    assert!(board.accept().contains(r#"type="closed""#));
    demo.change(1, || demo.replace("psychiatric/idp.toml", "rights = ['event']", "rights = []"));
    assert_eq!(board.hear(), "");
}

#[test]
fn only_the_contexts_own_systems_with_a_certificate_are_heard() {
    let demo = Demo::start();
    let register = |stem| {
        Phone::dial(&demo, &address(&demo, "general"), stem).begin("REGISTER", "Expires: 60")
    };
    assert_eq!(register(None), "");
    for (stem, status) in [("dispatch/client", 403), ("gateway", 403), ("general/client", 200)] {
        assert!(register(Some(stem)).starts_with(&format!("SIP/2.0 {status}")), "{stem}");
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A tunnel to a context's IdP, and the SIPp that plays a scenario through it.
fn sipp(demo: &Demo, context: &str, scenario: &str) -> (Process, Command) {
    let (port, own) = (free_port(), |name| demo.path(&format!("{context}/{name}")));
    let (certificate, key, authority, idp) =
        (own("client.pem"), own("client.key"), demo.path("ca.pem"), address(demo, context));
    let settings = format!(
        "client = yes\naccept = 127.0.0.1:{port}\nconnect = {idp}\ncert = {certificate}\nkey = {key}\nCAfile = {authority}\nverifyChain = yes\ncheckHost = localhost"
    );
    demo.write(
        &format!("{context}/stunnel.conf"),
        &format!("foreground = yes\n[sip]\n{settings}\n"),
    );
    let mut tunnel = Process::start(Command::new("stunnel4").arg(own("stunnel.conf")));
    tunnel.wait_until("stunnel", |_| TcpStream::connect(("127.0.0.1", port)).ok());
    let mut command = Command::new("sipp");
    command
        .current_dir(demo.path(context))
        .arg(format!("127.0.0.1:{port}"))
        .arg("-sf")
        .arg(in_repository(&format!("tests/interop/sip/{scenario}.xml")));
    command.args(format!("-t t1 -i 127.0.0.1 -p {} -ci 127.0.0.1 -mi 127.0.0.1 -m 1 -nostdin -timeout 60s -timeout_error", free_port()).split(' '));
    command.args([
        "-trace_msg",
        "-message_file",
        "messages",
        "-key",
        "patient",
        &demo.patient(context, ALICE),
    ]);
    (tunnel, command)
}

#[test]
#[ignore = "needs SIPp and stunnel"]
fn sipp_registers_subscribes_is_notified_refreshes_unsubscribes_expires_and_sends_an_event() {
    let demo = Demo::start();
    demo.add_credential("general", &[]);
    let ((_one, mut subscriber), (_other, mut source)) =
        (sipp(&demo, "ambulance", "subscriber"), sipp(&demo, "dispatch", "register"));
    let heard = || std::fs::read_to_string(demo.path("ambulance/messages")).unwrap_or_default();
    std::thread::scope(|scope| {
        let subscriber = scope.spawn(|| succeeds(&mut subscriber));
        wait_for("the subscription", || {
            (subscriber.is_finished() || heard().contains("active")).then_some(())
        });
        source.arg("-oocsf").arg(in_repository("tests/interop/sip/notifier.xml"));
        succeeds(source.args([
            "-key",
            "id",
            &uuid::Uuid::new_v4().to_string(),
            "-key",
            "time",
            &jiff::Timestamp::now().to_string(),
        ]));
    });
    assert!(heard().contains(&format!("patient=\"{}\"", demo.patient("ambulance", ALICE))));
    assert_eq!(
        demo.responding("ambulance", "general", json!({})).ids("AllergyIntolerance"),
        ["penicillin"]
    );
}

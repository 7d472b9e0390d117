use super::*;

const REGISTER: &str = "Contact: <sips:ehr@a.test>\r\nExpires: 1000";
const SUBSCRIBE: &str = "Contact: <sips:ehr@a.test>\r\nEvent: crossward-event;id=7;types=accident+closed\r\nExpires: 100";

fn request(method: &str, to: &str, more: &str) -> String {
    format!(
        "{method} sips:idp.test SIP/2.0\r\nv: SIP/2.0/TLS a.test;branch=z9hG4bK1\r\nf: <sips:ehr@a.test>;tag=1\r\nt: {to}\r\ni: c\r\nCSeq: 1 {method}\r\n{more}\r\nl: 0\r\n\r\n"
    )
}

/// What the agent sends upon this text, at this second.
fn hear(agent: &mut Agent, text: &str, now: i64) -> Vec<String> {
    let Ok(Some(Frame::Message(message))) = next_frame(&mut text.into()) else { panic!("{text}") };
    let sent = agent.receive(*message, now).into_iter().map(|step| match step {
        Step::Send(message) => message.to_string(),
        Step::Relay(event, _) => format!("relay {}", event.kind),
    });
    let sent: Vec<_> = sent.collect();
    sent.into_iter().chain(agent.due(now).iter().map(ToString::to_string)).collect()
}

fn header<'m>(message: &'m str, name: &str) -> &'m str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
}

fn answer(to: &str, status: u16) -> String {
    let echoed = ["From", "To", "Call-ID", "CSeq"]
        .map(|name| format!("{name}: {}\r\n", header(to, name)))
        .concat();
    format!("SIP/2.0 {status} X\r\n{echoed}Content-Length: 0\r\n\r\n")
}

/// An agent with a subscription until second 100, and its `To`.
fn subscribed() -> (Agent, String) {
    let mut agent = Agent::new("idp.test");
    hear(&mut agent, &request("REGISTER", "<sips:ehr@a.test>", REGISTER), 0);
    let sent = hear(&mut agent, &request("SUBSCRIBE", "<sips:events@idp.test>", SUBSCRIBE), 0);
    assert_eq!(
        [header(&sent[1], "Subscription-State"), header(&sent[1], "Event")],
        ["active;expires=100", "crossward-event;id=7"]
    );
    (agent, header(&sent[0], "To").into())
}

#[test]
fn a_subscription_is_refreshed_and_then_expires_or_is_ended() {
    let ((mut agent, to), ended) = (subscribed(), "terminated;reason=timeout");
    assert_eq!(
        header(&hear(&mut agent, &request("SUBSCRIBE", &to, SUBSCRIBE), 90)[0], "Expires"),
        "100"
    );
    assert!(agent.due(189).is_empty());
    assert_eq!(header(&agent.due(190)[0].to_string(), "Subscription-State"), ended);
    assert!(
        hear(&mut agent, &request("SUBSCRIBE", &to, SUBSCRIBE), 191)[0].starts_with("SIP/2.0 481")
    );
    for (method, more) in [
        ("SUBSCRIBE", SUBSCRIBE.replace("100", "0")),
        ("REGISTER", "Contact: *\r\nExpires: 0".into()),
    ] {
        let (mut agent, to) = subscribed();
        assert_eq!(
            header(&hear(&mut agent, &request(method, &to, &more), 5)[1], "Subscription-State"),
            ended
        );
        assert!(!agent.is_subscribed());
    }
}

#[test]
fn events_go_one_at_a_time_and_again_to_a_subscriber_that_is_busy() {
    let (mut agent, _) = subscribed();
    for kind in ["accident", "admission", "closed"] {
        agent.offer(kind, kind);
    }
    let first = agent.due(1)[0].to_string();
    assert!(first.ends_with("\r\n\r\naccident") && agent.due(2).is_empty());
    assert!(hear(&mut agent, &answer(&first, 503), 2).is_empty());
    let again = agent.due(4)[0].to_string();
    assert!(again.ends_with("accident") && hear(&mut agent, &answer(&first, 200), 4).is_empty());
    let last = hear(&mut agent, &answer(&again, 200), 4).remove(0);
    assert!(last.ends_with("closed"));
    hear(&mut agent, &answer(&last, 481), 4);
    assert!(!agent.is_subscribed());

    let (mut silent, _) = subscribed();
    silent.offer("closed", "x");
    assert_eq!(
        [1, 32, 33].map(|now| (silent.due(now).len(), silent.is_subscribed())),
        [(1, true), (0, true), (0, false)]
    );
}

#[test]
fn a_request_that_is_out_of_place_is_refused_with_its_cause() {
    let to = "<sips:events@idp.test>";
    assert!(
        hear(&mut Agent::new("idp.test"), &request("SUBSCRIBE", to, SUBSCRIBE), 0)[0]
            .starts_with("SIP/2.0 403")
    );
    for (method, more, status) in [
        ("SUBSCRIBE", SUBSCRIBE.replace("crossward-event", "presence"), 489),
        ("SUBSCRIBE", SUBSCRIBE.replace("100", "-1"), 400),
        ("SUBSCRIBE", SUBSCRIBE.replace("Contact", "X"), 400),
        ("SUBSCRIBE", format!("{SUBSCRIBE}\r\nAccept: text/plain"), 406),
        ("NOTIFY", "o: crossward-event".into(), 481),
        ("INVITE", REGISTER.into(), 405),
    ] {
        let sent = hear(&mut subscribed().0, &request(method, to, &more), 1);
        assert!(
            sent[0].starts_with(&format!("SIP/2.0 {status}")) && sent[0].contains("Warning: 399"),
            "{sent:?}"
        );
    }
}

#[test]
fn a_stream_is_cut_into_messages_wherever_it_breaks_and_none_is_too_long() {
    let one = request("OPTIONS", "<sips:idp.test>", "X: y")
        .replace("l: 0\r\n\r\n", "l: 4\r\n\r\n\r\n\r\n");
    let (mut buffer, mut frames) = (Vec::new(), Vec::new());
    for byte in format!("\r\n{one}\r\n\r\n{one}").bytes() {
        buffer.push(byte);
        frames.extend(next_frame(&mut buffer).unwrap().map(|frame| matches!(frame, Frame::Ping)));
    }
    assert_eq!(frames, [false, true, false]);
    for bad in [
        one.replace("l: 4", "l: 18446744073709551615"),
        one.replace("l: 4", "X: 4"),
        "x".repeat(20_000),
    ] {
        assert!(next_frame(&mut bad.into()).is_err());
    }
}

#[test]
fn our_own_subscription_is_refreshed_if_the_system_grants_less_than_was_asked() {
    let mut agent = Agent::new("idp.test");
    let sent = hear(
        &mut agent,
        &request(
            "REGISTER",
            "<sips:ehr@a.test>",
            &format!("{REGISTER}\r\nAllow-Events: crossward-event"),
        ),
        0,
    );
    assert!(
        hear(
            &mut agent,
            &answer(&sent[1], 200).replace("Content-Length", "Expires: 60\r\nContent-Length"),
            0
        )
        .is_empty()
    );
    assert!(agent.due(29).is_empty());
    let again = agent.due(30)[0].to_string();
    assert_eq!([header(&again, "CSeq"), header(&again, "Expires")], ["2 SUBSCRIBE", "970"]);
}

//! `tests/interop/run faults`: real processes that restart, die, hang and are overloaded.

use serde_json::json;
use std::process::Command;

use crate::keys::idp_replica;
use crate::support::*;

const WORKERS: usize = 6;

fn port_in(url: &str) -> u16 {
    url.rsplit(':').next().unwrap().split('/').next().unwrap().parse().unwrap()
}

/// Passes TLS through to those of these servers that are ready.
fn haproxy(demo: &Demo, servers: &[(u16, u16)]) -> (Process, String) {
    let port = free_port();
    let servers = servers.iter().map(|(port, admin)| {
        format!("  server s{port} 127.0.0.1:{port} check port {admin} inter 250ms fall 1 rise 1\n")
    });
    let rules = "mode tcp\n  balance leastconn\n  timeout connect 5s\n  timeout client 60s\n  timeout server 60s\n  retries 3\n  option redispatch 1\n  option httpchk GET /readyz";
    demo.write(
        "haproxy.cfg",
        &format!(
            "global\n  maxconn 200\nlisten crossward\n  bind 127.0.0.1:{port}\n  {rules}\n{}",
            servers.collect::<String>()
        ),
    );
    let mut process = Process::start(Command::new("/usr/sbin/haproxy").args([
        "-db",
        "-f",
        &demo.path("haproxy.cfg"),
    ]));
    process.wait_until("HAProxy", |_| std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    (process, format!("https://localhost:{port}"))
}

/// Waits until the server has answered so many more requests.
fn serves(server: &Replica, more: f64) {
    let before = server.metric("crossward_requests_total");
    wait_for("requests", || {
        (server.metric("crossward_requests_total") >= before + more).then_some(())
    });
}

#[test]
#[ignore = "tests/interop/run faults"]
fn gateways_behind_haproxy_restart_with_no_failure_and_a_killed_one_fails_only_its_own_requests() {
    let (demo, ports) = (Demo::start(), [(); 3].map(|()| (free_port(), free_port())));
    let start = |(port, admin): (u16, u16)| {
        let [listen, admin] = [port, admin].map(|port| format!("127.0.0.1:{port}"));
        demo.replica(&[
            ("CROSSWARD_LISTEN", &listen),
            (ADMIN.0, &admin),
            ("CROSSWARD_SERVER__DRAIN_SECONDS", "1"),
            ("CROSSWARD_LOG", "info"),
        ])
    };
    let mut gateways = ports.map(start);
    let (_haproxy, gateway) = haproxy(&demo, &ports);
    let gp = Caller { gateway, ..demo.gp() };
    let load = || Load::start(demo.repeatable("general/client", &gp, "Observation"), WORKERS, None);

    let (running, other) = (load(), gp.clone());
    let over_http2 =
        std::thread::spawn(move || (0..200).for_each(|_| drop(other.get("Patient").ok())));
    for (gateway, ports) in gateways.iter_mut().zip(ports) {
        serves(gateway, 20.0);
        gateway.process.stop();
        *gateway = start(ports);
    }
    serves(&gateways[0], 20.0);
    let samples = running.stop();
    over_http2.join().unwrap();
    assert_eq!(
        samples.iter().filter(|sample| sample.status != 200).count(),
        0,
        "of {}",
        samples.len()
    );

    let page = gp.through(&gateways[0]).get("Observation?_count=3");
    let running = load();
    serves(&gateways[0], 20.0);
    // Less the connection that asks.
    let own = gateways[0].metric("crossward_connections ") as usize - 1;
    gateways[0].process.kill();
    serves(&gateways[1], 20.0);
    let failed = Vec::from_iter(running.stop().into_iter().filter(|sample| sample.status != 200));
    assert!(
        failed.len() <= own && failed.iter().all(|sample| sample.status == 0),
        "{} failed, of {own}",
        failed.len()
    );
    assert_eq!(Caller { gateway: gp.gateway, ..demo.gp() }.ids(&page.next().unwrap()), ["lab-4"]);
}

#[test]
#[ignore = "tests/interop/run faults"]
fn a_peer_that_dies_hangs_garbles_or_cuts_gives_the_right_5xx_and_service_returns_by_itself() {
    let mut demo = Demo::on_either_database();
    let config: toml::Table = demo.read("psychiatric/idp.toml").parse().unwrap();
    let (database, repository) =
        (config["database"].as_str().unwrap(), demo.repository("psychiatric").to_owned());
    let idp_port = free_port();
    let [to_idp, to_database, to_repository] =
        [idp_port, port_in(database), port_in(&repository)].map(Valve::before);
    let through = |url: &str, valve: &Valve| {
        url.replace(&format!(":{}/", port_in(url)), &format!(":{}/", valve.port))
    };
    let (listen, database) = (format!("127.0.0.1:{idp_port}"), through(database, &to_database));
    let start_idp = |demo: &Demo| {
        idp_replica(demo, &[("CROSSWARD_LISTEN", &listen), ("CROSSWARD_DATABASE", &database)])
    };
    let (mut idp, own_idp) = (
        start_idp(&demo),
        Replica::start(demo.command("general", &["idp"]).env("CROSSWARD_LISTEN", "127.0.0.1:0")),
    );
    let federation = demo
        .read("federation.toml")
        .replace(demo.idp("psychiatric"), &format!("https://localhost:{}", to_idp.port));
    demo.write("apart.toml", &federation.replace(demo.idp("general"), &own_idp.url));
    let gateway = demo.replica(&[
        ("CROSSWARD_FEDERATION", &demo.path("apart.toml")),
        ("CROSSWARD_REPOSITORY__PSYCHIATRIC__URL", &through(&repository, &to_repository)),
        ("CROSSWARD_LIMITS__REQUEST_SECONDS", "12"),
    ]);
    let (gp, b1) = (demo.gp().through(&gateway), demo.b1());
    let returns = || wait_for("service", || (gp.get("Observation").status == 200).then_some(()));
    let fails_with = |statuses: &[u16], what: &str| {
        let answer = gp.get("Observation");
        assert!(
            statuses.contains(&answer.status) && !answer.everything().contains(&b1),
            "{what}: {}",
            answer.text
        );
        answer.is_refused(answer.status, "");
    };
    // Garbage can read as the length of a message that never comes.
    for (name, valve, statuses) in [
        ("the IdP", &to_idp, [&[504][..], &[503, 504], &[503]]),
        ("PostgreSQL", &to_database, [&[503]; 3].map(|status| &status[..])),
        ("the repository", &to_repository, [&[504][..], &[502], &[502]]),
    ] {
        for (fault, statuses) in [Fault::Hang, Fault::Garbage, Fault::Cut].into_iter().zip(statuses)
        {
            returns();
            valve.set(Some(fault));
            fails_with(statuses, &format!("{name}, {fault:?}"));
            Caller { target: "general", ..gp.clone() }.get("Observation").ok();
            valve.set(None);
        }
    }
    returns();
    idp.process.kill();
    fails_with(&[503], "a dead IdP");
    let _idp = start_idp(&demo);
    returns();
    let postgres =
        |verb| succeeds(Command::new("bash").args(["-c", &format!("postgres_ctl {verb}")]));
    postgres("stop");
    fails_with(&[503], "a dead PostgreSQL");
    postgres("start");
    returns();
    demo.process.kill();
    fails_with(&[502], "a dead repository");
    demo.crash();
    returns();
    assert!(demo.audit(&["verify"]).contains("whole"));
}

#[test]
#[ignore = "tests/interop/run faults"]
fn at_twice_its_capacity_it_sheds_with_level_memory_and_another_caller_is_served() {
    let demo = Demo::start();
    let gateway =
        demo.replica(&[ADMIN, ("CROSSWARD_SERVER__REQUESTS", "32"), ("CROSSWARD_LOG", "info")]);
    let request = || demo.repeatable("general/client", &demo.gp().through(&gateway), "Observation");
    let capacity = Load::start(request(), 16, None).stop_after(4.0).len() as f64 / 4.0;
    let own = demo
        .caller(
            "psychiatric",
            json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()}),
        )
        .through(&gateway);
    let flood = Load::start(request(), 128, Some(2.0 * capacity));
    let memory = [(); 4].map(|()| {
        serves(&gateway, 8.0 * capacity);
        (0..3).for_each(|_| drop(own.get("Observation").ok()));
        gateway.metric("process_resident_memory_bytes")
    });
    let (served, shed): (Vec<_>, Vec<_>) =
        flood.stop().into_iter().partition(|sample| sample.status == 200);
    println!(
        "{capacity:.0} a second; {} served, {} shed; memory {memory:?}",
        served.len(),
        shed.len()
    );
    assert!(
        !served.is_empty()
            && !shed.is_empty()
            && shed.iter().all(|sample| sample.status == 503 && sample.has_retry_after)
    );
    assert!(memory[3] < 1.1 * memory[1]);
}

#[test]
#[ignore = "tests/interop/run faults"]
fn hundreds_of_requests_that_wait_for_one_hospitals_repository_hold_up_no_request_to_another() {
    let demo = Demo::start();
    let (repository, valve) =
        (demo.repository("psychiatric"), Valve::before(port_in(demo.repository("psychiatric"))));
    let slow = repository.replace(&port_in(repository).to_string(), &valve.port.to_string());
    let idp = idp_replica(
        &demo,
        &[
            ADMIN,
            ("CROSSWARD_REPOSITORY__URL", &slow),
            ("CROSSWARD_LIMITS__REPOSITORY_SECONDS", "600"),
        ],
    );
    demo.write(
        "other.toml",
        &demo.read("federation.toml").replace(demo.idp("psychiatric"), &idp.url),
    );
    let patient =
        [("CROSSWARD_LIMITS__IDP_SECONDS", "600"), ("CROSSWARD_LIMITS__REQUEST_SECONDS", "600")];
    let gateway =
        demo.replica(&[patient[0], patient[1], ("CROSSWARD_FEDERATION", &demo.path("other.toml"))]);
    let own = demo
        .caller(
            "psychiatric",
            json!({"requester": demo.doctor("psychiatric", GP), "patient": demo.b1()}),
        )
        .through(&gateway);
    valve.set(Some(Fault::Hang));
    let waiting = Load::start(
        demo.repeatable("general/client", &demo.gp().through(&gateway), "Patient"),
        220,
        None,
    );
    wait_for("all to wait", || {
        (idp.metric("crossward_requests_in_flight ") >= 220.0).then_some(())
    });
    Caller { target: "general", ..own }.get("Observation").ok();
    Caller { target: "general", ..demo.gp().through(&gateway) }.get("Observation").ok();
    assert_eq!(waiting.count(), 0);
    valve.set(None);
    waiting.stop();
}

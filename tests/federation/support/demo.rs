//! A running `crossward demo --serve`, and more gateways beside it.

use reqwest::blocking::{Client, ClientBuilder};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde_json::{Value, json};
use std::net::TcpStream;
use std::process::Command;
use tempfile::TempDir;

use super::{
    ALICE, Answer, BOB, Caller, GP, NPI, Process, Reply, SSN, Seen, Tap, crossward, reference,
    resource, succeeds, wait_for,
};

pub(crate) type Tls = rustls::StreamOwned<rustls::ClientConnection, TcpStream>;

pub(crate) struct Demo {
    pub(crate) process: Process,
    pub(crate) ready: Value,
    dir: TempDir,
}

/// A gateway in a process of its own.
pub(crate) struct Replica {
    pub(crate) process: Process,
    pub(crate) url: String,
}

fn serve(dir: &TempDir, arguments: &[&str]) -> (Process, Value) {
    let mut process =
        Process::start(crossward(&["demo", "--serve", "--dir"]).arg(dir.path()).args(arguments));
    let ready =
        process.wait_until("ready.json", |_| std::fs::read(dir.path().join("ready.json")).ok());
    (process, serde_json::from_slice(&ready).unwrap())
}

impl Demo {
    pub(crate) fn start() -> Self {
        Self::with(&[])
    }

    pub(crate) fn with(arguments: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let (process, ready) = serve(&dir, arguments);
        Self { process, ready, dir }
    }

    /// Starts it again on the same folder, which empties the embedded repositories of what tests put there.
    pub(crate) fn restart(&mut self) {
        self.process.stop();
        (self.process, self.ready) = serve(&self.dir, &[]);
    }

    /// The same, after `kill -9`.
    pub(crate) fn crash(&mut self) {
        self.process.kill();
        std::fs::remove_file(self.path("ready.json")).unwrap();
        (self.process, self.ready) = serve(&self.dir, &[]);
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, content: &str) {
        // A running server watches these files, and must not see half of one.
        let draft = self.path(&format!("{name}.new"));
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, self.path(name)).unwrap();
    }

    /// In a TOML file, a key outside any table must come first.
    pub(crate) fn prepend(&self, name: &str, more: &str) {
        self.write(name, &format!("{more}\n{}", self.read(name)));
    }

    pub(crate) fn append(&self, name: &str, more: &str) {
        self.write(name, &format!("{}\n{more}\n", self.read(name)));
    }

    pub(crate) fn replace(&self, name: &str, from: &str, to: &str) {
        assert!(self.read(name).contains(from), "{name} has no {from}");
        self.write(name, &self.read(name).replace(from, to));
    }

    /// Makes a change, and waits until this many of the demo's servers have taken it up.
    pub(crate) fn change(&self, servers: usize, edit: impl FnOnce()) {
        let reloads = || self.process.log().matches("anew").count();
        let before = reloads();
        edit();
        wait_for("a reload", || (reloads() >= before + servers).then_some(()));
    }

    pub(crate) fn gateway(&self) -> &str {
        self.ready["gateway"].as_str().unwrap()
    }

    pub(crate) fn idp(&self, context: &str) -> &str {
        self.ready["contexts"][context]["idp"].as_str().unwrap()
    }

    pub(crate) fn repository(&self, context: &str) -> &str {
        self.ready["contexts"][context]["repository"].as_str().unwrap()
    }

    /// A command that takes this context's `idp.toml`.
    pub(crate) fn command(&self, context: &str, arguments: &[&str]) -> Command {
        let mut command = crossward(arguments);
        command.args(["--config", &self.path(&format!("{context}/idp.toml"))]);
        command
    }

    pub(crate) fn patient(&self, context: &str, ssn: &str) -> String {
        succeeds(
            &mut self.command(context, &["id", "issue", "--kind", "patient", "--system", SSN, ssn]),
        )
    }

    pub(crate) fn doctor(&self, context: &str, npi: &str) -> String {
        succeeds(
            &mut self
                .command(context, &["id", "issue", "--kind", "practitioner", "--system", NPI, npi]),
        )
    }

    pub(crate) fn anonymous(&self) -> ClientBuilder {
        let ca = reqwest::Certificate::from_pem(self.read("ca.pem").as_bytes()).unwrap();
        Client::builder()
            .no_proxy()
            .tls_certs_only([ca])
            .timeout(std::time::Duration::from_secs(120))
    }

    /// With the certificate and key of this name, such as `general/client` or `gateway`.
    pub(crate) fn certified(&self, stem: &str) -> ClientBuilder {
        let pem = self.read(&format!("{stem}.pem")) + &self.read(&format!("{stem}.key"));
        self.anonymous().identity(reqwest::Identity::from_pem(pem.as_bytes()).unwrap())
    }

    pub(crate) fn authority(&self) -> rcgen::Issuer<'static, rcgen::KeyPair> {
        let mut authority = rcgen::CertificateParams::default();
        authority.distinguished_name.push(rcgen::DnType::CommonName, "Crossward demo CA");
        rcgen::Issuer::new(authority, rcgen::KeyPair::from_pem(&self.read("ca.key")).unwrap())
    }

    /// Makes `<stem>.pem` and `<stem>.key`, under the demo's authority.
    pub(crate) fn certify(&self, stem: &str, names: &[&str]) {
        let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
        self.certify_as(stem, rcgen::CertificateParams::new(names).unwrap());
    }

    pub(crate) fn certify_as(&self, stem: &str, params: rcgen::CertificateParams) {
        let key = rcgen::KeyPair::generate().unwrap();
        self.write(
            &format!("{stem}.pem"),
            &params.signed_by(&key, &self.authority()).unwrap().pem(),
        );
        self.write(&format!("{stem}.key"), &key.serialize_pem());
    }

    /// What `crossward check` prints, if it passes.
    pub(crate) fn checked(&self, name: &str) -> String {
        succeeds(&mut crossward(&["check", "--config", &self.path(name)]))
    }

    /// A bare TLS connection, with the certificate of this stem.
    pub(crate) fn tls_to(&self, address: &str, stem: Option<&str>) -> Tls {
        let certificate =
            |stem| CertificateDer::from_pem_file(self.path(&format!("{stem}.pem"))).unwrap();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate("ca")).unwrap();
        let builder = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let builder =
            builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match stem {
            Some(stem) => {
                let key = PrivateKeyDer::from_pem_file(self.path(&format!("{stem}.key"))).unwrap();
                builder.with_client_auth_cert(vec![certificate(stem)], key).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        Tls::new(
            rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap(),
            stream,
        )
    }

    /// Calls an IdP's route with some certificate.
    pub(crate) fn call(&self, stem: &str, context: &str, route: &str, message: &Value) -> Answer {
        Answer::of(
            self.certified(stem)
                .build()
                .unwrap()
                .post(format!("{}/v1/{route}", self.idp(context)))
                .json(message),
        )
    }

    /// The versions of the keys that a context's running IdP has.
    pub(crate) fn loaded_versions(&self, context: &str) -> Vec<u64> {
        self.versions_at(context, self.idp(context))
    }

    pub(crate) fn versions_at(&self, context: &str, url: &str) -> Vec<u64> {
        let client = self.certified(&format!("{context}/client")).build().unwrap();
        let loaded = Answer::of(client.get(format!("{url}/v1/keys"))).ok();
        super::items(&loaded["keys"]).iter().map(|key| key["version"].as_u64().unwrap()).collect()
    }

    /// A system of `context` that holds a token for this request, and asks `psychiatric`.
    pub(crate) fn caller(&self, context: &str, request: Value) -> Caller {
        let stem = format!("{context}/client");
        let token = self.call(&stem, context, "token", &request).ok()["access_token"]
            .as_str()
            .unwrap()
            .to_owned();
        Caller {
            http: self.certified(&stem).build().unwrap(),
            token,
            gateway: self.gateway().to_owned(),
            target: "psychiatric",
            patient: request["patient"].as_str().unwrap().to_owned(),
            doctor: request["requester"].as_str().unwrap().to_owned(),
        }
    }

    /// A doctor at `general`, asking about a patient.
    pub(crate) fn asking(&self, npi: &str, ssn: &str) -> Caller {
        self.caller("general", json!({"requester": self.doctor("general", npi), "patient": self.patient("general", ssn)}))
    }

    pub(crate) fn gp(&self) -> Caller {
        self.asking(GP, ALICE)
    }

    /// The GP, who is now also treating Alice at `psychiatric`, and so may write.
    pub(crate) fn treating(&self) -> Caller {
        let participant =
            json!([{"individual": reference("Practitioner", &self.doctor("psychiatric", GP))}]);
        self.put(resource(
            "Encounter",
            "visit",
            &self.b1(),
            json!({"status": "in-progress", "class": {"code": "IMP"}, "participant": participant}),
        ));
        self.gp()
    }

    /// Alice's ID at `psychiatric`.
    pub(crate) fn b1(&self) -> String {
        self.patient("psychiatric", ALICE)
    }

    /// Gives `psychiatric` a second patient, with no GP, and says his ID there.
    pub(crate) fn add_bob(&self) -> String {
        let id = self.patient("psychiatric", BOB);
        self.put(json!({"resourceType": "Patient", "id": id, "identifier": [{"system": SSN, "value": BOB}]}));
        id
    }

    /// Writes straight to `psychiatric`'s repository.
    pub(crate) fn put(&self, resource: Value) {
        self.put_at("psychiatric", resource);
    }

    pub(crate) fn put_at(&self, context: &str, resource: Value) -> Answer {
        let url = format!(
            "{}/{}/{}",
            self.repository(context),
            resource["resourceType"].as_str().unwrap(),
            resource["id"].as_str().unwrap()
        );
        let answer = Answer::of(
            self.anonymous()
                .build()
                .unwrap()
                .put(url)
                .header("content-type", "application/fhir+json")
                .body(resource.to_string()),
        );
        assert!(answer.status < 300, "{}", answer.text);
        answer
    }

    /// Reads straight from `psychiatric`'s repository.
    pub(crate) fn stored(&self, path: &str) -> Answer {
        Answer::of(
            self.anonymous()
                .build()
                .unwrap()
                .get(format!("{}/{path}", self.repository("psychiatric"))),
        )
    }

    /// The command of another gateway, on a free port.
    pub(crate) fn replica_command(&self, environment: &[(&str, &str)]) -> Command {
        let mut command = crossward(&["gateway", "--config", &self.path("gateway.toml")]);
        command
            .env("CROSSWARD_LISTEN", "127.0.0.1:0")
            .env("CROSSWARD_LOG", "trace")
            .envs(environment.iter().copied());
        command
    }

    pub(crate) fn replica(&self, environment: &[(&str, &str)]) -> Replica {
        Replica::start(&mut self.replica_command(environment))
    }

    /// A gateway that reaches `psychiatric`'s repository through a tap, and the GP as its caller.
    pub(crate) fn tapped(
        &self,
        environment: &[(&str, &str)],
        answer: impl Fn(&Seen) -> Reply + Send + Sync + 'static,
    ) -> (Caller, Tap, Replica) {
        let tap = Tap::plain(self.repository("psychiatric"), answer);
        let aliases = json!([self.repository("psychiatric")]).to_string();
        let own = [
            ("CROSSWARD_REPOSITORY__PSYCHIATRIC__URL", tap.url.as_str()),
            ("CROSSWARD_REPOSITORY__PSYCHIATRIC__ALIASES", &aliases),
        ];
        let replica = self.replica(&[&own, environment].concat());
        (self.gp().through(&replica), tap, replica)
    }
}

impl Replica {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut process = Process::start(command);
        Self { url: format!("https://localhost:{}", process.port()), process }
    }
}

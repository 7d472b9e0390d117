//! What an operator sees of a server.

use super::{Answer, Replica};

/// Gives a gateway or an IdP its listener for health and metrics.
pub(crate) const ADMIN: (&str, &str) = ("CROSSWARD_SERVER__ADMIN_LISTEN", "127.0.0.1:0");

/// A port that was free a moment ago, for a program that cannot choose one.
pub(crate) fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Replica {
    pub(crate) fn admin(&self, path: &str) -> Answer {
        let port = self.process.port_after("health and metrics are at").unwrap();
        let client =
            reqwest::blocking::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        Answer::of(client.get(format!("http://127.0.0.1:{port}/{path}")))
    }

    /// The sum of the series whose lines begin so.
    pub(crate) fn metric(&self, start: &str) -> f64 {
        let text = self.admin("metrics").text;
        let values = text
            .lines()
            .filter(|line| line.starts_with(start))
            .map(|line| line.rsplit(' ').next().unwrap());
        values.map(|value| value.parse::<f64>().unwrap()).sum()
    }

    pub(crate) fn peak_mib(&self) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status
            .split_once("VmHWM:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }

    pub(crate) fn address(&self) -> String {
        self.url.replace("https://localhost", "127.0.0.1")
    }
}

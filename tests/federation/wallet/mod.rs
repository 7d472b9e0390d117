//! The patient's wallet. Alice's record is at `psychiatric`.

mod entry;
mod granting;
mod outside;
mod phone;

use serde_json::{Value, json};

use crate::support::*;
use phone::{Phone, found};

const AGNES: &str = "999-22-3333";

fn desk(demo: &Demo, context: &str, verb: &str, ssn: &str, more: &[&str]) -> std::process::Command {
    demo.as_client(
        context,
        &[&["wallet", verb, "--json", "--patient", &demo.patient(context, ssn)], more].concat(),
    )
}

/// The enrolment's id, and what its QR code holds.
fn begin(demo: &Demo, context: &str, ssn: &str, more: &[&str]) -> [String; 2] {
    let begun: Value =
        serde_json::from_str(&succeeds(&mut desk(demo, context, "enrol", ssn, more))).unwrap();
    ["id", "url"].map(|name| begun[name].as_str().unwrap().into())
}

fn code_on(page: &Answer) -> String {
    found(page, "class=\"code\">([^<]*)")
}

impl Phone {
    /// Enrolled, and signed in.
    fn enrol(self, demo: &Demo, context: &str, ssn: &str, more: &[&str]) -> Self {
        let [id, url] = begin(demo, context, ssn, more);
        let code = code_on(&self.press(&self.get(&url), "Make a passkey", &[]));
        succeeds(&mut demo.as_client(context, &["wallet", "confirm", &id, &code]));
        assert!(self.get(&url).text.contains("Who has access"));
        self
    }

    fn ask(&self, code: &str) -> Answer {
        self.press(
            &self.get("/ask"),
            "Send",
            &[("to", "psychiatric"), ("code", code), ("reason", "I am your <b>daughter</b>")],
        )
    }

    /// The page on which the first request is signed, with these fields of the role.
    fn review(&self, home: &Answer, role: &str, fields: &[(&str, &str)]) -> Answer {
        let path = found(home, "href=\"([^\"]*)\">Answer");
        self.press(
            &self.get(&format!("{path}?role={role}")),
            "Next",
            &[&[("name", "Daughter")], fields].concat(),
        )
    }

    /// Has Agnes ask, and grants her these fields of a role.
    fn grant(&self, agnes: &Phone, fields: &[(&str, &str)]) -> Answer {
        assert_eq!(agnes.ask(&code_on(&self.get("/"))).status, 200);
        self.press(&self.review(&self.get("/"), "Direct agent", fields), "Grant", &[])
    }

    /// The path of Alice's record, once it is listed.
    fn alices_record(&self) -> String {
        found(
            &wait_for("the record", || {
                Some(self.get("/records")).filter(|page| page.text.contains("Alice"))
            }),
            "href=\"([^\"]*)\">Alice",
        )
    }
}

fn alice(demo: &Demo) -> Phone {
    Phone::new(demo, "psychiatric").enrol(demo, "psychiatric", ALICE, &[])
}

fn agnes(demo: &Demo, context: &str) -> Phone {
    Phone::new(demo, context).enrol(demo, context, AGNES, &["--name", "Agnes"])
}

/// One of this context's systems, asking in Agnes's name.
fn relative(demo: &Demo, context: &str, more: Value) -> Caller {
    let (requester, patient) = (demo.patient(context, AGNES), demo.patient(context, ALICE));
    demo.caller(context, with(json!({"requester": requester, "requester_kind": "patient", "patient": patient, "role": "relative", "purpose": "FAMRQT"}), more))
}

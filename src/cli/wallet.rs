//! `crossward wallet`.

use anyhow::{Context as _, Result};
use clap::{Args, Subcommand};
use qrcode::render::unicode::Dense1x2;
use serde_json::{Value, json};
use std::io::IsTerminal;
use std::path::PathBuf;

use super::print;
use crate::client::HospitalClient;
use crate::id::{CallerId, Kind};
use crate::protocol::ask::{AboutWallet, AskRequest, Confirmation, EnrolmentBegun, NewEnrolment};
use crate::protocol::messages::{ASKS, Cause, Problem, WALLET};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a QR code for a patient's phone, and at a terminal ask for the code that it then shows
    Enrol {
        #[command(flatten)]
        desk: Desk,
        /// Also make them the guardian of this patient
        #[arg(long, value_name = "ID")]
        ward: Option<String>,
        /// Their name, if they have no record here
        #[arg(long)]
        name: Option<String>,
        /// Revoke their other phones, once this one is bound
        #[arg(long)]
        replace: bool,
    },
    /// Bind the phone that shows this code, where `enrol` has not asked for it
    Confirm {
        /// The id that `enrol` printed
        enrolment: String,
        code: String,
        #[command(flatten)]
        common: Common,
    },
    /// List a patient's phones, wards and grants, and verify each grant's signature
    Show(Desk),
    /// Revoke a patient's phones
    Revoke {
        #[command(flatten)]
        desk: Desk,
        /// Instead, end their guardianship of this patient
        #[arg(long, value_name = "ID")]
        ward: Option<String>,
        /// Instead, revoke this grant of theirs, by the id that `show` prints
        #[arg(long, value_name = "ID", conflicts_with = "ward")]
        grant: Option<String>,
    },
    /// Ask a patient for access, as a practitioner. Nothing tells whether it reached anyone
    Ask(Ask),
}

#[derive(Args)]
pub(super) struct Common {
    /// The client.toml of one of your hospital's systems, with the right `desk` or, to ask, `token`
    #[arg(long, value_name = "CLIENT_TOML")]
    client: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct Desk {
    /// Whose wallet it is, by your hospital's ID. Check their identity document first
    #[arg(long, value_name = "ID")]
    patient: String,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub(super) struct Ask {
    /// Who asks, by your hospital's ID
    #[arg(long, value_name = "ID")]
    doctor: String,
    /// Their name, which the patient sees
    #[arg(long)]
    name: String,
    /// Why, which the patient sees too
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// The context that holds the record
    #[arg(long, value_name = "CONTEXT")]
    to: String,
    /// The patient, by your hospital's ID
    #[arg(long, value_name = "ID", required_unless_present = "code", conflicts_with = "code")]
    patient: Option<String>,
    /// The patient, by the code that their wallet shows
    #[arg(long)]
    code: Option<String>,
    #[command(flatten)]
    common: Common,
}

fn id(text: impl AsRef<str>) -> CallerId {
    text.as_ref().trim().into()
}

impl Common {
    async fn post<T: serde::de::DeserializeOwned>(
        &self,
        verb: &str,
        message: &impl serde::Serialize,
    ) -> Result<T> {
        HospitalClient::load(&self.client)?.post(&format!("{WALLET}/{verb}"), message).await
    }

    fn show(&self, wallet: &Value) -> Result<()> {
        if self.json {
            return print(wallet);
        }
        let all = |name| wallet.get(name).and_then(Value::as_array).into_iter().flatten();
        let text = |of: &Value, name| {
            of.get(name).and_then(Value::as_str).unwrap_or("").replace(char::is_control, " ")
        };
        let state = |of| {
            Some(text(of, "revoked"))
                .filter(|at| !at.is_empty())
                .map_or("not revoked".into(), |at| format!("revoked {at}"))
        };
        print(text(wallet, "name"))?;
        all("phones").try_for_each(|phone| {
            print(format_args!("phone    enrolled {}, {}", text(phone, "enrolled"), state(phone)))
        })?;
        for (list, word) in [("wards", "ward"), ("guardians", "guardian")] {
            all(list)
                .try_for_each(|id| print(format_args!("{word:9}{}", id.as_str().unwrap_or(""))))?;
        }
        all("grants").try_for_each(|grant| {
            let signature = if grant["verified"] == true {
                "its signature holds"
            } else {
                "ALTERED: it opens nothing"
            };
            let [id, role, to] = ["id", "role", "to"].map(|name| text(grant, name));
            let days = ["from", "until"].map(|name| {
                if grant[name].is_string() {
                    format!(" {name} {}", text(grant, name))
                } else {
                    String::new()
                }
            });
            print(format_args!(
                "grant    {id}  {role} to {to}{}, {}; {signature}",
                days.concat(),
                state(grant)
            ))
        })
    }
}

impl Command {
    pub(super) async fn run(self) -> Result<()> {
        match self {
            Self::Enrol { desk: Desk { patient, common }, ward, name, replace } => {
                enrol(
                    &common,
                    common
                        .post(
                            "enrol",
                            &NewEnrolment {
                                patient: id(patient),
                                name,
                                ward: ward.map(id),
                                replace,
                            },
                        )
                        .await?,
                )
                .await
            }
            Self::Confirm { enrolment, code, common } => {
                common.show(&common.post("confirm", &Confirmation { enrolment, code }).await?)
            }
            Self::Show(Desk { patient, common }) => common.show(
                &common
                    .post("show", &AboutWallet { patient: id(patient), ward: None, grant: None })
                    .await?,
            ),
            Self::Revoke { desk: Desk { patient, common }, ward, grant } => common.show(
                &common
                    .post(
                        "revoke",
                        &AboutWallet { patient: id(patient), ward: ward.map(id), grant },
                    )
                    .await?,
            ),
            Self::Ask(Ask { doctor, name, reason, to, patient, code, common }) => {
                let request = AskRequest {
                    requester: id(doctor),
                    requester_kind: Some(Kind::Practitioner),
                    to,
                    code,
                    patient: patient.map(id),
                    name,
                    reason,
                };
                let sent: Value =
                    HospitalClient::load(&common.client)?.post(ASKS, &request).await?;
                if common.json {
                    print(sent)
                } else {
                    print(sent.get("id").and_then(Value::as_str).unwrap_or(""))
                }
            }
        }
    }
}

async fn enrol(common: &Common, begun: EnrolmentBegun) -> Result<()> {
    if common.json {
        return print(json!(begun));
    }
    // Black on white, whatever the terminal's colours.
    let picture = qrcode::QrCode::new(&begun.url)?.render::<Dense1x2>().build();
    let (on, off) =
        if std::io::stderr().is_terminal() { ("\x1b[30;107m", "\x1b[0m") } else { ("", "") };
    let ward = begun.ward_name.as_ref().map(|name| format!(", as the guardian of {name}"));
    eprintln!("This enrols {}{}.", begun.name, ward.unwrap_or_default());
    picture.lines().for_each(|line| eprintln!("{on}{line}{off}"));
    eprintln!("Have the phone scan this before {}, or open\n{}", begun.expires, begun.url);
    if !std::io::stdin().is_terminal() {
        eprintln!("Then give this id and the phone's code to `crossward wallet confirm`.");
        return print(begun.id);
    }
    loop {
        eprint!("The code on the phone: ");
        let code = std::io::stdin().lines().next().context("no code was typed")??;
        match common.post("confirm", &Confirmation { enrolment: begun.id.clone(), code }).await {
            Err(error)
                if error.downcast_ref::<Problem>().is_some_and(|problem| {
                    matches!(problem.error, Cause::Refused | Cause::Conflict)
                }) =>
            {
                eprintln!("{}", error.root_cause())
            }
            bound => return common.show(&bound?),
        }
    }
}

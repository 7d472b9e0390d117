//! The commands. Results go to standard output, and all else to standard error.

mod audit;
mod check;
mod consent;
mod convert;
mod enrol;
mod event;
mod explain;
mod id;
mod init;
mod keys;
mod log;
mod manual;
mod plan;
mod policy;
mod query;
mod serve;
mod updates;
mod wallet;

use anyhow::Result;
use clap::{Parser, Subcommand};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::LogFormat;
use crate::demo;

/// A stateless identity mediation gateway for hospitals.
#[derive(Parser)]
#[command(name = "crossward", version)]
enum Command {
    /// Start a small federation on loopback, and show what it does
    Demo(demo::Options),
    /// Set up a new federation, gateway or hospital
    #[command(subcommand)]
    Init(init::Command),
    /// Test a configuration, its certificates, its peers and their clocks
    Check(check::Check),
    /// Run a gateway
    Gateway {
        /// gateway.toml; CROSSWARD_LISTEN and the like override it
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Run a hospital's identity provider
    Idp {
        /// idp.toml; CROSSWARD_LISTEN and the like override it
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Add local IDs to the people of an existing repository
    Enrol(enrol::Enrol),
    /// Derive and reverse local IDs
    #[command(subcommand)]
    Id(IdCommand),
    /// Rotate a context's keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Check policies and purposes, and see what they decide
    #[command(subcommand)]
    Policy(policy::Command),
    /// Read, verify and review the audit trail
    #[command(subcommand)]
    Audit(audit::Command),
    /// Keep sleepyhead credentials: consent that an event wakes
    Consent(consent::Consent),
    /// Send the events that wake and end them
    #[command(subcommand)]
    Event(event::Command),
    /// Enrol patients' phones at the desk, and ask patients for access
    #[command(subcommand)]
    Wallet(wallet::Command),
    /// Size a queue of events, as M/M/c/K
    Plan(plan::Plan),
    /// Get an access token from your own IdP
    Token(query::Asking),
    /// Read a patient's record at another hospital
    Query(query::Query),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Manual { dir: PathBuf },
}

#[derive(Subcommand)]
enum IdCommand {
    /// Print the local ID for a global one
    Issue(id::Issue),
    /// Print the global ID behind a local one
    Resolve(id::Resolve),
    /// Turn a table's column, or the identifiers in FHIR NDJSON, into local IDs
    Convert(convert::Convert),
}

pub(crate) fn run() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, `head` perhaps, has all that it wants.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Demo(options) => {
            log::start(options.log_level(), Some(LogFormat::Text));
            demo::run(&options)
        }
        Command::Init(command) => command.run(),
        Command::Check(check) => block_on(check.run()),
        Command::Completions { shell } => manual::completions(shell),
        Command::Manual { dir } => manual::pages(&dir),
        Command::Gateway { config } => block_on(serve::gateway(&config)),
        Command::Idp { config } => block_on(serve::idp(&config)),
        Command::Id(IdCommand::Issue(issue)) => issue.run(),
        Command::Id(IdCommand::Resolve(resolve)) => resolve.run(),
        Command::Id(IdCommand::Convert(convert)) => convert.run(),
        Command::Keys(command) => block_on(command.run()),
        Command::Policy(command) => block_on(command.run()),
        Command::Audit(command) => block_on(command.run()),
        Command::Consent(consent) => block_on(consent.run()),
        Command::Event(command) => block_on(command.run()),
        Command::Wallet(command) => block_on(command.run()),
        Command::Plan(plan) => plan.run(),
        Command::Enrol(enrol) => block_on(enrol.run()),
        Command::Token(asking) => block_on(asking.print_token()),
        Command::Query(query) => block_on(query.run()),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(work)
}

/// Prints a result. Unlike `println!`, it does not panic when the reader has gone.
fn print(result: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{result}")?)
}

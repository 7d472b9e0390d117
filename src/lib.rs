//! Crossward: a stateless identity mediation gateway for hospitals.
//!
//! The modules are listed from the top layer down, and import only downward.
//! `docs/architecture.md` describes them.

mod cli;
mod demo;

mod client;
mod gateway;
mod idp;

mod net;
mod protocol;

mod config;
mod convert;
mod durable;
mod plan;
mod policy;

mod fhir;
mod id;

#[cfg(test)]
mod testing;

/// Runs the `crossward` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

//! Crossward: a stateless identity mediation gateway for hospitals.
//!
//! As a library it offers [`Ids`], the derivation of local IDs, and [`GatewayLayer`], the gateway as
//! a tower layer.
//!
//! The modules are listed from the top layer down, and import only downward.
//! `docs/architecture.md` describes them.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod cli;
mod demo;
mod init;

mod client;
mod gateway;
mod idp;
mod ids;

mod net;
mod protocol;

mod config;
mod convert;
mod durable;
mod error;
mod plan;
mod policy;

mod fhir;
mod id;

#[cfg(test)]
mod testing;

pub use error::Error;
pub use gateway::{ClientCertificate, GatewayLayer, GatewayService};
pub use ids::{Ids, Kind};

/// Runs the `crossward` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

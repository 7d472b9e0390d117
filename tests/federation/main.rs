//! The built binary, used from outside as a hospital would use it: real processes,
//! real mutual TLS, on loopback.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice,
    reason = "in a test's helpers, as in a test, a panic is the way to fail"
)]

mod support;

mod commands;
mod decision;
mod faults;
mod helios;
mod idp;
mod limits;
mod reading;
mod refusals;
mod sections;
mod stateless;
mod synthea;

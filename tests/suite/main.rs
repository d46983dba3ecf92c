//! Tests of the built binary, through real sockets. One test binary keeps linking quick.
//!
//! `cargo test` needs no service. The ignored tests need PostgreSQL and S3 (`cluster`) or other people's programs
//! (`outside`); `.ci/run` provides those and runs everything.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

#[macro_use]
mod support;

mod access;
mod audience;
mod backup;
mod buckets;
mod by_reference;
mod certificates;
mod client;
mod cluster;
mod completion;
mod connections;
mod copies;
mod cors;
mod crashes;
mod custody;
mod disk_cache;
mod distributions;
mod downloads;
mod failover;
mod identity;
mod integrity;
mod layers;
mod lifetimes;
mod manual;
mod multipart;
mod names;
mod notices;
mod outbound;
mod outside;
mod overload;
mod partner_faults;
mod partners;
mod policy;
mod priority;
mod providers;
mod records;
mod recovery;
mod releases;
mod resumable;
mod search;
mod settings;
mod shares;
mod signalling;
mod slips;
mod standard;
mod storage;
mod surroundings;
mod uploads;
mod wrong_store;
mod xcap;

//! Readers and writers of wire and document formats. Bytes in, values out: no I/O.

pub mod archives;
pub mod audit_line;
pub mod claims;
pub mod conditions;
pub mod dialog_request;
pub mod digest;
pub mod file_name;
pub mod headers;
pub mod mcdata_info;
pub mod message_bodies;
pub mod msrp;
pub mod multipart;
pub mod parameters;
pub mod policy_documents;
pub mod prepended;
pub mod protection;
pub mod ranges;
pub mod representation;
pub mod sdp;
pub mod search;
pub mod sip_framing;
pub mod sip_identity;
pub mod spelling;
pub mod text;
pub mod tus;
pub mod xml;

/// Property tests draw the same cases on every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(24_282),
        failure_persistence: None,
        ..Default::default()
    }
}

//! The binary file distribution (FD) messages of 3GPP TS 24.282 clause 15, as carried in
//! `application/vnd.3gpp.mcdata-signalling`. No I/O, no clock.
//!
//! ```
//! use mcdata_content_server::fd::{Message, Payload, SignallingPayload, Uuid};
//!
//! let mut request = SignallingPayload::new(1_800_000_000, Uuid::from_u128(1), Uuid::from_u128(2));
//! request.payloads.push(Payload::file_url("https://cs.a.example/mcdata/files/7"));
//! request.disposition_requested = true;
//!
//! let message = Message::SignallingPayload(request);
//! let octets = message.encode()?;
//! assert_eq!(octets[0], 0x02);
//! assert_eq!(Message::decode(&octets)?, message);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Times are seconds since 1970. Optional information elements (IEs) are read in any order and written in the
//! standard's. Of an IE that is repeated the first counts, except that every Payload is kept. IEs that a message does
//! not define are kept as they came, and written last.

mod decode;
mod elements;
mod encode;
mod messages;
mod metadata;

pub use uuid::Uuid;

pub use self::decode::{DecodeError, DecodeErrorKind};
pub use self::elements::{
    CommReleaseType, DispositionType, ExtendedApplicationId, ExtensionResponse, NetworkNotificationType, Payload,
    ReleaseResponse, TerminationType,
};
pub use self::encode::EncodeError;
pub use self::messages::{
    CommunicationRelease, HttpTermination, Message, NetworkNotification, Notification, SignallingPayload,
};
pub use self::metadata::Metadata;

/// The first octet of each message (15.2.2).
mod message_type {
    pub const SIGNALLING_PAYLOAD: u8 = 0x02;
    pub const NOTIFICATION: u8 = 0x06;
    pub const NETWORK_NOTIFICATION: u8 = 0x09;
    pub const COMMUNICATION_RELEASE: u8 = 0x0a;
    pub const HTTP_TERMINATION: u8 = 0x0d;
    pub const PROTECTED: u8 = 0x40;
    pub const AUTHENTICATED: u8 = 0x80;
}

/// The identifiers of the optional IEs. From 0x90 up they are the high half of an octet whose low half is the value.
mod iei {
    pub const IN_REPLY_TO: u8 = 0x21;
    pub const APPLICATION_ID: u8 = 0x22;
    pub const SENDER_ID: u8 = 0x51;
    pub const APPLICATION_METADATA: u8 = 0x53;
    pub const PAYLOAD: u8 = 0x78;
    pub const METADATA: u8 = 0x79;
    pub const EXTENDED_APPLICATION_ID: u8 = 0x7d;
    pub const USER_LOCATION: u8 = 0x7e;
    pub const DISPOSITION_REQUEST: u8 = 0x90;
    pub const MANDATORY_DOWNLOAD: u8 = 0xa0;
    pub const DATA_QUERY: u8 = 0xb0;
    pub const EXTENSION_RESPONSE: u8 = 0xc0;
    pub const RELEASE_RESPONSE: u8 = 0xd0;
}

#[cfg(test)]
mod tests;

//! The messages.

use uuid::Uuid;

use super::elements::*;

/// Any FD message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// FD SIGNALLING PAYLOAD
    SignallingPayload(SignallingPayload),
    /// FD NOTIFICATION
    Notification(Notification),
    /// FD NETWORK NOTIFICATION
    NetworkNotification(NetworkNotification),
    /// FD HTTP TERMINATION
    HttpTermination(HttpTermination),
    /// COMMUNICATION RELEASE
    CommunicationRelease(CommunicationRelease),
}

/// A request to distribute a file (15.1.3).
///
/// Over HTTP it has one payload, the file's URL. Over the media plane it has none, and the download is mandatory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SignallingPayload {
    /// When it was made.
    pub date_time: u64,
    /// The conversation that it belongs to.
    pub conversation_id: Uuid,
    /// Its own ID.
    pub message_id: Uuid,
    /// The message that it answers.
    pub in_reply_to: Option<Uuid>,
    /// The application that it is for, if it is not for the user.
    pub application_id: Option<u8>,
    /// Whether the sender wants to hear when the download has completed.
    pub disposition_requested: bool,
    /// Whether the recipient downloads without asking its user.
    pub mandatory_download: bool,
    /// A valid request has at most one, but a message with more can be decoded, and then refused properly.
    pub payloads: Vec<Payload>,
    /// The octets as they came, so that they can be relayed untouched.
    /// [`Metadata::parse`](super::Metadata::parse) reads them.
    pub metadata: Option<Vec<u8>>,
    /// The other way to name an application.
    pub extended_application_id: Option<ExtendedApplicationId>,
    /// The sender's location, opaque here.
    pub user_location: Option<Vec<u8>>,
    /// The sender's MCData ID.
    pub sender_id: Option<String>,
    /// The application metadata container, opaque here.
    pub application_metadata: Option<Vec<u8>>,
    pub(super) unknown: Vec<u8>,
}

impl SignallingPayload {
    /// A message with no optional IE.
    pub const fn new(date_time: u64, conversation_id: Uuid, message_id: Uuid) -> Self {
        Self {
            date_time,
            conversation_id,
            message_id,
            in_reply_to: None,
            application_id: None,
            disposition_requested: false,
            mandatory_download: false,
            payloads: Vec::new(),
            metadata: None,
            extended_application_id: None,
            user_location: None,
            sender_id: None,
            application_metadata: None,
            unknown: Vec::new(),
        }
    }
}

/// A recipient's report on a request (15.1.6).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notification {
    /// What the recipient did.
    pub disposition: DispositionType,
    /// When.
    pub date_time: u64,
    /// The request's.
    pub conversation_id: Uuid,
    /// The request's.
    pub message_id: Uuid,
    /// The request's.
    pub application_id: Option<u8>,
    /// The request's.
    pub extended_application_id: Option<ExtendedApplicationId>,
    /// Who reports, where several reports travel together.
    pub sender_id: Option<String>,
    pub(super) unknown: Vec<u8>,
}

impl Notification {
    /// A message with no optional IE.
    pub const fn new(disposition: DispositionType, date_time: u64, conversation_id: Uuid, message_id: Uuid) -> Self {
        let (application_id, extended_application_id, sender_id) = (None, None, None);
        Self {
            disposition,
            date_time,
            conversation_id,
            message_id,
            application_id,
            extended_application_id,
            sender_id,
            unknown: Vec::new(),
        }
    }
}

/// The network's notice that a file is gone (15.1.9).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NetworkNotification {
    /// Why.
    pub reason: NetworkNotificationType,
    /// When.
    pub date_time: u64,
    /// The request's.
    pub conversation_id: Uuid,
    /// The request's.
    pub message_id: Uuid,
    /// The request's.
    pub application_id: Option<u8>,
    /// The request's.
    pub extended_application_id: Option<ExtendedApplicationId>,
    pub(super) unknown: Vec<u8>,
}

impl NetworkNotification {
    /// A message with no optional IE.
    pub const fn new(reason: NetworkNotificationType, date_time: u64, conversation_id: Uuid, message_id: Uuid) -> Self {
        Self {
            reason,
            date_time,
            conversation_id,
            message_id,
            application_id: None,
            extended_application_id: None,
            unknown: Vec::new(),
        }
    }
}

/// A step in ending a distribution early (15.1.13).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HttpTermination {
    /// The request's.
    pub conversation_id: Uuid,
    /// The request's.
    pub message_id: Uuid,
    /// Which step.
    pub kind: TerminationType,
    /// The request's.
    pub application_id: Option<u8>,
    /// Set in an extension response.
    pub extension_response: Option<ExtensionResponse>,
    /// Set in a termination response.
    pub release_response: Option<ReleaseResponse>,
    /// A valid message has one: the file's URL.
    pub payloads: Vec<Payload>,
    /// The request's.
    pub extended_application_id: Option<ExtendedApplicationId>,
    pub(super) unknown: Vec<u8>,
}

impl HttpTermination {
    /// A message with no optional IE.
    pub const fn new(kind: TerminationType, conversation_id: Uuid, message_id: Uuid) -> Self {
        Self {
            conversation_id,
            message_id,
            kind,
            application_id: None,
            extension_response: None,
            release_response: None,
            payloads: Vec::new(),
            extended_application_id: None,
            unknown: Vec::new(),
        }
    }
}

/// A step in the release of a session on the media plane (15.1.10). It travels in an INFO, whose dialog names the session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommunicationRelease {
    /// Which step it is.
    pub kind: CommReleaseType,
    /// Whether the sender of the file is asked how much of it remains.
    pub asks_remaining_data: bool,
    /// Set in an extension response.
    pub extension_response: Option<ExtensionResponse>,
    pub(super) unknown: Vec<u8>,
}

impl CommunicationRelease {
    /// A message with no optional IE.
    pub const fn new(kind: CommReleaseType) -> Self {
        Self { kind, asks_remaining_data: false, extension_response: None, unknown: Vec::new() }
    }
}

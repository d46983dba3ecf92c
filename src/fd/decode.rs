//! Octets to messages.

use uuid::Uuid;

use super::elements::*;
use super::messages::*;
use super::{iei, message_type};

/// Why some octets are not an FD message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("at offset {offset}: {kind}")]
#[non_exhaustive]
pub struct DecodeError {
    /// Where the faulty field begins, counted from 0.
    pub offset: usize,
    /// What is wrong with it.
    pub kind: DecodeErrorKind,
}

/// What is wrong with a field. Each names the field as the standard does.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeErrorKind {
    /// The message ends inside it.
    #[error("the message ends inside its {0}")]
    Truncated(&'static str),
    /// It holds a reserved value, given here.
    #[error("the {0} has the reserved value {1}")]
    Reserved(&'static str, u8),
    /// It should be UTF-8 text, and is not.
    #[error("the {0} is not UTF-8")]
    NotText(&'static str),
    /// The first octet, given here, is not that of an FD message.
    #[error("0x{0:02x} is not the type of an FD message")]
    UnknownMessage(u8),
    /// The message is encrypted or signed as TS 33.180 describes, which needs keys.
    #[error("the message is protected or authenticated, and cannot be read without its key")]
    Protected,
}

type Result<T> = std::result::Result<T, DecodeError>;

/// Part of a message, which knows where in the message it lies.
#[derive(Clone, Copy)]
struct Reader<'a> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    const fn fault(&self, kind: DecodeErrorKind) -> DecodeError {
        DecodeError { offset: self.offset, kind }
    }

    fn take(&mut self, length: usize, field: &'static str) -> Result<Self> {
        let (taken, rest) =
            self.rest.split_at_checked(length).ok_or_else(|| self.fault(DecodeErrorKind::Truncated(field)))?;
        let taken = Self { rest: taken, offset: self.offset };
        *self = Self { rest, offset: self.offset + length };
        Ok(taken)
    }

    /// A big-endian number of up to 16 octets.
    fn number(&mut self, length: usize, field: &'static str) -> Result<u128> {
        Ok(self.take(length, field)?.rest.iter().fold(0, |number, &octet| number << 8 | u128::from(octet)))
    }

    fn octet(&mut self, field: &'static str) -> Result<u8> {
        self.number(1, field).map(|octet| octet as u8)
    }

    fn date_time(&mut self) -> Result<u64> {
        self.number(5, "Date and time").map(|seconds| seconds as u64)
    }

    fn uuid(&mut self, field: &'static str) -> Result<Uuid> {
        self.number(16, field).map(Uuid::from_u128)
    }

    /// An octet's bits under `mask`, if `known` knows them.
    fn coded<T>(&mut self, mask: u8, field: &'static str, known: impl Fn(u8) -> Option<T>) -> Result<T> {
        let (start, code) = (*self, self.octet(field)? & mask);
        known(code).ok_or_else(|| start.fault(DecodeErrorKind::Reserved(field, code)))
    }

    fn text(self, field: &'static str) -> Result<String> {
        str::from_utf8(self.rest).map(Into::into).map_err(|_| self.fault(DecodeErrorKind::NotText(field)))
    }

    /// The next optional IE's identifier and value. For one that is a single octet, the value is that octet.
    fn element(&mut self) -> Result<(u8, Self)> {
        let mut whole = *self;
        let identifier = self.octet("IEI")?;
        let field = name_of(identifier);
        let length = match identifier {
            0x80.. => return Ok((identifier & 0xf0, whole.take(1, field)?)),
            iei::IN_REPLY_TO => 16,
            iei::APPLICATION_ID => 1,
            0x78..=0x7f | iei::SENDER_ID | iei::APPLICATION_METADATA => self.number(2, field)?,
            _ => self.number(1, field)?,
        };
        Ok((identifier, self.take(length as usize, field)?))
    }

    /// Offers each remaining IE to `read`, and returns the octets of those that it does not know.
    fn elements(mut self, mut read: impl FnMut(u8, Self) -> Result<bool>) -> Result<Vec<u8>> {
        let mut unknown = Vec::new();
        while !self.rest.is_empty() {
            let start = self;
            let (identifier, value) = self.element()?;
            if !read(identifier, value)? {
                unknown.extend(start.rest.iter().take(self.offset - start.offset));
            }
        }
        Ok(unknown)
    }

    fn flag(mut self, field: &'static str) -> Result<bool> {
        self.coded(0x0f, field, |value| (value == 1).then_some(true))
    }

    fn payload(mut self) -> Result<Payload> {
        let content_type = self.coded(0xff, "Payload content type", |code| (code != 0).then_some(code))?;
        Ok(Payload { content_type, data: self.rest.into() })
    }

    fn extended_application_id(mut self) -> Result<ExtendedApplicationId> {
        let kind = self.coded(0xff, "Extended application ID content type", |code| match code {
            1 => Some(ExtendedApplicationId::Text as fn(String) -> _),
            2 => Some(ExtendedApplicationId::Uri),
            _ => None,
        })?;
        self.text(name_of(iei::EXTENDED_APPLICATION_ID)).map(kind)
    }
}

pub(super) const fn name_of(identifier: u8) -> &'static str {
    match identifier {
        iei::IN_REPLY_TO => "InReplyTo message ID",
        iei::APPLICATION_ID => "Application ID",
        iei::SENDER_ID => "Sender MCData user ID",
        iei::APPLICATION_METADATA => "Application metadata container",
        iei::PAYLOAD => "Payload",
        iei::METADATA => "Metadata",
        iei::EXTENDED_APPLICATION_ID => "Extended application ID",
        iei::USER_LOCATION => "User location",
        _ => "unknown IE",
    }
}

/// Keeps the first of an IE that is repeated.
fn first<T>(field: &mut Option<T>, value: T) {
    field.get_or_insert(value);
}

impl Message {
    /// Reads exactly one message.
    ///
    /// # Errors
    /// If the octets are cut short, hold a reserved value, or are not an unprotected FD message.
    pub fn decode(octets: &[u8]) -> Result<Self> {
        let start = Reader { rest: octets, offset: 0 };
        let mut reader = start;
        match reader.octet("Message type")? {
            message_type::SIGNALLING_PAYLOAD => signalling_payload(reader).map(Self::SignallingPayload),
            message_type::NOTIFICATION => notification(reader).map(Self::Notification),
            message_type::NETWORK_NOTIFICATION => network_notification(reader).map(Self::NetworkNotification),
            message_type::HTTP_TERMINATION => http_termination(reader).map(Self::HttpTermination),
            message_type::COMMUNICATION_RELEASE => communication_release(reader).map(Self::CommunicationRelease),
            other if other & (message_type::PROTECTED | message_type::AUTHENTICATED) != 0 && is_fd(other & 0x3f) => {
                Err(start.fault(DecodeErrorKind::Protected))
            }
            other => Err(start.fault(DecodeErrorKind::UnknownMessage(other))),
        }
    }
}

const fn is_fd(kind: u8) -> bool {
    use message_type::{
        COMMUNICATION_RELEASE, HTTP_TERMINATION, NETWORK_NOTIFICATION, NOTIFICATION, SIGNALLING_PAYLOAD,
    };
    matches!(kind, SIGNALLING_PAYLOAD | NOTIFICATION | NETWORK_NOTIFICATION | HTTP_TERMINATION | COMMUNICATION_RELEASE)
}

fn signalling_payload(mut reader: Reader<'_>) -> Result<SignallingPayload> {
    let mut message =
        SignallingPayload::new(reader.date_time()?, reader.uuid("Conversation ID")?, reader.uuid("Message ID")?);
    message.unknown = reader.elements(|identifier, mut value| {
        let field = name_of(identifier);
        match identifier {
            iei::IN_REPLY_TO => first(&mut message.in_reply_to, value.uuid(field)?),
            iei::APPLICATION_ID => first(&mut message.application_id, value.octet(field)?),
            iei::DISPOSITION_REQUEST => message.disposition_requested = value.flag("FD disposition request type")?,
            iei::MANDATORY_DOWNLOAD => message.mandatory_download = value.flag("Mandatory download")?,
            iei::PAYLOAD => message.payloads.push(value.payload()?),
            iei::METADATA => first(&mut message.metadata, value.rest.into()),
            iei::EXTENDED_APPLICATION_ID => {
                first(&mut message.extended_application_id, value.extended_application_id()?)
            }
            iei::USER_LOCATION => first(&mut message.user_location, value.rest.into()),
            iei::SENDER_ID => first(&mut message.sender_id, value.text(field)?),
            iei::APPLICATION_METADATA => first(&mut message.application_metadata, value.rest.into()),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(message)
}

fn notification(mut reader: Reader<'_>) -> Result<Notification> {
    let disposition = reader.coded(0xff, "FD disposition notification type", DispositionType::from_code)?;
    let mut message = Notification::new(
        disposition,
        reader.date_time()?,
        reader.uuid("Conversation ID")?,
        reader.uuid("Message ID")?,
    );
    message.unknown = reader.elements(|identifier, mut value| {
        match identifier {
            iei::APPLICATION_ID => first(&mut message.application_id, value.octet(name_of(identifier))?),
            iei::EXTENDED_APPLICATION_ID => {
                first(&mut message.extended_application_id, value.extended_application_id()?)
            }
            iei::SENDER_ID => first(&mut message.sender_id, value.text(name_of(identifier))?),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(message)
}

fn network_notification(mut reader: Reader<'_>) -> Result<NetworkNotification> {
    let reason = reader.coded(0xff, "FD notification type", NetworkNotificationType::from_code)?;
    let mut message = NetworkNotification::new(
        reason,
        reader.date_time()?,
        reader.uuid("Conversation ID")?,
        reader.uuid("Message ID")?,
    );
    message.unknown = reader.elements(|identifier, mut value| {
        match identifier {
            iei::APPLICATION_ID => first(&mut message.application_id, value.octet(name_of(identifier))?),
            iei::EXTENDED_APPLICATION_ID => {
                first(&mut message.extended_application_id, value.extended_application_id()?)
            }
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(message)
}

fn http_termination(mut reader: Reader<'_>) -> Result<HttpTermination> {
    let (conversation_id, message_id) = (reader.uuid("Conversation ID")?, reader.uuid("Message ID")?);
    let kind = reader.coded(0xff, "Termination information type", TerminationType::from_code)?;
    let mut message = HttpTermination::new(kind, conversation_id, message_id);
    message.unknown = reader.elements(|identifier, mut value| {
        match identifier {
            iei::APPLICATION_ID => first(&mut message.application_id, value.octet(name_of(identifier))?),
            iei::EXTENSION_RESPONSE => {
                first(
                    &mut message.extension_response,
                    value.coded(0x0f, "Extension response type", ExtensionResponse::from_code)?,
                );
            }
            iei::RELEASE_RESPONSE => {
                first(
                    &mut message.release_response,
                    value.coded(0x0f, "Release response type", ReleaseResponse::from_code)?,
                );
            }
            iei::PAYLOAD => message.payloads.push(value.payload()?),
            iei::EXTENDED_APPLICATION_ID => {
                first(&mut message.extended_application_id, value.extended_application_id()?)
            }
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(message)
}

fn communication_release(mut reader: Reader<'_>) -> Result<CommunicationRelease> {
    let kind = reader.coded(0xff, "Comm release information type", CommReleaseType::from_code)?;
    let mut message = CommunicationRelease::new(kind);
    message.unknown = reader.elements(|identifier, mut value| {
        match identifier {
            iei::DATA_QUERY => {
                message.asks_remaining_data =
                    value.coded(0x0f, "Data query type", |code| (code == 1).then_some(true))?;
            }
            iei::EXTENSION_RESPONSE => {
                let response = value.coded(0x0f, "Extension response type", ExtensionResponse::from_code)?;
                first(&mut message.extension_response, response);
            }
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(message)
}

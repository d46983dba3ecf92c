//! Messages to octets.

use uuid::Uuid;

use super::decode::name_of;
use super::elements::{ExtendedApplicationId, Payload};
use super::messages::Message;
use super::{iei, message_type};

/// A field whose value the format cannot hold.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the {field} does not fit its field")]
#[non_exhaustive]
pub struct EncodeError {
    /// Its name in the standard.
    pub field: &'static str,
}

type Result<T> = std::result::Result<T, EncodeError>;

struct Writer(Vec<u8>);

impl Writer {
    fn date_time(&mut self, seconds: u64) -> Result<()> {
        let [0, 0, 0, five_octets @ ..] = seconds.to_be_bytes() else {
            return Err(EncodeError { field: "Date and time" });
        };
        self.0.extend(five_octets);
        Ok(())
    }

    fn ids(&mut self, conversation: Uuid, message: Uuid) {
        self.0.extend(conversation.as_bytes().iter().chain(message.as_bytes()));
    }

    fn fixed(&mut self, identifier: u8, value: Option<impl IntoIterator<Item = u8>>) {
        if let Some(value) = value {
            self.0.push(identifier);
            self.0.extend(value);
        }
    }

    fn application_id(&mut self, id: Option<u8>) {
        self.fixed(iei::APPLICATION_ID, id.map(|id| [id]));
    }

    fn half(&mut self, identifier: u8, value: Option<u8>) {
        self.0.extend(value.map(|value| identifier | value));
    }

    /// An IE with a two-octet length, which counts its content type if it has one.
    fn long(&mut self, identifier: u8, content_type: Option<u8>, value: Option<&[u8]>) -> Result<()> {
        let Some(value) = value else { return Ok(()) };
        let length = u16::try_from(value.len() + content_type.iter().len()).ok().filter(|_| content_type != Some(0));
        self.0.push(identifier);
        self.0.extend(length.ok_or(EncodeError { field: name_of(identifier) })?.to_be_bytes());
        self.0.extend(content_type.iter().chain(value));
        Ok(())
    }

    fn payloads(&mut self, payloads: &[Payload]) -> Result<()> {
        payloads.iter().try_for_each(|payload| self.long(iei::PAYLOAD, Some(payload.content_type), Some(&payload.data)))
    }

    fn extended_application_id(&mut self, id: Option<&ExtendedApplicationId>) -> Result<()> {
        let content_type = if matches!(id, Some(ExtendedApplicationId::Uri(_))) { 2 } else { 1 };
        self.long(iei::EXTENDED_APPLICATION_ID, Some(content_type), id.map(|id| id.as_str().as_bytes()))
    }
}

impl Message {
    /// Writes the message.
    ///
    /// # Errors
    /// If an IE exceeds 65,535 octets, a time exceeds 40 bits, or a payload has the reserved content type 0.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut out = Writer(Vec::new());
        let unknown = match self {
            Self::SignallingPayload(message) => {
                out.0.push(message_type::SIGNALLING_PAYLOAD);
                out.date_time(message.date_time)?;
                out.ids(message.conversation_id, message.message_id);
                out.fixed(iei::IN_REPLY_TO, message.in_reply_to.map(Uuid::into_bytes));
                out.application_id(message.application_id);
                out.half(iei::DISPOSITION_REQUEST, message.disposition_requested.then_some(1));
                out.half(iei::MANDATORY_DOWNLOAD, message.mandatory_download.then_some(1));
                out.payloads(&message.payloads)?;
                out.long(iei::METADATA, None, message.metadata.as_deref())?;
                out.extended_application_id(message.extended_application_id.as_ref())?;
                out.long(iei::USER_LOCATION, None, message.user_location.as_deref())?;
                out.long(iei::SENDER_ID, None, message.sender_id.as_deref().map(str::as_bytes))?;
                out.long(iei::APPLICATION_METADATA, None, message.application_metadata.as_deref())?;
                &message.unknown
            }
            Self::Notification(message) => {
                out.0.extend([message_type::NOTIFICATION, message.disposition as u8]);
                out.date_time(message.date_time)?;
                out.ids(message.conversation_id, message.message_id);
                out.application_id(message.application_id);
                out.extended_application_id(message.extended_application_id.as_ref())?;
                out.long(iei::SENDER_ID, None, message.sender_id.as_deref().map(str::as_bytes))?;
                &message.unknown
            }
            Self::NetworkNotification(message) => {
                out.0.extend([message_type::NETWORK_NOTIFICATION, message.reason as u8]);
                out.date_time(message.date_time)?;
                out.ids(message.conversation_id, message.message_id);
                out.application_id(message.application_id);
                out.extended_application_id(message.extended_application_id.as_ref())?;
                &message.unknown
            }
            Self::HttpTermination(message) => {
                out.0.push(message_type::HTTP_TERMINATION);
                out.ids(message.conversation_id, message.message_id);
                out.0.push(message.kind as u8);
                out.application_id(message.application_id);
                out.half(iei::EXTENSION_RESPONSE, message.extension_response.map(|response| response as u8));
                out.half(iei::RELEASE_RESPONSE, message.release_response.map(|response| response as u8));
                out.payloads(&message.payloads)?;
                out.extended_application_id(message.extended_application_id.as_ref())?;
                &message.unknown
            }
            Self::CommunicationRelease(message) => {
                out.0.extend([message_type::COMMUNICATION_RELEASE, message.kind as u8]);
                out.half(iei::DATA_QUERY, message.asks_remaining_data.then_some(1));
                out.half(iei::EXTENSION_RESPONSE, message.extension_response.map(|response| response as u8));
                &message.unknown
            }
        };
        out.0.extend(unknown);
        Ok(out.0)
    }
}

//! `decode`: shows a binary FD message.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use crate::fd::{ExtendedApplicationId, Message, Metadata, Payload};
use crate::formats::text;
use crate::model::Timestamp;

const MAX_INPUT_BYTES: u64 = 1 << 20;

pub fn decode(input: &str, as_json: bool) -> anyhow::Result<()> {
    let fields = fields(&Message::decode(&octets(input)?)?);
    let fields = fields.into_iter().filter(|(_, value)| !value.is_null());
    if as_json {
        say!("{}", Value::Object(fields.map(|(name, value)| (name.into(), value)).collect()));
    } else {
        fields.for_each(|(name, value)| print_field(name, &value));
    }
    Ok(())
}

/// `input` is hexadecimal, `-`, or a file. A file holds the octets themselves, or their hexadecimal.
fn octets(input: &str) -> anyhow::Result<Vec<u8>> {
    let source: Box<dyn Read> = match from_hex(input) {
        _ if input == "-" => Box::new(std::io::stdin()),
        Some(octets) if !Path::new(input).exists() => return Ok(octets),
        _ => Box::new(
            std::fs::File::open(input)
                .with_context(|| format!("{input:.60?} is neither whole octets in hexadecimal nor a file"))?,
        ),
    };
    let mut octets = Vec::new();
    source.take(MAX_INPUT_BYTES + 1).read_to_end(&mut octets).context("cannot read the message")?;
    ensure!(octets.len() as u64 <= MAX_INPUT_BYTES, "the input exceeds 1 MiB, which no FD message does");
    Ok(text::decode(&octets, None).ok().and_then(|text| from_hex(&text)).unwrap_or(octets))
}

/// As people and packet analysers write it: in either case, perhaps with `0x`, spaces, colons or commas.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.replace("0x", "").replace("0X", "").replace([' ', '\t', '\r', '\n', ':', ','], ""))
        .ok()
        .filter(|octets| !octets.is_empty())
}

fn print_field(name: &str, value: &Value) {
    match value {
        Value::Null => {}
        Value::Array(items) => items.iter().for_each(|item| print_field(name, item)),
        Value::Object(members) => {
            members.iter().for_each(|(member, value)| print_field(&format!("{name}.{member}"), value))
        }
        Value::String(text) => say!("{name:32} {}", text::printable(text)),
        other => say!("{name:32} {other}"),
    }
}

/// `ExtensionRequest` becomes `extension_request`.
fn word(variant: impl std::fmt::Debug) -> Value {
    let words: String = format!("{variant:?}")
        .chars()
        .map(|c| if c.is_uppercase() { format!("_{}", c.to_lowercase()) } else { c.into() })
        .collect();
    words.trim_start_matches('_').into()
}

fn time(seconds: u64) -> Value {
    json!(Timestamp::from_seconds(seconds))
}

fn opaque(octets: Option<&Vec<u8>>) -> Value {
    json!(octets.map(hex::encode))
}

fn payloads(payloads: &[Payload]) -> Value {
    let show = |payload: &Payload| {
        let name = ["text", "binary", "hyperlinks", "file_url"].get(usize::from(payload.content_type).wrapping_sub(1));
        let content_type = name.map_or_else(|| json!(payload.content_type), |name| json!(name));
        match str::from_utf8(&payload.data).ok().filter(|_| payload.content_type != 2) {
            Some(text) => json!({ "content_type": content_type, "text": text }),
            None => json!({ "content_type": content_type, "hex": hex::encode(&payload.data) }),
        }
    };
    payloads.iter().map(show).collect()
}

fn metadata(octets: &[u8]) -> Value {
    let read = Metadata::parse(octets);
    json!({
        "name": read.name, "size": read.size, "content_type": read.content_type, "sha256": read.sha256.map(hex::encode),
        "date": read.date.map(time), "available_until": read.available_until.map(time), "description": read.description,
        "text": String::from_utf8_lossy(octets),
    })
}

fn fields(message: &Message) -> Vec<(&'static str, Value)> {
    let common =
        |name: &str, conversation, message, application: Option<u8>, extended: Option<&ExtendedApplicationId>| {
            vec![
                ("message", json!(name)),
                ("conversation_id", json!(conversation)),
                ("message_id", json!(message)),
                ("application_id", json!(application)),
                ("extended_application_id", json!(extended.map(ExtendedApplicationId::as_str))),
            ]
        };
    match message {
        Message::SignallingPayload(m) => [
            common(
                "FD SIGNALLING PAYLOAD",
                m.conversation_id,
                m.message_id,
                m.application_id,
                m.extended_application_id.as_ref(),
            ),
            vec![
                ("date_time", time(m.date_time)),
                ("in_reply_to", json!(m.in_reply_to)),
                ("disposition_requested", json!(m.disposition_requested)),
                ("mandatory_download", json!(m.mandatory_download)),
                ("payloads", payloads(&m.payloads)),
                ("metadata", json!(m.metadata.as_deref().map(metadata))),
                ("user_location", opaque(m.user_location.as_ref())),
                ("sender_id", json!(m.sender_id)),
                ("application_metadata", opaque(m.application_metadata.as_ref())),
            ],
        ],
        Message::Notification(m) => [
            common(
                "FD NOTIFICATION",
                m.conversation_id,
                m.message_id,
                m.application_id,
                m.extended_application_id.as_ref(),
            ),
            vec![
                ("date_time", time(m.date_time)),
                ("disposition", word(m.disposition)),
                ("sender_id", json!(m.sender_id)),
            ],
        ],
        Message::NetworkNotification(m) => [
            common(
                "FD NETWORK NOTIFICATION",
                m.conversation_id,
                m.message_id,
                m.application_id,
                m.extended_application_id.as_ref(),
            ),
            vec![("date_time", time(m.date_time)), ("reason", word(m.reason))],
        ],
        Message::HttpTermination(m) => [
            common(
                "FD HTTP TERMINATION",
                m.conversation_id,
                m.message_id,
                m.application_id,
                m.extended_application_id.as_ref(),
            ),
            vec![
                ("termination_type", word(m.kind)),
                ("extension_response", json!(m.extension_response.map(word))),
                ("release_response", json!(m.release_response.map(word))),
                ("payloads", payloads(&m.payloads)),
            ],
        ],
        Message::CommunicationRelease(m) => [
            vec![("message", json!("COMMUNICATION RELEASE"))],
            vec![
                ("release_type", word(m.kind)),
                ("asks_remaining_data", json!(m.asks_remaining_data)),
                ("extension_response", json!(m.extension_response.map(word))),
            ],
        ],
    }
    .concat()
}

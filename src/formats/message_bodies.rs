//! The bodies of an MCData SIP MESSAGE (TS 24.282 6.4): several parts in any order, or one without multipart.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use quick_xml::escape::escape;

use super::mcdata_info::{self, McdataInfo};
use super::multipart::{Event, Parser};
use super::parameters::Parameterised;
use super::protection::Protection;
use super::spelling::resembles;
use super::{digest, headers, sdp, xml};
use crate::model::{McdataId, SignallingMessage};

const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
const RESOURCE_LISTS: &str = "application/resource-lists+xml";
const LOCATION: &str = "application/vnd.3gpp.mcdata-location-info+xml";
const PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";
const MIKEY: &str = "application/mikey";
const UNREAD_LIST: &str = "a list of recipients must be an uncompressed resource-lists document";
pub const MAX_PARTS: usize = 256;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bodies {
    pub info: Option<McdataInfo>,
    /// Each holds one binary message.
    pub signalling: Vec<Vec<u8>>,
    /// The entries of the resource list, if there is one.
    pub targets: Option<Vec<McdataId>>,
    /// The key for an end-to-end encrypted file. Opaque here.
    pub mikey: Option<Vec<u8>>,
    /// The offer or the answer of an INVITE.
    pub sdp: Option<Vec<u8>>,
    /// Where a user who raises an alert is. Opaque here.
    pub location: Option<Vec<u8>>,
    /// A DATA PAYLOAD, in which a sender says how much of a file remains. Opaque here.
    pub payload: Option<Vec<u8>>,
}

/// Why a message's bodies cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("{0}")]
    Unreadable(String),
    #[error("{0}")]
    Protected(Protection),
}

/// One body that is not itself multipart.
struct Part {
    kind: Parameterised,
    content: Vec<u8>,
    /// The name of its root element in lower case, if it is XML.
    root: Option<String>,
    /// Whether its `Content-Disposition` says that it lists the recipients (RFC 5363 4.1).
    lists_recipients: bool,
}

impl Part {
    /// Adds a body to `found`, or if it is multipart, the bodies in it.
    fn collect(
        kind: Parameterised,
        content: Vec<u8>,
        lists_recipients: bool,
        depth: usize,
        found: &mut Vec<Self>,
    ) -> Result<(), String> {
        if !kind.value.starts_with("multipart/") {
            let is_opaque = [SIGNALLING, PAYLOAD, MIKEY].contains(&kind.value.as_str());
            let root = (!is_opaque).then(|| xml::root_name(&content)).flatten();
            found.push(Self { kind, content, root, lists_recipients });
            return Ok(());
        }
        if depth > 1 {
            return Err("multipart bodies nest too deep".into());
        }
        for (fields, mut content) in parts(&kind, &content).map_err(|error| error.detail)? {
            if headers::text(&fields, "content-transfer-encoding")
                .is_some_and(|coding| coding.eq_ignore_ascii_case("base64"))
            {
                content = from_base64(&content).ok_or("a part is not the base64 that it claims to be")?;
            }
            let lists =
                lists_recipients || Parameterised::of(fields.get(CONTENT_DISPOSITION)).value == "recipient-list";
            Self::collect(Parameterised::of(fields.get(CONTENT_TYPE)), content, lists, depth + 1, found)?;
        }
        Ok(())
    }

    /// XML goes by its root: a list that went unseen for its type would send the file to the whole group.
    fn media_type(&self) -> &str {
        match self.root.as_deref() {
            Some(root) if root == "list" || resembles(root, "resource-lists") => RESOURCE_LISTS,
            Some("mcdatainfo") => mcdata_info::MEDIA_TYPE,
            _ if self.kind.value.contains("resource-list") => RESOURCE_LISTS,
            _ => &self.kind.value,
        }
    }

    fn protection(&self) -> Option<Protection> {
        Protection::of(&self.kind, self.root.as_deref(), &self.content)
    }
}

impl Bodies {
    pub fn parse(content_type: &str, body: &[u8]) -> Result<Self, BodyError> {
        let mut parts = Vec::new();
        Part::collect(Parameterised::parse(content_type), body.to_vec(), false, 0, &mut parts)
            .map_err(BodyError::Unreadable)?;
        if let Some(protection) = parts.iter().filter_map(Part::protection).max() {
            return Err(BodyError::Protected(protection));
        }
        let mut bodies = Self::default();
        parts.into_iter().try_for_each(|part| bodies.add(part)).map_err(BodyError::Unreadable)?;
        Ok(bodies)
    }

    fn add(&mut self, part: Part) -> Result<(), String> {
        let charset = part.kind.get("charset");
        match part.media_type() {
            RESOURCE_LISTS => {
                let listed = entries(&part.content, charset).map_err(|why| format!("resource-lists: {why}"))?;
                self.targets.get_or_insert_default().extend(listed);
            }
            kind if part.lists_recipients || kind == "text/uri-list" => return Err(UNREAD_LIST.into()),
            mcdata_info::MEDIA_TYPE if self.info.is_some() => return Err("there are two mcdata-info bodies".into()),
            mcdata_info::MEDIA_TYPE => {
                let info = McdataInfo::parse(&part.content, charset);
                self.info = Some(info.map_err(|why| format!("mcdata-info: {why}"))?);
            }
            // One client sends base64 without saying so. A binary message never looks like it:
            // its date begins with a zero octet.
            SIGNALLING => self.signalling.push(from_base64(&part.content).unwrap_or(part.content)),
            LOCATION => self.location = Some(part.content),
            PAYLOAD => self.payload = Some(part.content),
            MIKEY => self.mikey = Some(part.content),
            sdp::MEDIA_TYPE => self.sdp = Some(part.content),
            _ => {}
        }
        Ok(())
    }

    /// A request with these bodies.
    pub fn into_message(self, to: &McdataId, identity: &McdataId) -> SignallingMessage {
        let (content_type, body) = self.encode();
        SignallingMessage {
            to: Some(to.clone()),
            identity: Some(identity.clone()),
            content_type,
            body,
            ..SignallingMessage::default()
        }
    }

    /// The `Content-Type` and the body.
    pub fn encode(self) -> (String, Vec<u8>) {
        let mut parts = Vec::from_iter(self.sdp.map(|sdp| (sdp::MEDIA_TYPE, sdp)));
        parts.extend(self.info.map(|info| (mcdata_info::MEDIA_TYPE, info.to_xml().into_bytes())));
        parts.extend(self.targets.map(|targets| (RESOURCE_LISTS, resource_list(&targets).into_bytes())));
        parts.extend(self.location.map(|location| (LOCATION, location)));
        parts.extend(self.payload.map(|payload| (PAYLOAD, payload)));
        parts.extend(self.mikey.map(|mikey| (MIKEY, mikey)));
        parts.extend(self.signalling.into_iter().map(|message| (SIGNALLING, message)));
        if let [(kind, content)] = &mut parts[..] {
            return ((*kind).into(), std::mem::take(content));
        }
        // No content can hold its own digest, so no sender can make a part end early.
        let everything: Vec<u8> = parts.iter().flat_map(|(_, content)| content).copied().collect();
        let boundary = hex::encode(&digest::sha256(everything).0[..12]);
        let mut body = Vec::new();
        for (kind, content) in parts {
            body.extend(format!("--{boundary}\r\nContent-Type: {kind}\r\n\r\n").into_bytes());
            body.extend(content.into_iter().chain(*b"\r\n"));
        }
        body.extend(format!("--{boundary}--\r\n").into_bytes());
        (format!("multipart/mixed;boundary={boundary}"), body)
    }
}

fn parts(kind: &Parameterised, body: &[u8]) -> crate::base::error::Result<Vec<(HeaderMap, Vec<u8>)>> {
    let (mut parser, mut parts) = (Parser::new(kind, MAX_PARTS)?, Vec::<(_, Vec<u8>)>::new());
    parser.feed(Some(Bytes::copy_from_slice(body)));
    parser.feed(None);
    loop {
        match parser.next_event()? {
            Some(Event::Part(fields)) => parts.push((fields, Vec::new())),
            Some(Event::Data(data)) => parts.last_mut().into_iter().for_each(|(_, content)| content.extend(&data)),
            Some(Event::End) | None => return Ok(parts),
        }
    }
}

fn from_base64(content: &[u8]) -> Option<Vec<u8>> {
    let digits: Vec<u8> = content.iter().copied().filter(|octet| !octet.is_ascii_whitespace()).collect();
    STANDARD.decode(digits).ok().filter(|decoded| !decoded.is_empty())
}

/// RFC 4826.
fn entries(content: &[u8], charset: Option<&str>) -> Result<Vec<McdataId>, String> {
    xml::read(content, charset, "resource-lists", |root| {
        root.descendants("entry").map(|entry| entry.parse(entry.attribute("uri").unwrap_or_default())).collect()
    })
}

fn resource_list(targets: &[McdataId]) -> String {
    let mut xml = String::from(
        r#"<?xml version="1.0" encoding="UTF-8"?><resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>"#,
    );
    for target in targets {
        let _ = write!(xml, r#"<entry uri="{}"/>"#, escape(target.as_str()));
    }
    xml + "</list></resource-lists>"
}

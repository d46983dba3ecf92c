//! A request that we send, and its final response.

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{Header, Headers, Method, Request, Response, Version};
use uuid::Uuid;

use super::frames::values;
use crate::base::error::{Code, Error, Result};
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::Description;
use crate::formats::sip_identity::{self, from_wire, to_wire};
use crate::model::{Marks, McdataId};
use crate::services::controller::{Delivery, Receipt};

pub const USER_AGENT: &str = concat!("mcdata-cs/", env!("CARGO_PKG_VERSION"));
/// What the headers add to a body's size, near enough.
const HEAD_BYTES: usize = 700;
/// The warning by which a participating function says that it does not know the user just now.
const NOT_BOUND: u16 = 141;

#[derive(Debug, Clone)]
pub struct Outgoing {
    pub method: Method,
    pub uri: String,
    pub from: String,
    pub to: String,
    pub call_id: String,
    pub sequence: u32,
    pub fields: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
}

impl Outgoing {
    /// The first request of a call of its own.
    pub fn new(method: Method, from: &McdataId, to: &McdataId) -> Self {
        Self {
            method,
            uri: to_wire(to),
            from: format!("<{}>;tag={:08x}", to_wire(from), fastrand::u32(..)),
            to: format!("<{}>", to_wire(to)),
            call_id: Uuid::new_v4().simple().to_string(),
            sequence: 1,
            fields: Vec::new(),
            body: Vec::new(),
        }
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &'static str, value: String) {
        self.fields.retain(|(known, _)| *known != name);
        self.fields.push((name, value));
    }

    /// Another request to the same place, by the same route and with the same credentials.
    pub fn sibling(&self, method: Method) -> Self {
        let is_kept = |name: &str| name == "Route" || (method == Method::Ack && name.ends_with("Authorization"));
        Self {
            method,
            fields: self.fields.iter().filter(|(name, _)| is_kept(name)).cloned().collect(),
            body: Vec::new(),
            ..self.clone()
        }
    }

    pub const fn size(&self) -> usize {
        HEAD_BYTES + self.body.len()
    }

    pub fn is_emergency(&self) -> bool {
        let info = self.field("Content-Type").and_then(|kind| Bodies::parse(kind, &self.body).ok()?.info);
        info.is_some_and(|info| info.marks.alarm().is_some())
    }

    pub fn unsendable(&self, cause: impl std::fmt::Display) -> Error {
        Code::InvalidRequest.because(format!("{} cannot be addressed by SIP", self.uri)).caused_by(cause)
    }

    pub fn to_request(&self, via: String) -> Result<Request> {
        let basics = [
            ("Via", via),
            ("Max-Forwards", "70".into()),
            ("From", self.from.clone()),
            ("To", self.to.clone()),
            ("User-Agent", USER_AGENT.into()),
            ("Call-ID", self.call_id.clone()),
            ("CSeq", format!("{} {}", self.sequence, self.method)),
            ("Content-Length", self.body.len().to_string()),
        ];
        let fields = basics.into_iter().chain(self.fields.iter().cloned());
        let headers: Vec<Header> = fields.map(|(name, value)| make_header(name, value)).collect();
        let uri = self.uri.as_str().try_into().map_err(|error: rsipstack::sip::Error| self.unsendable(error))?;
        Ok(Request { method: self.method, uri, version: Version::V2, headers: headers.into(), body: self.body.clone() })
    }
}

#[derive(Debug)]
pub struct FinalResponse {
    pub status: u16,
    /// The text of its `Warning`.
    pub warning: Option<String>,
    pub(super) headers: Headers,
    body: Vec<u8>,
}

impl From<Response> for FinalResponse {
    fn from(Response { status_code, headers, body, .. }: Response) -> Self {
        let warning = values(&headers, "Warning").find_map(|warning| warning.split('"').nth(1)).map(Into::into);
        Self { status: status_code.code(), warning, headers, body }
    }
}

impl FinalResponse {
    pub const fn is_success(&self) -> bool {
        matches!(self.status, 200..300)
    }

    pub fn field(&self, name: &'static str) -> Option<&str> {
        values(&self.headers, name).next()
    }

    /// The number of an MCData warning (TS 24.282 4.9).
    pub fn warning_code(&self) -> Option<u16> {
        self.warning.as_ref()?.split(' ').next().filter(|code| code.len() == 3)?.parse().ok()
    }

    /// Whether any of its warnings has that number. A participating function adds its own to those that it has received.
    pub fn has_warning(&self, code: u16) -> bool {
        let mut texts = values(&self.headers, "Warning").flat_map(|field| field.split('"').skip(1).step_by(2));
        texts.any(|text| text.split(' ').next().is_some_and(|number| number.parse() == Ok(code)))
    }

    pub fn bodies(&self) -> Bodies {
        Bodies::parse(self.field("Content-Type").unwrap_or_default(), &self.body).unwrap_or_default()
    }

    /// The SDP of an answer to an INVITE.
    pub fn description(&self) -> Result<Description, String> {
        Description::parse(&self.bodies().sdp.ok_or("the answer has no SDP")?)
    }

    fn delivery(&self) -> Delivery {
        match self.status {
            200..300 => Delivery::Taken,
            // With a warning it is a controlling function's verdict, and not a registrar's.
            404 if self.warning_code().is_some_and(|code| code != NOT_BOUND) => Delivery::Refused,
            // 430 is a flow that has failed (RFC 5626). 477 and 478 are Kamailio's for a contact that it cannot reach.
            404 | 430 | 477 | 478 | 480 | 486 | 487 | 600 => Delivery::Absent,
            // A core that wants a password from us is set wrongly, and can be mended.
            401 | 407 | 408 | 491 | 500..600 => Delivery::Failed,
            601.. => Delivery::Declined,
            _ => Delivery::Refused,
        }
    }

    /// Whether the same request may succeed later.
    pub fn may_pass(&self) -> bool {
        matches!(self.delivery(), Delivery::Absent | Delivery::Failed)
    }

    /// For a 300, the user to send to.
    pub fn resolved(&self) -> Option<McdataId> {
        let in_body = self.bodies().info.and_then(|info| info.request_uri);
        in_body.or_else(|| from_wire(sip_identity::uris(self.field("Contact")?)?.first()?))
    }
}

impl std::fmt::Display for FinalResponse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} {}",
            self.status,
            self.warning.as_deref().unwrap_or(rsipstack::sip::StatusCode::from(self.status).text())
        )
    }
}

impl From<FinalResponse> for Receipt {
    fn from(response: FinalResponse) -> Self {
        let marks = response.bodies().info.map(|info| info.marks).filter(|marks| *marks != Marks::default());
        Self { delivery: response.delivery(), code: response.status, warning: response.warning, marks }
    }
}

//! What the SIP role keeps in the catalog. These are stored as JSON, so their fields are a data format.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{McdataId, PartnerName, Reason};

/// What matters of a SIP MESSAGE: one to be sent, or one that waits its turn.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SignallingMessage {
    /// The Request-URI.
    pub to: Option<McdataId>,
    /// `P-Asserted-Identity`.
    pub identity: Option<McdataId>,
    /// The telephone number that is asserted beside a SIP URI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<McdataId>,
    /// No message that has one waits in the queue.
    #[serde(skip)]
    pub reason: Option<Reason>,
    /// The values of `Resource-Priority` (RFC 4412), with a comma and a space between them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resource_priority: Option<String>,
    pub content_type: String,
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    pub body: Vec<u8>,
}

impl SignallingMessage {
    pub fn asserts(&self, id: &McdataId) -> bool {
        self.identity.iter().chain(&self.number).any(|asserted| asserted.is_same_user_as(id))
    }
}

fn to_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

/// Marks a distribution that was requested over SIP. Only such a one gets SIP notices.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signalling {
    /// A digest of the request, which tells a retransmission from another request with the same IDs.
    pub request: String,
    /// The partner that it came from.
    pub via: Option<PartnerName>,
    /// Whether its Extended application ID is a URI, and not text.
    pub application_is_uri: bool,
    /// The sender did not ask to hear of completed downloads.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub skips_completions: bool,
    /// Its recipients are that only while they are members of its group. The query for grants looks for this name.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_members: bool,
}

named_enum! {
    /// A group's in-progress state (TS 23.282 7.5.2.6.2 step 3). An emergency outranks imminent peril.
    Alarm {
        ImminentPeril = "imminent_peril",
        Emergency = "emergency",
    }
}

/// The indications of priority in a request (TS 24.282 D.1). Each may be absent, which differs from false.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Marks {
    pub emergency: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub alert: Option<bool>,
}

impl Marks {
    pub fn is_emergency(self) -> bool {
        self.emergency == Some(true)
    }

    pub fn is_imminent_peril(self) -> bool {
        self.imminent_peril == Some(true)
    }

    pub fn has_alert(self) -> bool {
        self.alert == Some(true)
    }

    /// Imminent peril stands alone (6.3.7.1.9). That clause also wants `alert` in every emergency, but no emergency is
    /// refused here for what it leaves out, and no request for marks that are all false.
    pub fn are_consistent(self) -> bool {
        let has_others = self.emergency.is_some() || self.alert.is_some();
        !(self.imminent_peril.is_some() && has_others && (self.alarm().is_some() || self.has_alert()))
    }

    /// A false mark reads as a cancellation, so only the true ones stay, and of the two alarms the higher.
    /// An emergency always says whether it is an alert.
    pub fn without_cancellations(self) -> Self {
        Self {
            emergency: self.is_emergency().then_some(true),
            imminent_peril: (self.alarm() == Some(Alarm::ImminentPeril)).then_some(true),
            alert: (self.is_emergency() || self.has_alert()).then_some(self.has_alert()),
        }
    }

    /// Whether these call that alarm off.
    pub fn cancels(self, alarm: Option<Alarm>) -> bool {
        let mark = match alarm {
            Some(Alarm::Emergency) => self.emergency,
            Some(Alarm::ImminentPeril) => self.imminent_peril,
            None => None,
        };
        mark == Some(false)
    }

    pub fn alarm(self) -> Option<Alarm> {
        self.is_emergency().then_some(Alarm::Emergency).or(self.is_imminent_peril().then_some(Alarm::ImminentPeril))
    }
}

/// What is true of a group just now, as against its document.
#[derive(Debug, Clone, Default, Serialize, utoipa::ToSchema)]
pub struct GroupState {
    /// Null until the MCData server has set them, and then every member counts.
    pub affiliations: Option<Vec<McdataId>>,
    pub in_progress: Option<Alarm>,
}

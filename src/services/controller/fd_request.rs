//! An FD request that has been read, and whose file has been found.

use std::collections::HashSet;
use std::time::Duration;

use super::Received;
use super::addressee::Addressee;
use super::priority::Priority;
use crate::base::system::now;
use crate::fd::{Metadata, SignallingPayload};
use crate::formats::digest::sha256;
use crate::formats::mcdata_info::McdataInfo;
use crate::model::{Alarm, DistributionId, McdataId};
use crate::services::federation::{Partner, Target};

/// A request that has passed step 10a.
pub(super) struct FdRequest<'a> {
    pub received: &'a Received<'a>,
    pub info: &'a McdataInfo,
    pub message: SignallingPayload,
    pub id: DistributionId,
    pub sender: &'a McdataId,
    /// The partner system that it comes from.
    pub via: Option<&'a Partner>,
    pub addressee: Addressee<'a>,
    pub file: Target,
    /// As stored, whatever the metadata says.
    pub size: Option<u64>,
    /// On the media plane, those to whom the file is being streamed.
    pub streamed_to: Option<&'a HashSet<McdataId>>,
    /// For a file that has been streamed, what its session was given. That is not authorised a second time.
    pub granted: Option<Priority>,
}

/// The series of the FD request that stands behind one recipient's leg.
pub(super) fn behind_leg(id: &DistributionId, recipient: &McdataId) -> String {
    format!("leg {id} {recipient}")
}

impl FdRequest<'_> {
    pub fn alarm(&self) -> Option<Alarm> {
        self.info.marks.alarm()
    }

    pub fn loses_its_alert(&self, granted: &Priority) -> bool {
        self.info.marks.has_alert() && !granted.marks.has_alert()
    }

    /// By the sender's own clock, if it has one.
    pub fn asked_availability(&self) -> Option<Duration> {
        let until = Metadata::parse(self.message.metadata.as_deref()?).available_until?;
        let from = Some(self.message.date_time).filter(|date| (1..until).contains(date)).unwrap_or(now().seconds());
        Some(Duration::from_secs(until.saturating_sub(from).max(1)))
    }

    /// Whether it is for a partner's group, and comes from that partner's controlling function.
    pub fn is_from_its_host(&self) -> bool {
        matches!((self.addressee, self.received.partner), (Addressee::Group(group), Some(host)) if host.is_home_of(group))
    }

    /// The same for a retransmission, whatever has changed in the group meanwhile.
    pub fn digest(&self) -> String {
        let bodies = &self.received.bodies;
        let addressed = (self.sender, &self.info.request_type, &self.info.request_uri, &bodies.targets);
        sha256([serde_json::json!(addressed).to_string().into_bytes(), bodies.signalling.concat()].concat()).to_string()
    }
}

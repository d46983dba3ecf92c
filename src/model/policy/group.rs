//! A group, as its document describes it (TS 24.481 7.2).

use std::collections::HashMap;

use super::{Allowance, Permission, Refusal, RequestLimits};
use crate::model::McdataId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    pub id: McdataId,
    /// Each with their own limits.
    pub members: HashMap<McdataId, RequestLimits>,
    /// A temporary group lists these groups in place of members, and has their members.
    pub constituents: Vec<McdataId>,
    pub disabled: bool,
    pub preconfigured_only: bool,
    pub allows_file_distribution: bool,
    pub supports_file_distribution: bool,
    /// Whether it has any MCData service.
    pub supports_mcdata: bool,
    /// Whether its members encrypt files end to end, if the document says. The standard's default is that they do.
    pub protects_media: Option<bool>,
    pub transmit: Permission,
    pub emergency: Permission,
    pub imminent_peril: Permission,
    pub alert: Permission,
    pub max_size: Option<u64>,
    pub auto_receive_size: Option<u64>,
}

impl Group {
    /// A user who is listed twice has the tighter limits.
    pub fn add_member(&mut self, user: McdataId, limits: RequestLimits) {
        let known = self.members.entry(user).or_default();
        *known = known.and(limits);
    }

    /// Whether its members are also those of a temporary group that it is in.
    pub const fn is_usable_constituent(&self) -> bool {
        self.supports_mcdata && !self.disabled
    }

    /// The checks come in the order of TS 24.282 10.2.4.4.2 step 12. A service is in no group's list, so `None` passes those.
    pub fn transmission(&self, sender: Option<&McdataId>) -> Result<Allowance, Refusal> {
        let checks = [
            (!self.disabled, Refusal::GroupDisabled),
            (!self.preconfigured_only, Refusal::PreconfiguredGroup),
            (sender.is_none_or(|user| self.members.contains_key(user)), Refusal::NotAMember),
            (self.allows_file_distribution, Refusal::DistributionNotAllowed),
            (self.supports_file_distribution, Refusal::DistributionNotSupported),
            (sender.is_none_or(|user| self.transmit.allows(user)), Refusal::MemberMayNotTransmit),
        ];
        if let Some(&(_, refusal)) = checks.iter().find(|(holds, _)| !holds) {
            return Err(refusal);
        }
        let own = sender.and_then(|user| self.members.get(user)).copied().unwrap_or_default();
        Ok(Allowance { limits: own.and(RequestLimits::of_size(self.max_size)), restricted: true })
    }
}

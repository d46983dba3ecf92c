//! Transmission and reception control (TS 24.282 clause 11), over the content of the policy documents.

mod group;
mod permission;
mod profile;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

pub use self::group::Group;
pub use self::permission::{Identity, Many, Permission, Rule};
pub use self::profile::{Allowed, Reach, UserProfile};
use super::{Alarm, Lifetimes, McdataId};
use crate::base::error::{Code, Error};

/// TS 24.484 10.4.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ServiceConfig {
    pub max_size: Option<u64>,
    pub auto_receive_size: Option<u64>,
    pub default_availability: Option<Duration>,
    pub max_availability: Option<Duration>,
    /// The `Resource-Priority` for each alarm, and under `None` that of ordinary communications.
    pub resource_priorities: Vec<(Option<Alarm>, String)>,
}

/// Why a user may not send a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the user's profile does not allow transmitting data")]
    UserMayNotTransmit,
    #[error("the group has no group document")]
    UnknownGroup,
    #[error("the group is disabled")]
    GroupDisabled,
    #[error("the group is for preconfigured use only")]
    PreconfiguredGroup,
    #[error("the user is not a member of the group")]
    NotAMember,
    #[error("the group does not allow file distribution")]
    DistributionNotAllowed,
    #[error("file distribution is not among the group's supported services")]
    DistributionNotSupported,
    #[error("the user may not transmit data in this group")]
    MemberMayNotTransmit,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UnknownGroup => Code::UnknownGroup.because(refusal.to_string()),
            _ => Code::TransmissionRefused.because(refusal.to_string()),
        }
    }
}

/// How much may be sent in a single request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RequestLimits {
    /// In bytes.
    pub size: Option<u64>,
    /// For a stream on the media plane.
    pub time: Option<Duration>,
}

impl RequestLimits {
    pub const fn of_size(size: Option<u64>) -> Self {
        Self { size, time: None }
    }

    /// The limits that satisfy both.
    pub fn and(self, other: Self) -> Self {
        Self { size: tighter(self.size, other.size), time: tighter(self.time, other.time) }
    }
}

/// What policy says of a transmission that it allows.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allowance {
    pub limits: RequestLimits,
    /// Whether only the group's members may read the file.
    pub restricted: bool,
}

/// One consistent set of documents.
#[derive(Debug, Default)]
pub struct Rules {
    pub service: Option<Arc<ServiceConfig>>,
    pub groups: HashMap<McdataId, Arc<Group>>,
    /// Those whose documents must be ignored. No XCAP server is asked for them either.
    pub ignored_groups: HashSet<McdataId>,
    /// The profile that is in force for each user, by `Party::address`.
    pub users: HashMap<String, Arc<UserProfile>>,
}

/// The lower of two optional limits.
fn tighter<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
    a.into_iter().chain(b).min()
}

impl ServiceConfig {
    /// A user without a profile, like a service, has only the service's limit.
    pub fn one_to_one(&self, sender: Option<&UserProfile>) -> Result<Allowance, Refusal> {
        if sender.is_some_and(|profile| !profile.may_transmit || !profile.enabled) {
            return Err(Refusal::UserMayNotTransmit);
        }
        let own = sender.map(|profile| profile.limits).unwrap_or_default();
        Ok(Allowance { limits: own.and(RequestLimits::of_size(self.max_size)), restricted: false })
    }

    /// The bounds on TDC2 (TS 24.282 10.2.4.4.2 step 9).
    pub fn availability(&self, fallback: Lifetimes) -> Lifetimes {
        Lifetimes {
            default: self.default_availability.unwrap_or(fallback.default),
            max: self.max_availability.unwrap_or(fallback.max),
        }
    }

    /// TS 24.282 6.3.7.1.4.
    pub fn resource_priority(&self, alarm: Option<Alarm>) -> Option<&str> {
        self.resource_priorities.iter().find(|(known, _)| *known == alarm).map(|(_, value)| value.as_str())
    }
}

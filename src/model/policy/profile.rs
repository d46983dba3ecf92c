//! A user's profile (TS 24.484 10.3), and which of several is in force.

use std::collections::HashSet;

use super::RequestLimits;
use crate::model::McdataId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UserProfile {
    pub id: McdataId,
    pub enabled: bool,
    pub pre_selected: bool,
    pub organisation: Option<String>,
    pub may_transmit: bool,
    /// For one-to-one requests.
    pub limits: RequestLimits,
    /// To whom the user may send one-to-one.
    pub targets: Allowed,
    /// Who may send one-to-one to the user.
    pub senders: Allowed,
    /// Whose distributions the user may release.
    pub releases: Allowed,
    /// Who may release the user's distributions.
    pub released_by: Allowed,
    pub emergency: Reach,
    pub imminent_peril: Reach,
    pub alert: Reach,
    /// Whether the user may call a one-to-one emergency off.
    pub may_cancel_emergency: bool,
    /// What the user may have deposited in their message store, except in `unstored_groups`.
    pub deposit: Reach,
    pub unstored_groups: HashSet<String>,
}

/// The users or groups that a right extends to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Allowed {
    All,
    /// By `Party::address`.
    Only(HashSet<String>),
}

/// The requests that a right applies to, by whom they are for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reach {
    pub users: Allowed,
    pub groups: Allowed,
}

impl Allowed {
    pub fn has(&self, id: &McdataId) -> bool {
        match self {
            Self::All => true,
            Self::Only(ids) => ids.contains(&*id.party().address()),
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Only(ids) if ids.is_empty())
    }

    pub fn unless(self, is_forbidden: bool) -> Self {
        if is_forbidden { Self::Only(HashSet::new()) } else { self }
    }

    fn narrow(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Only(ours), Self::Only(theirs)) => ours.retain(|id| theirs.contains(id)),
            (Self::All, _) => self.clone_from(other),
            (_, Self::All) => {}
        }
    }
}

impl Reach {
    fn narrow(&mut self, other: &Self) {
        self.users.narrow(&other.users);
        self.groups.narrow(&other.groups);
    }
}

impl UserProfile {
    /// Of one user's profiles, the pre-selected one if it is enabled, and otherwise the strictest of those that are.
    /// The result is disabled only if they all are.
    pub fn in_force(profiles: &[&Self]) -> Option<Self> {
        let rank = |profile: &Self| (profile.enabled, profile.pre_selected);
        let best = profiles.iter().map(|profile| rank(profile)).max()?;
        let mut candidates = profiles.iter().copied().filter(|profile| rank(profile) == best);
        let mut strictest = candidates.next()?.clone();
        candidates.for_each(|other| strictest.narrow(other));
        Some(strictest)
    }

    /// Whether it allows nothing that `other` does not.
    pub fn is_within(&self, other: &Self) -> bool {
        let mut strictest = self.clone();
        strictest.narrow(other);
        !self.enabled || (other.enabled && strictest == *self)
    }

    fn narrow(&mut self, other: &Self) {
        self.may_transmit &= other.may_transmit;
        self.limits = self.limits.and(other.limits);
        self.targets.narrow(&other.targets);
        self.senders.narrow(&other.senders);
        self.releases.narrow(&other.releases);
        self.released_by.narrow(&other.released_by);
        self.emergency.narrow(&other.emergency);
        self.imminent_peril.narrow(&other.imminent_peril);
        self.alert.narrow(&other.alert);
        self.may_cancel_emergency &= other.may_cancel_emergency;
        self.deposit.narrow(&other.deposit);
        self.unstored_groups.extend(other.unstored_groups.iter().cloned());
    }
}

//! Whether the sender may send, and to whom: steps 10b and 12, with the aliases and partners of TS 23.282.

use std::collections::HashSet;
use std::sync::Arc;

use super::addressee::Addressee;
use super::fd_request::FdRequest;
use super::priority::{Claim, Priority};
use super::{Controller, Outcome, Rejection};
use crate::base::error::Code;
use crate::model::policy::{Group, UserProfile};
use crate::model::{Alarm, Caller, GroupState, McdataId};
use crate::services::federation::Partner;

pub(super) enum Routing<'a> {
    Deliver(Recipients),
    /// The alias or the group is that partner's to resolve.
    Relay(&'a Partner, Priority),
    /// The sender is told whom the alias stands for, and sends again.
    Redirect(McdataId),
}

#[derive(Default)]
pub(super) struct Recipients {
    pub users: Vec<McdataId>,
    /// At or below this size the download is mandatory.
    pub auto_receive_size: Option<u64>,
    pub priority: Priority,
    /// The alias by which they were called, if they really hold it.
    pub called_alias: Option<McdataId>,
}

/// Some of a group's members, or with `None` all of them.
pub(super) struct Selection(Option<HashSet<McdataId>>);

impl Selection {
    fn of(users: Option<&[McdataId]>) -> Self {
        Self(users.map(|users| users.iter().cloned().collect()))
    }

    pub fn has(&self, user: &McdataId) -> bool {
        self.0.as_ref().is_none_or(|users| users.contains(user))
    }
}

fn fits(request: &FdRequest<'_>, max_size: Option<u64>) -> bool {
    request.size.zip(max_size).is_none_or(|(size, limit)| size <= limit)
}

impl Controller {
    /// What came from a partner is never relayed, so nothing can go round in circles.
    pub(super) fn relays_to(&self, request: &FdRequest<'_>) -> Option<&Partner> {
        match request.addressee {
            Addressee::Alias(id) | Addressee::Group(id) if request.via.is_none() => self.home_of(id),
            _ => None,
        }
    }

    pub(super) async fn route(&self, request: &FdRequest<'_>) -> Outcome<Routing<'_>> {
        // A partner or a participating function has checked its own user's alias (10.2.4.3.1 step 10A).
        if let Some(alias) = &request.info.alias
            && request.via.is_none()
            && !request.received.is_from_participating
            && !self.presence.holders(alias).await?.contains(request.sender)
        {
            return Err(Rejection::not_allowed("the functional alias is not active for the sender"));
        }
        let state = self.state_of(request.group()).await?.unwrap_or_default();
        let priority = self.priority_of(request, state.in_progress).await?;
        self.check_deposit(request).await?;
        if let Some(group) = self.our_group(request.group()) {
            return Ok(Routing::Deliver(Recipients { priority, ..self.route_to_group(request, group, state).await? }));
        }
        if request.group().is_none() {
            self.check_one_to_one(request).await?;
        }
        // An alias of ours is judged by the user whom it turns out to stand for.
        match request.addressee {
            Addressee::User(target) => self.check_target(request, target).await?,
            Addressee::Alias(alias) if self.relays_to(request).is_some() => self.check_target(request, alias).await?,
            _ => {}
        }
        if let Some(partner) = self.relays_to(request) {
            return Ok(Routing::Relay(partner, priority));
        }
        let mut recipients = match request.addressee {
            Addressee::User(user) => vec![user.clone()],
            Addressee::Alias(alias) => self.presence.holders(alias).await?,
            // Its own system has checked the request, and lists the members who are ours.
            Addressee::Group(group) if request.via.is_some_and(|via| via.is_home_of(group)) => {
                let named = request.info.request_uri.iter().filter(|user| *user != group).cloned();
                request.received.bodies.targets.clone().unwrap_or_else(|| named.collect())
            }
            Addressee::Group(_) => return Err(Rejection::NoSuchGroup),
        };
        match (request.via, request.addressee) {
            (Some(_), _) => recipients.retain(|user| self.home_of(user).is_none()),
            // TS 23.282 7.5.2.4.2 step 5 leaves the choice among several to us. Across systems it is all of them.
            (None, Addressee::Alias(_)) => {
                return recipients
                    .into_iter()
                    .find(|user| user != request.sender && !self.suspensions.is_stopped(user.party()))
                    .map(Routing::Redirect)
                    .ok_or(Rejection::NoCalledParty);
            }
            (None, _) => {}
        }
        if recipients.is_empty() {
            return Err(Rejection::NoCalledParty);
        }
        if !matches!(request.addressee, Addressee::Group(_)) {
            recipients = self.those_who_take(request, recipients).await?;
        }
        let auto_receive_size = self
            .policy
            .service()
            .await?
            .auto_receive_size
            .filter(|_| !matches!(request.addressee, Addressee::Group(_)));
        let called_alias = self.called_alias(request).await?;
        Ok(Routing::Deliver(Recipients { users: recipients, auto_receive_size, priority, called_alias }))
    }

    /// `in_progress` is the state of its group, if that is ours.
    pub(super) async fn priority_of(&self, request: &FdRequest<'_>, in_progress: Option<Alarm>) -> Outcome<Priority> {
        if let Some(granted) = &request.granted {
            return Ok(granted.clone());
        }
        let FdRequest { received, sender, .. } = *request;
        let addressee = match request.addressee {
            // We never learn whom a partner's alias stands for.
            Addressee::Alias(alias) if self.relays_to(request).is_some() => Addressee::User(alias),
            addressee => addressee,
        };
        self.prioritise(&Claim { received, sender, addressee, in_progress, is_invite: request.streamed_to.is_some() })
            .await
    }

    /// TS 24.282 11.1 steps 1, 4 and 7.
    async fn check_one_to_one(&self, request: &FdRequest<'_>) -> Outcome<()> {
        let allowance = self.policy.transmission(&Caller::User(request.sender.clone()), None).await??;
        if request.streamed_to.is_some() && !fits(request, self.policy.service().await?.max_size) {
            return Err(Rejection::FileTooLarge);
        }
        fits(request, allowance.limits.size).then_some(()).ok_or(Rejection::TooLargeOneToOne)
    }

    async fn check_deposit(&self, request: &FdRequest<'_>) -> Outcome<()> {
        if !request.info.deposit || request.via.is_some() {
            return Ok(());
        }
        let allows = |profile: Arc<UserProfile>| {
            request.addressee.is_within(&profile.deposit)
                && request.group().is_none_or(|group| !profile.unstored_groups.contains(&*group.party().address()))
        };
        let is_allowed = self.policy.profile(request.sender, request.sender.party()).await?.is_none_or(allows);
        is_allowed.then_some(()).ok_or(Rejection::not_allowed("user not authorised to store this in the message store"))
    }

    /// A sender who has been redirected names the alias that they called. A partner has checked that for its own user.
    async fn called_alias(&self, request: &FdRequest<'_>) -> Outcome<Option<McdataId>> {
        Ok(match (request.addressee, &request.info.called_alias) {
            (Addressee::Alias(alias), _) => Some(alias.clone()),
            (Addressee::User(user), Some(alias)) => {
                let is_true = request.via.is_some() || self.presence.holders(alias).await?.contains(user);
                is_true.then(|| alias.clone())
            }
            _ => None,
        })
    }

    async fn check_target(&self, request: &FdRequest<'_>, target: &McdataId) -> Outcome<()> {
        let profile = self.policy.profile(request.sender, request.sender.party()).await?;
        profile.is_none_or(|profile| profile.targets.has(target)).then_some(()).ok_or(Rejection::TargetNotAllowed)
    }

    /// Those of `users` whose profiles let the sender reach them one-to-one. There must be one.
    async fn those_who_take(&self, request: &FdRequest<'_>, users: Vec<McdataId>) -> Outcome<Vec<McdataId>> {
        let mut taking = Vec::new();
        for user in users {
            let profile = self.policy.profile(&user, request.sender.party()).await?;
            taking.extend(profile.is_none_or(|profile| profile.senders.has(request.sender)).then_some(user));
        }
        if taking.is_empty() { Err(Rejection::SenderNotAllowed) } else { Ok(taking) }
    }

    /// TS 24.282 6.3.3.
    pub(super) async fn group_document(&self, id: &McdataId, asker: &McdataId) -> Outcome<Arc<Group>> {
        let group = self.policy.group(id, asker.party()).await.map_err(|error| {
            if error.code == Code::TooManyRequests { error.into() } else { Rejection::GroupUnavailable }
        })?;
        group.ok_or(Rejection::NoGroupDocument)
    }

    /// Who is affiliated (6.3.5). `stated` is what the MCData server has said of this group. Until it has, every member
    /// counts, or in a temporary group, whoever is affiliated to one of its constituents.
    pub(super) async fn affiliated(&self, group: &Group, stated: Option<Vec<McdataId>>) -> Outcome<Selection> {
        if stated.is_some() || group.constituents.is_empty() {
            return Ok(Selection::of(stated.as_deref()));
        }
        let mut users = HashSet::new();
        for constituent in self.policy.constituents(group).await? {
            let affiliated = Selection::of(self.presence.group(&constituent.id).await?.affiliations.as_deref());
            users.extend(constituent.members.keys().filter(|member| affiliated.has(member)).cloned());
        }
        Ok(Selection(Some(users)))
    }

    async fn route_to_group(&self, request: &FdRequest<'_>, id: &McdataId, state: GroupState) -> Outcome<Recipients> {
        // Steps 12a to 12f.
        let group = self.group_document(id, request.sender).await?;
        if !fits(request, group.transmission(Some(request.sender))?.limits.size) {
            let is_the_groups_limit = request.streamed_to.is_some() && !fits(request, group.max_size);
            return Err(if is_the_groups_limit {
                Rejection::FileTooLargeForGroup
            } else {
                Rejection::TooLargeForGroup
            });
        }
        // Step 12g. An emergency affiliates its sender, and puts the group in that state.
        let affiliated = self.affiliated(&group, state.affiliations).await?;
        let listed = Selection::of(request.received.bodies.targets.as_deref());
        if request.alarm().is_none() && !affiliated.has(request.sender) {
            return Err(Rejection::NotAffiliated);
        }
        // Steps 12j and 12k.
        let targeted = |user: &&McdataId| *user != request.sender && affiliated.has(user) && listed.has(user);
        let mut recipients: Vec<McdataId> = group.members.keys().filter(targeted).cloned().collect();
        if recipients.is_empty() {
            return Err(Rejection::NobodyAffiliated);
        }
        recipients.sort_unstable();
        Ok(Recipients { users: recipients, auto_receive_size: group.auto_receive_size, ..Recipients::default() })
    }
}

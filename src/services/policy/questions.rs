//! What the other services ask of the documents. `asker` is whoever has chosen the name that is looked up.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::Policy;
use super::xcap::{Content, Name};
use crate::base::error::{Code, Result};
use crate::model::access::{self, Grants, Intent};
use crate::model::policy::{Allowance, Group, Refusal, ServiceConfig, UserProfile};
use crate::model::{Caller, File, McdataId, Party, Timestamp};

impl Policy {
    /// A local document wins, so this is asked only where there is none.
    async fn fetched(&self, name: impl FnOnce() -> Name, guesser: Option<&Party>) -> Result<Content> {
        match &self.xcap {
            Some(xcap) => Box::pin(xcap.get(name(), guesser)).await,
            None => Ok(Content::Absent),
        }
    }

    /// A temporary group comes with the members of its constituents.
    pub async fn group(&self, id: &McdataId, asker: &Party) -> Result<Option<Arc<Group>>> {
        let Some(mut group) = self.group_document(id, Some(asker)).await? else { return Ok(None) };
        for constituent in self.constituents(&group).await? {
            let temporary = Arc::make_mut(&mut group);
            constituent.members.iter().for_each(|(user, limits)| temporary.add_member(user.clone(), *limits));
        }
        Ok(Some(group))
    }

    /// Those that add members to it.
    pub async fn constituents(&self, group: &Group) -> Result<Vec<Arc<Group>>> {
        let documents = try_join_all(group.constituents.iter().map(|id| self.group_document(id, None))).await?;
        Ok(documents.into_iter().flatten().filter(|constituent| constituent.is_usable_constituent()).collect())
    }

    async fn group_document(&self, id: &McdataId, guesser: Option<&Party>) -> Result<Option<Arc<Group>>> {
        if let Some(group) = self.rules().groups.get(id) {
            return Ok(Some(Arc::clone(group)));
        }
        if self.rules().ignored_groups.contains(id) {
            return Ok(None);
        }
        let fetched = self.fetched(|| Name::Group(id.clone()), guesser).await?;
        Ok(if let Content::Group(group) = fetched { Some(group) } else { None })
    }

    /// The one that is in force.
    pub async fn profile(&self, user: &McdataId, asker: &Party) -> Result<Option<Arc<UserProfile>>> {
        let address = user.party().address();
        if let Some(profile) = self.rules().users.get(&*address) {
            return Ok(Some(Arc::clone(profile)));
        }
        let guesser = Some(asker).filter(|asker| *asker != user.party());
        let fetched = self.fetched(|| Name::User(address.into()), guesser).await?;
        Ok(if let Content::User(profile) = fetched { Some(profile) } else { None })
    }

    /// With `require_profile`, refuses one of our users who has no profile that is enabled.
    pub async fn admit(&self, user: &McdataId) -> Result<()> {
        if self.require_profile
            && !Box::pin(self.profile(user, user.party())).await?.is_some_and(|profile| profile.enabled)
        {
            return Err(Code::Forbidden.because("this user has no profile that is enabled; ask an operator"));
        }
        Ok(())
    }

    pub async fn service(&self) -> Result<Arc<ServiceConfig>> {
        if let Some(service) = &self.rules().service {
            return Ok(Arc::clone(service));
        }
        let fetched = self.fetched(|| Name::Service, None).await?;
        Ok(if let Content::Service(service) = fetched { service } else { Arc::default() })
    }

    /// Whether `caller` may send to `group`, or one-to-one without one.
    pub async fn transmission(&self, caller: &Caller, group: Option<&McdataId>) -> Result<Result<Allowance, Refusal>> {
        let (sender, asker) = (caller.user(), caller.party());
        Ok(match (group, sender) {
            _ if !self.is_enforced() => Ok(Allowance::default()),
            (Some(group), _) => self
                .group(group, asker)
                .await?
                .ok_or(Refusal::UnknownGroup)
                .and_then(|group| group.transmission(sender)),
            (None, Some(user)) => self.service().await?.one_to_one(self.profile(user, asker).await?.as_deref()),
            (None, None) => self.service().await?.one_to_one(None),
        })
    }

    /// The access rule. It waits for a group's document only if that alone could turn a no into a yes.
    pub async fn decide(
        &self,
        caller: &Caller,
        intent: Intent,
        file: &File,
        grants: &Grants,
        now: Timestamp,
    ) -> Result<Option<Timestamp>> {
        let mut verdict = self.decide_at_once(caller, intent, file, grants, now);
        let Some(user) = caller.vouched_user().filter(|_| verdict.is_err() && self.xcap.is_some()) else {
            return verdict;
        };
        let of_grants = grants.get(user.party()).into_iter().flatten().filter_map(|grant| grant.group.as_ref());
        for id in file.group.iter().chain(of_grants).collect::<Vec<_>>() {
            if verdict.is_err()
                && Box::pin(self.group(id, caller.party())).await?.is_some_and(|group| group.members.contains_key(user))
            {
                verdict = access::decide(caller, intent, file, grants, |group, _| group == id, now);
            }
        }
        verdict
    }

    /// The same, by the documents that are at hand.
    pub fn decide_at_once(
        &self,
        caller: &Caller,
        intent: Intent,
        file: &File,
        grants: &Grants,
        now: Timestamp,
    ) -> Result<Option<Timestamp>> {
        access::decide(caller, intent, file, grants, |group, user| self.is_member(group, user), now)
    }

    fn is_member(&self, group: &McdataId, user: &McdataId) -> bool {
        let adds_user =
            |constituent: &Group| constituent.is_usable_constituent() && constituent.members.contains_key(user);
        self.group_at_hand_is(group, |group| {
            group.members.contains_key(user) || group.constituents.iter().any(|id| self.group_at_hand_is(id, adds_user))
        })
    }

    fn group_at_hand_is(&self, id: &McdataId, holds: impl Fn(&Group) -> bool) -> bool {
        let rules = self.rules();
        if let Some(local) = rules.groups.get(id) {
            return holds(local);
        }
        let fetched = self
            .xcap
            .as_ref()
            .filter(|_| !rules.ignored_groups.contains(id))
            .and_then(|xcap| xcap.at_hand(&Name::Group(id.clone())));
        matches!(fetched, Some(Ok(Content::Group(group))) if holds(&group))
    }

    /// Whether the user has profiles, and the `Status` of each is false. It never waits.
    pub fn is_disabled(&self, party: &Party) -> bool {
        if !self.is_enforced() {
            return false;
        }
        let address = party.address();
        if let Some(local) = self.rules().users.get(&*address) {
            return !local.enabled;
        }
        let fetched = self.xcap.as_ref().and_then(|xcap| xcap.at_hand(&Name::User(address.into())));
        matches!(fetched, Some(Ok(Content::User(profile))) if !profile.enabled)
    }

    /// A user has turned up. Their profile is fetched behind their request, so that its `Status` counts from then on.
    pub fn foresee(&self, user: &McdataId) {
        let Some(xcap) = &self.xcap else { return };
        let address = user.party().address();
        if self.rules().users.contains_key(&*address) {
            return;
        }
        let name = Name::User(address.into());
        if xcap.at_hand(&name).is_none() {
            xcap.foresee(name);
        }
    }
}

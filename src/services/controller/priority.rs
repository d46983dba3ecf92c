//! Emergencies, imminent peril and alerts: who may declare them, and what the recipients are told (TS 24.282 6.3.7).

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;

use super::addressee::Addressee;
use super::{Controller, Outcome, Received, Rejection};
use crate::base::error::Result;
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::Bodies;
use crate::model::policy::{Group, Permission, Reach, ServiceConfig, UserProfile};
use crate::model::{Alarm, GroupState, Marks, McdataId, SignallingMessage};

/// How long an emergency waits for a document that might forbid it. Without the document it goes through.
const DOCUMENT_TIMEOUT: Duration = Duration::from_secs(1);

/// The priority that a request asks for.
pub(super) struct Claim<'a> {
    pub received: &'a Received<'a>,
    pub sender: &'a McdataId,
    pub addressee: Addressee<'a>,
    /// The state of the group, if the request is for one of ours.
    pub in_progress: Option<Alarm>,
    pub is_invite: bool,
}

/// The priority that a request has been given.
#[derive(Debug, Clone, Default)]
pub(super) struct Priority {
    /// Its own or its group's, whichever is higher.
    pub alarm: Option<Alarm>,
    /// What the recipients are told.
    pub marks: Marks,
    pub resource_priority: Option<String>,
    is_corrected: bool,
    /// These two go with an alert (6.3.7.1.3).
    organisation: Option<String>,
    location: Option<Vec<u8>>,
}

impl Priority {
    /// For a session whose alarm has been called off (6.3.7.1.22). `alarm` is the lesser one that its group is still in.
    pub fn cancelled(asked: Marks, alarm: Option<Alarm>, service: &ServiceConfig) -> Self {
        let imminent_peril = if alarm == Some(Alarm::ImminentPeril) { Some(true) } else { asked.imminent_peril };
        let marks = Marks { alert: asked.alert.filter(|alert| !alert), imminent_peril, ..asked };
        Self { alarm, marks, resource_priority: service.resource_priority(alarm).map(Into::into), ..Self::default() }
    }

    /// For the FD requests after a recipient's change. They are in the sender's name, so the alert stays the sender's.
    pub fn with_alert_of(self, senders: &Self) -> Self {
        let marks = Marks { alert: senders.marks.alert.or(self.marks.alert.map(|_| false)), ..self.marks };
        Self { marks, organisation: senders.organisation.clone(), location: senders.location.clone(), ..self }
    }

    /// Its marks, and the emergency that it may only share with its group.
    pub fn holding(&self) -> Marks {
        Marks { emergency: (self.alarm == Some(Alarm::Emergency)).then_some(true), ..self.marks }
    }

    /// For those who were never in the session, and so have nothing to call off.
    pub fn for_latecomers(&self) -> Self {
        Self { marks: self.marks.without_cancellations(), ..self.clone() }
    }

    /// What the sender must be told, if they have asked for more than they were given (6.3.7.1.10).
    pub fn correction(&self) -> Option<Marks> {
        let in_an_emergency = self.alarm == Some(Alarm::Emergency) && !self.marks.is_emergency();
        let outranked = Marks { emergency: Some(true), imminent_peril: Some(false), alert: None };
        self.is_corrected.then_some(if in_an_emergency { outranked } else { self.marks })
    }

    /// What was asked for, less an alert that was refused. To ask for that again is no mere refresh.
    pub fn granted_of(&self, asked: Marks) -> Marks {
        Marks { alert: asked.alert.map(|alert| alert && self.marks.has_alert()), ..asked }
    }

    pub const fn is_urgent(&self) -> bool {
        self.alarm.is_some()
    }

    /// Puts it into the bodies for a recipient, in place of whatever the sender wrote.
    pub fn mark(&self, bodies: Bodies) -> Bodies {
        let info = McdataInfo {
            marks: self.marks,
            organisation: self.organisation.clone(),
            ..bodies.info.unwrap_or_default()
        };
        Bodies { info: Some(info), location: self.location.clone(), ..bodies }
    }

    /// Puts it into the headers of a message.
    pub fn label(&self, message: SignallingMessage) -> SignallingMessage {
        SignallingMessage { resource_priority: self.resource_priority.clone(), ..message }
    }
}

/// The documents that bear on a claim, as far as they could be had in time.
struct Documents {
    service: Option<Arc<ServiceConfig>>,
    profile: Option<Arc<UserProfile>>,
    group: Option<Arc<Group>>,
}

impl Claim<'_> {
    fn marks(&self) -> Marks {
        self.received.bodies.info.as_ref().map(|info| info.marks).unwrap_or_default()
    }

    /// Whether a document forbids it in words. What is absent forbids nothing.
    fn is_forbidden(
        &self,
        documents: &Documents,
        of_user: fn(&UserProfile) -> &Reach,
        of_group: fn(&Group) -> &Permission,
    ) -> bool {
        documents.profile.as_deref().is_some_and(|profile| !self.addressee.is_within(of_user(profile)))
            || documents.group.as_deref().is_some_and(|group| of_group(group).forbids(self.sender))
    }
}

async fn in_time<T, E>(document: impl Future<Output = Result<T, E>>) -> Option<T> {
    tokio::time::timeout(DOCUMENT_TIMEOUT, document).await.ok()?.ok()
}

impl Controller {
    /// Authorises a claim (6.3.7.2), and words it for the recipients (10.2.5.4.3 steps 1A and 1B).
    pub(super) async fn prioritise(&self, claim: &Claim<'_>) -> Outcome<Priority> {
        let asked = claim.marks();
        let alarm = asked.alarm().max(claim.in_progress);
        if alarm.is_none() && !asked.has_alert() {
            return Ok(Priority::default());
        }
        let documents = self.documents_for(claim).await;
        let is_refused = match asked.alarm() {
            Some(Alarm::Emergency) => claim.is_forbidden(&documents, |user| &user.emergency, |group| &group.emergency),
            Some(Alarm::ImminentPeril) => {
                claim.is_forbidden(&documents, |user| &user.imminent_peril, |group| &group.imminent_peril)
            }
            None => false,
        };
        if let Some(refused) = asked.alarm().filter(|_| is_refused) {
            return Err(Rejection::AlarmNotAllowed(refused));
        }

        let has_alert = asked.has_alert() && !claim.is_forbidden(&documents, |user| &user.alert, |group| &group.alert);
        let mut marks = asked.without_cancellations();
        marks.alert = marks.alert.map(|_| has_alert);
        if claim.is_invite {
            marks.imminent_peril = match (alarm, claim.in_progress) {
                (Some(Alarm::ImminentPeril), _) => Some(true),
                (_, Some(Alarm::ImminentPeril)) => Some(false),
                _ => None,
            };
        }
        let organisation = match claim.received.partner {
            Some(_) => claim.received.bodies.info.as_ref().and_then(|info| info.organisation.clone()),
            None => documents.profile.and_then(|profile| profile.organisation.clone()),
        };
        let configured = documents.service.as_ref().and_then(|service| service.resource_priority(Some(alarm?)));
        Ok(Priority {
            alarm,
            marks,
            // Operators agree on these values, so without one of our own we can only repeat the sender's.
            resource_priority: configured
                .map(Into::into)
                .or(asked.alarm().and(claim.received.resource_priority.clone())),
            is_corrected: has_alert != asked.has_alert() || (asked.is_imminent_peril() && !marks.is_imminent_peril()),
            organisation: organisation.filter(|_| has_alert),
            location: claim.received.bodies.location.clone().filter(|_| has_alert),
        })
    }

    /// `None` unless there is a group, and it is ours.
    pub(super) async fn state_of(&self, group: Option<&McdataId>) -> Result<Option<GroupState>> {
        OptionFuture::from(self.our_group(group).map(|group| self.presence.group(group))).await.transpose()
    }

    /// Puts the group in the state that `marks` ask for, if it is ours.
    pub(super) async fn raise_alarm(&self, group: Option<&McdataId>, marks: Marks, by: &McdataId) -> Result<()> {
        let Some((group, alarm)) = self.our_group(group).zip(marks.alarm()) else { return Ok(()) };
        self.presence.raise(group, alarm, by).await
    }

    async fn documents_for(&self, claim: &Claim<'_>) -> Documents {
        let asker = claim.sender.party();
        let profile = async {
            let is_ours = self.home_of(claim.sender).is_none();
            if is_ours { in_time(self.policy.profile(claim.sender, asker)).await? } else { None }
        };
        let group = async {
            match claim.addressee {
                Addressee::Group(group) if self.home_of(group).is_none() => {
                    self.policy.group(group, asker).await.ok()?
                }
                _ => None,
            }
        };
        let (service, profile, group) = tokio::join!(in_time(self.policy.service()), profile, group);
        Documents { service, profile, group }
    }

    /// Refuses an INVITE whose `Resource-Priority` is that of a higher alarm than it has (10.2.5.4.4 step 3D).
    pub(super) async fn check_resource_priority(&self, received: &Received<'_>, alarm: Option<Alarm>) -> Outcome<()> {
        let Some(values) = &received.resource_priority else { return Ok(()) };
        let Some(service) = in_time(self.policy.service()).await else { return Ok(()) };
        // Two alarms may have the same value, which then claims only the lower.
        let claimed_by = |value: &str| {
            let matching = service.resource_priorities.iter().filter(|(_, known)| known.eq_ignore_ascii_case(value));
            matching.map(|(alarm, _)| *alarm).min().flatten()
        };
        if values.split(", ").any(|value| claimed_by(value) > alarm) {
            return Err(Rejection::not_allowed(
                "Resource-Priority is that of an emergency or imminent peril, and the request is neither",
            ));
        }
        Ok(())
    }
}

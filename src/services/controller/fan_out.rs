//! Sends a request on to its recipients (TS 24.282 10.2.4.4.1), or to the partner that knows them.

use std::collections::BTreeMap;

use super::addressee::Addressee;
use super::fd_request::{FdRequest, behind_leg};
use super::priority::Priority;
use super::routing::Recipients;
use super::{Acceptance, Controller, Delivery, Outcome, Rejection, batches};
use crate::base::error::{Code, Error};
use crate::base::system::now;
use crate::fd::{ExtendedApplicationId, Message, Metadata, Payload};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::Bodies;
use crate::model::{
    Distribution, DistributionState, Lane, McdataId, Party, Signalling, SignallingMessage, Task, Timestamp, Work,
};
use crate::services::distributions::{FileRemoval, Request};
use crate::services::federation::Partner;

/// What a resource list adds to each ID.
const ENTRY_OVERHEAD: usize = 20;

impl FdRequest<'_> {
    pub(super) const fn group(&self) -> Option<&McdataId> {
        match self.addressee {
            Addressee::Group(group) => Some(group),
            _ => None,
        }
    }

    /// The received bodies with another URL, or none. Metadata, the application's container and the key pass untouched.
    pub(super) fn bodies_with(&self, url: impl Into<Option<String>>, targeted: &Recipients) -> Outcome<Bodies> {
        let mut message = self.message.clone();
        message.payloads = url.into().map(Payload::file_url).into_iter().collect();
        message.mandatory_download |=
            self.size.zip(targeted.auto_receive_size).is_some_and(|(size, limit)| size <= limit);
        message.sender_id = message.sender_id.map(|_| self.sender.to_string());
        let info = McdataInfo {
            calling_user: Some(self.sender.clone()),
            called_alias: targeted.called_alias.clone(),
            deposit: false,
            ..self.info.clone()
        };
        let Bodies { targets, mikey, .. } = &self.received.bodies;
        Ok(targeted.priority.mark(Bodies {
            info: Some(info),
            signalling: vec![Message::SignallingPayload(message).encode().map_err(Error::internal)?],
            targets: targets.clone(),
            mikey: mikey.clone(),
            ..Bodies::default()
        }))
    }
}

impl Controller {
    /// The messages are queued in the transaction that starts the distribution, so none can leave before it exists.
    pub(super) async fn deliver(&self, request: &FdRequest<'_>, targeted: &Recipients) -> Outcome {
        let recipients = targeted.users.iter().map(|user| user.party().clone()).collect();
        let deliveries = self.deliveries(request, targeted)?.into_iter().map(|(_, task)| task).collect();
        self.start_distribution(request, recipients, deliveries).await?;
        self.accept(request, &targeted.priority).await
    }

    /// Puts a group of ours in the state that the request asks for, and says what its sender is told.
    pub(super) async fn accept(&self, request: &FdRequest<'_>, priority: &Priority) -> Outcome {
        // A session on the media plane has done so when it began, and the alarm may have been cancelled since.
        if request.streamed_to.is_none() {
            self.raise_alarm(request.group(), request.info.marks, request.sender).await?;
        }
        Ok(if request.loses_its_alert(priority) { Acceptance::WithoutAlert } else { Acceptance::Accepted })
    }

    /// Whether a partner's group is naming more of our users for a distribution that we know:
    /// either in a further part of its own request, or because a request that we relayed there has come back.
    pub(super) async fn continues(&self, request: &FdRequest<'_>, earlier: &Distribution) -> Outcome<bool> {
        let is_the_same = earlier.sender == *request.sender
            && earlier.subject == request.file.subject()
            && earlier.group.as_ref() == request.group();
        let Some(host) = request.received.partner.filter(|_| is_the_same && request.is_from_its_host()) else {
            return Ok(false);
        };
        if earlier.signalling.as_ref().is_some_and(|signalling| signalling.via.as_ref() == Some(&host.name)) {
            return Ok(true);
        }
        let recipients = self.distributions.recipients(earlier).await?;
        Ok(recipients.iter().any(|(recipient, _)| recipient == host.name.party()))
    }

    pub(super) async fn deliver_too(&self, request: &FdRequest<'_>, targeted: &Recipients) -> Outcome {
        self.distributions.add_recipients(&request.id, self.deliveries(request, targeted)?).await?;
        Ok(Acceptance::Accepted)
    }

    /// The sender gets the partner's own answer.
    /// If that is a refusal, the partner's users lose the right they were given.
    pub(super) async fn relay(&self, request: &FdRequest<'_>, partner: &Partner, priority: Priority) -> Outcome {
        let targeted = Recipients { priority, ..Recipients::default() };
        let bodies = request.bodies_with(self.urls.original(&request.file.subject()), &targeted)?;
        let message = targeted.priority.label(bodies.into_message(&self.psi_of(partner)?, &self.settings.psi));
        if self.start_distribution(request, vec![partner.name.party().clone()], Vec::new()).await?.state_at(now())
            != DistributionState::Running
        {
            return Err(Rejection::not_allowed("this request has ended; send it again with a new Message ID"));
        }
        let receipt = self.network.send(message).await?;
        match receipt.delivery {
            Delivery::Taken if request.loses_its_alert(&targeted.priority) => return Ok(Acceptance::WithoutAlert),
            Delivery::Taken => return Ok(Acceptance::ByPartner(receipt)),
            // The same request may come again.
            Delivery::Failed | Delivery::Declined => {}
            Delivery::Absent | Delivery::Refused => {
                self.distributions.end(&request.id, DistributionState::Terminated, FileRemoval::Never).await?;
            }
        }
        Err(Rejection::ByPartner(receipt))
    }

    /// Steps 8, 9, 13 and 14.
    async fn start_distribution(
        &self,
        request: &FdRequest<'_>,
        recipients: Vec<Party>,
        deliveries: Vec<Task>,
    ) -> Outcome<Distribution> {
        let message = &request.message;
        let asked_until = message.metadata.as_deref().and_then(|metadata| Metadata::parse(metadata).available_until);
        let signalling = Signalling {
            request: request.digest(),
            via: request.via.map(|partner| partner.name.clone()),
            application_is_uri: matches!(message.extended_application_id, Some(ExtendedApplicationId::Uri(_))),
            skips_completions: !message.disposition_requested,
            for_members: request.group().is_some_and(|group| self.home_of(group).is_none()),
        };
        let distribution = Request {
            id: request.id.clone(),
            target: request.file.clone(),
            sender: request.sender.clone(),
            recipients,
            group: request.group().cloned(),
            available_until: asked_until.map(Timestamp::from_seconds),
            dated: Some(Timestamp::from_seconds(message.date_time)),
            application_id: message.application_id,
            extended_application_id: message.extended_application_id.as_ref().map(|id| id.as_str().into()),
            signalling: Some(signalling),
            // A partner's user has their box at the partner.
            deposit: request.info.deposit && request.via.is_none(),
            deliveries,
        };
        match self.distributions.start(distribution).await {
            Ok(started) => Ok(started.into_distribution()),
            Err(error) if error.code == Code::NotFound => Err(Rejection::NoSuchFile),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn readdress(
        &self,
        request: &FdRequest<'_>,
        bodies: &Bodies,
        to: &McdataId,
        targets: Option<Vec<McdataId>>,
    ) -> Bodies {
        let info = bodies.info.clone().map(|info| McdataInfo {
            request_uri: Some(to.clone()),
            calling_group: request.group().cloned(),
            controller_psi: Some(self.settings.psi.to_string()),
            to_alias: false,
            ..info
        });
        // Not `..bodies.clone()`, which would copy the whole list of recipients for each of them.
        Bodies {
            info,
            targets,
            signalling: bodies.signalling.clone(),
            mikey: bodies.mikey.clone(),
            location: bodies.location.clone(),
            ..Bodies::default()
        }
    }

    /// One message for each of our users, with the URL that they can use, and as few as can list each partner's.
    fn deliveries(&self, request: &FdRequest<'_>, targeted: &Recipients) -> Outcome<Vec<(Party, Task)>> {
        let (urls, subject) = (&self.urls, request.file.subject());
        let address = |bodies: &Bodies, to: &McdataId, targets| self.readdress(request, bodies, to, targets);
        let task = |message: SignallingMessage| Task {
            lane: if targeted.priority.is_urgent() { Lane::SipUrgent } else { Lane::Sip },
            owner: request.received.owner().cloned(),
            ..Task::signal(
                Work::SipSend { message: targeted.priority.label(message), distribution: Some(request.id.clone()) },
                now(),
            )
        };

        let ours = request.bodies_with(urls.for_our_users(&subject), targeted)?;
        let of_a_partner = request.received.partner.map(|_| request.sender);
        let identity = self.asserting(of_a_partner.or(request.received.own_identity.as_ref()));
        let (mut deliveries, mut abroad) = (Vec::new(), BTreeMap::new());
        for user in &targeted.users {
            match self.home_of(user) {
                None => {
                    let task = task(address(&ours, user, None).into_message(user, identity));
                    let has_a_leg = request.streamed_to.is_some_and(|users| users.contains(user));
                    deliveries.push((
                        user.party().clone(),
                        if has_a_leg { self.queue.held(task, behind_leg(&request.id, user)) } else { task },
                    ));
                }
                // The partner would deliver it, and knows nothing of our suspensions.
                Some(_) if self.suspensions.is_stopped(user.party()) => {}
                Some(partner) => {
                    abroad.entry(&partner.name).or_insert((partner, user, Vec::new())).2.push(user.clone())
                }
            }
        }
        let theirs = request.bodies_with(urls.original(&subject), targeted)?;
        for (partner, first, users) in abroad.into_values() {
            let (psi, to) = (self.psi_of(partner)?, request.group().unwrap_or(first));
            for users in batches(users, |user| user.as_str().len() + ENTRY_OVERHEAD) {
                let message = address(&theirs, to, Some(users)).into_message(&psi, &self.settings.psi);
                deliveries.push((partner.name.party().clone(), task(message)));
            }
        }
        Ok(deliveries)
    }
}

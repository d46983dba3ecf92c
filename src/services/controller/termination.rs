//! The end of a distribution: the sender's request for it, and the notices to those who missed the file.

use std::collections::BTreeSet;

use super::{Acceptance, Controller, Outcome, Received, Rejection, distribution_id, ids_of};
use crate::base::error::{Error, Result};
use crate::base::system::now;
use crate::fd::{
    HttpTermination, Message, NetworkNotification, NetworkNotificationType, ReleaseResponse, TerminationType,
};
use crate::formats::mcdata_info::{McdataInfo, NOTIFY};
use crate::formats::message_bodies::Bodies;
use crate::model::{DistributionId, DistributionState, McdataId, Party, Task, Work};
use crate::services::distributions::FileRemoval;
use crate::services::federation::Target;

impl Controller {
    /// 10.2.4.4.2 steps 11 and 15 to 18, and the response of 13.2.1.1.
    pub(super) async fn terminate(&self, received: &Received<'_>, request: HttpTermination, file: &Target) -> Outcome {
        if request.conversation_id.is_nil() || request.message_id.is_nil() {
            return Err(Rejection::NoIds);
        }
        let id = distribution_id(request.conversation_id, request.message_id);
        let sender = received.sender()?;
        received.speaks_for(sender)?;
        if request.kind != TerminationType::Request {
            return self.take_release_step(received, &id, &request, file).await;
        }
        let distributions = &self.distributions;
        let (unqueued, found) = match distributions.find(&id).await? {
            // Read again: the request may have left the queue while we looked for it.
            None => (self.unqueue(&id, sender).await?, distributions.find(&id).await?),
            found => (false, found),
        };
        let released = match found {
            None if unqueued => true,
            None => return Err(Rejection::NoTransmission),
            Some(distribution) if distribution.sender != *sender => {
                return Err(Rejection::not_allowed("only the sender of a file may terminate its distribution"));
            }
            Some(distribution) => {
                distribution.subject == file.subject()
                    && distributions.end(&id, DistributionState::Terminated, FileRemoval::IfUnused).await?
            }
        };

        let mut response = request;
        response.kind = TerminationType::Response;
        response.release_response = Some(if released { ReleaseResponse::Success } else { ReleaseResponse::Failed });
        let signalling = vec![Message::HttpTermination(response).encode().map_err(Error::internal)?];
        let info = McdataInfo { request_uri: Some(sender.clone()), ..McdataInfo::default() };
        let message = Bodies { info: Some(info), signalling, ..Bodies::default() }
            .into_message(sender, self.asserting(received.own_identity.as_ref()));
        self.queue.post([Task::signal(Work::SipSend { message, distribution: None }, now())]).await?;
        Ok(Acceptance::Accepted)
    }

    /// The queue's task when a distribution has ended (12.4.2). A partner is told once, and tells its own users.
    pub(super) async fn send_notices(&self, id: &DistributionId, outstanding: &[Party]) -> Result<()> {
        let Some(ended) = self.distributions.find(id).await? else { return Ok(()) };
        let reason = if ended.state == DistributionState::Expired {
            NetworkNotificationType::Expired
        } else {
            NetworkNotificationType::Deleted
        };
        let (conversation, message, application) = ids_of(&ended)?;
        let mut notice = NetworkNotification::new(reason, now().seconds(), conversation, message);
        (notice.application_id, notice.extended_application_id) = (ended.application_id, application);
        let signalling = vec![Message::NetworkNotification(notice).encode().map_err(Error::internal)?];

        let partners = &self.partners;
        let address_of = |party: &Party| match party.as_user() {
            Some(user) => partners.home_of(&user).map_or(Some(user), |partner| self.psi_of(partner).ok()),
            None => self.psi_of(partners.named(&party.as_partner()?)?).ok(),
        };
        let notice_to = |to: McdataId| {
            let info = McdataInfo {
                request_type: Some(NOTIFY.into()),
                request_uri: Some(to.clone()),
                ..McdataInfo::default()
            };
            self.task_to(&to, Bodies { info: Some(info), signalling: signalling.clone(), ..Bodies::default() })
        };
        self.queue
            .post(
                outstanding
                    .iter()
                    .filter_map(address_of)
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .map(notice_to)
                    .collect::<Vec<_>>(),
            )
            .await
    }

    /// A partner says that a distribution which came from it has ended there.
    pub(super) async fn take_notice(&self, received: &Received<'_>, notice: &NetworkNotification) -> Outcome {
        let id = distribution_id(notice.conversation_id, notice.message_id);
        let came_from = self.distributions.find(&id).await?.and_then(|distribution| distribution.signalling?.via);
        if came_from.is_some_and(|name| received.partner.is_some_and(|partner| partner.name == name)) {
            let state = if notice.reason == NetworkNotificationType::Expired {
                DistributionState::Expired
            } else {
                DistributionState::Withdrawn
            };
            self.distributions.end(&id, state, FileRemoval::Never).await?;
        }
        Ok(Acceptance::Done)
    }
}

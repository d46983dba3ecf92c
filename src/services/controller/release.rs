//! The messages of a release: step 18 of TS 24.282 10.2.4.4.2, and 13.2.1.1.

use super::outcome::{Acceptance, Outcome, Rejection};
use super::{Controller, Received, ids_of};
use crate::base::error::{Error, Result};
use crate::base::system::now;
use crate::fd::{ExtensionResponse, HttpTermination, Message, Payload, ReleaseResponse, TerminationType};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::Bodies;
use crate::model::{Distribution, DistributionId, McdataId, ReleaseNotice, ReleaseStage, Releaser, SignallingMessage};
use crate::services::federation::Target;

impl Controller {
    /// Whether `user` may end what `sender` has sent: by the settings, by their own profile or by the sender's.
    /// Without a sender, whether they may end anybody's.
    pub(super) async fn authorise_release(&self, user: &McdataId, sender: Option<&McdataId>) -> Outcome<()> {
        if self.settings.may_release.iter().any(|listed| listed.is_same_user_as(user)) {
            return Ok(());
        }
        let own = self.policy.profile(user, user.party()).await?;
        let is_authorised = match sender {
            None => own.is_some_and(|profile| !profile.releases.is_empty()),
            Some(sender) => {
                own.is_some_and(|profile| profile.releases.has(sender))
                    || self
                        .policy
                        .profile(sender, sender.party())
                        .await?
                        .is_some_and(|profile| profile.released_by.has(user))
            }
        };
        is_authorised
            .then_some(())
            .ok_or(Rejection::not_allowed("user not authorised to release another's distribution"))
    }

    /// Any FD HTTP TERMINATION but the sender's own request.
    pub(super) async fn take_release_step(
        &self,
        received: &Received<'_>,
        id: &DistributionId,
        step: &HttpTermination,
        file: &Target,
    ) -> Outcome {
        use TerminationType::{AuthorisedUserRequest, ExtensionRequest, IntentToRelease};
        let user = received.sender()?;
        let distributions = &self.distributions;
        let distribution = distributions.find(id).await?;
        match step.kind {
            TerminationType::Response | TerminationType::TransmissionStopped => {
                return Err(Rejection::not_allowed("only the network sends this type of termination"));
            }
            ExtensionRequest => {}
            _ => self.authorise_release(user, distribution.as_ref().map(|known| &known.sender)).await?,
        }
        let distribution =
            distribution.filter(|known| known.subject == file.subject()).ok_or(Rejection::NoTransmission)?;
        let releaser = Releaser { by: Some(user.clone()), reason: received.reason.clone(), ..Releaser::default() };
        match step.kind {
            AuthorisedUserRequest => distributions.release(id, releaser).await?,
            IntentToRelease => drop(distributions.announce_release(id, releaser).await?),
            ExtensionRequest if distribution.sender == *user => distributions.request_extension(id).await?,
            ExtensionRequest => {
                return Err(Rejection::NOT_THE_SENDER);
            }
            _ => {
                let answer = step.extension_response.ok_or(Rejection::NEITHER_YES_NOR_NO)?;
                distributions.answer_extension(id, user, answer == ExtensionResponse::Accepted).await?;
            }
        }
        Ok(Acceptance::Accepted)
    }

    /// The queue's task. A question that has been overtaken is not asked.
    pub(super) async fn send_release_notice(
        &self,
        id: &DistributionId,
        to: &McdataId,
        notice: ReleaseNotice,
    ) -> Result<()> {
        let Some(distribution) = self.distributions.find(id).await? else { return Ok(()) };
        let stage =
            distribution.release.as_ref().filter(|_| distribution.is_running(now())).map(|release| release.stage);
        match notice {
            ReleaseNotice::Intent(_) if stage != Some(ReleaseStage::Warning) => Ok(()),
            ReleaseNotice::ExtensionRequest if stage != Some(ReleaseStage::ExtensionRequested) => Ok(()),
            ReleaseNotice::Intent(_) => {
                self.transmit(self.release_message(&distribution, to, notice)?).await?;
                self.distributions.sender_was_warned(id).await
            }
            _ => self.transmit(self.release_message(&distribution, to, notice)?).await,
        }
    }

    fn release_message(
        &self,
        distribution: &Distribution,
        to: &McdataId,
        notice: ReleaseNotice,
    ) -> Result<SignallingMessage> {
        let (conversation, message, application) = ids_of(distribution)?;
        let mut step = HttpTermination::new(TerminationType::Response, conversation, message);
        step.payloads.push(Payload::file_url(self.urls.original(&distribution.subject)));
        (step.application_id, step.extended_application_id) = (distribution.application_id, application);
        let (mut from, mut reason) = (None, None);
        match notice {
            ReleaseNotice::Intent(releaser) => {
                step.kind = TerminationType::IntentToRelease;
                from = releaser.by;
                reason = releaser.reason;
            }
            ReleaseNotice::ExtensionRequest => {
                (step.kind, from) = (TerminationType::ExtensionRequest, Some(distribution.sender.clone()))
            }
            ReleaseNotice::ExtensionResponse { granted } => {
                step.kind = TerminationType::ExtensionResponse;
                step.extension_response =
                    Some(if granted { ExtensionResponse::Accepted } else { ExtensionResponse::Rejected });
            }
            ReleaseNotice::Stopped(releaser) => {
                step.kind = TerminationType::TransmissionStopped;
                reason = Some(releaser.stop_reason());
                from = releaser.by;
            }
            ReleaseNotice::Response { released } => {
                step.release_response = Some(if released { ReleaseResponse::Success } else { ReleaseResponse::Failed })
            }
        }
        let signalling = vec![Message::HttpTermination(step).encode().map_err(Error::internal)?];
        let info = McdataInfo {
            request_uri: Some(to.clone()),
            calling_user: from,
            // An answer is addressed to this (13.2.4.5.2.2).
            controller_psi: Some(self.settings.psi.to_string()),
            ..McdataInfo::default()
        };
        Ok(SignallingMessage {
            reason,
            ..Bodies { info: Some(info), signalling, ..Bodies::default() }.into_message(to, &self.settings.psi)
        })
    }
}

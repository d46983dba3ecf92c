//! The SIP role's part of the work queue. Every MESSAGE that we owe anyone goes through it, and so survives a restart.

use super::{Controller, Delivery};
use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::formats::message_bodies::Bodies;
use crate::model::{DistributionId, McdataId, SignallingMessage, Task, Work};

impl Controller {
    /// A MESSAGE in our own name.
    pub(super) fn task_to(&self, to: &McdataId, bodies: Bodies) -> Task {
        Task::signal(Work::SipSend { message: bodies.into_message(to, &self.settings.psi), distribution: None }, now())
    }

    /// An error means that the task should be tried again.
    pub async fn perform(&self, work: Work, attempt: u64) -> Result<()> {
        match work {
            Work::SipSend { message, distribution } => self.send(message, distribution, attempt).await,
            Work::SipRequest { message } => self.take_from_queue(&message).await,
            Work::SipReports { distribution } => self.send_collected_reports(&distribution).await,
            Work::SipNotices { distribution, recipients } => self.send_notices(&distribution, &recipients).await,
            Work::SipRelease { distribution, to, notice } => self.send_release_notice(&distribution, &to, notice).await,
            _ => Err(Error::internal("not a task of the SIP role")),
        }
    }

    async fn send(&self, message: SignallingMessage, announces: Option<DistributionId>, attempt: u64) -> Result<()> {
        if let Some(id) = announces {
            let distribution = self.distributions.find(&id).await?;
            let Some(running) = distribution.filter(|known| known.is_running(now())) else {
                return Ok(());
            };
            if let Some((group, user)) = running.group.as_ref().zip(message.to.as_ref())
                && running.signalling.as_ref().is_some_and(|signalling| signalling.for_members)
                && self.is_our_user(user)
                && self
                    .policy
                    .group(group, running.sender.party())
                    .await?
                    .is_none_or(|group| !group.members.contains_key(user))
            {
                return Ok(());
            }
            if attempt == 1 {
                // A mandatory download starts at once, on any node, and must find its permission there.
                self.files.settle_subject(&running.subject).await;
            }
        }
        self.transmit(message).await
    }

    /// Fails if it is worth trying again.
    pub(super) async fn transmit(&self, message: SignallingMessage) -> Result<()> {
        let to = message.to.clone();
        if let Some(to) = &to {
            // It stays in the queue, for as long as it would for a recipient who is out of reach.
            self.suspensions.admit(to.party()).await?;
        }
        let refusal = match self.network.send(self.via_participating(message)).await {
            Ok(receipt) => match receipt.delivery {
                Delivery::Taken => return Ok(()),
                Delivery::Refused | Delivery::Declined => receipt.to_string(),
                Delivery::Absent | Delivery::Failed => {
                    return Err(Code::UpstreamFailed.because(format!("the SIP core answered {}", receipt.code)));
                }
            },
            Err(error) if error.code == Code::InvalidRequest => error.to_string(),
            Err(error) => return Err(error),
        };
        tracing::info!(to = to.as_ref().map(McdataId::as_str), refusal, "a SIP MESSAGE was not delivered");
        Ok(())
    }
}

//! The queue of FD requests that came when there were too many (TS 24.282 10.2.4.4.2 steps 1 and 2).

use super::{Acceptance, Controller, Outcome, Received, Rejection, Source, distribution_id};
use crate::base::error::{Code, Result};
use crate::base::system::now;
use crate::fd::Message;
use crate::formats::mcdata_info::{GROUP_FD, McdataInfo, ONE_TO_ONE_FD};
use crate::model::{DistributionId, Lane, McdataId, Party, SignallingMessage, Task, Timestamp, Work};
use crate::services::admission::{Bound, Held};

pub(super) const IN_HAND: Bound =
    Bound { name: "sip_in_hand", code: Code::Busy, why: "the sender has too many messages in hand" };
const BACKLOG: Bound = Bound { name: "sip_backlog", code: Code::Busy, why: "the sender has too much work waiting" };
/// A partner's message counts a quarter of a user's.
pub(super) const MAX_IN_HAND: u64 = 2048;
/// Messages that wait for their recipients. A partner may have five times as many, and an emergency twice as many.
const MAX_WAITING: u64 = 200_000;

impl Controller {
    pub(super) fn take_in_hand(&self, received: &Received<'_>) -> Outcome<Option<Held<Party>>> {
        let weight = if received.partner.is_some() { 1 } else { 4 };
        received
            .owner()
            .map(|owner| self.in_hand.take(owner.clone(), weight))
            .transpose()
            .map_err(|_| Rejection::Congested)
    }

    /// Refuses more work to a sender who has their share waiting: a quarter of the queue, or very many messages.
    pub(super) async fn check_backlog(&self, received: &Received<'_>) -> Outcome<()> {
        let Some(owner) = received.owner() else { return Ok(()) };
        let (waiting, queued) = self.queue.count_of(owner, &Lane::SipQueued).await?;
        let (max_waiting, max_queued) = (
            MAX_WAITING * if received.partner.is_some() { 5 } else { 1 },
            (self.settings.max_queued as u64 / 4).max(64),
        );
        let is_within = |times: u64| waiting < times * max_waiting && queued < times * max_queued;
        if is_within(1) || (is_within(2) && self.is_urgent(received).await?) {
            return Ok(());
        }
        BACKLOG.count();
        Err(Rejection::Congested)
    }

    pub(super) fn is_for_our_alias(&self, received: &Received<'_>) -> bool {
        let is_ours = |id: &McdataId| self.home_of(id).is_none();
        received.request_type() == Some(ONE_TO_ONE_FD)
            && received.bodies.info.as_ref().is_some_and(|info| info.to_alias)
            && received.sender().is_ok_and(is_ours)
            && received.bodies.targets.iter().flatten().all(is_ours)
    }

    /// The 202 is a promise, so the request goes into the durable queue.
    /// Emergencies go to its head, and have room of their own.
    pub(super) async fn queue(&self, received: &Received<'_>, message: &SignallingMessage) -> Outcome {
        let urgent = self.is_urgent(received).await?;
        let (bound, mut task) =
            (self.settings.max_queued, Task::signal(Work::SipRequest { message: message.clone() }, now()));
        (task.lane, task.owner) = (Lane::SipQueued, received.owner().cloned());
        if urgent {
            // Earlier than any ordinary request, and still in order of arrival.
            task.due_at = Timestamp::from_millis(now().millis() / 2);
        }
        let bound = if urgent { bound + bound.div_ceil(4) } else { bound };
        if self.queue.post_within(&task, bound).await? { Ok(Acceptance::Queued) } else { Err(Rejection::Congested) }
    }

    /// A group in an emergency makes everything in it one (TS 23.282 7.5.2.6.2 step 3).
    pub(super) async fn is_urgent(&self, received: &Received<'_>) -> Result<bool> {
        match &received.bodies.info {
            Some(info) if info.marks.alarm().is_some() => Ok(true),
            Some(McdataInfo { request_uri: Some(group), .. }) if received.request_type() == Some(GROUP_FD) => {
                Ok(self.presence.group(group).await?.in_progress.is_some())
            }
            _ => Ok(false),
        }
    }

    /// The queue's task. Its sender has had its 202, so a refusal now can only be logged.
    pub(super) async fn take_from_queue(&self, message: &SignallingMessage) -> Result<()> {
        let _permit = self.requests.acquire().await;
        let outcome = async {
            let received = self.read(message)?;
            let outcome = async {
                self.admit(message, &received).await?;
                self.fd_request(&received).await
            }
            .await;
            // What may pass is tried again, and gets its line then.
            if !outcome.as_ref().is_err_and(Rejection::is_transient) {
                self.record(&Source::default(), message, Some(&received), &outcome);
            }
            outcome
        };
        match outcome.await {
            Err(Rejection::Failed(error)) => {
                tracing::warn!(%error, "a SIP request failed");
                return Err(error);
            }
            Err(failure) if failure.is_transient() => return Err(Code::Unavailable.because(failure.to_string())),
            Err(refusal) => tracing::warn!(warning = refusal.to_string(), "a queued FD request was refused"),
            Ok(_) => {}
        }
        Ok(())
    }

    /// Takes the sender's request out of the queue. Returns whether it was there.
    pub(super) async fn unqueue(&self, id: &DistributionId, sender: &McdataId) -> Outcome<bool> {
        let is_meant = |message: &SignallingMessage| {
            let received = self.read(message).ok()?;
            let Ok(Message::SignallingPayload(request)) = Message::decode(received.bodies.signalling.first()?) else {
                return None;
            };
            Some(
                received.sender().ok()? == sender
                    && distribution_id(request.conversation_id, request.message_id) == *id,
            )
        };
        let (queue, mut found) = (&self.queue, false);
        for task in queue.peek(&Lane::SipQueued).await? {
            if matches!(&task.work, Ok(Work::SipRequest { message }) if is_meant(message) == Some(true)) {
                // If its turn has come, there will be a distribution to terminate in a moment.
                found = queue.cancel(&task).await?.then_some(true).ok_or(Rejection::Congested)?;
            }
        }
        Ok(found)
    }
}

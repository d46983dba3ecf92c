//! Disposition notifications, from the recipients to the sender (TS 24.282 12.2.3).

use super::{Acceptance, Controller, Outcome, Received, Rejection, batches, distribution_id};
use crate::base::error::{Code, Error, Result};
use crate::fd::{DispositionType, Message, Notification};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::Bodies;
use crate::model::{Disposition, Distribution, DistributionId, McdataId, Task};
use crate::services::distributions::Forwarding;

/// A report's share of a MESSAGE besides its own octets: its delimiter and headers.
const PART_OVERHEAD: usize = 128;

impl Controller {
    pub(super) async fn take_reports(&self, received: &Received<'_>, messages: Vec<Message>) -> Outcome {
        let Some([sender]) = received.bodies.targets.as_deref() else { return Err(Rejection::NoCalledParty) };
        for message in messages {
            let Message::Notification(report) = message else { return Err(Rejection::Uncorrelated) };
            // Only a partner's controlling function may report for somebody else.
            let named = report.sender_id.as_ref().filter(|_| received.partner.is_some()).and_then(|id| id.parse().ok());
            let reporter = named.map_or_else(|| received.sender().cloned(), Ok)?;
            received.speaks_for(&reporter)?;
            // The answer to the INVITE has said as much, and is reported when there is a distribution.
            let id = distribution_id(report.conversation_id, report.message_id);
            if self.distributions.is_arriving(&id) && report.disposition != DispositionType::Completed {
                continue;
            }
            let distribution = self.distributions.find(&id).await?.filter(|known| known.sender == *sender);
            let distribution = distribution.ok_or(Rejection::Uncorrelated)?;
            // Step 15.
            if let Some(group) = self.our_group(distribution.group.as_ref())
                && distribution.signalling.is_some()
                && !self.group_document(group, &reporter).await?.members.contains_key(&reporter)
            {
                return Err(Rejection::NotAMember);
            }
            self.take_report(report, &reporter, &distribution).await.map_err(|error| match error.code {
                Code::NotFound => Rejection::Uncorrelated,
                _ => error.into(),
            })?;
        }
        Ok(Acceptance::Accepted)
    }

    pub(super) async fn take_report(
        &self,
        mut report: Notification,
        reporter: &McdataId,
        distribution: &Distribution,
    ) -> Result<()> {
        let sender = &distribution.sender;
        let disposition = match report.disposition {
            DispositionType::Accepted => Disposition::Accepted,
            DispositionType::Rejected => Disposition::Rejected,
            DispositionType::Completed => Disposition::Completed,
            DispositionType::Deferred => Disposition::Deferred,
        };
        // The sender's own system collects a group's reports, so those for a partner go on at once.
        let is_collected = distribution.group.is_some() && self.home_of(sender).is_none();
        report.sender_id = Some(reporter.to_string());
        let message = Message::Notification(report).encode().map_err(Error::internal)?;
        // That system also decides what its user hears (TS 23.282 7.5.2.4.3 steps 16 and 17).
        let is_unasked = disposition == Disposition::Completed
            && self.home_of(sender).is_none()
            && distribution.signalling.as_ref().is_some_and(|signalling| signalling.skips_completions);
        let forwarding = match is_collected {
            _ if is_unasked => Forwarding::Nowhere,
            true => Forwarding::Collected { message, within: self.settings.tdc1 },
            false => Forwarding::AtOnce(self.reports_task(distribution, Some(reporter), vec![message])?.into()),
        };
        self.distributions.report(&distribution.id, reporter.party(), disposition, forwarding).await
    }

    /// The queue's task when TDC1 expires, or everyone has reported.
    pub(super) async fn send_collected_reports(&self, id: &DistributionId) -> Result<()> {
        let Some(distribution) = self.distributions.find(id).await? else { return Ok(()) };
        let send = |messages: Vec<Vec<u8>>| {
            batches(messages, |message| message.len() + PART_OVERHEAD)
                .into_iter()
                .filter_map(|batch| self.reports_task(&distribution, None, batch).ok())
                .collect()
        };
        self.distributions.release_reports(id, send).await
    }

    fn reports_task(
        &self,
        distribution: &Distribution,
        reporter: Option<&McdataId>,
        signalling: Vec<Vec<u8>>,
    ) -> Result<Task> {
        let sender = &distribution.sender;
        let info = McdataInfo {
            request_uri: Some(sender.clone()),
            calling_user: reporter.cloned(),
            calling_group: distribution.group.clone(),
            ..McdataInfo::default()
        };
        let bodies = Bodies { info: Some(info), signalling, ..Bodies::default() };
        let task = match self.home_of(sender) {
            Some(partner) => {
                self.task_to(&self.psi_of(partner)?, Bodies { targets: Some(vec![sender.clone()]), ..bodies })
            }
            None => self.task_to(sender, bodies),
        };
        let series = Some(format!("reports {} {}", distribution.id, reporter.map_or("", McdataId::as_str)));
        Ok(Task { series, give_up_at: task.give_up_at.max(distribution.available_until), ..task })
    }
}

//! What recipients report, and its way on to the sender.

use std::time::Duration;

use super::{Distributions, FileRemoval, LockedDistribution};
use crate::base::error::{Code, Result};
use crate::base::system::now;
use crate::model::{Disposition, DistributionId, DistributionState, Party, Task, Work};
use crate::stores::catalog::Transaction;

/// How a report reaches the sender. It is queued with the report itself, and only the first time that it is made.
pub enum Forwarding {
    /// It is only recorded.
    Nowhere,
    AtOnce(Box<Task>),
    /// With the rest of its group's, when all have reported or `within` has passed: the timer TDC1.
    Collected {
        message: Vec<u8>,
        within: Duration,
    },
}

impl Distributions {
    /// Records a recipient's report. When the last one rejects the file, the distribution is withdrawn.
    pub async fn report(
        &self,
        id: &DistributionId,
        from: &Party,
        disposition: Disposition,
        forwarding: Forwarding,
    ) -> Result<()> {
        self.suspensions.admit(from).await?;
        // Whoever has downloaded the file has not rejected it.
        let mut locked =
            if disposition == Disposition::Rejected { self.lock_to_end(id).await? } else { self.lock(id).await? };
        let tx = &mut locked.tx;
        self.require_recipient(tx, id, from).await?;
        tx.set_disposition(id, from, disposition).await?;
        match forwarding {
            Forwarding::AtOnce(task) if tx.add_report(id, from, disposition, None, now()).await? => {
                tx.enqueue([*task], now()).await?
            }
            Forwarding::Collected { message, within }
                if tx.add_report(id, from, disposition, Some(&message), now()).await? =>
            {
                schedule_collected(tx, id, disposition, within).await?;
            }
            _ => {}
        }
        self.withdraw_if_all_rejected(locked, disposition).await
    }

    /// Turns the collected reports into the tasks that send them.
    pub async fn release_reports(
        &self,
        id: &DistributionId,
        send: impl FnOnce(Vec<Vec<u8>>) -> Vec<Task>,
    ) -> Result<()> {
        let mut tx = self.catalog.begin().await?;
        tx.lock_distribution(id).await?;
        let tasks = send(tx.take_reports(id).await?);
        tx.enqueue(tasks, now()).await?;
        tx.commit().await
    }

    /// Where a recipient is a partner's name, its users become known as they report.
    async fn require_recipient(&self, tx: &mut Transaction, id: &DistributionId, party: &Party) -> Result<()> {
        let home = party.as_user().and_then(|user| self.partners.home_of(&user));
        for candidate in std::iter::once(party).chain(home.map(|partner| partner.name.party())) {
            if tx.is_recipient(id, candidate).await? {
                return Ok(());
            }
        }
        Err(Code::NotFound.because(format!("{party} is not a recipient of this distribution")))
    }

    async fn withdraw_if_all_rejected(&self, mut locked: LockedDistribution, latest: Disposition) -> Result<()> {
        let could_be_last = latest == Disposition::Rejected && locked.distribution.is_running(now());
        if could_be_last
            && locked
                .tx
                .recipients(&locked.distribution.id)
                .await?
                .iter()
                .all(|(_, state)| *state == Disposition::Rejected)
        {
            return self.stop(locked, DistributionState::Withdrawn, FileRemoval::IfUnused).await;
        }
        locked.tx.commit().await
    }
}

/// A group reports in two waves: first whether it wants the file, then that it has it.
async fn schedule_collected(
    tx: &mut Transaction,
    id: &DistributionId,
    latest: Disposition,
    within: Duration,
) -> Result<()> {
    let Some(count) = tx.count_reports(id).await? else { return Ok(()) };
    let wave = if latest == Disposition::Completed { count.finished } else { count.answered };
    let wait = match count.waiting {
        _ if wave >= count.recipients => Duration::ZERO,
        1 => within,
        _ => return Ok(()),
    };
    tx.enqueue([Task::signal(Work::SipReports { distribution: id.clone() }, now() + wait)], now()).await
}

//! Release by the network or an authorised user, at once or after a warning (TS 24.282 13.2.3 to 13.2.6).

use std::time::Duration;

use super::arriving::Arriving;
use super::release_terms::{PATIENCE, already_announced, no_intent, not_asked};
use super::{Distributions, FileRemoval, LockedDistribution};
use crate::base::error::Result;
use crate::base::system::now;
use crate::model::{
    Distribution, DistributionId, DistributionState, Lane, McdataId, Release, ReleaseNotice, ReleaseStage, Releaser,
    Task, Timestamp, Work,
};

impl LockedDistribution {
    async fn tell(&mut self, to: &McdataId, notice: ReleaseNotice) -> Result<()> {
        let id = &self.distribution.id;
        let work = Work::SipRelease { distribution: id.clone(), to: to.clone(), notice };
        self.tx.enqueue([Task { series: Some(format!("release {id} {to}")), ..Task::signal(work, now()) }], now()).await
    }

    /// The timers of earlier stages find that it is not due.
    async fn advance(mut self, releaser: Releaser, stage: ReleaseStage, time: Duration) -> Result<()> {
        let (id, due_at) = (&self.distribution.id, now() + time);
        self.tx.set_release(id, Some(Release { releaser, stage, due_at })).await?;
        self.tx
            .enqueue(
                [Task::new(Lane::Timers, Work::Release { distribution: id.clone() }, due_at, Timestamp::MAX)],
                now(),
            )
            .await?;
        self.tx.commit().await
    }

    fn release_in(&self, stages: &[ReleaseStage]) -> Option<Release> {
        self.distribution
            .release
            .clone()
            .filter(|release| stages.contains(&release.stage) && self.distribution.is_running(now()))
    }
}

impl Distributions {
    /// Whether it is we who signal to its sender, and not the MCData server or a partner.
    fn reaches_sender(&self, distribution: &Distribution) -> bool {
        distribution.signalling.is_some() && self.partners.home_of(&distribution.sender).is_none()
    }

    async fn tell_sender(&self, locked: &mut LockedDistribution, notice: ReleaseNotice) -> Result<()> {
        if self.reaches_sender(&locked.distribution) {
            locked.tell(&locked.distribution.sender.clone(), notice).await
        } else {
            Ok(())
        }
    }

    /// Stops it now.
    pub async fn release(&self, id: &DistributionId, releaser: Releaser) -> Result<()> {
        if self.if_arriving(id, |file| file.stop(releaser.clone())).is_some() {
            return Ok(());
        }
        self.conclude_release(self.lock_to_end(id).await?, releaser).await
    }

    async fn conclude_release(&self, mut locked: LockedDistribution, releaser: Releaser) -> Result<()> {
        let by = &releaser.by;
        let released = locked.distribution.is_running(now());
        let waiting = locked
            .distribution
            .release
            .take()
            .and_then(|release| release.releaser.by)
            .filter(|user| Some(user) != by.as_ref());
        for user in by.iter().chain(&waiting) {
            locked.tell(user, ReleaseNotice::Response { released }).await?;
        }
        locked.tx.set_release(&locked.distribution.id, None).await?;
        if !released {
            return locked.tx.commit().await;
        }
        self.tell_sender(&mut locked, ReleaseNotice::Stopped(releaser)).await?;
        self.stop(locked, DistributionState::Terminated, FileRemoval::IfUnused).await
    }

    /// Warns the sender, and stops it after TDC3. Returns false if it had already ended.
    pub async fn announce_release(&self, id: &DistributionId, releaser: Releaser) -> Result<bool> {
        if let Some(outcome) = self.if_arriving(id, |file| file.announce(releaser.clone())) {
            return outcome.map(|()| true);
        }
        let mut locked = self.lock(id).await?;
        if !locked.distribution.is_running(now()) {
            return self.conclude_release(locked, releaser).await.map(|()| false);
        }
        match &locked.distribution.release {
            // A repeat must not put the stop off.
            Some(earlier) if earlier.releaser.by == releaser.by => return Ok(true),
            Some(_) => return Err(already_announced()),
            None => {}
        }
        self.tell_sender(&mut locked, ReleaseNotice::Intent(releaser.clone())).await?;
        match self.reaches_sender(&locked.distribution) {
            true => locked.advance(releaser, ReleaseStage::Warning, PATIENCE + self.timers.tdc3).await,
            false => locked.advance(releaser, ReleaseStage::Warned, self.timers.tdc3).await,
        }
        .map(|()| true)
    }

    /// The sender has answered the warning, which starts TDC3.
    pub async fn sender_was_warned(&self, id: &DistributionId) -> Result<()> {
        if self.if_arriving(id, Arriving::sender_was_warned).is_some() {
            return Ok(());
        }
        let locked = self.lock(id).await?;
        let Some(release) = locked.release_in(&[ReleaseStage::Warning]) else { return Ok(()) };
        locked.advance(release.releaser, ReleaseStage::Warned, self.timers.tdc3).await
    }

    /// The sender asks for more time, of whoever has warned them.
    pub async fn request_extension(&self, id: &DistributionId) -> Result<()> {
        if let Some(outcome) = self.if_arriving(id, Arriving::request_extension) {
            return outcome;
        }
        let mut locked = self.lock_to_end(id).await?;
        let release = locked.release_in(&[ReleaseStage::Warning, ReleaseStage::Warned]);
        let releaser = release.ok_or_else(no_intent)?.releaser;
        if let Some(user) = &releaser.by {
            locked.tell(user, ReleaseNotice::ExtensionRequest).await?;
            return locked.advance(releaser, ReleaseStage::ExtensionRequested, PATIENCE).await;
        }
        let granted = !self.timers.extension.is_zero();
        self.tell_sender(&mut locked, ReleaseNotice::ExtensionResponse { granted }).await?;
        if granted {
            locked.advance(releaser, ReleaseStage::Extended, self.timers.extension).await
        } else {
            self.conclude_release(locked, releaser).await
        }
    }

    /// An authorised user's yes calls their release off. They can make it again whenever they like.
    pub async fn answer_extension(&self, id: &DistributionId, by: &McdataId, granted: bool) -> Result<()> {
        if let Some(outcome) = self.if_arriving(id, |file| file.answer_extension(by, granted)) {
            return outcome;
        }
        let mut locked = self.lock_to_end(id).await?;
        let asked = locked.release_in(&[ReleaseStage::ExtensionRequested]).map(|release| release.releaser);
        let releaser = asked.filter(|releaser| releaser.is(by)).ok_or_else(not_asked)?;
        self.tell_sender(&mut locked, ReleaseNotice::ExtensionResponse { granted }).await?;
        if !granted {
            return self.conclude_release(locked, releaser).await;
        }
        locked.tell(by, ReleaseNotice::Response { released: false }).await?;
        locked.tx.set_release(id, None).await?;
        locked.tx.commit().await
    }

    /// Goes on with a release that began while the file arrived.
    pub(super) async fn adopt_release(&self, id: &DistributionId, release: Release) -> Result<()> {
        if release.stage == ReleaseStage::Warning {
            return self.announce_release(id, release.releaser).await.map(drop);
        }
        let time = release.due_at.since(now());
        self.lock(id).await?.advance(release.releaser, release.stage, time).await
    }

    /// The authorised user who has warned the sender of a file that is arriving.
    pub fn warned_by(&self, id: &DistributionId) -> Option<McdataId> {
        self.if_arriving(id, Arriving::warned_by)?
    }

    /// The queue's task when a timer of a release expires.
    pub async fn release_if_due(&self, id: &DistributionId) -> Result<()> {
        if self.find(id).await?.is_none() {
            return Ok(());
        }
        let locked = self.lock_to_end(id).await?;
        match locked.distribution.release.clone().filter(|release| release.due_at <= now()) {
            Some(release) => self.conclude_release(locked, release.releaser).await,
            None => Ok(()),
        }
    }
}

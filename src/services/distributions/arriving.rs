//! A file that is arriving on the media plane has no distribution yet. Until it has, this node keeps its IDs for it,
//! and runs its release in memory (TS 24.282 13.2.4.4): the session would not outlive the node either.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::Distributions;
use super::release_terms::{PATIENCE, ReleaseTimers, already_announced, no_intent, not_asked};
use crate::base::error::Result;
use crate::base::system::now;
use crate::model::{DistributionId, McdataId, Release, ReleaseNotice, ReleaseStage, Releaser};

/// How long a refusal of more time has to reach the sender, before the BYE does.
const REFUSAL_GRACE: Duration = Duration::from_secs(1);

/// Sends a notice within a user's dialog.
pub type Notifier = Box<dyn Fn(&McdataId, ReleaseNotice) + Send + Sync>;

pub(super) struct Arriving {
    sender: McdataId,
    timers: ReleaseTimers,
    release: watch::Sender<Option<Release>>,
    notify: Notifier,
}

/// Keeps the IDs until it is dropped.
pub struct Reservation {
    distributions: Arc<Distributions>,
    id: DistributionId,
    release: watch::Receiver<Option<Release>>,
}

impl Distributions {
    /// `None` if another file with these IDs is arriving.
    pub fn reserve(self: &Arc<Self>, id: &DistributionId, sender: &McdataId, notify: Notifier) -> Option<Reservation> {
        let mut all = self.arriving.lock();
        let Entry::Vacant(place) = all.entry(id.clone()) else { return None };
        let arriving =
            Arriving { sender: sender.clone(), timers: self.timers, release: watch::Sender::default(), notify };
        let release = place.insert(arriving).release.subscribe();
        Some(Reservation { distributions: Arc::clone(self), id: id.clone(), release })
    }

    pub fn is_arriving(&self, id: &DistributionId) -> bool {
        self.arriving.lock().contains_key(id)
    }

    /// Takes a step of its release, if the file is arriving at this node.
    pub(super) fn if_arriving<T>(&self, id: &DistributionId, step: impl FnOnce(&Arriving) -> T) -> Option<T> {
        self.arriving.lock().get(id).map(step)
    }
}

impl Reservation {
    /// Resolves when a release is due.
    pub async fn released(&self) -> Releaser {
        let mut changes = self.release.clone();
        loop {
            let release = changes.borrow_and_update().clone();
            let wait = release.as_ref().map_or(Duration::MAX, |release| release.due_at.since(now()));
            if let (Err(_), Some(release)) = (tokio::time::timeout(wait, changes.changed()).await, release) {
                return release.releaser;
            }
        }
    }

    /// Who has released the file, if anybody has.
    pub fn releaser(&self) -> Option<Releaser> {
        self.release.borrow().clone().filter(|release| release.due_at <= now()).map(|release| release.releaser)
    }

    /// The file has its distribution, which takes over a release that has begun.
    pub async fn hand_over(self) -> Result<()> {
        let (distributions, id, release) = (Arc::clone(&self.distributions), self.id.clone(), self.release.clone());
        drop(self);
        let Some(release) = release.borrow().clone() else { return Ok(()) };
        distributions.adopt_release(&id, release).await
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.distributions.arriving.lock().remove(&self.id);
    }
}

impl Arriving {
    fn advance(&self, releaser: Releaser, stage: ReleaseStage, time: Duration) {
        self.release.send_replace(Some(Release { releaser, stage, due_at: now() + time }));
    }

    /// Who has begun a release that is at one of these stages, and not yet due.
    fn releaser_in(&self, stages: &[ReleaseStage]) -> Option<Releaser> {
        let release = self.release.borrow().clone()?;
        (stages.contains(&release.stage) && release.due_at > now()).then_some(release.releaser)
    }

    pub fn stop(&self, releaser: Releaser) {
        self.advance(releaser, ReleaseStage::Warned, Duration::ZERO);
    }

    pub fn announce(&self, releaser: Releaser) -> Result<()> {
        if let Some(earlier) = &*self.release.borrow() {
            return (earlier.releaser.by == releaser.by).then_some(()).ok_or_else(already_announced);
        }
        (self.notify)(&self.sender, ReleaseNotice::Intent(releaser.clone()));
        self.advance(releaser, ReleaseStage::Warning, PATIENCE + self.timers.tdc3);
        Ok(())
    }

    pub fn sender_was_warned(&self) {
        if let Some(releaser) = self.releaser_in(&[ReleaseStage::Warning]) {
            self.advance(releaser, ReleaseStage::Warned, self.timers.tdc3);
        }
    }

    pub fn request_extension(&self) -> Result<()> {
        // With no release to put off, the sender has all the time that they could ask for.
        if self.release.borrow().is_none() {
            (self.notify)(&self.sender, ReleaseNotice::ExtensionResponse { granted: true });
            return Ok(());
        }
        let releaser = self.releaser_in(&[ReleaseStage::Warning, ReleaseStage::Warned]).ok_or_else(no_intent)?;
        if let Some(user) = &releaser.by {
            (self.notify)(user, ReleaseNotice::ExtensionRequest);
            self.advance(releaser, ReleaseStage::ExtensionRequested, PATIENCE);
        } else {
            let granted = !self.timers.extension.is_zero();
            (self.notify)(&self.sender, ReleaseNotice::ExtensionResponse { granted });
            self.advance(releaser, ReleaseStage::Extended, if granted { self.timers.extension } else { REFUSAL_GRACE });
        }
        Ok(())
    }

    pub fn answer_extension(&self, by: &McdataId, granted: bool) -> Result<()> {
        let asked = self.releaser_in(&[ReleaseStage::ExtensionRequested]);
        let releaser = asked.filter(|releaser| releaser.is(by)).ok_or_else(not_asked)?;
        (self.notify)(&self.sender, ReleaseNotice::ExtensionResponse { granted });
        if granted {
            self.release.send_replace(None);
        } else {
            self.advance(releaser, ReleaseStage::Extended, REFUSAL_GRACE);
        }
        Ok(())
    }

    /// The authorised user who has warned the sender.
    pub fn warned_by(&self) -> Option<McdataId> {
        self.release.borrow().as_ref()?.releaser.by.clone()
    }
}

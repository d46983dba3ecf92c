//! Distributions: which file was sent to whom, for how long, and what each recipient did about it.

mod arriving;
mod deposit;
mod release;
mod release_terms;
mod reports;
mod start;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use self::arriving::Arriving;
pub use self::arriving::{Notifier, Reservation};
pub use self::release_terms::ReleaseTimers;
pub use self::reports::Forwarding;
pub use self::start::{Request, Started};
use super::message_stores::MessageStores;
use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::model::{
    Disposition, Distribution, DistributionId, DistributionState, File, Lifetimes, PartnerName, Party, Subject, Task,
};
use crate::services::agreement::Change;
use crate::services::events::History;
use crate::services::federation::{Federation, Partners};
use crate::services::files::{Ending, Files};
use crate::services::policy::Policy;
use crate::services::suspensions::Suspensions;
use crate::stores::catalog::{Catalog, Transaction};

pub struct Distributions {
    catalog: Catalog,
    files: Arc<Files>,
    history: Arc<History>,
    partners: Arc<Partners>,
    federation: Arc<Federation>,
    policy: Arc<Policy>,
    suspensions: Arc<Suspensions>,
    message_stores: Arc<MessageStores>,
    lifetimes: Lifetimes,
    timers: ReleaseTimers,
    arriving: Mutex<HashMap<DistributionId, Arriving>>,
}

fn no_such_distribution() -> Error {
    Code::NotFound.because("there is no distribution with this conversation and message ID")
}

/// Whether the file is removed when a distribution ends early.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileRemoval {
    /// It is removed if the sender uploaded it and no other timer runs.
    IfUnused,
    Never,
}

/// A distribution and its file, if that is ours, locked in the catalog's order.
struct LockedDistribution {
    tx: Transaction,
    distribution: Distribution,
    file: Option<File>,
}

impl Distributions {
    #[expect(clippy::too_many_arguments, reason = "it is given each service that it uses")]
    pub fn new(
        catalog: Catalog,
        files: Arc<Files>,
        history: Arc<History>,
        partners: Arc<Partners>,
        federation: Arc<Federation>,
        policy: Arc<Policy>,
        suspensions: Arc<Suspensions>,
        message_stores: Arc<MessageStores>,
        lifetimes: Lifetimes,
        timers: ReleaseTimers,
    ) -> Self {
        Self {
            catalog,
            files,
            history,
            partners,
            federation,
            policy,
            suspensions,
            message_stores,
            lifetimes,
            timers,
            arriving: Mutex::default(),
        }
    }

    pub async fn find(&self, id: &DistributionId) -> Result<Option<Distribution>> {
        self.catalog.distribution(id).await
    }

    pub async fn get(&self, id: &DistributionId) -> Result<Distribution> {
        self.find(id).await?.ok_or_else(no_such_distribution)
    }

    /// Including the downloads that this node has finished and not yet written.
    pub async fn recipients(&self, of: &Distribution) -> Result<Vec<(Party, Disposition)>> {
        self.history.flush_for(&of.subject).await?;
        self.catalog.recipients(&of.id).await
    }

    /// The partners that may still hold a copy of its file from when that was open.
    pub async fn pending_partners(&self, of: &Distribution) -> Result<Vec<PartnerName>> {
        match of.subject {
            Subject::Ours(file) => self.files.unconfirmed_partners(file).await,
            Subject::Theirs(_) => Ok(Vec::new()),
        }
    }

    /// Ends a distribution before its time (TS 24.282 10.2.4.4.2 step 17). Returns false if it had already ended.
    pub async fn end(&self, id: &DistributionId, state: DistributionState, removal: FileRemoval) -> Result<bool> {
        let locked = self.lock_to_end(id).await?;
        if !locked.distribution.is_running(now()) {
            return Ok(false);
        }
        self.stop(locked, state, removal).await.map(|()| true)
    }

    /// Adds those who are not recipients yet, each with the task that tells them.
    pub async fn add_recipients(&self, id: &DistributionId, recipients: Vec<(Party, Task)>) -> Result<()> {
        let LockedDistribution { mut tx, distribution, file } = self.lock(id).await?;
        for (recipient, task) in recipients {
            if distribution.is_running(now()) && !tx.is_recipient(id, &recipient).await? {
                tx.set_disposition(id, &recipient, Disposition::Pending).await?;
                tx.enqueue([Task { give_up_at: distribution.available_until, ..task }], now()).await?;
            }
        }
        self.files.commit(tx, file.map(|file| file.id)).await
    }

    /// Whoever has just finished downloading must not be told that they missed the file.
    async fn lock_to_end(&self, id: &DistributionId) -> Result<LockedDistribution> {
        self.history.flush_for(&self.get(id).await?.subject).await?;
        self.lock(id).await
    }

    async fn lock(&self, id: &DistributionId) -> Result<LockedDistribution> {
        let subject = self.get(id).await?.subject;
        let mut tx = self.catalog.begin().await?;
        let file = match subject {
            Subject::Ours(file) => tx.lock_file(file).await?,
            Subject::Theirs(_) => None,
        };
        let distribution = tx.lock_distribution(id).await?.ok_or_else(no_such_distribution)?;
        Ok(LockedDistribution { tx, distribution, file })
    }

    async fn stop(&self, locked: LockedDistribution, state: DistributionState, removal: FileRemoval) -> Result<()> {
        let LockedDistribution { mut tx, distribution, file } = locked;
        self.files.end_distribution(&mut tx, distribution.clone(), state, now()).await?;
        self.review_file(LockedDistribution { tx, distribution: Distribution { state, ..distribution }, file }, removal)
            .await
    }

    /// Commits, and keeps the file for only as long as anything still needs it.
    async fn review_file(&self, locked: LockedDistribution, removal: FileRemoval) -> Result<()> {
        let LockedDistribution { mut tx, distribution: Distribution { id, sender, state, .. }, file } = locked;
        let (files, now) = (&self.files, now());
        let Some(mut file) = file.filter(|file| file.is_available(now)) else { return tx.commit().await };

        let timers = tx.lock_open_distributions(file.id).await?;
        let last_timer = timers.iter().map(|other| other.available_until).filter(|&until| until > now).max();
        let is_unwanted = removal == FileRemoval::IfUnused && last_timer.is_none() && *sender.party() == file.uploader;
        let deposits_until = tx.deposits_until(file.id).await?;
        let removed = is_unwanted && deposits_until.is_none();
        if removed {
            files.end(&mut tx, &file, Ending::Removed { by: sender.party() }, now).await?;
        } else {
            if is_unwanted {
                file.own_expiry = file.own_expiry.min(now);
                files.withdraw_copies(&mut tx, file.id, now).await?;
            }
            file.keep_until(last_timer.map_or(file.own_expiry, |until| until.max(file.own_expiry)), deposits_until);
            tx.save_terms(&file).await?;
        }
        files.commit(tx, [file.id]).await?;
        if removed {
            files.audit_ending(&file, "remove", &format!("its last distribution, {id}, was {state}"));
        }
        files.settle([if removed { Change::Removed(file.id) } else { Change::Record(file.id) }]).await;
        if removed {
            files.erase_promptly(file.id).await;
        }
        Ok(())
    }
}

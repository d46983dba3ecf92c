//! Distributions: which file was sent to whom, for how long, and what each recipient did about it.

mod start;

use std::sync::Arc;

pub use self::start::{Request, Started};
use crate::catalog::Transaction;
use crate::error::{Code, Error, Result};
use crate::federation::Federation;
use crate::files::{Ending, Files};
use crate::model::{Disposition, Distribution, DistributionId, DistributionState, File, Party, Subject};
use crate::policy::Policy;
use crate::system::now;

pub struct Distributions {
    pub files: Arc<Files>,
    pub federation: Arc<Federation>,
    pub policy: Arc<Policy>,
}

fn no_such_distribution() -> Error {
    Code::NotFound.because("there is no distribution with this conversation and message ID")
}

/// A distribution and its file, if that is ours, locked in the catalog's order.
struct Locked {
    tx: Transaction,
    distribution: Distribution,
    file: Option<File>,
}

impl Distributions {
    pub async fn get(&self, id: &DistributionId) -> Result<Distribution> {
        self.files.catalog.distribution(id).await?.ok_or_else(no_such_distribution)
    }

    /// Including the downloads that this node has finished and not yet written.
    pub async fn recipients(&self, id: &DistributionId) -> Result<Vec<(Party, Disposition)>> {
        self.files.history.flush().await?;
        self.files.catalog.recipients(id).await
    }

    /// Records a recipient's report. When the last one rejects the file, the distribution is withdrawn.
    pub async fn report(&self, id: &DistributionId, recipient: &Party, disposition: Disposition) -> Result<()> {
        self.files.history.flush().await?;
        let mut locked = self.lock(id).await?;
        self.record(&mut locked.tx, id, recipient, disposition).await?;
        self.finish_report(locked, disposition).await
    }

    async fn record(
        &self,
        tx: &mut Transaction,
        id: &DistributionId,
        recipient: &Party,
        disposition: Disposition,
    ) -> Result<()> {
        // Where the recipient is a partner's name, its users become known as they report.
        let home = recipient.as_user().and_then(|user| self.federation.partners.home_of(&user));
        let through_partner = match home {
            Some(partner) => tx.is_recipient(id, partner.name.party()).await?,
            None => false,
        };
        if !through_partner && !tx.is_recipient(id, recipient).await? {
            return Err(Code::NotFound.because(format!("{recipient} is not a recipient of this distribution")));
        }
        tx.set_disposition(id, recipient, disposition).await
    }

    async fn finish_report(&self, mut locked: Locked, disposition: Disposition) -> Result<()> {
        let could_be_last =
            disposition == Disposition::Rejected && locked.distribution.state_at(now()) == DistributionState::Running;
        if could_be_last
            && locked
                .tx
                .recipients(&locked.distribution.id)
                .await?
                .iter()
                .all(|(_, state)| *state == Disposition::Rejected)
        {
            return self.stop(locked, DistributionState::Withdrawn).await;
        }
        locked.tx.commit().await
    }

    /// The sender ends the distribution (TS 24.282 10.2.4.4.2 step 17). Returns false if it had already ended.
    pub async fn terminate(&self, id: &DistributionId) -> Result<bool> {
        self.files.history.flush().await?;
        let locked = self.lock(id).await?;
        if locked.distribution.state_at(now()) != DistributionState::Running {
            return Ok(false);
        }
        self.stop(locked, DistributionState::Terminated).await.map(|()| true)
    }

    async fn lock(&self, id: &DistributionId) -> Result<Locked> {
        let subject = self.get(id).await?.subject;
        let mut tx = self.files.catalog.begin().await?;
        let file = match subject {
            Subject::Ours(file) => tx.lock_file(file).await?,
            Subject::Theirs(_) => None,
        };
        let distribution = tx.lock_distribution(id).await?.ok_or_else(no_such_distribution)?;
        Ok(Locked { tx, distribution, file })
    }

    /// Stops a timer early. The file goes with it only if the sender uploaded it and no other timer runs.
    async fn stop(&self, locked: Locked, state: DistributionState) -> Result<()> {
        let Locked { mut tx, distribution, file } = locked;
        let (files, sender, now) = (&self.files, distribution.sender.clone(), now());
        files.end_distribution(&mut tx, distribution, state, now).await?;
        let Some(mut file) = file.filter(|file| file.is_available(now)) else { return tx.commit().await };

        let timers = tx.lock_open_distributions(file.id).await?;
        let last_timer = timers.iter().map(|other| other.available_until).filter(|&until| until > now).max();
        let removed = last_timer.is_none() && *sender.party() == file.uploader;
        if removed {
            files.end(&mut tx, &file, Ending::Removed { by: sender.party() }, now).await?;
        } else {
            file.expires_at = last_timer.map_or(file.own_expiry, |until| until.max(file.own_expiry));
            tx.save_terms(&file).await?;
        }
        files.commit(tx, [file.id]).await?;
        files.settle().await;
        if removed {
            files.erase_promptly(file.id).await;
        }
        Ok(())
    }
}

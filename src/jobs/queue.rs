//! Works through one lane of the durable queue.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Outage;
use crate::catalog::Claimed;
use crate::error::Result;
use crate::files::Erasure;
use crate::model::{Lane, Work};
use crate::services::Services;
use crate::system::now;

const AT_ONCE: usize = 32;
/// How soon a retry, or another node's task, is noticed.
const POLL: Duration = Duration::from_millis(250);
const MAX_BACK_OFF: Duration = Duration::from_secs(30);
const STILL_READ_PAUSE: Duration = Duration::from_secs(1);

enum Outcome {
    Done,
    NotYet(Duration),
}

pub async fn work(services: Arc<Services>, lane: Lane) {
    let (catalog, lease) = (&services.files.catalog, services.files.settings.maintenance.lease);
    let (mut queued, mut outage, mut running) = (catalog.watch_queue(), Outage::new(&lane), JoinSet::new());
    loop {
        while running.try_join_next().is_some() {}
        // Claiming costs a commit, so it waits until it can fill half of the places.
        if running.len() > AT_ONCE / 2 {
            running.join_next().await;
            continue;
        }
        let room = AT_ONCE - running.len();
        let claimed = catalog.making_room(|| catalog.claim(&lane, room as u64, now(), now() + lease)).await;
        let claimed = outage.note(claimed).unwrap_or_default();
        let drained = claimed.len() < room;
        for task in claimed {
            running.spawn(run(Arc::clone(&services), lane.clone(), task));
        }
        if drained {
            let _ = tokio::time::timeout(POLL, queued.changed()).await;
        }
    }
}

/// If the result cannot be written, the lease runs out and the task is done again.
async fn run(services: Arc<Services>, lane: Lane, task: Claimed) {
    let (catalog, lease) = (&services.files.catalog, services.files.settings.maintenance.lease);
    let keep_lease = async {
        loop {
            sleep(lease / 3).await;
            let _ = catalog.defer_task(&task, now() + lease, None).await;
        }
    };
    let outcome = tokio::select! {
        outcome = perform(&services, &lane, &task) => outcome,
        never = keep_lease => never,
    };
    let _ = match outcome {
        Ok(Outcome::Done) => catalog.finish_task(&task).await,
        Ok(Outcome::NotYet(pause)) => catalog.defer_task(&task, now() + pause, None).await,
        Err(error) => {
            if task.attempts.is_power_of_two() {
                tracing::warn!(%lane, task = task.id, attempts = task.attempts, %error, "a task failed, and will be retried");
            }
            catalog.defer_task(&task, now() + back_off(task.attempts), Some(&error)).await
        }
    };
}

/// Doubles from half a second, with jitter so that a receiver that comes back is not met by everything at once.
fn back_off(attempts: u64) -> Duration {
    (Duration::from_millis(250) * (1 << attempts.min(8))).min(MAX_BACK_OFF).mul_f64(0.75 + fastrand::f64() / 4.0)
}

async fn perform(services: &Services, lane: &Lane, task: &Claimed) -> Result<Outcome> {
    match task.work.clone()? {
        Work::Erase { file } => {
            if services.files.erase_when_unread(file).await? == Erasure::StillBeingRead {
                return Ok(Outcome::NotYet(STILL_READ_PAUSE));
            }
        }
        Work::EraseSegments { file } => services.files.erase_scaffolding(file).await?,
        Work::Withdraw { file, partner } => services.federation.withdraw(file, &partner).await?,
        Work::Webhook { body } => services.files.webhooks.deliver(lane, &task.id, body).await?,
    }
    Ok(Outcome::Done)
}

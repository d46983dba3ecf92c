//! Uploads by users and services: policy and admission, in front of the ingest routine (TS 24.282 10.2.2).

mod checks;

mod resumable;
mod turns;

use std::sync::Arc;
use std::time::Duration;

pub use self::checks::{Checks, Checksum};
pub use self::resumable::Append;
use self::turns::Turns;
use crate::base::error::{Code, Result};
use crate::base::system::{new_file_id, now};
use crate::model::policy::Allowance;
use crate::model::{Caller, File, FileId, Lifetimes, McdataId};
use crate::services::admission::{Slot, Slots};
use crate::services::files::{Expected, Files, Intake, too_large};
use crate::services::policy::Policy;
use crate::services::suspensions::Suspensions;
use crate::stores::catalog::Catalog;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Audience {
    /// A part that follows the file may yet name one.
    #[default]
    Undecided,
    OneToOne,
    Group(McdataId),
    /// Some of a group. Its policy applies, and a distribution names the readers.
    Members(McdataId),
    /// What a resumable upload remembers of that. The distribution checks the group again.
    Recipients,
}

/// What the uploader says about a file.
#[derive(Debug, Clone, Default)]
pub struct Terms {
    pub name: Option<String>,
    pub content_type: Option<String>,
    pub audience: Audience,
    pub ttl: Option<Duration>,
    pub emergency: bool,
}

impl Terms {
    /// Refuses a second, different audience: guessing could show the file to the wrong people.
    pub fn address(&mut self, audience: Audience) -> Result<()> {
        if self.audience != Audience::Undecided && self.audience != audience {
            return Err(Code::InvalidRequest.because("the request names two different audiences for the file"));
        }
        self.audience = audience;
        Ok(())
    }

    /// The terms once nothing more can be said: a file for no group is one-to-one.
    pub fn decided(mut self) -> Self {
        if self.audience == Audience::Undecided {
            self.audience = Audience::OneToOne;
        }
        self
    }
}

pub struct Uploads {
    catalog: Catalog,
    files: Arc<Files>,
    policy: Arc<Policy>,
    suspensions: Arc<Suspensions>,
    slots: Arc<Slots>,
    max_file_size: u64,
    lifetimes: Lifetimes,
    turns: Turns,
}

/// An admitted upload. It must end in [`Intake::close`].
pub struct Upload {
    pub intake: Intake,
    _slot: Slot,
}

impl Uploads {
    pub fn new(
        catalog: Catalog,
        files: Arc<Files>,
        policy: Arc<Policy>,
        suspensions: Arc<Suspensions>,
        slots: Arc<Slots>,
        max_file_size: u64,
        lifetimes: Lifetimes,
    ) -> Self {
        Self { catalog, files, policy, suspensions, slots, max_file_size, lifetimes, turns: Turns::default() }
    }

    /// The largest file that anyone may upload.
    pub const fn size_limit(&self) -> u64 {
        self.max_file_size
    }

    /// Applies `terms` to `file` if policy lets `caller` send a file of `size` on them, and returns the limit on its
    /// size.
    pub async fn vet(&self, caller: &Caller, terms: &Terms, file: &mut File, size: u64) -> Result<u64> {
        caller.require_local()?;

        let (group, allowance) = match &terms.audience {
            Audience::Undecided => (None, Default::default()),
            Audience::Recipients => (None, Allowance { restricted: true, ..Allowance::default() }),
            Audience::OneToOne => (None, self.policy.transmission(caller, None).await??),
            Audience::Group(group) => (Some(group.clone()), self.policy.transmission(caller, Some(group)).await??),
            Audience::Members(group) => (None, self.policy.transmission(caller, Some(group)).await??),
        };
        let limit = self.max_file_size.min(allowance.limits.size.unwrap_or(u64::MAX));
        if size > limit {
            return Err(too_large(limit));
        }
        file.name.clone_from(&terms.name);
        file.content_type = terms.content_type.clone().unwrap_or_else(|| File::DEFAULT_TYPE.into());
        file.group = group;
        file.restricted = allowance.restricted;
        file.emergency = terms.emergency;
        Ok(limit)
    }

    /// Makes every check that `begin` would, short of taking anything.
    pub async fn foresee(&self, caller: &Caller, terms: &Terms, size: u64) -> Result<()> {
        self.vet(caller, terms, &mut File::draft(FileId([0; 16]), caller.party().clone(), now()), size).await.map(drop)
    }

    pub async fn begin(&self, caller: &Caller, terms: &Terms, expected: Expected) -> Result<Upload> {
        self.begin_as(new_file_id()?, caller, terms, expected).await
    }

    pub async fn begin_as(&self, id: FileId, caller: &Caller, terms: &Terms, expected: Expected) -> Result<Upload> {
        let mut file = File::draft(id, caller.party().clone(), now());
        let limit = self.vet(caller, terms, &mut file, expected.at_least).await?;
        let slot = self.slots.take(caller, terms.emergency)?;
        let mut intake = self.files.begin(file, limit, expected).await?;
        intake.watch = Some(self.suspensions.watch(caller, intake.file.created_at));
        intake.flow = Some(slot.inbound(terms.emergency).of_upload(Some(expected.likely).filter(|&likely| likely > 0)));
        Ok(Upload { intake, _slot: slot })
    }

    /// Checks policy again, since both it and the terms may have changed while the file arrived.
    pub async fn publish(&self, caller: &Caller, terms: &Terms, intake: &mut Intake) -> Result<File> {
        let (terms, size) = (terms.clone().decided(), intake.file.size);
        self.vet(caller, &terms, &mut intake.file, size).await?;

        intake.publish(|now| self.lifetimes.end(now, terms.ttl)).await
    }
}

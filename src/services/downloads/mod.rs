//! The one way out: who may have a file, and its bytes for those who may, whether it is ours or a partner's.

mod availability;
mod entry;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use self::availability::{Availability, MAX_URLS, Reason};
pub use self::entry::HistoryEntry;
pub use self::transfer::Transfer;
use super::spool::SpoolReader;
use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::model::access::Intent;
use crate::model::{Caller, FileId, McdataId, Timestamp};
use crate::services::admission::{Slot, Slots};
use crate::services::events::History;
use crate::services::federation::{Federation, MAX_VERDICT, PartnerFile, Partners, Requester, Retrieved, Target};
use crate::services::files::{self, Files, Record};
use crate::services::policy::Policy;
use crate::services::suspensions::Suspensions;

pub struct Downloads {
    files: Arc<Files>,
    history: Arc<History>,
    partners: Arc<Partners>,
    federation: Arc<Federation>,
    policy: Arc<Policy>,
    suspensions: Arc<Suspensions>,
    slots: Arc<Slots>,
}

/// A file that a caller has been allowed to see. Nothing has been sent, and for a stored file nothing is held.
pub struct AuthorizedFile {
    source: Retrieved,
    /// For a partner, when its user's right to a restricted file ends.
    pub access_until: Option<Timestamp>,
    requester: Requester,
    slot: Option<Arc<Slot>>,
}

impl AuthorizedFile {
    pub fn record(&self) -> &Record {
        self.source.record()
    }
}

impl Downloads {
    pub const fn new(
        files: Arc<Files>,
        history: Arc<History>,
        partners: Arc<Partners>,
        federation: Arc<Federation>,
        policy: Arc<Policy>,
        suspensions: Arc<Suspensions>,
        slots: Arc<Slots>,
    ) -> Self {
        Self { files, history, partners, federation, policy, suspensions, slots }
    }

    /// `intent` is to read or to describe. A partner's file is retrieved only to be read.
    pub async fn authorize(
        &self,
        caller: &Caller,
        target: &Target,
        intent: Intent,
        requester: Requester,
    ) -> Result<AuthorizedFile> {
        match target {
            Target::Ours(id) => self.authorize_ours(caller, *id, intent, requester).await,
            Target::Theirs(remote) => self.authorize_theirs(caller, remote, intent, requester).await,
        }
    }

    async fn authorize_ours(
        &self,
        caller: &Caller,
        id: FileId,
        intent: Intent,
        requester: Requester,
    ) -> Result<AuthorizedFile> {
        let now = now();
        let record = self.files.available(id, now).await?;
        let until = self.policy.decide(caller, intent, &record.file, &record.grants, now).await?;
        self.require_whole(&record).await?;
        let tell = record.file.restricted && matches!(caller, Caller::Partner { .. });
        let access_until = until.filter(|_| tell).map(|until| until.min(now + MAX_VERDICT));
        Ok(AuthorizedFile { source: Retrieved::Stored(record), access_until, requester, slot: None })
    }

    /// For an admin, a file that is available or held.
    pub async fn authorize_kept(&self, admin: &Caller, id: FileId, requester: Requester) -> Result<AuthorizedFile> {
        admin.require_admin()?;
        let record =
            self.files.record(id).await?.filter(|record| record.file.origin.is_none() && record.file.is_kept(now()));
        let record = record.ok_or_else(Error::no_such_file)?;
        self.require_whole(&record).await?;
        Ok(AuthorizedFile { source: Retrieved::Stored(record), access_until: None, requester, slot: None })
    }

    async fn require_whole(&self, record: &Record) -> Result<()> {
        if record.file.damage.is_some() && !Box::pin(self.files.is_mended(record)).await {
            Err(files::damaged())
        } else {
            Ok(())
        }
    }

    async fn authorize_theirs(
        &self,
        caller: &Caller,
        remote: &PartnerFile,
        intent: Intent,
        mut requester: Requester,
    ) -> Result<AuthorizedFile> {
        // Nothing is relayed from one partner to another.
        caller.require_local()?;
        requester.user = caller.user().cloned();
        let federation = &self.federation;
        let (source, slot) = match federation.copy_of(remote).await? {
            Some(copy) => (Retrieved::Stored(copy), None),
            None if intent == Intent::Describe => {
                let record = Box::pin(federation.describe(remote, &requester)).await?;
                return Ok(AuthorizedFile {
                    source: Retrieved::Stored(record),
                    access_until: None,
                    requester,
                    slot: None,
                });
            }
            None => {
                let slot = Arc::new(self.slots.take(caller, requester.emergency)?);
                (Box::pin(federation.retrieve(remote, &requester, &slot)).await?, Some(slot))
            }
        };
        // The MCData server may learn that any file exists, as it could from the primary.
        if intent == Intent::Read || requester.user.is_some() {
            federation.admit(remote, &source.record().file, &requester).await?;
        }
        Ok(AuthorizedFile { source, access_until: None, requester, slot })
    }

    /// For a recipient of a file that is still being uploaded. The last byte waits until the file has been distributed to them.
    pub async fn follow(
        &self,
        recipient: &McdataId,
        upload: &Arc<Record>,
        spool: SpoolReader,
        is_urgent: &Arc<AtomicBool>,
    ) -> Result<Transfer> {
        self.suspensions.admit(recipient.party()).await?;
        self.policy.admit(recipient).await?;
        let authorized = AuthorizedFile {
            source: Retrieved::Stored(Arc::clone(upload)),
            access_until: None,
            requester: Requester::default(),
            slot: None,
        };
        Ok(self.accept(&Caller::User(recipient.clone()), authorized).await?.following(spool, is_urgent))
    }

    /// Takes a slot and, for a partner, records that it has the file. Fails with a retryable error if the file was
    /// restricted in the instant since it was authorized, because its headers would then be wrong.
    pub async fn accept(&self, caller: &Caller, authorized: AuthorizedFile) -> Result<Transfer> {
        let file = &authorized.source.record().file;
        let emergency = authorized.requester.emergency || file.emergency;
        let slot = match authorized.slot {
            Some(slot) => slot,
            None => Arc::new(self.slots.take_for_file(caller, authorized.requester.emergency, file.emergency)?),
        };
        if let Caller::Partner { name, .. } = caller
            && !Box::pin(self.federation.record_sending(file, name)).await?
        {
            return Err(Code::Unavailable.because("the file has just been restricted; ask again"));
        }
        Ok(Transfer::new(self, caller, authorized.source, Requester { emergency, ..authorized.requester }, slot))
    }
}

//! The one way in. Every upload and every retrieval is limited, hashed, scanned, stored and committed here.
//!
//! The row exists before the first byte and says "available" only after the last is durable. A crash in between leaves
//! a row whose lease runs out, and the sweep clears up after it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::{Stream, TryStreamExt};
use tokio_util::task::AbortOnDropHandle;

use super::{Ending, Files};
use crate::base::error::{Code, Error, Result};
use crate::base::setting::{KIB, MIB};
use crate::base::system::now;
use crate::formats::digest::{Digests, Hasher};
use crate::model::{Action, Activity, File, FileId, FileState, Task, Timestamp, Work};
use crate::services::admission::{SpaceClaim, count_reserve_use, refused};
use crate::services::disk_cache::Filling;
use crate::services::pacing::Flow;
use crate::services::scanning::Scanning;
use crate::services::suspensions::Watch;
use crate::stores::blobs::Writer;

/// A body of unknown length reserves as much again as it has sent, within these bounds.
const STEP: (u64, u64) = (64 * KIB, 64 * MIB);

/// How soon an upload asks a catalog that is away again.
const RETRY: Duration = Duration::from_millis(500);

/// What is known of a file's size before it arrives.
#[derive(Debug, Clone, Copy, Default)]
pub struct Expected {
    pub at_least: u64,
    /// Worth reserving, but not worth refusing over: a multipart body is larger than its file.
    pub likely: u64,
}

impl Expected {
    pub fn declared(length: Option<u64>) -> Self {
        Self { at_least: length.unwrap_or(0), likely: length.unwrap_or(0) }
    }
}

pub fn too_large(limit: u64) -> Error {
    refused(Code::TooLarge.because(format!("the file exceeds the limit of {limit} bytes")))
}

fn over_quota(quota: u64) -> Error {
    Code::QuotaExceeded
        .because(format!("the file does not fit in your quota of {quota} bytes; remove files or let them expire"))
}

fn swept() -> Error {
    Code::Unavailable.because("the upload was given up for dead; send it again")
}

/// A file on its way in. It must end in [`Intake::close`].
pub struct Intake {
    files: Arc<Files>,
    pub file: File,
    /// For content that comes over the link.
    pub flow: Option<Flow>,
    /// For content that a caller sends.
    pub watch: Option<Watch>,
    limit: u64,
    writer: Writer,
    space: SpaceClaim,
    multipart: Option<String>,
    /// Until the disk cache fails, or the file outgrows it.
    filling: Option<Filling>,
    scanning: Option<Scanning>,
    /// Renews the row's lease, and ends if the row has. A resumable upload has none: its row outlives any one request.
    heartbeat: Option<AbortOnDropHandle<()>>,
}

impl Files {
    /// Reserves quota and space, and writes the row. The file may not grow past `limit`.
    pub async fn begin(self: &Arc<Self>, mut file: File, limit: u64, expected: Expected) -> Result<Intake> {
        if expected.at_least > limit {
            return Err(too_large(limit));
        }
        self.ensure_headroom(&file).await?;
        let lease = self.settings.maintenance.lease;
        file.expires_at = now() + lease;
        let mut intake = self.intake(file, limit, expected.likely.min(limit));

        match intake.open(expected.likely.min(limit)).await {
            Err(error) if is_shortage(&error) && expected.at_least < expected.likely => {
                intake.open(expected.at_least).await
            }
            outcome => outcome,
        }
        .map_err(count_shortage)?;
        let (catalog, id) = (self.catalog.clone(), intake.file.id);
        intake.heartbeat = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let mut pause = lease / 3;
            loop {
                tokio::time::sleep(pause).await;
                pause = match catalog.renew_lease(id, now() + lease).await {
                    Ok(true) => lease / 3,
                    Ok(false) => return,
                    Err(_) => RETRY.min(lease / 3),
                };
            }
        })));
        Ok(intake)
    }

    /// An intake for a file whose row exists, and holds its quota.
    pub(super) fn intake(self: &Arc<Self>, mut file: File, limit: u64, expected: u64) -> Intake {
        file.size = 0;
        let (writer, space) = (self.blobs.writer(file.id, expected), self.space.claim(&file.uploader));
        let filling = self.disk_cache.begin(&file, expected).ok();
        Intake {
            files: Arc::clone(self),
            filling,
            file,
            flow: None,
            watch: None,
            limit,
            writer,
            space,
            multipart: None,
            scanning: None,
            heartbeat: None,
        }
    }

    /// Repeats a query while the catalog is away, so that a transfer is not lost. A peer waits no longer for us than we
    /// would for it.
    pub async fn patiently<T, F: Future<Output = Result<T>>>(&self, query: impl Fn() -> F) -> Result<T> {
        let started = Instant::now();
        loop {
            match query().await {
                Err(error)
                    if error.code == Code::Unavailable && started.elapsed() < self.settings.limits.stall_timeout =>
                {
                    tokio::time::sleep(RETRY).await
                }
                outcome => return outcome,
            }
        }
    }

    /// Tries `charge` against the ordinary quota and then, in an emergency, against the larger one.
    pub(super) async fn within_quota<F>(&self, file: &File, charge: impl Fn(u64) -> F) -> Result<()>
    where
        F: Future<Output = Result<bool>>,
    {
        let limits = &self.settings.limits;
        // Copies have a budget instead, which evicts and never refuses.
        let quota = if file.origin.is_some() { u64::MAX } else { limits.user_quota };
        if charge(quota).await? {
            return Ok(());
        }
        if file.emergency && charge(quota.saturating_add(limits.emergency_quota)).await? {
            count_reserve_use("quota");
            return Ok(());
        }
        Err(over_quota(quota))
    }

    /// Clears up after an upload that failed. If this fails too, the sweep does it when the lease runs out.
    pub async fn abandon(&self, id: FileId) -> Result<()> {
        let mark = async || {
            let mut tx = self.catalog.begin().await?;
            match tx.lock_file(id).await? {
                // The commit went through although its answer was lost.
                Some(file) if file.state == FileState::Available => return Ok(false),
                Some(file) if file.state == FileState::Uploading => {
                    self.end(&mut tx, &file, Ending::Abandoned, now()).await?
                }
                // It was swept, and we may have written since.
                _ => tx.enqueue([self.erase_again(id)], now()).await?,
            }
            self.commit(tx, [id]).await.map(|()| true)
        };
        if self.catalog.making_room(mark).await? { self.erase(id).await } else { Ok(()) }
    }
}

fn is_shortage(error: &Error) -> bool {
    matches!(error.code, Code::QuotaExceeded | Code::StorageFull)
}

pub(super) fn count_shortage(error: Error) -> Error {
    if is_shortage(&error) { refused(error) } else { error }
}

impl Intake {
    async fn open(&mut self, bytes: u64) -> Result<()> {
        self.space = self.files.space.claim(&self.file.uploader);
        self.space.ensure_inode(self.file.emergency)?;
        self.space.ensure(bytes, self.file.emergency)?;
        self.file.charged = bytes;
        self.files.within_quota(&self.file, |quota| self.files.catalog.begin_upload(&self.file, quota)).await
    }

    /// Holds quota and space for a file of `size` bytes.
    pub async fn reserve(&mut self, size: u64) -> Result<()> {
        self.space.ensure(size.saturating_sub(self.file.size), self.file.emergency)?;
        if size <= self.file.charged {
            return Ok(());
        }
        let (files, file) = (&self.files, &self.file);
        let charge = |quota| async move {
            files.patiently(|| files.catalog.charge_upload(file.id, size, quota)).await?.ok_or_else(swept)
        };
        files.within_quota(file, charge).await?;
        self.file.charged = size;
        Ok(())
    }

    /// Streams the content into the store, hashing it on the way, and returns its digests.
    /// `claims` say which are needed.
    pub async fn receive(&mut self, content: impl Stream<Item = Result<Bytes>>, claims: &[Digests]) -> Result<Digests> {
        self.receive_until(content, claims, std::future::pending()).await
    }

    /// The same, unless `interruption` comes while it waits for the content or for its turn on the link.
    pub async fn receive_until(
        &mut self,
        content: impl Stream<Item = Result<Bytes>>,
        claims: &[Digests],
        interruption: impl Future<Output = Error>,
    ) -> Result<Digests> {
        let mut content = pin!(content);
        let mut interruption = pin!(interruption);
        let mut unpaid = None;
        let mut hasher = Hasher::for_claims(claims);
        if let Some(scanner) = &self.files.scanner {
            self.scanning = Some(scanner.begin(self.file.emergency).await?);
        }
        while let Some(chunk) = self.next_chunk(unpaid, &mut content, &mut interruption).await? {
            let length = chunk.len() as u64;
            let size = self.file.size + length;
            if size > self.limit {
                return Err(too_large(self.limit));
            }
            if size > self.file.charged {
                match self.reserve(self.limit.min(size + size.clamp(STEP.0, STEP.1))).await {
                    Err(error) if is_shortage(&error) => self.reserve(size).await.map_err(count_shortage)?,
                    outcome => outcome?,
                }
            }
            hasher.update(&chunk);
            if let Some(scanning) = &mut self.scanning {
                scanning.feed(&chunk, self.file.emergency).await?;
            }
            if let Some(upload) = self.writer.prepare(chunk.len()).await? {
                self.multipart = Some(upload.clone());
                let (files, id) = (&self.files, self.file.id);
                files.patiently(|| files.catalog.add_multipart(id, upload.clone())).await?;
            }
            let caching = OptionFuture::from(self.filling.as_mut().map(|filling| filling.append(chunk.clone())));
            let (written, is_cached) = tokio::join!(self.writer.write(chunk), caching);
            self.filling.take_if(|_| is_cached != Some(true));
            written?;
            self.space.written(length);
            self.file.size = size;
            unpaid = Some(length);
        }
        let digests = hasher.finish();
        self.file.sha256 = digests.sha256;
        Ok(digests)
    }

    /// Waits until the pacer has allowed for the `unpaid` bytes of the last chunk, and then for the next chunk.
    async fn next_chunk(
        &mut self,
        unpaid: Option<u64>,
        content: &mut (impl Stream<Item = Result<Bytes>> + Unpin),
        interruption: impl Future<Output = Error>,
    ) -> Result<Option<Bytes>> {
        let next = async {
            if let Some((flow, length)) = self.flow.as_mut().zip(unpaid) {
                flow.pay(length).await;
            }
            content.try_next().await
        };
        tokio::select! {
            biased;
            error = interruption => Err(error),
            Some(_) = OptionFuture::from(self.heartbeat.as_mut()) => Err(swept()),
            Some(error) = OptionFuture::from(self.watch.as_ref().map(Watch::stopped)) => Err(error),
            next = next => next,
        }
    }

    /// Makes the bytes durable, then the row. `expiry` is given the moment at which the file becomes available.
    pub async fn publish(&mut self, expiry: impl FnOnce(Timestamp) -> Timestamp) -> Result<File> {
        self.file.scan = self.files.judge(&self.file, self.scanning.take()).await?;
        self.writer.finish().await?;
        if let Some(watch) = &self.watch {
            self.files.patiently(|| watch.confirm()).await?;
        }
        let (files, file, now) = (&self.files, &mut self.file, now());
        file.state = FileState::Available;
        file.expires_at = expiry(now);
        file.own_expiry = file.expires_at;
        let (mut activity, mut tasks) = (None, Vec::new());
        if file.origin.is_none() {
            file.created_at = now;
            activity = Some(Activity {
                emergency: file.emergency,
                ..Activity::by(&file.uploader, Action::Uploaded, file.id.into())
            });
            tasks = files.webhooks.file_event(Action::Uploaded, file, now);
        }
        if self.heartbeat.is_none() {
            tasks.push(Task::storage(Work::EraseSegments { file: file.id }, now));
        }
        let (file, tries) = (&*file, AtomicU32::new(0));
        let publish = async || {
            let is_repeat = tries.fetch_add(1, Ordering::Relaxed) > 0;
            // An earlier try may have gone through although its answer was lost.
            Ok(files.catalog.publish(file, activity.as_ref(), &tasks, now).await?
                || (is_repeat && files.catalog.confirm_available(file.id).await?))
        };
        let published = files.patiently(publish).await;
        files.records.forget(file.id);
        if !published? {
            return Err(swept());
        }
        self.space.keep(file.id);
        self.filling.take().into_iter().for_each(Filling::finish);
        if let Some(upload) = self.multipart.take() {
            // Tidiness only: erasing the file forgets it too.
            let _ = files.catalog.forget_multipart(file.id, upload).await;
        }
        Ok(file.clone())
    }

    /// Passes `outcome` on. If it is a failure, nothing of the file is left behind.
    pub async fn close<T>(mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            self.writer.abandon().await;
            if let Some(upload) = &self.multipart {
                // The catalog may be away, or may never have heard of it.
                let _ = self.files.blobs.abort_multipart(self.file.id, upload).await;
            }
            if self.heartbeat.take().is_some()
                && let Err(error) = self.files.abandon(self.file.id).await
            {
                tracing::warn!(file = %self.file.id, %error, "a failed upload is left for the sweep");
            }
        }
        outcome
    }
}

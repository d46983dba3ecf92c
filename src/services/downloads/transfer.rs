//! One running download.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;

use super::Downloads;
use super::entry::HistoryEntry;
use crate::base::error::{Error, Result};
use crate::base::metrics::METRICS;
use crate::base::system::now;
use crate::model::{Activity, Caller, File, FileState};
use crate::services::admission::Slot;
use crate::services::federation::{ArrivingPieces, Requester, Retrieved};
use crate::services::files::{self, Files, Pieces, Reading};
use crate::services::pacing::Flow;
use crate::services::spool::SpoolReader;
use crate::services::suspensions::Watch;

enum PieceSource {
    Stored(Pieces),
    Arriving(Box<ArrivingPieces>),
    /// An upload of ours. Its spool is given up when the file is stored and distributed.
    Uploading(SpoolReader),
}

pub struct Transfer {
    files: Arc<Files>,
    entry: HistoryEntry,
    size: Option<u64>,
    source: PieceSource,
    /// Read and not yet handed over.
    ahead: Bytes,
    has_sent_the_end: bool,

    reading: Option<Reading>,
    watch: Watch,
    is_for_admin: bool,
    flow: Flow,
    slot: Arc<Slot>,
}

impl Transfer {
    pub(super) fn new(
        Downloads { files, history, suspensions, .. }: &Downloads,
        caller: &Caller,
        source: Retrieved,
        requester: Requester,
        slot: Arc<Slot>,
    ) -> Self {
        let (record, started_at) = (source.record(), now());
        let file = &record.file;
        Self {
            files: Arc::clone(files),
            entry: HistoryEntry::new(
                Arc::clone(history),
                Arc::clone(record),
                Activity::read_by(caller, file.subject(), requester.emergency),
                started_at,
            ),
            size: record.representation().size,
            ahead: Bytes::new(),
            has_sent_the_end: false,

            reading: None,
            watch: suspensions.watch(caller, started_at),
            is_for_admin: matches!(caller, Caller::Admin(_)),
            flow: slot.outbound(requester.emergency),
            source: match &source {
                Retrieved::Stored(_) => PieceSource::Stored(files.pieces(record, started_at)),
                Retrieved::Arriving(arrival) => {
                    let inbound = slot.inbound(requester.emergency);
                    PieceSource::Arriving(Box::new(ArrivingPieces::new(Arc::clone(arrival), requester, inbound)))
                }
            },
            slot,
        }
    }

    /// The next piece of `span`, which it shortens. If the size is unknown, the span is emptied at the file's end.
    /// It has at most `most` bytes. Removal is checked between pieces.
    pub async fn next(&mut self, span: &mut Range<u64>, most: u64) -> Result<Bytes> {
        let most = most.min(self.flow.allowance(span.end - span.start).await);
        if self.entry.tally.requests > 0 {
            self.check().await?;
            self.entry.tally.last_at = now();
        }
        if matches!(self.source, PieceSource::Uploading(_)) {
            Box::pin(self.follow_upload(span, most)).await?;
        }
        if self.ahead.is_empty() {
            self.ahead = match &mut self.source {
                PieceSource::Uploading(_) => Bytes::new(),
                PieceSource::Stored(pieces) => self.files.piece(pieces, span.clone(), most, &self.slot.user).await?,
                PieceSource::Arriving(pieces) => {
                    Box::pin(unless_suspended(&self.files, &self.watch, pieces.piece(span.clone()))).await?
                }
            };
        }
        let length = self.ahead.len().min(most as usize);
        let piece =
            if length == self.ahead.len() { std::mem::take(&mut self.ahead) } else { self.ahead.split_to(length) };
        span.start += length as u64;
        if piece.is_empty() {
            span.end = span.start;
        }
        self.has_sent_the_end |= self.size.map_or(piece.is_empty(), |size| span.start == size);
        self.entry.tally.requests = 1;
        if !span.is_empty() && self.reading.is_none() {
            self.reading = Some(self.files.reading(self.entry.record.file.id));
        }
        METRICS.sent_bytes.inc_by(length as u64);
        self.flow.spend(length as u64);
        Ok(piece)
    }

    pub(super) fn following(mut self, spool: SpoolReader, is_urgent: &Arc<AtomicBool>) -> Self {
        self.flow.follow(is_urgent);
        Self { source: PieceSource::Uploading(spool), ..self }
    }

    /// Reads ahead from the spool, or moves on to the stored file if its distribution includes this reader.
    async fn follow_upload(&mut self, span: &mut Range<u64>, most: u64) -> Result<()> {
        let PieceSource::Uploading(spool) = &mut self.source else { return Ok(()) };
        if let Some(piece) = unless_suspended(&self.files, &self.watch, spool.piece(span.start..u64::MAX, most)).await?
        {
            self.ahead = piece;
            return Ok(());
        }
        let record = self.files.available(self.entry.record.file.id, now()).await?;
        if !record.grants.contains_key(&self.slot.user) {
            return Err(Error::no_such_file());
        }
        (self.source, self.size, span.end) =
            (PieceSource::Stored(self.files.pieces(&record, now())), Some(record.file.size), record.file.size);
        (self.entry.record, self.entry.tally.last_at) = (record, now());
        Ok(())
    }

    pub const fn is_emergency(&self) -> bool {
        self.flow.emergency
    }

    /// Ends the transfer. If it included the file's end, the entry is returned, to be confirmed once that has arrived.
    pub fn finish(self) -> Option<HistoryEntry> {
        self.has_sent_the_end.then_some(self.entry)
    }

    /// Removal, damage and suspension abort a download; expiry lets it finish. While the catalog is away it waits.
    async fn check(&mut self) -> Result<()> {
        let (files, watch, id) = (&self.files, &self.watch, self.entry.record.file.id);
        let look = || async {
            watch.confirm().await?;
            files.record(id).await
        };
        if matches!(self.source, PieceSource::Uploading(_)) {
            return Ok(());
        }
        let may_go_on = |file: &File| {
            !matches!(file.state, FileState::Removed | FileState::Abandoned)
                || (self.is_for_admin && file.hold.is_some())
        };
        match files.patiently(look).await? {
            Some(record) if record.file.damage.is_some() => return Err(files::damaged()),
            Some(record) if may_go_on(&record.file) => self.entry.record = record,
            _ => return Err(Error::no_such_file()),
        }
        Ok(())
    }
}

/// Waits for a piece that has yet to arrive. Its reader may be suspended in the meantime.
async fn unless_suspended<T>(files: &Files, watch: &Watch, piece: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        piece = piece => files.patiently(|| watch.confirm()).await.and(piece),
        error = watch.stopped() => Err(error),
    }
}

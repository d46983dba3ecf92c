//! Asks a server for the documents of one name. Each that cannot be had leaves its last good copy in force.
//!
//! The standard numbers a user's profiles from 0 to 255 and gives no list of them (TS 24.484 10.3.1A). So the likely
//! indices are asked for first, and the others are searched only if they could change the answer.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{Stream, StreamExt};
use tokio::time::timeout;

use super::document::{ByIndex, Collection, Document};
use super::server::{MAIN_INDEX, Name};
use super::{HEAD_START, Xcap};
use crate::base::error::{Code, Error, Result};
use crate::stores::catalog::FetchedDocument;

/// Most users' profiles have one of these indices, so every poll asks for them.
const USUAL: RangeInclusive<u8> = 0..=1;
/// How many of the other indices each poll tries, in turn.
const TRIED_IN_TURN: usize = 2;
const SEARCH_TIMEOUT: Duration = Duration::from_secs(15);

/// An index, and what the server said of it. `None` is "not modified".
type Answer = (u8, Result<Option<FetchedDocument>>);

struct Change {
    index: u8,
    fetched: FetchedDocument,
    document: Arc<Document>,
}

impl Change {
    const fn is_removal(&self) -> bool {
        self.fetched.body.is_none()
    }
}

pub struct Renewal<'a> {
    xcap: &'a Xcap,
    name: &'a Name,
    known: Option<&'a Arc<Collection>>,
    changes: Vec<Change>,
    /// Why a document could not be fetched.
    failure: Option<Error>,
    /// Why one could not be read.
    defect: Option<Error>,
    /// A 403 for a document that we have never seen. Some servers answer so for what they do not have.
    refusal: Option<Error>,
    /// The indices that got a 404.
    missing: Vec<u8>,
}

impl<'a> Renewal<'a> {
    pub const fn new(xcap: &'a Xcap, name: &'a Name, known: Option<&'a Arc<Collection>>) -> Self {
        Self { xcap, name, known, changes: Vec::new(), failure: None, defect: None, refusal: None, missing: Vec::new() }
    }

    /// Returns what holds now, and what went wrong. Of a guess that was wrong nothing is kept.
    pub async fn run(mut self, is_a_guess: bool) -> (Option<Arc<Collection>>, Option<Error>) {
        let polls = self.known.map_or(0, |known| known.polls.load(Relaxed));
        let (likely, others) = self.indices(polls);
        self.ask_for(likely).await;
        let has_likely = self.failure.is_none();
        // A profile that has gone may have moved to another index.
        let mut is_searched = self.known.is_some_and(|known| known.is_searched) && !self.has_lost_one();
        if !is_searched && has_likely && !self.found().is_decided() {
            is_searched = self.search_in_turn(others, if polls == 0 { HEAD_START } else { Duration::ZERO }).await;
        }

        let found = self.found();
        let fault = self.fault();
        // With no earlier answer to go by, what is missing may be the strictest. Only a failed search is excused.
        let is_disabled = found.content.profile().is_some_and(|profile| !profile.enabled);
        let is_enough = found.is_decided() || is_disabled || (has_likely && self.defect.is_none() && !found.is_empty());
        let is_worthless = if fault.is_some() { !is_enough } else { is_a_guess && found.is_empty() };
        if self.known.is_none() && is_worthless {
            return (None, fault);
        }
        // A profile that may have moved to where we cannot read it stays, unless its user has no more rights without it.
        if !is_searched && !found.is_decided() && self.removals_widen(&found) {
            self.changes.retain(|change| !change.is_removal());
        }
        self.keep_changes().await;
        let renewed = Collection::new(self.with_changes(|_| true), is_searched);
        renewed.polls.store(polls.wrapping_add(1), Relaxed);
        (Some(renewed), fault)
    }

    fn fault(&self) -> Option<Error> {
        // A server that was set up for release b032874 may let us see only the main index.
        let refusal = self.refusal.as_ref().filter(|_| self.missing != [MAIN_INDEX] && self.found().is_empty());
        self.failure.as_ref().or(self.defect.as_ref()).or(refusal).cloned()
    }

    fn removals_widen(&self, found: &Collection) -> bool {
        match (found.content.profile(), self.found_without_removals().content.profile()) {
            (Some(after), Some(before)) => !after.is_within(before),
            (None, Some(_)) => !self.xcap.require_profile,
            // Nothing says that the name has no document until every index has been tried.
            (_, None) => true,
        }
    }

    fn knew(&self, index: u8) -> bool {
        self.known.is_some_and(|known| known.has(index))
    }

    fn has_lost_one(&self) -> bool {
        self.changes.iter().any(|change| change.is_removal() && self.knew(change.index))
    }

    /// Those to ask for first, and the rest.
    fn indices(&self, polls: usize) -> (Vec<u8>, Vec<u8>) {
        let (mut likely, mut others): (Vec<u8>, Vec<u8>) =
            self.xcap.servers.indices(self.name).partition(|index| USUAL.contains(index) || self.knew(*index));
        if polls > 0 && !others.is_empty() {
            let first = polls % others.len().div_ceil(TRIED_IN_TURN) * TRIED_IN_TURN;
            likely.extend(others.drain(first..others.len().min(first + TRIED_IN_TURN)));
        }
        (likely, others)
    }

    /// If that is slow, requests go by what was known. A stored `Status` of false counts at once.
    async fn ask_for(&mut self, indices: Vec<u8>) {
        let Self { xcap, name, known, .. } = *self;
        let ask = async |index| {
            let Some(known) = known else { return (index, xcap.servers.get_with_retries(name, index).await) };
            let etag = known.documents.get(&index).and_then(|document| document.etag.as_deref());
            (index, xcap.servers.get(name, index, etag).await)
        };
        let asking = self.take_all(indices.into_iter().map(ask).collect::<FuturesUnordered<_>>());
        let is_disabled = known.and_then(|known| known.content.profile()).is_some_and(|profile| !profile.enabled);
        xcap.standing_in(name, known, if is_disabled { Duration::ZERO } else { HEAD_START }, asking).await;
    }

    /// Returns whether every index has been read. A user who has a usable profile can do without that for now, so
    /// only one such user is searched at a time, and the others give up after `max_wait`.
    async fn search_in_turn(&mut self, indices: Vec<u8>, max_wait: Duration) -> bool {
        let xcap = self.xcap;
        let is_usable = self.found().content.profile().is_some_and(|profile| profile.enabled);
        let turn = (is_usable && !self.has_lost_one()).then(|| timeout(max_wait, xcap.optional_search.lock()));
        let Ok(_turn) = OptionFuture::from(turn).await.transpose() else { return false };
        self.search(indices).await;
        self.fault().is_none()
    }

    /// If it is slow, requests go by what has been found so far.
    async fn search(&mut self, indices: Vec<u8>) {
        let Self { xcap, name, known, .. } = *self;
        let ask = async |index| {
            let _turn = xcap.searches.acquire().await;
            (index, xcap.servers.get_with_retries(name, index).await)
        };
        let so_far = self.found_without_removals();
        // If the last search ended badly, what this one has found so far is known not to be enough.
        let has_failed = xcap.misses.peek(name).is_some_and(|miss| miss.failure.is_some());
        let is_usable = known.is_some() || (self.defect.is_none() && !has_failed && !so_far.is_empty());
        let so_far = is_usable.then_some(so_far);
        let searching = self.take_all(indices.into_iter().map(ask).collect::<FuturesUnordered<_>>());
        let searching = xcap.standing_in(name, so_far.as_ref(), HEAD_START, searching);
        if timeout(SEARCH_TIMEOUT, searching).await.is_err() {
            self.failure = Some(Code::UpstreamTimeout.because("the search for a user's profiles took too long"));
        }
    }

    async fn take_all(&mut self, mut answers: impl Stream<Item = Answer> + Unpin) {
        let name = self.name;
        while let Some((index, answer)) = answers.next().await {
            let located = |error: Error| match name {
                Name::User(_) => Error { detail: format!("index {index}, {}", error.detail).into(), ..error },
                _ => error,
            };
            if matches!(answer, Ok(Some(FetchedDocument { body: None, .. }))) {
                self.missing.push(index);
            }
            match answer {
                Ok(Some(fetched)) if self.is_news(index, &fetched) => {
                    match Document::read(name, &fetched, self.xcap.max_file_size).await {
                        Ok(document) => self.changes.push(Change { index, fetched, document }),
                        Err(error) => self.defect = Some(located(error)),
                    }
                }
                Ok(_) => {}
                Err(error) if error.code == Code::Forbidden && !self.knew(index) => self.refusal = Some(error),
                Err(error) => self.failure = Some(located(error)),
            }
        }
    }

    /// That a name has no document at all is recorded at its main index.
    fn is_news(&self, index: u8, fetched: &FetchedDocument) -> bool {
        match self.known.and_then(|known| known.documents.get(&index)) {
            Some(document) => !document.is_same_as(fetched),
            None => fetched.body.is_some() || index == MAIN_INDEX,
        }
    }

    /// What was known, with those of the changes that are `wanted`.
    fn with_changes(&self, wanted: fn(&Change) -> bool) -> ByIndex {
        let mut documents = self.known.map(|known| known.documents.clone()).unwrap_or_default();
        let changes = self.changes.iter().filter(|change| wanted(change));
        documents.extend(changes.map(|change| (change.index, Arc::clone(&change.document))));
        documents
    }

    /// What the server has, as far as it has told us.
    fn found(&self) -> Arc<Collection> {
        Collection::new(self.with_changes(|_| true), false)
    }

    fn found_without_removals(&self) -> Arc<Collection> {
        Collection::new(self.with_changes(|change| !change.is_removal()), false)
    }

    /// Stores the changes. Removals go last, so that the catalog always has a profile that has moved.
    async fn keep_changes(&mut self) {
        self.changes.sort_by_key(Change::is_removal);
        for Change { index, fetched, document } in &mut self.changes {
            let source = self.name.source(*index);
            document.remarks.warnings.iter().for_each(|warning| tracing::warn!("{source}: {warning}"));
            if let Some(catalog) = &self.xcap.catalog
                && catalog.keep_policy_document(self.name.key(*index), fetched).await.is_err()
            {
                *document = document.outdated().into();
            }
        }
    }
}

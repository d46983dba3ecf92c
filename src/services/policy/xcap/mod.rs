//! Documents from the network's own servers: fetched when first needed, polled while in use, and kept through an outage.

mod document;
mod guesses;
mod renewal;
mod server;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use self::document::Content;
use self::document::{Collection, Document};
use self::guesses::Guesses;
use self::renewal::Renewal;
use self::server::Servers;
pub use self::server::{Name, Settings};
use crate::base::error::{Code, Error, Result};
use crate::base::metrics::{METRICS, level};
use crate::base::setting::{DAY, MIB};
use crate::base::system::now;
use crate::formats::policy_documents::Remarks;
use crate::model::{Party, Timestamp};
use crate::stores::catalog::Catalog;
use crate::stores::outbound::Outbound;

const CACHE_BYTES: u64 = 128 * MIB;
const MISSES: usize = 16_384;
/// A document is polled until it has gone unused for this long. Its next user then waits for the server again.
const IN_USE: Duration = Duration::from_secs(DAY.as_secs() / 2);
/// How long the server has to improve on what is already known, before that is used.
const HEAD_START: Duration = Duration::from_millis(500);
/// How long a failure answers for others.
const FAILURE_MEMORY: Duration = Duration::from_secs(1);
/// For each server's polls, and for the profiles of users who have just turned up. Together they leave calls for requests.
const IN_THE_BACKGROUND: usize = 8;
/// The requests that all searches for profiles may make at once. They too leave calls for others.
const SEARCH_CALLS: usize = 16;

#[derive(Clone)]
struct BySize;

impl Weighter<Name, Arc<Collection>> for BySize {
    fn weight(&self, _: &Name, collection: &Arc<Collection>) -> u64 {
        512 + match &collection.content {
            Content::Group(group) => 128 * group.members.len(),
            _ => collection.documents.values().map(|document| document.bytes / 4).sum(),
        } as u64
    }
}

/// A name that a caller chose and the server does not know, or one of which nothing could be learnt.
#[derive(Clone)]
struct Miss {
    at: Instant,
    failure: Option<Error>,
}

type Fetch = Shared<BoxFuture<'static, Result<Content>>>;

pub struct Xcap {
    servers: Servers,
    pub refresh: Duration,
    max_file_size: u64,
    /// Whether a user who has no profile is refused.
    require_profile: bool,
    /// `check` has none.
    pub catalog: Option<Catalog>,
    documents: Cache<Name, Arc<Collection>, BySize>,
    /// Apart, so that no number of them can push a document out.
    misses: Cache<Name, Miss>,
    fetches: Mutex<HashMap<Name, Fetch>>,
    guesses: Guesses,
    polls: [Arc<Semaphore>; 2],
    newcomers: Arc<Semaphore>,
    searches: Semaphore,
    /// Held during a search that could be left to a later poll.
    optional_search: tokio::sync::Mutex<()>,
}

impl Xcap {
    pub fn new(
        settings: &Settings,
        outbound: &Outbound,
        max_file_size: u64,
        require_profile: bool,
    ) -> anyhow::Result<Self> {
        let places = || Arc::new(Semaphore::new(IN_THE_BACKGROUND));
        // Each shard must have room for the largest group.
        let options =
            OptionsBuilder::new().weight_capacity(CACHE_BYTES).estimated_items_capacity(4096).shards(2).build()?;
        Ok(Self {
            servers: Servers::new(settings, outbound)?,
            refresh: settings.refresh,
            max_file_size,
            require_profile,
            catalog: None,
            documents: Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default()),
            misses: Cache::new(MISSES),
            fetches: Mutex::default(),
            guesses: Guesses::default(),
            polls: [places(), places()],
            newcomers: places(),
            searches: Semaphore::new(SEARCH_CALLS),
            optional_search: tokio::sync::Mutex::default(),
        })
    }

    /// The profiles are at the server that has the service configuration.
    pub fn has_profiles(&self) -> bool {
        self.servers.could_have(&Name::Service)
    }

    /// `None` if the server must be asked first.
    pub fn at_hand(&self, name: &Name) -> Option<Result<Content>> {
        if let Some(document) = self.documents.get(name) {
            document.used_at.store(now().seconds(), Relaxed);
            return Some(Ok(document.content.clone()));
        }
        if !self.servers.could_have(name) {
            return Some(Ok(Content::Absent));
        }
        match self.misses.get(name)? {
            Miss { at, failure: None } => (at.elapsed() < self.refresh).then_some(Ok(Content::Absent)),
            Miss { at, failure: Some(error) } => {
                (at.elapsed() < FAILURE_MEMORY).then(|| Err(unavailable(name, &error)))
            }
        }
    }

    /// `guesser` is whoever chose the name, unless it is their own.
    pub async fn get(self: &Arc<Self>, name: Name, guesser: Option<&Party>) -> Result<Content> {
        if let Some(known) = self.at_hand(&name) {
            return known;
        }
        let mut fetch = self.start(name.clone(), guesser.cloned(), None)?;
        loop {
            if let Some(known) =
                tokio::time::timeout(HEAD_START / 4, &mut fetch).await.ok().or_else(|| self.at_hand(&name))
            {
                return known;
            }
        }
    }

    /// Starts to fetch a document that nobody is going to wait for.
    pub fn foresee(self: &Arc<Self>, name: Name) {
        let has_just_failed = self.misses.get(&name).is_some_and(|miss| miss.at.elapsed() < self.refresh);
        if let (false, Ok(place)) = (has_just_failed, Arc::clone(&self.newcomers).try_acquire_owned()) {
            drop(self.start(name, None, Some(place)));
        }
    }

    /// However many ask, there is one request, and it outlives them.
    fn start(
        self: &Arc<Self>,
        name: Name,
        guesser: Option<Party>,
        place: Option<OwnedSemaphorePermit>,
    ) -> Result<Fetch> {
        let mut fetches = self.fetches.lock();
        if let Some(running) = fetches.get(&name) {
            return Ok(running.clone());
        }
        guesser.iter().try_for_each(|guesser| self.guesses.take(guesser))?;
        let (xcap, key) = (Arc::clone(self), name.clone());
        let task = tokio::spawn(async move {
            let outcome = xcap.renew(&name, guesser.is_some()).await;
            guesser
                .filter(|_| !matches!(outcome, Ok(Content::Absent) | Err(_)))
                .iter()
                .for_each(|guesser| xcap.guesses.give_back(guesser));
            xcap.fetches.lock().remove(&name);
            drop(place);
            outcome
        });
        Ok(fetches.entry(key).or_insert(async { task.await? }.boxed().shared()).clone())
    }

    async fn renew(&self, name: &Name, is_a_guess: bool) -> Result<Content> {
        let asked_at = Instant::now();
        let known = match self.documents.peek(name) {
            None => self.with_stored(name, None).await,
            known => known,
        };
        let (mut renewed, fault) = Renewal::new(self, name, known.as_ref()).run(is_a_guess).await;
        if fault.is_some() {
            // Another node may still be reaching the server.
            renewed = self.with_stored(name, renewed).await;
        }
        let Some(renewed) = renewed else {
            // What has stood in meanwhile was not enough after all.
            self.documents.remove(name);
            // That there is no such document is a last good answer too.
            let failure = fault.filter(|_| self.misses.peek(name).is_none_or(|miss| miss.failure.is_some()));
            self.misses.insert(name.clone(), Miss { at: Instant::now(), failure: failure.clone() });
            return failure.map_or(Ok(Content::Absent), |error| Err(unavailable(name, &error)));
        };
        *renewed.checked.lock() = (asked_at, fault);
        self.misses.remove(name);
        self.put_in_force(name, &renewed);
        Ok(renewed.content.clone())
    }

    fn put_in_force(&self, name: &Name, collection: &Arc<Collection>) {
        let used_at = self.documents.peek(name).map_or(now().seconds(), |earlier| earlier.used_at.load(Relaxed));
        collection.used_at.fetch_max(used_at, Relaxed);
        self.documents.insert(name.clone(), Arc::clone(collection));
    }

    /// Runs `work`. If that takes longer than `head_start`, requests go by `stand_in` meanwhile.
    async fn standing_in(
        &self,
        name: &Name,
        stand_in: Option<&Arc<Collection>>,
        head_start: Duration,
        work: impl Future<Output = ()>,
    ) {
        let mut work = pin!(work);
        if tokio::time::timeout(head_start, &mut work).await.is_err() {
            stand_in.into_iter().for_each(|stand_in| self.put_in_force(name, stand_in));
            work.await;
        }
    }

    /// What is known, and in its place whatever the catalog has that is newer.
    async fn with_stored(&self, name: &Name, known: Option<Arc<Collection>>) -> Option<Arc<Collection>> {
        let Some(catalog) = &self.catalog else { return known };
        let mut documents = known.as_ref().map(|known| known.documents.clone()).unwrap_or_default();
        let newest = documents.values().map(|document| document.fetched_at).max().unwrap_or(Timestamp::MIN);
        let indices: HashMap<String, u8> = self.servers.indices(name).map(|index| (name.key(index), index)).collect();
        let stored = catalog.policy_documents(indices.keys(), newest).await.unwrap_or_default();
        if stored.is_empty() {
            return known;
        }
        for (key, fetched) in stored {
            // Without one of a user's profiles, another might allow what that one forbids.
            let Ok(document) = Document::read(name, &fetched, self.max_file_size).await else { return known };
            documents.extend(indices.get(&key).map(|index| (*index, document)));
        }
        Some(Collection::new(documents, false))
    }

    /// The job that polls one server. It asks a little before `refresh` is up, so that the answer is there by then.
    pub async fn poll(self: &Arc<Self>, server: usize) -> Result<()> {
        for (name, document) in self.documents.iter().filter(|(name, _)| name.server() == server).collect::<Vec<_>>() {
            if Timestamp::from_seconds(document.used_at.load(Relaxed)) + IN_USE < now() {
                self.documents.remove(&name);
            } else if document.checked.lock().0.elapsed() >= self.refresh.mul_f64(0.7) {
                drop(self.start(name, None, Arc::clone(&self.polls[server]).acquire_owned().await.ok()));
            }
        }
        let faults = self.faults();
        METRICS.xcap_faults.set(level(faults.len()));
        faults
            .into_iter()
            .find(|(name, _)| name.server() == server)
            .map_or(Ok(()), |(name, error)| Err(unavailable(&name, &error)))
    }

    /// The documents that could not be fetched or read when that was last tried.
    pub fn faults(&self) -> Vec<(Name, Error)> {
        let stale =
            self.documents.iter().filter_map(|(name, document)| Some((name, document.checked.lock().1.clone()?)));
        let unknown = self
            .misses
            .iter()
            .filter(|(_, miss)| miss.at.elapsed() < self.refresh)
            .filter_map(|(name, miss)| Some((name, miss.failure?)));
        stale.chain(unknown).collect()
    }

    pub fn contents(&self) -> Vec<Content> {
        self.documents.iter().map(|(_, document)| document.content.clone()).collect()
    }

    /// The documents whose remarks are `wanted`, each with its source, and sorted by that.
    pub fn documents_with(&self, wanted: fn(&Remarks) -> bool) -> Vec<(String, Arc<Document>)> {
        let mut found = Vec::new();
        for (name, collection) in self.documents.iter() {
            let documents = collection.documents.iter().filter(|(_, document)| wanted(&document.remarks));
            found.extend(documents.map(|(index, document)| (name.source(*index), Arc::clone(document))));
        }
        found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        found
    }

    /// For `check`: whether each server answers, and takes our token. Returns the warnings.
    pub async fn probe(self: &Arc<Self>) -> Result<Vec<String>> {
        let nobody = "sip:mcdata-cs-check@example.invalid".parse().map_err(Error::internal)?;
        self.get(Name::Group(nobody), None).await?;
        let is_missing =
            matches!(self.get(Name::Service, None).await?, Content::Absent) && self.servers.could_have(&Name::Service);
        let missing = "policy.xcap: the server has no service configuration, so it limits nothing; check config_url and service_path";
        Ok(is_missing.then(|| missing.into()).into_iter().collect())
    }
}

fn unavailable(name: &Name, cause: &Error) -> Error {
    Code::Unavailable.because(format!("the {name} cannot be fetched")).caused_by(cause)
}

//! Documents from the network's own servers: fetched when first needed, polled while in use, and kept through an outage.

mod document;
mod guesses;
mod profiles;
mod server;

use std::collections::HashMap;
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
use self::document::Document;
use self::guesses::Guesses;
use self::server::Servers;
pub use self::server::{Name, Settings};
use crate::base::error::{Code, Error, Result};
use crate::base::metrics::{METRICS, level};
use crate::base::setting::{DAY, MIB};
use crate::base::system::now;
use crate::formats::digest::sha256;
use crate::model::{Party, Timestamp};
use crate::stores::catalog::{Catalog, FetchedDocument};
use crate::stores::outbound::Outbound;

const CACHE_BYTES: u64 = 128 * MIB;
const MISSES: usize = 16_384;
/// A document is polled until it has gone unused for this long. Its next user then waits for the server again.
const IN_USE: Duration = Duration::from_secs(DAY.as_secs() / 2);
/// How long the server has to improve on a stored document, before that is used.
const HEAD_START: Duration = Duration::from_millis(500);
/// How long a failure answers for others.
const FAILURE_MEMORY: Duration = Duration::from_secs(1);
/// For each server's polls, and for the profiles of users who have just turned up. Together they leave calls for requests.
const IN_THE_BACKGROUND: usize = 8;

#[derive(Clone)]
struct BySize;

impl Weighter<Name, Arc<Document>> for BySize {
    fn weight(&self, _: &Name, document: &Arc<Document>) -> u64 {
        512 + match &document.reading.content {
            Content::Group(group) => 128 * group.members.len(),
            _ => document.bytes / 4,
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
    /// `check` has none.
    pub catalog: Option<Catalog>,
    documents: Cache<Name, Arc<Document>, BySize>,
    /// Apart, so that no number of them can push a document out.
    misses: Cache<Name, Miss>,
    fetches: Mutex<HashMap<Name, Fetch>>,
    guesses: Guesses,
    polls: [Arc<Semaphore>; 2],
    newcomers: Arc<Semaphore>,
}

impl Xcap {
    pub fn new(settings: &Settings, outbound: &Outbound, max_file_size: u64) -> anyhow::Result<Self> {
        let places = || Arc::new(Semaphore::new(IN_THE_BACKGROUND));
        // Each shard must have room for the largest group.
        let options =
            OptionsBuilder::new().weight_capacity(CACHE_BYTES).estimated_items_capacity(4096).shards(2).build()?;
        Ok(Self {
            servers: Servers::new(settings, outbound)?,
            refresh: settings.refresh,
            max_file_size,
            catalog: None,
            documents: Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default()),
            misses: Cache::new(MISSES),
            fetches: Mutex::default(),
            guesses: Guesses::default(),
            polls: [places(), places()],
            newcomers: places(),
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
            return Some(Ok(document.reading.content.clone()));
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
        let (asked_at, in_memory) = (Instant::now(), self.documents.peek(name));
        let used_at = in_memory.as_ref().map_or(now().seconds(), |known| known.used_at.load(Relaxed));
        let known = match in_memory {
            None => self.stored(name, Timestamp::MIN).await,
            known => known,
        };
        let stand_in = async {
            if let Some(stored) = &known {
                let is_a_no = matches!(&stored.reading.content, Content::User(profile) if !profile.enabled);
                tokio::time::sleep(if is_a_no { Duration::ZERO } else { HEAD_START }).await;
                stored.used_at.fetch_max(used_at, Relaxed);
                self.documents.insert(name.clone(), Arc::clone(stored));
            }
            std::future::pending().await
        };
        let fetched = tokio::select! { fetched = self.fetch(name, known.as_ref(), is_a_guess) => fetched, never = stand_in => never };
        let (document, failure) = match fetched {
            Ok(document) => (document, None),
            // Another node may still be reaching the server.
            Err(error) => (
                self.stored(name, known.as_ref().map_or(Timestamp::MIN, |known| known.fetched_at)).await.or(known),
                Some(error),
            ),
        };
        let Some(document) = document else {
            // That there is no such document is a last good answer too.
            let failure = failure.filter(|_| self.misses.peek(name).is_none_or(|miss| miss.failure.is_some()));
            self.misses.insert(name.clone(), Miss { at: Instant::now(), failure: failure.clone() });
            return failure.map_or(Ok(Content::Absent), |error| Err(unavailable(name, &error)));
        };
        *document.checked.lock() = (asked_at, failure.or(document.reading.fault.clone()));
        document.used_at.fetch_max(used_at, Relaxed);
        self.misses.remove(name);
        self.documents.insert(name.clone(), Arc::clone(&document));
        Ok(document.reading.content.clone())
    }

    /// `None` for a guess that was wrong, of which nothing is kept.
    async fn fetch(
        &self,
        name: &Name,
        known: Option<&Arc<Document>>,
        is_a_guess: bool,
    ) -> Result<Option<Arc<Document>>> {
        let is_same = |fetched: &FetchedDocument| {
            known.is_some_and(|known| (known.digest, &known.etag) == (fetched.body.as_ref().map(sha256), &fetched.etag))
        };
        let round = known.map_or(0, |known| known.polls.fetch_add(1, Relaxed));
        let fetched = self.servers.get(name, known.and_then(|known| known.etag.as_deref()), round).await?;
        let Some(fetched) = fetched.filter(|fetched| !is_same(fetched)) else { return Ok(known.cloned()) };
        if fetched.body.is_none() && is_a_guess && known.is_none() {
            return Ok(None);
        }
        let mut document = Document::read(name, &fetched, self.max_file_size, known.cloned()).await?;
        document.reading.remarks.warnings.iter().for_each(|warning| tracing::warn!("{name}, by XCAP: {warning}"));
        if let Some(catalog) = self.catalog.as_ref().filter(|_| document.reading.fault.is_none())
            && catalog.keep_policy_document(name.key(), &fetched).await.is_err()
            && let Some(unsaved) = Arc::get_mut(&mut document)
        {
            // It holds from now on, and the next poll takes it for new again.
            (unsaved.etag, unsaved.digest) = (None, Some(sha256("")));
        }
        Ok(Some(document))
    }

    async fn stored(&self, name: &Name, newer_than: Timestamp) -> Option<Arc<Document>> {
        let catalog = self.catalog.as_ref()?;
        let mut stored = catalog.policy_document(name.key(), newer_than).await.ok()?;
        if stored.is_none() && newer_than == Timestamp::MIN && matches!(name, Name::User(_)) {
            stored = catalog.policy_document(name.to_string(), newer_than).await.ok()?;
        }
        Document::read(name, &stored?, self.max_file_size, None).await.ok()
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
        self.documents.iter().map(|(_, document)| document.reading.content.clone()).collect()
    }

    pub fn documents(&self) -> impl Iterator<Item = (Name, Arc<Document>)> {
        self.documents.iter()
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

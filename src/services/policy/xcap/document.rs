//! The documents of one name, as this node last knew them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;

use super::server::Name;
use crate::base::error::{Code, Error, Result};
use crate::formats::digest::sha256;
use crate::formats::policy_documents::{self, Groups, Parsed, Remarks};
use crate::model::policy::{Group, ServiceConfig, UserProfile};
use crate::model::{Sha256, Timestamp};
use crate::stores::catalog::FetchedDocument;

#[derive(Debug, Clone, Default)]
pub enum Content {
    Group(Arc<Group>),
    User(Arc<UserProfile>),
    Service(Arc<ServiceConfig>),
    #[default]
    Absent,
}

impl Content {
    pub fn profile(&self) -> Option<&UserProfile> {
        if let Self::User(profile) = self { Some(profile) } else { None }
    }
}

/// One answer of the server's: a document, or that it has none.
#[derive(Debug)]
pub struct Document {
    pub content: Content,
    pub remarks: Remarks,
    pub etag: Option<String>,
    /// `None` if the server has no such document.
    pub digest: Option<Sha256>,
    pub bytes: usize,
    pub fetched_at: Timestamp,
}

pub type ByIndex = BTreeMap<u8, Arc<Document>>;

/// A user has a document for each of their profiles. Any other name has one.
#[derive(Debug)]
pub struct Collection {
    pub documents: ByIndex,
    /// What they say together.
    pub content: Content,
    /// Whether this node has tried every index.
    pub is_searched: bool,
    /// When the server was last asked, and what went wrong then.
    pub checked: Mutex<(Instant, Option<Error>)>,
    /// In seconds since 1970.
    pub used_at: AtomicU64,
    /// How often the server has been asked whether they have changed.
    pub polls: AtomicUsize,
}

impl Collection {
    pub fn new(documents: ByIndex, is_searched: bool) -> Arc<Self> {
        let profiles: Vec<_> = documents.values().filter_map(|document| document.content.profile()).collect();
        let content = match profiles.len() {
            0 | 1 => documents.values().map(|one| one.content.clone()).find(|one| !matches!(one, Content::Absent)),
            _ => UserProfile::in_force(&profiles).map(|profile| Content::User(profile.into())),
        };
        Arc::new(Self {
            content: content.unwrap_or_default(),
            documents,
            is_searched,
            checked: Mutex::new((Instant::now(), None)),
            used_at: 0.into(),
            polls: 0.into(),
        })
    }

    /// Whether the server has a document at that index.
    pub fn has(&self, index: u8) -> bool {
        self.documents.get(&index).is_some_and(|document| document.digest.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.documents.values().all(|document| document.digest.is_none())
    }

    /// Whether no other profile could matter: a user has only one that is pre-selected (TS 24.484 10.3.2.6).
    pub fn is_decided(&self) -> bool {
        self.content.profile().is_some_and(|profile| profile.enabled && profile.pre_selected)
    }
}

fn parse(name: &Name, body: &[u8], max_file_size: u64) -> Parsed<Content> {
    let another = || "the server sent somebody else's document".to_owned();
    Ok(match name {
        Name::User(address) => match policy_documents::user_profile(body, max_file_size)? {
            (profile, _) if profile.id.party().address() != *address => return Err(another()),
            (profile, remarks) => (Content::User(profile.into()), remarks),
        },
        Name::Service => {
            let (service, remarks) = policy_documents::service_config(body)?;
            (Content::Service(service.into()), remarks)
        }
        Name::Group(id) => match policy_documents::groups(body)? {
            (Groups::Read(groups), remarks) => {
                (Content::Group(groups.into_iter().find(|group| group.id == *id).ok_or_else(another)?.into()), remarks)
            }
            // It replaces the last good one, which may grant more than it does.
            (Groups::Ignored(_), remarks) => (Content::Absent, remarks),
        },
    })
}

impl Document {
    /// A large group takes long to read, so this leaves the runtime's threads.
    pub async fn read(name: &Name, fetched: &FetchedDocument, max_file_size: u64) -> Result<Arc<Self>> {
        let name = name.clone();
        let FetchedDocument { body, etag, fetched_at } = fetched.clone();
        let read = move || {
            let parsed = body.as_ref().map(|body| parse(&name, body, max_file_size)).transpose();
            let (content, remarks) = parsed.map_err(|why| Code::UpstreamFailed.because(why))?.unwrap_or_default();
            let digest = body.as_ref().map(sha256);
            Ok(Arc::new(Self { content, remarks, etag, digest, bytes: body.map_or(0, |body| body.len()), fetched_at }))
        };
        tokio::task::spawn_blocking(read).await?
    }

    pub fn is_same_as(&self, fetched: &FetchedDocument) -> bool {
        self.etag == fetched.etag && self.digest == fetched.body.as_ref().map(sha256)
    }

    /// A copy that the next poll takes for out of date.
    pub fn outdated(&self) -> Self {
        let digest = Some(sha256(""));
        Self { content: self.content.clone(), remarks: self.remarks.clone(), etag: None, digest, ..*self }
    }
}

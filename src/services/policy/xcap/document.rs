//! One document as this node last knew it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;

use super::profiles;
use super::server::Name;
use crate::base::error::{Code, Error, Result};
use crate::formats::digest::sha256;
use crate::formats::policy_documents::{self, Groups, Parsed, Remarks};
use crate::model::policy::{Group, ServiceConfig, UserProfile};
use crate::model::{Sha256, Timestamp};
use crate::stores::catalog::FetchedDocument;

#[derive(Debug, Clone)]
pub enum Content {
    Group(Arc<Group>),
    User(Arc<UserProfile>),
    Service(Arc<ServiceConfig>),
    Absent,
}

#[derive(Debug)]
pub struct Document {
    pub content: Content,
    pub remarks: Remarks,
    pub etag: Option<String>,
    pub digest: Option<Sha256>,
    pub bytes: usize,
    pub fetched_at: Timestamp,
    /// When the server was last asked, and what went wrong then.
    pub checked: Mutex<(Instant, Option<Error>)>,
    /// In seconds since 1970.
    pub used_at: AtomicU64,
    /// How often the server has been asked whether it has changed.
    pub polls: AtomicUsize,
}

fn parse(name: &Name, body: &[u8], max_file_size: u64) -> Parsed<Content> {
    let another = || "the server sent somebody else's document".to_owned();
    match name {
        Name::Service => {
            policy_documents::service_config(body).map(|(service, remarks)| (Content::Service(service.into()), remarks))
        }
        Name::User(address) => {
            let mut all = Vec::new();
            let mut remarks = Remarks::default();
            for (index, body) in profiles::split(body) {
                let located = |fault: String| format!("index {index}, {fault}");
                let (profile, own) = policy_documents::user_profile(&body, max_file_size).map_err(located)?;
                if profile.id.party().address() != *address {
                    return Err(another());
                }
                all.push(profile);
                remarks.warnings.extend(own.warnings.into_iter().map(located));
            }
            let in_force = UserProfile::in_force(&Vec::from_iter(&all));
            Ok((in_force.map_or(Content::Absent, |profile| Content::User(profile.into())), remarks))
        }
        Name::Group(id) => {
            let (groups, remarks) = policy_documents::groups(body)?;
            // A document that must be ignored replaces the last good one, which may grant more than it does.
            let Groups::Read(groups) = groups else { return Ok((Content::Absent, remarks)) };
            Ok((Content::Group(groups.into_iter().find(|group| group.id == *id).ok_or_else(another)?.into()), remarks))
        }
    }
}

impl Document {
    /// A large group takes long to read, so this leaves the runtime's threads.
    pub async fn read(name: &Name, fetched: &FetchedDocument, max_file_size: u64) -> Result<Arc<Self>> {
        let (name, FetchedDocument { body, etag, fetched_at }) = (name.clone(), fetched.clone());
        let read = move || {
            let (content, remarks) = body
                .as_ref()
                .map_or(Ok((Content::Absent, Remarks::default())), |body| parse(&name, body, max_file_size))
                .map_err(|why| Code::UpstreamFailed.because(why))?;
            let (digest, bytes) = (body.as_ref().map(sha256), body.as_ref().map_or(0, Vec::len));
            Ok(Arc::new(Self {
                content,
                remarks,
                etag,
                digest,
                bytes,
                fetched_at,
                checked: Mutex::new((Instant::now(), None)),
                used_at: 0.into(),
                polls: 0.into(),
            }))
        };
        tokio::task::spawn_blocking(read).await?
    }
}

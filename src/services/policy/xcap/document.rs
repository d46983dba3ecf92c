//! One document as this node last knew it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;

use super::profiles;
use super::server::Name;
use crate::base::error::{Code, Error, Result};
use crate::formats::digest::sha256;
use crate::formats::policy_documents::{self, Groups, Remarks};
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

#[derive(Debug)]
pub struct Document {
    pub reading: Reading,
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

/// What a reader has made of the bytes.
#[derive(Debug, Default)]
pub struct Reading {
    pub content: Content,
    pub remarks: Remarks,
    /// For a user, each of their profiles by its index.
    profiles: BTreeMap<u8, UserProfile>,
    /// Why one of those could not be read, so that its last good copy stands in for it.
    pub fault: Option<Error>,
}

fn another() -> String {
    "the server sent somebody else's document".into()
}

fn parse(name: &Name, body: &[u8], max_file_size: u64, known: Option<&Reading>) -> Result<Reading, String> {
    let (content, remarks) = match name {
        Name::User(address) => return parse_profiles(address, body, max_file_size, known),
        Name::Service => policy_documents::service_config(body)
            .map(|(service, remarks)| (Content::Service(service.into()), remarks))?,
        Name::Group(id) => match policy_documents::groups(body)? {
            (Groups::Read(groups), remarks) => {
                (Content::Group(groups.into_iter().find(|group| group.id == *id).ok_or_else(another)?.into()), remarks)
            }
            // It replaces the last good one, which may grant more than it does.
            (Groups::Ignored(_), remarks) => (Content::Absent, remarks),
        },
    };
    Ok(Reading { content, remarks, ..Reading::default() })
}

/// One broken profile does not hold up a change to the others.
fn parse_profiles(address: &str, body: &[u8], max_file_size: u64, known: Option<&Reading>) -> Result<Reading, String> {
    let mut reading = Reading::default();
    let mut broken = None;
    for (index, body) in profiles::split(body) {
        let located = |fault: String| format!("index {index}, {fault}");
        let parsed = policy_documents::user_profile(&body, max_file_size)
            .and_then(|parsed| if parsed.0.id.party().address() == address { Ok(parsed) } else { Err(another()) });
        match parsed {
            Ok((profile, remarks)) => {
                reading.profiles.insert(index, profile);
                reading.remarks.warnings.extend(remarks.warnings.into_iter().map(located));
            }
            Err(fault) => {
                reading.profiles.extend(known.and_then(|known| Some((index, known.profiles.get(&index)?.clone()))));
                broken = Some(located(fault));
            }
        }
    }
    let in_force = UserProfile::in_force(&Vec::from_iter(reading.profiles.values()));
    // With no earlier answer to go by, the broken one may be the strictest, unless another has been chosen.
    let is_chosen = in_force.as_ref().is_some_and(|profile| profile.enabled && profile.pre_selected);
    if let Some(fault) = broken.clone().filter(|_| known.is_none() && !is_chosen) {
        return Err(fault);
    }
    reading.fault = broken.map(|fault| Code::UpstreamFailed.because(fault));
    Ok(Reading { content: in_force.map_or(Content::Absent, |profile| Content::User(profile.into())), ..reading })
}

impl Document {
    /// A large group takes long to read, so this leaves the runtime's threads. `known` is the document that it replaces.
    pub async fn read(
        name: &Name,
        fetched: &FetchedDocument,
        max_file_size: u64,
        known: Option<Arc<Self>>,
    ) -> Result<Arc<Self>> {
        let (name, FetchedDocument { body, etag, fetched_at }) = (name.clone(), fetched.clone());
        let read = move || {
            let known = known.as_ref().map(|known| &known.reading);
            let reading = body.as_ref().map(|body| parse(&name, body, max_file_size, known)).transpose();
            Ok(Arc::new(Self {
                reading: reading.map_err(|why| Code::UpstreamFailed.because(why))?.unwrap_or_default(),
                etag,
                digest: body.as_ref().map(sha256),
                bytes: body.as_ref().map_or(0, Vec::len),
                fetched_at,
                checked: Mutex::new((Instant::now(), None)),
                used_at: 0.into(),
                polls: 0.into(),
            }))
        };
        tokio::task::spawn_blocking(read).await?
    }
}

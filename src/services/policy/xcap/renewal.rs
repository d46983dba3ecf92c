//! One user's profiles at an XCAP server (TS 24.484 10.3.1A). The standard numbers them from 0 to 255 and gives no
//! list of them, so the first few numbers are tried. Together they are cached and stored as one document.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Result};
use crate::base::system::now;
use crate::formats::digest::sha256;
use crate::stores::catalog::FetchedDocument;

/// Enough for the usual search to take one round trip, since an emergency may be waiting for it.
const REQUESTS_AT_ONCE: usize = 16;
/// Most users' profiles have one of these numbers, so every poll asks for them.
const USUAL: RangeInclusive<u8> = 0..=1;
/// How many of the other numbers each poll tries, in turn.
const TRIED_IN_TURN: usize = 2;

/// What tells whether a profile has changed. The JSON of these, by index, is the entity tag of the whole.
#[derive(Serialize, Deserialize)]
struct Version {
    etag: Option<String>,
    digest: String,
}

/// Makes a conditional GET of the profile with an index, and gives `None` if it has not been modified.
/// A 403 is an error with the code `Forbidden`.
pub trait Source: Sync {
    fn get(&self, index: u8, etag: Option<&str>) -> impl Future<Output = Result<Option<FetchedDocument>>> + Send;
}

/// `None` if nothing has changed since `etag`. `round` counts the polls since then.
pub async fn fetch(
    source: &impl Source,
    last_index: u8,
    etag: Option<&str>,
    round: usize,
) -> Result<Option<FetchedDocument>> {
    if let Some(known) = etag.and_then(|etag| serde_json::from_str(etag).ok())
        && !has_changed(source, &known, last_index, round).await?
    {
        return Ok(None);
    }
    let fetched_at = now();
    let mut versions = BTreeMap::new();
    let mut bodies = BTreeMap::new();
    let mut refusal = None;
    let mut answers = stream::iter(0..=last_index)
        .map(|index| source.get(index, None).map(move |answer| (index, answer)))
        .buffered(REQUESTS_AT_ONCE);
    while let Some((index, answer)) = answers.next().await {
        match answer {
            Ok(Some(FetchedDocument { body: Some(body), etag, .. })) => {
                versions.insert(index, Version { etag, digest: sha256(&body).to_string() });
                bodies.insert(index, STANDARD.encode(body));
            }
            Ok(_) => {}
            Err(error) if error.code == Code::Forbidden => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    // Some servers answer 403 for what they do not have. That is believed of one that has shown us a profile.
    if let Some(refusal) = refusal.filter(|_| bodies.is_empty()) {
        return Err(refusal);
    }
    let body = (!bodies.is_empty()).then(|| serde_json::json!(bodies).to_string().into_bytes());
    Ok(Some(FetchedDocument { body, etag: Some(serde_json::json!(versions).to_string()), fetched_at }))
}

async fn has_changed(
    source: &impl Source,
    known: &BTreeMap<u8, Version>,
    last_index: u8,
    round: usize,
) -> Result<bool> {
    let (mut asked, others): (Vec<u8>, Vec<u8>) =
        (0..=last_index).partition(|index| USUAL.contains(index) || known.contains_key(index));
    asked.extend(others.chunks(TRIED_IN_TURN).cycle().nth(round % 256).unwrap_or_default());
    let is_changed = |index: u8| async move {
        let version = known.get(&index);
        let digest = match source.get(index, version.and_then(|version| version.etag.as_deref())).await {
            Ok(None) => return Ok(false),
            Ok(Some(answer)) => answer.body.map(|body| sha256(body).to_string()),
            Err(error) if error.code == Code::Forbidden && !known.is_empty() => None,
            Err(error) => return Err(error),
        };
        Ok(digest.as_ref() != version.map(|version| &version.digest))
    };
    let changes = stream::iter(asked).map(is_changed).buffered(REQUESTS_AT_ONCE);
    Ok(known.keys().any(|index| *index > last_index) || changes.try_any(std::future::ready).await?)
}

/// Each profile in a body that `fetch` made, with its index. Release b032874 stored only profile 1, as it came.
pub fn split(body: &[u8]) -> Vec<(u8, Vec<u8>)> {
    match serde_json::from_slice::<BTreeMap<u8, String>>(body) {
        Ok(profiles) => {
            profiles.into_iter().map(|(index, text)| (index, STANDARD.decode(text).unwrap_or_default())).collect()
        }
        Err(_) => vec![(1, body.into())],
    }
}

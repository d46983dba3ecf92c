//! `[policy.xcap]`, and one conditional GET of a document (RFC 4825).

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use http::StatusCode;
use http::header::{ETAG, IF_NONE_MATCH};
use serde::Deserialize;
use tokio::sync::Semaphore;

use crate::base::error::{Code, Error, Result};
use crate::base::setting::{self, Secret};
use crate::base::system::now;
use crate::formats::{file_name, headers};
use crate::model::{BaseUrl, McdataId};
use crate::stores::catalog::FetchedDocument;
use crate::stores::outbound::{self, Outbound, Trust};

const PEER: &str = "the XCAP server";
const MAX_DOCUMENT_BYTES: usize = 16 << 20;
/// For a place among the calls, and again for each silence of the server's.
const PATIENCE: Duration = Duration::from_secs(4);
const CALLS_AT_ONCE: usize = 24;
/// A search for profiles is a burst of requests, which a server may limit. So a 429 or a 503 is tried again.
const RETRIES: usize = 2;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const INDEX: &str = "{index}";
/// The index of a name that has only one document. It is also the only profile that release b032874 fetches.
pub const MAIN_INDEX: u8 = 1;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    groups_url: Option<BaseUrl>,
    config_url: Option<BaseUrl>,
    token: Option<Secret>,
    ca: Option<PathBuf>,
    #[serde(deserialize_with = "setting::span")]
    pub refresh: Duration,
    group_path: String,
    user_path: String,
    /// A user's profiles are looked for from index 0 up to this.
    #[serde(deserialize_with = "setting::count")]
    last_profile_index: usize,
    service_path: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            groups_url: None,
            config_url: None,
            token: None,
            ca: None,
            refresh: Duration::from_secs(60),
            group_path: "org.openmobilealliance.groups/global/byGroupID/{id}".into(),
            user_path: "org.3gpp.mcdata.user-profile/users/{id}/mcdata-user-profile-{index}.xml".into(),
            last_profile_index: 15,
            service_path: "org.3gpp.mcdata.service-config/global/mcdata-service-config.xml".into(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Name {
    Group(McdataId),
    /// By `Party::address`.
    User(String),
    Service,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(id) => write!(f, "group {id}"),
            Self::User(id) => write!(f, "profile {id}"),
            Self::Service => f.write_str("service configuration"),
        }
    }
}

impl Name {
    /// The key in the catalog of its document with that index.
    pub fn key(&self, index: u8) -> String {
        if index == MAIN_INDEX { self.to_string() } else { format!("{self} {index}") }
    }

    /// How an operator is told which document is meant.
    pub fn source(&self, index: u8) -> String {
        match self {
            Self::User(_) => format!("{self} (index {index}), by XCAP"),
            _ => format!("{self}, by XCAP"),
        }
    }

    /// Which of the two servers has it.
    pub fn server(&self) -> usize {
        usize::from(!matches!(self, Self::Group(_)))
    }
}

pub struct Servers {
    settings: Settings,
    client: reqwest::Client,
    calls: [Arc<Semaphore>; 2],
}

impl Servers {
    pub fn new(settings: &Settings, outbound: &Outbound) -> anyhow::Result<Self> {
        ensure!(settings.groups_url.is_some() || settings.config_url.is_some(), "set groups_url, config_url or both");
        ensure!(
            settings.group_path.contains("{id}") && settings.user_path.contains("{id}"),
            "group_path and user_path must each have {{id}} in them"
        );
        for (key, path) in [
            ("group_path", settings.group_path.replace("{id}", "")),
            ("user_path", settings.user_path.replace("{id}", "").replace(INDEX, "")),
            ("service_path", settings.service_path.clone()),
        ] {
            // Every request would get 404, which limits nobody.
            ensure!(
                !path.contains(['{', '}']),
                "{key} has an unknown placeholder; a group and a user have {{id}}, and a profile has {INDEX}"
            );
        }
        ensure!(u8::try_from(settings.last_profile_index).is_ok(), "last_profile_index may be at most 255");
        let client = outbound.identified_client(Trust::ca(settings.ca.as_deref()), PATIENCE)?;
        Ok(Self {
            settings: settings.clone(),
            client,
            calls: [(); 2].map(|()| Arc::new(Semaphore::new(CALLS_AT_ONCE))),
        })
    }

    fn root(&self, name: &Name) -> Option<&BaseUrl> {
        [&self.settings.groups_url, &self.settings.config_url][name.server()].as_ref()
    }

    /// A slash is left out, since a server may decode it into another path.
    pub fn could_have(&self, name: &Name) -> bool {
        self.root(name).is_some() && !id_and_path(&self.settings, name).0.contains(['/', '\\'])
    }

    /// Where the documents of that name may be.
    pub fn indices(&self, name: &Name) -> RangeInclusive<u8> {
        if matches!(name, Name::User(_)) && self.settings.user_path.contains(INDEX) {
            return 0..=self.settings.last_profile_index.try_into().unwrap_or(u8::MAX);
        }
        MAIN_INDEX..=MAIN_INDEX
    }

    /// For a document that is not known yet. A poll must not wait like this, since that would hold up the others.
    pub async fn get_with_retries(&self, name: &Name, index: u8) -> Result<Option<FetchedDocument>> {
        for _ in 0..RETRIES {
            match self.get(name, index, None).await {
                Err(error) if error.code == Code::TooManyRequests => tokio::time::sleep(RETRY_PAUSE).await,
                answer => return answer,
            }
        }
        self.get(name, index, None).await
    }

    /// `None` if the server still has the document of that `etag`. A 403 is an error with the code `Forbidden`.
    pub async fn get(&self, name: &Name, index: u8, etag: Option<&str>) -> Result<Option<FetchedDocument>> {
        let (id, path) = id_and_path(&self.settings, name);
        let root = self.root(name).map(BaseUrl::to_string).unwrap_or_default();
        let path = path.trim_start_matches('/').replace(INDEX, &index.to_string());
        let url = format!("{root}/{}", path.replace("{id}", &file_name::escaped(id).to_string()));
        let place = tokio::time::timeout(PATIENCE, self.calls[name.server()].acquire()).await;
        let _place = place.map_err(|_| Code::Busy.because("too many documents are being fetched"))?;
        let mut request = self.client.get(url);
        request = self.settings.token.iter().fold(request, |request, token| request.bearer_auth(token.reveal()));
        request = etag.iter().fold(request, |request, etag| request.header(IF_NONE_MATCH, *etag));
        let fetched_at = now();
        let response =
            request.timeout(6 * outbound::CALL_TIMEOUT).send().await.map_err(|error| outbound::failure(PEER, error))?;
        let refusal = |code| Error { code, ..outbound::unexpected(PEER, &response) };
        Ok(match response.status() {
            StatusCode::NOT_MODIFIED if etag.is_some() => None,
            StatusCode::NOT_FOUND => Some(FetchedDocument { body: None, etag: None, fetched_at }),
            StatusCode::FORBIDDEN => return Err(refusal(Code::Forbidden)),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                return Err(refusal(Code::TooManyRequests));
            }
            _ => {
                let etag = headers::text(response.headers(), ETAG).map(Into::into);
                Some(FetchedDocument {
                    body: Some(outbound::small_body(PEER, response, MAX_DOCUMENT_BYTES).await?.into()),
                    etag,
                    fetched_at,
                })
            }
        })
    }
}

fn id_and_path<'a>(settings: &'a Settings, name: &'a Name) -> (&'a str, &'a str) {
    match name {
        Name::Group(id) => (id.as_str(), &settings.group_path),
        Name::User(id) => (id, &settings.user_path),
        Name::Service => ("", &settings.service_path),
    }
}

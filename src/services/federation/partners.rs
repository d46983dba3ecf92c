//! The partners that the settings name, and which system a URL belongs to.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use http::HeaderValue;
use quick_cache::sync::Cache;
use serde::Deserialize;

use crate::base::error::{Code, Error, Result};
use crate::base::setting;
use crate::base::setting::{Secret, Secrets};
use crate::formats::prepended;
use crate::model::{BaseUrl, Contact, FILES_PATH, FileId, McdataId, Origin, PartnerName, PublicUrls, Subject};
use crate::services::admission::Calls;
use crate::services::auth::PartnerCredential;
use crate::stores::outbound::{Outbound, Trust};

pub(super) const PEER: &str = "the partner";
const MAX_URL_BYTES: usize = 2048;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: PartnerName,
    url: BaseUrl,
    #[serde(default)]
    domains: Vec<String>,
    send_secret: Option<Secret>,
    accept_secret: Option<Secrets>,
    pub ca: Option<PathBuf>,
    pub client_cert: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
    /// Its controlling function, for the SIP role.
    psi: Option<McdataId>,
}

impl Settings {
    pub fn warning(&self) -> Option<String> {
        setting::weak(
            &format!("partners: the accept_secret of {}", self.name),
            self.accept_secret.iter().flat_map(Secrets::iter),
        )
    }
}

/// Whether a partner is being asked how it is, and what came of that last time.
pub(super) type Probe = tokio::sync::watch::Sender<(bool, Option<Contact>)>;

#[derive(Debug)]
pub struct Partner {
    pub name: PartnerName,
    /// Its content server URI.
    pub url: BaseUrl,
    pub psi: Option<McdataId>,
    pub domains: Vec<String>,
    accept_secret: Option<Secrets>,
    pub(super) authorization: Option<HeaderValue>,
    pub(super) client: reqwest::Client,
    pub(super) calls: Calls,
    pub(super) probe: Probe,
}

impl Partner {
    fn new(settings: &Settings, outbound: &Outbound, stall_timeout: Duration) -> anyhow::Result<Self> {
        let identity = match (&settings.client_cert, &settings.client_key) {
            (Some(cert), Some(key)) => Some((cert.as_path(), key.as_path())),
            (None, None) => None,
            _ => bail!("set both client_cert and client_key, or neither"),
        };
        let bearer = |secret: &Secret| {
            let mut value = HeaderValue::try_from(format!("Bearer {}", secret.reveal())).context("send_secret")?;
            value.set_sensitive(true);
            anyhow::Ok(value)
        };
        Ok(Self {
            name: settings.name.clone(),
            url: settings.url.clone(),
            psi: settings.psi.clone(),
            domains: settings.domains.iter().map(|domain| domain.trim().to_ascii_lowercase()).collect(),
            accept_secret: settings.accept_secret.clone(),
            authorization: settings.send_secret.as_ref().map(bearer).transpose()?,
            client: outbound.client(Trust { ca: settings.ca.as_deref(), identity }, stall_timeout)?,
            calls: Calls::new(PEER),
            probe: Probe::default(),
        })
    }

    pub fn is_home_of(&self, id: &McdataId) -> bool {
        self.domains.iter().any(|domain| Some(domain.as_str()) == id.domain())
    }
}

/// A file of a partner's. Only [`Partners::resolve`] makes one, so its URL lies beneath that partner's.
#[derive(Debug, Clone)]
pub struct PartnerFile {
    pub(super) partner: Arc<Partner>,
    pub(super) origin: Origin,
}

impl PartnerFile {
    pub fn partner(&self) -> &Partner {
        &self.partner
    }

    pub const fn origin(&self) -> &Origin {
        &self.origin
    }
}

/// The file that a URL names.
#[derive(Debug, Clone)]
pub enum Target {
    Ours(FileId),
    Theirs(PartnerFile),
}

impl Target {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Ours(id) => (*id).into(),
            Self::Theirs(remote) => (&remote.origin).into(),
        }
    }
}

pub struct Partners {
    urls: PublicUrls,
    pub(super) partners: Vec<Arc<Partner>>,
    /// Spares a hot copy the parsing of its URL.
    resolved: Cache<Box<str>, PartnerFile>,
}

impl Partners {
    pub fn new(
        settings: &[Settings],
        urls: PublicUrls,
        outbound: &Outbound,
        stall_timeout: Duration,
    ) -> anyhow::Result<Self> {
        let mut partners: Vec<Arc<Partner>> = Vec::new();
        for settings in settings {
            let partner = Partner::new(settings, outbound, stall_timeout)
                .with_context(|| format!("partner {}", settings.name))?;
            let clashes =
                |other: &Arc<Partner>| other.name == partner.name || other.url.to_string() == partner.url.to_string();
            ensure!(!partners.iter().any(clashes), "partner {}: another has the same name or url", partner.name);
            ensure!(
                urls.all_files().all(|ours| ours.to_string() != partner.url.to_string()),
                "partner {}: its url is our own, by public_url or former_urls",
                partner.name
            );
            partners.push(Arc::new(partner));
        }
        // Where one partner's URL lies beneath another's, the longer one wins.
        partners.sort_by_key(|partner| std::cmp::Reverse(partner.url.path().len()));
        Ok(Self { urls, partners, resolved: Cache::new(4096) })
    }

    /// Where our own users and services ask for a file.
    pub fn url_here(&self, subject: &Subject) -> String {
        self.urls.for_our_users(subject)
    }

    /// The URLs by which a partner may know one of our files, the present one first.
    pub(super) fn urls_of(&self, file: FileId) -> impl Iterator<Item = String> {
        self.urls.all_files().map(move |files| format!("{files}/{file}"))
    }

    /// Like `resolve`, for a removal by `partner`, which may have moved to a URL that our settings do not have yet.
    pub fn resolve_for(&self, partner: &PartnerName, text: &str) -> Result<Target> {
        self.resolve(text).or_else(|error| {
            let as_we_know_it = || {
                let url = prepended::innermost(text)?;
                let (_, name) = url.path().rsplit_once(&format!("{FILES_PATH}/"))?;
                self.resolve(&format!("{}/{name}", self.named(partner)?.url)).ok()
            };
            as_we_know_it().ok_or(error)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Partner> {
        self.partners.iter().map(Arc::as_ref)
    }

    pub fn named(&self, name: &PartnerName) -> Option<&Partner> {
        self.iter().find(|partner| partner.name == *name)
    }

    pub fn home_of(&self, id: &McdataId) -> Option<&Partner> {
        self.iter().find(|partner| partner.is_home_of(id))
    }

    pub fn credentials(&self) -> Vec<PartnerCredential> {
        let credential = |partner: &Partner| {
            Some(PartnerCredential {
                name: partner.name.clone(),
                secret: partner.accept_secret.clone()?,
                domains: partner.domains.clone(),
            })
        };
        self.iter().filter_map(credential).collect()
    }

    /// Takes a file URL, a prepended URL, or the request target of one.
    pub fn resolve(&self, text: &str) -> Result<Target> {
        if let Some(remote) = self.resolved.get(text) {
            return Ok(Target::Theirs(remote));
        }
        let foreign = || {
            Code::ForeignUrl.because("the URL lies beneath neither this server's content server URI nor a partner's")
        };
        if text.len() > 3 * MAX_URL_BYTES {
            return Err(foreign());
        }
        let url = prepended::innermost(text).filter(|url| url.as_str().len() <= MAX_URL_BYTES).ok_or_else(foreign)?;
        if let Some(id) = self.urls.all_files().find_map(|files| files.relative(&url)) {
            return id.parse().map(Target::Ours).map_err(|_| Error::no_such_file());
        }
        let partner = self.partners.iter().find(|partner| partner.url.relative(&url).is_some()).ok_or_else(foreign)?;
        let remote = PartnerFile { partner: Arc::clone(partner), origin: url.into() };
        self.resolved.insert(text.into(), remote.clone());
        Ok(Target::Theirs(remote))
    }
}

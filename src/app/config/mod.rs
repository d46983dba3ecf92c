//! The settings. Each part defines its own table; this puts them together and checks what spans several.

mod load;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::app::logging;
use crate::base::setting::Secret;
use crate::edges::http::{Cors, TlsSettings};
use crate::edges::sip;
use crate::model::{BaseUrl, McdataId, PublicUrls};
use crate::services::admission::Limits;
use crate::services::certificates::{Purpose, Watched};
use crate::services::events::{history, webhooks};
use crate::services::files::{LifetimeSettings, MaintenanceSettings};
use crate::services::{audit, auth, federation, message_stores, policy, scanning};
use crate::stores::blobs;
use crate::stores::catalog::Location;
use crate::stores::outbound::{Outbound, Proxy};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "crate::base::setting::address")]
    pub listen: SocketAddr,
    pub public_url: Option<BaseUrl>,
    former_urls: Vec<BaseUrl>,
    /// Our name at XCAP servers and message stores.
    identity: Option<McdataId>,
    outbound_proxy: Option<Proxy>,
    pub data_dir: PathBuf,
    database_url: Option<Secret>,
    pub storage: blobs::Settings,
    pub tls: Option<TlsSettings>,
    pub cors: Cors,
    pub auth: auth::Settings,
    pub limits: Limits,
    pub lifetime: LifetimeSettings,
    pub history: history::Settings,
    pub maintenance: MaintenanceSettings,
    pub policy: policy::Settings,
    pub audit: Option<audit::Settings>,
    pub scan: Option<scanning::Settings>,
    pub partners: Vec<federation::Settings>,
    pub message_stores: Vec<message_stores::Settings>,
    pub webhooks: Vec<webhooks::Settings>,
    pub sip: Option<sip::Settings>,
    pub log: logging::Settings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8080).into(),
            public_url: None,
            former_urls: Vec::new(),
            identity: None,
            outbound_proxy: None,
            data_dir: "data".into(),
            database_url: None,
            storage: Default::default(),
            tls: None,
            cors: Default::default(),
            auth: Default::default(),
            limits: Default::default(),
            lifetime: Default::default(),
            history: Default::default(),
            maintenance: Default::default(),
            policy: Default::default(),
            audit: None,
            scan: None,
            partners: Vec::new(),
            message_stores: Vec::new(),
            webhooks: Vec::new(),
            sip: None,
            log: Default::default(),
        }
    }
}

impl Config {
    pub fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        match Self::load_leniently(file) {
            (Some(config), problems) if problems.is_empty() => Ok(config),
            (_, problems) => Err(anyhow::Error::msg(problems.join("\n"))),
        }
    }

    /// Every problem, and the settings with the faulty keys left out, unless the file cannot be read at all.
    pub fn load_leniently(file: Option<&Path>) -> (Option<Self>, Vec<String>) {
        let (config, mut problems) = load::read::<Self>(file, std::env::vars_os());
        problems.extend(config.iter().flat_map(Self::contradictions));
        (config, problems)
    }

    fn contradictions(&self) -> Vec<String> {
        let is_postgres =
            |url: &Secret| ["postgres://", "postgresql://"].iter().any(|scheme| url.reveal().starts_with(scheme));
        let checks = [
            (
                self.listen.ip().is_unspecified() && self.public_url.is_none(),
                "public_url: needed when listen is a wildcard address, since file URLs are made from it",
            ),
            (
                self.database_url.as_ref().is_some_and(|url| !is_postgres(url)),
                "database_url: must begin with postgres://; leave it out for SQLite in data_dir",
            ),
            (
                self.sip.as_ref().is_some_and(sip::Settings::is_its_own_participating_function),
                "sip.participating: must differ from sip.psi, or every request for a user would come back to this server",
            ),
            (self.limits.max_connections == 0, "limits.max_connections: must be 1 or more"),
        ];
        let failed = checks.into_iter().filter(|(failed, _)| *failed).map(|(_, problem)| problem.to_owned());
        failed.chain(self.storage.validate().err().map(|error| error.to_string())).collect()
    }

    /// What works and is not safe.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.auth.warnings(&self.data_dir);
        warnings.extend(self.partners.iter().filter_map(federation::Settings::warning));
        warnings.extend(self.storage.warning());
        warnings.extend(self.sip.as_ref().and_then(sip::Settings::warning));
        warnings
    }

    pub fn certificates(&self) -> Vec<Watched> {
        let root = self.urls(self.listen).ok().and_then(|urls| url::Url::parse(&urls.root.to_string()).ok());
        let host = root.as_ref().and_then(url::Url::host_str).map(String::from);
        let own = self.tls.iter().flat_map(|tls| {
            [
                ("tls.cert".to_owned(), Some(&tls.cert), Some(&tls.key), Purpose::Serving(host.clone())),
                ("tls.client_ca".into(), tls.client_ca.as_ref(), None, Purpose::Trusting),
            ]
        });
        let of_partners = self.partners.iter().flat_map(|partner| {
            let setting = |key| format!("partners.{}.{key}", partner.name);
            [
                (setting("ca"), partner.ca.as_ref(), None, Purpose::Trusting),
                (setting("client_cert"), partner.client_cert.as_ref(), partner.client_key.as_ref(), Purpose::Calling),
            ]
        });
        own.chain(of_partners)
            .filter_map(|(setting, path, key, purpose)| {
                Some(Watched { setting, path: path?.clone(), key: key.cloned(), purpose })
            })
            .collect()
    }

    pub fn outbound(&self) -> Outbound {
        Outbound { proxy: self.outbound_proxy.clone(), identity: self.identity.clone() }
    }

    pub fn catalog(&self) -> Location {
        self.database_url
            .clone()
            .map_or_else(|| Location::Sqlite(self.data_dir.join("catalog.sqlite")), Location::Postgres)
    }

    /// `bound` differs from `listen` when that asks for any free port.
    pub fn urls(&self, bound: SocketAddr) -> anyhow::Result<PublicUrls> {
        let root = match &self.public_url {
            Some(url) => url.clone(),
            None => format!("{}://{bound}", self.scheme()).parse().map_err(anyhow::Error::msg)?,
        };
        Ok(PublicUrls::new(root, &self.former_urls))
    }

    pub const fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

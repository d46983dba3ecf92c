//! Finds out who is calling. There is no mode without it.

mod issuer;
mod keys;
mod local;

use std::collections::HashMap;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::Deserialize;

use self::issuer::Issuers;
pub use self::local::LocalIssuer;
use crate::base::error::{Code, Error, Result};
use crate::base::metrics::METRICS;
use crate::base::setting;
use crate::base::setting::{MIB, Network, Secrets};
use crate::base::system::now;
use crate::formats::digest::sha256;
use crate::formats::headers::{self, ASSERTED_IDENTITY};
use crate::model::{Caller, Issued, McdataId, PartnerName, Role, Timestamp};
use crate::stores::outbound::Outbound;

const CACHE_BYTES: u64 = 64 * MIB;
const MAX_CREDENTIALS_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    local_key: Option<PathBuf>,
    issuers: Vec<issuer::Settings>,
    services: Vec<Service>,
    /// The proxies that may name a user in `X-3GPP-Asserted-Identity`.
    trusted_proxies: Vec<Network>,
    /// The identities that have the server role when one of those proxies asserts them.
    asserted_servers: Vec<McdataId>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Service {
    name: String,
    role: Role,
    secret: Secrets,
}

impl Settings {
    pub fn warnings(&self, data_dir: &Path) -> Vec<String> {
        let weak = |service: &Service| {
            setting::weak(&format!("auth.services: the secret of {}", service.name), service.secret.iter())
        };
        let open_key = self.local_key(data_dir).filter(|key| key.metadata().is_ok_and(|file| file.mode() & 0o004 != 0));
        let open_key = open_key.map(|key| {
            format!(
                "{} can be read by every user of this machine, who could make admin tokens with it; run chmod 600",
                key.display()
            )
        });
        let all_trusted = self.trusted_proxies.iter().any(|proxy| proxy.is_everyone());
        let all_trusted =
            all_trusted.then(|| "auth.trusted_proxies holds every address, so anyone can act as any user".into());
        self.services.iter().filter_map(weak).chain(open_key).chain(all_trusted).collect()
    }

    /// The built-in issuer's key, unless an outside issuer has turned it off.
    pub fn local_key(&self, data_dir: &Path) -> Option<PathBuf> {
        self.local_key.clone().or_else(|| self.issuers.is_empty().then(|| data_dir.join("issuer.key")))
    }
}

/// What a partner proves itself with, and whom it may speak for.
#[derive(Debug, Clone)]
pub struct PartnerCredential {
    pub name: PartnerName,
    pub secret: Secrets,
    pub domains: Vec<String>,
}

#[derive(Debug, Clone)]
struct Verified {
    caller: Arc<Caller>,
    issued: Issued,
    good_until: Timestamp,
    /// The issuers' keys at the time. A token whose key is withdrawn must not live on in the cache.
    key_epoch: u64,
}

#[derive(Clone)]
struct ByLength;

impl Weighter<Box<[u8]>, Verified> for ByLength {
    fn weight(&self, credentials: &Box<[u8]>, _: &Verified) -> u64 {
        credentials.len() as u64 + 256
    }
}

pub struct Auth {
    issuers: Issuers,
    /// By the digest of the secret, so that no comparison's timing says anything about one.
    secrets: HashMap<[u8; 32], (String, Arc<Caller>)>,
    partner_domains: HashMap<PartnerName, Vec<String>>,
    trusted_proxies: Vec<Network>,
    asserted_servers: Vec<McdataId>,
    /// By the whole `Authorization` value.
    verified: Cache<Box<[u8]>, Verified, ByLength>,
}

fn invalid(why: &'static str) -> Error {
    Code::InvalidToken.because(why)
}

impl Auth {
    pub fn new(
        settings: &Settings,
        local: Option<LocalIssuer>,
        partners: Vec<PartnerCredential>,
        outbound: &Outbound,
    ) -> anyhow::Result<Self> {
        ensure!(
            settings.asserted_servers.is_empty() || !settings.trusted_proxies.is_empty(),
            "auth.asserted_servers: needs auth.trusted_proxies, since nobody else may assert an identity"
        );
        let mut secrets = HashMap::new();
        let mut add = |name: String, own: &Secrets, caller: Caller| {
            let owner = (name, Arc::new(caller));
            for secret in own.iter() {
                let earlier = secrets.insert(sha256(secret.reveal()).0, owner.clone());
                ensure!(
                    earlier.is_none_or(|other| other == owner),
                    "{} has the same secret as another service or partner",
                    owner.0
                );
            }
            Ok(())
        };
        for service in &settings.services {
            let caller = Caller::new(service.role, &service.name).map_err(|error| anyhow!("auth.services: {error}"))?;
            add(service.name.clone(), &service.secret, caller)?;
        }
        for partner in &partners {
            add(partner.name.to_string(), &partner.secret, Caller::Partner { name: partner.name.clone(), user: None })?;
        }

        Ok(Self {
            issuers: Issuers::new(&settings.issuers, local.as_ref(), outbound)?,
            secrets,
            partner_domains: partners.into_iter().map(|partner| (partner.name, partner.domains)).collect(),
            trusted_proxies: settings.trusted_proxies.clone(),
            asserted_servers: settings.asserted_servers.clone(),
            verified: Cache::with_weighter(4096, CACHE_BYTES, ByLength),
        })
    }

    /// What the issuers' own documents have shown to be unsafe, once those have been fetched.
    pub fn warnings(&self) -> Vec<String> {
        self.issuers.warnings()
    }

    /// Reloads every issuer's keys. Returns the faults of those that keep their last good set.
    pub async fn refresh_keys(&self) -> Vec<Error> {
        self.issuers.refresh().await
    }

    pub async fn authenticate(&self, headers: &HeaderMap, peer: IpAddr) -> Result<(Arc<Caller>, Issued)> {
        let credentials = headers.get(AUTHORIZATION);
        if !credentials.is_some_and(|credentials| self.are_meant_for_us(credentials))
            && self.trusted_proxies.iter().any(|proxy| proxy.contains(peer))
            && let Some(identity) = asserted_user(headers)?
        {
            return Ok((Arc::new(self.asserted(identity)), Issued::NoToken));
        }
        // TS 24.482 asks for 403 here: a handset takes 401 as the signal to renew a token.
        let credentials = credentials
            .ok_or_else(|| Code::NoCredentials.because("send an access token as Authorization: Bearer TOKEN"))?;
        let Verified { caller, issued, .. } = match self.verified.get(credentials.as_bytes()) {
            Some(known) if known.key_epoch == self.issuers.epoch() && now() < known.good_until => known,
            _ => Box::pin(self.verify(credentials.as_bytes())).await?,
        };
        match &*caller {
            Caller::Partner { name, .. } => Ok((Arc::new(self.on_behalf(name, headers)?), issued)),
            _ => Ok((caller, issued)),
        }
    }

    /// Any other `Authorization` was for the proxy, and does not hide the identity that it asserts (TS 24.482 A.2.3).
    fn are_meant_for_us(&self, credentials: &HeaderValue) -> bool {
        headers::is_bearer(credentials)
            || headers::scheme_and_token(credentials.as_bytes())
                .is_some_and(|(scheme, token)| scheme.eq_ignore_ascii_case("Basic") && self.basic(token).is_some())
    }

    fn asserted(&self, identity: McdataId) -> Caller {
        match self.asserted_servers.iter().find(|server| server.is_same_user_as(&identity)) {
            Some(server) => Caller::Server(server.party().clone()),
            None => Caller::User(identity),
        }
    }

    async fn verify(&self, credentials: &[u8]) -> Result<Verified> {
        METRICS.token_cache_misses.inc();
        if credentials.len() > MAX_CREDENTIALS_BYTES {
            return Err(invalid("the credentials exceed 16 KiB"));
        }
        let (scheme, token) = headers::scheme_and_token(credentials)
            .ok_or_else(|| invalid("Authorization must have the form Bearer TOKEN"))?;
        let key_epoch = self.issuers.epoch();
        let of_secret = |caller| Verified { caller, issued: Issued::NoToken, good_until: Timestamp::MAX, key_epoch };
        let verified = if scheme.eq_ignore_ascii_case("Basic") {
            of_secret(self.basic(token).ok_or_else(|| invalid("the name and secret are not those of a service"))?)
        } else if !scheme.eq_ignore_ascii_case("Bearer") {
            return Err(invalid("only the Bearer and Basic schemes are accepted"));
        } else if let Some((_, caller)) = self.secrets.get(&sha256(token).0) {
            of_secret(Arc::clone(caller))
        } else {
            let issuer::Token { caller, issued, good_until } = self.issuers.verify(token).await?;
            Verified { caller: Arc::new(caller), issued, good_until, key_epoch }
        };
        self.verified.insert(credentials.into(), verified.clone());
        Ok(verified)
    }

    fn basic(&self, encoded: &str) -> Option<Arc<Caller>> {
        let pair = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
        // A name may be a URI, so any of the colons may be the separator.
        pair.match_indices(':').take(4).find_map(|(colon, _)| {
            let (name, caller) = self.secrets.get(&sha256(pair.get(colon + 1..)?).0)?;
            (pair.get(..colon)? == name).then(|| Arc::clone(caller))
        })
    }

    fn on_behalf(&self, partner: &PartnerName, headers: &HeaderMap) -> Result<Caller> {
        let user = asserted_user(headers)?;
        let domains = self.partner_domains.get(partner).map_or(&[][..], Vec::as_slice);
        if user.as_ref().and_then(McdataId::domain).is_some_and(|theirs| !domains.iter().any(|domain| domain == theirs))
        {
            return Err(Code::Forbidden.because("the asserted user is not of this partner's domains"));
        }
        Ok(Caller::Partner { name: partner.clone(), user })
    }
}

/// The user in `X-3GPP-Asserted-Identity`, a quoted URI (TS 24.109).
/// Two would mean that a proxy let a client's own through.
fn asserted_user(headers: &HeaderMap) -> Result<Option<McdataId>> {
    let mut fields = headers.get_all(ASSERTED_IDENTITY).into_iter();
    let Some(field) = fields.next() else { return Ok(None) };
    let uri = str::from_utf8(field.as_bytes()).ok().filter(|uri| fields.next().is_none() && !uri.contains(','));
    let user = uri.and_then(|uri| uri.trim_matches(['"', '<', '>', ' ']).parse().ok());
    user.map(Some).ok_or_else(|| Code::Forbidden.because("X-3GPP-Asserted-Identity must hold exactly one MCData ID"))
}

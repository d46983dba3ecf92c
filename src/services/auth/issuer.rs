//! Access tokens (TS 33.180 annex B), and the issuers that may sign them.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::join_all;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Header, Validation};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::invalid;
use super::keys::{self, Key, KeySet, KeySource};
use super::local::{self, LocalIssuer, USER_SCOPE};
use crate::base::error::{Code, Error, Result};
use crate::base::setting::read_text;
use crate::base::system::now;
use crate::formats::claims::Claims;
use crate::model::{Caller, Issued, Role, Timestamp};
use crate::stores::outbound::{self, Outbound, Trust};

/// Allowed on `nbf` and `iat` only. A token that expires early costs a renewal; one that expires late is a risk.
const CLOCK_SKEW: Duration = Duration::from_secs(30);
const WELL_KNOWN: &str = "/.well-known/openid-configuration";

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    jwks_url: Option<Url>,
    discovery_url: Option<Url>,
    key_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    issuer: Option<String>,
    audience: Option<String>,
    server_scope: Option<String>,
    admin_scope: Option<String>,
    /// The longest that its tokens live, which tells the age of one that has no `iat`.
    #[serde(deserialize_with = "lifetime")]
    token_lifetime: Option<Duration>,
}

fn lifetime<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    crate::base::setting::span(deserializer).map(Some)
}

/// What a valid token says.
pub struct Token {
    pub caller: Caller,
    pub issued: Issued,
    /// When this stops being true: at its expiry, or when a date that is in the future can be believed.
    pub good_until: Timestamp,
}

struct Issuer {
    settings: Settings,
    keys: KeySet,
}

pub struct Issuers {
    issuers: Vec<Issuer>,
    epoch: AtomicU64,
}

impl Issuers {
    pub fn new(settings: &[Settings], local: Option<&LocalIssuer>, outbound: &Outbound) -> anyhow::Result<Self> {
        let outside = settings
            .iter()
            .enumerate()
            .map(|(n, settings)| Issuer::outside(settings, outbound).context(format!("auth.issuers[{n}]")));
        let issuers = local.map(Issuer::built_in).into_iter().chain(outside).collect::<anyhow::Result<_>>()?;
        Ok(Self { issuers, epoch: AtomicU64::new(0) })
    }

    /// Changes whenever any issuer's keys do.
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    pub async fn refresh(&self) -> Vec<Error> {
        self.note(join_all(self.issuers.iter().map(|issuer| issuer.keys.refresh())).await)
    }

    pub fn warnings(&self) -> Vec<String> {
        let of = |Issuer { settings, keys }: &Issuer| {
            let named = keys.discovered_issuer().filter(|_| settings.issuer.is_none());
            let unchecked = named.map(|name| format!("auth.issuers: discovery names the issuer {name:?}, and tokens of any issuer with the same keys pass; set issuer"));
            let keyless = keys
                .current()
                .filter(|keys| keys.is_empty())
                .map(|_| "auth.issuers: an issuer has no usable key, so its tokens are refused".into());
            unchecked.into_iter().chain(keyless)
        };
        self.issuers.iter().flat_map(of).collect()
    }

    fn note(&self, refreshes: Vec<Result<bool>>) -> Vec<Error> {
        if refreshes.iter().any(|changed| matches!(changed, Ok(true))) {
            self.epoch.fetch_add(1, Ordering::AcqRel);
        }
        refreshes.into_iter().filter_map(Result::err).collect()
    }

    pub async fn verify(&self, token: &str) -> Result<Token> {
        let malformed = |_| invalid("the token is neither a signed JWT nor a service's secret");
        let header = jsonwebtoken::decode_header(token).map_err(malformed)?;
        // Unverified, and used only to choose among the issuers.
        let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(malformed)?;
        let named =
            |issuer: &&Issuer| issuer.settings.issuer.as_ref().is_none_or(|name| claims["iss"] == name.as_str());
        let candidates = || self.issuers.iter().filter(named);
        let attempt = || candidates().filter_map(|issuer| issuer.verify(token, &header)).reduce(Result::or);

        if let Some(outcome) = attempt() {
            return outcome;
        }
        if header.alg == Algorithm::HS256 {
            return Err(invalid("the token is not signed by an issuer that this server trusts"));
        }
        // Perhaps a key was rotated.
        for fault in self.note(join_all(candidates().map(|issuer| issuer.keys.refresh_on_demand())).await) {
            tracing::warn!(%fault, "cannot refresh an issuer's keys");
        }
        attempt().unwrap_or_else(|| {
            if candidates().any(|issuer| issuer.keys.current().is_none()) {
                Err(Code::Unavailable.because("the keys of the identity management server could not be fetched yet"))
            } else {
                Err(invalid("the token is not signed by an issuer that this server trusts"))
            }
        })
    }
}

impl Issuer {
    fn built_in(local: &LocalIssuer) -> anyhow::Result<Self> {
        let key = Key {
            id: None,
            material: DecodingKey::from_secret(local.key.as_bytes())?,
            algorithms: &[Algorithm::HS256],
        };
        let settings = Settings {
            issuer: Some(local::NAME.into()),
            server_scope: Some(local::SERVER_SCOPE.into()),
            admin_scope: Some(local::ADMIN_SCOPE.into()),
            ..Settings::default()
        };
        Ok(Self { settings, keys: KeySet::new(KeySource::Fixed, Some(vec![key])) })
    }

    fn outside(settings: &Settings, outbound: &Outbound) -> anyhow::Result<Self> {
        let client = |url: &Url| {
            ensure!(matches!(url.scheme(), "http" | "https"), "the URL must begin with https:// or http://");
            outbound.client(Trust::ca(settings.ca.as_deref()), outbound::CALL_TIMEOUT)
        };
        let keys = match (&settings.jwks_url, &settings.discovery_url, &settings.key_file) {
            (Some(url), None, None) => KeySet::new(KeySource::Jwks(client(url)?, url.clone()), None),
            (None, Some(url), None) => {
                let mut url = url.clone();
                if !url.path().contains("/.well-known/") {
                    url.set_path(&format!("{}{WELL_KNOWN}", url.path().trim_end_matches('/')));
                }
                KeySet::new(KeySource::Discovery(client(&url)?, url), None)
            }
            (None, None, Some(path)) => {
                let keys = keys::parse_file(&read_text(path).map_err(anyhow::Error::msg)?);
                KeySet::new(KeySource::File(path.clone()), Some(keys.with_context(|| path.display().to_string())?))
            }
            _ => bail!("set exactly one of jwks_url, discovery_url and key_file"),
        };
        Ok(Self { settings: settings.clone(), keys })
    }

    /// `None` if none of this issuer's keys signed the token.
    fn verify(&self, token: &str, header: &Header) -> Option<Result<Token>> {
        // The library's own checks of claims pass a token that lacks them, so it checks only the signature.
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
        let fits = |key: &&Key| {
            key.algorithms.contains(&header.alg) && (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
        };
        self.keys.current()?.iter().filter(fits).find_map(|key| {
            match jsonwebtoken::decode::<Value>(token, &key.material, &signature_only) {
                Ok(signed) => Some(self.admit(&signed.claims)),
                Err(error) if matches!(error.kind(), ErrorKind::Json(_)) => {
                    Some(Err(invalid("the token's claims are malformed")))
                }
                Err(_) => None,
            }
        })
    }

    fn admit(&self, claims: &Value) -> Result<Token> {
        let claims = Claims(claims);
        let expires_at = claims.time("exp").map_err(invalid)?.ok_or_else(|| invalid("the token has no exp claim"))?;
        if expires_at <= now() {
            return Err(invalid("the token has expired"));
        }
        if claims.time("nbf").map_err(invalid)?.is_some_and(|start| start > now() + CLOCK_SKEW) {
            return Err(invalid("the token is not valid yet"));
        }
        if self.settings.audience.as_deref().is_some_and(|ours| !claims.is_for(ours)) {
            return Err(invalid("the token is for another audience"));
        }
        let (settings, is_users) = (&self.settings, claims.has_scope(USER_SCOPE));
        let grants = |name: &Option<String>| {
            name.as_deref().is_some_and(|name| {
                claims.has_scope(name) || (!is_users && claims.has_role(name, settings.audience.as_deref()))
            })
        };
        let (role, id) = if grants(&settings.admin_scope) {
            (Role::Admin, claims.service())
        } else if grants(&settings.server_scope) {
            (Role::Server, claims.service())
        } else if is_users {
            (Role::User, claims.user())
        } else {
            return Err(Code::Forbidden.because(format!("the token lacks the scope {USER_SCOPE}")));
        };
        let id = id.ok_or_else(|| Code::Forbidden.because("the token has no mcdata_id claim with one value"))?;
        let issued =
            claims.time("iat").ok().flatten().or(settings.token_lifetime.map(|lifetime| expires_at - lifetime));
        // A wrong clock, unit or token_lifetime would date a lost token after any suspension.
        let (issued, good_until) = match issued {
            Some(issued) if issued > now() + CLOCK_SKEW => (Issued::Unknown, expires_at.min(issued - CLOCK_SKEW)),
            issued => (issued.map_or(Issued::Unknown, Issued::At), expires_at),
        };
        let caller = Caller::new(role, id).map_err(|why| Code::Forbidden.because(why))?;
        Ok(Token { caller, issued, good_until })
    }
}

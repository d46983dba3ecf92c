//! The participating functions, which stand between the users and us in a standard network.

use std::collections::HashMap;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::Controller;
use crate::model::{McdataId, SignallingMessage};

/// `sip.participating`.
#[derive(Debug, Clone)]
pub enum Participating {
    ForAll(McdataId),
    /// By the domain of the users that each serves, in lower case.
    ByDomain(HashMap<String, McdataId>),
}

impl<'de> Deserialize<'de> for Participating {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a URI, or a table such as { \"a.example\" = \"sip:pf@a.example\" }")]
        enum Written {
            Uri(String),
            Table(HashMap<String, String>),
        }
        let entry = |(domain, uri): (String, String)| {
            let domain = domain_name(&domain).ok_or_else(|| format!("{domain:?} is not a domain"))?;
            Ok((domain, uri.parse()?))
        };
        match Written::deserialize(deserializer)? {
            Written::Uri(uri) => uri.parse().map(Self::ForAll),
            Written::Table(table) => table.into_iter().map(entry).collect::<Result<_, String>>().map(Self::ByDomain),
        }
        .map_err(D::Error::custom)
    }
}

impl Participating {
    fn serving(&self, user: &McdataId) -> Option<&McdataId> {
        match self {
            Self::ForAll(function) => Some(function),
            Self::ByDomain(functions) => functions.get(user.domain()?),
        }
    }

    /// As entries of `sip.may_name_sender`.
    pub fn functions(&self) -> Vec<ParticipatingFunction> {
        match self {
            Self::ForAll(function) => vec![ParticipatingFunction::Identity(function.clone())],
            Self::ByDomain(functions) => functions.values().cloned().map(ParticipatingFunction::Identity).collect(),
        }
    }
}

/// An entry of `sip.may_name_sender`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub enum ParticipatingFunction {
    Identity(McdataId),
    Domain(String),
}

impl TryFrom<String> for ParticipatingFunction {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let function = text.parse().map(Self::Identity).ok().or_else(|| domain_name(&text).map(Self::Domain));
        function.ok_or_else(|| format!("{:?} is neither a URI such as sip:pf@a.example nor a domain", text.trim()))
    }
}

impl ParticipatingFunction {
    pub fn is(&self, identity: &McdataId) -> bool {
        match self {
            Self::Identity(listed) => listed.is_same_user_as(identity),
            Self::Domain(domain) => identity.domain() == Some(domain),
        }
    }
}

fn domain_name(text: &str) -> Option<String> {
    let text = text.trim();
    let is_domain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_domain.then(|| text.trim_end_matches('.').to_ascii_lowercase())
}

impl Controller {
    /// Readdresses a message for one of our users to their participating function, if they have one.
    /// That finds the user in `mcdata-request-uri` (TS 24.282 10.2.4.4.1 steps 6 to 8).
    pub(super) fn via_participating(&self, message: SignallingMessage) -> SignallingMessage {
        let user = message.to.as_ref().filter(|to| self.is_our_user(to));
        match self.settings.participating.as_ref().zip(user).and_then(|(functions, user)| functions.serving(user)) {
            Some(function) => {
                SignallingMessage { to: Some(function.clone()), identity: Some(self.settings.psi.clone()), ..message }
            }
            None => message,
        }
    }
}

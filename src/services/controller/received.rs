//! Who sent a message. Every procedure takes that from here, and from nowhere else.

use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use super::Controller;
use super::outcome::{Outcome, Rejection};
use crate::formats::message_bodies::Bodies;
use crate::model::{McdataId, Party, SignallingMessage};
use crate::services::federation::Partner;

/// An entry of `sip.may_name_sender`.
#[derive(Debug, Clone)]
pub enum ParticipatingFunction {
    Identity(McdataId),
    Domain(String),
}

impl FromStr for ParticipatingFunction {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_domain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match text.parse() {
            Ok(identity) => Ok(Self::Identity(identity)),
            Err(_) if is_domain => Ok(Self::Domain(text.trim_end_matches('.').to_ascii_lowercase())),
            Err(_) => Err(format!("{text:?} is neither a URI such as sip:pf@a.example nor a domain")),
        }
    }
}

impl<'de> Deserialize<'de> for ParticipatingFunction {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map_err(serde::de::Error::custom)
    }
}

/// A message whose bodies have been read, and whose sender is believed.
pub struct Received<'a> {
    pub bodies: Bodies,
    /// Whom the network asserted.
    pub identity: Option<McdataId>,
    /// The partner whose controlling function sent it.
    pub partner: Option<&'a Partner>,
    sender: Option<McdataId>,
}

impl Received<'_> {
    pub fn sender(&self) -> Outcome<&McdataId> {
        self.sender.as_ref().ok_or_else(|| {
            Rejection::not_allowed("neither mcdata-calling-user-id nor P-Asserted-Identity names the sender")
        })
    }

    /// As over HTTP, a partner speaks only for its own users.
    pub fn speaks_for(&self, user: &McdataId) -> Outcome<()> {
        match self.partner {
            Some(partner) if !partner.is_home_of(user) => {
                Err(Rejection::not_allowed("a partner system may speak only for its own users"))
            }
            _ => Ok(()),
        }
    }

    /// Whose share the work that it causes counts against.
    pub fn owner(&self) -> Option<&Party> {
        self.partner.map(|partner| partner.name.party()).or(self.sender.as_ref().map(McdataId::party))
    }

    pub fn request_type(&self) -> Option<&str> {
        self.bodies.info.as_ref()?.request_type.as_deref()
    }
}

impl Controller {
    pub(super) fn read(&self, message: &SignallingMessage) -> Outcome<Received<'_>> {
        let bodies = Bodies::parse(&message.content_type, &message.body).map_err(Rejection::Bodies)?;
        let identity = message.identity.clone();
        let partner = self.partners.iter().find(|partner| self.psi_of(partner).is_ok_and(|psi| message.asserts(&psi)));
        let named = bodies.info.as_ref().and_then(|info| info.calling_user.clone());
        match (&identity, &named) {
            // Each procedure holds a partner to its own users.
            _ if partner.is_some() => {}
            (None, _) if self.settings.may_name_sender.is_some() => {
                return Err(Rejection::not_allowed("the request has no P-Asserted-Identity"));
            }
            (Some(identity), Some(named)) if !message.asserts(named) && !self.may_name_sender(identity) => {
                return Err(Rejection::not_allowed(
                    "mcdata-calling-user-id is not the asserted identity, which sip.may_name_sender does not list",
                ));
            }
            _ => {}
        }
        Ok(Received { sender: named.or_else(|| identity.clone()), bodies, identity, partner })
    }

    /// Refuses a message if its sender, or whoever sent it for them, is suspended.
    pub(super) async fn admit(&self, message: &SignallingMessage, received: &Received<'_>) -> Outcome<()> {
        received.sender.iter().filter(|_| received.partner.is_none()).for_each(|sender| self.policy.foresee(sender));
        for user in [&received.sender, &message.identity, &message.number].into_iter().flatten() {
            self.suspensions.admit(user.party()).await?;
        }
        if let Some(sender) =
            received.sender.as_ref().filter(|sender| received.partner.is_none() && self.home_of(sender).is_none())
        {
            self.policy.admit(sender).await?;
        }
        Ok(())
    }

    fn may_name_sender(&self, identity: &McdataId) -> bool {
        let is_it = |function: &ParticipatingFunction| match function {
            ParticipatingFunction::Identity(listed) => listed.is_same_user_as(identity),
            ParticipatingFunction::Domain(domain) => identity.domain() == Some(domain),
        };
        match &self.settings.may_name_sender {
            Some(functions) => functions.iter().any(is_it),
            // Users live in our domain and the partners'. Anything else is taken for the network's own.
            None => identity.domain() != self.settings.psi.domain() && self.home_of(identity).is_none(),
        }
    }
}

//! Who sent a message. Every procedure takes that from here, and from nowhere else.

use super::Controller;
use super::outcome::{Outcome, Rejection};
use crate::formats::dialog_request::DialogRequest;
use crate::formats::message_bodies::Bodies;
use crate::model::{McdataId, Party, Reason, SignallingMessage};
use crate::services::federation::Partner;

/// A message whose bodies have been read, and whose sender is believed.
pub struct Received<'a> {
    pub bodies: Bodies,
    /// Whom the network asserted, if that is the sender, and not a function that speaks for them.
    pub own_identity: Option<McdataId>,
    /// Whether a participating function that the settings list has sent it.
    pub is_from_participating: bool,
    pub reason: Option<Reason>,
    pub resource_priority: Option<String>,
    /// The partner whose controlling function sent it.
    pub partner: Option<&'a Partner>,
    sender: Option<McdataId>,
}

impl Received<'_> {
    /// A request within the dialog of one of our users.
    pub fn in_dialog(user: &McdataId, request: DialogRequest) -> Self {
        let DialogRequest { bodies, reason, resource_priority, .. } = request;
        let sender = Some(user.clone());
        Self {
            bodies,
            own_identity: None,
            is_from_participating: false,
            reason,
            resource_priority,
            partner: None,
            sender,
        }
    }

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
        let is_from_participating = identity.as_ref().is_some_and(|identity| self.is_listed_function(identity));
        let sender = named.or_else(|| identity.clone());
        let own_identity = identity
            .filter(|_| !is_from_participating && sender.as_ref().is_some_and(|sender| message.asserts(sender)));
        Ok(Received {
            bodies,
            own_identity,
            is_from_participating,
            reason: message.reason.clone(),
            resource_priority: message.resource_priority.clone(),
            partner,
            sender,
        })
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

    fn is_listed_function(&self, identity: &McdataId) -> bool {
        self.settings.may_name_sender.iter().flatten().any(|function| function.is(identity))
    }

    fn may_name_sender(&self, identity: &McdataId) -> bool {
        match self.settings.may_name_sender {
            Some(_) => self.is_listed_function(identity),
            // Users live in our domain and the partners'. Anything else is taken for the network's own.
            None => identity.domain() != self.settings.psi.domain() && self.home_of(identity).is_none(),
        }
    }
}

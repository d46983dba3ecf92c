//! Decides which requests the handset takes, and answers those that are no offers (TS 24.282 12.4.4 steps 1 to 4).

use tokio::sync::mpsc;

use super::events::Arrival;
use crate::edges::sip::{Inbox, Incoming, Reply};
use crate::fd::{Message, SignallingPayload};
use crate::formats::mcdata_info::{DISCOVERY_RESPONSE, McdataInfo};
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::Description;
use crate::model::{McdataId, Reason, SignallingMessage};

/// The controlling function tries again after this.
pub const NOT_NOW: Reply = Reply::plain(480);

/// An FD request. Whoever takes it answers it.
pub struct Offered {
    pub info: McdataInfo,
    pub request: SignallingPayload,
    /// The offer of an INVITE.
    pub description: Option<Description>,
    pub incoming: Incoming,
}

pub struct UserAgentServer {
    pub me: McdataId,
    pub psi: McdataId,
    pub offers: mpsc::Sender<Offered>,
    pub arrivals: mpsc::Sender<Arrival>,
}

fn is_a_notice(bodies: &Bodies) -> bool {
    bodies.signalling.iter().any(|octets| matches!(Message::decode(octets), Ok(Message::NetworkNotification(_))))
}

impl UserAgentServer {
    pub async fn answer(self, mut inbox: Inbox) {
        while let Some((message, incoming)) = inbox.next().await {
            let admitted = self.admit(&message).and_then(|(bodies, request)| {
                let description = incoming
                    .is_invite()
                    .then(|| self.admit_invite(&message, &incoming, &bodies, request.is_some()))
                    .transpose()?;
                Ok((bodies, request, description))
            });
            match admitted {
                // 10.2.1.2.1. The 200 keeps the network from sending it again.
                Ok((_, Some(request), None)) if request.payloads.len() > 1 => incoming.reply(Reply::OK).await,
                Ok((Bodies { info, .. }, Some(request), description)) => match self.offers.try_reserve() {
                    Ok(place) => place.send(Offered { info: info.unwrap_or_default(), request, description, incoming }),
                    Err(_) => incoming.reply(NOT_NOW).await,
                },
                // Only `receive` knows the offers that notices are about.
                Ok((bodies, ..)) if self.offers.is_closed() && is_a_notice(&bodies) => incoming.reply(NOT_NOW).await,
                Ok((bodies, None, _)) => {
                    let arrival = Arrival {
                        info: bodies.info.unwrap_or_default(),
                        messages: bodies.signalling.iter().filter_map(|octets| Message::decode(octets).ok()).collect(),
                        reason: message.reason.as_ref().and_then(Reason::text).map(Into::into),
                    };
                    incoming.reply(self.arrivals.try_send(arrival).map_or(NOT_NOW, |()| Reply::OK)).await
                }
                Err(refusal) => incoming.reply(refusal).await,
            }
        }
    }

    /// Only the controlling function may name an address for us to connect to.
    fn admit_invite(
        &self,
        message: &SignallingMessage,
        incoming: &Incoming,
        bodies: &Bodies,
        has_request: bool,
    ) -> Result<Description, Reply> {
        incoming.check_invite()?;
        if !message.asserts(&self.psi) || !has_request {
            return Err(Reply::refusal(403, "this is not an FD request from the controlling function"));
        }
        Description::parse(bodies.sdp.as_deref().unwrap_or_default()).map_err(|why| Reply::refusal(488, why))
    }

    /// Another user must not be able to pose as a sender, or name the server that gets our token.
    fn admit(&self, message: &SignallingMessage) -> Result<(Bodies, Option<SignallingPayload>), Reply> {
        let bodies = Bodies::parse(&message.content_type, &message.body)?;
        let info = bodies.info.as_ref().filter(|info| info.request_type.as_deref() != Some(DISCOVERY_RESPONSE));
        let offer = bodies.signalling.iter().find_map(|octets| match Message::decode(octets) {
            Ok(Message::SignallingPayload(request)) => Some(request),
            _ => None,
        });
        // An offer asserts its sender, and a termination's response asserts us.
        let party = info.and_then(|info| if offer.is_some() { info.calling_user.as_ref() } else { Some(&self.me) });
        if !message.asserts(&self.psi) && !party.is_some_and(|party| message.asserts(party)) {
            return Err(Reply::refusal(
                403,
                "the asserted identity is neither the controlling function's nor the sender's",
            ));
        }
        Ok((bodies, offer))
    }
}

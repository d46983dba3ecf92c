//! An FD request, in the steps of TS 24.282 10.2.4.4.2.

use std::time::Duration;

use super::addressee::Addressee;
use super::fd_request::FdRequest;
use super::routing::Routing;
use super::{Acceptance, Controller, Outcome, Received, Rejection, distribution_id};
use crate::base::system::now;
use crate::fd::{DecodeErrorKind, Message, Metadata, Payload, SignallingPayload};
use crate::formats::mcdata_info::{GROUP_FD, McdataInfo, ONE_TO_ONE_FD};
use crate::model::Distribution;
use crate::services::downloads::Reason;
use crate::services::federation::Target;

/// The octets of an FD HTTP TERMINATION up to the end of its IDs.
const TERMINATION_IDS: usize = 33;
/// How long a sender whose request got no answer goes on repeating it.
const REPEATING: Duration = Duration::from_secs(64);

impl Controller {
    pub(super) async fn fd_request(&self, received: &Received<'_>) -> Outcome {
        // Step 3.
        let bodies = &received.bodies;
        let info = bodies.info.as_ref().filter(|_| !bodies.signalling.is_empty()).ok_or(Rejection::MissingBodies)?;
        // Steps 4 to 6.
        let message = only_message(&bodies.signalling)?;
        let payloads = match &message {
            Message::SignallingPayload(request) => &request.payloads,
            Message::HttpTermination(termination) => &termination.payloads,
            _ => return Err(Rejection::NotOneMessage),
        };
        let [payload] = &payloads[..] else { return Err(Rejection::NotOneUrl) };
        // Step 7. Steps 8 and 9 are part of starting the distribution.
        let (file, size) = self.locate(payload).await?;

        let message = match message {
            Message::SignallingPayload(message) => message,
            // Steps 11 and 15 to 18. Its IDs say whom it concerns, so it needs no resource list.
            Message::HttpTermination(termination) => return self.terminate(received, termination, &file).await,
            _ => return Err(Rejection::NotOneMessage),
        };
        self.distribute(&self.address(received, info, message, file, size)?).await
    }

    /// Step 10a.
    pub(super) fn address<'a>(
        &'a self,
        received: &'a Received<'a>,
        info: &'a McdataInfo,
        message: SignallingPayload,
        file: Target,
        size: Option<u64>,
    ) -> Outcome<FdRequest<'a>> {
        let bodies = &received.bodies;
        let user = match (received.request_type(), bodies.targets.as_deref()) {
            (Some(ONE_TO_ONE_FD), Some([user])) => Some(user),
            (Some(ONE_TO_ONE_FD), _) => return Err(Rejection::NoTarget),
            _ => None,
        };
        if message.metadata.as_deref().is_some_and(Metadata::has_unreadable_availability) {
            return Err(Rejection::not_allowed(
                "file-availability in the Metadata is not an RFC 5322 or RFC 3339 date",
            ));
        }
        let addressee = match (user, received.request_type()) {
            (Some(alias), _) if info.to_alias => Addressee::Alias(alias),
            (Some(user), _) => Addressee::User(user),
            (None, Some(GROUP_FD)) => Addressee::Group(
                info.calling_group.as_ref().or(info.request_uri.as_ref()).ok_or(Rejection::NoSuchGroup)?,
            ),
            (None, _) => return Err(Rejection::not_allowed("request-type must be one-to-one-fd or group-fd")),
        };
        let (sender, id) = (received.sender()?, distribution_id(message.conversation_id, message.message_id));
        let via = received.partner.or_else(|| self.home_of(sender));
        Ok(FdRequest {
            received,
            info,
            message,
            id,
            sender,
            via,
            addressee,
            file,
            size,
            streamed_to: None,
            granted: None,
        })
    }

    async fn locate(&self, payload: &Payload) -> Outcome<(Target, Option<u64>)> {
        if payload.content_type != Payload::FILE_URL {
            return Err(Rejection::NotAFileUrl);
        }
        let url = payload.as_file_url().ok_or(Rejection::NoSuchFile)?;
        let file = self.partners.resolve(url).map_err(|_| Rejection::NoSuchFile)?;
        match self.downloads.availability(vec![url.into()]).await?.pop() {
            // A partner that cannot be asked just now has not said no.
            Some(found) if found.available || found.reason == Some(Reason::Unreachable) => Ok((file, found.size)),
            _ => Err(Rejection::NoSuchFile),
        }
    }

    /// A partner may name another system's user as the sender only in a group that it hosts.
    /// If that user is ours, we must have relayed the request there; if a third system's, the file must not be ours.
    async fn check_origin(&self, request: &FdRequest<'_>, earlier: Option<&Distribution>) -> Outcome<()> {
        let Err(refusal) = request.received.speaks_for(request.sender) else { return Ok(()) };
        let is_believed = match (self.home_of(request.sender), earlier) {
            (Some(_), _) => matches!(request.file, Target::Theirs(_)),
            (None, Some(earlier)) => self.continues(request, earlier).await?,
            (None, None) => false,
        };
        if is_believed && request.is_from_its_host() { Ok(()) } else { Err(refusal) }
    }

    /// Steps 10b and 12 to 16.
    pub(super) async fn distribute(&self, request: &FdRequest<'_>) -> Outcome {
        let earlier = self.distributions.find(&request.id).await?;
        self.check_origin(request, earlier.as_ref()).await?;
        let is_repeat = earlier
            .as_ref()
            .and_then(|earlier| earlier.signalling.as_ref())
            .is_some_and(|earlier| earlier.request == request.digest());
        // A relay is repeated, since the partner may never have got it.
        if is_repeat && self.relays_to(request).is_none() {
            // The first attempt may have failed just before it raised the alarm. Or it may have had no alarm to authorise.
            if earlier.is_some_and(|earlier| now() < earlier.created_at + REPEATING) {
                let priority = self.priority_of(request, None).await?;
                return self.accept(request, &priority).await;
            }
            return Ok(Acceptance::Accepted);
        }
        match (self.route(request).await?, earlier) {
            (Routing::Redirect(user), _) => Ok(Acceptance::Redirected(user)),
            (Routing::Relay(partner, priority), None) => self.relay(request, partner, priority).await,
            (Routing::Relay(partner, priority), Some(_)) if is_repeat => self.relay(request, partner, priority).await,
            (Routing::Deliver(targeted), None) => match self.deliver(request, &targeted).await {
                // Another part of the same request may have started it just now.
                Err(refusal) => match self.distributions.find(&request.id).await? {
                    Some(earlier) if self.continues(request, &earlier).await? => {
                        self.deliver_too(request, &targeted).await
                    }
                    _ => Err(refusal),
                },
                accepted => accepted,
            },
            (Routing::Deliver(targeted), Some(earlier)) if self.continues(request, &earlier).await? => {
                self.deliver_too(request, &targeted).await
            }
            (_, Some(_)) => Err(Rejection::not_allowed("another request has this Conversation ID and Message ID")),
        }
    }
}

pub(super) fn only_message(signalling: &[Vec<u8>]) -> Outcome<Message> {
    let [octets] = signalling else { return Err(Rejection::NotOneMessage) };
    Message::decode(octets).map_err(|error| match error.kind {
        DecodeErrorKind::Protected => {
            Rejection::not_allowed("protected signalling is not supported: this server holds no key")
        }
        _ if octets.first() == Some(&0x0d) && octets.len() < TERMINATION_IDS => Rejection::NoIds,
        _ => {
            tracing::info!(%error, "an FD message cannot be decoded");
            Rejection::NotOneMessage
        }
    })
}

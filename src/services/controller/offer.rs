//! The checks on a request for the media plane (TS 24.282 10.2.5.4), which are those on any FD request and on any upload.

use std::collections::HashSet;
use std::sync::Arc;

use aws_lc_rs::digest;

use super::fd_request::FdRequest;
use super::leg::Leg;
use super::outcome::{Acceptance, Outcome, Rejection};
use super::received::Received;
use super::request::only_message;
use super::routing::{Recipients, Routing};
use super::session::Session;
use super::stream::{Signals, Stream};
use super::{Controller, Source};
use crate::base::error::Code;
use crate::base::system::new_file_id;
use crate::fd::Message;
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::{Description, OfferedFile};
use crate::formats::{file_name, parameters};
use crate::model::{Caller, FileId, McdataId, SignallingMessage};
use crate::services::federation::Target;
use crate::services::files::Expected;
use crate::services::uploads::{Audience, Checksum, Terms};

pub enum Offer {
    /// The edge must run every leg, and end the session.
    Taken(Box<Session>, Vec<Leg>),
    /// The sender should send again, to the user whom an alias stands for.
    Redirected(McdataId),
}

/// The hash to check beside SHA-256, which the ingest routine computes anyway.
fn checksum(file: &OfferedFile) -> Outcome<Option<Checksum>> {
    let algorithms = [
        ("sha-512", &digest::SHA512),
        ("sha-384", &digest::SHA384),
        ("sha-224", &digest::SHA224),
        ("sha-1", &digest::SHA1_FOR_LEGACY_USE_ONLY),
    ];
    let of_length = |(name, algorithm): (&str, &'static digest::Algorithm)| {
        let (_, expected) =
            file.hashes.iter().find(|(known, hash)| known == name && hash.len() == algorithm.output_len())?;
        Some(Checksum { algorithm, expected: expected.clone() })
    };
    match algorithms.into_iter().find_map(of_length) {
        None if file.metadata.sha256.is_none() && !file.hashes.is_empty() => {
            Err(Rejection::UnfitMedia("the hash in file-selector is neither a SHA-1 nor a SHA-2".into()))
        }
        checksum => Ok(checksum),
    }
}

impl Controller {
    pub async fn offer(self: &Arc<Self>, message: &SignallingMessage, source: &Source) -> Outcome<Offer> {
        let received =
            self.read(message).inspect_err(|refusal| self.record(source, message, None, &Err(refusal.clone())))?;
        let offer = self.check_offer(message, &received, source).await;
        match &offer {
            Ok(Offer::Taken(..)) => {}
            Ok(Offer::Redirected(user)) => {
                self.record(source, message, Some(&received), &Ok(Acceptance::Redirected(user.clone())))
            }
            Err(refusal) => self.record(source, message, Some(&received), &Err(refusal.clone())),
        }
        offer
    }

    pub(super) fn media_request<'a>(
        &'a self,
        received: &'a Received<'a>,
        file: FileId,
        size: Option<u64>,
        streamed_to: &'a HashSet<McdataId>,
    ) -> Outcome<FdRequest<'a>> {
        let bodies = &received.bodies;
        let info = bodies.info.as_ref().filter(|_| !bodies.signalling.is_empty()).ok_or(Rejection::MissingBodies)?;
        let Message::SignallingPayload(message) = only_message(&bodies.signalling)? else {
            return Err(Rejection::NotOneMessage);
        };
        Ok(FdRequest {
            streamed_to: Some(streamed_to),
            ..self.address(received, info, message, Target::Ours(file), size)?
        })
    }

    async fn check_offer(
        self: &Arc<Self>,
        message: &SignallingMessage,
        received: &Received<'_>,
        source: &Source,
    ) -> Outcome<Offer> {
        self.admit(message, received).await?;
        let _in_hand = self.take_in_hand(received)?;
        self.check_backlog(received).await?;
        // A session cannot wait in the queue.
        let permit = self.requests.try_acquire();
        if permit.is_err() && !self.is_urgent(received).await? {
            return Err(Rejection::Congested);
        }
        let description = Description::parse(received.bodies.sdp.as_ref().ok_or(Rejection::MissingBodies)?)
            .map_err(Rejection::UnfitMedia)?;
        if !description.sends {
            return Err(Rejection::UnfitMedia("the SDP offers to send nothing".into()));
        }
        let (offered, id, nobody) = (&description.file.metadata, new_file_id()?, HashSet::new());
        let (checksum, request) =
            (checksum(&description.file)?, self.media_request(received, id, offered.size, &nobody)?);
        if request.via.is_some() {
            return Err(Rejection::not_allowed(
                "the media plane is for this system's own users; a partner sends a file's URL",
            ));
        }
        if !request.info.marks.are_consistent() {
            return Err(Rejection::InconsistentMarks);
        }
        let (targeted, is_relayed) = match self.route(&request).await? {
            Routing::Redirect(user) => return Ok(Offer::Redirected(user)),
            Routing::Relay(_, priority) => (Recipients { priority, ..Recipients::default() }, true),
            Routing::Deliver(targeted) => (targeted, false),
        };
        self.check_resource_priority(received, targeted.priority.alarm).await?;
        let bounds = self.bounds(&request, &description.file).await?;
        let is_new = self.distributions.find(&request.id).await?.is_none();
        let signals = Signals::new();
        let reservation = is_new.then(|| self.distributions.reserve(&request.id, request.sender, signals.notifier()));
        let reservation = reservation
            .flatten()
            .ok_or(Rejection::not_allowed("another request has this Conversation ID and Message ID"))?;
        let invitations = self.invitations(&request, &targeted)?;

        let audience = match request.group().filter(|_| !is_relayed).cloned() {
            Some(group) if received.bodies.targets.is_some() => Audience::Members(group),
            group => group.map_or(Audience::OneToOne, Audience::Group),
        };
        let terms = Terms {
            name: offered.name.as_deref().and_then(file_name::clean),
            content_type: offered.content_type.as_deref().and_then(parameters::media_type).map(Into::into),
            audience,
            ttl: request.asked_availability(),
            emergency: targeted.priority.is_urgent(),
        };
        let upload = self
            .uploads
            .begin_as(id, &Caller::User(request.sender.clone()), &terms, Expected::declared(offered.size))
            .await;
        let upload = upload.map_err(|error| match error.code {
            Code::TooLarge if request.group().is_some() => Rejection::FileTooLargeForGroup,
            Code::TooLarge => Rejection::FileTooLarge,
            Code::QuotaExceeded => Rejection::NotAllowed(error.detail),
            _ => error.into(),
        })?;
        let everyone = if is_relayed { usize::MAX } else { targeted.users.len() };
        let stream =
            Stream::new(self, &request, &upload.intake.file, &description.file, bounds, targeted.priority, signals);
        let legs = Leg::for_each(&stream, invitations, everyone);
        let streamed_to = legs.iter().map(|leg| leg.recipient.clone()).collect();
        let (message, source) = (message.clone(), source.clone());
        Ok(Offer::Taken(
            Box::new(Session {
                message,
                source,
                description,
                checksum,
                terms,
                upload,
                stream,
                streamed_to,
                reservation,
            }),
            legs,
        ))
    }

    /// For those of our own users who can be reached. The others get an FD request.
    fn invitations(&self, request: &FdRequest<'_>, targeted: &Recipients) -> Outcome<Vec<(McdataId, Bodies)>> {
        let bodies = request.bodies_with(None, targeted)?;
        let ours = targeted
            .users
            .iter()
            .filter(|user| self.home_of(user).is_none() && !self.suspensions.is_stopped(user.party()));
        Ok(ours.map(|user| (user.clone(), self.readdress(request, &bodies, user, None))).collect())
    }
}

//! A sender's INVITE for the media plane: joins its dialog and its MSRP session to the controlling function's session.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream;
use uuid::Uuid;

use super::inbox::Incoming;
use super::media_leg;
use super::media_plane::MediaPlane;
use super::owner::Owner;
use super::reply::Reply;
use crate::base::error::{Code, Error};
use crate::edges::msrp::{Endpoint, Receiving};
use crate::formats::dialog_request::DialogRequest;
use crate::formats::sdp::Setup;
use crate::model::SignallingMessage;
use crate::services::controller::{Acceptance, Controller, Offer, Participant, Rejection, Session, Source, Uptake};

/// In the 200, where the file will be. A sender needs that to terminate the distribution. This field is ours.
pub const FILE_URL: &str = "MCData-File-URL";
const STORED: &str = "232 communication is stored for later delivery";
/// The sender says BYE after the last chunk's answer.
const PARTING: Duration = Duration::from_secs(5);

/// An INVITE that has been taken, and has had no final answer.
struct Taken {
    session: Box<Session>,
    sender: Participant,
    endpoint: Endpoint,
    /// Where we connect to, if the sender will not.
    addresses: Vec<std::net::SocketAddr>,
    uptake: Uptake,
}

/// `count` is given the answer before it is sent.
pub async fn take_invite(
    plane: Arc<MediaPlane>,
    controller: Arc<Controller>,

    message: &SignallingMessage,
    mut incoming: Incoming,
    count: impl Fn(Reply) -> Reply,
) {
    let Taken { session, sender, endpoint, addresses, uptake } =
        match admit(&plane, &controller, message, &mut incoming).await {
            Ok(taken) => taken,
            Err(refusal) => return incoming.reply(count(refusal)).await,
        };
    let offer = session.description.clone();
    let sdp = Some(offer.answer(&endpoint.uri, if addresses.is_empty() { Setup::Passive } else { Setup::Active }));
    let warning = (uptake == Uptake::Later).then(|| STORED.into());
    let reply = Reply { sdp, warning, has_info_pending: sender.is_owed_a_correction(), ..Reply::OK }
        .with(FILE_URL, session.url());
    let dialog = incoming.accept(&plane.agent, &offer, count(reply), Some(Box::new(sender))).await;

    let connected = tokio::select! {
        connected = endpoint.connect(&offer.path, &addresses, plane.mark(session.is_emergency())) => connected,
        error = plane.sessions.end_of(&dialog) => Err(error),
        error = session.released() => Err(error),
    };
    let outcome = match connected {
        Ok(connected) => {
            let mut receiving = Receiving::new(connected, session.length());
            let content = stream::try_unfold(
                (&mut receiving, &plane.sessions, &dialog),
                async |(receiving, sessions, dialog)| {
                    Ok(receiving
                        .next(sessions.end_of(dialog))
                        .await?
                        .map(|bytes| (bytes, (receiving, sessions, dialog))))
                },
            );
            let outcome = session.store(content).await;
            receiving.conclude(outcome.as_ref().err().map(|error| &*error.detail)).await;
            outcome
        }
        Err(error) => {
            session.abandon(error.clone()).await;
            Err(error)
        }
    };
    match outcome {
        Ok(()) => dialog.part(PARTING).await,
        Err(error) => dialog.hang_up(Some(&error.detail)).await,
    }
}

/// Checks the request, invites its recipients, and waits for what they say.
async fn admit(
    plane: &Arc<MediaPlane>,
    controller: &Arc<Controller>,

    message: &SignallingMessage,
    incoming: &mut Incoming,
) -> Result<Taken, Reply> {
    incoming.check_invite()?;
    incoming.proceed(100).await;
    let endpoint = plane.endpoint().map_err(Rejection::from)?;
    let source = Source { peer: incoming.peer(), request_id: incoming.call_id() };
    let (session, legs) = match controller.offer(message, &source).await? {
        Offer::Taken(session, legs) => (session, legs),
        Offer::Redirected(user) => return Err(Acceptance::Redirected(user).into()),
    };
    let sender = session.sender();
    let must_connect = session.description.setup == Some(Setup::Passive);
    let addresses = if must_connect { plane.allowed_addresses(&session.description).await } else { Vec::new() };
    let uptake = if must_connect && addresses.is_empty() {
        Err(Reply::refusal(488, "the offer is passive, and sip.media.connect_to does not list its address"))
    } else if let Err(failure) = session.begin().await {
        Err(failure.into())
    } else {
        for leg in legs {
            let participant = leg.participant();
            plane.sessions.tasks.spawn(media_leg::run(Arc::clone(plane), leg, participant));
        }
        tokio::select! {
            biased;
            () = incoming.cancelled() => Err(Reply::plain(487)),
            error = session.released() => Err(Rejection::from(error).into()),
            uptake = session.uptake() => uptake.map_err(Reply::from),
        }
    };
    match uptake {
        Ok(uptake) => Ok(Taken { session, sender, endpoint, addresses, uptake }),
        Err(refusal) => {
            session.abandon(not_sent(&refusal)).await;
            Err(refusal)
        }
    }
}

fn not_sent(refusal: &Reply) -> Error {
    Code::IncompleteBody.because(refusal.warning.clone().unwrap_or("the sender has cancelled the INVITE".into()))
}

impl Owner for Participant {
    fn session_id(&self) -> Option<Uuid> {
        Some(self.session())
    }

    fn answer(
        &mut self,
        request: DialogRequest,
        peer: Option<IpAddr>,
        call_id: Option<String>,
    ) -> BoxFuture<'_, Reply> {
        Box::pin(async move {
            match self.take(request, &Source { peer, request_id: call_id }).await {
                Ok(()) => Reply { has_info_pending: self.is_owed_a_correction(), ..Reply::OK },
                Err(refusal) => refusal.into(),
            }
        })
    }

    fn next(&mut self) -> BoxFuture<'_, DialogRequest> {
        Box::pin(self.next_request())
    }

    fn sent<'a>(&'a mut self, request: &'a DialogRequest) -> BoxFuture<'a, ()> {
        Box::pin(self.was_sent(request))
    }
}

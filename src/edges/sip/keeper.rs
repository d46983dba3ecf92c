//! The state of a dialog, and our answers to the requests within it (RFC 3261 12.2.2 and 14.2).

use std::sync::Arc;

use rsipstack::sip::{Headers, Method};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::agent::Agent;
use super::by_dialog::Listener;
use super::frames;
use super::inbox::{ALL_METHODS, Incoming};
use super::outgoing::Outgoing;
use super::owner::{Owner, PACKAGES, answer_other, ask_owner};
use super::reply::Reply;
use super::session_timer::SessionTimer;
use crate::formats::dialog_request::DialogRequest;
use crate::formats::msrp::Uri;
use crate::formats::sdp::{self, Description, Setup};
use crate::formats::text;
use crate::model::Reason;

pub const REQUEST_PENDING: u16 = 491;

/// The state of a dialog, which a task of its own keeps.
pub struct Keeper {
    pub agent: Arc<Agent>,
    /// Our last request, as the pattern for the next.
    pub pattern: Outgoing,
    pub requests: Listener<Incoming>,
    pub peer: Peer,
    pub own_sdp: String,
    /// Whether we connect or wait for the peer to. It counts only where `own_sdp` says `actpass`.
    pub role: Setup,
    pub timer: Option<SessionTimer>,
    /// For each of our 200s to an INVITE, whether its ACK has come.
    pub unacknowledged: JoinSet<bool>,
    pub owner: Option<Box<dyn Owner>>,
    pub hung_up: CancellationToken,
}

/// Why a dialog ends.
pub enum End {
    /// With what their BYE said.
    TheirBye(String),
    HungUp,
    Fault(&'static str),
}

/// The other end of a dialog.
pub struct Peer {
    pub tag: Option<String>,
    pub sequence: Option<u32>,
    pub takes_update: bool,
    pub path: Vec<Uri>,
}

impl Peer {
    /// Refuses a request that is not theirs, or has been overtaken.
    fn admit(&mut self, request: &Incoming) -> Result<(), Reply> {
        let sequence = frames::sequence(request.headers()).map(|(number, _)| number);
        if frames::tag(request.headers(), "From") != self.tag {
            return Err(Reply::plain(481));
        }
        if sequence < self.sequence {
            return Err(Reply::refusal(500, "the request is out of order"));
        }
        self.sequence = sequence;
        Ok(())
    }
}

pub fn takes_update(headers: &Headers) -> bool {
    frames::items(headers, "Allow").any(|method| method == "UPDATE")
}

impl Keeper {
    pub fn session_id(&self) -> Option<Uuid> {
        self.owner.as_ref()?.session_id()
    }

    /// `is_offering` says that a re-INVITE of ours is unanswered.
    pub async fn answer(&mut self, request: Incoming, is_offering: bool) -> Result<(), End> {
        match (self.peer.admit(&request), request.method()) {
            (Err(refusal), _) => request.reply(refusal).await,
            (_, Method::Bye) => return Err(End::TheirBye(take_bye(request).await)),
            (_, Method::Invite | Method::Update) => self.take_refresh(request, is_offering).await,
            _ => answer_other(&mut self.owner, request).await,
        }
        Ok(())
    }

    async fn take_refresh(&mut self, request: Incoming, is_offering: bool) {
        let (content, timer) = match self.check_refresh(&request) {
            Ok(checked) => checked,
            Err(refusal) => return request.reply(refusal).await,
        };
        let sdp =
            (request.is_invite() || content.bodies.sdp.is_some()).then(|| sdp::with_role(&self.own_sdp, self.role));
        if is_offering && sdp.is_some() {
            return request.reply(Reply::plain(REQUEST_PENDING)).await;
        }
        let reply = ask_owner(&mut self.owner, content, request.peer(), request.call_id()).await;
        if reply.status != Reply::OK.status {
            return request.reply(reply).await;
        }
        self.timer = timer;
        sdp.iter().for_each(|sdp| self.own_sdp.clone_from(sdp));
        self.confirm(request, Reply { sdp, ..reply }).await;
    }

    fn check_refresh(&self, request: &Incoming) -> Result<(DialogRequest, Option<SessionTimer>), Reply> {
        let content = request.to_dialog_request()?;
        let is_the_same = |offer: &Vec<u8>| Description::parse(offer).is_ok_and(|offer| offer.path == self.peer.path);
        if !content.bodies.sdp.as_ref().is_none_or(is_the_same) {
            return Err(Reply::refusal(488, "a session carries one file, over one connection"));
        }
        Ok((content, SessionTimer::grant(request.headers(), self.agent.is_client())?))
    }

    /// Answers the request that makes or refreshes the dialog.
    pub async fn confirm(&mut self, mut request: Incoming, reply: Reply) {
        self.pattern.uri = frames::contact(request.headers()).unwrap_or(self.pattern.uri.clone());
        let contact = self.agent.dialog_contact(self.session_id());
        let mut reply = reply.with("Contact", contact).with("Allow", ALL_METHODS).with("Recv-Info", PACKAGES);
        reply.fields.extend(self.agent.assertion());
        request
            .respond(self.timer.into_iter().fold(reply, |reply, timer| timer.announce(request.headers(), reply)))
            .await;
        if request.is_invite() {
            self.unacknowledged.spawn(request.acknowledged());
        }
    }
}

/// Returns why the peer has hung up.
async fn take_bye(bye: Incoming) -> String {
    let reason = bye.reason();
    bye.reply(Reply::OK).await;
    text::printable(reason.as_ref().and_then(Reason::text).unwrap_or("the other side has hung up"))
}

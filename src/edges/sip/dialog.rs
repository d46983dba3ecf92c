//! A dialog for as long as it lasts: refreshes, its owner's requests, and BYE from either side (RFC 3261 12, 14 and 15).

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{FutureExt, OptionFuture};
use rsipstack::sip::{Headers, Method};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

use super::agent::{Agent, unreachable};
use super::by_dialog::Listener;
use super::frames;
use super::inbox::{ALL_METHODS, Incoming, REPEATING};
use super::inviting::{Inviting, within};
use super::outgoing::{FinalResponse, Outgoing};
use super::owner::{Owner, PACKAGES, answer_other, ask_owner};
use super::reply::Reply;
use super::session_timer::{self, SessionTimer};
use crate::base::error::{Code, Error, Result};
use crate::formats::dialog_request::{DialogRequest, Purpose};
use crate::formats::message_bodies::Bodies;
use crate::formats::msrp::Uri;
use crate::formats::sdp::Description;
use crate::formats::text;
use crate::model::{Reason, SignallingMessage};

/// A BYE can overtake the last of the media.
const OVERTAKING: Duration = Duration::from_secs(1);
/// How long whoever hangs up waits for the answer. The BYE is repeated for longer.
const PARTING: Duration = Duration::from_secs(2);
/// How long our BYE waits for the answer to an earlier request of ours.
const LAST_WORD: Duration = Duration::from_secs(1);

const REQUEST_PENDING: u16 = 491;
const MAX_ATTEMPTS: u8 = 5;

/// Dropping it hangs up.
pub struct Dialog {
    hang_up: DropGuard,
    /// The `Reason` for our BYE, if it has one.
    failure: oneshot::Sender<Option<String>>,
    /// Why it has ended.
    ending: watch::Receiver<Option<String>>,
}

/// The state of a dialog, which a task of its own keeps.
pub(super) struct Keeper {
    pub agent: Arc<Agent>,
    /// Our last request, as the pattern for the next.
    pub pattern: Outgoing,
    pub requests: Listener<Incoming>,
    pub peer: Peer,
    pub own_sdp: String,
    pub timer: Option<SessionTimer>,
    /// For each of our 200s to an INVITE, whether its ACK has come.
    pub unacknowledged: JoinSet<bool>,
    pub owner: Option<Box<dyn Owner>>,
    pub hung_up: CancellationToken,
}

/// Why a dialog ends.
pub(super) enum End {
    /// With what their BYE said.
    TheirBye(String),
    HungUp,
    Fault(&'static str),
}

/// The other end of a dialog.
pub(super) struct Peer {
    pub tag: Option<String>,
    pub sequence: Option<u32>,
    pub takes_update: bool,
    pub path: Vec<Uri>,
}

/// An owner's re-INVITE that has crossed the peer's, and waits to be sent again (RFC 3261 14.1).
struct Retry {
    at: Instant,
    request: DialogRequest,
    attempts: u8,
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

pub(super) fn takes_update(headers: &Headers) -> bool {
    frames::items(headers, "Allow").any(|method| method == "UPDATE")
}

impl Dialog {
    /// Resolves a moment after the other side has hung up or gone.
    pub async fn ended(&self) -> Error {
        let why = self.ending.clone().wait_for(Option::is_some).await.ok().and_then(|why| why.clone());
        tokio::time::sleep(OVERTAKING).await;
        Code::IncompleteBody.because(why.unwrap_or_default())
    }

    /// Gives the other side `patience` to say BYE first.
    pub async fn part(mut self, patience: Duration) {
        let _ = tokio::time::timeout(patience, self.ending.wait_for(Option::is_some)).await;
        self.hang_up(None).await;
    }

    pub async fn hang_up(mut self, failure: Option<&str>) {
        let _ = self.failure.send(failure.map(Into::into));
        drop(self.hang_up);
        let _ = tokio::time::timeout(PARTING, self.ending.wait_for(Option::is_some)).await;
    }
}

impl Agent {
    /// Sends an INVITE whose body has `own_sdp` in it. A success comes with its dialog.
    pub async fn invite(
        self: &Arc<Self>,
        message: SignallingMessage,
        own_sdp: String,
        fields: Vec<(&'static str, String)>,
        owner: Option<Box<dyn Owner>>,
        give_up: &CancellationToken,
    ) -> Result<(FinalResponse, Option<Dialog>)> {
        let mut invite = self.for_the_service(Method::Invite, message)?;
        let session = owner.as_ref().and_then(|owner| owner.session_id());
        invite.fields.extend(fields.into_iter().chain(self.session_fields(session, session_timer::USUAL.to_string())));
        let tag = frames::parameter(&invite.from, "tag").unwrap_or_default();
        let (requests, mut inviting) =
            (self.dialogs.listen(&invite.call_id, &tag), Inviting::new(self, &invite.call_id, &tag));
        let response = match inviting.invite(&mut invite, give_up).await {
            Ok(response) if response.is_success() => response,
            other => {
                tokio::spawn(inviting.linger());
                return other.map(|response| (response, None));
            }
        };
        let keeper = Keeper {
            agent: Arc::clone(self),
            pattern: within(&invite, &response),
            requests,
            peer: Peer {
                tag: frames::tag(&response.headers, "To"),
                sequence: None,
                takes_update: takes_update(&response.headers),
                path: response.description().map(|answer| answer.path).unwrap_or_default(),
            },
            hung_up: CancellationToken::new(),
            own_sdp,
            timer: SessionTimer::granted(&response.headers),
            unacknowledged: JoinSet::new(),
            owner,
        };
        Ok((response, Some(keeper.start(inviting))))
    }

    fn session_fields(&self, session: Option<Uuid>, expires: String) -> [(&'static str, String); 5] {
        [
            ("Contact", self.dialog_contact(session)),
            ("Recv-Info", PACKAGES.into()),
            ("Allow", ALL_METHODS.into()),
            ("Supported", "timer".into()),
            ("Session-Expires", expires),
        ]
    }
}

impl Keeper {
    pub fn start(mut self, mut inviting: Inviting) -> Dialog {
        let ((failure, mut told), (ended, ending)) = (oneshot::channel(), watch::channel(None));
        let dialog = Dialog { hang_up: self.hung_up.clone().drop_guard(), failure, ending };
        tokio::spawn(async move {
            let Err(end) = self.keep(&mut inviting).await;
            match end {
                End::TheirBye(why) => drop(ended.send_replace(Some(why))),
                End::HungUp => {
                    let failure = told.try_recv().unwrap_or_else(|_| Some("the session was given up".into()));
                    self.bye(failure.as_deref()).await;
                    ended.send_replace(Some("we have hung up".into()));
                }
                End::Fault(fault) => {
                    ended.send_replace(Some(fault.into()));
                    self.bye(Some(fault)).await;
                }
            }
            drop(self);
            inviting.linger().await;
        });
        dialog
    }

    async fn keep(&mut self, inviting: &mut Inviting) -> Result<Infallible, End> {
        let mut retry: Option<Retry> = None;
        loop {
            // Our own requests, a BYE too, must wait for the ACK.
            let may_send = self.unacknowledged.is_empty();
            let retry_due = OptionFuture::from(retry.as_ref().map(|retry| tokio::time::sleep_until(retry.at)));
            let timer_due = OptionFuture::from(self.timer.map(|timer| tokio::time::sleep_until(timer.due())));
            let owners = OptionFuture::from(self.owner.as_mut().map(|owner| owner.next()));
            tokio::select! {
                Some(request) = self.requests.next() => self.answer(request, false).await?,
                Some(response) = inviting.next_late_response() => inviting.absorb(response).await,
                Some(is_acknowledged) = self.unacknowledged.join_next() => if !is_acknowledged.unwrap_or(false) {
                    return Err(End::Fault("no ACK has come"));
                },
                Some(()) = timer_due => self.refresh(inviting).await?,
                Some(request) = owners, if may_send && retry.is_none() => {
                    retry = self.send_for_owner(inviting, request, 1).await?;
                }
                Some(()) = retry_due, if may_send => if let Some(Retry { request, attempts, .. }) = retry.take() {
                    retry = self.send_for_owner(inviting, request, attempts + 1).await?;
                },
                () = self.hung_up.cancelled(), if may_send => return Err(End::HungUp),
            }
        }
    }

    fn next_request(&mut self, method: Method) -> Outgoing {
        self.pattern.sequence += 1;
        self.pattern.sibling(method)
    }

    /// The other side may be saying the same.
    async fn bye(&mut self, failure: Option<&str>) {
        let mut bye = self.next_request(Method::Bye);
        bye.fields.extend(failure.map(|why| ("Reason", Reason::new(why).to_string())));
        let crossing = async {
            while let Some(request) = self.requests.next().await {
                let status = if request.method() == Method::Bye { 200 } else { 481 };
                request.reply(Reply::plain(status)).await;
            }
        };
        tokio::select! { _ = self.agent.transact(&mut bye) => {}, () = crossing => {} }
    }

    fn session_id(&self) -> Option<Uuid> {
        self.owner.as_ref()?.session_id()
    }

    /// Sends a re-INVITE or an UPDATE, which refreshes the session whatever else it carries.
    async fn renegotiate(
        &mut self,
        inviting: &mut Inviting,
        method: Method,
        mut content: DialogRequest,
    ) -> Result<Result<FinalResponse>, End> {
        let expires = self.timer.map_or(session_timer::USUAL.to_string(), |timer| {
            format!("{};refresher={}", timer.seconds, if timer.we_refresh { "uac" } else { "uas" })
        });
        let mut request = self.next_request(method);
        request.fields.extend(self.agent.session_fields(self.session_id(), expires));
        request.fields.extend(self.agent.assertion());
        if method == Method::Invite {
            content.bodies.sdp = Some(self.own_sdp.clone().into());
            request.carry(content);
        }
        let response = self.exchange(inviting, request).await?;
        if let Some(response) = response.as_ref().ok().filter(|response| response.is_success()) {
            self.timer = SessionTimer::granted(&response.headers);
        }
        Ok(response)
    }

    /// Sends a request of ours. The peer's own are answered meanwhile, since it may be waiting as we are.
    async fn exchange(&mut self, inviting: &mut Inviting, mut request: Outgoing) -> Result<Result<FinalResponse>, End> {
        let (agent, hung_up, is_offering) =
            (Arc::clone(&self.agent), self.hung_up.clone(), request.method == Method::Invite);
        let sending = async {
            if is_offering {
                inviting.invite(&mut request, &CancellationToken::new()).await
            } else {
                agent.transact(&mut request).await
            }
        };
        let mut sending = Box::pin(tokio::time::timeout(REPEATING, sending));
        let mut leaving = pin!(hung_up.cancelled().then(|()| tokio::time::sleep(LAST_WORD)));
        let outcome = loop {
            tokio::select! {
                biased;
                response = &mut sending => break Ok(response.unwrap_or_else(|_| Err(unreachable("no answer")))),
                Some(theirs) = self.requests.next() => if let Err(end) = self.answer(theirs, is_offering).await {
                    break Err(end);
                },
                () = &mut leaving => break Err(End::HungUp),
            }
        };
        drop(sending);
        self.pattern.sequence = request.sequence;
        outcome
    }

    /// Says when to try again, if it has crossed a request of the peer's.
    async fn send_for_owner(
        &mut self,
        inviting: &mut Inviting,
        request: DialogRequest,
        attempts: u8,
    ) -> Result<Option<Retry>, End> {
        let response = if request.purpose == Purpose::PriorityChange {
            self.renegotiate(inviting, Method::Invite, request.clone()).await?
        } else {
            let mut info = self.next_request(Method::Info);
            info.fields.extend(self.agent.assertion());
            info.carry(request.clone());
            self.exchange(inviting, info).await?
        };
        match response {
            Ok(response) if response.is_success() => {}
            Ok(response) if response.status == REQUEST_PENDING && attempts < MAX_ATTEMPTS => {
                return Ok(Some(Retry { at: Instant::now() + inviting.back_off(), request, attempts }));
            }
            Ok(response) if response.status == 481 => return Err(End::Fault("the other side has lost the dialog")),
            refused => {
                let answer = refused.map_or_else(|error| error.to_string(), |response| response.to_string());
                tracing::info!(purpose = ?request.purpose, answer, "a request within a dialog was not taken");
            }
        }
        if let Some(owner) = &mut self.owner {
            owner.sent(&request).await;
        }
        Ok(None)
    }

    async fn refresh(&mut self, inviting: &mut Inviting) -> Result<(), End> {
        const EXPIRED: End = End::Fault("the session timer has expired");
        let timer = self.timer.filter(|timer| timer.we_refresh).ok_or(EXPIRED)?;
        let method = if self.peer.takes_update { Method::Update } else { Method::Invite };
        match self.renegotiate(inviting, method, DialogRequest::new(Purpose::PriorityChange, Bodies::default())).await?
        {
            Ok(response) if response.is_success() => {}
            Ok(response) if !matches!(response.status, 408 | 481) => {
                self.timer = Some(timer.postponed(Duration::from_secs(15)))
            }
            _ => return Err(EXPIRED),
        }
        Ok(())
    }

    /// `is_offering` says that a re-INVITE of ours is unanswered.
    async fn answer(&mut self, request: Incoming, is_offering: bool) -> Result<(), End> {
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
        let sdp = (request.is_invite() || content.bodies.sdp.is_some()).then(|| self.own_sdp.clone());
        if is_offering && sdp.is_some() {
            return request.reply(Reply::plain(REQUEST_PENDING)).await;
        }
        let reply = ask_owner(&mut self.owner, content, request.peer(), request.call_id()).await;
        if reply.status != Reply::OK.status {
            return request.reply(reply).await;
        }
        self.timer = timer;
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

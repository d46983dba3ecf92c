//! A dialog for as long as it lasts: refreshes, and BYE from either side (RFC 3261 12, 14 and 15).

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use rsipstack::sip::{Headers, Method};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::agent::Agent;
use super::by_dialog::Listener;
use super::frames;
use super::inbox::{ALL_METHODS, Incoming};
use super::inviting::{Inviting, within};
use super::outgoing::{FinalResponse, Outgoing};
use super::reply::Reply;
use super::session_timer::{self, SessionTimer};
use crate::base::error::{Code, Error, Result};
use crate::formats::message_bodies::Bodies;
use crate::formats::msrp::Uri;
use crate::formats::sdp::{self, Description};
use crate::formats::text;
use crate::model::{Reason, SignallingMessage};

/// A BYE can overtake the last of the media.
const OVERTAKING: Duration = Duration::from_secs(1);
/// How long whoever hangs up waits for the answer. The BYE is repeated for longer.
const PARTING: Duration = Duration::from_secs(2);

/// Dropping it hangs up.
pub struct Dialog {
    hang_up: oneshot::Sender<Option<String>>,
    /// Why it has ended.
    ending: watch::Receiver<Option<String>>,
}

/// The state of a dialog, which a task of its own keeps.
pub(super) struct Keeper {
    pub agent: Arc<Agent>,
    /// Our last request, as the pattern for the next.
    pub pattern: Outgoing,
    pub requests: Listener<Incoming>,
    pub inviting: Inviting,
    pub peer_tag: Option<String>,
    pub peer_sequence: Option<u32>,
    pub peer_takes_update: bool,
    pub peer_path: Vec<Uri>,
    pub own_sdp: String,
    pub timer: Option<SessionTimer>,
    /// For each of our 200s to an INVITE, whether its ACK has come.
    pub unacknowledged: JoinSet<bool>,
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
        let _ = self.hang_up.send(failure.map(Into::into));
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
        give_up: &CancellationToken,
    ) -> Result<(FinalResponse, Option<Dialog>)> {
        let mut invite = self.for_the_service(Method::Invite, message)?;
        invite.fields.extend(fields.into_iter().chain(self.session_fields(session_timer::USUAL.to_string())));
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
            inviting,
            peer_tag: frames::tag(&response.headers, "To"),
            peer_sequence: None,
            peer_takes_update: takes_update(&response.headers),
            peer_path: response.description().map(|answer| answer.path).unwrap_or_default(),
            own_sdp,
            timer: SessionTimer::granted(&response.headers),
            unacknowledged: JoinSet::new(),
        };
        Ok((response, Some(keeper.start())))
    }

    fn session_fields(&self, expires: String) -> [(&'static str, String); 4] {
        [
            ("Contact", self.dialog_contact()),
            ("Allow", ALL_METHODS.into()),
            ("Supported", "timer".into()),
            ("Session-Expires", expires),
        ]
    }
}

impl Keeper {
    pub fn start(mut self) -> Dialog {
        let ((hang_up, hung_up), (ended, ending)) = (oneshot::channel(), watch::channel(None));
        tokio::spawn(async move {
            let why = self.keep(hung_up, &ended).await;
            ended.send_replace(Some(why));
            drop(self.requests);
            self.inviting.linger().await;
        });
        Dialog { hang_up, ending }
    }

    /// Returns why it has ended.
    async fn keep(
        &mut self,
        mut hung_up: oneshot::Receiver<Option<String>>,
        ended: &watch::Sender<Option<String>>,
    ) -> String {
        let fault = loop {
            tokio::select! {
                Some(request) = self.requests.next() => if let Some(why) = self.answer(request).await {
                    return why;
                },
                Some(response) = self.inviting.next_late_response() => self.inviting.absorb(response).await,
                Some(is_acknowledged) = self.unacknowledged.join_next() => if !is_acknowledged.unwrap_or(false) {
                    break "no ACK has come";
                },
                Some(()) = OptionFuture::from(self.timer.map(|timer| tokio::time::sleep_until(timer.due()))) => if !self.refresh().await {
                    break "the session timer has expired";
                },
                // A BYE must wait for the ACK.
                failure = &mut hung_up, if self.unacknowledged.is_empty() => {
                    self.bye(failure.unwrap_or_else(|_| Some("the session was given up".into())).as_deref()).await;
                    return "we have hung up".into();
                }
            }
        };
        ended.send_replace(Some(fault.into()));
        self.bye(Some(fault)).await;
        fault.into()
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

    /// Returns false if the session has expired, or the other side no longer knows it.
    async fn refresh(&mut self) -> bool {
        let Some(timer) = self.timer.filter(|timer| timer.we_refresh) else { return false };
        let mut request = self.next_request(if self.peer_takes_update { Method::Update } else { Method::Invite });
        request.fields.extend(self.agent.session_fields(format!("{};refresher=uac", timer.seconds)));
        let response = if self.peer_takes_update {
            self.agent.transact(&mut request).await
        } else {
            request.set("Content-Type", sdp::MEDIA_TYPE.into());
            request.body = self.own_sdp.clone().into();
            self.inviting.invite(&mut request, &CancellationToken::new()).await
        };
        self.pattern.sequence = request.sequence;
        match response {
            Ok(response) if response.is_success() => self.timer = SessionTimer::granted(&response.headers),
            Ok(response) if !matches!(response.status, 408 | 481) => {
                self.timer = Some(timer.postponed(Duration::from_secs(15)))
            }
            _ => return false,
        }
        true
    }

    /// Returns why the dialog has ended, if this ends it.
    async fn answer(&mut self, request: Incoming) -> Option<String> {
        let sequence = frames::sequence(request.headers()).map(|(number, _)| number);
        let reply = match request.method() {
            _ if frames::tag(request.headers(), "From") != self.peer_tag => Reply::plain(481),
            _ if sequence < self.peer_sequence => Reply::refusal(500, "the request is out of order"),
            Method::Bye => {
                let reason = request.reason();
                request.reply(Reply::OK).await;
                return Some(text::printable(
                    reason.as_ref().and_then(Reason::text).unwrap_or("the other side has hung up"),
                ));
            }
            Method::Invite | Method::Update => {
                self.peer_sequence = sequence;
                self.take_refresh(request).await;
                return None;
            }
            method => Reply::plain(if method == Method::Options { 200 } else { 405 }).with("Allow", ALL_METHODS),
        };
        request.reply(reply).await;
        None
    }

    async fn take_refresh(&mut self, request: Incoming) {
        let offer = Bodies::parse(request.field("Content-Type").unwrap_or_default(), request.body())
            .ok()
            .and_then(|bodies| bodies.sdp);
        if offer
            .as_ref()
            .is_some_and(|offer| Description::parse(offer).map_or(true, |offer| offer.path != self.peer_path))
        {
            return request.reply(Reply::refusal(488, "a session carries one file, over one connection")).await;
        }
        match SessionTimer::grant(request.headers()) {
            Ok(timer) => {
                self.timer = timer;
                let sdp = (request.is_invite() || offer.is_some()).then(|| self.own_sdp.clone());
                self.confirm(request, Reply { sdp, ..Reply::OK }).await;
            }
            Err(refusal) => request.reply(refusal).await,
        }
    }

    /// Answers the request that makes or refreshes the dialog.
    pub async fn confirm(&mut self, mut request: Incoming, reply: Reply) {
        self.pattern.uri = frames::contact(request.headers()).unwrap_or(self.pattern.uri.clone());
        let reply = reply.with("Contact", self.agent.dialog_contact()).with("Allow", ALL_METHODS);
        request
            .respond(self.timer.into_iter().fold(reply, |reply, timer| timer.announce(request.headers(), reply)))
            .await;
        if request.is_invite() {
            self.unacknowledged.spawn(request.acknowledged());
        }
    }
}

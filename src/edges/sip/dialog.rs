//! A dialog for as long as it lasts, and BYE from either side (RFC 3261 12 and 15).

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use rsipstack::sip::Method;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::agent::Agent;
use super::frames;
use super::inviting::{Inviting, within};
use super::keeper::{End, Keeper, Peer, takes_update};
use super::outgoing::FinalResponse;
use super::own_requests::Retry;
use super::owner::Owner;
use super::session_timer::{self, SessionTimer};
use crate::base::error::{Code, Error, Result};
use crate::formats::sdp::Setup;
use crate::model::SignallingMessage;

/// A BYE can overtake the last of the media.
const OVERTAKING: Duration = Duration::from_secs(1);
/// How long whoever hangs up waits for the answer. The BYE is repeated for longer.
const PARTING: Duration = Duration::from_secs(2);

/// Dropping it hangs up.
pub struct Dialog {
    hang_up: DropGuard,
    /// The `Reason` for our BYE, if it has one.
    failure: oneshot::Sender<Option<String>>,
    /// Why it has ended.
    ending: watch::Receiver<Option<String>>,
}

impl Dialog {
    /// Resolves a moment after the other side has hung up or gone.
    pub async fn ended(&self) -> Error {
        let error = self.why_ended().await;
        tokio::time::sleep(OVERTAKING).await;
        error
    }

    /// The media may be cut just before the BYE that says why. Waits a moment for that.
    pub async fn explain(&self, cut: Error) -> Error {
        tokio::time::timeout(OVERTAKING, self.why_ended()).await.unwrap_or(cut)
    }

    async fn why_ended(&self) -> Error {
        let why = self.ending.clone().wait_for(Option::is_some).await.ok().and_then(|why| why.clone());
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
        let answer = response.description().ok();
        let is_peer_active = answer.as_ref().is_some_and(|answer| answer.setup == Some(Setup::Active));
        let keeper = Keeper {
            agent: Arc::clone(self),
            pattern: within(&invite, &response),
            requests,
            peer: Peer {
                tag: frames::tag(&response.headers, "To"),
                sequence: None,
                takes_update: takes_update(&response.headers),
                path: answer.map(|answer| answer.path).unwrap_or_default(),
            },
            hung_up: CancellationToken::new(),
            own_sdp,
            role: if is_peer_active { Setup::Passive } else { Setup::Active },
            timer: SessionTimer::granted(&response.headers),
            unacknowledged: JoinSet::new(),
            owner,
        };
        Ok((response, Some(keeper.start(inviting))))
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
}

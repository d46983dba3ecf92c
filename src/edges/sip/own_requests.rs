//! The requests that we send within a dialog: an owner's, a refresh and the BYE (RFC 3261 14.1 and 15.1.1, RFC 4028).

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::FutureExt;
use rsipstack::sip::Method;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::agent::{Agent, unreachable};
use super::frames;
use super::inbox::{ALL_METHODS, REPEATING};
use super::inviting::Inviting;
use super::keeper::{End, Keeper, REQUEST_PENDING};
use super::outgoing::{FinalResponse, Outgoing};
use super::owner::PACKAGES;
use super::reply::Reply;
use super::session_timer::{self, SessionTimer};
use crate::base::error::Result;
use crate::formats::dialog_request::{DialogRequest, Purpose};
use crate::formats::message_bodies::Bodies;
use crate::model::Reason;

/// How long our BYE waits for the answer to an earlier request of ours.
const LAST_WORD: Duration = Duration::from_secs(1);

const MAX_ATTEMPTS: u8 = 5;

/// An owner's re-INVITE that has crossed the peer's, and waits to be sent again (RFC 3261 14.1).
pub struct Retry {
    pub at: Instant,
    pub request: DialogRequest,
    pub attempts: u8,
}

impl Agent {
    pub(super) fn session_fields(&self, session: Option<Uuid>, expires: String) -> [(&'static str, String); 5] {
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
    fn next_request(&mut self, method: Method) -> Outgoing {
        self.pattern.sequence += 1;
        self.pattern.sibling(method)
    }

    /// The other side may be saying the same.
    pub async fn bye(&mut self, failure: Option<&str>) {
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
            self.pattern.uri = frames::contact(&response.headers).unwrap_or(self.pattern.uri.clone());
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
    pub async fn send_for_owner(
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

    pub async fn refresh(&mut self, inviting: &mut Inviting) -> Result<(), End> {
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
}

//! The client's side of INVITE transactions (RFC 3261 9.1, 13.2.2.4 and 17.1.1).
//!
//! rsipstack's own sends an ACK to whatever host a response names, and everything of ours goes to the next hop.

use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::{Method, Request, Transport};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::agent::{Agent, unreachable};
use super::by_dialog::Listener;
use super::frames;
use super::inbox::REPEATING;
use super::outgoing::{FinalResponse, Outgoing};
use super::transport::Way;
use crate::base::error::Result;

const T1: Duration = Duration::from_millis(500);
/// Timer C.
const RINGING: Duration = Duration::from_secs(180);
/// For challenges, and a session timer that is too short.
const MAX_ATTEMPTS: usize = 5;
const MAX_ACKS: usize = 16;

/// A final response's sequence number and tag, and whether it is a success.
type Answered = (Option<u32>, Option<String>, bool);

/// An INVITE, with the way that it took and its `Via`.
type Sent = (Outgoing, Way, String);

/// The INVITEs of one call.
pub struct Inviting {
    agent: Arc<Agent>,
    responses: Listener<FinalResponse>,
    /// The INVITE that began the call, if it was ours.
    first: Option<Outgoing>,
    /// Re-INVITEs without a final response. One that nobody waits for any more still needs its ACK.
    unanswered: Vec<Sent>,
    acks: Vec<(Answered, Way, Request)>,
}

fn answered(response: &FinalResponse) -> Answered {
    let headers = &response.headers;
    (frames::sequence(headers).map(|(number, _)| number), frames::tag(headers, "To"), response.is_success())
}

/// The pattern for requests in the dialog that `response` has made or kept.
pub fn within(invite: &Outgoing, response: &FinalResponse) -> Outgoing {
    let mut next = invite.sibling(Method::Ack);
    if frames::parameter(&invite.to, "tag").is_none() {
        next.to = response.field("To").unwrap_or(&invite.to).into();
        next.fields.extend(frames::recorded_route(&response.headers).into_iter().rev().map(|proxy| ("Route", proxy)));
    }
    Outgoing { uri: frames::contact(&response.headers).unwrap_or(next.uri.clone()), ..next }
}

impl Inviting {
    pub fn new(agent: &Arc<Agent>, call_id: &str, tag: &str) -> Self {
        Self {
            agent: Arc::clone(agent),
            responses: agent.sockets.invite_responses.listen(call_id, tag),
            first: None,
            unanswered: Vec::new(),
            acks: Vec::new(),
        }
    }

    /// Returns the final response, which has had its ACK. After `give_up` that may still be a success.
    pub async fn invite(&mut self, invite: &mut Outgoing, give_up: &CancellationToken) -> Result<FinalResponse> {
        for _ in 1..MAX_ATTEMPTS {
            let response = self.attempt(invite, give_up).await?;
            if let Some(least) = response.field("Min-SE").filter(|_| response.status == 422) {
                ["Session-Expires", "Min-SE"].into_iter().for_each(|name| invite.set(name, least.into()));
                invite.sequence += 1;
            } else if !self.agent.answers_challenge(&response, invite) {
                return Ok(response);
            }
        }
        self.attempt(invite, give_up).await
    }

    async fn attempt(&mut self, invite: &Outgoing, give_up: &CancellationToken) -> Result<FinalResponse> {
        let (way, request) = self.agent.address_to_core(invite).await?;
        let via = frames::values(&request.headers, "Via").next().unwrap_or_default().to_owned();
        if frames::parameter(&invite.to, "tag").is_none() {
            self.first = Some(invite.clone());
        } else {
            self.unanswered.truncate(MAX_ACKS);
            self.unanswered.insert(0, (invite.clone(), way.clone(), via.clone()));
        }
        let (mut repeated, mut is_proceeding, mut is_cancelled) = (Some(request), false, false);
        let (mut pause, mut send_at, mut deadline) = (T1, Instant::now(), Instant::now() + REPEATING);
        let response = loop {
            tokio::select! {
                biased;
                Some(response) = self.responses.next() => match response.status {
                    _ if answered(&response).0 != Some(invite.sequence) => self.absorb(response).await,
                    200.. => break response,
                    _ if is_proceeding => {}
                    _ => (repeated, is_proceeding, deadline) = (None, true, Instant::now() + RINGING),
                },
                // A CANCEL must not overtake its INVITE.
                () = give_up.cancelled(), if is_proceeding && !is_cancelled => {
                    (repeated, is_cancelled) = (Some(invite.sibling(Method::Cancel).to_request(via.clone())?), true);
                    (pause, send_at, deadline) = (T1, Instant::now(), Instant::now() + REPEATING);
                }
                () = sleep_until(send_at), if repeated.is_some() => {
                    if let Some(request) = repeated.take() {
                        way.send(&request).await;
                        repeated = Some(request).filter(|_| way.transport == Transport::Udp);
                    }
                    (send_at, pause) = (Instant::now() + pause, 2 * pause);
                }
                () = sleep_until(deadline) => return Err(unreachable("no answer")),
                () = way.closed.cancelled() => return Err(unreachable("the connection has closed")),
            }
        };
        self.acknowledge((invite.clone(), way, via), &response).await?;
        Ok(response)
    }

    async fn acknowledge(&mut self, (invite, way, via): Sent, response: &FinalResponse) -> Result<()> {
        self.unanswered.retain(|(other, ..)| other.sequence != invite.sequence);
        let (way, ack) = if response.is_success() {
            self.agent.address_to_core(&within(&invite, response)).await?
        } else {
            (
                way,
                Outgoing { to: response.field("To").unwrap_or(&invite.to).into(), ..invite.sibling(Method::Ack) }
                    .to_request(via)?,
            )
        };
        way.send(&ack).await;
        // The first is the dialog's own, which must never be taken for another device's.
        if self.acks.len() >= MAX_ACKS {
            self.acks.remove(MAX_ATTEMPTS);
        }
        self.acks.push((answered(response), way, ack));
        Ok(())
    }

    /// How long to wait after a 491. The side that began the call lets the other go first (RFC 3261 14.1).
    pub fn back_off(&self) -> Duration {
        Duration::from_millis(fastrand::u64(if self.first.is_some() { 2100..4000 } else { 0..2000 }))
    }

    pub async fn next_late_response(&mut self) -> Option<FinalResponse> {
        self.responses.next().await
    }

    /// A repeated response gets its ACK again. A second device that accepts, or one that does so too late, is hung up on.
    pub async fn absorb(&mut self, response: FinalResponse) {
        let which = answered(&response);
        if let Some((_, way, ack)) = self.acks.iter().find(|(known, ..)| *known == which) {
            return way.send(ack).await;
        }
        if let Some(sent) = self.unanswered.iter().find(|(invite, ..)| which.0 == Some(invite.sequence))
            && response.status >= 200
        {
            // If this fails, the response comes again.
            let _ = self.acknowledge(sent.clone(), &response).await;
            return;
        }
        let is_unwanted =
            |first: &&Outgoing| response.is_success() && which.0 == Some(first.sequence) && self.acks.len() < MAX_ACKS;
        let Some(unwanted) = self.first.as_ref().filter(is_unwanted).map(|first| within(first, &response)) else {
            return;
        };
        let Ok((way, ack)) = self.agent.address_to_core(&unwanted).await else { return };
        way.send(&ack).await;
        self.acks.push((which, way, ack));
        let (agent, mut bye) =
            (Arc::clone(&self.agent), Outgoing { sequence: unwanted.sequence + 1, ..unwanted.sibling(Method::Bye) });
        tokio::spawn(async move { agent.transact(&mut bye).await });
    }

    /// Stays for the responses that may still come.
    pub async fn linger(mut self) {
        let until = Instant::now() + REPEATING;
        while (self.first.is_some() || !self.acks.is_empty() || !self.unanswered.is_empty())
            && let Ok(Some(response)) = tokio::time::timeout_at(until, self.responses.next()).await
        {
            self.absorb(response).await;
        }
    }
}

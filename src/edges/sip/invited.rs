//! Makes a dialog of an INVITE that we accept (RFC 3261 12.1.1).

use std::sync::Arc;

use rsipstack::sip::Method;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::agent::Agent;
use super::dialog::Dialog;
use super::frames;
use super::inbox::Incoming;
use super::inviting::Inviting;
use super::keeper::{Keeper, Peer, takes_update};
use super::outgoing::Outgoing;
use super::owner::Owner;
use super::reply::Reply;
use super::session_timer::SessionTimer;
use crate::formats::sdp::{Description, Setup};

impl Incoming {
    /// Refuses an INVITE of which no dialog can be made.
    pub fn check_invite(&self) -> Result<(), Reply> {
        frames::contact(self.headers()).ok_or_else(|| Reply::refusal(400, "the INVITE has no Contact"))?;
        SessionTimer::grant(self.headers(), false).map(drop)
    }

    /// `reply` is the 200, with our answer to `offer`.
    pub async fn accept(
        mut self,
        agent: &Arc<Agent>,
        offer: &Description,
        mut reply: Reply,
        owner: Option<Box<dyn Owner>>,
    ) -> Dialog {
        let (call_id, tag) = (self.call_id().unwrap_or_default(), self.own_tag());
        let (headers, field) = (self.headers(), |name| self.field(name).unwrap_or_default().to_owned());
        reply.fields.extend(frames::values(headers, "Record-Route").map(|proxies| ("Record-Route", proxies.into())));
        let inviting = Inviting::new(agent, &call_id, &tag);
        let mut keeper = Keeper {
            agent: Arc::clone(agent),
            requests: agent.dialogs.listen(&call_id, &tag),
            pattern: Outgoing {
                method: Method::Ack,
                uri: String::new(),
                from: field("To"),
                to: field("From"),
                call_id,
                sequence: 0,
                fields: frames::recorded_route(headers).into_iter().map(|proxy| ("Route", proxy)).collect(),
                body: Vec::new(),
            },
            peer: Peer {
                tag: frames::tag(headers, "From"),
                sequence: frames::sequence(headers).map(|(number, _)| number),
                takes_update: takes_update(headers),
                path: offer.path.clone(),
            },
            hung_up: CancellationToken::new(),
            own_sdp: reply.sdp.clone().unwrap_or_default(),
            role: Setup::Passive,
            timer: SessionTimer::grant(headers, agent.is_client()).ok().flatten(),
            unacknowledged: JoinSet::new(),
            owner,
        };
        keeper.confirm(self, reply).await;
        keeper.start(inviting)
    }
}

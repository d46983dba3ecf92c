//! The signalling half of an MCData client: it registers with a SIP core, and sends or receives FD messages there.

mod device;
mod events;
mod ledger;
mod receive;
mod receive_stream;
mod registration;
mod send;
mod send_stream;
mod stream_release;
mod user_agent_server;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

pub use self::device::Device;
use self::events::Arrival;
pub use self::events::{Choice, Event, Offer};
pub use self::receive::Receiving;
use self::registration::Registration;
pub use self::send::{Addressee, Sending, Sent};
use self::user_agent_server::{Offered, UserAgentServer};
use super::{Failure, Kind, Result};
use crate::base::error::Code;
use crate::edges::msrp::{Endpoint, Switchboard};
use crate::edges::sip::{Agent, Credentials, FinalResponse, NextHop, Preference, Route, Side, in_uri};
use crate::fd::Message;
use crate::formats::mcdata_info::{DISCOVERY_REQUEST, DISCOVERY_RESPONSE, McdataInfo};
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::Description;
use crate::model::{BaseUrl, McdataId};

/// How long the network may take over a message that it has promised.
const PATIENCE: Duration = Duration::from_secs(10);

/// The server may pace a file, and takes a while over its last chunk if it scans it.
const MEDIA_STALL: Duration = Duration::from_secs(180);

/// Registered for as long as it lives.
pub struct Handset {
    registration: Arc<Registration>,
    pub me: McdataId,
    psi: McdataId,
    /// Without it, the network keeps offers for later.
    offers: Option<mpsc::Receiver<Offered>>,
    arrivals: mpsc::Receiver<Arrival>,
    /// What came while we waited for something else.
    early: Vec<Arrival>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

impl Handset {
    /// It hears only the core. Unless it `takes_offers`, the network keeps them for later.
    pub async fn register(
        me: McdataId,
        psi: McdataId,
        core: NextHop,
        credentials: Option<Credentials>,
        takes_offers: bool,
    ) -> anyhow::Result<Self> {
        let listen = SocketAddr::new(crate::edges::sip::local_address_towards(core.address())?.ip(), 0);
        let route = Route {
            listen,
            next_hop: core.clone(),
            trusted: Vec::new(),
            preference: Preference::Auto,
            emergency_dscp: None,
            on_refusal: Arc::new(|_, _| {}),
        };
        let (agent, mut inbox) = Agent::start(route, Side::Client(credentials), me.clone()).await?;
        inbox.takes_invites = true;
        let (sender, arrivals) = mpsc::channel(1024);
        let (offering, offers) = mpsc::channel(1024);
        let server = UserAgentServer { me: me.clone(), psi: psi.clone(), offers: offering, arrivals: sender };
        let acknowledging = AbortOnDropHandle::new(tokio::spawn(server.answer(inbox)));
        let registration = Registration::new(agent, core);
        let granted = registration.renew().await?;
        let renewing = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&registration).keep_alive(granted)));
        Ok(Self {
            registration,
            me,
            psi,
            offers: takes_offers.then_some(offers),
            arrivals,
            early: Vec::new(),
            _tasks: [acknowledging, renewing],
        })
    }

    pub async fn unregister(self) {
        self.registration.end().await;
    }

    /// Asks the controlling function for the content server URI (10.2.1.3).
    pub async fn discover(&mut self) -> Result<BaseUrl> {
        let failure = |what| {
            Failure::new(
                Kind::Unreachable,
                format!("cannot discover the content server: {what}"),
                "check --psi, or give --server",
            )
        };
        let info = McdataInfo { request_type: Some(DISCOVERY_REQUEST.into()), ..McdataInfo::default() };
        let answer = self.outbox().send(info, &[], None).await?;
        if !answer.is_success() {
            return Err(failure(answer.to_string()));
        }
        let response = async {
            loop {
                match self.arrivals.recv().await? {
                    Arrival { info, .. } if info.request_type.as_deref() == Some(DISCOVERY_RESPONSE) => {
                        return info.controller_psi?.parse().ok();
                    }
                    other => self.early.insert(0, other),
                }
            }
        };
        tokio::time::timeout(PATIENCE, response)
            .await
            .ok()
            .flatten()
            .ok_or_else(|| failure("no answer names it".into()))
    }

    async fn next(&mut self) -> Arrival {
        if let Some(arrival) = self.early.pop() {
            return arrival;
        }
        match self.arrivals.recv().await {
            Some(arrival) => arrival,
            None => std::future::pending().await,
        }
    }

    fn outbox(&self) -> Outbox {
        Outbox { registration: Arc::clone(&self.registration), me: self.me.clone(), psi: self.psi.clone() }
    }
}

/// Sends to the controlling function, from any task.
#[derive(Clone)]
struct Outbox {
    registration: Arc<Registration>,
    me: McdataId,
    psi: McdataId,
}

impl Outbox {
    /// A congested server is asked again, a few times.
    async fn send(&self, info: McdataInfo, targets: &[McdataId], message: Option<Message>) -> Result<FinalResponse> {
        self.send_octets(info, targets, message.iter().map(encode).collect::<Result<_>>()?).await
    }

    fn bodies(&self, info: McdataInfo, targets: &[McdataId], signalling: Vec<Vec<u8>>) -> Bodies {
        let info = Some(McdataInfo { calling_user: Some(self.me.clone()), ..info });
        Bodies {
            info,
            signalling,
            targets: Some(targets.to_vec()).filter(|targets| !targets.is_empty()),
            ..Bodies::default()
        }
    }

    /// We always make the connection, so our own URI has the port that says so (RFC 6135 4.2.2).
    fn endpoint(&self) -> crate::base::error::Result<Endpoint> {
        Endpoint::new(&Switchboard::new(MEDIA_STALL), &in_uri(self.registration.agent.address().ip()), 9)
    }

    async fn send_octets(
        &self,
        info: McdataInfo,
        targets: &[McdataId],
        signalling: Vec<Vec<u8>>,
    ) -> Result<FinalResponse> {
        let message = self.bodies(info, targets, signalling).into_message(&self.psi, &self.me);
        let mut pauses = [1, 2, 4].into_iter();
        loop {
            let answer =
                self.registration.agent.send(message.clone()).await.map_err(|_| self.registration.unreachable())?;
            match pauses.next().filter(|_| matches!(answer.status, 500 | 503)) {
                Some(seconds) => tokio::time::sleep(Duration::from_secs(seconds)).await,
                None => return registration::wrong_password(&answer).map_or(Ok(answer), Err),
            }
        }
    }
}

fn encode(message: &Message) -> Result<Vec<u8>> {
    message.encode().map_err(|error| Failure::new(Kind::Other, error.to_string(), "shorten it"))
}

async fn addresses_of(server: &Description) -> crate::base::error::Result<Vec<SocketAddr>> {
    let found: Vec<SocketAddr> = tokio::net::lookup_host(&server.address).await.into_iter().flatten().collect();
    if found.is_empty() {
        Err(Code::NotFound.because(format!("{} has no address; check sip.media.host on the server", server.address)))
    } else {
        Ok(found)
    }
}

//! The SIP edge: parse a MESSAGE, call the controlling function, answer.
//!
//! Registration and routing are the SIP core's business. Everything here goes to one next hop.

mod agent;

mod by_dialog;
mod dialog;
mod digest;
mod frames;
mod inbox;
mod invited;
mod inviting;
mod keeper;
mod media;
mod media_leg;
mod media_plane;
mod next_hop;
mod outgoing;
mod own_requests;
mod owner;
mod reply;
mod server;
mod session_timer;
mod transport;
mod via;

use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;

pub use self::agent::{Agent, Side, user_part};
pub use self::dialog::Dialog;
pub use self::digest::Credentials;
pub use self::inbox::{Inbox, Incoming};
pub use self::media::FILE_URL;
pub use self::media_plane::in_uri;
pub use self::next_hop::NextHop;
pub use self::outgoing::FinalResponse;
pub use self::owner::Owner;
pub use self::reply::{NO_ALERT, Reply};
pub use self::server::Server;
pub use self::transport::{Preference, Route, local_address_towards};
use crate::base::dscp::Dscp;
use crate::base::setting::{self, Network};
use crate::model::{BaseUrl, McdataId};
use crate::services::controller;
use crate::services::distributions::ReleaseTimers;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default = "default_listen", deserialize_with = "setting::address")]
    listen: SocketAddr,
    /// Our public service identity.
    pub psi: McdataId,
    pub next_hop: NextHop,
    /// Without any, only the next hop's address.
    #[serde(default)]
    trusted_peers: Vec<Network>,
    /// Where requests for our users go. Without it they go to each user's MCData ID.
    participating: Option<controller::Participating>,
    /// The participating functions, whose `mcdata-calling-user-id` is believed.
    may_name_sender: Option<Vec<controller::ParticipatingFunction>>,
    /// The users who may end another's distribution.
    #[serde(default)]
    may_release: Vec<McdataId>,
    #[serde(default = "default_tdc3", deserialize_with = "setting::span")]
    tdc3: Duration,
    #[serde(default = "default_extension", deserialize_with = "setting::span_or_zero")]
    extension: Duration,
    /// What discovery answers, if not the content server URI.
    discovery_url: Option<BaseUrl>,
    #[serde(default, deserialize_with = "setting::flag")]
    assert_psi: bool,
    #[serde(default)]
    transport: Preference,
    /// How long a group's reports are collected.
    #[serde(default = "default_tdc1", deserialize_with = "setting::span")]
    tdc1: Duration,
    /// FD requests beyond this many at once are queued. With zero, all are, and stay so.
    #[serde(default = "default_max_requests", deserialize_with = "setting::count")]
    max_requests: usize,
    #[serde(default = "default_max_queued", deserialize_with = "setting::count")]
    max_queued: usize,
    media: Option<media_plane::Settings>,
}

fn default_listen() -> SocketAddr {
    ([127, 0, 0, 1], 5060).into()
}

const fn default_tdc1() -> Duration {
    Duration::from_secs(5)
}

fn default_tdc3() -> Duration {
    ReleaseTimers::default().tdc3
}

fn default_extension() -> Duration {
    ReleaseTimers::default().extension
}

const fn default_max_requests() -> usize {
    64
}

const fn default_max_queued() -> usize {
    1024
}

impl Settings {
    pub fn is_its_own_participating_function(&self) -> bool {
        self.participating.iter().flat_map(controller::Participating::functions).any(|function| function.is(&self.psi))
    }

    pub fn warning(&self) -> Option<String> {
        let risk =
            "a request with no asserted identity, or one outside our domain and the partners', can name any sender";
        self.may_name_sender().is_none().then(|| {
            format!("sip.may_name_sender is not set, so {risk}; list your participating functions, or set it to []")
        })
    }

    pub const fn release_timers(&self) -> ReleaseTimers {
        ReleaseTimers { tdc3: self.tdc3, extension: self.extension }
    }

    fn may_name_sender(&self) -> Option<Vec<controller::ParticipatingFunction>> {
        let addressed = self.participating.as_ref().map(controller::Participating::functions);
        self.may_name_sender.clone().into_iter().chain(addressed).reduce(|listed, more| [listed, more].concat())
    }

    fn of_controller(&self) -> controller::Settings {
        let (max_requests, max_queued) = (self.max_requests, self.max_queued);
        controller::Settings {
            psi: self.psi.clone(),
            tdc1: self.tdc1,
            may_release: self.may_release.clone(),
            discovery_url: self.discovery_url.clone(),
            assert_psi: self.assert_psi,
            participating: self.participating.clone(),
            may_name_sender: self.may_name_sender(),
            max_requests,
            max_queued,
        }
    }

    fn route(&self, emergency_dscp: Option<Dscp>, on_refusal: transport::OnRefusal) -> Route {
        Route {
            listen: self.listen,
            next_hop: self.next_hop.clone(),
            trusted: self.trusted_peers.clone(),
            preference: self.transport,
            emergency_dscp,
            on_refusal,
        }
    }
}

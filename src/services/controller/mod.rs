//! The controlling MCData function for file distribution (TS 24.282 10.2.4.4): its rules, apart from any protocol.

mod addressee;
mod audit;
mod bounds;
mod congestion;
mod delivery;
mod discovery;
mod fan_out;
mod fd_request;
mod leg;
mod network;
mod offer;
mod outcome;
mod participant;
mod participating;
mod priority;
mod received;
mod release;
mod reports;
mod request;
mod routing;
mod session;
mod stream;
mod termination;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

pub use self::audit::Source;
pub use self::leg::{Leg, LegEnd};
pub use self::network::{Delivery, Receipt, SignallingNetwork};
pub use self::offer::Offer;
use self::outcome::Outcome;
pub use self::outcome::{Acceptance, Rejection};
pub use self::participant::Participant;
pub use self::participating::{Participating, ParticipatingFunction};
use self::received::Received;
pub use self::session::Session;
pub use self::stream::Uptake;
use super::spooling::Spooling;
use super::uploads::Uploads;
use crate::base::error::{Code, Error, Result};
use crate::fd::{ExtendedApplicationId, Message, Uuid};
use crate::formats::mcdata_info::DISCOVERY_REQUEST;
use crate::model::{BaseUrl, Distribution, DistributionId, Lane, McdataId, Party, PublicUrls, SignallingMessage};
use crate::services::Services;
use crate::services::admission::Shares;
use crate::services::audit::Audit;
use crate::services::distributions::Distributions;
use crate::services::downloads::Downloads;
use crate::services::federation::{Partner, Partners};
use crate::services::files::Files;
use crate::services::policy::Policy;
use crate::services::presence::Presence;
use crate::services::queue::Queue;
use crate::services::suspensions::Suspensions;

/// How many of a large fan-out are sent at once. A handset that is out of reach holds its place for 32 s.
const DELIVERIES_AT_ONCE: usize = 2048;

#[derive(Debug, Clone)]
pub struct Settings {
    /// Our public service identity.
    pub psi: McdataId,
    /// How long a group's reports are collected.
    pub tdc1: Duration,
    /// FD requests beyond this many at once are queued, up to `max_queued`.
    pub max_requests: usize,
    pub max_queued: usize,
    pub participating: Option<Participating>,
    /// It includes the functions in `participating`.
    pub may_name_sender: Option<Vec<ParticipatingFunction>>,
    pub may_release: Vec<McdataId>,
    pub discovery_url: Option<BaseUrl>,
    /// Whether we assert ourselves even where a user has sent to us directly.
    pub assert_psi: bool,
}

pub struct Controller {
    settings: Settings,
    network: Arc<dyn SignallingNetwork>,
    urls: PublicUrls,
    policy: Arc<Policy>,
    suspensions: Arc<Suspensions>,
    audit: Audit,
    partners: Arc<Partners>,
    presence: Arc<Presence>,
    queue: Arc<Queue>,
    files: Arc<Files>,
    downloads: Arc<Downloads>,
    distributions: Arc<Distributions>,
    uploads: Arc<Uploads>,
    spooling: Spooling,
    legs: Arc<Shares<Party>>,
    requests: Semaphore,
    in_hand: Arc<Shares<Party>>,
}

fn distribution_id(conversation: Uuid, message: Uuid) -> DistributionId {
    DistributionId { conversation: conversation.to_string(), message: message.to_string() }
}

/// A distribution's IDs, as the FD messages about it have them.
fn ids_of(distribution: &Distribution) -> Result<(Uuid, Uuid, Option<ExtendedApplicationId>)> {
    let uuid = |text: &str| text.parse().map_err(Error::internal);
    let is_uri = distribution.signalling.as_ref().is_some_and(|signalling| signalling.application_is_uri);
    let application = distribution.extended_application_id.clone().map(if is_uri {
        ExtendedApplicationId::Uri
    } else {
        ExtendedApplicationId::Text
    });
    Ok((uuid(&distribution.id.conversation)?, uuid(&distribution.id.message)?, application))
}

/// Splits a list so that each MESSAGE stays within the 16 KiB that common SIP cores read from a stream.
fn batches<T>(items: Vec<T>, length: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    const BUDGET: usize = 10 << 10;
    let (mut batches, mut used) = (Vec::<Vec<T>>::new(), 0);
    for item in items {
        used += length(&item);
        match batches.last_mut() {
            Some(batch) if used <= BUDGET => batch.push(item),
            _ => {
                used = length(&item);
                batches.push(vec![item]);
            }
        }
    }
    batches
}

impl Controller {
    pub fn new(settings: Settings, services: &Services, network: Arc<dyn SignallingNetwork>) -> Self {
        Self {
            requests: Semaphore::new(settings.max_requests),
            settings,
            network,
            in_hand: Shares::new(congestion::IN_HAND, congestion::MAX_IN_HAND),
            urls: services.urls.clone(),
            policy: Arc::clone(&services.policy),
            audit: services.audit.clone(),
            suspensions: Arc::clone(&services.suspensions),
            partners: Arc::clone(&services.partners),
            presence: Arc::clone(&services.presence),
            queue: Arc::clone(&services.queue),
            files: Arc::clone(&services.files),
            downloads: Arc::clone(&services.downloads),
            uploads: Arc::clone(&services.uploads),
            spooling: services.spooling.clone(),
            legs: Shares::new(leg::LEGS, leg::MAX_LEGS),
            distributions: Arc::clone(&services.distributions),
        }
    }

    /// The lanes of the work queue that are this role's, and how many tasks of each may run at once.
    pub fn lanes(&self) -> impl Iterator<Item = (Lane, usize)> + use<> {
        let lanes = [
            (Lane::Sip, DELIVERIES_AT_ONCE),
            (Lane::SipUrgent, DELIVERIES_AT_ONCE),
            (Lane::SipQueued, self.settings.max_requests.min(16)),
        ];
        lanes.into_iter().filter(|(_, at_once)| *at_once > 0)
    }

    /// The identity for a message that is sent in a user's name, if there is such a user, and otherwise in ours.
    fn asserting<'a>(&'a self, user: Option<&'a McdataId>) -> &'a McdataId {
        user.filter(|_| !self.settings.assert_psi).unwrap_or(&self.settings.psi)
    }

    /// Leaves out a partner's group, whose document and state are that partner's to check.
    fn our_group<'a>(&self, group: Option<&'a McdataId>) -> Option<&'a McdataId> {
        group.filter(|group| self.home_of(group).is_none())
    }

    /// Whether it is neither a partner's user nor a partner's controlling function.
    fn is_our_user(&self, id: &McdataId) -> bool {
        self.home_of(id).is_none()
            && !self.partners.iter().any(|partner| self.psi_of(partner).is_ok_and(|psi| psi == *id))
    }

    fn home_of(&self, id: &McdataId) -> Option<&Partner> {
        self.partners.home_of(id)
    }

    /// Unless the settings say otherwise, a partner's controlling function has our name in its first domain.
    fn psi_of(&self, partner: &Partner) -> Result<McdataId> {
        let by_analogy =
            || format!("{}@{}", self.settings.psi.as_str().split_once('@')?.0, partner.domains.first()?).parse().ok();
        partner
            .psi
            .clone()
            .or_else(by_analogy)
            .ok_or_else(|| Code::Forbidden.because("the partner system has no SIP address"))
    }

    pub async fn take(&self, message: &SignallingMessage, source: &Source) -> Outcome {
        let received =
            self.read(message).inspect_err(|refusal| self.record(source, message, None, &Err(refusal.clone())))?;
        let outcome = self.dispatch(message, &received).await;
        self.record(source, message, Some(&received), &outcome);
        outcome
    }

    /// Takes a message to its procedure.
    async fn dispatch(&self, message: &SignallingMessage, received: &Received<'_>) -> Outcome {
        self.admit(message, received).await?;
        let _in_hand = self.take_in_hand(received)?;
        let messages: Vec<Message> =
            received.bodies.signalling.iter().map_while(|octets| Message::decode(octets).ok()).collect();
        // What says that it is an FD request is held to that, whatever it carries.
        let all_read = messages.len() == received.bodies.signalling.len();
        let may_be_report = all_read
            && (received.bodies.targets.is_some()
                || !received.request_type().is_some_and(|kind| kind.ends_with("-fd")));
        match &messages[..] {
            _ if received.request_type() == Some(DISCOVERY_REQUEST) => self.discovery(received).await,
            [Message::Notification(_), ..] if may_be_report => self.take_reports(received, messages).await,
            [Message::NetworkNotification(notice)] if received.partner.is_some() => {
                self.take_notice(received, notice).await
            }
            // Ending a distribution relieves congestion, so it never waits.
            [Message::HttpTermination(_)] => self.fd_request(received).await,
            // Its answer is a redirection, which the sender would never get from the queue.
            _ if self.is_for_our_alias(received) => self.fd_request(received).await,
            _ => {
                self.check_backlog(received).await?;
                match self.requests.try_acquire() {
                    Ok(_permit) => self.fd_request(received).await,
                    Err(_) => self.queue(received, message).await,
                }
            }
        }
    }
}

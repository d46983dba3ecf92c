//! Receives FD requests (TS 24.282 10.2.1.2.2 and 10.2.1.2.3) and the network's notices (12.4.4).

mod downloads;
mod offers;
mod reports;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::events::{Choice, name_of};
use super::ledger::{Ledger, OpenOffer};
use super::receive_stream::Streamed;
use super::{Event, Handset, Offer, Outbox, PATIENCE, encode};
use crate::client::partial::Partial;
use crate::client::{Client, Failure, Result};
use crate::fd::{DispositionType, Message, SignallingPayload};
use crate::formats::mcdata_info::McdataInfo;

/// How often the timers and the token are looked at.
const TICK: Duration = Duration::from_millis(200);

#[derive(Debug, Clone)]
pub struct Receiving {
    pub folder: PathBuf,
    /// What to answer without asking.
    pub choice: Option<Choice>,
    /// The applications that are present. A request for any other is discarded.
    pub application_ids: Vec<u8>,
    pub extended_application_ids: Vec<String>,
    /// How long the user has to defer.
    pub tdu2: Duration,
    /// Stop when this many requests have come to an end.
    pub count: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// TDU2 runs until then.
    Asking(Instant),
    /// Deferred, or unanswered in time. It can still be accepted or rejected.
    Waiting,
    /// The sender is told when there is a token to download it with.
    Accepted,
    Downloading,
    /// Its download has failed for a reason that may pass.
    Resting(Instant),
    /// Over for this run, and tried again in the next.
    Postponed,
    /// Its INVITE has brought no file, and an FD request may follow.
    Awaited {
        is_accepted: bool,
    },
    Over,
}

struct Request {
    offer: Offer,
    info: McdataInfo,
    message: SignallingPayload,
    stage: Stage,
    /// Shared by the offers of one URL, which would otherwise write to one partial file.
    turn: Arc<Mutex<()>>,
    /// Where the user's choice goes while an INVITE rings.
    ringing: Option<oneshot::Sender<Choice>>,
    /// Ends its stream.
    given_up: CancellationToken,
    /// The user has rejected its INVITE, which the network may not have heard.
    is_declined: bool,
    /// How often a gateway has answered its download with 404.
    unrouted: u32,
}

impl Request {
    fn has_ids(&self, conversation: Uuid, message: Uuid) -> bool {
        (self.message.conversation_id, self.message.message_id) == (conversation, message)
    }

    fn as_open(&self) -> Option<OpenOffer> {
        let accepted = match self.stage {
            Stage::Over => return None,
            // The network keeps the FD request that stands behind an INVITE.
            _ if self.offer.url.is_none() => return None,
            stage => !matches!(stage, Stage::Asking(_) | Stage::Waiting),
        };
        Some(OpenOffer {
            info: self.info.to_xml(),
            request: encode(&Message::SignallingPayload(self.message.clone())).ok()?,
            accepted,
        })
    }
}

/// A download's place among the requests, the token that it began with, and its outcome.
type Download = (usize, String, Result<Option<String>>);

struct Receiver<'a, T> {
    outbox: Outbox,
    client: Client,
    settings: &'a Receiving,
    tell: &'a T,
    requests: Vec<Request>,
    ledger: Ledger,
    failure: Option<Failure>,
    refused_token: Option<String>,
    downloads: JoinSet<Download>,
    streams: JoinSet<(usize, Streamed)>,
    /// The first of the ledger's reports, so that they arrive in order.
    reporting: JoinSet<()>,
}

impl Handset {
    /// `choices` are the user's: each for a request's number, or for the latest that is open.
    /// Returns once `settings.count` requests have ended, with the last failure of a download.
    pub async fn receive(
        &mut self,
        client: Client,
        settings: &Receiving,
        mut choices: mpsc::Receiver<(Choice, Option<usize>)>,
        tell: &impl Fn(Event),
    ) -> Result<()> {
        let mut receiver = Receiver {
            outbox: self.outbox(),
            client,
            settings,
            tell,
            requests: Vec::new(),
            ledger: Ledger::open(&self.me, &settings.folder),
            failure: None,
            refused_token: None,
            downloads: JoinSet::new(),
            streams: JoinSet::new(),
            reporting: JoinSet::new(),
        };
        let mut offers = self.offers.take().unwrap_or_else(|| mpsc::channel(1).1);
        tell(Event::Registered { id: self.me.clone() });
        Partial::discard_dead_streams(&settings.folder);
        receiver.restore();
        let mut ticks = tokio::time::interval(TICK);
        while !receiver.is_done() {
            receiver.advance().await?;
            tokio::select! {
                Some(offered) = offers.recv() => receiver.take_offer(offered).await?,
                arrival = self.next() => receiver.take_arrival(&arrival),
                Some((choice, number)) = choices.recv() => receiver.choose(choice, number),
                Some(Ok(download)) = receiver.downloads.join_next() => receiver.finish(download)?,
                Some(Ok((place, streamed))) = receiver.streams.join_next() => receiver.finish_stream(place, streamed)?,
                Some(_) = receiver.reporting.join_next() => receiver.reported(),
                _ = ticks.tick() => receiver.expire_tdu2(),
            }
        }
        drop(offers);
        let _ = tokio::time::timeout(PATIENCE, receiver.send_last_reports()).await;
        receiver.failure.map_or(Ok(()), Err)
    }
}

impl<T: Fn(Event)> Receiver<'_, T> {
    fn is_done(&self) -> bool {
        let over =
            self.requests.iter().filter(|request| matches!(request.stage, Stage::Over | Stage::Postponed)).count();
        self.downloads.is_empty() && self.streams.is_empty() && self.settings.count.is_some_and(|count| over >= count)
    }

    /// Returns whether it is safe.
    fn save(&mut self) -> bool {
        self.ledger.offers = self.requests.iter().filter_map(Request::as_open).collect();
        self.ledger.save().is_ok()
    }

    fn choose(&mut self, choice: Choice, number: Option<usize>) {
        let is_meant = |request: &Request| {
            matches!(request.stage, Stage::Asking(_) | Stage::Waiting)
                && (request.offer.url.is_some() || request.ringing.is_some())
                && number.is_none_or(|number| number == request.offer.number)
        };
        let Some(place) = self.requests.iter().rposition(is_meant) else { return };
        if let Some(ringing) = self.requests[place].ringing.take() {
            let _ = ringing.send(choice);
            self.requests[place].is_declined = choice == Choice::Reject;
            if choice == Choice::Accept {
                self.requests[place].stage = Stage::Downloading;
                (self.tell)(Event::Answered { number: place + 1, disposition: name_of(DispositionType::Accepted) });
            }
            return;
        }
        match choice {
            Choice::Accept => self.requests[place].stage = Stage::Accepted,
            Choice::Reject => self.answer(place, DispositionType::Rejected, Stage::Over),
            // Once TDU2 has stopped, deferring changes nothing.
            Choice::Defer if self.requests[place].stage == Stage::Waiting => {}
            Choice::Defer => self.answer(place, DispositionType::Deferred, Stage::Waiting),
        }
    }

    fn answer(&mut self, place: usize, disposition: DispositionType, stage: Stage) {
        self.requests[place].stage = stage;
        self.report(place, disposition);
        self.save();
        (self.tell)(Event::Answered { number: place + 1, disposition: name_of(disposition) });
    }

    fn expire_tdu2(&mut self) {
        for request in self
            .requests
            .iter_mut()
            .filter(|request| matches!(request.stage, Stage::Asking(until) if until <= Instant::now()))
        {
            request.stage = Stage::Waiting;
            (self.tell)(Event::Unanswered { number: request.offer.number });
        }
    }
}

//! Takes what the network sends: offers, and notices about them.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Receiver, Request, Stage};
use crate::client::Result;
use crate::client::signalling::events::{Arrival, Choice};
use crate::client::signalling::ledger::OpenOffer;
use crate::client::signalling::user_agent_server::{NOT_NOW, Offered};
use crate::client::signalling::{Event, Offer, receive_stream};
use crate::edges::sip::{Incoming, Reply};
use crate::fd::{DispositionType, Message, NetworkNotification, NetworkNotificationType, SignallingPayload};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::sdp::Description;

impl<T: Fn(Event)> Receiver<'_, T> {
    pub(super) fn restore(&mut self) {
        let read =
            |open: &OpenOffer| match (McdataInfo::parse(open.info.as_bytes(), None), Message::decode(&open.request)) {
                (Ok(info), Ok(Message::SignallingPayload(message))) => Some((info, message, open.accepted)),
                _ => None,
            };
        let open: Vec<_> = self.ledger.offers.iter().filter_map(read).collect();
        let places: Vec<_> = open
            .into_iter()
            .filter_map(|(info, message, accepted)| Some((self.add(info, message, None)?, accepted)))
            .collect();
        places.into_iter().for_each(|(place, accepted)| self.present(place, accepted));
    }

    /// The network forgets an offer at our 200, so it is in the ledger by then.
    pub(super) async fn take_offer(&mut self, Offered { info, request, description, incoming }: Offered) -> Result<()> {
        let settings = self.settings;
        let is_for_us = request.application_id.is_none_or(|id| settings.application_ids.contains(&id))
            && request
                .extended_application_id
                .as_ref()
                .is_none_or(|id| settings.extended_application_ids.iter().any(|ours| ours == id.as_str()));
        let known = self.requests.iter().rposition(|known| known.has_ids(request.conversation_id, request.message_id));
        if let Some(place) = known.filter(|_| description.is_none()) {
            // The network has given its INVITE up.
            self.requests[place].ringing = None;
            self.requests[place].given_up.cancel();
            if std::mem::take(&mut self.requests[place].is_declined) {
                self.report(place, DispositionType::Rejected);
            }
        }
        let (was_accepted, is_repeat) =
            match known.map(|place| (self.requests[place].stage, &self.requests[place].offer.url)) {
                None => (false, false),
                Some((Stage::Awaited { is_accepted }, _)) => (is_accepted, false),
                // Its stream has yet to end.
                Some((stage, None)) if stage != Stage::Over => {
                    incoming.reply(NOT_NOW).await;
                    return Ok(());
                }
                Some(_) => (false, true),
            };
        // Delivery is at least once.
        if !is_for_us || is_repeat {
            let reply = if description.is_some() { NOT_NOW } else { Reply::OK };
            incoming.reply(reply).await;
            return Ok(());
        }
        let taken = self.requests.iter().filter(|request| !matches!(request.stage, Stage::Awaited { .. })).count();
        let is_full = settings.count.is_some_and(|count| taken >= count);
        if let Some(description) = description.filter(|_| !is_full) {
            self.take_invite(info, request, description, incoming).await;
            return Ok(());
        }
        let url = request.payloads.first().and_then(|payload| payload.as_file_url()).unwrap_or_default();
        let has_token = self.has_token(url).await;
        if !matches!(has_token, Ok(true)) || is_full {
            incoming.reply(NOT_NOW).await;
            return has_token.map(drop);
        }
        let place = self.add(info, request, None);
        if place.is_some() && !self.save() {
            self.requests.pop();
            incoming.reply(NOT_NOW).await;
        } else {
            incoming.reply(Reply::OK).await;
            place.into_iter().for_each(|place| self.present(place, was_accepted));
        }
        Ok(())
    }

    async fn take_invite(
        &mut self,
        info: McdataInfo,
        request: SignallingPayload,
        description: Description,
        incoming: Incoming,
    ) {
        let Some(place) = self.add(info, request, Some(&description)) else {
            return incoming.reply(Reply::plain(400)).await;
        };
        let (ringing, choice) = oneshot::channel();
        self.requests[place].ringing = Some(ringing);
        let (given_up, folder) = (self.requests[place].given_up.clone(), self.settings.folder.clone());
        let stream = receive_stream::take(self.outbox.clone(), incoming, description, choice, given_up, folder);
        self.streams.spawn(async move { (place, stream.await) });
        self.present(place, false);
    }

    fn add(&mut self, info: McdataInfo, message: SignallingPayload, stream: Option<&Description>) -> Option<usize> {
        let place = self.requests.len();
        let offer = Offer::read(place + 1, &info, &message, stream)?;
        let same_file = self.requests.iter().find(|known| known.offer.url == offer.url);
        let turn = same_file.map(|known| Arc::clone(&known.turn)).unwrap_or_default();
        self.requests.push(Request {
            offer,
            info,
            message,
            stage: Stage::Asking(Instant::now() + self.settings.tdu2),
            turn,
            ringing: None,
            given_up: CancellationToken::new(),
            is_declined: false,
            unrouted: 0,
        });
        Some(place)
    }

    fn present(&mut self, place: usize, is_accepted: bool) {
        let offer = self.requests[place].offer.clone();
        let choice = if is_accepted || offer.mandatory { Some(Choice::Accept) } else { self.settings.choice };
        (self.tell)(Event::Offered(Box::new(offer)));
        choice.into_iter().for_each(|choice| self.choose(choice, Some(place + 1)));
    }

    /// A release concerns a file that this user has sent in an earlier run.
    pub(super) fn take_arrival(&mut self, arrival: &Arrival) {
        for message in &arrival.messages {
            match message {
                Message::NetworkNotification(notice) => self.take_notice(notice),
                Message::HttpTermination(step) => Event::of_release(step, arrival).into_iter().for_each(self.tell),
                _ => {}
            }
        }
    }

    fn take_notice(&mut self, notice: &NetworkNotification) {
        let is_meant = |request: &&mut Request| {
            request.has_ids(notice.conversation_id, notice.message_id) && request.stage != Stage::Over
        };
        let Some(request) = self.requests.iter_mut().rfind(is_meant) else { return };
        // A download that is running may yet finish, and says so itself.
        if request.stage != Stage::Downloading {
            request.stage = Stage::Over;
        }
        let number = request.offer.number;
        self.save();
        (self.tell)(if notice.reason == NetworkNotificationType::Expired {
            Event::Expired { number }
        } else {
            Event::Deleted { number }
        });
    }
}

//! The audit trail's line for a message.

use std::net::IpAddr;

use super::outcome::Outcome;
use super::received::Received;
use super::{Acceptance, Controller, distribution_id};
use crate::base::error::Error;
use crate::fd::{Message, TerminationType};
use crate::formats::audit_line::{self, Event, Text};
use crate::formats::mcdata_info::DISCOVERY_REQUEST;
use crate::model::{Caller, DistributionId, File, McdataId, SignallingMessage, Subject};

/// Where a message came from. One that has waited in the queue has neither.
#[derive(Debug, Clone, Default)]
pub struct Source {
    pub peer: Option<IpAddr>,
    pub request_id: Option<String>,
}

fn verdict<T>(outcome: &Outcome<T>) -> audit_line::Outcome {
    match outcome {
        Ok(_) => audit_line::Outcome::Done,
        Err(rejection) if rejection.is_transient() => audit_line::Outcome::Failed,
        Err(_) => audit_line::Outcome::Refused,
    }
}

impl Controller {
    /// For a request within a dialog on the media plane.
    pub(super) fn record_in_dialog(
        &self,
        action: &'static str,
        user: &McdataId,
        id: &DistributionId,
        source: &Source,
        outcome: &Outcome<()>,
    ) {
        self.audit.record(&Event {
            peer: source.peer,
            action,
            subject: Some(Text(id)),
            outcome: verdict(outcome),
            request_id: source.request_id.as_ref().map(|id| Text(id)),
            component: "sip",
            detail: outcome.as_ref().err().map(|rejection| Text(rejection)),
            ..Event::by(Some(&Caller::User(user.clone())))
        });
    }

    /// For a file's way in or out on the media plane.
    pub(super) fn record_transfer(
        &self,
        action: &'static str,
        user: &McdataId,
        file: &File,
        source: &Source,
        failure: Option<&Error>,
    ) {
        self.audit.record(&Event {
            peer: source.peer,
            action,
            subject: Some(Text(&file.id)),
            outcome: failure.map_or(audit_line::Outcome::Done, audit_line::Outcome::of),
            request_id: source.request_id.as_ref().map(|id| Text(id)),
            component: "msrp",
            code: failure.map(|error| error.code.name()),
            detail: failure.map(|error| Text(&error.detail)),
            emergency: file.emergency,
            ..Event::by(Some(&Caller::User(user.clone())))
        });
    }

    /// `received` is `None` if the message could not be read, or its sender was not believed.
    pub(super) fn record(
        &self,
        source: &Source,
        message: &SignallingMessage,
        received: Option<&Received<'_>>,
        outcome: &Outcome,
    ) {
        self.record_of(None, source, message, received, outcome);
    }

    /// `stored` is the file of a request that names none.
    pub(super) fn record_of(
        &self,
        stored: Option<Subject>,
        source: &Source,
        message: &SignallingMessage,
        received: Option<&Received<'_>>,
        outcome: &Outcome,
    ) {
        if !self.audit.is_on() {
            return;
        }
        let first = received.and_then(|received| Message::decode(received.bodies.signalling.first()?).ok());
        let (action, ids, payloads) = match &first {
            Some(Message::SignallingPayload(m)) => {
                ("distribute", Some((m.conversation_id, m.message_id)), &m.payloads[..])
            }
            Some(Message::HttpTermination(m)) => {
                let action = if m.kind == TerminationType::Request { "terminate" } else { "release" };
                (action, Some((m.conversation_id, m.message_id)), &m.payloads[..])
            }
            Some(Message::NetworkNotification(m)) => ("terminate", Some((m.conversation_id, m.message_id)), &[][..]),
            Some(Message::Notification(m)) => ("report", Some((m.conversation_id, m.message_id)), &[][..]),
            None if received.is_none() => ("sign_in", None, &[][..]),
            None if received.and_then(Received::request_type) == Some(DISCOVERY_REQUEST) => ("discover", None, &[][..]),
            None | Some(Message::CommunicationRelease(_)) => ("other", None, &[][..]),
        };
        let id = ids.map(|(conversation, message)| distribution_id(conversation, message));
        let file = payloads.first().and_then(|payload| self.partners.resolve(payload.as_file_url()?).ok());
        let file = stored.or(file.map(|file| file.subject().without_query()));
        let (sender, partner) =
            (received.and_then(|received| received.sender().ok()), received.and_then(|received| received.partner));
        let info = received.and_then(|received| received.bodies.info.as_ref());
        let detail = match (outcome, &first) {
            (Err(rejection), _) => Some(rejection.to_string()),
            (Ok(Acceptance::Queued), _) => Some("queued, and not yet checked".into()),
            (Ok(Acceptance::Redirected(user)), _) => Some(format!("redirected to {user}, and not yet sent")),
            (_, Some(Message::Notification(report))) => Some(format!("{:?}", report.disposition).to_lowercase()),
            (_, Some(Message::HttpTermination(step))) if action == "release" => Some(format!("{:?}", step.kind)),
            _ => sender.zip(received).filter(|_| action == "distribute").map(|(sender, received)| {
                let group = info.and_then(|info| info.calling_group.as_ref().or(info.request_uri.as_ref()));
                audit_line::addressing(sender, group, received.bodies.targets.as_deref().unwrap_or_default())
            }),
        };
        let actor =
            partner.map(|partner| partner.name.party()).or(sender.or(message.identity.as_ref()).map(McdataId::party));
        self.audit.record(&Event {
            actor,
            role: actor.map(|_| if partner.is_some() { "partner" } else { "user" }),
            on_behalf_of: sender.filter(|_| partner.is_some()),
            peer: source.peer,
            action,
            subject: id.as_ref().map(|id| Text(id)),
            file: file.as_ref().map(|file| Text(file)),
            outcome: verdict(outcome),
            request_id: source.request_id.as_ref().map(|id| Text(id)),
            component: "sip",
            detail: detail.as_ref().map(|detail| Text(detail)),
            emergency: info.is_some_and(|info| info.marks.is_emergency()),
            ..Event::default()
        });
    }
}

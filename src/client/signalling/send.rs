//! Sends an FD request, follows its recipients, and terminates it (TS 24.282 6.2.2.2 and 6.2.2.4).

use std::collections::HashSet;
use std::time::Duration;

use super::events::{Arrival, name_of};
use super::{Event, Handset, PATIENCE};
use crate::base::system::now;
use crate::client::upload::Uploaded;
use crate::client::{Failure, Kind, Result};
use crate::edges::sip::{FinalResponse, NO_ALERT};
use crate::fd::{
    DispositionType, ExtendedApplicationId, HttpTermination, Message, Metadata, Payload, ReleaseResponse,
    SignallingPayload, TerminationType, Uuid,
};
use crate::formats::mcdata_info::{GROUP_FD, McdataInfo, ONE_TO_ONE_FD};
use crate::model::{Marks, McdataId};

/// The warning by which the server says that it has granted other marks than were asked for.
const INFO_PENDING: u16 = 149;

#[derive(Debug, Clone)]
pub enum Addressee {
    User(McdataId),
    Alias(McdataId),
    Group(McdataId),
}

#[derive(Debug, Clone)]
pub struct Sending {
    pub addressee: Addressee,
    /// The sender's own functional alias.
    pub alias: Option<McdataId>,
    pub mandatory: bool,
    pub emergency: bool,
    pub imminent_peril: bool,
    pub alert: bool,
    pub deposit: bool,
    /// Whether to answer an intent to release by asking for more time.
    pub extend: bool,
    /// Of a group: only these of its members.
    pub members: Vec<McdataId>,
    pub client_id: Uuid,
    /// Without it, a new one.
    pub conversation: Option<Uuid>,
    pub in_reply_to: Option<Uuid>,
    pub application_metadata: Option<String>,
    pub ttl: Option<Duration>,
    pub description: Option<String>,
    pub application_id: Option<u8>,
    pub extended_application_id: Option<String>,
}

/// A request that the controlling function has accepted.
pub struct Sent {
    pub(super) info: McdataInfo,
    pub(super) targets: Vec<McdataId>,
    pub(super) request: SignallingPayload,
    /// The reports that have been shown.
    told: HashSet<(String, DispositionType)>,
}

impl Sent {
    pub fn has_report_from(&self, user: &McdataId) -> bool {
        self.told.iter().any(|(from, _)| from == user.as_str())
    }

    /// An alias is answered with the user whom it stands for, once. Any other refusal is a failure.
    pub(super) fn redirect(&mut self, answer: &FinalResponse) -> Result<()> {
        let user =
            answer.resolved().filter(|_| answer.status == 300 && self.info.to_alias).ok_or_else(|| refused(answer))?;
        (self.info.called_alias, self.info.to_alias) = (std::mem::replace(&mut self.targets, vec![user]).pop(), false);
        Ok(())
    }

    pub(super) fn event(&self, url: String, answer: FinalResponse) -> Event {
        let SignallingPayload { conversation_id, message_id, .. } = self.request;
        // An alert comes with an emergency, which nothing outranks. So only the alert can need correcting.
        let has_lost_alert = self.info.marks.has_alert() && answer.has_warning(INFO_PENDING);
        let warning = if has_lost_alert { Some(NO_ALERT.into()) } else { answer.warning };
        Event::Sent { url, conversation_id, message_id, warning }
    }

    fn has_ids(&self, conversation: Uuid, message: Uuid) -> bool {
        (self.request.conversation_id, self.request.message_id) == (conversation, message)
    }
}

fn refused(answer: &FinalResponse) -> Failure {
    let (kind, advice) = match (answer.status, answer.warning.as_deref().and_then(|warning| warning.get(..3))) {
        _ if answer.bodies().info.is_some_and(|info| info.marks.emergency == Some(false)) => {
            (Kind::Denied, "run mcdata-cs cancel-emergency, and send it again as an ordinary file")
        }
        (_, Some("110")) => (Kind::Denied, "nothing was sent"),
        (405, _) => {
            (Kind::Other, "the server and the SIP core must both take INVITE for --media-plane; send without it")
        }
        (_, Some("202" | "208" | "219" | "220")) => {
            (Kind::TooLarge, "send a smaller file, or ask an operator to raise the limit")
        }
        (404, _) | (_, Some("145" | "198")) => (Kind::NotFound, "check --to, --group and --psi"),
        (408 | 480 | 500.., _) => (Kind::Interrupted, "try again later"),
        _ => (Kind::Denied, "ask an operator about your rights and affiliations"),
    };
    Failure { status: Some(answer.status), ..Failure::new(kind, format!("the request was refused: {answer}"), advice) }
}

impl Sending {
    /// The request, with no word of the file.
    pub(super) fn begin(&self) -> Sent {
        let mut request =
            SignallingPayload::new(now().seconds(), self.conversation.unwrap_or_else(Uuid::new_v4), Uuid::new_v4());
        request.in_reply_to = self.in_reply_to;
        request.application_metadata = self.application_metadata.clone().map(String::into_bytes);

        request.disposition_requested = true;
        request.mandatory_download = self.mandatory;
        request.application_id = self.application_id;
        request.extended_application_id = self.extended_application_id.clone().map(|id| match url::Url::parse(&id) {
            Ok(_) => ExtendedApplicationId::Uri(id),
            Err(_) => ExtendedApplicationId::Text(id),
        });
        let (group, targets) = match &self.addressee {
            Addressee::Group(group) => (Some(group.clone()), self.members.clone()),
            Addressee::User(target) | Addressee::Alias(target) => (None, vec![target.clone()]),
        };
        let info = McdataInfo {
            request_type: Some(if group.is_some() { GROUP_FD } else { ONE_TO_ONE_FD }.into()),
            client_id: Some(self.client_id.urn().to_string()),
            deposit: self.deposit,
            request_uri: group,
            marks: self.marks(),
            to_alias: matches!(self.addressee, Addressee::Alias(_)),
            alias: self.alias.clone(),
            ..McdataInfo::default()
        };
        Sent { info, targets, request, told: HashSet::new() }
    }

    /// An emergency always says whether it is an alert, and outranks imminent peril (TS 24.282 6.2.8.3.2, 6.3.7.1.9).
    fn marks(&self) -> Marks {
        if self.emergency {
            Marks { emergency: Some(true), alert: Some(self.alert), imminent_peril: None }
        } else {
            Marks { imminent_peril: self.imminent_peril.then_some(true), ..Marks::default() }
        }
    }

    /// The format has whole seconds, so it is rounded up.
    pub(super) fn available_until(&self) -> Option<u64> {
        self.ttl.map(|ttl| (now() + ttl).seconds() + 1)
    }
}

impl Handset {
    pub async fn announce(&self, file: &Uploaded, sending: &Sending, tell: &impl Fn(Event)) -> Result<Sent> {
        let (mut sent, mut metadata) = (sending.begin(), Metadata::default());
        (metadata.name, metadata.size, metadata.sha256) = (file.name.clone(), Some(file.size), Some(file.sha256.0));
        (metadata.content_type, metadata.description) = (Some(file.content_type.clone()), sending.description.clone());
        metadata.available_until = sending.available_until();
        (sent.request.payloads, sent.request.metadata) =
            (vec![Payload::file_url(&file.url)], Some(metadata.to_string().into_bytes()));
        loop {
            let message = Message::SignallingPayload(sent.request.clone());
            let answer = self.outbox().send(sent.info.clone(), &sent.targets, Some(message)).await?;
            if answer.is_success() {
                tell(sent.event(file.url.clone(), answer));
                return Ok(sent);
            }
            sent.redirect(&answer)?;
        }
    }

    /// Tells of each report, and of a release. Returns true once `recipients` have completed or rejected the download, and false
    /// if the distribution is stopped first. With `extend`, it answers an intent to release by asking for more time.
    pub async fn follow(&mut self, sent: &mut Sent, recipients: usize, extend: bool, tell: &impl Fn(Event)) -> bool {
        let mut finished = HashSet::new();
        while finished.len() < recipients {
            let mut arrival = self.next().await;
            for message in std::mem::take(&mut arrival.messages) {
                let report = match message {
                    Message::Notification(report) => report,
                    Message::HttpTermination(step) if sent.has_ids(step.conversation_id, step.message_id) => {
                        self.take_release_step(sent, &step, &arrival, extend, tell).await;
                        if step.kind == TerminationType::TransmissionStopped {
                            return false;
                        }
                        continue;
                    }
                    _ => continue,
                };
                let from = report
                    .sender_id
                    .or_else(|| arrival.info.calling_user.as_ref().map(McdataId::to_string))
                    .unwrap_or_default();
                // Reports can be repeated, and an acceptance can trail its own completion.
                let is_news = sent.has_ids(report.conversation_id, report.message_id)
                    && !sent.told.contains(&(from.clone(), DispositionType::Completed))
                    && sent.told.insert((from.clone(), report.disposition));
                if is_news {
                    if matches!(report.disposition, DispositionType::Completed | DispositionType::Rejected) {
                        finished.insert(from.clone());
                    }
                    tell(Event::Report { from, disposition: name_of(report.disposition) });
                }
            }
        }
        true
    }

    async fn take_release_step(
        &self,
        sent: &mut Sent,
        step: &HttpTermination,
        arrival: &Arrival,
        extend: bool,
        tell: &impl Fn(Event),
    ) {
        Event::of_release(step, arrival).into_iter().for_each(tell);
        // A participating function finds the controlling function by it (13.2.4.5.2.2).
        sent.info.controller_psi.clone_from(&arrival.info.controller_psi);
        if extend
            && step.kind == TerminationType::IntentToRelease
            && !self.send_step(sent, TerminationType::ExtensionRequest).await.is_ok_and(|answer| answer.is_success())
        {
            tell(Event::Extension { granted: false });
        }
    }

    async fn send_step(&self, sent: &Sent, kind: TerminationType) -> Result<FinalResponse> {
        let request = &sent.request;
        let mut step = HttpTermination::new(kind, request.conversation_id, request.message_id);
        step.payloads.clone_from(&request.payloads);
        (step.application_id, step.extended_application_id) =
            (request.application_id, request.extended_application_id.clone());
        self.outbox().send(sent.info.clone(), &sent.targets, Some(Message::HttpTermination(step))).await
    }

    /// Returns whether the distribution was released (13.2.2.3.2.1.2).
    pub async fn terminate(&mut self, sent: &Sent) -> Result<bool> {
        let answer = self.send_step(sent, TerminationType::Request).await?;
        // The file has gone, and its distribution with it.
        if answer.warning_code() == Some(212) {
            return Ok(false);
        }
        if !answer.is_success() {
            return Err(refused(&answer));
        }
        let response = async {
            loop {
                if let Some(Message::HttpTermination(response)) = self.next().await.messages.pop()
                    && sent.has_ids(response.conversation_id, response.message_id)
                    && response.kind == TerminationType::Response
                {
                    return response.release_response == Some(ReleaseResponse::Success);
                }
            }
        };
        tokio::time::timeout(PATIENCE, response)
            .await
            .map_err(|_| Failure::cut("the termination was accepted, but its response never came"))
    }
}

//! What a user can ask within their dialog of a session, and what they are told there: a release (TS 24.282 13.2.4.4,
//! 13.2.5.2.4, 13.2.6.2.4), and a change of priority (6.3.7.1.19 to 6.3.7.1.22).

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use uuid::Uuid;

use super::addressee::Addressee;
use super::priority::{Claim, Priority};
use super::stream::{Addressed, Stream};
use super::{Outcome, Received, Rejection, Source};
use crate::fd::{CommReleaseType, ExtensionResponse};
use crate::formats::dialog_request::{DialogRequest, Purpose};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::Bodies;
use crate::model::{GroupState, Marks, McdataId, Releaser};

/// The sender or a recipient. Their dialog says who they are, whatever a request in it claims.
pub struct Participant {
    stream: Arc<Stream>,
    user: McdataId,
    signals: Receiver<Arc<(Addressed, DialogRequest)>>,
    /// The last marks that passed in their dialog, either way, with their own alert. A refresh may repeat them.
    asked: Marks,
    /// The marks that hold, if the user has asked for others and has yet to be told.
    correction: Option<Marks>,
}

impl Participant {
    pub(super) fn new(stream: &Arc<Stream>, user: &McdataId) -> Self {
        let is_the_sender = *user == stream.sender;
        let priority = stream.priority.lock();
        let asked = if is_the_sender { priority.granted_of(stream.asked) } else { Marks::default() };
        let correction = priority.correction().filter(|_| is_the_sender);
        Self {
            stream: Arc::clone(stream),
            user: user.clone(),
            signals: stream.signals.0.subscribe(),
            asked,
            correction,
        }
    }

    pub fn session(&self) -> Uuid {
        self.stream.session
    }

    pub const fn is_owed_a_correction(&self) -> bool {
        self.correction.is_some()
    }

    fn is_the_sender(&self) -> bool {
        self.user == self.stream.sender
    }

    pub async fn next_request(&mut self) -> DialogRequest {
        let mut request = match self.correction.take() {
            Some(marks) => {
                let info = Some(McdataInfo { marks, ..McdataInfo::default() });
                DialogRequest::new(Purpose::Correction, Bodies { info, ..Bodies::default() })
            }
            None => self.next_signal().await,
        };
        if let Some(told) = request.bodies.info.as_ref().filter(|_| request.purpose == Purpose::PriorityChange) {
            self.asked = Marks { alert: self.asked.alert, ..told.marks };
        }
        // The sender's dialog needs no address. In a recipient's, the participating function looks for one.
        if request.bodies.info.is_some() || !self.is_the_sender() {
            request.bodies.info.get_or_insert_default().request_uri = Some(self.user.clone());
        }
        request
    }

    async fn next_signal(&mut self) -> DialogRequest {
        loop {
            match self.signals.recv().await.as_deref() {
                Ok(_) if self.stream.controller.suspensions.is_stopped(self.user.party()) => {}
                Ok((Addressed::To(user), request)) if *user == self.user => return request.clone(),
                Ok((Addressed::ToAllBut(user), request)) if *user != self.user => return request.clone(),
                Ok(_) | Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => std::future::pending().await,
            }
        }
    }

    /// The sender's answer to an intent to release starts TDC3.
    pub async fn was_sent(&mut self, request: &DialogRequest) {
        if request.step().is_some_and(|step| step.kind == CommReleaseType::IntentToRelease) {
            // If this fails, the release comes a minute later.
            let _ = self.stream.controller.distributions.sender_was_warned(&self.stream.id()).await;
        }
    }

    pub async fn take(&mut self, request: DialogRequest, source: &Source) -> Outcome<()> {
        let asked = request.bodies.info.as_ref().map(|info| info.marks).unwrap_or_default();
        let (action, outcome) = match request.purpose {
            Purpose::Release if !request.bodies.signalling.is_empty() => {
                ("release", self.take_release_step(request).await)
            }
            Purpose::PriorityChange if self.would_change(asked).await? => {
                ("change_priority", self.change_priority(request, asked).await)
            }
            Purpose::Release => {
                self.pass_on_remaining_data(request.bodies.payload);
                return Ok(());
            }
            Purpose::PriorityChange | Purpose::Correction => return Ok(()),
        };
        self.stream.controller.record_in_dialog(action, &self.user, &self.stream.id(), source, &outcome);
        outcome
    }

    async fn take_release_step(&self, request: DialogRequest) -> Outcome<()> {
        let controller = &self.stream.controller;
        let distributions = &controller.distributions;
        let step =
            request.step().ok_or(Rejection::not_allowed("the INFO has no COMMUNICATION RELEASE that can be read"))?;
        controller.suspensions.admit(self.user.party()).await?;
        match step.kind {
            CommReleaseType::ExtensionRequest if self.is_the_sender() => {}
            CommReleaseType::ExtensionRequest => return Err(Rejection::NOT_THE_SENDER),
            _ => controller.authorise_release(&self.user, Some(&self.stream.sender)).await?,
        }
        let id = self.stream.id();
        let releaser = Releaser {
            by: Some(self.user.clone()),
            reason: request.reason,
            asks_remaining_data: step.asks_remaining_data,
        };
        match step.kind {
            CommReleaseType::AuthorisedUserRequest => distributions.release(&id, releaser).await?,
            CommReleaseType::IntentToRelease => drop(distributions.announce_release(&id, releaser).await?),
            CommReleaseType::ExtensionRequest => distributions.request_extension(&id).await?,
            CommReleaseType::ExtensionResponse => {
                let answer = step.extension_response.ok_or(Rejection::NEITHER_YES_NOR_NO)?;
                distributions.answer_extension(&id, &self.user, answer == ExtensionResponse::Accepted).await?;
            }
        }
        Ok(())
    }

    /// From the sender, to the authorised user who has asked for it.
    fn pass_on_remaining_data(&self, payload: Option<Vec<u8>>) {
        if let Some(user) = self.stream.controller.distributions.warned_by(&self.stream.id())
            && self.is_the_sender()
            && payload.is_some()
        {
            let request = DialogRequest::new(Purpose::Release, Bodies { payload, ..Bodies::default() });
            self.stream.signals.send(Addressed::To(user), request);
        }
    }

    async fn would_change(&self, asked: Marks) -> Outcome<bool> {
        let Priority { marks, alarm, .. } = *self.stream.priority.lock();
        if asked.alarm().is_none() && !asked.cancels(alarm) {
            return Ok(false);
        }
        // A group's alarm may have been cancelled since the session began, and an alert is one user's own.
        let in_progress = self.group_state().await?.map_or(alarm, |group| group.in_progress);
        if asked.alarm().is_none() {
            return Ok(asked != self.asked || in_progress < alarm);
        }
        let current = marks.alarm().min(in_progress);
        Ok(asked.alarm() > current || (asked.has_alert() && !self.asked.has_alert()))
    }

    /// If the session is for a group of ours.
    async fn group_state(&self) -> Outcome<Option<GroupState>> {
        Ok(self.stream.controller.state_of(self.stream.group.as_ref()).await?)
    }

    async fn change_priority(&mut self, request: DialogRequest, asked: Marks) -> Outcome<()> {
        let stream = Arc::clone(&self.stream);
        stream.controller.suspensions.admit(self.user.party()).await?;
        if !asked.are_consistent() {
            return Err(Rejection::InconsistentMarks);
        }
        let received = Received::in_dialog(&self.user, request);
        let priority = match asked.alarm() {
            Some(_) => self.raise(&received).await?,
            None => self.cancel(asked).await?,
        };
        stream.controller.check_resource_priority(&received, priority.alarm).await?;
        stream.controller.raise_alarm(stream.group.as_ref(), asked, &self.user).await?;

        self.asked = priority.granted_of(asked);
        let mut kept = stream.priority.lock();
        *kept = if self.is_the_sender() { priority.clone() } else { priority.clone().with_alert_of(&kept) };
        stream.is_urgent.store(priority.is_urgent(), Ordering::Relaxed);
        self.correction = priority.correction();
        if priority.marks == Marks::default() {
            return Ok(());
        }
        // An alias is left out, since only a first request has that checked.
        let theirs = received.bodies.info.unwrap_or_default();
        let info = McdataInfo {
            calling_user: Some(self.user.clone()),
            calling_group: stream.group.clone(),
            request_type: theirs.request_type,
            client_id: theirs.client_id,
            priority: theirs.priority,
            extensions: theirs.extensions,
            ..McdataInfo::default()
        };
        let bodies = priority.mark(Bodies { info: Some(info), ..Bodies::default() });
        let change = DialogRequest::new(Purpose::PriorityChange, bodies);
        stream.signals.send(
            Addressed::ToAllBut(self.user.clone()),
            DialogRequest { resource_priority: priority.resource_priority, ..change },
        );
        Ok(())
    }

    async fn raise(&self, received: &Received<'_>) -> Outcome<Priority> {
        let Stream { controller, group, target, sender, .. } = &*self.stream;
        let other = target.as_ref().filter(|_| self.is_the_sender()).unwrap_or(sender);
        let addressee = group.as_ref().map_or(Addressee::User(other), Addressee::Group);
        let in_progress = self.group_state().await?.and_then(|group| group.in_progress);
        controller.prioritise(&Claim { received, sender: &self.user, addressee, in_progress, is_invite: true }).await
    }

    /// A group's alarm outlasts the session, and the MCData server must have cancelled it first.
    async fn cancel(&self, asked: Marks) -> Outcome<Priority> {
        let Stream { controller, group, priority, .. } = &*self.stream;
        let state = self.group_state().await?;
        let is_allowed = if group.is_some() {
            state.as_ref().is_some_and(|state| state.in_progress < priority.lock().alarm)
        } else {
            let profile = controller.policy.profile(&self.user, self.user.party()).await?;
            profile.is_none_or(|profile| profile.may_cancel_emergency)
        };
        if !is_allowed {
            return Err(Rejection::CancellationNotAllowed(priority.lock().holding()));
        }
        Ok(Priority::cancelled(asked, state.and_then(|state| state.in_progress), &*controller.policy.service().await?))
    }
}

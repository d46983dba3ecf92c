//! One recipient's leg of a session on the media plane.

use std::sync::Arc;

use tokio::sync::{OnceCell, SetOnce};

use super::Source;
use super::fd_request::behind_leg;
use super::participant::Participant;
use super::stream::{Answers, Stage, Stream, Uptake};
use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::fd::{DispositionType, Notification};
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::OfferedFile;
use crate::model::{McdataId, Party, SignallingMessage};
use crate::services::admission::{Bound, Held};
use crate::services::downloads::Transfer;

pub(super) const LEGS: Bound =
    Bound { name: "media_legs", code: Code::Busy, why: "the sender's files are being streamed to too many recipients" };
pub(super) const MAX_LEGS: u64 = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LegEnd {
    Whole,
    Declined,
    Deferred,
    /// The recipient was absent or cut off.
    Missed,
}

pub struct Leg {
    stream: Arc<Stream>,
    pub recipient: McdataId,
    bodies: Bodies,
    /// Who takes the stream, once somebody does.
    uptake: SetOnce<Uptake>,
    uptake_reported: OnceCell<()>,
    _share: Held<Party>,
}

impl Leg {
    /// Those past the sender's share get no leg, and so an FD request. `everyone` counts all the recipients.
    pub(super) fn for_each(stream: &Arc<Stream>, invitations: Vec<(McdataId, Bodies)>, everyone: usize) -> Vec<Self> {
        let leg = |(recipient, bodies)| {
            let _share = stream.controller.legs.take(stream.sender.party().clone(), 1).ok()?;
            let stream = Arc::clone(stream);
            Some(Self { stream, recipient, bodies, uptake: SetOnce::new(), uptake_reported: OnceCell::new(), _share })
        };
        let legs: Vec<Self> = invitations.into_iter().map_while(leg).collect();
        stream.answers.send_replace(Answers { open: legs.len(), everyone, ..Answers::default() });
        legs
    }

    pub fn participant(&self) -> Participant {
        Participant::new(&self.stream, &self.recipient)
    }

    pub fn sender(&self) -> &McdataId {
        &self.stream.sender
    }

    pub fn file(&self) -> &OfferedFile {
        &self.stream.offered
    }

    /// The length of the stream, if that is certain before its end.
    pub fn length(&self) -> Option<u64> {
        self.stream.bounds.exact_length()
    }

    pub fn is_emergency(&self) -> bool {
        self.stream.record.file.emergency
    }

    pub fn invitation(&self, sdp: &str) -> SignallingMessage {
        let controller = &self.stream.controller;
        let bodies = Bodies { sdp: Some(sdp.into()), ..self.bodies.clone() };
        let message = bodies.into_message(&self.recipient, &controller.settings.psi);
        controller.via_participating(self.stream.priority.lock().label(message))
    }

    /// Resolves when there is nothing more to send: the sender has failed, or the distribution has been cut short.
    pub async fn ended(&self) -> Error {
        match self.stream.stage.subscribe().wait_for(|stage| matches!(stage, Stage::Over(_))).await.as_deref() {
            Ok(Stage::Over(error)) => error.clone(),
            _ => Error::no_such_file(),
        }
    }

    /// The recipient takes the file now, or their participating function takes it for later.
    pub async fn accept(&self, uptake: Uptake, source: &Source) -> Result<Transfer> {
        let Stream { controller, record, spool, answers, is_urgent, .. } = &*self.stream;
        let _ = self.uptake.set(uptake);
        answers.send_modify(|answers| match uptake {
            Uptake::Live => answers.accepted += 1,
            Uptake::Later => answers.stored += 1,
        });
        let transfer = controller.downloads.follow(&self.recipient, record, spool.reader(), is_urgent).await;
        controller.record_transfer("download", &self.recipient, &record.file, source, transfer.as_ref().err());
        transfer
    }

    /// For a 403. If nobody takes the file, the sender is given its warning.
    pub fn refuse(&self, warning: Option<String>) -> LegEnd {
        warning.into_iter().for_each(|warning| drop(self.stream.refusal.set(warning)));
        LegEnd::Declined
    }

    /// Ends the transfer. If it has succeeded, the recipient may report that as soon as this returns.
    pub async fn conclude(&self, transfer: Transfer, source: &Source, failure: Option<&Error>) -> LegEnd {
        if failure.is_some() {
            self.stream.controller.record_transfer(
                "download_cut",
                &self.recipient,
                &self.stream.record.file,
                source,
                failure,
            );
            return LegEnd::Missed;
        }
        self.report_uptake().await;
        // A file that is stored for later has not reached its recipient.
        if let Some(entry) = transfer.finish()
            && self.uptake.get() == Some(&Uptake::Live)
        {
            entry.confirm();
        }
        LegEnd::Whole
    }

    /// Runs the leg. Meanwhile the recipient's FD request is held back, and afterwards it is sent or dropped.
    pub async fn attend(&self, leg: impl Future<Output = LegEnd>) {
        let (queue, series) = (&self.stream.controller.queue, behind_leg(&self.stream.id(), &self.recipient));
        let holding = async {
            if !self.is_distributed().await {
                return std::future::pending().await;
            }
            tokio::join!(queue.hold(&series), self.report_uptake()).0
        };
        let end = tokio::select! {
            end = leg => end,
            never = holding => match never {},
        };
        self.stream.answers.send_modify(|answers| {
            answers.open -= 1;
            answers.declined += usize::from(end == LegEnd::Declined);
        });
        if !self.is_distributed().await {
            return;
        }
        match end {
            LegEnd::Declined => self.report(DispositionType::Rejected).await,
            LegEnd::Deferred => self.report(DispositionType::Deferred).await,
            LegEnd::Whole | LegEnd::Missed => {}
        }
        // If this fails the request goes out when its hold lapses, which does no harm.
        let _ = queue.end_hold(&series, matches!(end, LegEnd::Deferred | LegEnd::Missed)).await;
    }

    async fn is_distributed(&self) -> bool {
        let mut stage = self.stream.stage.subscribe();
        matches!(stage.wait_for(|stage| !matches!(stage, Stage::Arriving)).await.as_deref(), Ok(Stage::Distributed))
    }

    /// Waits for it, if there is none yet.
    async fn report_uptake(&self) {
        let disposition = match self.uptake.wait().await {
            Uptake::Live => DispositionType::Accepted,
            Uptake::Later => DispositionType::Deferred,
        };
        self.uptake_reported.get_or_init(|| self.report(disposition)).await;
    }

    /// The answer to an INVITE counts as the recipient's report.
    async fn report(&self, disposition: DispositionType) {
        let Stream { controller, request, .. } = &*self.stream;
        let mut report = Notification::new(disposition, now().seconds(), request.conversation_id, request.message_id);
        (report.application_id, report.extended_application_id) =
            (request.application_id, request.extended_application_id.clone());
        let recording = async {
            let distribution = controller.distributions.get(&self.stream.id()).await?;
            controller.take_report(report, &self.recipient, &distribution).await
        };
        if let Err(error) = recording.await {
            tracing::info!(recipient = self.recipient.as_str(), %error, "an answer to an INVITE was not recorded");
        }
    }
}

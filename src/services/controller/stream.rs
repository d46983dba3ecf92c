//! What the sender's side and the legs of a session on the media plane share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};
use uuid::Uuid;

use super::bounds::Bounds;
use super::fd_request::FdRequest;
use super::priority::Priority;
use super::{Controller, distribution_id};
use crate::base::error::{Code, Error};
use crate::fd::{CommReleaseType, CommunicationRelease, ExtensionResponse, SignallingPayload};
use crate::formats::dialog_request::DialogRequest;
use crate::formats::sdp::OfferedFile;
use crate::model::{DistributionId, DistributionState, File, Marks, McdataId, ReleaseNotice};
use crate::services::distributions::Notifier;
use crate::services::files::Record;
use crate::services::spool::Spool;

/// How soon a session notices a removal or a termination, which may happen on any node.
pub(super) const WATCH: Duration = Duration::from_millis(500);

#[derive(Debug, Clone)]
pub(super) enum Stage {
    Arriving,
    Distributed,
    Over(Error),
}

/// Whether a file is taken by its recipient while it arrives, or kept for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Uptake {
    Live,
    Later,
}

/// What the recipients have said so far.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Answers {
    pub accepted: usize,
    /// Those whose participating function takes the file for later.
    pub stored: usize,
    pub declined: usize,
    pub open: usize,
    /// All recipients, with or without a leg.
    pub everyone: usize,
}

/// The requests that wait to be sent within the session's dialogs. Each dialog picks out its own.
#[derive(Clone)]
pub(super) struct Signals(pub broadcast::Sender<Arc<(Addressed, DialogRequest)>>);

pub(super) enum Addressed {
    To(McdataId),
    ToAllBut(McdataId),
}

impl Signals {
    pub fn new() -> Self {
        Self(broadcast::Sender::new(32))
    }

    pub fn send(&self, to: Addressed, request: DialogRequest) {
        // With no dialog left, there is nobody to tell.
        let _ = self.0.send(Arc::new((to, request)));
    }

    /// The end of a release needs no notice here, since the BYE has its reason.
    pub fn notifier(&self) -> Notifier {
        let signals = self.clone();
        Box::new(move |to, notice| {
            let mut step = CommunicationRelease::new(CommReleaseType::ExtensionRequest);
            let mut reason = None;
            match notice {
                ReleaseNotice::Intent(releaser) => {
                    step.kind = CommReleaseType::IntentToRelease;
                    step.asks_remaining_data = releaser.asks_remaining_data;
                    reason = releaser.reason;
                }
                ReleaseNotice::ExtensionRequest => {}
                ReleaseNotice::ExtensionResponse { granted } => {
                    step.kind = CommReleaseType::ExtensionResponse;
                    step.extension_response =
                        Some(if granted { ExtensionResponse::Accepted } else { ExtensionResponse::Rejected });
                }
                ReleaseNotice::Stopped(_) | ReleaseNotice::Response { .. } => return,
            }
            signals.send(Addressed::To(to.clone()), DialogRequest { reason, ..DialogRequest::release(step) });
        })
    }
}

pub(super) struct Stream {
    pub controller: Arc<Controller>,
    pub session: Uuid,
    pub sender: McdataId,
    pub group: Option<McdataId>,
    /// The recipient of a one-to-one file.
    pub target: Option<McdataId>,
    pub request: SignallingPayload,
    pub offered: OfferedFile,
    pub bounds: Bounds,
    /// What the sender's INVITE asked for.
    pub asked: Marks,
    /// What the session has been given. A re-INVITE can change it.
    pub priority: Mutex<Priority>,
    /// Whether its transfers go first on the link just now.
    pub is_urgent: Arc<AtomicBool>,
    pub record: Arc<Record>,
    pub spool: Spool,
    pub stage: watch::Sender<Stage>,
    pub answers: watch::Sender<Answers>,
    /// The warning with which a participating function has refused the file for a recipient.
    pub refusal: OnceLock<String>,
    pub signals: Signals,
}

impl Stream {
    pub fn new(
        controller: &Arc<Controller>,
        request: &FdRequest<'_>,
        file: &File,
        offered: &OfferedFile,
        bounds: Bounds,
        priority: Priority,
        signals: Signals,
    ) -> Arc<Self> {
        Arc::new(Self {
            controller: Arc::clone(controller),
            session: Uuid::new_v4(),
            sender: request.sender.clone(),
            group: request.group().cloned(),
            target: request.received.bodies.targets.iter().flatten().next().cloned(),
            request: request.message.clone(),
            offered: offered.clone(),
            bounds,
            asked: request.info.marks,
            is_urgent: Arc::new(priority.is_urgent().into()),
            priority: Mutex::new(priority),
            record: Record::provisional(File { distributed: true, ..file.clone() }, bounds.exact_length()),
            spool: Spool::default(),
            stage: watch::Sender::new(Stage::Arriving),
            answers: watch::Sender::default(),
            refusal: OnceLock::new(),
            signals,
        })
    }

    pub fn id(&self) -> DistributionId {
        distribution_id(self.request.conversation_id, self.request.message_id)
    }

    /// Ends the legs if the distribution is cut short. Its expiry lets them finish, as it does a download.
    pub async fn watch_distribution(self: Arc<Self>) {
        let mut answers = self.answers.subscribe();
        while tokio::time::timeout(WATCH, answers.wait_for(|answers| answers.open == 0)).await.is_err() {
            if let Ok(Some(distribution)) = self.controller.distributions.find(&self.id()).await
                && matches!(distribution.state, DistributionState::Terminated | DistributionState::Withdrawn)
            {
                self.stage.send_replace(Stage::Over(
                    Code::NotFound.because(format!("the distribution was {}", distribution.state)),
                ));
                return;
            }
        }
    }
}

//! What a handset shows its user.

use serde::Serialize;
use uuid::Uuid;

use crate::fd::{ExtensionResponse, HttpTermination, Message, Metadata, SignallingPayload, TerminationType};
use crate::formats::mcdata_info::McdataInfo;
use crate::formats::sdp::Description;
use crate::model::{McdataId, Releaser};

/// Something for the user, or an application, to see.
#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Registered {
        id: McdataId,
    },
    Sent {
        url: String,
        conversation_id: Uuid,
        message_id: Uuid,
        warning: Option<String>,
    },
    Report {
        from: String,
        disposition: &'static str,
    },
    Terminated {
        success: bool,
    },
    /// Without `by`, it is the network's.
    IntentToRelease {
        by: Option<McdataId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    Extension {
        granted: bool,
    },
    Stopped {
        by: Option<McdataId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    Offered(Box<Offer>),
    Answered {
        number: usize,
        disposition: &'static str,
    },
    /// TDU2 has run out.
    Unanswered {
        number: usize,
    },
    Downloaded {
        number: usize,
        path: Option<String>,
    },
    Failed {
        number: usize,
        error: String,
    },
    /// A stream has ended without its file. If the server has that, it offers it again.
    Cut {
        number: usize,
        error: String,
    },
    /// No offer is taken until the token file has a new token.
    TokenRefused,
    Expired {
        number: usize,
    },
    Deleted {
        number: usize,
    },
}

/// A MESSAGE that is no offer.
pub struct Arrival {
    pub info: McdataInfo,
    /// Those that can be read.
    pub messages: Vec<Message>,
    /// The text of its `Reason`.
    pub reason: Option<String>,
}

impl Event {
    pub fn of_release(step: &HttpTermination, arrival: &Arrival) -> Option<Self> {
        let by = arrival.info.calling_user.clone();
        // The server's own reason says no more than who it was.
        let unexplained = Releaser { by: by.clone(), ..Releaser::default() }.stop_reason();
        let reason = arrival.reason.clone().filter(|reason| unexplained.text() != Some(reason));
        match step.kind {
            TerminationType::IntentToRelease => Some(Self::IntentToRelease { by, reason }),
            TerminationType::TransmissionStopped => Some(Self::Stopped { by, reason }),
            TerminationType::ExtensionResponse => {
                Some(Self::Extension { granted: step.extension_response == Some(ExtensionResponse::Accepted) })
            }
            _ => None,
        }
    }
}

/// An FD request, as its recipient sees it.
#[derive(Debug, Clone, Serialize)]
pub struct Offer {
    /// Counts from 1 in this run.
    pub number: usize,
    pub from: McdataId,
    pub alias: Option<McdataId>,
    pub group: Option<McdataId>,
    /// `None` on the media plane.
    pub url: Option<String>,
    pub name: Option<String>,
    pub size: Option<u64>,
    pub description: Option<String>,
    pub conversation_id: Uuid,
    pub message_id: Uuid,
    pub in_reply_to: Option<Uuid>,
    pub application: Option<String>,
    pub mandatory: bool,
    pub emergency: bool,
    pub imminent_peril: bool,
    pub alert: bool,
    pub application_metadata: Option<String>,
}

impl Offer {
    /// `None` if it names no sender or no file.
    pub fn read(
        number: usize,
        info: &McdataInfo,
        request: &SignallingPayload,
        stream: Option<&Description>,
    ) -> Option<Self> {
        let metadata = stream.map_or_else(
            || Metadata::parse(request.metadata.as_deref().unwrap_or_default()),
            |stream| stream.file.metadata.clone(),
        );
        let extended = request.extended_application_id.as_ref().map(|id| id.as_str().to_owned());
        Some(Self {
            number,
            from: info.calling_user.clone()?,
            alias: info.alias.clone(),
            group: info.calling_group.clone(),
            url: if stream.is_some() { None } else { Some(request.payloads.first()?.as_file_url()?.into()) },
            name: metadata.name,
            size: metadata.size,
            description: metadata.description,
            conversation_id: request.conversation_id,
            message_id: request.message_id,
            in_reply_to: request.in_reply_to,
            application: request.application_id.map(|id| id.to_string()).or(extended),
            mandatory: request.mandatory_download,
            emergency: info.marks.is_emergency(),
            imminent_peril: info.marks.is_imminent_peril(),
            alert: info.marks.has_alert(),
            application_metadata: request
                .application_metadata
                .as_deref()
                .map(|octets| String::from_utf8_lossy(octets).into()),
        })
    }
}

pub const fn name_of(disposition: crate::fd::DispositionType) -> &'static str {
    use crate::fd::DispositionType::{Accepted, Completed, Deferred, Rejected};
    match disposition {
        Accepted => "accepted",
        Rejected => "rejected",
        Completed => "completed",
        Deferred => "deferred",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Accept,
    Reject,
    Defer,
}

//! The sender's side of a release, while its file is still on the media plane (TS 24.282 13.2.4.2).

use std::net::IpAddr;

use futures_util::future::BoxFuture;
use tokio::sync::mpsc;

use super::events::Event;
use crate::edges::sip::{Owner, Reply};
use crate::fd::{CommReleaseType, CommunicationRelease, ExtensionResponse};
use crate::formats::dialog_request::DialogRequest;
use crate::model::Reason;

pub struct StreamRelease {
    events: mpsc::Sender<Event>,
    /// Whether to answer an intent to release by asking for more time.
    extend: bool,
    is_about_to_ask: bool,
}

impl StreamRelease {
    pub const fn new(events: mpsc::Sender<Event>, extend: bool) -> Self {
        Self { events, extend, is_about_to_ask: false }
    }
}

impl Owner for StreamRelease {
    fn answer(&mut self, request: DialogRequest, _: Option<IpAddr>, _: Option<String>) -> BoxFuture<'_, Reply> {
        let event = request.step().and_then(|step| match step.kind {
            CommReleaseType::IntentToRelease => {
                self.is_about_to_ask = self.extend;
                let by = request.bodies.info.and_then(|info| info.calling_user);
                Some(Event::IntentToRelease {
                    by,
                    reason: request.reason.as_ref().and_then(Reason::text).map(Into::into),
                })
            }
            CommReleaseType::ExtensionResponse => {
                Some(Event::Extension { granted: step.extension_response == Some(ExtensionResponse::Accepted) })
            }
            _ => None,
        });
        // The user may no longer be listening.
        let _ = event.map(|event| self.events.try_send(event));
        Box::pin(async { Reply::OK })
    }

    fn next(&mut self) -> BoxFuture<'_, DialogRequest> {
        Box::pin(async {
            if !std::mem::take(&mut self.is_about_to_ask) {
                std::future::pending::<()>().await;
            }
            DialogRequest::release(CommunicationRelease::new(CommReleaseType::ExtensionRequest))
        })
    }
}

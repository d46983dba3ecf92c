//! The requests that a session on the media plane sends within its dialogs, besides refreshes and BYE.

use super::message_bodies::Bodies;
use crate::fd::{CommunicationRelease, Message};
use crate::model::Reason;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// An INFO with a step of a release (TS 24.282 13.2.4).
    Release,
    /// An INFO that says which of the marks that were asked for hold (6.3.7.1.10).
    Correction,
    /// A re-INVITE that raises or cancels an alarm (6.3.7.1.21 and 6.3.7.1.22).
    PriorityChange,
}

#[derive(Debug, Clone)]
pub struct DialogRequest {
    pub purpose: Purpose,
    pub bodies: Bodies,
    pub reason: Option<Reason>,
    pub resource_priority: Option<String>,
}

impl DialogRequest {
    pub const fn new(purpose: Purpose, bodies: Bodies) -> Self {
        Self { purpose, bodies, reason: None, resource_priority: None }
    }

    pub fn release(step: CommunicationRelease) -> Self {
        let signalling = Message::CommunicationRelease(step).encode().into_iter().collect();
        Self::new(Purpose::Release, Bodies { signalling, ..Bodies::default() })
    }

    /// The step of a release that it carries.
    pub fn step(&self) -> Option<CommunicationRelease> {
        match Message::decode(self.bodies.signalling.first()?) {
            Ok(Message::CommunicationRelease(step)) => Some(step),
            _ => None,
        }
    }
}

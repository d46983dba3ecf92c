//! The end of a distribution at another's wish than its sender's (TS 24.282 13.2). These are stored as JSON.

use serde::{Deserialize, Serialize};

use super::{McdataId, Reason, Timestamp};

/// Who ends a distribution, and why. The default is the network.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Releaser {
    /// The authorised user.
    pub by: Option<McdataId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// Whether they ask the sender how much of a file on the media plane remains.
    #[serde(skip)]
    pub asks_remaining_data: bool,
}

impl Releaser {
    pub fn is(&self, user: &McdataId) -> bool {
        self.by.as_ref().is_some_and(|by| by.is_same_user_as(user))
    }

    /// What the sender is told when the distribution is stopped.
    pub fn stop_reason(&self) -> Reason {
        let by_whom = if self.by.is_some() { "released by an authorised user" } else { "released by the network" };
        self.reason.clone().unwrap_or_else(|| Reason::new(by_whom))
    }
}

/// A release that has been announced, and has not happened yet.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Release {
    #[serde(flatten)]
    pub releaser: Releaser,
    pub stage: ReleaseStage,
    /// When the distribution is stopped, unless something else happens first.
    pub due_at: Timestamp,
}

named_enum! {
    /// How far an announced release has got.
    ReleaseStage {
        /// The sender has yet to get the intent to release.
        Warning = "warning",
        /// TDC3 runs.
        Warned = "warned",
        /// The sender has asked the authorised user for more time.
        ExtensionRequested = "extension_requested",
        Extended = "extended",
    }
}

/// What the sender or the authorised user is told.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReleaseNotice {
    Intent(Releaser),
    ExtensionRequest,
    ExtensionResponse { granted: bool },
    Stopped(Releaser),
    Response { released: bool },
}

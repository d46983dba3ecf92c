//! What the release of a distribution and that of an arriving file have in common: the timers, and the steps out of turn.

use std::time::Duration;

use crate::base::error::{Code, Error};

/// How long a sender who is out of reach can hold up a release, and how long an authorised user has to answer them.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub struct ReleaseTimers {
    /// From the warning to the stop.
    pub tdc3: Duration,
    /// What the network grants a sender who asks for more time. With zero it refuses.
    pub extension: Duration,
}

impl Default for ReleaseTimers {
    fn default() -> Self {
        Self { tdc3: Duration::from_secs(15), extension: Duration::from_secs(300) }
    }
}

pub fn already_announced() -> Error {
    Code::Conflict.because("somebody else has already announced its release")
}

pub fn no_intent() -> Error {
    Code::Conflict.because("no intent to release awaits an answer")
}

pub fn not_asked() -> Error {
    Code::Conflict.because("the sender has not asked this user for an extension")
}

//! How long files and their availability timers last.

use std::time::Duration;

use super::Timestamp;

#[derive(Debug, Clone, Copy)]
pub struct Lifetimes {
    pub default: Duration,
    pub max: Duration,
}

impl Lifetimes {
    /// When something that starts at `start` ends, given what was asked for.
    pub fn end(self, start: Timestamp, requested: Option<Duration>) -> Timestamp {
        start + requested.unwrap_or(self.default).min(self.max)
    }
}

//! What the controlling function needs of the signalling network.

use std::fmt;

use futures_util::future::BoxFuture;

use crate::base::error::Result;
use crate::model::{Marks, SignallingMessage};

pub trait SignallingNetwork: Send + Sync {
    /// An error means that no answer came, or with `InvalidRequest` that none ever can.
    fn send(&self, message: SignallingMessage) -> BoxFuture<'_, Result<Receipt>>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Taken,
    /// The recipient is out of reach, or busy.
    Absent,
    /// The network or the recipient failed.
    Failed,
    Refused,
    /// Every device of the recipient has turned it down.
    Declined,
}

/// The network's answer to a message.
#[derive(Debug, Clone)]
pub struct Receipt {
    pub delivery: Delivery,
    /// The answer in the network's own terms. They are passed on or logged, and never looked at.
    pub code: u16,
    pub warning: Option<String>,
    /// What a refusal says of the marks that were asked for.
    pub marks: Option<Marks>,
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)?;
        self.warning.iter().try_for_each(|warning| write!(f, " {warning}"))
    }
}

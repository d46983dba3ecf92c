//! How long a stream on the media plane may be, and how long it may take.

use std::time::Duration;

use super::fd_request::FdRequest;
use super::{Controller, Outcome};
use crate::base::error::{Code, Error, Result};
use crate::formats::sdp::OfferedFile;
use crate::model::Caller;

/// Each protected portion of a file gains a header and a tag, and perhaps a signature (TS 33.180 8.5.4).
/// The portions' size is the sender's choice, so the allowance is an eighth of the file, and this.
const PROTECTION_OVERHEAD: u64 = 4096;
/// The message type of a DATA PAYLOAD that is encrypted, signed, or both (TS 24.282 15.2.2).
const PROTECTED_PAYLOADS: [u8; 3] = [0x43, 0x83, 0xc3];

#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    /// What the SDP says. It is the size of the file in the clear.
    offered_size: Option<u64>,
    /// Whether the sender encrypts the file, which makes the stream longer. `None` if only the stream can show that.
    is_protected: Option<bool>,
    time: Option<Duration>,
}

impl Controller {
    pub(super) async fn bounds(&self, request: &FdRequest<'_>, offered: &OfferedFile) -> Outcome<Bounds> {
        let our_group = self.our_group(request.group());
        let allowance = self.policy.transmission(&Caller::User(request.sender.clone()), our_group).await??;
        // A group's key is never in the offer.
        let is_protected = match (request.group(), our_group) {
            _ if offered.mikey().is_some() || request.received.bodies.mikey.is_some() => Some(true),
            (_, Some(group)) => self.group_document(group, request.sender).await?.protects_media,
            (Some(_), None) => None,
            (None, None) => Some(false),
        };
        Ok(Bounds { offered_size: offered.metadata.size, is_protected, time: allowance.limits.time })
    }
}

impl Bounds {
    /// The stream's length, if that is certain before its end.
    pub fn exact_length(self) -> Option<u64> {
        self.offered_size.filter(|_| self.is_protected == Some(false))
    }

    /// For a stream that has reached `length`.
    pub fn check_growth(self, length: u64, first_octet: Option<u8>) -> Result<()> {
        let is_protected =
            self.is_protected.unwrap_or(first_octet.is_some_and(|octet| PROTECTED_PAYLOADS.contains(&octet)));
        let overhead = |size: u64| if is_protected { size / 8 + PROTECTION_OVERHEAD } else { 0 };
        if self.offered_size.is_some_and(|size| length > size.saturating_add(overhead(size))) {
            return Err(Code::LengthMismatch.because("the file is larger than was offered"));
        }
        Ok(())
    }

    /// For a stream that has ended. Returns whether it is the very file that was offered, and so must have its hash.
    pub fn check_end(self, length: u64) -> Result<bool> {
        if self.offered_size.is_some_and(|size| length < size) {
            return Err(Code::LengthMismatch.because("the file is smaller than was offered"));
        }
        Ok(self.offered_size.is_none_or(|size| length == size))
    }

    /// Resolves when the time that policy allows for one request is up (TS 24.282 13.2.2.2.4).
    pub async fn expired(self) -> Error {
        tokio::time::sleep(self.time.unwrap_or(Duration::MAX)).await;
        Code::TransmissionRefused.because("the time limit for a single request has been reached")
    }
}

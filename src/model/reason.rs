//! Why a transmission is cut short, as a `Reason` header says it (RFC 3326). It is stored as JSON.

use std::fmt;

use serde::{Deserialize, Serialize};

const MAX_TEXT: usize = 200;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reason {
    protocol: String,
    cause: Option<u16>,
    text: Option<String>,
}

impl Reason {
    /// One of our own.
    pub fn new(text: &str) -> Self {
        Self { protocol: "SIP".into(), cause: Some(480), text: Some(quotable(text, MAX_TEXT)) }
    }

    /// Somebody else's. `None` if `protocol` is no token.
    pub fn from_parts(protocol: &str, cause: Option<u16>, text: Option<&str>) -> Option<Self> {
        let is_token = protocol.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        (is_token && (1..=32).contains(&protocol.len())).then(|| Self {
            protocol: protocol.into(),
            cause,
            text: text.map(|text| quotable(text, MAX_TEXT)),
        })
    }

    pub fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }
}

/// Text that can stand between quotes in a header, cut to `most` characters.
pub fn quotable(text: &str, most: usize) -> String {
    text.chars().take(most).map(|c| if c.is_control() || matches!(c, '"' | '\\') { '\'' } else { c }).collect()
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.protocol)?;
        self.cause.iter().try_for_each(|cause| write!(f, ";cause={cause}"))?;
        self.text.iter().try_for_each(|text| write!(f, ";text=\"{text}\""))
    }
}

//! Answers to SIP requests, and the status of each of the controlling function's outcomes.

use std::borrow::Cow;

use crate::formats::mcdata_info::McdataInfo;
use crate::formats::message_bodies::BodyError;
use crate::formats::{mcdata_info, sdp};
use crate::model::{Marks, McdataId, quotable};
use crate::services::controller::{Acceptance, Receipt, Rejection};

/// The standard has no warning for this.
pub const NO_ALERT: &str = "user not authorised to raise this alert, so the file goes without it";

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    pub warning: Option<Cow<'static, str>>,
    /// Whether to add the warning that an INFO follows (TS 24.282 6.3.7.1.10).
    pub has_info_pending: bool,
    pub retry_after: bool,
    /// For a 300: the user whom an alias stands for.
    pub resolved: Option<McdataId>,
    /// For a refused change of priority: the marks that hold.
    pub marks: Option<Marks>,
    pub fields: Vec<(&'static str, String)>,
    pub sdp: Option<String>,
}

impl Reply {
    pub const OK: Self = Self::plain(200);

    pub const fn plain(status: u16) -> Self {
        Self {
            status,
            warning: None,
            has_info_pending: false,
            retry_after: false,
            resolved: None,
            marks: None,
            fields: Vec::new(),
            sdp: None,
        }
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.fields.push((name, value.into()));
        self
    }

    pub fn refusal(status: u16, why: impl Into<Cow<'static, str>>) -> Self {
        Self { warning: Some(why.into()), ..Self::plain(status) }
    }

    /// The values of its `Warning` headers (TS 24.282 4.9).
    pub fn warnings_from(&self, host: &str) -> Vec<String> {
        let texts =
            self.warning.as_deref().into_iter().chain(self.has_info_pending.then_some("149 SIP-INFO request pending"));
        texts.map(|text| format!("399 {host} \"{}\"", quotable(text, 300))).collect()
    }

    /// With its media type.
    pub fn body(&self) -> Option<(&'static str, String)> {
        if self.resolved.is_none() && self.marks.is_none() {
            return self.sdp.clone().map(|sdp| (sdp::MEDIA_TYPE, sdp));
        }
        let info = McdataInfo {
            request_uri: self.resolved.clone(),
            marks: self.marks.unwrap_or_default(),
            ..McdataInfo::default()
        };
        Some((mcdata_info::MEDIA_TYPE, info.to_xml()))
    }
}

impl From<Acceptance> for Reply {
    fn from(acceptance: Acceptance) -> Self {
        match acceptance {
            Acceptance::Done => Self::OK,
            Acceptance::Accepted => Self::plain(202),
            Acceptance::WithoutAlert => Self { warning: Some(NO_ALERT.into()), ..Self::plain(202) },
            Acceptance::Queued => {
                Self { warning: Some("215 request to transmit is queued by the server".into()), ..Self::plain(202) }
            }
            Acceptance::Redirected(user) => Self { resolved: Some(user), ..Self::plain(300) },
            Acceptance::ByPartner(receipt) => receipt.into(),
        }
    }
}

/// A proxy takes a 503 to mean that the whole server is down, so every failure, ours or a partner's, is a 500.
impl From<Rejection> for Reply {
    fn from(rejection: Rejection) -> Self {
        // The reply has only the detail, so this is the last place that knows the cause.
        if let Rejection::Failed(error) = &rejection {
            tracing::warn!(%error, "a SIP request failed");
        }
        let retry_after = rejection.is_transient();
        let status = match rejection {
            Rejection::ByPartner(receipt) => return Self { retry_after, ..receipt.into() },
            Rejection::Bodies(BodyError::Unreadable(_)) => 400,
            Rejection::NoSuchGroup | Rejection::NoGroupDocument | Rejection::NoTransmission => 404,
            Rejection::Declined => 480,
            Rejection::FdNotSupported | Rejection::UnfitMedia(_) => 488,
            Rejection::Congested | Rejection::GroupUnavailable | Rejection::Failed(_) => 500,
            _ => 403,
        };
        Self { retry_after, marks: rejection.marks(), ..Self::refusal(status, rejection.to_string()) }
    }
}

impl From<Receipt> for Reply {
    fn from(Receipt { code, warning, marks, .. }: Receipt) -> Self {
        Self { warning: warning.map(Into::into), marks, ..Self::plain(if code == 503 { 500 } else { code }) }
    }
}

impl From<BodyError> for Reply {
    fn from(error: BodyError) -> Self {
        Rejection::Bodies(error).into()
    }
}

//! What the controlling function makes of a message. The texts are the warnings of TS 24.282 4.9.

use std::borrow::Cow;

use super::network::{Delivery, Receipt};
use crate::base::error::Error;
use crate::formats::message_bodies::BodyError;
use crate::model::policy::Refusal;
use crate::model::{Alarm, Marks, McdataId};

pub type Outcome<T = Acceptance> = Result<T, Rejection>;

#[derive(Debug, Clone)]
pub enum Acceptance {
    /// Nothing more is owed, or it has been queued.
    Done,
    /// What follows from it is durable, and under way.
    Accepted,
    /// The same, but the alert that it asked for was not raised.
    WithoutAlert,
    /// It waits for the congestion to pass, and has not been checked yet.
    Queued,
    /// The sender should send again, to the user whom an alias stands for.
    Redirected(McdataId),
    ByPartner(Receipt),
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Rejection {
    #[error("110 user declined the call invitation")]
    Declined,
    #[error("113 group document does not exist")]
    NoGroupDocument,
    #[error("114 unable to retrieve group document")]
    GroupUnavailable,
    #[error("115 group is disabled")]
    GroupDisabled,
    #[error("116 user is not part of the MCData group")]
    NotAMember,
    #[error("120 user is not affiliated to this group")]
    NotAffiliated,
    #[error("145 unable to determine called party")]
    NoCalledParty,
    #[error("150 invalid combinations of data received in MIME body")]
    InconsistentMarks,
    #[error("163 the group identity indicated in the request does not exist")]
    NoSuchGroup,
    #[error("167 call is not allowed on the preconfigured group")]
    PreconfiguredGroup,
    #[error("198 no users are affiliated to this group")]
    NobodyAffiliated,
    #[error("199 expected MIME bodies not in the request")]
    MissingBodies,
    #[error("200 user not authorised to transmit data")]
    MayNotTransmit,
    #[error("201 user not authorised to transmit data on this group identity")]
    MayNotTransmitHere,
    #[error(
        "202 user not authorised for one-to-one MCData communications due to exceeding the maximum amount of data that can be sent in a single request"
    )]
    TooLargeOneToOne,
    #[error("205 unable to determine targeted user for one-to-one FD")]
    NoTarget,
    #[error(
        "208 user not authorised for MCData communications on this group identity due to exceeding the maximum amount of data that can be sent in a single request"
    )]
    TooLargeForGroup,
    #[error("209 one FD SIGNALLING PAYLOAD message or FD HTTP TERMINATION message only must be present in FD request")]
    NotOneMessage,
    #[error("210 Only one File URL must be present in the FD request")]
    NotOneUrl,
    #[error("211 payload for an FD request is not FILEURL")]
    NotAFileUrl,
    #[error("212 file referenced by file URL does not exist")]
    NoSuchFile,
    #[error("213 file distribution not allowed for this group")]
    FdNotAllowed,
    #[error("214 FD services not supported for this group")]
    FdNotSupported,
    #[error("216 unable to correlate the disposition notification")]
    Uncorrelated,
    #[error("219 user not authorised for FD communications on this group identity due to file size")]
    FileTooLargeForGroup,
    #[error("220 user not authorised for FD communications due to file size")]
    FileTooLarge,
    #[error("223 No Conversation ID or Message ID present")]
    NoIds,
    #[error("224 No transmission available")]
    NoTransmission,
    #[error("229 one-to-one MCData communication not authorised to the targeted user")]
    TargetNotAllowed,
    #[error("230 one-to-one MCData communication not authorised from this originating user")]
    SenderNotAllowed,
    #[error("user not authorised to declare {}", if *.0 == Alarm::Emergency { "this emergency" } else { "imminent peril" })]
    AlarmNotAllowed(Alarm),
    /// With the marks that still hold.
    #[error("user not authorised to cancel this emergency or imminent peril")]
    CancellationNotAllowed(Marks),
    /// For a reason that has no warning in the standard.
    #[error("{0}")]
    NotAllowed(Cow<'static, str>),
    #[error("{0}")]
    Bodies(BodyError),
    #[error("{0}")]
    UnfitMedia(String),
    #[error("the server is congested")]
    Congested,
    #[error("{}", .0.detail)]
    Failed(Error),
    #[error("{0}")]
    ByPartner(Receipt),
}

impl Rejection {
    pub const NOT_THE_SENDER: Self = Self::not_allowed("only the sender of a file may ask for an extension");
    pub const NEITHER_YES_NOR_NO: Self = Self::not_allowed("the extension response says neither yes nor no");

    pub const fn not_allowed(why: &'static str) -> Self {
        Self::NotAllowed(Cow::Borrowed(why))
    }

    /// What the sender is told of their marks (6.3.7.2.7).
    pub fn marks(&self) -> Option<Marks> {
        let none = Marks::default();
        match self {
            Self::AlarmNotAllowed(Alarm::Emergency) => {
                Some(Marks { emergency: Some(false), alert: Some(false), ..none })
            }
            Self::AlarmNotAllowed(Alarm::ImminentPeril) => Some(Marks { imminent_peril: Some(false), ..none }),
            Self::CancellationNotAllowed(marks) => Some(*marks),
            _ => None,
        }
    }

    /// Whether the same message may be accepted later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::ByPartner(receipt) => matches!(receipt.delivery, Delivery::Failed | Delivery::Declined),
            _ => matches!(self, Self::Congested | Self::GroupUnavailable | Self::Failed(_)),
        }
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UserMayNotTransmit => Self::MayNotTransmit,
            Refusal::UnknownGroup => Self::NoGroupDocument,
            Refusal::GroupDisabled => Self::GroupDisabled,
            Refusal::PreconfiguredGroup => Self::PreconfiguredGroup,
            Refusal::NotAMember => Self::NotAMember,
            Refusal::DistributionNotAllowed => Self::FdNotAllowed,
            Refusal::DistributionNotSupported => Self::FdNotSupported,
            Refusal::MemberMayNotTransmit => Self::MayNotTransmitHere,
        }
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        if error.code.status().is_client_error() && !error.code.is_transient() {
            Self::NotAllowed(error.detail)
        } else {
            Self::Failed(error)
        }
    }
}

//! The values of information elements.

/// An enum whose variants are octets on the wire. Any other octet is reserved.
macro_rules! coded {
    ($(#[$doc:meta])* $type:ident { $($(#[$variant_doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $type { $($(#[$variant_doc])* $variant = $code,)* }

        impl $type {
            pub(super) const fn from_code(code: u8) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

coded! {
    /// What a recipient reports (15.2.6).
    DispositionType {
        /// FILE DOWNLOAD REQUEST ACCEPTED
        Accepted = 1,
        /// FILE DOWNLOAD REQUEST REJECTED
        Rejected = 2,
        /// FILE DOWNLOAD COMPLETED
        Completed = 3,
        /// FILE DOWNLOAD REQUEST DEFERRED
        Deferred = 4,
    }
}

coded! {
    /// The step of a release on the media plane (15.2.20).
    CommReleaseType {
        /// INTENT TO RELEASE
        IntentToRelease = 1,
        /// EXTENSION REQUEST
        ExtensionRequest = 2,
        /// EXTENSION RESPONSE
        ExtensionResponse = 3,
        /// AUTH USER RELEASE REQ
        AuthorisedUserRequest = 4,
    }
}

coded! {
    /// Why a file can no longer be downloaded (15.2.18).
    NetworkNotificationType {
        /// FILE EXPIRED UNAVAILABLE TO DOWNLOAD
        Expired = 1,
        /// FILE DELETED UNAVAILABLE TO DOWNLOAD
        Deleted = 2,
    }
}

coded! {
    /// What an FD HTTP TERMINATION is for (15.2.22).
    TerminationType {
        /// The sender asks to end the distribution.
        Request = 1,
        /// The server answers that request.
        Response = 2,
        /// The transmission has stopped.
        TransmissionStopped = 3,
        /// The server means to release the communication.
        IntentToRelease = 4,
        /// The sender asks for more time.
        ExtensionRequest = 5,
        /// The server answers that request.
        ExtensionResponse = 6,
        /// An authorised user asks to end somebody else's distribution.
        AuthorisedUserRequest = 7,
    }
}

coded! {
    /// The answer to a request for more time (15.2.21).
    ExtensionResponse {
        /// It is granted.
        Accepted = 1,
        /// It is not.
        Rejected = 2,
    }
}

coded! {
    /// The answer to a termination request (15.2.23).
    ReleaseResponse {
        /// RELEASE SUCCESS
        Success = 1,
        /// RELEASE FAILED
        Failed = 2,
    }
}

/// The Payload IE (15.2.13).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Payload {
    /// 1 for text, 2 for binary data, 3 for hyperlinks, 4 for a file's URL. Later releases define more; 0 is reserved.
    pub content_type: u8,
    /// At most 65,534 octets.
    pub data: Vec<u8>,
}

impl Payload {
    /// The content type FILEURL.
    pub const FILE_URL: u8 = 4;

    /// The payload of an FD request that uses HTTP.
    pub fn file_url(url: impl Into<String>) -> Self {
        Self { content_type: Self::FILE_URL, data: url.into().into_bytes() }
    }

    /// The URL, if this is a FILEURL payload of UTF-8 text.
    pub fn as_file_url(&self) -> Option<&str> {
        str::from_utf8(&self.data).ok().filter(|_| self.content_type == Self::FILE_URL)
    }
}

/// Names the application that a message is for (15.2.24).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ExtendedApplicationId {
    /// Content type TEXT.
    Text(String),
    /// Content type URI.
    Uri(String),
}

impl ExtendedApplicationId {
    /// The text or the URI.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Text(text) | Self::Uri(text) => text,
        }
    }
}

//! Names of the header fields that the `http` crate lacks, and small readers.

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::model::Timestamp;

pub const ASSERTED_IDENTITY: HeaderName = HeaderName::from_static("x-3gpp-asserted-identity");
pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");
pub const MCDATA_ACCESS: HeaderName = HeaderName::from_static("mcdata-access");
pub const MCDATA_ACCESS_UNTIL: HeaderName = HeaderName::from_static("mcdata-access-until");
pub const MCDATA_EMERGENCY: HeaderName = HeaderName::from_static("mcdata-emergency");
pub const REPR_DIGEST: HeaderName = HeaderName::from_static("repr-digest");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const SUNSET: HeaderName = HeaderName::from_static("sunset");
pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// A field's value, if it is ASCII text.
pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}

pub fn number(headers: &HeaderMap, name: impl AsHeaderName) -> Option<u64> {
    text(headers, name).and_then(digits)
}

/// A decimal number without the sign that `parse` would allow.
pub fn digits(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Timestamp> {
    text(headers, name).and_then(Timestamp::from_http_date)
}

pub fn is_emergency(headers: &HeaderMap) -> bool {
    text(headers, &MCDATA_EMERGENCY)
        .is_some_and(|mark| mark.eq_ignore_ascii_case("true") || mark == "1" || mark == "?1")
}

/// A value that we do not know is some kind of restriction.
pub fn is_restricted(headers: &HeaderMap) -> bool {
    headers.get(MCDATA_ACCESS).is_some_and(|access| !access.as_bytes().eq_ignore_ascii_case(b"open"))
}

/// A value that we composed. Text that no field can carry becomes an empty value, never a second field.
pub fn value(text: impl Into<String>) -> HeaderValue {
    HeaderValue::try_from(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// The two parts of an `Authorization` value.
pub fn scheme_and_token(credentials: &[u8]) -> Option<(&str, &str)> {
    let (scheme, token) = str::from_utf8(credentials).ok()?.trim().split_once(' ')?;
    Some((scheme, token.trim()))
}

pub fn is_bearer(credentials: &HeaderValue) -> bool {
    credentials.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"Bearer"))
}

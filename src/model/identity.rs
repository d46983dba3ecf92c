//! The names of users, groups, services and partners.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

const MAX_BYTES: usize = 256;
const PARTNER_PREFIX: &str = "partner:";

/// Anyone who can act on a file: a user's MCData ID, a service's name, or `partner:NAME`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String, example = "sip:alice@a.example")]
pub struct Party(Arc<str>);

/// The `sip:` or `tel:` URI of a user, group or functional alias.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String, example = "sip:alice@a.example")]
pub struct McdataId(Party);

/// The name that the settings give to a partner system.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String)]
pub struct PartnerName(Party);

impl Party {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn as_user(&self) -> Option<McdataId> {
        self.0.parse().ok()
    }

    pub fn as_partner(&self) -> Option<PartnerName> {
        self.0.starts_with(PARTNER_PREFIX).then(|| PartnerName(self.clone()))
    }

    /// The same for every way of writing one user's URI: `sip` or `sips`, with a port, parameters or escapes.
    pub fn address(&self) -> Cow<'_, str> {
        let is_plain = |rest: &str| !rest.contains([':', ';', '?', '%']) && !rest.ends_with('.');
        if self.0.strip_prefix("sip:").is_some_and(is_plain) {
            return self.as_str().into();
        }
        let simplest = |id: McdataId| {
            if let Some(number) = id.as_str().strip_prefix("tel:") {
                return Some(format!("tel:{}", number.replace(['-', '.', '(', ')'], "")));
            }
            let (user, host) = id.user_and_host()?;
            Some(format!("sip:{}@{host}", unescaped(user?)))
        };
        self.as_user().and_then(simplest).map_or(self.as_str().into(), Cow::Owned)
    }

    /// The name of a server or an admin, which must not pass for a partner's.
    pub fn service(name: &str) -> Result<Self, String> {
        let party: Self = name.parse()?;
        match party.as_partner() {
            Some(_) => Err(format!("{name:?}: only partners have names that begin with {PARTNER_PREFIX}")),
            None => Ok(party),
        }
    }
}

/// An escape stays if it stands for something that an ID cannot hold.
fn unescaped(user: &str) -> Cow<'_, str> {
    let decoded = percent_encoding::percent_decode_str(user).decode_utf8().ok();
    decoded
        .filter(|text| !text.contains(|c: char| c.is_control() || c.is_whitespace() || "%@<>\"\\".contains(c)))
        .unwrap_or(user.into())
}

impl FromStr for Party {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(user) = text.parse::<McdataId>() {
            Ok(user.0)
        } else if let Some(name) = text.strip_prefix(PARTNER_PREFIX) {
            name.parse::<PartnerName>().map(|partner| partner.0)
        } else if text.is_empty() || text.len() > MAX_BYTES || text.contains(char::is_control) {
            Err(format!("a name has 1 to {MAX_BYTES} bytes and no control characters"))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl McdataId {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub const fn party(&self) -> &Party {
        &self.0
    }

    /// The host of a SIP URI, in lower case.
    pub fn domain(&self) -> Option<&str> {
        let (scheme, rest) = self.as_str().split_once(':')?;
        let host = rest.rsplit('@').next()?.split([':', ';', '?']).next();
        host.filter(|_| scheme != "tel").map(|host| host.trim_end_matches('.'))
    }

    /// Whether the two differ at most in how to reach the user: `sip` or `sips`, the port and the parameters.
    pub fn is_same_user_as(&self, other: &Self) -> bool {
        self == other || self.user_and_host().is_some_and(|ours| Some(ours) == other.user_and_host())
    }

    /// A server's URI may have no user.
    fn user_and_host(&self) -> Option<(Option<&str>, &str)> {
        let rest = self.as_str().strip_prefix("sip:").or(self.as_str().strip_prefix("sips:"))?;
        let (user, host) = rest.split_once('@').map_or((None, rest), |(user, host)| (Some(user), host));
        // With a second @, the two halves could come from different places.
        Some((user, self.domain().filter(|_| !host.contains(['@', '[']))?))
    }
}

impl FromStr for McdataId {
    type Err = String;

    /// Lowers the scheme and host, which compare without case (RFC 3261 19.1.4). The user part keeps its own.
    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:.80?} is not an MCData ID, which is a URI such as sip:alice@example.org");
        let uri = text.trim();
        if uri.len() > MAX_BYTES {
            return Err(format!("an MCData ID has at most {MAX_BYTES} bytes"));
        }
        let (scheme, rest) = uri.split_once(':').ok_or_else(invalid)?;
        let scheme = scheme.to_ascii_lowercase();
        let (user, host) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        let forbidden = |c: char| c.is_control() || c.is_whitespace() || "<>\"\\\u{fffe}\u{ffff}".contains(c);
        let malformed = user == "@" || host.is_empty() || host.contains('@') || rest.contains(forbidden);
        if malformed || !["sip", "sips", "tel"].contains(&scheme.as_str()) {
            return Err(invalid());
        }
        Ok(Self(Party(format!("{scheme}:{user}{}", host.to_ascii_lowercase()).into())))
    }
}

impl PartnerName {
    pub const fn party(&self) -> &Party {
        &self.0
    }
}

impl FromStr for PartnerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if text.is_empty() || text.len() > 64 || !text.chars().all(allowed) {
            return Err("a partner's name has 1 to 64 letters, digits, dots, hyphens or underscores".into());
        }
        Ok(Self(Party(format!("{PARTNER_PREFIX}{text}").into())))
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for McdataId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for PartnerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().strip_prefix(PARTNER_PREFIX).unwrap_or_default())
    }
}

serde_as_text!(Party, McdataId, PartnerName);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scheme_and_host_compare_without_case_but_the_user_does_not() {
        let id = |text: &str| text.parse::<McdataId>().unwrap();
        assert_eq!(id(" SIP:alice@A.Example "), id("sip:alice@a.example"));
        assert_ne!(id("sip:Alice@a.example"), id("sip:alice@a.example"));
        assert_eq!(id("sip:a@B.example:5060;x=y").domain(), Some("b.example"));
        assert_eq!(id("tel:+4412345").domain(), None);
    }

    #[test]
    fn text_that_is_no_uri_is_refused() {
        for text in ["", "alice", "sip:", "sip:@a", "sip:a@", "sip:a@b@c", "http://a", "sip:a b@c", "sip:a\r\n@c"] {
            assert!(text.parse::<McdataId>().is_err(), "{text:?}");
        }
    }
}

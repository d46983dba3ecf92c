//! Recognises XML that is signed or encrypted (TS 24.282 6.5). This server holds no key, so it must refuse both.

use super::parameters::Parameterised;
use super::xml::{self, Element};

const SIGNATURES: &str = "http://www.w3.org/2000/09/xmldsig#";
const ENCRYPTION: &str = "http://www.w3.org/2001/04/xmlenc#";
/// The domain of every encrypted URI. TS 23.003 has the first, and the examples in TS 33.180 9.3.4.3 the second.
const ENCRYPTED_URIS: [&str; 2] = ["@mc1-encrypted.3gppnetwork.org", "@mc1-encryption.3gppnetwork.org"];

/// Each displays as the warning that refuses it. A signature is checked first, so it sorts last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Protection {
    #[error("140 unable to decrypt XML content")]
    Encrypted,
    #[error("139 integrity protection check failed")]
    Signed,
}

impl Protection {
    /// Of one body. `root` is the name of its root element, if it is XML.
    pub fn of(kind: &Parameterised, root: Option<&str>, content: &[u8]) -> Option<Self> {
        if kind.value.ends_with("-signed+xml") {
            return Some(Self::Signed);
        }
        xml::read(content, kind.get("charset"), root?, |root| Ok(root.all().filter_map(Self::of_element).max())).ok()?
    }

    fn of_element(element: Element<'_>) -> Option<Self> {
        let is =
            |name, namespace| element.name() == name && (element.namespace() == namespace || !element.is_foreign());
        let is_marked = || element.attribute("type") == Some("Encrypted");
        let is_encrypted = |uri: &str| ENCRYPTED_URIS.iter().any(|domain| uri.to_ascii_lowercase().contains(domain));
        let has_encrypted_uri = || element.attribute("uri").is_some_and(is_encrypted);
        if is("Signature", SIGNATURES) {
            return Some(Self::Signed);
        }
        (is("EncryptedData", ENCRYPTION) || (is_marked() && !element.is_foreign()) || has_encrypted_uri())
            .then_some(Self::Encrypted)
    }
}

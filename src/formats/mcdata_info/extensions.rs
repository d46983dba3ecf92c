//! What an mcdata-info document holds besides the elements that we read. It is relayed to the recipients.

use super::NAMESPACE;
use crate::formats::xml::{Copier, Element};

/// Each recipient gets a copy.
const MAX_BYTES: usize = 64 << 10;

/// No extension may have an element of these names in it, in any namespace: a lenient recipient would believe it.
const WITHHELD: &[&str] = &[
    // The elements that we check, and write ourselves.
    "mcdata-Params",
    "request-type",
    "mcdata-request-uri",
    "mcdata-calling-user-id",
    "mcdata-calling-user-identity",
    "mcdata-calling-group-id",
    "mcdata-client-id",
    "mcdata-controller-psi",
    "emergency-ind",
    "imminentperil-ind",
    "alert-ind",
    "mc-org",
    "deposit-file-ind",
    "call-to-functional-alias-ind",
    "functional-alias-URI",
    "called-functional-alias-URI",
    "user-requested-priority",
    // A secret, and users whom we have not checked.
    "mcdata-access-token",
    "mcdata-called-party-id",
    "originated-by",
    "partner-mcdata-id",
    // What only the network may tell a client.
    "alert-ind-rcvd",
    "emergency-ind-rcvd",
    "emergency-alert-area-ind",
    "group-geo-area-ind",
    "multiple-devices-ind",
    "mcdata-communication-state",
    "adhoc-grp-emg-alert-grp-ind",
];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Extensions {
    pub(super) params: Children,
    pub(super) root: Children,
    /// The attributes that declare their namespaces, each after a space.
    pub(super) declarations: String,
}

/// The XML of one element's extensions: those directly in it, and those in its `anyExt`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Children {
    direct: String,
    in_any_ext: String,
}

impl Extensions {
    pub(super) fn of(root: Element<'_>, params: Option<Element<'_>>) -> Result<Self, String> {
        let mut copier = Copier::new(NAMESPACE, MAX_BYTES);
        let params = params.map(|params| Children::of(params, &mut copier)).transpose()?.unwrap_or_default();
        let root = Children::of(root, &mut copier)?;
        Ok(Self { params, root, declarations: copier.declarations })
    }
}

impl Children {
    fn of(parent: Element<'_>, copier: &mut Copier) -> Result<Self, String> {
        let direct = parent.elements().filter(|child| !child.is("anyExt"));
        let in_any_ext = parent.elements().filter(|child| child.is("anyExt")).flat_map(Element::elements);
        Ok(Self { direct: relayed(direct, copier)?, in_any_ext: relayed(in_any_ext, copier)? })
    }

    /// `own` is what we put into the `anyExt` ourselves.
    pub fn write(&self, xml: &mut String, own: &str) {
        xml.push_str(&self.direct);
        if !own.is_empty() || !self.in_any_ext.is_empty() {
            xml.extend(["<anyExt>", own, &self.in_any_ext, "</anyExt>"]);
        }
    }
}

fn relayed<'a>(elements: impl Iterator<Item = Element<'a>>, copier: &mut Copier) -> Result<String, String> {
    let is_withheld = |element: Element<'_>| WITHHELD.iter().any(|name| element.name().eq_ignore_ascii_case(name));
    let mut xml = String::new();
    for element in elements.filter(|element| !element.all().any(is_withheld)) {
        copier.copy(element, &mut xml).ok_or_else(|| element.fault("makes the extensions exceed 64 KiB"))?;
    }
    Ok(xml)
}

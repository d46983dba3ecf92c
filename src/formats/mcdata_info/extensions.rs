//! What an mcdata-info document holds besides the elements that we read. It is relayed to the recipients.

use super::NAMESPACE;
use crate::formats::xml::{Element, Prefixes};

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
    pub(super) prefixes: Prefixes,
}

/// The XML of one element's extensions: those directly in it, and those in its `anyExt`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Children {
    direct: String,
    in_any_ext: String,
}

impl Extensions {
    pub(super) fn of(root: Element<'_>, params: Option<Element<'_>>) -> Result<Self, String> {
        let mut prefixes = Prefixes::default();
        let of_params = params.map(|params| Children::of(params, &mut prefixes)).unwrap_or_default();
        let of_root = Children::of(root, &mut prefixes);
        if of_params.size() + of_root.size() + prefixes.declarations().len() > MAX_BYTES {
            return Err(root.fault("has extensions that exceed 64 KiB"));
        }
        Ok(Self { params: of_params, root: of_root, prefixes })
    }
}

impl Children {
    fn of(parent: Element<'_>, prefixes: &mut Prefixes) -> Self {
        let direct = parent.elements().filter(|child| !child.is("anyExt"));
        let in_any_ext = parent.elements().filter(|child| child.is("anyExt")).flat_map(Element::elements);
        Self { direct: relayed(direct, prefixes), in_any_ext: relayed(in_any_ext, prefixes) }
    }

    const fn size(&self) -> usize {
        self.direct.len() + self.in_any_ext.len()
    }

    /// `own` is what we put into the `anyExt` ourselves.
    pub fn write(&self, xml: &mut String, own: &str) {
        xml.push_str(&self.direct);
        if !own.is_empty() || !self.in_any_ext.is_empty() {
            xml.extend(["<anyExt>", own, &self.in_any_ext, "</anyExt>"]);
        }
    }
}

fn relayed<'a>(elements: impl Iterator<Item = Element<'a>>, prefixes: &mut Prefixes) -> String {
    let is_withheld = |element: Element<'_>| WITHHELD.iter().any(|name| element.name().eq_ignore_ascii_case(name));
    let mut xml = String::new();
    for element in elements.filter(|element| !element.all().any(is_withheld)) {
        element.copy(&mut xml, NAMESPACE, prefixes);
    }
    xml
}

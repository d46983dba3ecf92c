//! The `application/vnd.3gpp.mcdata-info+xml` body (TS 24.282 annex D.1).

mod extensions;

use std::fmt::Write;

use quick_xml::escape::escape;

pub use self::extensions::Extensions;
use super::xml::{self, Element};
use crate::model::{Marks, McdataId};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcdata-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcdataInfo:1.0";
pub const ONE_TO_ONE_FD: &str = "one-to-one-fd";
pub const GROUP_FD: &str = "group-fd";
pub const DISCOVERY_REQUEST: &str = "msf-disc-req";
pub const DISCOVERY_RESPONSE: &str = "msf-disc-res";
pub const NOTIFY: &str = "notify";

/// A document in which one of these went unread would reach other people than its sender meant.
const ADDRESSING: &[&str] = &[
    "mcdata-Params",
    "request-type",
    "mcdata-request-uri",
    "request-uri",
    "mcdata-calling-group-id",
    "mcdata-group-id",
    "group",
];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct McdataInfo {
    /// In lower case.
    pub request_type: Option<String>,
    pub request_uri: Option<McdataId>,
    pub calling_user: Option<McdataId>,
    pub calling_group: Option<McdataId>,
    /// Read, so that an upload cannot name someone there unnoticed. It is never written.
    pub called_party: Option<McdataId>,
    pub client_id: Option<String>,
    pub controller_psi: Option<String>,
    pub marks: Marks,
    /// The organisation of a user who raises an alert.
    pub organisation: Option<String>,
    /// The deposit indication of TS 23.282. No encoding of it is known, so this element is ours.
    pub deposit: bool,
    /// Whether the target is a functional alias.
    pub to_alias: bool,
    /// The sender's functional alias.
    pub alias: Option<McdataId>,
    pub called_alias: Option<McdataId>,
    /// The priority that the sender asks for. It is only relayed.
    pub priority: Option<String>,
    pub extensions: Extensions,
}

impl McdataInfo {
    pub fn parse(bytes: &[u8], charset: Option<&str>) -> Result<Self, String> {
        xml::read(bytes, charset, "mcdatainfo", |root| {
            let params = Params(root.child("mcdata-Params"));
            for holder in params.0.into_iter().chain([root]) {
                if let Some(name) = ADDRESSING.iter().find(|name| holder.has_own_attribute(name)) {
                    return Err(holder.fault(format_args!("must hold {name} as an element, not as an attribute")));
                }
            }
            let info = Self {
                called_party: params.id("mcdata-called-party-id")?,
                request_type: params.text("request-type")?.map(|kind| kind.to_ascii_lowercase()),
                request_uri: params.id("mcdata-request-uri")?,
                // The standard's prose and its schema spell this element differently.
                calling_user: params.id("mcdata-calling-user-id")?.or(params.id("mcdata-calling-user-identity")?),
                calling_group: params.id("mcdata-calling-group-id")?,
                client_id: params.text("mcdata-client-id")?,
                controller_psi: params.text("mcdata-controller-psi")?,
                marks: Marks {
                    emergency: params.flag("emergency-ind")?,
                    imminent_peril: params.flag("imminentperil-ind")?,
                    alert: params.flag("alert-ind")?,
                },
                organisation: params.text("mc-org")?,
                deposit: params.flag("deposit-file-ind")? == Some(true),
                to_alias: params.flag("call-to-functional-alias-ind")? == Some(true),
                alias: params.id("functional-alias-URI")?,
                called_alias: params.id("called-functional-alias-URI")?,
                priority: params.text("user-requested-priority")?,
                extensions: Extensions::of(root, params.0)?,
            };
            root.untaken().find_map(|element| element.slip(ADDRESSING)).map_or(Ok(info), Err)
        })
    }

    /// The document, with its elements in schema order.
    pub fn to_xml(&self) -> String {
        fn uri(xml: &mut String, name: &str, value: Option<&str>) {
            if let Some(value) = value {
                let _ = write!(xml, r#"<{name} type="Normal"><mcdataURI>{}</mcdataURI></{name}>"#, escape(value));
            }
        }
        fn id(value: &Option<McdataId>) -> Option<&str> {
            value.as_ref().map(McdataId::as_str)
        }

        let mut xml = String::from(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
        let declarations = &self.extensions.declarations;
        let _ = write!(xml, r#"<mcdatainfo xmlns="{NAMESPACE}"{declarations}><mcdata-Params>"#);
        if let Some(kind) = &self.request_type {
            let _ = write!(xml, "<request-type>{}</request-type>", escape(kind));
        }
        uri(&mut xml, "mcdata-request-uri", id(&self.request_uri));
        uri(&mut xml, "mcdata-calling-user-id", id(&self.calling_user));
        uri(&mut xml, "mcdata-calling-group-id", id(&self.calling_group));
        if let Some(alert) = self.marks.alert {
            let _ = write!(xml, r#"<alert-ind type="Normal"><mcdataBoolean>{alert}</mcdataBoolean></alert-ind>"#);
        }
        if let Some(client) = &self.client_id {
            let client = escape(client);
            let _ = write!(
                xml,
                r#"<mcdata-client-id type="Normal"><mcdataString>{client}</mcdataString></mcdata-client-id>"#
            );
        }
        uri(&mut xml, "mcdata-controller-psi", self.controller_psi.as_deref());

        let mut any_ext = String::new();
        let flags = [
            ("emergency-ind", self.marks.emergency),
            ("imminentperil-ind", self.marks.imminent_peril),
            ("deposit-file-ind", self.deposit.then_some(true)),
            ("call-to-functional-alias-ind", self.to_alias.then_some(true)),
        ];
        for (name, value) in flags {
            any_ext.extend(value.map(|value| format!("<{name}>{value}</{name}>")));
        }
        uri(&mut any_ext, "functional-alias-URI", id(&self.alias));
        uri(&mut any_ext, "called-functional-alias-URI", id(&self.called_alias));
        for (name, value) in [("user-requested-priority", &self.priority), ("mc-org", &self.organisation)] {
            any_ext.extend(value.as_ref().map(|value| format!("<{name}>{}</{name}>", escape(value))));
        }
        self.extensions.params.write(&mut xml, &any_ext);
        xml.push_str("</mcdata-Params>");
        self.extensions.root.write(&mut xml, "");
        xml + "</mcdatainfo>"
    }
}

struct Params<'a>(Option<Element<'a>>);

impl<'a> Params<'a> {
    /// The element called `name`, unless it is absent or empty.
    fn element(&self, name: &'a str) -> Result<Option<Element<'a>>, String> {
        let mut elements = self.0.into_iter().flat_map(|params| params.children(name)).collect::<Vec<_>>().into_iter();
        let Some(element) = elements.next() else { return Ok(None) };
        if element.attribute("type").is_some_and(|kind| kind.eq_ignore_ascii_case("Encrypted")) {
            return Err(element.fault("is encrypted with a key that this server does not hold"));
        }
        if let Some(second) = elements.find(|other| other.text() != element.text()) {
            return Err(second.fault("appears twice with different values"));
        }
        Ok(Some(element).filter(|element| !element.text().is_empty()))
    }

    fn text(&self, name: &'a str) -> Result<Option<String>, String> {
        Ok(self.element(name)?.map(Element::text))
    }

    fn id(&self, name: &'a str) -> Result<Option<McdataId>, String> {
        self.element(name)?.map(|element| element.parse(&element.text())).transpose()
    }

    fn flag(&self, name: &'a str) -> Result<Option<bool>, String> {
        self.element(name)?.map(Element::boolean).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back() {
        let id = |text: &str| text.parse().ok();
        let info = McdataInfo {
            priority: Some("7".into()),
            request_type: Some(GROUP_FD.into()),
            deposit: true,
            request_uri: id("sip:a&b@a.example"),
            calling_user: id("sip:zoë@a.example"),
            calling_group: id("sip:g@a.example"),
            called_party: None,
            client_id: Some("urn:uuid:1".into()),
            controller_psi: Some("https://a.example/?a=<b>".into()),
            marks: Marks { emergency: Some(true), imminent_peril: Some(false), alert: Some(false) },
            organisation: Some("Fire & Rescue".into()),
            extensions: Extensions::default(),
            to_alias: true,
            alias: id("sip:chief@a.example"),
            called_alias: id("sip:medic@a.example"),
        };
        assert_eq!(McdataInfo::parse(info.to_xml().as_bytes(), None), Ok(info));
    }

    #[test]
    fn prefixes_bare_values_and_unknown_elements_are_read() {
        let xml =
            "\n<?xml version='1.0'?><m:mcdatainfo xmlns:m='urn:3gpp:ns:mcdataInfo:1.0'><m:mcdata-Params><m:other/>
            <m:anyExt><m:emergency-ind> 1 </m:emergency-ind></m:anyExt>
            <m:mcdata-calling-user-identity> SIP:al@A.example </m:mcdata-calling-user-identity>
            </m:mcdata-Params></m:mcdatainfo>";
        let info = McdataInfo::parse(xml.as_bytes(), None).unwrap();
        assert!(info.marks.is_emergency());
        assert_eq!(info.calling_user.unwrap().as_str(), "sip:al@a.example");
    }
}

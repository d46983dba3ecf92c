//! The service configuration (TS 24.484 10.4).

use std::time::Duration;

use super::{Parsed, Remarks, is_on, limit, read, vocabulary};
use crate::formats::xml::Element;
use crate::model::Alarm;
use crate::model::policy::ServiceConfig;

const PROTECTION: [&str; 3] = ["confidentiality-protection", "integrity-protection", "allow-signalling-protection"];
const PRIORITIES: [(Option<Alarm>, &str); 3] = [
    (None, "normal-resource-priority"),
    (Some(Alarm::ImminentPeril), "imminent-peril-resource-priority"),
    (Some(Alarm::Emergency), "emergency-resource-priority"),
];

pub fn service_config(bytes: &[u8]) -> Parsed<ServiceConfig> {
    read(bytes, &vocabulary::SERVICE, |root, remarks| {
        // Schema and prose disagree on where the availability times go, so any depth will do.
        let find = |name| root.descendants("on-network").flat_map(move |on_network| on_network.descendants(name));
        PROTECTION.into_iter().for_each(|name| note_protection(root, name, remarks));
        let priority = |(alarm, name)| Some((alarm, remarks.if_readable(resource_priority(find(name).next()?))?));
        Ok(ServiceConfig {
            max_size: limit(find("max-data-size-fd-bytes"))?,
            auto_receive_size: limit(find("max-data-size-auto-recv-bytes"))?,
            default_availability: limit(find("default-file-availability"))?.map(Duration::from_secs),
            max_availability: limit(find("max-file-availability"))?.map(Duration::from_secs),
            resource_priorities: PRIORITIES.into_iter().filter_map(priority).collect(),
        })
    })
}

fn note_protection<'a>(root: Element<'a>, name: &'a str, remarks: &mut Remarks) {
    const EFFECT: &str = "has no effect here: the server sends SIP in the clear, and refuses what is protected";
    match root.descendants(name).next() {
        None => remarks.note(root, &format!("leaves <{name}> at its default of true, which {EFFECT}")),
        Some(switch) if is_on(Some(switch)) => remarks.note(switch, &format!("is true, which {EFFECT}")),
        Some(_) => {}
    }
}

/// As the header has it (RFC 4412), such as `mcpttp.15`.
fn resource_priority(element: Element<'_>) -> Result<String, String> {
    let is_token = |text: &String| {
        (1..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-!%*_+`'~".contains(c))
    };
    let part = |name| {
        let text = element.child(name).map(Element::text).filter(is_token);
        text.ok_or_else(|| element.fault(format_args!("has no <{name}> that fits in a Resource-Priority header")))
    };
    Ok(format!("{}.{}", part("resource-priority-namespace")?, part("resource-priority-priority")?))
}

//! The group document (TS 24.481 7.2).

use std::collections::HashMap;

use super::permission::{alarm_permission, pass_over_conditions, permission};
use super::{FD_SERVICE, Parsed, Remarks, any_is, id_in, is_on, limit, read, vocabulary};
use crate::formats::xml::Element;
use crate::model::McdataId;
use crate::model::policy::{Group, RequestLimits};

const NOTES: [(&str, &str); 4] = [
    (
        "mcdata-protect-media",
        "has no effect here: handsets encrypt their files, and the server stores what it is given",
    ),
    ("mcdata-protect-transmission-control", "has no effect here: the server sends SIP in the clear"),
    ("permitted-geographic-area", "has no effect here: the MCData server decides who is affiliated"),
    ("mandatory-geographic-area", "has no effect here: the MCData server decides who is affiliated"),
];

pub enum Groups {
    Read(Vec<Group>),
    /// The document must be ignored (7.2.8), so these groups do not exist.
    Ignored(Vec<McdataId>),
}

pub fn groups(bytes: &[u8]) -> Parsed<Groups> {
    read(bytes, &vocabulary::GROUP, |root, remarks| {
        if let Some(unknown) = root.all().find(|element| must_be_understood(*element)) {
            remarks.warn(|| {
                unknown.fault("must be understood, and this server does not know it, so the document is ignored")
            });
            root.take_whole();
            let ids = root.children("list-service").filter_map(|service| id_in(service, "uri").ok());
            return Ok(Groups::Ignored(ids.collect()));
        }
        if root.child("list-service").is_none() {
            return Err(root.fault("has no <list-service>"));
        }
        root.children("list-service").map(|service| group(service, remarks)).collect::<Result<_, _>>().map(Groups::Read)
    })
}

fn must_be_understood(element: Element<'_>) -> bool {
    element.attribute("must-understand").is_some_and(|flag| flag == "1" || flag.eq_ignore_ascii_case("true"))
        && !is_known(element)
}

/// A later 3GPP namespace may give another meaning to a name that we know.
fn is_known(element: Element<'_>) -> bool {
    let namespace = element.namespace().to_ascii_lowercase();
    let is_later = namespace.starts_with("urn:3gpp:") && namespace != "urn:3gpp:ns:mcpttgroupinfo:1.0";
    vocabulary::GROUP.defines(element) && !is_later
}

fn group(service: Element<'_>, remarks: &mut Remarks) -> Result<Group, String> {
    let rules: Vec<_> = service.children("ruleset").flat_map(|ruleset| ruleset.children("rule")).collect();
    let actions = |name| rules.iter().flat_map(move |rule| rule.descendants(name));
    let enablers = enablers(service);
    let mut group = Group {
        id: id_in(service, "uri")?,
        members: HashMap::new(),
        constituents: Vec::new(),
        disabled: service.child("on-network-disabled").is_some(),
        preconfigured_only: any_is(service.children("preconfigured-group-use-only"), true)?,
        allows_file_distribution: !any_is(service.children("mcdata-allow-file-distribution"), false)?,
        supports_file_distribution: enablers.iter().any(|enabler| enabler == FD_SERVICE),
        supports_mcdata: enablers.iter().any(|enabler| enabler.contains(".mcdata")),
        protects_media: service.child("mcdata-protect-media").and_then(|switch| switch.boolean().ok()),
        transmit: permission(actions("mcdata-allow-transmit-data-in-this-group"), remarks)?,
        // TS 24.282 6.3.7.2 looks for these two outside the rules as well.
        emergency: alarm_permission(service.descendants("allow-MCData-emergency-call"), remarks),
        imminent_peril: alarm_permission(service.descendants("allow-imminent-peril-call"), remarks),
        alert: alarm_permission(actions("mcdata-allow-emergency-alert"), remarks),
        max_size: limit(service.children("mcdata-on-network-max-data-size-for-FD"))?,
        auto_receive_size: limit(service.children("mcdata-on-network-max-data-size-auto-recv"))?,
    };
    let entries: Vec<_> = service.children("list").flat_map(|list| list.children("entry")).collect();
    match service.child("on-network-temporary") {
        Some(temporary) => add_constituents(&mut group, temporary, &entries, remarks),
        None => add_members(&mut group, &enablers, &entries, remarks)?,
    }

    rules.into_iter().for_each(pass_over_conditions);
    for aliases in ["forbidden-deaffiliation-FAs", "forbidden-deaffiliation-if-last-FAs"] {
        service.children(aliases).for_each(Element::take_whole);
    }
    for (name, what) in NOTES {
        service.children(name).filter(|element| is_on(Some(*element))).for_each(|element| remarks.note(element, what));
    }
    Ok(group)
}

/// The services that a group supports, in lower case.
fn enablers(service: Element<'_>) -> Vec<String> {
    let services = service.children("supported-services").flat_map(|services| services.children("service"));
    services.filter_map(|service| service.attribute("enabler")).map(str::to_ascii_lowercase).collect()
}

fn add_members(
    group: &mut Group,
    enablers: &[String],
    entries: &[Element<'_>],
    remarks: &mut Remarks,
) -> Result<(), String> {
    // In a group with MCPTT or MCVideo, an entry's own `uri` is an ID for those. It is taken for an MCData ID too only if
    // the group has MCData and names nobody for it, as documents that were written for earlier releases may.
    let is_shared = enablers.iter().any(|enabler| enabler.contains(".mcptt") || enabler.contains(".mcvideo"));
    let has_other_ids =
        is_shared && (!group.supports_mcdata || entries.iter().any(|entry| entry.child("mcdata-mcdata-id").is_some()));
    for &entry in entries {
        let limits = RequestLimits {
            size: limit(entry.children("mcdata-max-data-in-single-request"))?,
            time: remarks.time_limit(entry.children("mcdata-max-time-in-single-request")),
        };
        if is_shared && group.supports_mcdata && entry.child("mcdata-mcdata-id").is_none() {
            let effect =
                if has_other_ids { "is no member here" } else { "is taken for a member by its uri, since none has" };
            remarks.note(entry, &format!("has no <mcdata-mcdata-id> in a group with voice or video, and {effect}"));
        }
        let Some(named) = entry.child("mcdata-mcdata-id").or((!has_other_ids).then_some(entry)) else { continue };
        let uri = named.attribute("uri").ok_or_else(|| named.fault("has no uri attribute"))?;
        if let Some(user) = remarks.id(named, uri) {
            group.add_member(user, limits);
        }
    }
    Ok(())
}

/// The standard names a temporary group's constituents in two places.
fn add_constituents(group: &mut Group, temporary: Element<'_>, entries: &[Element<'_>], remarks: &mut Remarks) {
    let listed = entries.iter().map(|&entry| (entry, entry.attribute("uri").unwrap_or_default().to_owned()));
    let named = temporary.descendants("constituent-MCPTT-group-ID").map(|element| (element, element.text()));
    group.constituents.extend(listed.filter_map(|(entry, uri)| remarks.id(entry, &uri)));
    group.constituents.extend(named.filter_map(|(element, uri)| remarks.id(element, &uri)));
    group.constituents.sort_unstable();
    group.constituents.dedup();
    for entry in entries {
        for limit in ["mcdata-max-data-in-single-request", "mcdata-max-time-in-single-request"] {
            entry
                .children(limit)
                .for_each(|limit| remarks.note(limit, "has no effect on a constituent of a temporary group"));
        }
        entry.take_whole();
    }
    remarks.note(
        temporary,
        "has no effect for a constituent that is disabled, is temporary itself, or has no MCData service",
    );
}

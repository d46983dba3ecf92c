//! The user profile (TS 24.484 10.3).

use std::collections::HashSet;

use super::permission::{alarm_permission, pass_over_conditions, permission, prohibition};
use super::{Parsed, Remarks, address, any_is, id_in, read, vocabulary};
use crate::formats::xml::Element;
use crate::model::McdataId;
use crate::model::policy::{Allowed, Reach, RequestLimits, UserProfile};

const MEGABYTE: u64 = 1_000_000;

/// `max_file_size` is the server's own limit, by which a size that was meant in bytes is told.
pub fn user_profile(bytes: &[u8], max_file_size: u64) -> Parsed<UserProfile> {
    read(bytes, &vocabulary::PROFILE, |root, remarks| {
        // This holds another kind of document.
        root.descendants("AccessInformationForPartnerMCDataSystem").for_each(Element::take_whole);
        root.descendants("rule").for_each(pass_over_conditions);
        for uri in root.descendants("MCDataContentServerURI") {
            remarks.note(uri, "tells a handset where to upload, and has no effect here");
        }
        Reader { root, id: owner(root)?, remarks }.profile(max_file_size)
    })
}

fn owner(root: Element<'_>) -> Result<McdataId, String> {
    let mut ids = root.children("Common").flat_map(Element::elements).filter(|element| element.is("MCDataUserID"));
    let Some(first) = ids.next().map(Element::take) else { return id_in(root, "XUI-URI") };
    let uri = uri_in(first);
    // A profile may have several of these, for one user.
    ids.filter(|other| uri_in(*other) == uri).for_each(Element::take_whole);
    if uri.is_empty() { id_in(root, "XUI-URI") } else { first.parse(&uri) }
}

/// The schema puts `uri-entry` straight into an element, and the prose puts an `entry` between them.
fn uri_in(element: Element<'_>) -> String {
    let entry = element.child("entry").unwrap_or(element);
    let written = entry.child("uri-entry").map(Element::text).or(entry.attribute("uri").map(Into::into));
    written.unwrap_or_else(|| entry.text())
}

struct Reader<'a, 'r> {
    root: Element<'a>,
    id: McdataId,
    remarks: &'r mut Remarks,
}

impl<'a> Reader<'a, '_> {
    fn profile(mut self, max_file_size: u64) -> Result<UserProfile, String> {
        let root = self.root;
        let senders = self.contacts("IncomingOne-to-OneCommunicationList");
        let may_not_alert = self.forbids_alarm("allow-activate-emergency-alert");
        let may_not_store = self.forbids("allow-store-comms-in-msgstore");
        let may_not_warn_of_peril = self.forbids_alarm("allow-imminent-peril-call");
        Ok(UserProfile {
            enabled: !any_is(root.children("Status"), false)?,
            pre_selected: root.child("Pre-selected-indication").is_some(),
            organisation: root
                .descendants("MissionCriticalOrganization")
                .map(Element::text)
                .find(|name| !name.is_empty()),
            may_transmit: self.allows("allow-transmit-data")?,
            limits: RequestLimits {
                size: self.max_size(max_file_size)?,
                time: self.remarks.time_limit(root.descendants("MaxTime1To1")),
            },
            targets: self.contacts("One-to-One-Communication"),
            senders: if self.allows("allow-one-to-one-communication-from-any-user")? { Allowed::All } else { senders },
            releases: Allowed::Only(self.addresses(self.at(&["TxReleaseList", "entry"]))),
            released_by: Allowed::Only(self.addresses(self.at(&["FD-Cancel-List-Entry", "MCData-ID"]))),
            emergency: Reach {
                users: self
                    .fixed_targets(&["One-to-One-Communication", "EmergencyCall", "MCDataPrivateRecipient", "entry"])
                    .unless(self.forbids_alarm("allow-emergency-private-call")),
                groups: self
                    .fixed_targets(&["MCData-group-call", "EmergencyCall", "MCDataGroupInitiation", "entry"])
                    .unless(self.forbids_alarm("allow-emergency-group-call")),
            },
            imminent_peril: Reach {
                users: Allowed::All.unless(may_not_warn_of_peril),
                groups: self
                    .fixed_targets(&["ImminentPerilCall", "MCDataGroupInitiation", "entry"])
                    .unless(may_not_warn_of_peril),
            },
            alert: Reach {
                users: self.fixed_targets(&["One-To-One-EmergencyAlert", "entry"]).unless(may_not_alert),
                groups: self.fixed_targets(&["MCData-group-call", "EmergencyAlert", "entry"]).unless(may_not_alert),
            },
            may_cancel_emergency: !self.forbids("allow-cancel-private-emergency-call"),
            deposit: Reach {
                users: Allowed::All.unless(may_not_store | self.forbids("allow-store-private-comms-in-msgstore")),
                groups: Allowed::All.unless(may_not_store),
            },
            unstored_groups: self.unstored_groups(),
            id: self.id,
        })
    }

    /// A rule may name the profile's user by their MCData ID, or by their identity at the XCAP server.
    fn names(&self) -> Vec<McdataId> {
        id_in(self.root, "XUI-URI").into_iter().chain([self.id.clone()]).collect()
    }

    /// One outside the rules counts only if no rule has that action.
    fn actions(&self, name: &'a str) -> impl Iterator<Item = Element<'a>> + use<'a> {
        let is_in_a_rule = |action: Element<'_>| action.ancestor("rule").is_some();
        let has_rule = self.root.descendants(name).any(is_in_a_rule);
        self.root.descendants(name).filter(move |action| is_in_a_rule(*action) == has_rule)
    }

    fn allows(&mut self, action: &'a str) -> Result<bool, String> {
        Ok(permission(self.actions(action), self.remarks)?.verdict(&self.names()) == Some(true))
    }

    fn forbids(&mut self, action: &'a str) -> bool {
        prohibition(self.actions(action), self.remarks).verdict(&self.names()) == Some(false)
    }

    fn forbids_alarm(&mut self, action: &'a str) -> bool {
        alarm_permission(self.actions(action), self.remarks).verdict(&self.names()) == Some(false)
    }

    fn max_size(&mut self, max_file_size: u64) -> Result<Option<u64>, String> {
        let mut sizes = Vec::new();
        for element in self.root.descendants("MaxData1To1") {
            let megabytes = element.number()?;
            let size = megabytes.saturating_mul(MEGABYTE);
            if size > max_file_size {
                let doubt = "which is more than limits.max_file_size; if you meant bytes, divide it by a million";
                self.remarks.warn(|| element.fault(format_args!("allows {megabytes} megabytes, {doubt}")));
            }
            sizes.push(size);
        }
        Ok(sizes.into_iter().min())
    }

    /// The elements at the end of a path, whose first step may lie at any depth.
    fn at(&self, path: &[&'a str]) -> Vec<Element<'a>> {
        let Some((first, steps)) = path.split_first() else { return Vec::new() };
        let step = |parents: Vec<Element<'a>>, name: &&'a str| {
            parents.into_iter().flat_map(|parent| parent.children(name)).collect()
        };
        steps.iter().fold(self.root.descendants(first).collect(), step)
    }

    fn addresses(&mut self, entries: impl IntoIterator<Item = Element<'a>>) -> HashSet<String> {
        entries.into_iter().filter_map(|entry| self.remarks.id(entry, &uri_in(entry))).map(address).collect()
    }

    /// The users in every list of that name. No entry at all limits nobody.
    fn contacts(&mut self, list: &'a str) -> Allowed {
        let is_an_entry =
            |child: &Element<'_>| !child.is_foreign() && !child.is("anyExt") && !child.is("EmergencyCall");
        let entries: Vec<_> = self.root.descendants(list).flat_map(Element::elements).filter(is_an_entry).collect();
        if entries.is_empty() {
            return Allowed::All;
        }
        // An entry may also name a key server, and the user's ID for use off the network. It may have only those.
        let names_its_user_directly = |entry: &Element<'_>| {
            ["MCData-ID", "MCData-ID-KMSURI", "ProSeUserID-entry", "anyExt"]
                .iter()
                .all(|part| entry.child(part).is_none())
                || entry.child("uri-entry").is_some()
        };
        let ids = entries.iter().flat_map(|entry| entry.children("MCData-ID"));
        Allowed::Only(self.addresses(ids.chain(entries.iter().copied().filter(names_its_user_directly))))
    }

    /// Whom an emergency or an alert must be for, if the profile does not leave that to the user (TS 24.282 6.3.7.2).
    fn fixed_targets(&mut self, path: &[&'a str]) -> Allowed {
        let is_fixed = |entry: &Element<'_>| {
            let choice = entry.attribute("entry-info").unwrap_or_default();
            ["DedicatedGroup", "UsePreConfigured"].iter().any(|fixed| choice.eq_ignore_ascii_case(fixed))
        };
        let entries = self.at(path);
        let targets = if entries.iter().all(is_fixed) { self.addresses(entries) } else { HashSet::new() };
        if targets.is_empty() { Allowed::All } else { Allowed::Only(targets) }
    }

    fn unstored_groups(&mut self) -> HashSet<String> {
        let mut groups = self.at(&["OnNetwork", "MCDataGroupInfo"]);
        groups.retain(|group| {
            group.children("allow-store-group-comm-in-msgstore").any(|right| !self.remarks.is_true(right))
        });
        self.addresses(groups.into_iter().filter_map(|group| group.child("MCData-Group-ID")))
    }
}

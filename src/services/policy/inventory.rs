//! What policy is in force, for an admin to look at.

use serde::Serialize;

use super::Policy;
use super::xcap::Content;
use crate::model::McdataId;
use crate::model::policy::{Group, UserProfile};

const MAX_WARNINGS: usize = 1000;

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Inventory {
    summary: String,
    /// The first by ID, of those that match.
    groups: Vec<GroupSummary>,
    profiles: Vec<ProfileSummary>,
    /// What keeps the documents from reloading.
    faults: Vec<String>,
    /// What looks like policy and has no effect.
    warnings: Vec<String>,
    /// What is right by the standard, and does less here than one might think.
    notes: Vec<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
struct GroupSummary {
    id: McdataId,
    by_xcap: bool,
    members: usize,
    max_size: Option<u64>,
    /// Why nobody may send to it.
    refusal: Option<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
struct ProfileSummary {
    id: McdataId,
    by_xcap: bool,
    enabled: bool,
    may_transmit: bool,
    max_size: Option<u64>,
}

fn first<'a, T>(
    documents: impl Iterator<Item = (&'a T, bool)>,
    id: impl Fn(&T) -> &McdataId,
    part: &str,
    limit: usize,
) -> impl Iterator<Item = (&'a T, bool)>
where
    T: 'a,
{
    let mut matching: Vec<_> =
        documents.filter(|(document, _)| id(document).as_str().to_lowercase().contains(part)).collect();
    matching.sort_unstable_by(|a, b| id(a.0).cmp(id(b.0)));
    matching.into_iter().take(limit)
}

impl Policy {
    /// The documents whose IDs have `part` in them.
    pub fn inventory(&self, part: &str, limit: usize) -> Inventory {
        let (rules, part) = (self.rules.load_full(), part.trim().to_lowercase());
        let fetched: Vec<Content> = self.xcap.iter().flat_map(|xcap| xcap.contents()).collect();
        let groups = fetched
            .iter()
            .filter_map(|content| if let Content::Group(group) = content { Some((&**group, true)) } else { None });
        let groups = groups
            .filter(|(group, _)| !rules.groups.contains_key(&group.id))
            .chain(rules.groups.values().map(|group| (&**group, false)));
        let profiles = fetched
            .iter()
            .filter_map(|content| if let Content::User(profile) = content { Some((&**profile, true)) } else { None });
        let profiles = profiles
            .filter(|(profile, _)| !rules.users.contains_key(&*profile.id.party().address()))
            .chain(rules.users.values().map(|profile| (&**profile, false)));
        Inventory {
            summary: self.summary(),
            groups: first(groups, |group: &Group| &group.id, &part, limit)
                .map(|(group, by_xcap)| GroupSummary {
                    id: group.id.clone(),
                    by_xcap,
                    members: group.members.len(),
                    max_size: group.max_size,
                    refusal: group.transmission(None).err().map(|refusal| refusal.to_string()),
                })
                .collect(),
            profiles: first(profiles, |profile: &UserProfile| &profile.id, &part, limit)
                .map(|(&UserProfile { ref id, enabled, may_transmit, limits, .. }, by_xcap)| ProfileSummary {
                    id: id.clone(),
                    by_xcap,
                    enabled,
                    may_transmit,
                    max_size: limits.size,
                })
                .collect(),
            faults: self.faults().to_vec(),
            warnings: self.warnings().into_iter().take(MAX_WARNINGS).collect(),
            notes: self.notes(),
        }
    }
}

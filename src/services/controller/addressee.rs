//! Whom a request is for.

use crate::model::McdataId;
use crate::model::policy::Reach;

#[derive(Clone, Copy)]
pub(super) enum Addressee<'a> {
    User(&'a McdataId),
    Alias(&'a McdataId),
    Group(&'a McdataId),
}

impl Addressee<'_> {
    /// An alias is judged again when the user whom it stands for is known.
    pub fn is_within(self, reach: &Reach) -> bool {
        match self {
            Self::User(user) => reach.users.has(user),
            Self::Alias(_) => !reach.users.is_empty(),
            Self::Group(group) => reach.groups.has(group),
        }
    }
}

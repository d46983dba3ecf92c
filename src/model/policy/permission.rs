//! What the rules of a document say of one action (RFC 4745).

use std::collections::HashSet;
use std::slice::from_ref;

use crate::model::McdataId;

/// The rules that allow or forbid one action.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Permission(pub Vec<Rule>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    /// The rule holds for a user who meets all of these.
    pub conditions: Vec<Identity>,
    pub allows: bool,
}

/// A condition, which a user meets by being in either list. The default is met by nobody.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// By `Party::address`.
    pub users: HashSet<String>,
    pub many: Vec<Many>,
}

/// The users of one domain or of all, with exceptions.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Many {
    pub domain: Option<String>,
    /// By `Party::address`.
    pub except_users: HashSet<String>,
    pub except_domains: HashSet<String>,
}

impl Permission {
    /// For a user who has all these names. One rule that allows it outweighs any that forbid it. `None` if no rule holds.
    pub fn verdict(&self, names: &[McdataId]) -> Option<bool> {
        let holding = self.0.iter().filter(|rule| rule.conditions.iter().all(|condition| condition.has(names)));
        holding.map(|rule| rule.allows).max()
    }

    pub fn allows(&self, user: &McdataId) -> bool {
        self.verdict(from_ref(user)) == Some(true)
    }

    /// Whether the rules say no in words. Silence is neither a yes nor a no.
    pub fn forbids(&self, user: &McdataId) -> bool {
        self.verdict(from_ref(user)) == Some(false)
    }
}

impl Identity {
    fn has(&self, names: &[McdataId]) -> bool {
        names.iter().any(|name| self.users.contains(&*name.party().address()))
            || self.many.iter().any(|many| many.has(names))
    }
}

impl Many {
    fn has(&self, names: &[McdataId]) -> bool {
        let is_excepted = |name: &McdataId| {
            self.except_users.contains(&*name.party().address())
                || name.domain().is_some_and(|domain| self.except_domains.contains(domain))
        };
        names.iter().any(|name| self.domain.as_deref().is_none_or(|domain| name.domain() == Some(domain)))
            && !names.iter().any(is_excepted)
    }
}

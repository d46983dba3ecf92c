//! What the rules of a document say of one action (RFC 4745).

use std::collections::HashSet;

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
    /// One rule that allows it outweighs any that forbid it. `None` if no rule holds for the user.
    fn verdict(&self, user: &McdataId) -> Option<bool> {
        let holding = self.0.iter().filter(|rule| rule.conditions.iter().all(|condition| condition.has(user)));
        holding.map(|rule| rule.allows).max()
    }

    pub fn allows(&self, user: &McdataId) -> bool {
        self.verdict(user) == Some(true)
    }

    /// Whether the rules say no in words. Silence is neither a yes nor a no.
    pub fn forbids(&self, user: &McdataId) -> bool {
        self.verdict(user) == Some(false)
    }
}

impl Identity {
    fn has(&self, user: &McdataId) -> bool {
        let address = user.party().address();
        let is_among = |many: &Many| {
            many.domain.as_deref().is_none_or(|domain| user.domain() == Some(domain))
                && !many.except_users.contains(&*address)
                && user.domain().is_none_or(|domain| !many.except_domains.contains(domain))
        };
        self.users.contains(&*address) || self.many.iter().any(is_among)
    }
}

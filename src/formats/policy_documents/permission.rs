//! The rules of a profile or a group (RFC 4745). What cannot be understood in a condition holds for nobody.

use super::{Remarks, address};
use crate::formats::xml::Element;
use crate::model::policy::{Identity, Many, Permission, Rule};

const UNKNOWN: &str = "is a condition that this server does not know, and holds for nobody";

/// What `actions`, which all have one name, say under the conditions of the rules that they are in.
pub fn permission<'a>(actions: impl Iterator<Item = Element<'a>>, remarks: &mut Remarks) -> Result<Permission, String> {
    let rule = |action: Element<'_>| {
        let conditions = action.ancestor("rule").map(|rule| conditions(rule, remarks)).unwrap_or_default();
        Ok(Rule { conditions, allows: action.boolean()? })
    };
    actions.map(rule).collect::<Result<_, _>>().map(Permission)
}

/// For an action that is open to all unless a document forbids it in words.
pub fn prohibition<'a>(actions: impl Iterator<Item = Element<'a>>, remarks: &mut Remarks) -> Permission {
    let read = permission(actions, remarks);
    remarks.if_readable(read).unwrap_or_default()
}

/// Keeps the conditions of rules about other things from being reported as misplaced.
pub fn pass_over_conditions(rule: Element<'_>) {
    rule.children("conditions").for_each(Element::take_whole);
}

fn conditions(rule: Element<'_>, remarks: &mut Remarks) -> Vec<Identity> {
    let mut conditions = Vec::new();
    for condition in rule.children("conditions").flat_map(Element::elements) {
        if condition.is("identity") {
            conditions.push(identity(condition, remarks));
        } else if !condition.is("is-list-member") || condition.elements().next().is_some() {
            remarks.warn(|| condition.fault(UNKNOWN));
            conditions.push(Identity::default());
        }
    }
    // Conditions that are misspelt or misplaced must not open the rule to everyone.
    for part in rule.elements().filter(|part| !part.is("conditions")) {
        if part.is_foreign() && part.name() == "conditions" {
            remarks.warn(|| part.fault("is in a foreign namespace, so its rule holds for nobody"));
        } else if part.is_foreign() || part.slip(&["conditions", "identity", "one", "many"]).is_none() {
            continue;
        }
        conditions.push(Identity::default());
    }
    conditions
}

fn identity(condition: Element<'_>, remarks: &mut Remarks) -> Identity {
    let mut identity = Identity::default();
    for part in condition.elements() {
        if part.is("one") && part.elements().next().is_none() {
            identity.users.extend(remarks.id(part, part.attribute("id").unwrap_or_default()).map(address));
        } else if part.is("many") {
            identity.many.extend(many(part).map_err(|fault| remarks.warn(|| fault)).ok());
        } else {
            remarks.warn(|| part.fault(UNKNOWN));
        }
    }
    identity
}

/// Whatever cannot be read in it is an error, since it was meant to keep somebody out.
fn many(element: Element<'_>) -> Result<Many, String> {
    let domain = |of: Element<'_>| of.attribute("domain").map(|name| name.trim_end_matches('.').to_ascii_lowercase());
    let mut many = Many { domain: domain(element), ..Many::default() };
    if many.domain.is_none() && element.has_attributes() {
        return Err(element.fault("has an attribute other than domain, so it holds for nobody"));
    }
    for except in element.elements() {
        let unreadable = || except.fault("is no exception that can be read, so its <many> holds for nobody");
        let user = except.attribute("id").map(str::parse).transpose().map_err(|_| unreadable())?;
        if !except.is("except") || (user.is_none() && domain(except).is_none()) {
            return Err(unreadable());
        }
        many.except_users.extend(user.map(address));
        many.except_domains.extend(domain(except));
    }
    Ok(many)
}

//! The rules of a profile or a group (RFC 4745).
//!
//! What cannot be understood in a condition must widen nobody's rights. So it holds for nobody in a rule that allows
//! something, and for everybody in one that forbids it.

use super::{Remarks, address};
use crate::formats::xml::Element;
use crate::model::policy::{Identity, Many, Permission, Rule};

const UNKNOWN: &str = "is a condition that this server does not know";
const EFFECT: &str = "so it holds for nobody where its rule allows, and for everybody where it forbids";

/// What `actions`, which all have one name, say under the conditions of the rules that they are in.
pub fn permission<'a>(actions: impl Iterator<Item = Element<'a>>, remarks: &mut Remarks) -> Result<Permission, String> {
    actions.map(|action| Ok(rule(action, action.boolean()?, remarks))).collect::<Result<_, _>>().map(Permission)
}

/// For an emergency, imminent peril or an alert. Only the word false forbids those.
pub fn alarm_permission<'a>(actions: impl Iterator<Item = Element<'a>>, remarks: &mut Remarks) -> Permission {
    let rule = |action: Element<'_>| Some(rule(action, remarks.if_readable(action.boolean())?, remarks));
    Permission(actions.filter_map(rule).collect())
}

/// For another action that is open to all unless a document forbids it.
pub fn prohibition<'a>(actions: impl Iterator<Item = Element<'a>>, remarks: &mut Remarks) -> Permission {
    Permission(actions.map(|action| rule(action, remarks.is_true(action), remarks)).collect())
}

/// Keeps the conditions of rules about other things from being reported as misplaced.
pub fn pass_over_conditions(rule: Element<'_>) {
    rule.children("conditions").for_each(Element::take_whole);
}

fn rule(action: Element<'_>, allows: bool, remarks: &mut Remarks) -> Rule {
    let conditions = action.ancestor("rule").map(|rule| conditions(rule, remarks)).unwrap_or_default();
    let binding = conditions.into_iter().filter(|condition| allows || condition.is_understood);
    Rule { conditions: binding.map(|condition| condition.identity).collect(), allows }
}

/// The default is one of which nothing is understood.
#[derive(Default)]
struct Condition {
    /// Those who are known to meet it.
    identity: Identity,
    is_understood: bool,
}

fn conditions(rule: Element<'_>, remarks: &mut Remarks) -> Vec<Condition> {
    let mut conditions = Vec::new();
    for condition in rule.children("conditions").flat_map(Element::elements) {
        if condition.is("identity") {
            conditions.push(identity(condition, remarks));
        } else if !condition.is("is-list-member") || condition.elements().next().is_some() {
            remarks.warn(|| condition.fault(format_args!("{UNKNOWN}, {EFFECT}")));
            conditions.push(Condition::default());
        }
    }
    // Conditions that are misspelt or misplaced must not open the rule to everyone.
    for part in rule.elements().filter(|part| !part.is("conditions")) {
        if part.is_foreign() && part.name() == "conditions" {
            remarks.warn(|| part.fault(format_args!("is in a foreign namespace, {EFFECT}")));
        } else if part.is_foreign() || part.slip(&["conditions", "identity", "one", "many"]).is_none() {
            continue;
        }
        conditions.push(Condition::default());
    }
    conditions
}

fn identity(element: Element<'_>, remarks: &mut Remarks) -> Condition {
    let mut condition = Condition { identity: Identity::default(), is_understood: true };
    for part in element.elements() {
        let read = if part.is("one") && part.elements().next().is_none() {
            let user = remarks.id(part, part.attribute("id").unwrap_or_default());
            condition.identity.users.extend(user.map(address));
            Ok(())
        } else if part.is("many") {
            many(part).map(|many| condition.identity.many.push(many))
        } else {
            Err(part.fault(UNKNOWN))
        };
        if let Err(fault) = read {
            remarks.warn(|| format!("{fault}, {EFFECT}"));
            condition.is_understood = false;
        }
    }
    condition
}

/// Whatever cannot be read in it is an error, since it was meant to keep somebody out.
fn many(element: Element<'_>) -> Result<Many, String> {
    let domain = |of: Element<'_>| of.attribute("domain").map(|name| name.trim_end_matches('.').to_ascii_lowercase());
    let mut many = Many { domain: domain(element), ..Many::default() };
    if many.domain.is_none() && element.has_attributes() {
        return Err(element.fault("has an attribute other than domain"));
    }
    for except in element.elements() {
        let unreadable = || except.fault("is no exception that can be read");
        let user = except.attribute("id").map(str::parse).transpose().map_err(|_| unreadable())?;
        if !except.is("except") || (user.is_none() && domain(except).is_none()) {
            return Err(unreadable());
        }
        many.except_users.extend(user.map(address));
        many.except_domains.extend(domain(except));
    }
    Ok(many)
}

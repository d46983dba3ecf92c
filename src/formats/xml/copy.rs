//! Copies elements from one document into another, at about the size that they had.

use std::collections::BTreeMap;

use quick_xml::escape::{escape, partial_escape};
use roxmltree::Node;

/// The namespaces that the copies use, each with the number in its prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Prefixes(BTreeMap<String, usize>);

impl Prefixes {
    /// With its colon.
    fn of(&mut self, namespace: &str) -> String {
        if namespace == roxmltree::NS_XML_URI {
            return "xml:".into();
        }
        let next = self.0.len();
        let number = self.0.get(namespace).copied().unwrap_or_else(|| *self.0.entry(namespace.into()).or_insert(next));
        format!("n{number}:")
    }

    /// The attributes that declare them, each after a space.
    pub fn declarations(&self) -> String {
        self.0.iter().map(|(namespace, number)| format!(" xmlns:n{number}=\"{}\"", escape(namespace))).collect()
    }
}

/// `default` is the default namespace where `node` is written. Comments and processing instructions are left out.
pub fn element(node: Node<'_, '_>, xml: &mut String, home: &str, default: &str, prefixes: &mut Prefixes) {
    let is_at_home = node.tag_name().namespace() == node.document().root_element().tag_name().namespace();
    let (prefix, own_default) = match node.tag_name().namespace().unwrap_or_default() {
        _ if is_at_home => (String::new(), home),
        "" => (String::new(), ""),
        namespace => (prefixes.of(namespace), default),
    };
    let name = prefix + node.tag_name().name();
    xml.extend(["<", &name]);
    if own_default != default {
        xml.extend([" xmlns=\"", own_default, "\""]);
    }
    for attribute in node.attributes() {
        let prefix = attribute.namespace().map(|namespace| prefixes.of(namespace)).unwrap_or_default();
        xml.extend([" ", &prefix, attribute.name(), "=\"", &escape(attribute.value()), "\""]);
    }
    if !node.has_children() {
        return xml.push_str("/>");
    }
    xml.push('>');
    for child in node.children() {
        if child.is_element() {
            element(child, xml, home, own_default, prefixes);
        } else if child.is_text() {
            xml.extend(child.text().map(partial_escape));
        }
    }
    xml.extend(["</", &name, ">"]);
}

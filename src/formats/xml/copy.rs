//! Copies elements from one document into another, at about the size that they had.

use std::collections::BTreeMap;

use quick_xml::escape::{escape, partial_escape};
use roxmltree::Node;

/// Writes the copies for one document, and gives each of their namespaces one prefix.
pub struct Copier {
    /// That document's default namespace, which stands for the namespace of the original's root.
    home: &'static str,
    /// How many more bytes may be written, the declarations included.
    room: usize,
    prefixes: BTreeMap<String, String>,
    /// The attributes that the document's root must have for the prefixes, each after a space.
    pub declarations: String,
}

/// `None` if `parts` do not fit in `room`.
fn write(xml: &mut String, room: &mut usize, parts: &[&str]) -> Option<()> {
    *room = room.checked_sub(parts.iter().map(|part| part.len()).sum())?;
    xml.extend(parts.iter().copied());
    Some(())
}

impl Copier {
    pub const fn new(home: &'static str, max_bytes: usize) -> Self {
        Self { home, room: max_bytes, prefixes: BTreeMap::new(), declarations: String::new() }
    }

    /// Comments and processing instructions are left out. `None` as soon as the copies exceed `max_bytes`.
    pub fn copy(&mut self, element: super::Element<'_>, xml: &mut String) -> Option<()> {
        self.element(element.0, xml, self.home)
    }

    /// With its colon.
    fn prefix(&mut self, namespace: &str) -> Option<String> {
        if namespace == roxmltree::NS_XML_URI {
            return Some("xml:".into());
        }
        if !self.prefixes.contains_key(namespace) {
            let prefix = format!("n{}", self.prefixes.len());
            write(&mut self.declarations, &mut self.room, &[" xmlns:", &prefix, "=\"", &escape(namespace), "\""])?;
            self.prefixes.insert(namespace.into(), prefix + ":");
        }
        self.prefixes.get(namespace).cloned()
    }

    /// `default` is the default namespace where `node` is written.
    fn element(&mut self, node: Node<'_, '_>, xml: &mut String, default: &str) -> Option<()> {
        let is_at_home = node.tag_name().namespace() == node.document().root_element().tag_name().namespace();
        let (prefix, own_default) = match node.tag_name().namespace().unwrap_or_default() {
            _ if is_at_home => (String::new(), self.home),
            "" => (String::new(), ""),
            namespace => (self.prefix(namespace)?, default),
        };
        let name = prefix + node.tag_name().name();
        write(xml, &mut self.room, &["<", &name])?;
        if own_default != default {
            write(xml, &mut self.room, &[" xmlns=\"", own_default, "\""])?;
        }
        for attribute in node.attributes() {
            let prefix = attribute.namespace().map_or(Some(String::new()), |namespace| self.prefix(namespace))?;
            write(xml, &mut self.room, &[" ", &prefix, attribute.name(), "=\"", &escape(attribute.value()), "\""])?;
        }
        if !node.has_children() {
            return write(xml, &mut self.room, &["/>"]);
        }
        write(xml, &mut self.room, &[">"])?;
        for child in node.children() {
            if child.is_element() {
                self.element(child, xml, own_default)?;
            } else if child.is_text() {
                write(xml, &mut self.room, &[&partial_escape(child.text().unwrap_or_default())])?;
            }
        }
        write(xml, &mut self.room, &["</", &name, ">"])
    }
}

//! Bounded XML reading, and lookups that ignore prefixes and padding.

mod copy;

use std::cell::RefCell;
use std::collections::HashSet;
use std::num::{IntErrorKind, ParseIntError};
use std::time::Duration;

use quick_xml::events::Event;
use roxmltree::{Document, Node, NodeId};

pub use self::copy::Copier;
use super::spelling::{bare, resembles};
use super::text;

pub const MAX_DEPTH: usize = 32;

/// Parses `bytes` and hands the root to `read`, if it is called `root`. `charset` is the one that the media type names.
pub fn read<T>(
    bytes: &[u8],
    charset: Option<&str>,
    root: &str,
    read: impl FnOnce(Element<'_>) -> Result<T, String>,
) -> Result<T, String> {
    let text = text::decode(bytes, charset.or_else(|| declared_encoding(bytes)))?;
    // Nothing may precede the declaration, but templates put blank lines there.
    // They move behind it, so line numbers hold.
    let trimmed = text.trim_start();
    let padding = text.strip_suffix(trimmed).unwrap_or_default();
    let text = match trimmed.split_once("?>") {
        Some((declaration, rest)) if !padding.is_empty() && trimmed.starts_with("<?xml") => {
            format!("{declaration}?>{padding}{rest}").into()
        }
        _ => text.clone(),
    };
    check_depth(&text)?;
    let document = Document::parse(&text).map_err(|error| match error {
        roxmltree::Error::DtdDetected => {
            format!("line {}: a DTD is not allowed", line_of(&text, text.find("<!DOCTYPE")))
        }
        roxmltree::Error::UnexpectedEndOfStream | roxmltree::Error::UnclosedRootNode | roxmltree::Error::NoRootNode => {
            format!("line {}: {error}", line_of(&text, None))
        }
        _ => format!("line {}: {error}", error.pos().row),
    })?;
    let taken = Taken::default();
    let element = Element(document.root_element(), &taken).take();
    if !element.is(root) {
        return Err(element.fault(format_args!("is the root, where <{root}> is expected")));
    }
    read(element)
}

/// The name of the root element, if `bytes` begin as an XML document does. The rest may be broken.
pub fn root_name(bytes: &[u8]) -> Option<String> {
    let text = text::decode(bytes, declared_encoding(bytes)).unwrap_or_else(|_| text::utf8_or_latin1(bytes));
    let mut reader = quick_xml::Reader::from_str(&text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(root) | Event::Empty(root) => {
                return Some(AsRef::<str>::as_ref(&root.local_name()).to_ascii_lowercase());
            }
            Event::Text(text) if !text.trim().is_empty() => return None,
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// The line of an offset, or the last line.
fn line_of(text: &str, offset: Option<usize>) -> usize {
    1 + offset.and_then(|offset| text.get(..offset)).unwrap_or(text.trim_end()).matches('\n').count()
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let (_, after) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    after.split(['"', '\'']).nth(1)
}

/// A streaming pass, so that depth is known before a tree is built. Other faults are left to the real parse.
fn check_depth(text: &str) -> Result<(), String> {
    let mut reader = quick_xml::Reader::from_str(text);
    let mut depth = 0_usize;
    loop {
        match reader.read_event() {
            Ok(Event::Start(_)) if depth == MAX_DEPTH => {
                let line = line_of(text, usize::try_from(reader.buffer_position()).ok());
                return Err(format!("line {line}: elements nest more than {MAX_DEPTH} deep"));
            }
            Ok(Event::Start(_)) => depth += 1,
            Ok(Event::End(_)) => depth = depth.saturating_sub(1),
            Ok(Event::Eof) => return Ok(()),
            Ok(_) => {}
            Err(error) => {
                return Err(format!("line {}: {error}", line_of(text, usize::try_from(reader.error_position()).ok())));
            }
        }
    }
}

/// A name without what the standard itself writes in one name and leaves out of the next.
fn stem(name: &str) -> String {
    bare(name).trim_start_matches("mcdata").trim_end_matches("bytes").replace("onetoone", "1to1")
}

/// Whether `node` is somebody else's extension: its namespace is not the root's, 3GPP's, OMA's or the IETF's.
fn is_foreign(node: Node<'_, '_>) -> bool {
    let is_standard = |namespace: &str| {
        ["urn:3gpp:", "urn:oma:", "urn:ietf:"]
            .iter()
            .any(|body| namespace.get(..body.len()).is_some_and(|start| start.eq_ignore_ascii_case(body)))
    };
    let own = node.document().root_element().tag_name().namespace();
    node.tag_name().namespace().is_some_and(|theirs| !theirs.is_empty() && Some(theirs) != own && !is_standard(theirs))
}

/// An element, matched by its local name without regard to case: releases of the schemas have moved elements between
/// namespaces, and a limit that went unseen would open access. Lookups pass over foreign elements and their content.
#[derive(Debug, Clone, Copy)]
pub struct Element<'a>(Node<'a, 'a>, &'a Taken);

/// The elements that a reader has found by name.
type Taken = RefCell<HashSet<NodeId>>;

impl<'a> Element<'a> {
    pub fn name(self) -> &'a str {
        self.0.tag_name().name()
    }

    /// Empty if it has none.
    pub fn namespace(self) -> &'a str {
        self.0.tag_name().namespace().unwrap_or_default()
    }

    /// Notes that the reader has made use of it.
    pub fn take(self) -> Self {
        self.1.borrow_mut().insert(self.0.id());
        self
    }

    /// Notes that the reader has dealt with it and with everything in it.
    pub fn take_whole(self) {
        self.1.borrow_mut().extend(self.0.descendants().map(|node| node.id()));
    }

    /// The elements within that the reader has not taken.
    pub fn untaken(self) -> impl Iterator<Item = Self> {
        self.all().filter(move |element| !self.1.borrow().contains(&element.0.id()) && !element.is_foreign())
    }

    /// If this element was meant for one of `known`, what is wrong with it, given that it was not taken.
    pub fn slip(self, known: &[&str]) -> Option<String> {
        if known.iter().any(|name| self.is(name)) {
            return Some(self.fault("is not where the standard puts it"));
        }
        let meant = known
            .iter()
            .filter(|name| resembles(self.name(), name) || resembles(&stem(self.name()), &stem(name)))
            .min_by_key(|name| strsim::osa_distance(self.name(), name))?;
        Some(self.fault(format_args!("is not spelt as <{meant}>")))
    }

    /// This element and all within it, foreign ones too.
    pub fn all(self) -> impl Iterator<Item = Self> {
        self.0.descendants().filter(Node::is_element).map(move |node| Self(node, self.1))
    }

    /// Whether it is somebody else's extension, or lies within one.
    pub fn is_foreign(self) -> bool {
        self.0.ancestors().any(is_foreign)
    }

    pub fn is(self, name: &str) -> bool {
        self.name().eq_ignore_ascii_case(name) && !self.is_foreign()
    }

    /// Its children, foreign ones too.
    pub fn elements(self) -> impl Iterator<Item = Self> {
        self.0.children().filter(Node::is_element).map(move |node| Self(node, self.1))
    }

    pub fn ancestor(self, name: &str) -> Option<Self> {
        self.0.ancestors().map(|node| Self(node, self.1)).find(|ancestor| ancestor.is(name))
    }

    /// The children called `name`, including those that an `anyExt` holds.
    pub fn children(self, name: &'a str) -> impl Iterator<Item = Self> {
        let extensions = self.elements().filter(|child| child.is("anyExt")).flat_map(Self::elements);
        self.elements().chain(extensions).filter(move |child| child.is(name)).map(Self::take)
    }

    pub fn child(self, name: &'a str) -> Option<Self> {
        self.children(name).next()
    }

    pub fn descendants(self, name: &'a str) -> impl Iterator<Item = Self> {
        self.all().filter(move |element| element.is(name)).map(Self::take)
    }

    /// An attribute with no prefix comes before a namesake that has one.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let named = self.0.attributes().filter(|attribute| attribute.name().eq_ignore_ascii_case(name));
        named.min_by_key(|attribute| attribute.namespace().is_some()).map(|attribute| attribute.value().trim())
    }

    /// Those with a prefix do not count.
    pub fn has_attributes(self) -> bool {
        self.0.attributes().any(|attribute| attribute.namespace().is_none())
    }

    /// Whether it has that attribute, with no prefix or in its own namespace.
    pub fn has_own_attribute(self, name: &str) -> bool {
        let mut named = self.0.attributes().filter(|attribute| attribute.name().eq_ignore_ascii_case(name));
        named.any(|attribute| attribute.namespace().is_none_or(|namespace| namespace == self.namespace()))
    }

    /// All the text within, whether bare or wrapped in another element.
    pub fn text(self) -> String {
        let own = self.0.descendants().filter(|node| node.is_text() && !node.ancestors().any(is_foreign));
        own.filter_map(|node| node.text()).collect::<String>().trim().to_owned()
    }

    pub fn boolean(self) -> Result<bool, String> {
        match self.text().to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            other => Err(self.fault(format_args!("holds {other:.40?}, not true or false"))),
        }
    }

    /// The schemas allow numbers of any length, so one that is too large reads as the largest.
    pub fn number(self) -> Result<u64, String> {
        let text = self.text();
        text.parse().or_else(|error: ParseIntError| match error.kind() {
            IntErrorKind::PosOverflow => Ok(u64::MAX),
            _ => Err(self.fault(format_args!("holds {text:.40?}, not a whole number"))),
        })
    }

    pub fn duration(self) -> Result<Duration, String> {
        let text = self.text();
        duration(&text).ok_or_else(|| self.fault(format_args!("holds {text:.40?}, not a duration such as PT10M")))
    }

    /// Parses `text`, which came from this element.
    pub fn parse<T: std::str::FromStr<Err = String>>(self, text: &str) -> Result<T, String> {
        text.parse().map_err(|error| self.fault(format_args!("is wrong: {error}")))
    }

    pub fn line(self) -> u32 {
        self.0.document().text_pos_at(self.0.range().start).row
    }

    /// A message that names this element and its line.
    pub fn fault(self, what: impl std::fmt::Display) -> String {
        format!("line {}: <{}> {what}", self.line(), self.name())
    }
}

/// An `xs:duration`. A month counts as 30 days, and a negative duration as zero.
fn duration(text: &str) -> Option<Duration> {
    const DAY: f64 = 86_400.0;
    let fields = text.trim_start_matches('-').strip_prefix('P').filter(|fields| !fields.is_empty())?;
    let (date, time) = fields.split_once('T').unwrap_or((fields, ""));
    let mut seconds = 0.0;
    for (mut rest, units) in
        [(date, [('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('D', DAY)]), (time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])]
    {
        for (letter, unit) in units {
            if let Some((count, after)) = rest.split_once(letter) {
                seconds += unit * count.parse::<f64>().ok().filter(|count| *count >= 0.0)?;
                rest = after;
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Some(if text.starts_with('-') { Duration::ZERO } else { Duration::from_secs_f64(seconds.min(36_500.0 * DAY)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_in_every_unit() {
        let cases = [("PT0.5S", 0.5), ("PT10M", 600.0), ("P1M", 2_592_000.0), ("P1DT1H1M1S", 90_061.0), ("-PT1S", 0.0)];
        for (text, seconds) in cases {
            assert_eq!(duration(text), Some(Duration::from_secs_f64(seconds)), "{text}");
        }
        for text in ["", "P", "600", "PT1S1M", "P1S", "PT-1S", "PTNaNS"] {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}

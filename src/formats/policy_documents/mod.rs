//! The service configuration and user profile of TS 24.484, and the group document of TS 24.481.

mod group;
mod permission;
mod profile;
mod service;
mod vocabulary;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

pub use self::group::{Groups, groups};
pub use self::profile::user_profile;
pub use self::service::service_config;
use self::vocabulary::Vocabulary;
use super::xml::{self, Element};
use crate::model::McdataId;

pub const FD_SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata.fd";
/// For one document. Finding an element's line takes a pass over the text.
const MAX_WARNINGS: usize = 100;

/// A document's content, and what its operator should know.
pub type Parsed<T> = Result<(T, Remarks), String>;

#[derive(Debug, Clone, Default)]
pub struct Remarks {
    /// What is probably a mistake, or cannot be obeyed. Each begins with its line.
    pub warnings: Vec<String>,
    /// What is right by the standard, and does less here than one might think. Each has the line where it first occurs.
    pub notes: Vec<(String, u32)>,
}

impl Remarks {
    /// Each note once, with the first document that has it, since every standard profile has the same ones.
    pub fn distinct_notes<'a>(documents: impl Iterator<Item = (impl Display, &'a Self)>) -> Vec<String> {
        let mut places: BTreeMap<&str, (String, usize)> = BTreeMap::new();
        for (source, remarks) in documents {
            for (note, line) in &remarks.notes {
                let (_, count) = places.entry(note).or_insert_with(|| (format!("{source}: line {line}"), 0));
                *count += 1;
            }
        }
        let describe = |(note, (place, count))| match count {
            1 => format!("{place}: {note}"),
            _ => format!("{place}: {note} (in {count} documents)"),
        };
        places.into_iter().map(describe).collect()
    }

    fn warn(&mut self, warning: impl FnOnce() -> String) {
        let warning = (self.warnings.len() < MAX_WARNINGS).then(warning);
        self.warnings.extend(warning.filter(|new| !self.warnings.contains(new)));
    }

    fn note(&mut self, element: Element<'_>, what: &str) {
        let note = format!("<{}> {what}", element.name());
        if !self.notes.iter().any(|(known, _)| *known == note) {
            self.notes.push((note, element.line()));
        }
    }

    /// For a value that the document can do without.
    fn if_readable<T>(&mut self, value: Result<T, String>) -> Option<T> {
        value.map_err(|fault| self.warn(|| format!("{fault}, so it has no effect"))).ok()
    }

    /// For a right, which only the word true grants.
    fn is_true(&mut self, right: Element<'_>) -> bool {
        right.boolean().map_err(|fault| self.warn(|| format!("{fault}, so it counts as false"))) == Ok(true)
    }

    /// The user or group that an entry of a list names. The schemas allow any URI there, and an empty one.
    fn id(&mut self, entry: Element<'_>, uri: &str) -> Option<McdataId> {
        let id = uri.parse().ok();
        if id.is_none() && !uri.is_empty() {
            self.warn(|| entry.fault(format_args!("names nobody, since {uri:.80?} is not an MCData ID")));
        }
        id
    }

    /// The shortest of the times that a single request may take. The schema demands one, so zero stands for no limit.
    fn time_limit<'a>(&mut self, elements: impl Iterator<Item = Element<'a>>) -> Option<Duration> {
        let read = |element: Element<'_>| {
            self.note(element, "limits a stream on the media plane, and has no effect on an upload by HTTP");
            self.if_readable(element.duration())
        };
        elements.filter_map(read).filter(|time| !time.is_zero()).min()
    }
}

fn read<T>(
    bytes: &[u8],
    vocabulary: &Vocabulary,
    content: impl FnOnce(Element<'_>, &mut Remarks) -> Result<T, String>,
) -> Parsed<T> {
    xml::read(bytes, None, vocabulary.root, |root| {
        let mut remarks = Remarks::default();
        let content = content(root, &mut remarks)?;
        for slip in root.untaken().filter_map(|element| vocabulary.slip(element)).take(MAX_WARNINGS) {
            remarks.warn(|| format!("{slip}, so it has no effect"));
        }
        for namesake in root.all().filter(|element| vocabulary.is_foreign_namesake(*element)) {
            remarks.note(
                namesake,
                "has no effect where it is in a foreign namespace; if you meant the standard's, correct that",
            );
        }
        Ok((content, remarks))
    })
}

/// The lowest of the numbers in `elements`.
fn limit<'a>(elements: impl Iterator<Item = Element<'a>>) -> Result<Option<u64>, String> {
    Ok(elements.map(Element::number).collect::<Result<Vec<_>, _>>()?.into_iter().min())
}

/// Whether any of `elements` holds `wanted`. All of them must be booleans.
fn any_is<'a>(mut elements: impl Iterator<Item = Element<'a>>, wanted: bool) -> Result<bool, String> {
    elements.try_fold(false, |found, element| Ok((element.boolean()? == wanted) | found))
}

/// Whether a switch for protection is on, which is every such switch's default.
fn is_on(switch: Option<Element<'_>>) -> bool {
    switch.is_none_or(|switch| switch.boolean() != Ok(false))
}

fn id_in(element: Element<'_>, attribute: &str) -> Result<McdataId, String> {
    let text =
        element.attribute(attribute).ok_or_else(|| element.fault(format_args!("has no {attribute} attribute")))?;
    element.parse(text)
}

fn address(id: McdataId) -> String {
    id.party().address().into_owned()
}

//! The text in the Metadata IE (15.2.17), which borrows its items from RFC 5547.

use std::fmt;

use chrono::DateTime;
use percent_encoding::percent_decode_str;

const DESCRIPTION: &str = "file-description:";
const SEPARATORS: [char; 7] = [' ', '\t', ';', ',', '"', '=', ':'];
/// Those that begin with `file-` come first.
const KEYWORDS: [&str; 8] =
    ["file-selector:", "file-date:", "file-availability:", DESCRIPTION, "name:", "size:", "type:", "hash:"];

/// What a sender says of a file. Nothing here is checked: a server should trust the stored size over this one.
///
/// `Display` writes it, with CRLF between items.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The file's name.
    pub name: Option<String>,
    /// Its size in bytes.
    pub size: Option<u64>,
    /// Its media type, without parameters.
    pub content_type: Option<String>,
    /// Its SHA-256 digest.
    pub sha256: Option<[u8; 32]>,
    /// The first date of `file-date`. It is written as the date of creation.
    pub date: Option<u64>,
    /// Until when the sender wants it to be available.
    pub available_until: Option<u64>,
    /// One line for the recipient.
    pub description: Option<String>,
}

impl Metadata {
    /// Reads by keyword, with any separators or none. An item that cannot be read is left out.
    pub fn parse(octets: &[u8]) -> Self {
        let (text, mut metadata) = (String::from_utf8_lossy(octets), Self::default());
        for (keyword, value) in items(&text) {
            let word = value.split([' ', '\t', ';', ',']).next().filter(|word| !word.is_empty());
            match keyword {
                "name:" => metadata.name = Some(percent_decode_str(unquoted(value)).decode_utf8_lossy().into()),
                "size:" => metadata.size = word.and_then(|size| size.parse().ok()),
                "type:" => metadata.content_type = word.map(Into::into),
                "hash:" => metadata.sha256 = word.and_then(sha256).or(metadata.sha256),
                "file-date:" => metadata.date = date(value),
                "file-availability:" => metadata.available_until = date(value),
                DESCRIPTION => metadata.description = Some(value.into()),
                _ => {}
            }
        }
        metadata
    }

    /// Whether the sender asks for an availability that `parse` leaves out.
    pub(crate) fn has_unreadable_availability(octets: &[u8]) -> bool {
        let is_unreadable = |(keyword, value): &(&str, &str)| {
            *keyword == "file-availability:" && !unquoted(value).is_empty() && date(value).is_none()
        };
        let text = String::from_utf8_lossy(octets).to_ascii_lowercase();
        let items = items(&text);
        // Names and descriptions may say anything.
        let unquoted =
            text.lines().filter_map(|line| line.split(DESCRIPTION).next()).flat_map(|line| line.split('"').step_by(2));
        let mut words = unquoted.flat_map(|text| text.split([' ', '\t', ';', ',', ':', '=']));
        match items.iter().any(|(keyword, _)| *keyword == "file-availability:") {
            true => items.iter().any(is_unreadable),
            false => words.any(|word| word.starts_with("file") && word.contains("avail") && !word.contains('.')),
        }
    }
}

/// Each keyword with the text up to the next one or the line's end. The standard puts nothing between the items.
/// A quoted string hides keywords, and a description ends only at a line's end or at a word that is a `file-` keyword.
fn items(text: &str) -> Vec<(&'static str, &str)> {
    let mut items = Vec::new();
    for line in text.split(['\r', '\n']) {
        let mut open: Option<(&str, usize)> = None;
        let mut quoted = false;
        let mut close = |open: Option<(&'static str, usize)>, end| {
            items.extend(open.and_then(|(keyword, start)| Some((keyword, line.get(start..end)?.trim()))));
        };
        for (at, c) in line.char_indices() {
            let in_description = open.is_some_and(|(keyword, _)| keyword == DESCRIPTION);
            let begins_here = |keyword: &&str| {
                line.get(at..at + keyword.len()).is_some_and(|text| text.eq_ignore_ascii_case(keyword))
            };
            let keywords = match in_description {
                false => &KEYWORDS[..],
                true if line.get(..at).is_some_and(|before| before.ends_with(SEPARATORS)) => &KEYWORDS[..3],
                true => &[],
            };
            if let Some(keyword) = keywords.iter().copied().find(begins_here).filter(|_| !quoted) {
                close(open.replace((keyword, at + keyword.len())), at);
            }
            quoted ^= c == '"' && !in_description;
        }
        close(open, line.len());
    }
    items
}

fn unquoted(value: &str) -> &str {
    value.split('"').nth(1).unwrap_or(value.trim_end_matches([';', ',']))
}

fn date(value: &str) -> Option<u64> {
    let text = unquoted(value);
    let time = DateTime::parse_from_rfc2822(text).or_else(|_| DateTime::parse_from_rfc3339(text)).ok()?;
    time.timestamp().try_into().ok()
}

fn sha256(hash: &str) -> Option<[u8; 32]> {
    let (algorithm, digits) = hash.split_once(':')?;
    let digest = hex::decode(digits.replace(':', "")).ok()?.try_into().ok();
    digest.filter(|_| algorithm.eq_ignore_ascii_case("sha-256"))
}

impl fmt::Display for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = |name: &String| {
            let escaped = |c: char| {
                if c.is_ascii_control() || matches!(c, '"' | '%') { format!("%{:02X}", c as u8) } else { c.into() }
            };
            name.chars().map(escaped).collect::<String>()
        };
        let date = |seconds: u64| {
            Some(DateTime::from_timestamp(seconds.try_into().ok()?, 0)?.format("%a, %d %b %Y %H:%M:%S +0000"))
        };
        // Parameters are dropped, and so is anything that a reader could take for another item.
        let ends_type = |c: char| !c.is_ascii_graphic() || matches!(c, ';' | ':' | ',' | '"');
        let selectors = [
            self.name.as_ref().map(|name| format!("name:\"{}\"", escape(name))),
            self.size.map(|size| format!("size:{size}")),
            self.content_type
                .as_ref()
                .and_then(|kind| kind.split(ends_type).next().filter(|kind| !kind.is_empty()))
                .map(|kind| format!("type:{kind}")),
            self.sha256.map(|digest| format!("hash:sha-256:{}", digest.map(|octet| format!("{octet:02X}")).join(":"))),
        ];
        let selectors: Vec<String> = selectors.into_iter().flatten().collect();
        let items = [
            (!selectors.is_empty()).then(|| format!("file-selector:{}", selectors.join(" "))),
            self.date.and_then(date).map(|date| format!("file-date:creation:\"{date}\"")),
            self.available_until.and_then(date).map(|date| format!("file-availability:{date}")),
            self.description.as_ref().map(|text| format!("{DESCRIPTION}{}", text.replace(['\r', '\n'], " "))),
        ];
        f.write_str(&items.into_iter().flatten().collect::<Vec<_>>().join("\r\n"))
    }
}

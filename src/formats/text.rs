//! Turns bytes into text, however the sender or editor encoded it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Header fields have no declared encoding. Bytes that are not UTF-8 are Latin-1, as HTTP first had it.
pub fn utf8_or_latin1(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

/// Decodes a document by its byte-order mark, else by the zero bytes of UTF-16, else by `label`, else as UTF-8.
pub fn decode<'a>(bytes: &'a [u8], label: Option<&str>) -> Result<Cow<'a, str>, String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes, label) {
        (Some(marked), ..) => marked,
        (None, [1..=255, 0, ..], _) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..], _) => (UTF_16BE, 0),
        // A label of UTF-16 on bytes that are not is left over from before a conversion.
        (None, _, Some(label)) => match Encoding::for_label_no_replacement(label.as_bytes()) {
            Some(encoding) => (encoding.output_encoding(), 0),
            None => return Err(format!("the encoding {label:.40?} is unknown")),
        },
        (None, _, None) => (UTF_8, 0),
    };
    let bytes = bytes.get(mark..).unwrap_or_default();
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        let (lossy, _) = encoding.decode_without_bom_handling(bytes);
        let line = 1 + lossy.split('\u{fffd}').next().unwrap_or_default().matches('\n').count();
        format!("line {line}: the text is not valid {}; save it as UTF-8", encoding.name())
    })
}

/// Another party's text, made safe for a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

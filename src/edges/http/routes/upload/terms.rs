//! What a request says about its file, in every form of upload.

use std::collections::HashMap;
use std::time::Duration;

use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use http::{HeaderMap, Uri};
use serde_json::Value;

use super::narrowing::{self, HOW_TO_ADDRESS, narrows, refuse_in_fields};
use crate::base::error::{Code, Error, Result};
use crate::formats::mcdata_info::{GROUP_FD, McdataInfo, ONE_TO_ONE_FD};
use crate::formats::parameters::{Parameterised, media_type};
use crate::formats::{file_name, headers, text, tus, xml};
use crate::model::Caller;
use crate::services::uploads::{Audience, Terms};

const OPTIONS: [&str; 5] = ["name", "type", "group", "members_of", "ttl"];

fn invalid(why: String) -> Error {
    Code::InvalidRequest.because(why)
}

/// What a request's head says: its query, `Upload-Metadata` and other fields.
pub fn of_request(uri: &Uri, request: &HeaderMap) -> Result<Terms> {
    let mut terms = Terms { emergency: headers::is_emergency(request), ..Terms::default() };
    for field in request.get_all(tus::UPLOAD_METADATA) {
        for (option, value) in tus::parse_metadata(&text::utf8_or_latin1(field.as_bytes()))? {
            set_option(&mut terms, &option, &value)?;
        }
    }
    let mut given = HashMap::new();
    narrowing::refuse_in_query(uri.query().unwrap_or_default())?;
    for (option, value) in url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()) {
        if OPTIONS.contains(&&*option)
            && given.insert(option.clone(), value.clone()).is_some_and(|earlier| earlier != value)
        {
            return Err(invalid(format!("{option} is given twice, with different values")));
        }
        set_option(&mut terms, &option, &value)?;
    }
    refuse_in_fields(request).map(|()| terms)
}

/// Takes one option from the query, a form or tus metadata. An empty value is no value.
/// An unknown option is ignored, unless it tries to narrow who may read the file or for how long.
pub fn set_option(terms: &mut Terms, option: &str, value: &str) -> Result<()> {
    let bad_value = |why: &str| invalid(format!("{option}: {why}"));
    match (option.to_ascii_lowercase().as_str(), value.trim()) {
        ("name" | "filename" | "type" | "filetype" | "group" | "members_of" | "ttl", "") => {}
        ("name" | "filename", name) => {
            narrowing::refuse_in_value(name)?;
            terms.name = file_name::clean(name);
        }
        ("type" | "filetype", kind) => terms.content_type = media_type(kind).map(Into::into),
        ("group", group) => terms.address(Audience::Group(group.parse().map_err(|why: String| bad_value(&why))?))?,
        ("members_of", group) => {
            terms.address(Audience::Members(group.parse().map_err(|why: String| bad_value(&why))?))?
        }
        ("ttl", seconds) if seconds.bytes().all(|b| b.is_ascii_digit()) && seconds.bytes().any(|b| b != b'0') => {
            let ttl = Duration::from_secs(seconds.parse().unwrap_or(u32::MAX).into());
            terms.ttl = Some(terms.ttl.map_or(ttl, |earlier| earlier.min(ttl)));
        }
        ("ttl", _) => return Err(bad_value("give a whole number of seconds, 1 or more")),
        (_, value) => {
            narrowing::refuse_option(option, value)?;
            return take_document(terms, option, value);
        }
    }
    Ok(())
}

/// The value of an unknown option may be a document that states terms of its own.
fn take_document(terms: &mut Terms, option: &str, value: &str) -> Result<()> {
    if xml::root_name(value.as_bytes()).is_some_and(|root| ["mcdatainfo", "resource-lists"].contains(&root.as_str())) {
        return Err(invalid(format!(
            "{option:.40?} holds an MCData document, which has no effect there; {HOW_TO_ADDRESS}"
        )));
    }
    let Ok(Value::Object(members)) = serde_json::from_str(value) else { return narrowing::refuse_in_value(value) };
    for (name, value) in members.iter().filter(|(_, value)| !value.is_null()) {
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        match narrows(name).is_some() || value.is_object() || value.is_array() {
            true => set_option(terms, name, &text)?,
            false => narrowing::refuse_option(name, &text)?,
        }
    }
    Ok(())
}

/// Takes the audience and the emergency mark from an mcdata-info document.
pub fn take_info(terms: &mut Terms, caller: &Caller, xml: &[u8], charset: Option<&str>) -> Result<()> {
    let invalid_xml = |why: &str| Code::InvalidXml.because(format!("mcdata-info: {why}"));
    let info = McdataInfo::parse(xml, charset).map_err(|why| invalid_xml(&why))?;
    if info.calling_user.is_some_and(|user| user.party() != caller.party()) {
        return Err(Code::Forbidden.because("mcdata-calling-user-id is not the user of the access token"));
    }
    terms.emergency |= info.marks.is_emergency();
    let mut named = [info.request_uri, info.calling_group, info.called_party].into_iter().flatten().peekable();
    match (info.request_type.as_deref(), named.peek().is_some()) {
        (Some(ONE_TO_ONE_FD), false) => terms.address(Audience::OneToOne),
        (Some(ONE_TO_ONE_FD), true) => Err(invalid_xml(
            "a one-to-one-fd upload names nobody, since the FD request names the recipient; for a group, use group-fd",
        )),
        (Some(GROUP_FD), true) => named.try_for_each(|group| terms.address(Audience::Group(group))),
        (Some(GROUP_FD), false) => Err(invalid_xml("group-fd needs the group in <mcdata-request-uri>")),
        (None, false) => Ok(()),
        _ => Err(invalid_xml("<request-type> must be one-to-one-fd or group-fd")),
    }
}

/// Coded bytes would be stored as if they were the file.
pub fn refuse_codings(headers: &HeaderMap) -> Result<()> {
    for (name, plain) in [
        ("content-encoding", &["identity"][..]),
        ("transfer-encoding", &["chunked"]),
        ("content-transfer-encoding", &["binary", "8bit", "7bit"]),
    ] {
        let is_plain = |coding: &[u8]| plain.iter().any(|plain| coding.eq_ignore_ascii_case(plain.as_bytes()));
        if !headers.get_all(name).iter().all(|coding| is_plain(coding.as_bytes().trim_ascii())) {
            return Err(Code::UnsupportedMedia.because(format!("send the file's own bytes, without that {name}")));
        }
    }
    Ok(())
}

/// Takes the name and type from the headers that come with the file's bytes, unless an option has set them.
pub fn describe_from(terms: &mut Terms, headers: &HeaderMap) -> Result<()> {
    refuse_codings(headers)?;
    if terms.name.is_none() {
        terms.name = file_name::from_disposition(&Parameterised::of(headers.get(CONTENT_DISPOSITION)));
    }
    if let (None, Some(kind)) = (&terms.content_type, headers.get(CONTENT_TYPE)) {
        terms.content_type = media_type(&text::utf8_or_latin1(kind.as_bytes())).map(Into::into);
    }
    Ok(())
}

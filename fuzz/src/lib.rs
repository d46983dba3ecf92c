//! What must hold of each parser for any input. The server's pure modules are compiled in directly, which keeps them
//! private there and the build short.

#![allow(dead_code, unused_imports, reason = "only the parsers of these modules are used")]

#[path = "../../src/base"]
mod base {
    pub mod error;
}
#[path = "../../src/fd/mod.rs"]
pub mod fd;
#[path = "../../src/formats/mod.rs"]
mod formats;
#[path = "../../src/edges/sip/frames.rs"]
mod frames;
#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/edges/sip/via.rs"]
mod via;

#[path = "../../src/formats/sip_framing/property.rs"]
mod sip_property;

use bytes::Bytes;
use formats::mcdata_info::McdataInfo;
use formats::message_bodies::Bodies;
use formats::msrp;
use formats::multipart::{Event, Parser};
use formats::parameters::{Parameterised, media_type};
use formats::sdp;
use formats::sip_framing::{self, Deframer, Frame, Item};
use formats::{digest, file_name, policy_documents, prepended, ranges, tus};
use http::{HeaderMap, HeaderValue};
use model::{BaseUrl, McdataId, Timestamp};

fn parts(body: &[u8], chunk: usize) -> Option<Vec<(HeaderMap, Vec<u8>)>> {
    let mut parser = Parser::new(&Parameterised::parse("multipart/mixed; boundary=b"), 16).unwrap();
    let (mut chunks, mut parts) = (body.chunks(chunk), Vec::<(_, Vec<u8>)>::new());
    loop {
        match parser.next_event().ok()? {
            None => parser.feed(chunks.next().map(Bytes::copy_from_slice)),
            Some(Event::Part(headers)) => parts.push((headers, Vec::new())),
            Some(Event::Data(data)) => parts.last_mut().unwrap().1.extend(data),
            Some(Event::End) => return Some(parts),
        }
    }
}

/// How a body is split never changes what it holds.
pub fn multipart(input: &[u8]) {
    if let Some((&chunk, body)) = input.split_first() {
        assert_eq!(parts(body, usize::from(chunk % 16) + 1), parts(body, usize::MAX));
    }
}

/// Whatever is taken from a header can be sent back in one, and no range leaves the file.
pub fn header_fields(input: &[u8]) {
    let text = formats::text::utf8_or_latin1(input);
    let name = file_name::from_disposition(&Parameterised::parse(&text));
    assert!(
        name.as_ref()
            .is_none_or(|name| name.len() <= 255 && !name.contains(['/', '\\']) && !name.contains(char::is_control))
    );
    assert!(HeaderValue::try_from(file_name::attachment(name.as_deref())).is_ok());
    assert!(media_type(&text).is_none_or(|kind| HeaderValue::try_from(kind).is_ok()));
    for size in [0, 1, 500, u64::MAX >> 1] {
        let spans = ranges::select(&text, size).ok().flatten().unwrap_or_default();
        assert!(spans.iter().all(|span| span.start < span.end && span.end <= size));
        assert!(spans.iter().map(|span| span.end - span.start).sum::<u64>() <= size);
    }
    let _ = (
        ranges::parse_content_range(&text),
        tus::parse_metadata(&text),
        text.parse::<Timestamp>().map(Timestamp::http_date),
    );
    if let Ok(value) = HeaderValue::from_bytes(input) {
        let names = ["content-digest", "if-match", "if-none-match", "if-range", "if-modified-since"];
        let headers: HeaderMap = names.into_iter().map(|name| (name.parse().unwrap(), value.clone())).collect();
        let validators = formats::conditions::Validators { etag: b"\"a\"", modified_at: Timestamp::MAX };
        let _ = (
            digest::Digests::claimed(&headers),
            validators.require(&headers),
            validators.not_modified(&headers),
            validators.range_applies(&headers),
        );
    }
}

/// What is read from mcdata-info survives being written for the recipients.
pub fn xml(input: &[u8]) {
    let _ = (
        policy_documents::groups(input),
        policy_documents::user_profile(input, u64::MAX),
        policy_documents::service_config(input),
    );
    if let Ok(info) = McdataInfo::parse(input, None) {
        let again = McdataInfo::parse(info.to_xml().as_bytes(), None).unwrap();
        assert_eq!(
            (again.calling_user, again.request_uri, again.marks),
            (info.calling_user, info.request_uri, info.marks)
        );
    }
}

/// What counts as a partner's URL begins with it, and an ID has one spelling.
pub fn urls(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let base: BaseUrl = "http://a/f".parse().unwrap();
    for text in [text.into(), format!("/mcdata/files/http://a/f{text}")] {
        if let Some(url) = prepended::innermost(&text).filter(|url| base.relative(url).is_some()) {
            let decoded = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
            assert!(
                url.as_str().starts_with("http://a/f/") && !decoded.split(['/', '\\']).any(|segment| segment == "..")
            );
        }
    }
    if let Ok(id) = text.parse::<McdataId>() {
        assert_eq!(id.as_str().parse(), Ok(id.clone()));
    }
}

/// What decodes can be relayed.
pub fn fd_messages(input: &[u8]) {
    match fd::Message::decode(input) {
        Ok(message) => assert_eq!(fd::Message::decode(&message.encode().unwrap()), Ok(message)),
        Err(error) => assert!(error.offset <= input.len()),
    }
    let metadata = fd::Metadata::parse(input);
    let again = fd::Metadata::parse(metadata.to_string().as_bytes());
    assert_eq!((again.name, again.size, again.sha256), (metadata.name, metadata.size, metadata.sha256));
}

/// The first piece of the input says how the stream is split, and each four after it are one request's bytes.
pub fn sip_stream(input: &[u8]) {
    let pieces: Vec<Vec<u8>> = input.split(|&octet| octet == 0xff).map(Vec::from).collect();
    let request = |[before_identity, before_length, last, body]: [Vec<u8>; 4]| sip_property::UserBytes {
        before_identity,
        before_length,
        last,
        body,
    };
    let requests: Vec<_> = pieces[1..].as_chunks().0.iter().cloned().map(request).collect();
    sip_property::check(&requests, &pieces[0]);
    assert_eq!(sip_property::read(input, &pieces[0]), sip_property::read(input, &[]));
}

/// The library survives what it is handed, a refusal is one message, and bodies survive being sent on.
pub fn sip(input: &[u8]) {
    let peer = ([127, 0, 0, 1], 5060).into();
    let usable = |frame| frames::message(frame, peer);
    let refused = sip_framing::datagram(input).and_then(|frame| frame.map(usable).transpose()).err();
    if let Some((answer, _)) = refused.and_then(|refused| frames::refusal(&refused, peer)) {
        assert_eq!(sip_property::read(&answer, &[]).0.len(), 1);
    }
    if let Ok(bodies) = Bodies::parse("multipart/mixed;boundary=b", input) {
        let user = "sip:a@b".parse().unwrap();
        let message = bodies.clone().into_message(&user, &user);
        if let Ok(again) = Bodies::parse(&message.content_type, &message.body) {
            assert_eq!(
                (again.targets, again.mikey, again.signalling.len()),
                (bodies.targets, bodies.mikey, bodies.signalling.len())
            );
        }
    }
}

fn msrp_events(input: &[u8], piece: usize) -> (Vec<msrp::Event>, Vec<u8>, bool) {
    let (mut parser, mut events, mut data) = (msrp::Parser::default(), Vec::new(), Vec::new());
    for piece in input.chunks(piece) {
        parser.input.extend_from_slice(piece);
        loop {
            match parser.next_event() {
                Ok(Some(msrp::Event::Data(bytes))) => data.extend(bytes),
                Ok(Some(event)) => events.push(event),
                Ok(None) => break,
                Err(_) => return (events, data, false),
            }
        }
    }
    (events, data, true)
}

/// A stream reads the same at any split, an answer is one frame, and any bytes pass as a body.
pub fn msrp(input: &[u8]) {
    let whole = msrp_events(input, usize::MAX);
    assert_eq!(whole, msrp_events(input, 1 + input.len() % 7));
    for event in whole.0 {
        let msrp::Event::Head(head) = event else { continue };
        let _ = (head.session(), msrp::ByteRange::of(&head));
        if let Some(response) = head.response(413, "no") {
            assert_eq!(msrp_events(&response.frame(None, msrp::Flag::Last), 5).0.len(), 2);
        }
    }
    let head = msrp::Head::new("t7a1".into(), msrp::Start::Request("SEND".into()), "a", "b");
    if head.can_carry(input) {
        assert_eq!(msrp_events(&head.frame(Some(input), msrp::Flag::More), 11).1, input);
    }
}

/// What we offer on, and what we answer, says the same of the file.
pub fn sdp(input: &[u8]) {
    let Ok(offer) = sdp::Description::parse(input) else { return };
    let own = msrp::Uri::new("[::1]", 1, "s".into());
    for ours in [offer.file.offer(&own, "1".into()), offer.answer(&own, sdp::Setup::Passive)] {
        let again = sdp::Description::parse(ours.as_bytes()).unwrap();
        assert_eq!((again.path, &again.file.hashes), (vec![own.clone()], &offer.file.hashes));
    }
}

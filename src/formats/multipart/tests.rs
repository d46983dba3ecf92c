use proptest::prelude::*;

use super::*;

type Parts = Vec<(Option<String>, Vec<u8>)>;

fn parse<'a>(mut chunks: impl Iterator<Item = &'a [u8]>) -> Result<Parts, Code> {
    let mut parser = Parser::new(&Parameterised::parse("multipart/mixed; boundary=\"b 1\""), MAX_PARTS).unwrap();
    let mut parts = Parts::new();
    loop {
        match parser.next_event().map_err(|error| error.code)? {
            None => parser.feed(chunks.next().map(Bytes::copy_from_slice)),
            Some(Event::Part(headers)) => {
                parts.push((headers.get("x").map(|x| x.to_str().unwrap().into()), Vec::new()))
            }
            Some(Event::Data(data)) => parts.last_mut().unwrap().1.extend(data),
            Some(Event::End) => return Ok(parts),
        }
    }
}

/// Content made of the pieces most likely to be mistaken for a delimiter.
fn content() -> impl Strategy<Value = Vec<u8>> {
    let pieces =
        ["\r", "\n", "\r\n", "-", "--", "x", "\0", "\r\n--b", "\r\n--b 1x", "\n--b 1-x", "\r\n--b 1--x", "x--b 1\r\n"];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..8).prop_map(|pieces| pieces.concat().into_bytes())
}

fn body(parts: &Parts, eol: &str, preamble: &str, epilogue: &str) -> Vec<u8> {
    let mut body = preamble.as_bytes().to_vec();
    for (header, content) in parts {
        let header = header.as_ref().map(|value| format!("X:{eol} {value}{eol}")).unwrap_or_default();
        body.extend(format!("--b 1 {eol}{header}{eol}").bytes().chain(content.iter().copied()).chain(eol.bytes()));
    }
    body.extend(format!("--b 1--{epilogue}").bytes());
    body
}

fn parts() -> impl Strategy<Value = Parts> {
    prop::collection::vec((prop::option::of("[a-z]{1,4}"), content()), 1..4)
}

proptest! {
    #![proptest_config(crate::formats::seeded())]

    #[test]
    fn every_split_gives_the_same_parts(
        parts in parts(),
        eol in prop::sample::select(vec!["\r\n", "\n"]),
        preamble in prop::sample::select(vec!["", "\r\n", "a preamble\r\n"]),
        epilogue in prop::sample::select(vec!["", "\r\n", "\nan epilogue"]),
    ) {
        let body = body(&parts, eol, preamble, epilogue);
        for split in 0..=body.len() {
            let (first, second) = body.split_at(split);
            prop_assert_eq!(&parse([first, second].into_iter()).unwrap(), &parts, "split at {}", split);
        }
        prop_assert_eq!(parse(body.chunks(1)).unwrap(), parts);
    }

    #[test]
    fn a_body_cut_anywhere_is_an_error(parts in parts()) {
        let body = body(&parts, "\r\n", "", "");
        for cut in (0..body.len()).filter(|&cut| !body[..cut].ends_with(b"--b 1--")) {
            prop_assert!(parse([&body[..cut]].into_iter()).is_err(), "cut at {}", cut);
        }
    }
}

#[test]
fn an_empty_part_may_share_its_blank_line_with_the_delimiter() {
    let parts = parse(b"--b 1\r\nX: y\r\n\r\n--b 1--".chunks(1)).unwrap();
    assert_eq!(parts, [(Some("y".into()), vec![])]);
}

#[test]
fn limits_are_enforced() {
    let many = body(&vec![(None, vec![]); MAX_PARTS + 1], "\r\n", "", "");
    assert_eq!(parse(many.chunks(7)), Err(Code::InvalidMultipart));
    let long = body(&vec![(Some("x".repeat(MAX_HEADER_BYTES)), vec![])], "\r\n", "", "");
    assert_eq!(parse(long.chunks(512)), Err(Code::InvalidMultipart));
}

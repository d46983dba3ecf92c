use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;

use super::*;

const IDS: &str = "11111111111111111111111111111111 22222222222222222222222222222222";

fn octets(spaced_hex: &str) -> Vec<u8> {
    hex::decode(spaced_hex.replace("IDS", IDS).replace([' ', '\n'], "")).unwrap()
}

fn ids() -> (Uuid, Uuid) {
    (Uuid::from_bytes([0x11; 16]), Uuid::from_bytes([0x22; 16]))
}

/// The octets are written out from the tables of clause 15, not by the encoder.
#[test]
fn each_message_matches_its_table() {
    let (conversation, message) = ids();
    let request = SignallingPayload {
        in_reply_to: Some(Uuid::from_bytes([0x33; 16])),
        application_id: Some(7),
        disposition_requested: true,
        mandatory_download: true,
        payloads: vec![Payload::file_url("url")],
        metadata: Some(b"size:5".into()),
        extended_application_id: Some(ExtendedApplicationId::Uri("a:b".into())),
        user_location: Some(vec![1, 2]),
        sender_id: Some("me".into()),
        application_metadata: Some(vec![0xff]),
        ..SignallingPayload::new(0x01_0203_0405, conversation, message)
    };
    let media_plane =
        SignallingPayload { mandatory_download: true, ..SignallingPayload::new(1, conversation, message) };
    let report = Notification {
        sender_id: Some("me".into()),
        application_id: Some(0),
        ..Notification::new(DispositionType::Completed, 1, conversation, message)
    };
    let notice = NetworkNotification {
        extended_application_id: Some(ExtendedApplicationId::Text("x".into())),
        ..NetworkNotification::new(NetworkNotificationType::Deleted, 1, conversation, message)
    };
    let termination = HttpTermination {
        extension_response: Some(ExtensionResponse::Rejected),
        release_response: Some(ReleaseResponse::Success),
        payloads: vec![Payload::file_url("u")],
        ..HttpTermination::new(TerminationType::Response, conversation, message)
    };
    for (message, expected) in [
        (
            Message::SignallingPayload(request),
            "02 0102030405 IDS 21 33333333333333333333333333333333 2207 91 a1 78 0004 04 75726c 79 0006 73697a653a35
             7d 0004 02 613a62 7e 0002 0102 51 0002 6d65 53 0001 ff",
        ),
        (Message::SignallingPayload(media_plane), "02 0000000001 IDS a1"),
        (Message::Notification(report), "06 03 0000000001 IDS 2200 51 0002 6d65"),
        (Message::NetworkNotification(notice), "09 02 0000000001 IDS 7d 0002 01 78"),
        (Message::HttpTermination(termination), "0d IDS 02 c2 d1 78 0002 04 75"),
    ] {
        assert_eq!(message.encode().unwrap(), octets(expected));
        assert_eq!(Message::decode(&octets(expected)).unwrap(), message);
    }
}

#[test]
fn unknown_elements_are_skipped_and_relayed() {
    let decoded =
        Message::decode(&octets("02 0000000001 IDS f3 7f 0001 91 30 01 91 78 0002 01 61 78 0001 04 2201 2202"))
            .unwrap();
    assert_eq!(
        decoded.encode().unwrap(),
        octets("02 0000000001 IDS 2201 78 0002 01 61 78 0001 04 f3 7f 0001 91 30 01 91")
    );
}

#[test]
fn a_fault_is_named_with_its_offset() {
    for (hex, expected) in [
        ("", "at offset 0: the message ends inside its Message type"),
        ("01", "at offset 0: 0x01 is not the type of an FD message"),
        ("42 00", "at offset 0: the message is protected or authenticated, and cannot be read without its key"),
        ("02 0000000001 1111", "at offset 6: the message ends inside its Conversation ID"),
        ("02 0000000001 IDS 92", "at offset 38: the FD disposition request type has the reserved value 2"),
        ("02 0000000001 IDS 78 0005 04", "at offset 41: the message ends inside its Payload"),
        ("02 0000000001 IDS 78 0000", "at offset 41: the message ends inside its Payload content type"),
        ("02 0000000001 IDS 7d 0002 01 ff", "at offset 42: the Extended application ID is not UTF-8"),
        ("06 05", "at offset 1: the FD disposition notification type has the reserved value 5"),
        ("0d IDS 01 d3", "at offset 34: the Release response type has the reserved value 3"),
    ] {
        assert_eq!(Message::decode(&octets(hex)).unwrap_err().to_string(), expected);
    }
}

#[test]
fn what_does_not_fit_is_not_encoded() {
    let request = SignallingPayload::new(1, ids().0, ids().1);
    let with_url =
        |length| SignallingPayload { payloads: vec![Payload::file_url("x".repeat(length))], ..request.clone() };
    assert!(Message::SignallingPayload(with_url(65_534)).encode().is_ok());
    assert_eq!(Message::SignallingPayload(with_url(65_535)).encode().unwrap_err().field, "Payload");
    assert!(Message::SignallingPayload(SignallingPayload { date_time: 1 << 40, ..request }).encode().is_err());
}

#[test]
fn metadata_is_read_whatever_its_separators() {
    let expected = Metadata {
        name: Some("a size:1; 5%.jpg".into()),
        size: Some(500),
        content_type: Some("image/jpeg".into()),
        available_until: Some(1_800_000_000),
        description: Some("north side, type: B".into()),
        ..Metadata::default()
    };
    let items = [
        r#"name:"a size:1; 5%25.jpg""#,
        "size:500",
        "type:image/jpeg",
        "file-availability:Fri, 15 Jan 2027 09:00:00 +0100",
        "file-description:north side, type: B",
    ];
    for separator in ["\r\n", "\n", " ", ";", ", "] {
        for prefix in ["file-selector:", "", "FILE-SELECTOR: "] {
            assert_eq!(
                Metadata::parse(format!("{prefix}{}", items.join(separator)).as_bytes()),
                expected,
                "{separator:?} {prefix}"
            );
        }
    }
}

prop_compose! {
    fn request()(
        (date_time, conversation, message) in (0..1_u64 << 40, any::<u128>(), any::<u128>()),
        (in_reply_to, application_id, disposition_requested, mandatory_download) in any::<(Option<u128>, Option<u8>, bool, bool)>(),
        payloads in vec((1..=u8::MAX, vec(any::<u8>(), 0..300)), 0..3),
        (metadata, user_location, application_metadata) in any::<(Option<Vec<u8>>, Option<Vec<u8>>, Option<Vec<u8>>)>(),
        (extended, sender_id) in (of((any::<bool>(), ".{0,20}")), of(".{0,20}")),
    ) -> Message {
        Message::SignallingPayload(SignallingPayload {
            in_reply_to: in_reply_to.map(Uuid::from_u128),
            application_id, disposition_requested, mandatory_download, metadata, user_location, application_metadata, sender_id,
            payloads: payloads.into_iter().map(|(content_type, data)| Payload { content_type, data }).collect(),
            extended_application_id: extended.map(|(uri, id)| if uri { ExtendedApplicationId::Uri(id) } else { ExtendedApplicationId::Text(id) }),
            ..SignallingPayload::new(date_time, Uuid::from_u128(conversation), Uuid::from_u128(message))
        })
    }
}

proptest! {
    #![proptest_config(crate::formats::seeded())]

    #[test]
    fn any_request_survives_the_wire_and_no_cut_of_it_passes_for_it(message in request()) {
        let encoded = message.encode().unwrap();
        prop_assert_eq!(&Message::decode(&encoded).unwrap(), &message);
        for cut in 0..encoded.len() {
            match Message::decode(&encoded[..cut]) {
                Ok(shorter) => prop_assert_ne!(&shorter, &message),
                Err(error) => prop_assert!(error.offset <= cut),
            }
        }
    }

    #[test]
    fn whatever_decodes_encodes_to_the_same_message(
        head in prop::sample::select(vec!["02 0000000001 IDS", "06 04 0000000001 IDS", "09 01 0000000001 IDS", "0d IDS 07"]),
        elements in vec(prop::sample::select(vec!["2205", "91", "a1", "c1", "d2", "e7", "78 0002 04 61", "79 0000", "7d 0002 02 61", "51 0001 61", "31 01 00"]), 0..6),
    ) {
        let message = Message::decode(&octets(&format!("{head} {}", elements.join(" ")))).unwrap();
        prop_assert_eq!(Message::decode(&message.encode().unwrap()).unwrap(), message);
    }

    #[test]
    fn any_metadata_survives_being_written(
        (name, content_type, description) in (of("(?s).{0,30}"), of("[a-z]{1,8}/[a-z+.]{1,8}"), of("[a-z\"][a-z :;\"]{0,20}[a-z]")),
        (size, sha256) in any::<(Option<u64>, Option<[u8; 32]>)>(),
        (date, available_until) in (of(0..200_000_000_000_u64), of(0..200_000_000_000_u64)),
    ) {
        let metadata = Metadata { name, size, content_type, sha256, date, available_until, description };
        prop_assert_eq!(Metadata::parse(metadata.to_string().as_bytes()), metadata);
    }
}

#[test]
fn a_media_type_cannot_add_an_item_to_metadata() {
    for kind in ["size:5", "a/b,size:5", "a/b\"\"size:5", "a/b size:5"] {
        let metadata = Metadata { content_type: Some(kind.into()), ..Metadata::default() };
        assert_eq!(Metadata::parse(metadata.to_string().as_bytes()).size, None, "{kind}");
    }
}

#[test]
fn metadata_is_read_with_any_separator_or_none() {
    let date = "Mon, 18 Jan 2027 08:00:00 +0000";
    let hash = format!("hash:sha-256:{}", ["ED"; 32].join(":"));
    let (created, until) = (format!("file-date:creation:\"{date}\""), format!("file-availability:{date}"));
    let orders = [
        [
            "file-selector:",
            "name:\"size:1.jpg\"",
            "size:1234",
            "type:image/jpeg",
            &hash,
            &created,
            &until,
            "file-description:North",
        ],
        [
            "file-description:North ",
            "file-selector:",
            &hash,
            "type:image/jpeg",
            "name:\"size:1.jpg\"",
            "size:1234",
            &until,
            &created,
        ],
    ];
    let expected = Metadata {
        name: Some("size:1.jpg".into()),
        size: Some(1234),
        content_type: Some("image/jpeg".into()),
        sha256: Some([0xed; 32]),
        date: Some(1_800_259_200),
        available_until: Some(1_800_259_200),
        description: Some("North".into()),
    };
    for text in orders.iter().flat_map(|items| ["", " ", "\r\n"].map(|separator| items.join(separator))) {
        assert_eq!(Metadata::parse(text.as_bytes()), expected, "{text}");
        assert!(!Metadata::has_unreadable_availability(text.as_bytes()), "{text}");
    }
}

#[test]
fn a_communication_release_has_the_octets_of_its_table() {
    let mut intent = CommunicationRelease::new(CommReleaseType::IntentToRelease);
    intent.asks_remaining_data = true;
    let mut refusal = CommunicationRelease::new(CommReleaseType::ExtensionResponse);
    refusal.extension_response = Some(ExtensionResponse::Rejected);
    let request = CommunicationRelease::new(CommReleaseType::AuthorisedUserRequest);
    for (message, octets) in [(intent, &[0x0a, 1, 0xb1][..]), (refusal, &[0x0a, 3, 0xc2]), (request, &[0x0a, 4])] {
        let message = Message::CommunicationRelease(message);
        assert_eq!(message.encode().unwrap(), octets);
        assert_eq!(Message::decode(octets), Ok(message));
    }
    for reserved in [&[0x0a, 5][..], &[0x0a, 1, 0xb2]] {
        assert!(matches!(Message::decode(reserved).unwrap_err().kind, DecodeErrorKind::Reserved(..)));
    }
}

#[test]
fn a_keyword_within_a_word_does_not_end_a_description() {
    for description in ["Profile-availability: on call", "Road profile-date: 3 May"] {
        let text = format!("size:1file-description:{description}");
        assert_eq!(Metadata::parse(text.as_bytes()).description.as_deref(), Some(description));
        assert!(!Metadata::has_unreadable_availability(text.as_bytes()), "{text}");
    }
}

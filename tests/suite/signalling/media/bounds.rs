//! A stream's length when it is protected, and the time that it may take.

use super::*;
use crate::standard::{TRANSMITS, profile};

const KEY: &str = "a=key-mgmt:mikey AWtleQ==\r\n";

#[tokio::test]
async fn a_protected_stream_may_be_somewhat_longer_than_its_file() {
    let by_default = group_document("sip:silent@a.example", &[]).replace("mcdata-protect-media", "owner");
    let keyed = group_document("sip:keyed@a.example", &[]).replace("protect-media>false", "protect-media>true");
    let setup = Setup::new().await.file("policy/groups/silent.xml", by_default).file("policy/groups/keyed.xml", keyed);
    let system = System::with_media_on(setup).await;
    system.core.let_ring(&["bob"]);
    let file = content(8000);
    for (n, (group, key, first_octet, length, verdict)) in (1..).zip([
        (None, KEY, 0, 8051, "200 OK"),
        (Some("keyed"), "", 0, 8051, "200 OK"),
        (Some("silent"), "", 0x43, 8051, "200 OK"),
        (Some("silent"), "", 0, 8051, "413 the file is larger than was offered"),
        (Some(CREW), "", 0x43, 8051, "413 the total in Byte-Range is not the file's size"),
        (None, KEY, 0x43, 14_000, "413 the file is larger than was offered"),
        (None, KEY, 0x43, 7999, "413 the file is smaller than was offered"),
    ]) {
        let stream = [&[first_octet][..], &content(14_000)].concat();
        let (params, targets) =
            group.map_or((ONE_TO_ONE_FD.into(), Some(&["bob"][..])), |group| (group_fd(group), None));
        let call = system.call_with("alice", &params, targets, n, &(offer_of(&file) + key), "").await;
        let mut bob = system.accept("bob", n).await;
        let (mut alice, url) = call.connect().await;
        alice.send(&format!("Byte-Range: 1-{length}/{length}\r\n"), Some(&stream[..length]), '$').await;
        assert_eq!(alice.verdict().await, verdict, "{n}");
        if verdict == "200 OK" {
            assert!(bob.receive(ALL).await == Some('$') && bob.received == stream[..length]);
            assert!(system.app.get("bob", &url).expect_bytes(200).await == stream[..length]);
        }
    }
    let call = system.call("dave", 19, &(offer_of(b"hello") + KEY)).await;
    let verdict = call.connect().await.0.chunk(b"jello", 0..5, '$').await;
    assert_eq!(verdict, "413 the file does not match the hash in its offer", "at its own length it is the file itself");
}

#[tokio::test]
async fn a_stream_is_cut_at_the_time_limit_of_the_profile_or_the_group() {
    let one_to_one = "<Common><TxRxControl><MaxTime1To1>PT0.3S</MaxTime1To1></TxRxControl></Common>";
    let as_member = "<gi:mcdata-max-time-in-single-request>PT0.3S</gi:mcdata-max-time-in-single-request></entry>";
    let setup = Setup::new()
        .await
        .file("policy/users/alice.xml", profile("alice", one_to_one, TRANSMITS))
        .file("policy/groups/brief.xml", group_document("sip:brief@a.example", &[]).replace("</entry>", as_member));
    let system = System::with_media_on(setup).await;
    for (n, params, targets) in [(1, ONE_TO_ONE_FD.into(), Some(&["bob"][..])), (2, group_fd("brief"), None)] {
        let call = system.call_with("alice", &params, targets, n, &offer_of(b"hello"), "").await;
        let (mut alice, _) = call.connect().await;
        alice.chunk(b"hello", 0..3, '+').await;
        assert!(call.bye().await.header("reason").unwrap().contains("time limit"));
    }
    system.app.backends.assert_empty().await;
}

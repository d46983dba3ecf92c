//! File distribution over the media plane.

mod answers;
mod bounds;
mod connections;
mod dialogs;
mod failures;
mod handsets;
mod priority;
mod release;
mod upgrades;

use self::handsets::*;
use super::*;
use crate::custody::audited;

const ALL: usize = usize::MAX;

#[tokio::test]
async fn one_gets_the_file_as_it_arrives_one_declines_and_those_who_defer_or_are_absent_get_a_request() {
    let (mut system, bytes) = (System::with_media("sip.tdc1 = '100ms'\n[audit]").await, content(90_000));
    system.app.write("policy/groups/crew.xml", group_document(CREW, &["carol", "dave", "erin"]));
    system.app.crash_and_restart().await;
    system.core.let_ring(&["bob", "carol", "dave"]);
    let params = group_fd(CREW) + "<anyExt><user-requested-priority>7</user-requested-priority></anyExt>";
    let offer =
        offer_of(&bytes) + "a=file-description:North side\r\na=key-mgmt:mikey AWtleQ==\r\na=file-transfer-id:x1\r\n";
    let call = system.call_with("alice", &params, None, 1, &offer, "").await;

    let invite = system.invitation("bob", 1).await;
    assert_eq!(
        (invite.header("p-asserted-identity"), invite.header("referred-by")),
        (Some("<sip:fd@a.example>"), Some("<sip:alice@a.example>"))
    );
    assert!(invite.header("contact").unwrap().ends_with(";isfocus"));
    assert_eq!(
        (invite.signalling(), invite.info("user-requested-priority").unwrap()),
        (vec![request(1, &[TELL_ME])], "7".into())
    );
    let theirs = String::from_utf8(invite.parts("application/sdp").remove(0)).unwrap();
    assert!(offer.lines().skip(7).take(5).all(|line| theirs.contains(line)) && !theirs.contains("k3j9"), "{theirs}");
    for (who, warning) in
        [("carol", "110 user declined the call invitation"), ("dave", "231 user deferred the call invitation")]
    {
        system
            .respond(&system.invitation(who, 1).await, 480, who, &format!("Warning: 399 ue \"{warning}\"\r\n"), "")
            .await;
    }
    assert!(call.responses("1 INVITE").is_empty());
    let mut bob = system.accept("bob", 1).await;
    let (mut alice, url) = call.connect().await;
    let answer = call.response("1 INVITE").await;
    assert!(
        ["a=recvonly", "a=setup:passive", "a=file-transfer-id:x1"]
            .iter()
            .all(|line| String::from_utf8_lossy(&answer.body).contains(line))
    );
    assert_eq!(answer.verdict(), "200");

    alice.send("", None, '$').await;
    assert_eq!((alice.verdict().await, alice.chunk(&bytes, 0..50_000, '+').await), ("200 OK".into(), "200 OK".into()));
    assert_eq!(bob.receive(49_999).await, Some('+'));
    system.app.get("alice", &url).expect(404).await;
    assert_eq!(alice.chunk(&bytes, 40_000..90_000, '$').await, "200 OK", "a chunk may overlap");
    call.send("2 BYE", "").await;
    assert_eq!(call.response("2 BYE").await.verdict(), "200");
    assert!(bob.receive(ALL).await == Some('$') && bob.received == bytes);
    assert_eq!(system.bye_for("bob", 1).await, None);

    assert_eq!(system.got(REQUEST, 1).await, ["dave", "erin"]);
    let later = system.core.wait_for("erin", REQUEST).await;
    let text = String::from_utf8_lossy(&later.signalling()[0]).into_owned();
    assert!([&url, "name:\"plan b.pdf\" size:90000", "North side"].iter().all(|part| text.contains(*part)), "{text}");
    assert_eq!(
        (later.parts("application/mikey"), later.parts("application/sdp").len()),
        (vec![b"\x01key".to_vec()], 0)
    );
    let states: Vec<Value> =
        system.record(1).await["recipients"].as_array().unwrap().iter().map(|one| one["state"].clone()).collect();
    assert_eq!(states, ["completed", "rejected", "deferred", "pending"]);
    let file = url.rsplit('/').next().unwrap();
    for (who, action) in [("alice", "upload"), ("bob", "download")] {
        audited(
            &system.app,
            json!({ "actor": id(who), "action": action, "component": "msrp", "subject": file, "outcome": "done" }),
        )
        .await;
    }
    audited(&system.app, json!({ "actor": id("alice"), "action": "distribute", "file": file })).await;
    system.app.crash_and_restart().await;
    assert!(system.app.get("erin", &url).expect_bytes(200).await == bytes);
    system.app.get("sam", &url).expect(403).await;
}

#[tokio::test]
async fn a_file_may_be_empty_of_unknown_size_or_hashed_by_sha_1() {
    let system = System::with_media("").await;
    system.core.let_ring(&["bob"]);
    let by_sha_1 = sdp("a=file-selector:hash:SHA-1:aa:f4:c6:1d:dc:c5:e8:a2:da:be:de:0f:3b:48:2c:d9:ae:a9:43:4d\r\n")
        .replace("\r\n", "\n");
    for (n, bytes, offer) in [
        (1, &b""[..], offer_of(b"")),
        (2, b"hello", by_sha_1),
        (3, b"x\r\n-------t0002$\r\n", sdp("")),
        (4, b"", sdp("")),
    ] {
        let call = system.call("bob", n, &offer).await;
        let mut bob = system.accept("bob", n).await;
        let (mut alice, url) = call.connect().await;
        alice.send("Success-Report: yes\r\nFailure-Report: partial\r\n", Some(bytes), '$').await;
        let report = alice.frame().await.unwrap().0;
        assert_eq!(
            (report.header("status"), report.header("byte-range")),
            (Some("000 200 OK"), Some(&*format!("1-{0}/{0}", bytes.len())))
        );
        assert!(bob.receive(ALL).await == Some('$') && bob.received == bytes);
        assert_eq!(system.app.get("bob", &url).expect_bytes(200).await, bytes);
    }
}

#[tokio::test]
async fn for_an_absent_recipient_the_file_is_stored_and_for_chosen_members_it_is_theirs_alone() {
    let system = System::with_media("").await;
    let call = system.call_with("alice", &group_fd(CREW), Some(&["carol"]), 1, &offer_of(b"hello"), "").await;
    assert_eq!(call.response("1 INVITE").await.verdict(), "200 232 communication is stored for later delivery");
    let (mut alice, url) = call.connect().await;
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(system.got(REQUEST, 1).await, ["carol"]);
    assert_eq!((system.app.get("carol", &url).status().await, system.app.get("bob", &url).status().await), (200, 403));
}

#[tokio::test]
async fn each_refusal_has_its_warning_and_leaves_nothing() {
    let system = System::with_media("limits.user_quota = 80000").await;
    system.put_users("/v1/aliases/sip:medic@a.example", &["carol"]).await;
    let of_size = |size: usize| sdp(&format!("a=file-selector:size:{size}\r\n"));
    let (crew, to_alias) = (
        group_fd(CREW),
        format!("{ONE_TO_ONE_FD}<anyExt><call-to-functional-alias-ind>true</call-to-functional-alias-ind></anyExt>"),
    );
    for (from, params, target, offer, verdict) in [
        ("alice", &*crew, None, "hello".into(), "488 the SDP cannot be read"),
        ("alice", &crew, None, sdp("").replace("msrp://", "http://"), "488 http://ue"),
        ("alice", &crew, None, sdp("").replace("TCP/MSRP", "RTP/AVP"), "488 the SDP has no TCP/MSRP"),
        ("alice", &crew, None, sdp("m=au\x02dio 1 RTP/AVP 0\r\n"), "488 an m= line"),
        ("alice", &crew, None, sdp("m=audio 1 RTP/AVP \r\na=x\r\n"), "488 an m= line"),
        ("alice", &crew, None, sdp("a=recvonly\r\n"), "488 the SDP offers to send nothing"),
        ("alice", &crew, None, sdp("a=file-selector:size:5k\r\n"), "488 the size"),
        ("alice", &crew, None, sdp("a=file-selector:hash:sha-256:2C:F2\r\n"), "488 the hash"),
        ("alice", &crew, None, sdp("a=file-range:10-20\r\n"), "488 a file-range"),
        ("alice", &crew, None, sdp("a=setup:passive\r\n"), "488 the offer is passive"),
        (
            "alice",
            ONE_TO_ONE_FD,
            Some(&["bob"][..]),
            of_size(3 * MIB),
            "403 220 user not authorised for FD communications due to file size",
        ),
        ("alice", &crew, None, of_size(MIB), "403 219 "),
        ("bob", &crew, None, of_size(60_000), "403 208 "),
        ("alice", &crew, None, of_size(90_000), "403 the file does not fit in your quota"),
        ("sam", &crew, None, of_size(1), "403 116 "),
        ("alice", ONE_TO_ONE_FD, None, of_size(1), "403 205 "),
        ("alice", &to_alias, Some(&["medic"]), of_size(1), "300"),
    ] {
        let got = system.call_with(from, params, target, 1, &offer, "").await.response("1 INVITE").await.verdict();
        assert!(got.starts_with(verdict), "{got} is not {verdict}");
    }
    assert!(system.core.logged(&["INVITE sip:"]).is_empty());

    system.core.let_ring(&["bob"]);
    let call = system.call("bob", 2, &of_size(1)).await;
    system.respond(&system.invitation("bob", 2).await, 603, "bob", "", "").await;
    assert_eq!(call.response("1 INVITE").await.verdict(), "480 110 user declined the call invitation");
    system.app.backends.assert_empty().await;
}

#[tokio::test]
#[ignore = "needs clamd"]
async fn with_scanning_no_byte_leaves_before_the_verdict() {
    let clamd = crate::support::clamd::Clamd::start("").await;
    let system = System::with_media(&clamd.by_tcp()).await;
    system.core.let_ring(&["bob"]);
    let infected = [&content(5000)[..], crate::support::clamd::MARKER].concat();
    for (n, bytes, verdict, flag) in
        [(1, &infected, "413 the malware scanner found", '#'), (2, &content(6000), "200", '$')]
    {
        let call = system.call("bob", n, &offer_of(bytes)).await;
        let mut bob = system.accept("bob", n).await;
        let (mut alice, _) = call.connect().await;
        alice.chunk(bytes, 0..4000, '+').await;
        pause(0.3).await;
        assert!(alice.chunk(bytes, 4000..bytes.len(), '$').await.starts_with(verdict));
        assert_eq!((bob.receive(ALL).await, bob.received.len()), (Some(flag), if n == 1 { 0 } else { 6000 }));
    }
}

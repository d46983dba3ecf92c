//! Changing the priority of a session by re-INVITE.

use super::priority::{forbidding, marks, marks_of, state_of_crew, with_profiles};
use super::*;
use crate::custody::suspend;

/// The fields and the body of a re-INVITE with these marks.
fn change(words: &str) -> (String, Vec<u8>) {
    let (offer, xml) =
        (sdp(""), info(&format!("<user-requested-priority>7</user-requested-priority>{}", marks(words))));
    let body = multipart(&[("Content-Type: application/sdp\r\n", offer.as_bytes()), (INFO_PART, xml.as_bytes())]);
    (format!("Content-Type: {MIXED}\r\n"), body)
}

impl Call<'_> {
    async fn change_to(&self, sequence: u8, words: &str) -> Seen {
        let (fields, body) = change(words);
        let answer = self.ask(&format!("{sequence} INVITE"), &fields, &body).await;
        self.send(&format!("{sequence} ACK"), "").await;
        answer
    }
}

/// Alice is connected and bob has accepted. The test answers whatever else they get.
async fn answered_by_hand<'a>(system: &'a System, to: &str, words: &str) -> (Call<'a>, [Msrp; 2]) {
    system.core.let_ring(&["bob", "sip:bob@ue.a.example", "sip:alice@ue.a.example"]);
    let call = system.call_marked("alice", to, 1, words, "").await;
    let bob = system.accept("bob", 1).await;
    let (alice, _) = call.connect().await;
    (call, [alice, bob])
}

#[tokio::test]
async fn an_upgrade_and_its_cancellation_are_passed_on_from_either_side() {
    let system = with_profiles(&[]).await;
    system.core.let_ring(&["bob", "sip:bob@ue.a.example", "sip:alice@ue.a.example"]);
    let call = system.call_marked("alice", "bob", 1, "", "").await;
    let mut bob = system.accept("bob", 1).await;
    let (mut alice, url) = call.connect().await;
    let passed_on = async |who, sequence: &str| {
        let change = system.request_for(who, sequence).await;
        assert!(!change.parts("application/sdp").is_empty());
        assert_eq!(change.info("user-requested-priority").as_deref(), Some("7"));
        system.respond(&change, 200, who, "", &sdp("")).await;
        system.request_for(who, &sequence.replace("INVITE", "ACK")).await;
        marks_of(&change)
    };

    assert_eq!(call.change_to(2, "emergency !alert").await.verdict(), "200");
    assert_eq!(passed_on("bob", "2 INVITE").await, "emergency !alert mcpttp.15");
    assert_eq!(call.change_to(3, "emergency !alert").await.verdict(), "200", "a refresh may repeat the marks");
    assert!(call.change_to(4, "emergency alert imminentperil").await.verdict().starts_with("403 150"));
    assert_eq!(call.change_to(5, "!emergency").await.verdict(), "200");
    assert_eq!(passed_on("bob", "3 INVITE").await, "!emergency mcpttp.4");

    let (fields, body) = change("emergency !alert");
    assert_eq!(system.ask_as("bob", 1, "7 INVITE", &fields, &body).await.verdict(), "200");
    assert_eq!(passed_on("alice", "1 INVITE").await, "emergency !alert mcpttp.15");
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(bob.receive(ALL).await, Some('$'));
    assert_eq!(header(&system.app.head("bob", &url).expect(200).await, "mcdata-emergency"), "true");
}

#[tokio::test]
async fn a_change_that_the_profile_forbids_is_refused_and_the_session_goes_on() {
    let system = with_profiles(&[
        ("alice", "", &forbidding("allow-emergency-private-call")),
        ("carol", "", &forbidding("allow-cancel-private-emergency-call")),
    ])
    .await;
    for (n, from, first, then, holding) in [
        (1, "alice", "", "emergency !alert", "!emergency !alert"),
        (2, "carol", "emergency", "!emergency", "emergency !alert"),
    ] {
        let call = system.call_marked(from, "bob", n, first, "").await;
        let (mut sender, _) = call.connect().await;
        let answer = call.change_to(2, then).await;
        assert_eq!((answer.second_word(), &*marks_of(&answer)), ("403", holding));
        assert_eq!(sender.chunk(b"hello", 0..5, '$').await, "200 OK");
    }
}

#[tokio::test]
async fn a_second_users_alert_and_an_emergency_after_a_cancellation_are_news() {
    let system = with_profiles(&[]).await;
    system.core.let_ring(&["bob"]);
    let call = system.call_marked("alice", CREW, 1, "emergency alert", "").await;
    let _bob = system.accept("bob", 1).await;
    let _alice = call.connect().await;
    let (fields, body) = change("emergency alert");
    assert_eq!(system.ask_as("bob", 1, "1 INVITE", &fields, &body).await.verdict(), "200");
    assert_eq!(system.request_for("alice", "1 INVITE").await.info("mcdata-calling-user-id"), Some(id("bob")));

    system.app.delete("server", &format!("/v1/groups/{CREW}/emergency")).expect(204).await;
    assert_eq!(system.ask_as("bob", 1, "2 INVITE", &fields, &body).await.verdict(), "200");
    assert_eq!(state_of_crew(&system).await, "emergency");
}

#[tokio::test]
async fn a_dialog_hears_its_peer_while_our_upgrade_is_unanswered_and_sends_a_crossed_one_again() {
    let system = with_profiles(&[]).await;
    system.core.let_ring(&["bob", "sip:bob@ue.a.example"]);
    let call = system.call_marked("alice", "bob", 1, "", "").await;
    let _bob = system.accept("bob", 1).await;
    let _alice = call.connect().await;
    call.change_to(2, "emergency !alert").await;
    let first = system.request_for("bob", "2 INVITE").await;
    assert_eq!(system.ask_as("bob", 1, "1 INVITE", "", b"").await.second_word(), "491");
    system.respond(&first, 491, "bob", "", "").await;
    assert_eq!(marks_of(&system.request_for("bob", "3 INVITE").await), "emergency !alert mcpttp.15");
    assert_eq!(system.ask_as("bob", 1, "2 BYE", "", b"").await.verdict(), "200");
}

#[tokio::test]
async fn the_other_partys_emergency_is_cancelled_by_the_marks_that_the_session_began_with() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "!emergency").await;
    let (fields, body) = change("emergency !alert");
    assert_eq!(system.ask_as("bob", 1, "1 INVITE", &fields, &body).await.verdict(), "200");
    system.respond(&system.request_for("alice", "1 INVITE").await, 200, "alice", "", &sdp("")).await;
    system.request_for("alice", "1 ACK").await;
    assert_eq!(call.change_to(2, "!emergency").await.verdict(), "200");
    system.tell_as("bob", 1, "1 ACK", "", b"").await;
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "!emergency mcpttp.4");
}

#[tokio::test]
async fn whoever_misses_the_stream_gets_the_senders_alert_and_never_a_recipients() {
    for (asked, told) in [("emergency alert", "emergency alert mcpttp.15"), ("", "emergency !alert mcpttp.15")] {
        let system = with_profiles(&[]).await;
        let (_call, [mut alice, _bob]) = answered_by_hand(&system, CREW, asked).await;
        let (fields, body) = change("emergency alert");
        assert_eq!(system.ask_as("bob", 1, "1 INVITE", &fields, &body).await.verdict(), "200");
        assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
        let later = system.core.wait_for("carol", REQUEST).await;
        assert_eq!(marks_of(&later), told);
        let location = later.parts("application/vnd.3gpp.mcdata-location-info+xml");
        assert_eq!(location, Vec::from_iter((!asked.is_empty()).then_some(LOCATION)));
    }
}

#[tokio::test]
async fn a_recipient_who_is_suspended_while_the_sender_pauses_gets_no_alert_and_no_more_of_the_file() {
    for sends_more in [false, true] {
        let system = with_profiles(&[]).await;
        let (call, [mut alice, mut bob]) = answered_by_hand(&system, CREW, "").await;
        suspend(&system.app, &id("bob")).expect(204).await;
        assert_eq!(call.change_to(2, "emergency alert").await.verdict(), "200");
        if sends_more {
            assert_eq!(alice.chunk(b"hello", 0..3, '+').await, "200 OK");
        }
        bob.receive(ALL).await;
        assert!(system.bye_for("bob", 1).await.unwrap().contains("suspended"));
        assert!(bob.received.is_empty() && system.core.logged(&["INVITE sip:bob@ue."]).is_empty());
    }
}

#[tokio::test]
async fn an_upgrade_that_the_peers_bye_cuts_short_still_has_its_answer_acknowledged() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "").await;
    call.change_to(2, "emergency !alert").await;
    let upgrade = system.request_for("bob", "2 INVITE").await;
    assert_eq!(system.ask_as("bob", 1, "1 BYE", "", b"").await.verdict(), "200");
    system.respond(&upgrade, 487, "bob", "", "").await;
    assert_eq!(system.request_for("bob", "2 ACK").await.header("via"), upgrade.header("via"));
}

#[tokio::test]
async fn an_upgrade_is_taken_while_our_info_is_unanswered() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "").await;
    let release = format!("{}/release", distribution_path(1));
    system.app.post("server", &release).json(&json!({ "warn": true })).expect(202).await;
    system.request_for("alice", "1 INFO").await;
    assert_eq!(call.change_to(2, "emergency !alert").await.verdict(), "200");
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "emergency !alert mcpttp.15");
}

#[tokio::test]
async fn a_release_does_not_wait_for_the_answer_to_our_upgrade() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "").await;
    let (fields, body) = change("emergency !alert");
    system.ask_as("bob", 1, "1 INVITE", &fields, &body).await;
    let upgrade = system.request_for("alice", "1 INVITE").await;
    assert_eq!(call.ask("2 UPDATE", "", b"").await.verdict(), "200", "it has no offer that could cross ours");
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    let bye = call.bye().await;
    assert_eq!(bye.header("cseq"), Some("2 BYE"));
    system.respond(&upgrade, 200, "alice", "", &sdp("")).await;
    system.request_for("alice", "1 ACK").await;
}

#[tokio::test]
async fn a_leg_ends_when_its_handset_no_longer_knows_the_dialog() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "").await;
    call.change_to(2, "emergency !alert").await;
    system.respond(&system.request_for("bob", "2 INVITE").await, 481, "bob", "", "").await;
    assert!(system.bye_for("bob", 1).await.unwrap().contains("lost the dialog"));
}

#[tokio::test]
async fn an_upgrade_is_checked_and_passed_on_though_the_group_is_in_an_emergency_already() {
    let system = with_profiles(&[("bob", "", &forbidding("allow-emergency-group-call"))]).await;
    let message = request(9, &[&file_url(&system.upload(10).await)]);
    assert_eq!(system.send("alice", &(group_fd(CREW) + &marks("emergency")), None, &message).await, "202");
    let (call, _streams) = answered_by_hand(&system, CREW, "").await;
    let (fields, body) = change("emergency !alert");
    assert_eq!(system.ask_as("bob", 1, "1 INVITE", &fields, &body).await.second_word(), "403");
    assert!(call.change_to(2, "emergency imminentperil").await.verdict().starts_with("403 150"));
    assert_eq!(call.change_to(3, "imminentperil").await.verdict(), "200 149 SIP-INFO request pending");
    assert_eq!(call.change_to(4, "emergency !alert").await.verdict(), "200");
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "emergency !alert mcpttp.15");
}

#[tokio::test]
async fn an_alert_that_was_refused_is_refused_again() {
    let system = with_profiles(&[("alice", "", &forbidding("allow-activate-emergency-alert"))]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "emergency alert").await;
    system.request_for("alice", "1 INFO").await;
    assert_eq!(call.change_to(2, "emergency alert").await.verdict(), "200 149 SIP-INFO request pending");
}

#[tokio::test]
async fn a_groups_session_may_leave_its_emergency_once_the_group_has() {
    let system = with_profiles(&[]).await;
    let (call, [mut alice, _bob]) = answered_by_hand(&system, CREW, "emergency").await;
    assert_eq!(call.change_to(2, "!emergency").await.second_word(), "403");
    system.app.delete("server", &format!("/v1/groups/{CREW}/emergency")).expect(204).await;
    assert_eq!(call.change_to(3, "!emergency").await.verdict(), "200");
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "!emergency mcpttp.4");
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(marks_of(&system.core.wait_for("carol", REQUEST).await), "mcpttp.4");
}

#[tokio::test]
async fn the_answer_to_our_upgrade_may_move_the_handset() {
    let system = with_profiles(&[]).await;
    let (call, _streams) = answered_by_hand(&system, "bob", "").await;
    call.change_to(2, "emergency !alert").await;
    system.respond(&system.request_for("bob", "2 INVITE").await, 200, "moved", "", &sdp("")).await;
    system.request_for("moved", "2 ACK").await;
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    system.request_for("moved", "3 BYE").await;
}

#[tokio::test]
async fn our_answer_to_a_recipients_re_invite_has_chosen_its_role() {
    let system = with_profiles(&[]).await;
    let _session = answered_by_hand(&system, "bob", "").await;
    let (fields, body) = change("emergency !alert");
    let answer = String::from_utf8(system.ask_as("bob", 1, "1 INVITE", &fields, &body).await.body).unwrap();
    assert!(answer.contains("\r\na=setup:passive\r\n"), "{answer}");
    assert_eq!(answer.lines().nth(1).unwrap().split(' ').nth(2), Some("2"), "its version in {answer}");
}

#[tokio::test]
async fn a_session_that_only_shared_its_groups_emergency_falls_to_the_groups_present_state() {
    let system = with_profiles(&[]).await;
    let url = system.upload(10).await;
    let declare = async |n, words| {
        system.send("alice", &(group_fd(CREW) + &marks(words)), None, &request(n, &[&file_url(&url)])).await
    };
    assert_eq!(declare(8, "emergency").await, "202");
    let (call, _streams) = answered_by_hand(&system, CREW, "").await;
    let refusal = call.change_to(2, "!emergency").await;
    assert_eq!((refusal.second_word(), &*marks_of(&refusal)), ("403", "emergency"));
    system.app.delete("server", &format!("/v1/groups/{CREW}/emergency")).expect(204).await;
    assert_eq!(declare(9, "imminentperil").await, "202");
    assert_eq!(call.change_to(3, "!emergency !imminentperil").await.verdict(), "200");
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "!emergency imminentperil mcpttp.12");
}

#[tokio::test]
async fn the_false_mark_that_a_session_began_with_ends_an_emergency_that_its_group_has_left() {
    let system = with_profiles(&[]).await;
    let message = request(9, &[&file_url(&system.upload(10).await)]);
    assert_eq!(system.send("alice", &(group_fd(CREW) + &marks("emergency")), None, &message).await, "202");
    let (call, _streams) = answered_by_hand(&system, CREW, "!emergency").await;
    assert_eq!(call.change_to(2, "!emergency").await.verdict(), "200", "so far it is only a refresh");
    system.app.delete("server", &format!("/v1/groups/{CREW}/emergency")).expect(204).await;
    assert_eq!(call.change_to(3, "!emergency").await.verdict(), "200");
    assert_eq!(marks_of(&system.request_for("bob", "2 INVITE").await), "!emergency mcpttp.4");
}

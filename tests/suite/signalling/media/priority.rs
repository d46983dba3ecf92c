//! Emergencies, imminent peril and alerts.

use super::*;
use crate::standard::{SERVICE, TRANSMITS, profile};

const FIRE_SERVICE: &str =
    "<Common><MissionCriticalOrganization>Fire &amp; Rescue</MissionCriticalOrganization></Common>";

/// The elements for marks such as "emergency !alert", where `!` is false.
pub fn marks(words: &str) -> String {
    let element = |word: &str| format!("<{0}-ind>{1}</{0}-ind>", word.trim_start_matches('!'), !word.starts_with('!'));
    format!("<anyExt>{}</anyExt>", words.split_whitespace().map(element).collect::<String>())
}

/// The marks of a message, in those words, and its `Resource-Priority`.
pub fn marks_of(message: &Seen) -> String {
    let word =
        |name: &str| Some(format!("{}{name}", if message.info(&format!("{name}-ind"))? == "true" { "" } else { "!" }));
    let words = ["emergency", "imminentperil", "alert"].into_iter().filter_map(word);
    words.chain(message.header("resource-priority").map(Into::into)).collect::<Vec<_>>().join(" ")
}

pub fn forbidding(action: &str) -> String {
    format!("{TRANSMITS}<{action}>false</{action}>")
}

/// With the standard service configuration, which has the priorities mcpttp.15, mcpttp.12 and mcpttp.4.
pub async fn with_profiles(profiles: &[(&str, &str, &str)]) -> System {
    let setup = profiles.iter().fold(Setup::new().await, |setup, (who, inside, actions)| {
        setup.file(&format!("policy/users/{who}.xml"), profile(who, inside, actions))
    });
    let mut system = System::with_media_on(setup).await;
    system.app.write("policy/service-config.xml", SERVICE);
    system.app.crash_and_restart().await;
    system
}

impl System {
    pub async fn call_marked(&self, from: &str, to: &str, n: u8, words: &str, fields: &str) -> Call<'_> {
        let (params, targets) = if to == CREW { (group_fd(CREW), None) } else { (ONE_TO_ONE_FD.into(), Some([to])) };
        let targets = targets.as_ref().map(|targets| &targets[..]);
        self.call_with(from, &(params + &marks(words)), targets, n, &offer_of(b"hello"), fields).await
    }
}

#[tokio::test]
async fn an_emergency_invite_has_its_priority_and_an_alert_the_location_and_the_organisation() {
    let system = with_profiles(&[("alice", FIRE_SERVICE, TRANSMITS)]).await;
    let fields = "Require: resource-priority\r\nResource-Priority: mcpttp.15\r\n";
    for (n, asked, told) in [
        (1, "emergency", "emergency !alert mcpttp.15"),
        (2, "emergency !alert", "emergency !alert mcpttp.15"),
        (3, "emergency alert", "emergency alert mcpttp.15"),
    ] {
        let call = system.call_marked("alice", "bob", n, asked, fields).await;
        assert_eq!(call.response("1 INVITE").await.second_word(), "200");
        let invite = system.invitation("bob", n).await;
        assert_eq!(marks_of(&invite), told);
        assert_eq!(invite.info("mc-org").as_deref(), (n == 3).then_some("Fire & Rescue"));
        let location = invite.parts("application/vnd.3gpp.mcdata-location-info+xml");
        assert_eq!(location, Vec::from_iter((n == 3).then_some(LOCATION)));
    }
}

#[tokio::test]
async fn without_a_configured_priority_the_senders_own_is_repeated_for_an_emergency_alone() {
    let system = System::with_media("").await;
    for (n, asked, told) in [(1, "emergency", "emergency !alert ets.0, wps.0"), (2, "", "")] {
        system.call_marked("alice", "bob", n, asked, "Resource-Priority: ets.0,wps.0\r\n").await;
        assert_eq!(marks_of(&system.invitation("bob", n).await), told);
    }
}

#[tokio::test]
async fn an_alarm_is_refused_only_where_a_document_forbids_it_in_words() {
    let dedicated = "<anyExt><MCData-group-call><EmergencyCall><MCDataGroupInitiation><entry entry-info='DedicatedGroup'>
        <uri-entry>sip:engine-7@a.example</uri-entry></entry></MCDataGroupInitiation></EmergencyCall></MCData-group-call></anyExt>";
    let system = with_profiles(&[
        ("alice", "", &forbidding("allow-emergency-group-call")),
        ("bob", "", &forbidding("allow-emergency-private-call")),
        ("carol", "", &forbidding("allow-imminent-peril-call")),
        ("dave", dedicated, TRANSMITS),
    ])
    .await;
    let url = url_of(&system.app.post("server", "/").body("x").expect_json(201).await).to_owned();
    for (n, (from, to, asked, refusal)) in (1..).zip([
        ("alice", CREW, "emergency", "!emergency !alert"),
        ("bob", "carol", "emergency", "!emergency !alert"),
        ("carol", CREW, "imminentperil", "!imminentperil"),
        ("dave", CREW, "emergency", "!emergency !alert"),
    ]) {
        let answer = system.call_marked(from, to, n, asked, "").await.response("1 INVITE").await;
        assert_eq!((answer.second_word(), &*marks_of(&answer)), ("403", refusal), "{from}");
    }
    let by_message =
        system.send("alice", &(group_fd(CREW) + &marks("emergency")), None, &request(9, &[&file_url(&url)])).await;
    assert_eq!(by_message, "403 user not authorised to declare this emergency");
    let state = system.app.get("server", &format!("/v1/groups/{CREW}")).expect_json(200).await;
    assert_eq!(state["in_progress"], Value::Null);

    for (n, (from, to)) in (10..).zip([("alice", "bob"), ("bob", CREW), ("dave", "bob"), ("erin", "bob")]) {
        let answer = system.call_marked(from, to, n, "emergency", "").await.response("1 INVITE").await;
        assert_eq!(answer.second_word(), "200", "{from}");
    }
}

#[tokio::test]
async fn a_bad_mix_of_marks_and_an_unearned_resource_priority_are_refused() {
    let system = with_profiles(&[]).await;
    let mix = "403 150 invalid combinations of data received in MIME body";
    for (asked, priority, verdict) in [
        ("emergency alert imminentperil", "mcpttp.15", mix),
        ("emergency !imminentperil", "mcpttp.15", mix),
        ("imminentperil !alert", "mcpttp.12", mix),
        ("", "MCPTTP.12", "403 Resource-Priority"),
        ("imminentperil", "ets.0, mcpttp.15", "403 Resource-Priority"),
        ("!emergency !imminentperil", "mcpttp.4", "200"),
    ] {
        let call = system.call_marked("alice", CREW, 1, asked, &format!("Resource-Priority: {priority}\r\n")).await;
        let got = call.response("1 INVITE").await.verdict();
        assert!(got.starts_with(verdict), "{asked} at {priority}: {got}");
    }
}

#[tokio::test]
async fn every_invite_in_a_group_in_imminent_peril_says_so_until_an_emergency_ends_it() {
    let system = with_profiles(&[]).await;
    for (n, from, asked, told) in [
        (1, "alice", "imminentperil", "imminentperil mcpttp.12"),
        (2, "carol", "", "imminentperil mcpttp.12"),
        (3, "dave", "emergency", "emergency !imminentperil !alert mcpttp.15"),
        (4, "carol", "", "mcpttp.15"),
    ] {
        system.call_marked(from, CREW, n, asked, "").await;
        assert_eq!(marks_of(&system.invitation("bob", n).await), told, "{n}");
    }
}

#[tokio::test]
async fn a_forbidden_alert_is_left_out_of_an_emergency_and_its_sender_is_told() {
    let system = with_profiles(&[("alice", FIRE_SERVICE, &forbidding("allow-activate-emergency-alert"))]).await;
    system.core.let_ring(&["bob"]);
    let call = system.call_marked("alice", "bob", 1, "emergency alert", "").await;
    let _bob = system.accept("bob", 1).await;
    let invite = system.invitation("bob", 1).await;
    assert_eq!((&*marks_of(&invite), invite.info("mc-org")), ("emergency !alert mcpttp.15", None));
    assert_eq!(call.response("1 INVITE").await.verdict(), "200 149 SIP-INFO request pending");
    let _alice = call.connect().await;
    let absent = system.call_marked("alice", "carol", 2, "emergency alert", "").await.response("1 INVITE").await;
    assert!(absent.head.contains("\"232 ") && absent.head.contains("\"149 "), "{}", absent.head);
    let correction = system.request_for("alice", "1 INFO").await;
    assert_eq!(
        (correction.header("info-package"), &*marks_of(&correction)),
        (Some("g.3gpp.mcdata-info"), "emergency !alert")
    );
}

pub async fn state_of_crew(system: &System) -> Value {
    system.app.get("server", &format!("/v1/groups/{CREW}")).expect_json(200).await["in_progress"].take()
}

#[tokio::test]
async fn a_groups_emergency_begins_with_the_invitations_and_stays_cancelled_when_the_stream_ends() {
    let system = with_profiles(&[]).await;
    let params = group_fd(CREW) + &marks("emergency");
    let unreachable = system.call_with("alice", &params, None, 1, &sdp("a=setup:passive\r\n"), "").await;
    assert_eq!(unreachable.response("1 INVITE").await.second_word(), "488");
    assert_eq!(state_of_crew(&system).await, Value::Null);

    let call = system.call_marked("alice", CREW, 2, "emergency", "").await;
    let (mut alice, _) = call.connect().await;
    assert_eq!(state_of_crew(&system).await, "emergency");
    system.app.delete("server", &format!("/v1/groups/{CREW}/emergency")).expect(204).await;
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(state_of_crew(&system).await, Value::Null);
}

#[tokio::test]
async fn whoever_misses_the_stream_is_told_what_its_session_was_given_whatever_the_profile_says_by_then() {
    let system = with_profiles(&[]).await;
    let call = system.call_marked("alice", "bob", 1, "emergency alert", "").await;
    let (mut alice, _) = call.connect().await;
    system.app.write("policy/users/alice.xml", profile("alice", "", &forbidding("allow-emergency-private-call")));
    eventually!(system.app.get("admin", "/v1/policy").expect(200).await.text().await.unwrap().contains("sip:alice@"));
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    let later = system.core.wait_for("bob", REQUEST).await;
    assert_eq!(marks_of(&later), "emergency alert mcpttp.15");
    assert_eq!(later.parts("application/vnd.3gpp.mcdata-location-info+xml"), [LOCATION]);
}

#[tokio::test]
async fn repeating_a_request_with_an_emergency_added_does_not_get_round_the_profile() {
    let system = with_profiles(&[("alice", "", &forbidding("allow-emergency-group-call"))]).await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    assert_eq!(system.to_group("alice", CREW, &message).await, "202");
    let verdict = system.send("alice", &(group_fd(CREW) + &marks("emergency")), None, &message).await;
    assert_eq!(verdict, "403 user not authorised to declare this emergency");
    assert_eq!(state_of_crew(&system).await, Value::Null);
}

#[tokio::test]
async fn a_message_passes_on_no_mark_that_is_outranked_or_would_call_something_off() {
    let system = with_profiles(&[]).await;
    let url = system.upload(10).await;
    for (n, to, asked, told) in [
        (1, "bob", "emergency imminentperil", "emergency !alert mcpttp.15"),
        (2, "carol", "!emergency !alert", ""),
        (3, "dave", "!emergency imminentperil", "imminentperil mcpttp.12"),
    ] {
        let params = ONE_TO_ONE_FD.to_owned() + &marks(asked);
        assert_eq!(system.send("alice", &params, Some(&[to]), &request(n, &[&file_url(&url)])).await, "202");
        assert_eq!(marks_of(&system.core.wait_for(to, REQUEST).await), told, "{asked}");
    }
}

#[tokio::test]
async fn the_sender_of_a_message_is_told_that_its_alert_was_left_out() {
    let system = with_profiles(&[("alice", "", &forbidding("allow-activate-emergency-alert"))]).await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    for attempt in ["the first", "a repeat"] {
        let verdict = system.send("alice", &(group_fd(CREW) + &marks("emergency alert")), None, &message).await;
        assert!(verdict.starts_with("202 user not authorised to raise this alert"), "{attempt}: {verdict}");
    }
}

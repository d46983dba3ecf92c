//! The release of a file that is still arriving, by INFO.

use super::*;

const INTENT: &[u8] = &[0x0a, 1];
const MORE_TIME: &[u8] = &[0x0a, 2];
const GRANTED: &[u8] = &[0x0a, 3, 0xc1];
const REFUSED: &[u8] = &[0x0a, 3, 0xc2];
const RELEASE: &[u8] = &[0x0a, 4];
const PACKAGE: &str = "Info-Package: g.3gpp.mcdata-com-release\r\nContent-Disposition: Info-Package\r\n";
const BECAUSE: &str = "Reason: Q.850;cause=16\r\nReason: preemption;cause=1, SIP;cause=480;text=\"Wrong plan\"\r\n";

fn step_fields() -> String {
    [PACKAGE, SIGNALLING_PART, BECAUSE].concat()
}

/// Alice has sent half of her file to the crew, of whom bob and carol have accepted.
async fn half_sent(system: &System) -> (Call<'_>, [Msrp; 3]) {
    system.core.let_ring(&["bob", "carol"]);
    let call = system.call(CREW, 1, &offer_of(b"hello")).await;
    let (bob, carol) = (system.accept("bob", 1).await, system.accept("carol", 1).await);
    let (mut alice, _) = call.connect().await;
    assert_eq!(alice.chunk(b"hello", 0..3, '+').await, "200 OK");
    (call, [alice, bob, carol])
}

async fn step_for(system: &System, who: &str, sequence: &str) -> Vec<u8> {
    let info = system.request_for(who, sequence).await;
    assert_eq!(info.header("info-package"), Some("g.3gpp.mcdata-com-release"));
    info.signalling().remove(0)
}

fn warn(system: &System) -> reqwest::RequestBuilder {
    system.app.post("server", &format!("{}/release", distribution_path(1))).json(&json!({ "warn": true }))
}

#[tokio::test]
async fn an_authorised_recipient_stops_the_file_for_everyone_and_nobody_else_can() {
    let system = System::with_media("sip.may_release = ['sip:bob@a.example']\n[audit]").await;
    let (call, _streams) = half_sent(&system).await;
    for (sequence, step) in [("1 INFO", RELEASE), ("2 INFO", INTENT), ("3 INFO", MORE_TIME), ("4 INFO", &[0x0a, 9])] {
        assert_eq!(system.ask_as("carol", 1, sequence, &step_fields(), step).await.second_word(), "403", "{step:?}");
    }
    assert_eq!(call.ask("2 INFO", "Info-Package: dtmf\r\n", b"").await.second_word(), "469");

    assert_eq!(system.ask_as("bob", 1, "1 INFO", &step_fields(), RELEASE).await.verdict(), "200");
    let reason = Some("SIP;cause=480;text=\"Wrong plan\"");
    assert_eq!(call.bye().await.header("reason"), reason);
    assert_eq!(system.bye_for("carol", 1).await.as_deref(), reason);
    system.app.backends.assert_empty().await;
    audited(&system.app, json!({ "actor": id("bob"), "action": "release", "outcome": "done" })).await;
}

#[tokio::test]
async fn the_network_warns_the_sender_and_stops_the_file_after_tdc3() {
    let system = System::with_media("sip.tdc3 = '300ms'").await;
    let (call, _streams) = half_sent(&system).await;
    warn(&system).expect(202).await;
    assert_eq!(step_for(&system, "alice", "1 INFO").await, INTENT);
    assert!(call.bye().await.header("reason").unwrap().contains("released by the network"));
    system.app.backends.assert_empty().await;
}

#[tokio::test]
async fn the_network_grants_more_time_and_the_distribution_takes_the_release_over() {
    let system = System::with_media("sip.tdc3 = '1h'").await;
    let (call, [mut alice, ..]) = half_sent(&system).await;
    warn(&system).expect(202).await;
    step_for(&system, "alice", "1 INFO").await;
    assert_eq!(call.ask("2 INFO", &step_fields(), MORE_TIME).await.verdict(), "200");
    assert_eq!(step_for(&system, "alice", "2 INFO").await, GRANTED);
    assert_eq!(call.ask("3 INFO", &step_fields(), MORE_TIME).await.second_word(), "403", "it is granted once");
    assert_eq!(alice.chunk(b"hello", 3..5, '$').await, "200 OK");
    assert_eq!(system.record(1).await["release"]["stage"], "extended");
}

#[tokio::test]
async fn an_authorised_recipient_warns_hears_how_much_remains_and_grants_or_refuses_more_time() {
    let system = System::with_media("sip.may_release = ['sip:bob@a.example']\nsip.tdc3 = '1h'").await;
    let (call, _streams) = half_sent(&system).await;
    let bob_says = async |sequence, step| system.ask_as("bob", 1, sequence, &step_fields(), step).await.verdict();

    assert_eq!(bob_says("1 INFO", &[0x0a, 1, 0xb1]).await, "200");
    assert_eq!(step_for(&system, "alice", "1 INFO").await, [0x0a, 1, 0xb1]);
    assert!(system.request_for("alice", "1 INFO").await.header("reason").unwrap().contains("Wrong plan"));
    let (payload, remaining) = ("application/vnd.3gpp.mcdata-payload", b"\x03\x01\x78\x00\x02\x012");
    assert_eq!(call.ask("2 INFO", &format!("{PACKAGE}Content-Type: {payload}\r\n"), remaining).await.verdict(), "200");
    assert_eq!(system.request_for("bob", "2 INFO").await.parts(payload), [remaining]);
    assert_eq!(call.ask("3 INFO", &step_fields(), MORE_TIME).await.verdict(), "200");
    assert_eq!(step_for(&system, "bob", "3 INFO").await, MORE_TIME);
    assert_eq!(bob_says("2 INFO", GRANTED).await, "200");
    assert_eq!(step_for(&system, "alice", "2 INFO").await, GRANTED);

    assert_eq!(bob_says("3 INFO", INTENT).await, "200");
    assert_eq!(call.ask("4 INFO", &step_fields(), MORE_TIME).await.verdict(), "200");
    assert_eq!(bob_says("4 INFO", REFUSED).await, "200");
    assert_eq!(step_for(&system, "alice", "4 INFO").await, REFUSED);
    assert!(call.bye().await.header("reason").unwrap().contains("Wrong plan"));
}

#[tokio::test]
async fn a_release_does_not_wait_for_the_sender_to_connect() {
    let system = System::with_media("").await;
    let call = system.call("bob", 1, &offer_of(b"hello")).await;
    call.send("1 ACK", "").await;
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    assert!(call.bye().await.header("reason").unwrap().contains("released by the network"));
}

#[tokio::test]
async fn a_release_does_not_wait_for_the_senders_turn_on_a_full_link() {
    let system = System::with_media("limits.ingress_rate = '1KiB'").await;
    system.core.let_ring(&["bob"]);
    let bytes = content(MIB);
    let call = system.call("bob", 1, &offer_of(&bytes)).await;
    let mut bob = system.accept("bob", 1).await;
    let (mut alice, _) = call.connect().await;
    // The first turn comes at once, and the second after minutes.
    for range in [0..100, 100..60_000] {
        alice
            .send(&format!("Byte-Range: {}-{}/{MIB}\r\n", range.start + 1, range.end), Some(&bytes[range.clone()]), '+')
            .await;
        bob.receive(range.start + 1).await;
    }
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    assert!(call.bye().await.header("reason").unwrap().contains("released by the network"));
}

#[tokio::test]
async fn a_release_while_the_recipients_are_ringing_refuses_the_invite_and_cancels_theirs() {
    let system = System::with_media("").await;
    system.core.let_ring(&["bob"]);
    let call = system.call("bob", 1, &offer_of(b"hello")).await;
    system.invitation("bob", 1).await;
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    assert_eq!(call.response("1 INVITE").await.verdict(), "403 released by the network");
    system.core.first(&["CANCEL sip:bob@"]).await;
}

#[tokio::test]
async fn a_reason_may_have_quotes_and_commas_in_its_text() {
    let system = System::with_media("sip.may_release = ['sip:bob@a.example']").await;
    let (call, _streams) = half_sent(&system).await;
    let fields = [PACKAGE, SIGNALLING_PART, r#"Reason: SIP;text="say \"stop, now\" twice""#, "\r\n"].concat();
    assert_eq!(system.ask_as("bob", 1, "1 INFO", &fields, RELEASE).await.verdict(), "200");
    assert_eq!(call.bye().await.header("reason"), Some(r#"SIP;cause=480;text="say 'stop, now' twice""#));
}

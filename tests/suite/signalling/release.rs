//! Release by the network and by an authorised user. sipp plays the flows themselves, in `outside::release`.

use super::*;
use crate::standard::{TRANSMITS, profile};

const STOPPED: u8 = 3;
const INTENT: u8 = 4;
const MORE_TIME: u8 = 5;
const ANSWER: u8 = 6;
const RELEASE: u8 = 7;

impl System {
    async fn sent_to_bob(&self, n: u8) -> String {
        let url = self.upload(10).await;
        assert_eq!(self.to_user("alice", "bob", &request(n, &[&file_url(&url)])).await, "202");
        url
    }

    fn release(&self, n: u8, warn: bool) -> reqwest::RequestBuilder {
        self.app.post("server", &format!("{}/release", distribution_path(n))).json(&json!({ "warn": warn }))
    }

    fn steps_for(&self, who: &str) -> Vec<u8> {
        self.core.received(who, TERMINATION).iter().map(|step| step.signalling()[0][33]).collect()
    }
}

#[tokio::test]
async fn tdc3_starts_when_the_sender_has_been_warned_and_runs_through_a_restart() {
    let mut system = System::start("sip.tdc3 = '2s'").await;
    let url = system.sent_to_bob(1).await;
    system.got(REQUEST, 1).await;
    system.core.refuse_with(Some(480));
    system.release(1, true).expect(202).await;
    pause(2.5).await;
    assert_eq!(system.record(1).await["release"]["stage"], "warning");
    system.core.refuse_with(None);
    eventually!(system.record(1).await["release"]["stage"] != "warning");
    system.app.crash_and_restart().await;
    eventually!(system.steps_for("alice").last() == Some(&STOPPED));
    assert_eq!(system.got(NOTICE, 1).await, ["bob"]);
    system.app.get("alice", &url).expect(404).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and S3"]
async fn another_node_runs_the_timer_of_one_that_has_died() {
    let (backends, core) =
        (crate::support::backends::Backends::shared().await, std::sync::Arc::new(Core::start().await));
    let node = || {
        System::of(Setup::on(&backends).with("public_url = 'http://cs.example'\nsip.tdc3 = '2s'"), "a", core.clone())
    };
    let (mut first, second) = (node().await, node().await);
    first.sent_to_bob(1).await;
    first.release(1, true).expect(202).await;
    first.app.kill();
    eventually!(second.steps_for("alice").last() == Some(&STOPPED));
    assert_eq!((second.steps_for("alice")[0], &second.record(1).await["state"]), (INTENT, &json!("terminated")));
}

#[tokio::test]
async fn each_step_is_taken_only_from_whom_it_belongs_to_and_in_its_turn() {
    let system =
        System::start("sip = { may_release = ['sip:chief@a.example', 'sip:deputy@a.example'], tdc3 = '1h' }").await;
    let url = system.sent_to_bob(1).await;
    let step = async |who, kind| system.send(who, "", None, &termination(1, kind, &url)).await;
    let grant = [&termination(1, ANSWER, &url)[..34], &[0xc1], &file_url(&url)].concat();
    for (who, kind) in [("bob", RELEASE), ("bob", INTENT), ("alice", MORE_TIME), ("chief", STOPPED)] {
        assert!(step(who, kind).await.starts_with("403"), "{who} {kind}");
    }
    assert!(system.send("chief", "", None, &termination(2, RELEASE, &url)).await.starts_with("404 224"));
    assert_eq!(step("chief", INTENT).await, "202");
    assert_eq!(step("deputy", INTENT).await, "403 somebody else has already announced its release");
    system.release(1, true).expect_problem(409, "conflict").await;
    assert!(step("bob", MORE_TIME).await.starts_with("403 only the sender"));
    assert_eq!(step("alice", MORE_TIME).await, "202");
    assert!(system.send("deputy", "", None, &grant).await.starts_with("403 the sender has not asked this user"));
    system.app.post("alice", &format!("{}/release", distribution_path(1))).expect(403).await;
    assert_eq!(system.record(1).await["state"], "running");
    system.app.post("server", &format!("{}/release", distribution_path(1))).expect(204).await;
    assert_eq!(system.record(1).await["state"], "terminated");
}

/// A step with a `Reason` header.
async fn step_because(system: &System, who: &str, step: &[u8], reason: &str) -> String {
    let Seen { head, body } = Seen::parse(&system.compose(who, "", None, step));
    let head = head.replace("Max-F", &format!("Reason: {reason}\r\nMax-F"));
    system.exchange(&[head.as_bytes(), &body].concat()).await.verdict()
}

#[tokio::test]
async fn the_authorised_users_reason_reaches_the_sender_and_they_hear_of_an_extension_that_they_grant() {
    let system = System::start("sip = { may_release = ['sip:chief@a.example'], tdc3 = '1h' }").await;
    let (url, other) = (system.sent_to_bob(1).await, system.upload(10).await);
    for kind in [RELEASE, INTENT] {
        assert_eq!(
            system.send("chief", "", None, &termination(1, kind, &other)).await,
            "404 224 No transmission available"
        );
    }
    let reason = "SIP;cause=486;text=\"Wrong plan, see <B>; über\"";
    assert_eq!(
        step_because(&system, "chief", &termination(1, INTENT, &url), &format!("{reason}, Q.850;cause=1")).await,
        "202"
    );
    let warning = system.core.wait_for("alice", TERMINATION).await;
    assert_eq!(warning.header("reason"), Some(reason));
    assert_eq!(warning.info("mcdata-controller-psi").as_deref(), Some("sip:fd@a.example"));

    assert_eq!(system.send("alice", "", None, &termination(1, MORE_TIME, &url)).await, "202");
    system.core.wait_for("chief", TERMINATION).await;
    let grant = [&termination(1, ANSWER, &url)[..34], &[0xc1], &file_url(&url)].concat();
    assert_eq!(system.send("chief", "", None, &grant).await, "202");
    eventually!(system.steps_for("chief").len() == 2);
    assert_eq!(system.core.received("chief", TERMINATION)[1].signalling()[0][33..35], [2, 0xd2], "RELEASE FAILED");

    assert_eq!(step_because(&system, "chief", &termination(1, RELEASE, &url), "Q.850;text=Enough").await, "202");
    eventually!(system.steps_for("alice").last() == Some(&STOPPED));
    assert_eq!(
        system.core.received("alice", TERMINATION).pop().unwrap().header("reason"),
        Some("Q.850;text=\"Enough\"")
    );
}

#[tokio::test]
async fn a_profile_authorises_a_release_in_one_direction() {
    let alice = "<entry><uri-entry>sip:alice@a.example</uri-entry></entry>";
    let releases_alice = format!("<Common><TxRxControl><TxReleaseList>{alice}</TxReleaseList></TxRxControl></Common>");
    let by_deputy =
        "<Common><FileDistribution><FD-Cancel-List-Entry><MCData-ID><uri-entry>sip:deputy@a.example</uri-entry>
        </MCData-ID></FD-Cancel-List-Entry></FileDistribution></Common>";
    let setup = Setup::new()
        .await
        .file("policy/users/chief.xml", profile("chief", &releases_alice, TRANSMITS))
        .file("policy/users/alice.xml", profile("alice", by_deputy, TRANSMITS));
    let system = System::of(setup, "a", Core::start().await.into()).await;
    let cases = [
        ("alice", "chief", "202"),
        ("alice", "deputy", "202"),
        ("carol", "chief", "403"),
        ("chief", "alice", "403"),
        ("deputy", "alice", "403"),
    ];
    for (n, (sender, releaser, status)) in (1..).zip(cases) {
        let url = url_of(&system.app.post(sender, "/").body("x").expect_json(201).await).to_owned();
        assert_eq!(system.to_user(sender, "bob", &request(n, &[&file_url(&url)])).await, "202");
        let verdict = system.send(releaser, "", None, &termination(n, RELEASE, &url)).await;
        assert!(verdict.starts_with(status), "{releaser} releases {sender}'s: {verdict}");
        assert_eq!(system.record(n).await["state"], if status == "202" { "terminated" } else { "running" });
    }
}

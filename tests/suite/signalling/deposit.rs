//! Deposit into the sender's message store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use super::*;
use crate::standard::{TRANSMITS, profile};
use crate::support::mock::{Mock, answer};

async fn with_store(status: u16, settings: &str) -> (System, Mock, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(status));
    let current = Arc::clone(&status);
    let store = Mock::start(move |_| answer(current.load(Ordering::SeqCst), "", "")).await;
    let deposit = "deposit = { token = 'our token at the store', fetches_as = 'mcdata-server' }";
    let system =
        System::start(&format!("{settings}\nmessage_stores = [{{ url = '{}/nms/v1/main', {deposit} }}]", store.root))
            .await;
    (system, store, status)
}

async fn deposit(system: &System, url: &str) {
    let marked = format!("{ONE_TO_ONE_FD}<anyExt><deposit-file-ind>true</deposit-file-ind></anyExt>");
    assert_eq!(system.send("alice", &marked, Some(&["bob"]), &request(1, &[&file_url(url)])).await, "202");
}

#[tokio::test]
async fn a_deposit_outlasts_an_outage_and_a_restart_and_keeps_the_file_for_the_store_alone() {
    let (mut system, store, status) = with_store(503, "").await;
    let url = system.upload(10).await;
    deposit(&system, &url).await;
    eventually!(system.record(1).await["deposit"]["error"].is_string());
    assert_eq!(system.to_user("alice", "bob", &termination(1, 1, &url)).await, "202");
    system.app.crash_and_restart().await;
    status.store(201, Ordering::SeqCst);
    eventually!(system.record(1).await["deposit"]["state"] == "deposited");
    let order = store.seen().pop().unwrap();
    assert_eq!(order.line(), "POST /nms/v1/main/sip%3Aalice%40a.example/objects?retrieveFile=Yes");
    assert_eq!(
        (order.header("authorization"), &order.json()["object"]["payloadPart"][0]["href"]),
        (Some("Bearer our token at the store"), &json!(url))
    );

    system.app.get("bob", &url).expect(404).await;
    assert_eq!(system.app.get("server", &url).expect_bytes(200).await, content(10));
    eventually!(system.record(1).await["deposit"]["state"] == "fetched");
    eventually!(system.app.head("server", &url).status().await == 404);
}

#[tokio::test]
async fn a_refusal_a_store_that_never_comes_and_a_missing_store_show_in_the_record() {
    for (status, settings, cause) in [(403, "", "403"), (201, "lifetime = { default = '4s', max = '4s' }", "")] {
        let (system, _store, _) = with_store(status, settings).await;
        deposit(&system, &system.upload(10).await).await;
        eventually!(system.record(1).await["deposit"]["state"] == "failed");
        assert!(system.record(1).await["deposit"]["error"].as_str().unwrap().contains(cause));
        assert_eq!(system.got(REQUEST, 1).await, ["bob"]);
    }
    let app = TestApp::start().await;
    app.distribute("m", url_of(&app.upload(b"x").await), &["bob"], json!({ "deposit": true })).expect(201).await;
    let error = async || app.get("server", "/v1/distributions/c/m").expect_json(200).await["deposit"]["error"].take();
    eventually!(error().await == "no entry of message_stores takes deposits");
}

#[tokio::test]
async fn a_profile_may_forbid_deposits() {
    let forbidding = |action: &str| format!("{TRANSMITS}<{action}>false</{action}>");
    let unstored = format!(
        "<OnNetwork><MCDataGroupInfo><MCData-Group-ID><uri-entry>{CREW}</uri-entry></MCData-Group-ID><anyExt>
         <allow-store-group-comm-in-msgstore>false</allow-store-group-comm-in-msgstore></anyExt></MCDataGroupInfo></OnNetwork>"
    );
    let (mut system, ..) = with_store(201, "").await;
    system.app.write("policy/users/a.xml", profile("alice", "", &forbidding("allow-store-comms-in-msgstore")));
    system.app.write("policy/users/b.xml", profile("bob", "", &forbidding("allow-store-private-comms-in-msgstore")));
    system.app.write("policy/users/c.xml", profile("carol", &unstored, TRANSMITS));
    system.app.crash_and_restart().await;
    let cases = [
        ("alice", false, "403"),
        ("alice", true, "403"),
        ("bob", false, "403"),
        ("bob", true, "202"),
        ("carol", false, "202"),
        ("carol", true, "403"),
    ];
    for (n, (from, is_for_crew, status)) in (1..).zip(cases) {
        let url = url_of(&system.app.post(from, "/").body("x").expect_json(201).await).to_owned();
        let params = if is_for_crew { group_fd(CREW) } else { ONE_TO_ONE_FD.into() }
            + "<deposit-file-ind>true</deposit-file-ind>";
        let verdict = system.send(from, &params, Some(&["dave"]), &request(n, &[&file_url(&url)])).await;
        assert!(verdict.starts_with(status), "{from}, {is_for_crew}: {verdict}");
    }
}

#[tokio::test]
async fn a_prohibition_that_cannot_be_understood_still_forbids() {
    let storing = |value: &str| format!("<allow-store-comms-in-msgstore>{value}</allow-store-comms-in-msgstore>");
    let at_times = format!(
        "{TRANSMITS}</cp:actions></cp:rule><cp:rule id='s'><cp:conditions><cp:validity/></cp:conditions><cp:actions>"
    );
    let unstored = format!(
        "<OnNetwork><MCDataGroupInfo><MCData-Group-ID><uri-entry>{CREW}</uri-entry></MCData-Group-ID><anyExt>
         <allow-store-group-comm-in-msgstore>no</allow-store-group-comm-in-msgstore></anyExt></MCDataGroupInfo></OnNetwork>"
    );
    let (mut system, ..) = with_store(201, "").await;
    system.app.write("policy/users/a.xml", profile("alice", "", &(at_times + &storing("false"))));
    system.app.write("policy/users/b.xml", profile("bob", "", &(storing("no") + TRANSMITS)));
    system.app.write("policy/users/c.xml", profile("carol", &unstored, TRANSMITS));
    system.app.crash_and_restart().await;
    assert_eq!(system.app.metric("policy_warnings").await, 3.0);
    for (n, from) in (1..).zip(["alice", "bob", "carol"]) {
        let url = url_of(&system.app.post(from, "/").body("x").expect_json(201).await).to_owned();
        let params = group_fd(CREW) + "<deposit-file-ind>true</deposit-file-ind>";
        let verdict = system.send(from, &params, None, &request(n, &[&file_url(&url)])).await;
        assert_eq!(verdict, "403 user not authorised to store this in the message store", "{from}");
    }
}

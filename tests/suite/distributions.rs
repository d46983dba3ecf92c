//! Distributions, their timers and webhooks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::mock::{Mock, answer};
use crate::support::*;

pub const WEBHOOK_SECRET: &str = "whsec_dGhlIHNlY3JldCBvZiBhIHRlc3QncyB3ZWJob29r";

pub fn webhook_settings(receiver: &Mock) -> String {
    format!("webhooks = [{{ url = '{}/events', secret = '{WEBHOOK_SECRET}' }}]", receiver.root)
}

/// The data of each event of one type, without repeated deliveries.
pub fn events(receiver: &Mock, kind: &str) -> Vec<Value> {
    let mut ids = std::collections::HashSet::new();
    let distinct =
        receiver.seen().into_iter().filter(|request| ids.insert(request.header("webhook-id").unwrap().to_owned()));
    distinct
        .map(|request| request.json())
        .filter(|event| event["type"] == kind)
        .map(|mut event| event["data"].take())
        .collect()
}

fn report(app: &TestApp, name: &str, who: &str, kind: &str) -> reqwest::RequestBuilder {
    app.post("server", &format!("/v1/distributions/c/{name}/reports"))
        .json(&json!({ "recipient": id(who), "type": kind }))
}

async fn view(app: &TestApp, name: &str) -> Value {
    app.get("server", &format!("/v1/distributions/c/{name}")).expect_json(200).await
}

async fn states(app: &TestApp, name: &str) -> Vec<String> {
    view(app, name).await["recipients"]
        .as_array()
        .unwrap()
        .iter()
        .map(|recipient| recipient["state"].as_str().unwrap().into())
        .collect()
}

#[tokio::test]
async fn a_put_is_idempotent_and_refuses_what_it_cannot_honour() {
    let app = TestApp::start().await;
    let file = app.upload(b"hello").await;
    let put = |name, recipients: &[&str], more| app.distribute(name, url_of(&file), recipients, more);
    let started = put("m", &["carol", "bob", "bob"], json!({ "application_id": 7 })).expect_json(201).await;
    assert_eq!(
        (&started["url"], &started["recipient_url"], &started["state"]),
        (&file["url"], &file["url"], &json!("running"))
    );
    assert_eq!(
        started["recipients"],
        json!([{ "id": id("carol"), "state": "pending" }, { "id": id("bob"), "state": "pending" }])
    );
    assert_eq!(put("m", &["bob", "carol"], json!({ "application_id": 7 })).expect_json(200).await, started);
    assert_eq!(view(&app, "m").await, started);

    put("m", &["bob"], json!({})).expect_problem(409, "conflict").await;
    put("n", &["bob"], json!({ "sender": id("sam") })).expect_problem(403, "forbidden").await;
    put("n", &["bob"], json!({ "url": format!("{}/mcdata/files/{}", app.root, "0".repeat(32)) })).expect(404).await;
    put("n", &["bob"], json!({ "url": "https://other.example/1" })).expect(404).await;
    for bad in [
        json!({ "recipients": [] }),
        json!({ "recipients": ["bob"] }),
        json!({ "recipients": ["partner:z"] }),
        json!({ "available_until": "2001-01-01T00:00:00Z" }),
    ] {
        put("n", &["bob"], bad).expect_problem(400, "invalid_request").await;
    }

    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    app.distribute(&uuid.to_uppercase(), url_of(&file), &["sam"], json!({ "sender": id("bob") })).expect(201).await;
    assert_eq!(view(&app, uuid).await["sender"], id("bob"));
    app.get("sam", url_of(&file)).expect(200).await;
}

#[tokio::test]
async fn the_timer_comes_from_the_request_and_the_service_configuration() {
    let with_policy = Setup::new().await.with_policy().start().await;
    let without = TestApp::with("lifetime = { default = '10m', max = '2h' }").await;
    for (app, default, max) in [(with_policy, 3600.0, 86_400.0), (without, 600.0, 7200.0)] {
        let file = app.upload_with("ttl=100", b"").await;
        for (name, asked, expected) in
            [("a", json!(in_seconds(300.0)), 300.0), ("b", Value::Null, default), ("c", json!(in_seconds(1e7)), max)]
        {
            let started = app
                .distribute(name, url_of(&file), &["bob"], json!({ "available_until": asked }))
                .expect_json(201)
                .await;
            assert!((expected - 60.0..=expected).contains(&seconds_until(&started["available_until"])), "{started}");
            assert_eq!(app.availability(url_of(&file)).await["expires_at"], started["available_until"]);
        }
    }
}

#[tokio::test]
async fn a_download_counts_as_completed_only_with_its_last_byte() {
    let app = TestApp::start().await;
    let file = app.upload(&content(24 * MIB)).await;
    app.distribute("m", url_of(&file), &["bob", "carol", "dave", "erin"], json!({})).expect(201).await;
    app.get("bob", url_of(&file)).header("range", "bytes=-1").expect_bytes(206).await;
    app.get("carol", url_of(&file)).header("range", "bytes=0-9").expect_bytes(206).await;
    app.head("dave", url_of(&file)).expect(200).await;
    drop(app.get("erin", url_of(&file)).expect(200).await);
    eventually!(app.metric("active_transfers").await == 0.0);
    assert_eq!(states(&app, "m").await, ["completed", "pending", "pending", "pending"]);

    for (who, kind) in
        [("bob", "accepted"), ("carol", "deferred"), ("dave", "rejected"), ("dave", "accepted"), ("erin", "completed")]
    {
        report(&app, "m", who, kind).expect(204).await;
    }
    assert_eq!(states(&app, "m").await, ["completed", "deferred", "accepted", "completed"]);
    report(&app, "m", "sam", "accepted").expect(404).await;
    report(&app, "m", "bob", "pending").expect(400).await;
}

#[tokio::test]
async fn a_file_outlives_its_first_timer_and_each_expiry_names_who_missed_it() {
    let receiver = Mock::start(|_| answer(204, "", "")).await;
    let mut app = TestApp::with(&webhook_settings(&receiver)).await;
    let file = app.upload_with("ttl=3", b"hello").await;
    let first = json!({ "available_until": in_seconds(4.0), "application_id": 3 });
    let second = json!({ "available_until": in_seconds(9.0), "extended_application_id": "map" });
    app.distribute("first", url_of(&file), &["bob", "carol", "dave", "erin"], first).expect(201).await;
    app.distribute("second", url_of(&file), &["frank", "grace"], second).expect(201).await;
    app.get("bob", url_of(&file)).expect_bytes(200).await;
    report(&app, "first", "carol", "rejected").expect(204).await;
    report(&app, "first", "dave", "accepted").expect(204).await;
    app.crash_and_restart().await;

    eventually!(events(&receiver, "distribution.expired").len() == 1);
    app.get("erin", url_of(&file)).expect(404).await;
    app.get("frank", url_of(&file)).expect_bytes(200).await;
    assert_eq!(
        (states(&app, "second").await[0].as_str(), &view(&app, "first").await["state"]),
        ("completed", &json!("expired"))
    );
    app.kill();
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    app.start_again().await;

    eventually!(events(&receiver, "distribution.expired").len() == 2 && events(&receiver, "file.expired").len() == 1);
    let event = |name, application: Value, extended: Value, pending: &[&str]| {
        json!({
            "conversation_id": "c", "message_id": name, "url": file["url"], "sender": id("alice"), "application_id": application,
            "extended_application_id": extended, "pending_recipients": pending.iter().map(|who| id(who)).collect::<Vec<_>>(),
        })
    };
    let expected = [
        event("first", json!(3), Value::Null, &["dave", "erin"]),
        event("second", Value::Null, json!("map"), &["grace"]),
    ];
    assert_eq!(events(&receiver, "distribution.expired"), expected);
    app.backends.assert_empty().await;
}

#[tokio::test]
async fn ending_a_timer_removes_the_file_only_for_its_uploader_and_only_if_it_was_the_last() {
    let receiver = Mock::start(|_| answer(200, "", "")).await;
    let app = TestApp::with(&webhook_settings(&receiver)).await;
    let terminate = async |name: &str| app.delete("server", &format!("/v1/distributions/c/{name}")).expect(204).await;
    let file = app.upload_with("ttl=600", b"hello").await;
    let reads = async |who| app.get(who, url_of(&file)).status().await;

    app.distribute("forward", url_of(&file), &["sam"], json!({ "sender": id("bob") })).expect(201).await;
    terminate("forward").await;
    assert_eq!(app.availability(url_of(&file)).await["expires_at"], file["expires_at"]);

    app.distribute("one", url_of(&file), &["bob"], json!({})).expect(201).await;
    app.distribute("two", url_of(&file), &["carol", "dave"], json!({})).expect(201).await;
    terminate("one").await;
    terminate("one").await;
    assert_eq!(
        (reads("bob").await, reads("alice").await, &view(&app, "one").await["state"]),
        (404, 200, &json!("terminated"))
    );

    report(&app, "two", "carol", "rejected").expect(204).await;
    assert_eq!(reads("alice").await, 200);
    report(&app, "two", "dave", "rejected").expect(204).await;
    assert_eq!((reads("alice").await, &view(&app, "two").await["state"]), (404, &json!("withdrawn")));

    let other = app.upload(b"other").await;
    app.distribute("three", url_of(&other), &["bob", "carol"], json!({})).expect(201).await;
    app.get("bob", url_of(&other)).expect_bytes(200).await;
    app.delete("admin", url_of(&other)).expect(204).await;
    app.backends.assert_empty().await;
    let withdrawn: Vec<_> =
        events(&receiver, "distribution.withdrawn").iter().map(|data| data["pending_recipients"].clone()).collect();
    assert_eq!(withdrawn, [json!([]), json!([id("carol")])]);
    assert_eq!(events(&receiver, "file.removed").len(), 2);
}

#[tokio::test]
async fn a_webhook_waits_across_a_restart_for_a_receiver_that_is_down() {
    let up = Arc::new(AtomicBool::new(false));
    let is_up = Arc::clone(&up);
    let flaky = Mock::start(move |_| answer(if is_up.load(Ordering::SeqCst) { 200 } else { 500 }, "", "")).await;
    let steady = Mock::start(|_| answer(200, "", "")).await;
    let both = format!(
        "{}, {}",
        webhook_settings(&flaky).trim_end_matches(']'),
        webhook_settings(&steady).split_once('[').unwrap().1
    );
    let mut app = TestApp::with(&both).await;
    let mut file = app.upload(b"hello").await;
    eventually!(flaky.seen().len() >= 2 && steady.seen().len() == 1);

    app.kill();
    up.store(true, Ordering::SeqCst);
    app.start_again().await;
    eventually!(app.backends.count("tasks").await == 0);
    file["uploader"] = json!(id("alice"));
    assert_eq!(events(&flaky, "file.uploaded"), [file]);
}

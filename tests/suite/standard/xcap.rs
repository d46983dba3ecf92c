//! The same documents from an XCAP server, which a mock plays.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::*;
use crate::support::mock::{Mock, answer};

const GROUPS: &str = "/org.openmobilealliance.groups/global/byGroupID";

struct Xcap {
    mock: Mock,
    documents: Arc<Mutex<HashMap<String, String>>>,
}

fn profile_path(who: &str, index: u8) -> String {
    format!("/org.3gpp.mcdata.user-profile/users/{}/mcdata-user-profile-{index}.xml", id(who))
}

impl Xcap {
    async fn start() -> Self {
        let documents = Arc::new(Mutex::new(HashMap::<String, String>::new()));
        let served = Arc::clone(&documents);
        let mock = Mock::start(move |request| {
            let path = percent_encoding::percent_decode_str(request.second_word()).decode_utf8_lossy();
            let if_absent = if path.contains("guarded") { 403 } else { 404 };
            let Some(document) = served.lock().get(&*path).cloned() else { return answer(if_absent, "", "") };
            if let Ok(status) = document.parse() {
                return answer(status, "", "");
            }
            let etag = format!("\"{}\"", sha256_hex(document.as_bytes()));
            let is_known = request.header("if-none-match") == Some(&etag);
            if is_known { answer(304, "", "") } else { answer(200, &format!("ETag: {etag}\r\n"), document) }
        });
        Self { mock: mock.await, documents }
    }

    /// A `document` that is a number is answered with that status.
    fn put(&self, path: String, document: &str) {
        self.documents.lock().insert(path, document.into());
    }

    async fn setup(&self, more: &str) -> Setup {
        let root = &self.mock.root;
        Setup::new().await.with(&format!("[policy.xcap]\ngroups_url = '{root}'\nconfig_url = '{root}'\n{more}"))
    }

    fn requests_for(&self, part: &str) -> usize {
        self.mock.seen().iter().filter(|request| request.line().contains(part)).count()
    }
}

async fn uploads(app: &TestApp, who: &str) -> u16 {
    app.post(who, "/").body("x").status().await
}

#[tokio::test]
async fn with_the_fullest_documents_by_xcap_a_picture_is_shared_and_nothing_is_warned_of() {
    let xcap = Xcap::start().await;
    xcap.put("/org.3gpp.mcdata.service-config/global/mcdata-service-config.xml".into(), SERVICE);
    for (group, document) in [("ladder-1", LADDER_1), ("incident-9", INCIDENT_9), ("engine-7", ENGINE)] {
        xcap.put(format!("{GROUPS}/{}", id(group)), document);
    }
    for (who, index, document) in [("alice", 0, ALICE), ("alice", 1, ALICES_SPARE), ("bob", 3, BOB)] {
        xcap.put(profile_path(who, index), document);
    }
    let setup = xcap.setup("").await;
    let report = check(&setup).await;
    assert!(!report.contains("by XCAP: line") && !report.contains("warning: policy"), "{report}");
    assert!(report.contains("service configuration: fetched"), "{report}");
    let mut app = setup.start().await;
    share_a_picture(&app).await;
    app.post("bob", "/").body(content(1_000_001)).expect(413).await;
    let file = app.upload_with("group=sip:incident-9@a.example", b"x").await;
    assert_eq!(app.get("admin", "/v1/policy").expect_json(200).await["warnings"], json!([]));

    app.crash_and_restart().await;
    app.get("sip:dana@b.example", url_of(&file)).expect(200).await;
}

#[tokio::test]
async fn a_profile_is_found_at_any_of_the_first_indices_at_a_bounded_cost() {
    let xcap = Xcap::start().await;
    for (who, index) in [("first", 0), ("ninth", 9), ("last", 15), ("beyond", 16)] {
        xcap.put(profile_path(who, index), &profile(who, "", ""));
    }
    let app = xcap.setup("refresh = '1h'").await.start().await;
    for (who, status) in [("first", 403), ("ninth", 403), ("last", 403), ("beyond", 201), ("first", 403)] {
        assert_eq!(uploads(&app, who).await, status, "{who}");
        assert_eq!(xcap.requests_for(who), 16, "{who}");
    }
    xcap.put(profile_path("chosen", 0), &profile("chosen", "<Pre-selected-indication/>", ""));
    assert_eq!(uploads(&app, "chosen").await, 403);
    assert_eq!(xcap.requests_for("chosen"), 2, "no other profile could matter");
    let app = xcap.setup("last_profile_index = 16").await.start().await;
    assert_eq!(uploads(&app, "beyond").await, 403);
    let app = xcap
        .setup("user_path = 'org.3gpp.mcdata.user-profile/users/{id}/mcdata-user-profile-9.xml'")
        .await
        .start()
        .await;
    assert_eq!(uploads(&app, "ninth").await, 403);
    assert_eq!(xcap.requests_for("ninth"), 17, "a path with no index names one profile");
}

#[tokio::test]
async fn polls_find_a_profile_that_is_added_changed_or_moved_and_the_last_set_outlasts_an_outage() {
    let xcap = Xcap::start().await;
    let mut app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(uploads(&app, "alice").await, 201);
    xcap.put(profile_path("alice", 13), &profile("alice", "", ""));
    eventually!(uploads(&app, "alice").await == 403);
    xcap.put(profile_path("alice", 13), &profile("alice", "", TRANSMITS));
    eventually!(uploads(&app, "alice").await == 201);
    xcap.documents.lock().clear();
    xcap.put(profile_path("alice", 5), &profile("alice", "<Pre-selected-indication/>", ""));
    xcap.put(profile_path("alice", 1), &profile("alice", "", TRANSMITS));
    eventually!(uploads(&app, "alice").await == 403);

    xcap.put(profile_path("alice", 5), "<broken");
    app.crash_and_restart().await;
    assert_eq!(uploads(&app, "alice").await, 403);
}

#[tokio::test]
async fn a_group_that_must_now_be_ignored_does_not_live_on_as_the_last_good_one() {
    let xcap = Xcap::start().await;
    xcap.put(format!("{GROUPS}/{ENGINE_7}"), ENGINE);
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    let file = app.upload_with(&format!("group={ENGINE_7}"), b"x").await;
    app.get("bob", url_of(&file)).expect(200).await;
    xcap.put(format!("{GROUPS}/{ENGINE_7}"), &ENGINE.replace("<list>", "<gi:curfew must-understand='true'/><list>"));
    eventually!(app.get("bob", url_of(&file)).status().await == 403);
    let warnings = app.get("admin", "/v1/policy").expect_json(200).await["warnings"].to_string();
    assert!(warnings.contains("line 6: <curfew> must be understood"), "{warnings}");
    eventually!(app.metric("policy_warnings").await == 1.0);
}

#[tokio::test]
async fn a_setting_refuses_users_who_have_no_profile_from_their_first_request() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("alice", 2), &profile("alice", "", TRANSMITS));
    xcap.put(profile_path("bob", 0), &profile("bob", "<Status>false</Status>", TRANSMITS));
    let app = xcap.setup("").await.with("policy.require_profile = true").start().await;
    let file = app.upload(b"x").await;
    for (who, status) in [("bob", 403), ("carol", 403), ("alice", 200), ("server", 200)] {
        assert_eq!(app.get(who, url_of(&file)).status().await, status, "{who}");
    }
    let (code, report, _) =
        run(&mut Setup::new().await.with("policy.require_profile = true").command(&["check"])).await;
    assert!(code == 1 && report.contains("policy.require_profile: needs"), "{report}");
    let setup =
        Setup::new().await.with("policy = { require_profile = true, dir = 'p' }").file("p/groups/a.xml", ENGINE);
    assert!(check(&setup).await.contains("so every user is refused"));
}

#[tokio::test]
async fn a_local_group_that_must_be_ignored_is_not_fetched_in_its_place() {
    let xcap = Xcap::start().await;
    xcap.put(format!("{GROUPS}/{ENGINE_7}"), ENGINE);
    let ignored = ENGINE.replace("<list>", "<gi:curfew must-understand='true'/><list>");
    let app = xcap.setup("").await.with("policy.dir = 'policy'").file("policy/groups/a.xml", ignored).start().await;
    app.post("alice", &format!("/?group={ENGINE_7}")).body("x").expect(404).await;
}

#[tokio::test]
async fn a_broken_spare_profile_does_not_hold_up_a_change_to_another() {
    let xcap = Xcap::start().await;
    for (who, inside) in [("alice", ""), ("bob", "<Pre-selected-indication/>"), ("carol", "")] {
        xcap.put(profile_path(who, 1), &profile(who, inside, TRANSMITS));
    }
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(uploads(&app, "alice").await, 201);
    ["alice", "bob", "carol"].into_iter().for_each(|who| xcap.put(profile_path(who, 7), "<broken"));
    xcap.put(profile_path("alice", 1), &profile("alice", "", ""));
    eventually!(uploads(&app, "alice").await == 403);
    eventually!(app.metric("xcap_faults").await == 1.0);
    assert_eq!((uploads(&app, "bob").await, uploads(&app, "carol").await), (201, 503));
}

#[tokio::test]
async fn a_server_that_answers_403_for_what_it_lacks_is_believed_once_it_has_shown_a_profile() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("guarded-1", 1), &profile("guarded-1", "", TRANSMITS));
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(uploads(&app, "guarded-1").await, 201);
    xcap.put(profile_path("guarded-1", 1), &profile("guarded-1", "", ""));
    eventually!(uploads(&app, "guarded-1").await == 403);
    assert_eq!(uploads(&app, "guarded-2").await, 503);
}

#[tokio::test]
async fn a_profile_that_cannot_be_fetched_or_read_keeps_its_last_good_copy_through_a_restart() {
    let xcap = Xcap::start().await;
    let users = [("refused", "403"), ("failing", "500"), ("broken", "<broken")];
    for (who, _) in users {
        xcap.put(profile_path(who, 0), &profile(who, "<Pre-selected-indication/>", ""));
        xcap.put(profile_path(who, 1), &profile(who, "", TRANSMITS));
    }
    let mut app = xcap.setup("refresh = '200ms'").await.start().await;
    for (who, mishap) in users {
        assert_eq!(uploads(&app, who).await, 403, "{who}");
        xcap.put(profile_path(who, 0), mishap);
    }
    eventually!(app.metric("xcap_faults").await == 3.0);
    for (who, _) in users {
        assert_eq!(uploads(&app, who).await, 403, "{who}");
    }
    app.crash_and_restart().await;
    for (who, _) in users {
        assert_eq!(uploads(&app, who).await, 403, "{who}");
    }
}

#[tokio::test]
async fn a_change_is_stored_while_another_profile_is_broken() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("alice", 0), &profile("alice", "<Pre-selected-indication/>", TRANSMITS));
    xcap.put(profile_path("alice", 1), "<broken");
    let mut app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(uploads(&app, "alice").await, 201);
    xcap.put(profile_path("alice", 0), &profile("alice", "<Pre-selected-indication/>", ""));
    eventually!(uploads(&app, "alice").await == 403);
    drop(xcap);
    app.crash_and_restart().await;
    assert_eq!(uploads(&app, "alice").await, 403);
}

#[tokio::test]
async fn a_search_that_fails_stops_only_a_user_for_whom_nothing_has_been_found() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("alice", 1), &profile("alice", "", TRANSMITS));
    for who in ["alice", "bob"] {
        xcap.put(profile_path(who, 9), "429");
    }
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(tokio::join!(uploads(&app, "alice"), uploads(&app, "bob")), (201, 503));
    xcap.put(profile_path("alice", 9), &profile("alice", "<Pre-selected-indication/>", ""));
    eventually!(uploads(&app, "alice").await == 403);
}

#[tokio::test]
async fn a_new_user_outlasts_a_servers_rate_limit() {
    let xcap = Xcap::start().await;
    let app = xcap.setup("").await.start().await;
    for (who, index, status) in [("alice", 9, "429"), ("bob", 1, "503")] {
        xcap.put(profile_path(who, index), status);
        let relenting = async {
            eventually!(xcap.requests_for(&format!("{who}%40a.example/mcdata-user-profile-{index}.xml")) == 1);
            xcap.put(profile_path(who, index), &profile(who, "", ""));
        };
        assert_eq!(tokio::join!(uploads(&app, who), relenting).0, 403, "{who}");
    }
}

#[tokio::test]
async fn users_who_have_a_profile_are_searched_one_at_a_time_and_hold_nobody_up() {
    let xcap = Xcap::start().await;
    let crowd: Vec<_> = (0..8).map(|n| format!("user-{n}")).collect();
    for who in &crowd {
        xcap.put(profile_path(who, 1), &profile(who, "", TRANSMITS));
        // This makes a search take two seconds.
        xcap.put(profile_path(who, 9), "429");
    }
    xcap.put(profile_path("alice", 5), &profile("alice", "", ""));
    let app = xcap.setup("refresh = '1h'").await.start().await;
    assert_eq!(futures_util::future::join_all(crowd.iter().map(|who| uploads(&app, who))).await, [201; 8]);
    assert_eq!(uploads(&app, "alice").await, 403);
    assert!(xcap.requests_for("profile-15") < 9, "each of the crowd was searched");
}

#[tokio::test]
async fn a_crowd_of_new_users_never_has_more_than_24_requests_open() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let settings = format!("policy.xcap.config_url = 'http://{}'\npolicy.dir = 'p'", listener.local_addr().unwrap());
    let app = Setup::new().await.with(&settings).file("p/service-config.xml", SERVICE).start().await;
    let users: Vec<_> = (0..20).map(|n| format!("user-{n}")).collect();
    let crowd = futures_util::future::join_all(users.iter().map(|who| uploads(&app, who)));
    // It answers only when no further request comes.
    let serving = async {
        loop {
            let mut open = Vec::new();
            while let Ok(accepted) = tokio::time::timeout(Duration::from_millis(50), listener.accept()).await {
                open.push(tokio::io::BufReader::new(accepted.unwrap().0));
            }
            assert!(open.len() <= 24, "{} requests at once", open.len());
            for mut connection in open {
                raw::read_head(&mut connection).await;
                tokio::io::AsyncWriteExt::write_all(&mut connection, &answer(404, "", "")).await.unwrap();
            }
        }
    };
    tokio::select! { statuses = crowd => assert_eq!(statuses, [201; 20]), never = serving => never }
}

#[tokio::test]
async fn a_mistyped_placeholder_is_refused() {
    let xcap = Xcap::start().await;
    for (key, path) in [("user_path", "{id}/{INDEX}.xml"), ("group_path", "{id}/{index}"), ("service_path", "{id}")] {
        let (code, report, _) = run(&mut xcap.setup(&format!("{key} = '{path}'")).await.command(&["check"])).await;
        assert_eq!(code, 1, "{report}");
        assert!(report.contains(&format!("{key} has an unknown placeholder")), "{report}");
    }
}

#[tokio::test]
async fn an_admin_is_shown_the_notes_on_fetched_documents() {
    let xcap = Xcap::start().await;
    for who in ["alice", "bob"] {
        xcap.put(profile_path(who, 0), &profile(who, "<v:Status>false</v:Status>", TRANSMITS));
    }
    let app = xcap.setup("").await.start().await;
    assert_eq!((uploads(&app, "alice").await, uploads(&app, "bob").await), (201, 201));
    let notes = app.get("admin", "/v1/policy").expect_json(200).await["notes"].to_string();
    assert!(notes.contains("profile sip:alice@a.example (index 0), by XCAP: line 2: <Status> has no"), "{notes}");
    assert!(notes.contains("(in 2 documents)"), "{notes}");
}

#[tokio::test]
async fn a_profile_that_moves_to_where_it_cannot_be_read_stays_in_force() {
    let xcap = Xcap::start().await;
    let users = [("near", 0, "<broken"), ("far", 5, "<broken"), ("refused", 5, "403")];
    for (who, ..) in users {
        xcap.put(profile_path(who, 1), &profile(who, "", ""));
    }
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    for (who, index, mishap) in users {
        assert_eq!(uploads(&app, who).await, 403, "{who}");
        xcap.put(profile_path(who, index), mishap);
        xcap.put(profile_path(who, 1), "404");
        let searches = xcap.requests_for(&format!("{who}%40a.example/mcdata-user-profile-15"));
        eventually!(xcap.requests_for(&format!("{who}%40a.example/mcdata-user-profile-15")) > searches + 2);
        assert_eq!(uploads(&app, who).await, 403, "{who}");
    }
    eventually!(app.metric("xcap_faults").await == 3.0);
}

#[tokio::test]
async fn what_stands_in_during_a_slow_search_does_not_outlive_a_broken_profile() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("bob", 1), &profile("bob", "", TRANSMITS));
    xcap.put(profile_path("bob", 5), "<broken");
    // This makes a search take two seconds.
    xcap.put(profile_path("bob", 9), "429");
    let app = xcap.setup("refresh = '1h'").await.start().await;
    uploads(&app, "bob").await;
    eventually!(uploads(&app, "bob").await == 503);
    let searches = xcap.requests_for("profile-5");
    while xcap.requests_for("profile-5") == searches {
        assert_eq!(uploads(&app, "bob").await, 503, "nor does it come back with the next search");
    }
}

#[tokio::test]
async fn a_server_that_lets_us_see_only_profile_1_is_believed_when_that_is_missing() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("guarded-1", 1), &profile("guarded-1", "", ""));
    xcap.put(profile_path("guarded-2", 1), "404");
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!((uploads(&app, "guarded-1").await, uploads(&app, "guarded-2").await), (403, 201));
    xcap.put(profile_path("guarded-1", 1), "404");
    eventually!(uploads(&app, "guarded-1").await == 201);
}

#[tokio::test]
async fn a_broken_file_does_not_keep_the_rights_of_a_deleted_profile_alive() {
    let xcap = Xcap::start().await;
    let users = [("disabled", Some("<Status>false</Status>")), ("barred", Some("")), ("deleted", None)];
    for (who, _) in users {
        xcap.put(profile_path(who, 1), &profile(who, "<Pre-selected-indication/>", TRANSMITS));
        xcap.put(profile_path(who, 7), "<broken");
    }
    let app = xcap.setup("refresh = '200ms'").await.with("policy.require_profile = true").start().await;
    for (who, successor) in users {
        assert_eq!(uploads(&app, who).await, 201, "{who}");
        successor.into_iter().for_each(|inside| xcap.put(profile_path(who, 0), &profile(who, inside, "")));
        xcap.put(profile_path(who, 1), "404");
        eventually!(uploads(&app, who).await == 403);
    }
}

#[tokio::test]
async fn a_false_status_counts_though_another_profile_is_broken() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("bob", 1), &profile("bob", "<Status>false</Status>", TRANSMITS));
    xcap.put(profile_path("bob", 7), "<broken");
    let app = xcap.setup("").await.start().await;
    eventually!(app.get("bob", "/v1/files").status().await == 403);
}

#[tokio::test]
async fn a_poll_is_not_tried_again_when_the_server_is_busy() {
    let xcap = Xcap::start().await;
    xcap.put(profile_path("alice", 1), &profile("alice", "<Pre-selected-indication/>", TRANSMITS));
    let app = xcap.setup("refresh = '200ms'").await.start().await;
    assert_eq!(uploads(&app, "alice").await, 201);
    xcap.put(profile_path("alice", 1), "503");
    eventually!(xcap.requests_for("profile-0") >= 6);
    // The order of these two counts allows for a poll that is under way.
    let busy = xcap.requests_for("profile-1.xml");
    assert!(busy <= xcap.requests_for("profile-0") + 1, "{busy} requests");
}

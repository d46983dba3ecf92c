//! What a release stored opens, whole. Today's answers must hold all that the release's own did, and may hold more.

use reqwest::Response;
use tokio::net::TcpListener;

use super::*;
use crate::support::mock::{Mock, Seen, answer};
use crate::support::sip::{Core, message};
use crate::support::*;

const XCAP_REQUEST: &str = "GET /xcap-root/";

#[tokio::test]
async fn every_releases_data_folder_opens_whole() {
    for folder in releases().iter().map(|release| release.join("sqlite")) {
        check(&folder, fixture::sqlite(&folder)).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and S3"]
async fn every_releases_postgres_database_opens_whole() {
    for folder in releases().iter().map(|release| release.join("postgres")) {
        check(&folder, fixture::postgres(&folder).await).await;
    }
}

#[tokio::test]
async fn every_releases_backup_restores_whole() {
    for folder in releases().iter().map(|release| release.join("backup")) {
        check(&folder, fixture::backup(&folder).await).await;
    }
}

#[tokio::test]
async fn check_and_backup_leave_a_releases_catalog_as_that_release_needs_it() {
    for folder in releases().iter().map(|release| release.join("sqlite")) {
        let setup = fixture::sqlite(&folder);
        let schema =
            async || [setup.backends.count("_sqlx_migrations").await, setup.backends.count("sqlite_schema").await];
        let before = schema().await;
        succeed(&mut setup.command(&["check"])).await;
        assert!(run(&mut setup.command(&["backup", "copy"])).await.1.contains("backed up"));
        assert_eq!(schema().await, before);
    }
}

#[tokio::test]
async fn a_backup_of_a_releases_catalog_is_brought_up_to_date_before_and_after_the_upgrade() {
    for folder in releases().iter().map(|release| release.join("sqlite")) {
        let setup = fixture::sqlite(&folder);
        let back_up = async |setup: &Setup| {
            let (_, output, errors) = run(&mut setup.command(&["backup", "copy"])).await;
            assert!(output.contains("backed up"), "{errors}");
        };
        back_up(&setup).await;
        back_up(&setup).await;
        // This migrates it, and fails for the damaged files.
        run(&mut setup.command(&["verify", "--adopt-store"])).await;
        assert!(setup.backends.count("_sqlx_migrations").await > 2);
        back_up(&setup).await;
    }
}

#[tokio::test]
async fn a_releases_catalog_knows_its_store_by_the_mark() {
    for folder in releases_after_the_first().iter().map(|release| release.join("sqlite")) {
        let setup = fixture::sqlite(&folder);
        let path = setup.backends.path().join("data/blobs/catalog.id");
        let mark = read(&path);
        succeed(&mut setup.command(&["check"])).await;

        fs::write(&path, mark.replace(|c: char| c.is_ascii_hexdigit(), "0")).unwrap();
        let (code, output, errors) = run(&mut setup.command(&["check"])).await;
        assert!(code == 1 && output.contains("belongs to another catalog"), "{output}{errors}");
    }
}

async fn check(folder: &Path, setup: Setup) {
    // Shown if the test fails.
    println!("opening {}", folder.display());
    let expected = fixture::expected(folder);
    let (peer, core, sip_port) = (peer(&expected["peer_port"]).await, Core::start().await, free_port());
    let (listen, next_hop) = (format!("127.0.0.1:{sip_port}"), format!("127.0.0.1:{}", core.port));
    // A queued warning starts TDC3 when it arrives, and that must not run out however slow the test is.
    let mut setup = setup.with(&format!(
        "sip = {{ listen = '{listen}', psi = 'sip:fd@a.example', next_hop = '{next_hop}', tdc3 = '1d' }}"
    ));
    if let Some(root) = expected["xcap_root"].as_str() {
        setup.change(&format!("policy.xcap = {{ groups_url = '{root}', config_url = '{root}' }}"));
    }
    let (backends, erased) = (setup.backends.clone(), list(&expected["erased"]));
    let held = async || backends.objects().await.into_iter().filter(|name| erased.contains(&json!(name))).count();
    assert_eq!(held().await, erased.len());
    fixture::wind_tasks(&backends).await;

    let app = setup.start().await;
    eventually!(backends.count("tasks WHERE lane NOT IN ('timers', 'deposits')").await == 0);
    for deposit in list(&expected["deposits"]) {
        collect(&app, deposit).await;
    }
    fixture::wind_lane(&backends, "timers").await;
    eventually!(is_idle_with(&app, &expected["totals"]).await);
    assert_eq!(held().await, 0, "the queued erasures");
    assert_webhooks_arrived(&peer, &expected["webhooks"]);
    assert_messages_arrived(&core, list(&expected["sip_messages"]), list(&expected["sip_series"]));
    for lifted in list(&expected["lifted"]) {
        assert_only_later_tokens_live(&app, lifted).await;
    }

    for line in read(&folder.join("exchanges.jsonl")).lines() {
        repeat(&app, &serde_json::from_str(line).unwrap()).await;
    }
    for exchange in list(&expected["sip_exchanges"]) {
        let request = message("UDP", core.port, text(&exchange["from"]), MIXED, &octets(&exchange["body"]));
        let answer = core.exchange(sip_port, &request).await;
        let got = (answer.second_word(), answer.header("contact"));
        assert_eq!(got, (text(&exchange["status"]), exchange["contact"].as_str()), "{}", answer.verdict());
    }
    let mut asked: Items = peer.seen().iter().map(|seen| seen.line().into()).collect();
    asked.retain(|line| line != "POST /events" && !line.starts_with(XCAP_REQUEST));
    assert_eq!(json!(asked), expected["partner_requests"]);

    let report = run(&mut app.setup.command(&["verify"])).await.1;
    assert!(report.contains(&format!(" {} damaged, 0 orphaned", expected["totals"]["damaged_files"])), "{report}");
    if !folder.starts_with(FIRST) {
        audit::assert_carried_on(folder, &app).await;
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn octets(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

/// Every other system, at the port that the rows name. Another run may have it for a moment. It takes removals, events
/// and deposits. It lets nobody read and is down as an XCAP server, so that only what was stored can answer.
async fn peer(port: &Value) -> Mock {
    let (address, mut bound) = (format!("127.0.0.1:{port}"), None);
    eventually!(TcpListener::bind(&address).await.map(|listener| bound = Some(listener)).is_ok());
    Mock::on(bound.unwrap(), |seen| match seen.line() {
        line if line.starts_with(XCAP_REQUEST) => answer(503, "", ""),
        line if line.starts_with("DELETE") || line.starts_with("POST") => answer(200, "", ""),
        _ => answer(403, "", ""),
    })
}

/// Fetches a file as the message store does once it has taken the order, which must finish the deposit.
async fn collect(app: &TestApp, deposit: &Value) {
    let (distribution, file) = (text(&deposit["distribution"]), text(&deposit["file"]));
    let state = async || app.get("server", distribution).expect_json(200).await["deposit"]["state"].take();
    eventually!(state().await == "deposited");
    assert_eq!(app.head("alice", file).status().await, deposit["alice_gets"], "{distribution}");
    let store = token_with(json!({ "scope": "mcdata:server", "mcdata_id": "message-store" }));
    app.anonymous(Method::GET, file).bearer_auth(store).expect_bytes(200).await;
    // The task of an old deposit looks only once a minute.
    eventually!({
        fixture::wind_lane(&app.backends, "deposits").await;
        pause(0.3).await;
        state().await == "fetched"
    });
}

async fn assert_only_later_tokens_live(app: &TestApp, lifted: &Value) {
    let at = lifted["at"].as_u64().unwrap();
    for (issued, status) in [(at - 1, 401), (at, 200)] {
        let token = token_with(json!({ "mcdata_id": lifted["who"], "iat": issued }));
        app.anonymous(Method::GET, "/v1/files").bearer_auth(token).expect(status).await;
    }
}

/// Whether the queue is empty, and the system's totals are these.
async fn is_idle_with(app: &TestApp, totals: &Value) -> bool {
    let today = app.get("admin", "/v1/status").expect_json(200).await["totals"].take();
    list(&today["queue"]).iter().all(|lane| lane["depth"] == 0) && lacks(&today, totals, "").is_none()
}

fn assert_webhooks_arrived(peer: &Mock, bodies: &Value) {
    for (id, body) in bodies.as_object().unwrap() {
        let seen = peer.seen().into_iter().find(|seen| seen.header("webhook-id") == Some(id));
        let event = seen.unwrap_or_else(|| panic!("never arrived: {body}")).json();
        assert_eq!(lacks(&event, &serde_json::from_str(text(body)).unwrap(), id), None);
    }
}

fn assert_messages_arrived(core: &Core, messages: &[Value], series: &[Value]) {
    for expected in messages {
        let received = core.received(text(&expected["to"]), expected["type"].as_u64().unwrap() as u8);
        let end = octets(&expected["ends_with"]);
        assert!(received.iter().any(|seen| seen.signalling()[0].ends_with(&end)), "never arrived: {expected}");
    }
    for expected in series {
        let received = core.received(text(&expected["to"]), expected["type"].as_u64().unwrap() as u8);
        let step = |seen: &Seen| json!({ "octets": hex::encode(&seen.signalling()[0]), "names": seen.info("mcdata-calling-user-id") });
        let (all, steps): (Vec<_>, _) = (received.iter().map(step).collect(), list(&expected["steps"]));
        assert!(all.iter().filter(|step| steps.contains(step)).eq(steps), "{expected} is not in order in {all:?}");
    }
    let steps: usize = series.iter().map(|series| list(&series["steps"]).len()).sum();
    assert_eq!(core.all().len(), messages.len() + steps, "more was sent than was owed");
}

/// Sends a request that the release was sent, and compares the answers.
async fn repeat(app: &TestApp, exchange: &Value) {
    let (who, line) = (text(&exchange["who"]), text(&exchange["request"]));
    let (method, target) = line.split_once(' ').unwrap();
    let mut request = app.request(method.parse().unwrap(), who, target).body(text(&exchange["body"]).to_owned());
    for (name, value) in exchange["headers"].as_object().unwrap() {
        request = request.header(name, text(value));
    }
    let answer = describe(request.send().await.unwrap()).await;
    if let Some(fault) = lacks(&answer, &exchange["answer"], "answer") {
        panic!("{line} as {who}: {fault}\n{answer}");
    }
}

async fn describe(response: Response) -> Value {
    let status = response.status().as_u16();
    let headers: Value =
        response.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
    let body = response.bytes().await.unwrap();
    let json = serde_json::from_slice::<Value>(&body).ok();
    json!({ "status": status, "headers": headers, "json": json, "sha256": sha256_hex(&body) })
}

/// The first thing in `released` that `today` does not have. Objects may have gained fields.
fn lacks(today: &Value, released: &Value, at: &str) -> Option<String> {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            released.iter().find_map(|(key, value)| match today.get(key) {
                Some(today) => lacks(today, value, &format!("{at}.{key}")),
                None => Some(format!("{at}.{key} is gone")),
            })
        }
        (Value::Array(today), Value::Array(released)) if today.len() == released.len() => {
            (0..today.len()).find_map(|index| lacks(&today[index], &released[index], &format!("{at}[{index}]")))
        }
        _ => (today != released).then(|| format!("{at} was {released}, and is {today}")),
    }
}

//! What `upload` promises.

use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;

use super::*;
use crate::support::mock::unframed;

async fn behind_a_link(settings: &str) -> (TestApp, Proxy, String) {
    let setup = Setup::new().await.with(settings);
    let link = Proxy::to(setup.port).await;
    let root = format!("http://127.0.0.1:{}", link.port);
    (setup.with(&format!("public_url = '{root}'")).start().await, link, root)
}

#[tokio::test]
async fn an_interrupted_upload_carries_on_in_the_next_run_unless_its_file_has_changed() {
    for has_changed in [false, true] {
        let (app, link, root) = behind_a_link("limits.user_quota = '15MiB'").await;
        let upload = || client(app.backends.path(), "alice", &root, &["upload", "video"]);
        app.write("video", content(10 * MIB));
        link.slow_to(4 * MIB);
        let mut first = Child(upload().spawn().unwrap());
        eventually!(link.upstream() > 4 * MIB);
        link.freeze();
        // As Ctrl-C does. SIGINT itself is ignored by whatever a shell has put in the background.
        first.signal(Signal::TERM);
        assert!(!first.0.wait().unwrap().success());
        link.cut();
        link.restore();

        let (bytes, before) = (content(10 * MIB + usize::from(has_changed)), link.upstream());
        app.write("video", &bytes);
        let url = succeed(&mut upload()).await;
        assert_eq!(link.upstream() - before > 9 * MIB, has_changed);
        assert!(app.get("bob", url.trim()).expect_bytes(200).await == bytes);
        app.delete("alice", url.trim()).expect(204).await;
        app.backends.assert_empty().await;
        assert_eq!(names_in(&app.path(".state/mcdata-cs")), [""; 0]);
    }
}

#[tokio::test]
async fn a_token_that_expires_during_the_body_does_not_cost_the_url() {
    let upload = async |size| {
        let (app, link, root) = behind_a_link("").await;
        app.write("photo", content(size));
        let expiry = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 8;
        let mut upload = client(app.backends.path(), "alice", &root, &["upload", "photo"]);
        let token = token_with(json!({ "mcdata_id": id("alice"), "exp": expiry }));
        link.slow_to(MIB);
        let outlast_the_token = async {
            eventually!(link.upstream() > 200 * KIB);
            link.freeze();
            let ask = || app.anonymous(Method::GET, "/v1/files").bearer_auth(&token).status();
            eventually!(ask().await == 401);
            link.restore();
        };
        let (url, ()) = tokio::join!(succeed(upload.env("MCDATA_TOKEN", &token)), outlast_the_token);
        assert!(app.get("bob", url.trim()).expect_bytes(200).await == content(size));
    };
    tokio::join!(upload(3 * MIB), upload(9 * MIB));
}

#[tokio::test]
async fn a_pipe_or_a_file_with_no_true_length_is_uploaded_with_its_content() {
    let app = TestApp::start().await;
    let bytes = content(300 * KIB);
    app.write("source", &bytes);
    for (argument, expected, name) in [
        ("-", &bytes, Value::Null),
        ("/dev/stdin", &bytes, Value::Null),
        ("/proc/version", &std::fs::read("/proc/version").unwrap(), json!("version")),
    ] {
        let mut cat = Child(Command::new("cat").arg(app.path("source")).stdout(Stdio::piped()).spawn().unwrap());
        let mut upload = client(app.backends.path(), "alice", &app.root, &["upload", argument, "--json"]);
        let file: Value = serde_json::from_str(&succeed(upload.stdin(cat.0.stdout.take().unwrap())).await).unwrap();
        assert_eq!(file["name"], name);
        assert!(app.get("bob", url_of(&file)).expect_bytes(200).await == *expected, "{argument}");
    }
}

#[tokio::test]
async fn a_lifetime_that_the_server_shortens_gets_a_warning() {
    let app = TestApp::start().await;
    app.write("plan", content(20_000));
    for (options, is_shortened) in [(&["90d"][..], true), (&["90d", "--chunk-size", "8kB"], true), (&["30d"], false)] {
        let (code, _, errors) =
            run(client(app.backends.path(), "alice", &app.root, &["upload", "plan", "--ttl"]).args(options)).await;
        assert_eq!(
            (code, errors.contains("warning: the server does not keep a file for")),
            (0, is_shortened),
            "{errors}"
        );
    }
}

#[tokio::test]
async fn several_files_and_a_folder_give_one_url_a_line() {
    let app = TestApp::with("limits.max_file_size = 20").await;
    for name in ["first", "scene/b.jpg", "scene/a.jpg", "scene/roof/c.jpg", "scene/.hidden"] {
        app.write(name, name);
    }
    app.write("large", content(21));
    std::os::unix::fs::symlink("../issuer.key", app.path("scene/link")).unwrap();
    let upload = async |arguments: &[&str]| {
        run(client(app.backends.path(), "alice", &app.root, &["upload"]).args(arguments)).await
    };

    let (code, urls, errors) = upload(&["first", "scene"]).await;
    assert!(code == 0 && urls.lines().count() == 4 && errors.contains("2 hidden files"), "{errors}");
    for (url, name) in urls.lines().zip(["first", "scene/a.jpg", "scene/b.jpg", "scene/roof/c.jpg"]) {
        assert_eq!(app.get("bob", url).expect_bytes(200).await, name.as_bytes());
    }
    for (arguments, exit_code, uploaded, cause) in [
        (&["first", "absent"][..], 1, 0, "absent"),
        (&["scene", "--name", "x"], 1, 0, "--name is for one file"),
        (&["first", "large", "scene"], 5, 1, "stopped at large, after 1 of 5"),
    ] {
        let (code, urls, errors) = upload(arguments).await;
        assert!((code, urls.lines().count()) == (exit_code, uploaded) && errors.contains(cause), "{code} {errors}");
    }

    // Run again, it prints the URL of what it has sent, until it has finished.
    let first = upload(&["first", "large"]).await.1;
    app.write("large", "smaller");
    assert!(!first.is_empty() && upload(&["first", "large"]).await.1.starts_with(&first));
    assert!(!upload(&["first", "large"]).await.1.starts_with(&first));

    // So it does when only that file is left, but not if the file or its readers have changed.
    app.write("large", content(21));
    let first = upload(&["first", "large"]).await.1;
    assert_eq!(upload(&["first"]).await.1, first);
    let first = upload(&["first", "large"]).await.1;
    app.distribute("m", first.trim(), &["carol"], json!({})).expect(201).await;
    assert_eq!(app.get("bob", upload(&["first", "large"]).await.1.trim()).expect_bytes(200).await, b"first");
    let written = app.path("first").metadata().unwrap().modified().unwrap();
    app.write("first", "FIRST");
    std::fs::File::open(app.path("first")).unwrap().set_modified(written).unwrap();
    assert_eq!(app.get("bob", upload(&["first", "large"]).await.1.trim()).expect_bytes(200).await, b"FIRST");
}

#[tokio::test]
async fn a_gateway_that_steps_in_costs_neither_direction_its_progress() {
    keeps_its_progress_through(302, 1).await;
}

#[tokio::test]
async fn nor_does_a_gateway_that_has_lost_its_route() {
    keeps_its_progress_through(404, 4).await;
}

async fn keeps_its_progress_through(status: u16, exit_code: i32) {
    let (app, link, root) = behind_a_link("limits.user_quota = '15MiB'").await;
    let gateway = Mock::start(move |_| answer(status, "Location: /sign-in\r\n", "")).await;
    app.write("video", content(10 * MIB));
    let interrupted_and_resumed = async |arguments: &[&str], moved: fn(&Proxy) -> usize| {
        let (mut command, start) = (client(app.backends.path(), "alice", &root, arguments), moved(&link));
        link.slow_to(4 * MIB);
        let step_in = async {
            eventually!(moved(&link) - start > 4 * MIB);
            link.lead_to(gateway.port);
            link.cut();
            link.restore();
        };
        assert_eq!(tokio::join!(run(&mut command), step_in).0.0, exit_code);
        link.lead_to(app.port);
        let before = moved(&link);
        let output = succeed(&mut command).await;
        assert!(moved(&link) - before < 9 * MIB);
        output
    };
    let url = interrupted_and_resumed(&["upload", "video"], Proxy::upstream).await;
    interrupted_and_resumed(&["download", url.trim(), "-o", "copy"], Proxy::downstream).await;
}

#[tokio::test]
async fn a_file_that_changes_on_its_way_is_named_as_the_cause() {
    use std::os::unix::fs::FileExt;
    let changed = async |change: fn(std::fs::File), exit_code, cause| {
        let (app, link, root) = behind_a_link("").await;
        app.write("log", content(24 * MIB));
        link.slow_to(2 * MIB);
        let meanwhile = async {
            eventually!(link.upstream() > 100 * KIB);
            change(std::fs::File::options().write(true).open(app.path("log")).unwrap());
            link.restore();
        };
        let mut upload = client(app.backends.path(), "alice", &root, &["upload", "log"]);
        let ((code, _, errors), ()) = tokio::join!(run(&mut upload), meanwhile);
        assert!(code == exit_code && errors.contains(cause), "{code} {errors}");
        eventually!(app.backends.objects().await.len() == usize::from(code == 0));
    };
    changed(|file| file.set_len(1000).unwrap(), 7, "changed while").await;
    changed(|file| file.write_all_at(b"other", 24 * MIB as u64 - 5).unwrap(), 7, "changed while").await;
    changed(|file| file.set_len(25 * MIB as u64).unwrap(), 0, "grew while").await;
}

#[tokio::test]
async fn an_option_is_never_passed_over_in_silence() {
    let app = TestApp::start().await;
    app.write("bobs-token", token("bob"));
    let upload = |options: &[&str]| {
        client(app.backends.path(), "alice", &app.root, &[&["upload", "bobs-token"], options].concat())
    };
    succeed(upload(&["--token", &token("carol"), "--name", "Report 12/05.pdf"]).env("MCDATA_TOKEN_FILE", "bobs-token"))
        .await;
    assert_eq!(crate::records::names(&app, "carol", "").await, ["Report 12_05.pdf"]);
    assert!(
        run(&mut upload(&["--proxy", &app.root.replace("http", "htp")]))
            .await
            .2
            .contains("not the URL of an HTTP proxy")
    );
    let lost = upload(&[]).stdout(std::fs::File::create("/dev/full").unwrap()).stderr(Stdio::null()).status().unwrap();
    assert_eq!(lost.code(), Some(1));
}

#[tokio::test]
async fn the_files_part_has_the_standards_type_and_its_own_type_is_an_option() {
    let server = Mock::start(|_| answer(403, "", "")).await;
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("plan.pdf"), "x").unwrap();
    run(&mut client(folder.path(), "alice", &server.root, &["upload", "plan.pdf"])).await;
    let upload = server.seen().into_iter().find(|request| request.line().starts_with("POST")).unwrap();
    assert_eq!(upload.line(), "POST /mcdata/files?type=application%2Fpdf");
    assert_eq!(upload.parts("application/octet-stream"), [b"x"]);
}

#[tokio::test]
async fn an_upload_that_has_gone_is_begun_afresh_behind_a_proxy_with_its_own_404_page() {
    let (created, asked, file) = (AtomicUsize::new(0), AtomicUsize::new(0), "0".repeat(32));
    let proxy = Mock::start(move |seen| match seen.line() {
        "POST /mcdata/uploads" => {
            let number = created.fetch_add(1, Ordering::SeqCst);
            answer(201, &format!("Location: /mcdata/uploads/{number}\r\nMCData-File-URL: /mcdata/files/{file}\r\n"), "")
        }
        "HEAD /mcdata/uploads/0" if asked.fetch_add(1, Ordering::SeqCst) == 0 => answer(401, "", ""),
        "HEAD /mcdata/uploads/1" => answer(200, "Upload-Offset: 50000\r\n", ""),
        line if line.contains(&file) => unframed(200, "Content-Length: 50000\r\n", ""),
        _ => answer(404, "Content-Type: text/html\r\n", ""),
    })
    .await;
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("video"), content(50_000)).unwrap();
    let mut upload = client(folder.path(), "alice", &proxy.root, &["upload", "video", "--chunk-size", "20KB"]);
    assert_eq!(run(&mut upload).await.0, 3);
    assert!(succeed(&mut upload).await.contains("/mcdata/files/"));
    assert!(proxy.seen().iter().any(|seen| seen.line() == "HEAD /mcdata/uploads/1"));
}

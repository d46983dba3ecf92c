//! Backup and restore.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::partners::direct;
use crate::support::backends::Backends;
use crate::support::*;

#[tokio::test]
async fn a_backup_taken_while_serving_restores_into_any_back_end() {
    // From one node to whatever the environment gives, and back.
    for (from, to) in [
        (Backends::local(), Backends::from_environment().await),
        (Backends::from_environment().await, Backends::local()),
    ] {
        let old = Setup::on(&from).start().await;
        let bytes = content(6 * MIB);
        let (kept, removed) = (old.upload_with("name=Zo%C3%AB", &bytes).await, old.upload(b"gone").await);
        old.delete("alice", url_of(&removed)).expect(204).await;
        old.distribute("m", url_of(&kept), &["bob", "carol"], json!({})).expect(201).await;
        old.get("bob", url_of(&kept)).expect_bytes(200).await;
        let history = old.history(&kept).await;
        let (unfinished, _) = crate::resumable::create(&old, 10).await;
        crate::resumable::patch(&old, &unfinished, 0, b"hello").expect(204).await;

        let (folder, done) = (old.path("backup").display().to_string(), AtomicBool::new(false));
        let churn = async {
            while !done.load(Ordering::SeqCst) {
                let file = old.upload(&content(200 * KIB)).await;
                old.delete("alice", url_of(&file)).expect(204).await;
            }
        };
        let backup = async {
            succeed(&mut old.setup.command(&["backup", &folder])).await;
            done.store(true, Ordering::SeqCst);
        };
        tokio::join!(churn, backup);

        let new = Setup::on(&to);
        succeed(&mut new.command(&["restore", &folder])).await;
        assert!(run(&mut new.command(&["restore", &folder])).await.2.contains("not empty"));
        let new = new.start().await;
        assert_eq!(new.history(&kept).await, history);
        let recipients = new.get("server", "/v1/distributions/c/m").expect_json(200).await["recipients"].take();
        assert_eq!(
            recipients,
            json!([{ "id": id("bob"), "state": "completed" }, { "id": id("carol"), "state": "pending" }])
        );
        assert!(new.get("carol", &direct(&kept)).expect_bytes(200).await == bytes);
        assert_eq!(
            (new.get("sam", &direct(&kept)).status().await, new.get("alice", &direct(&removed)).status().await),
            (403, 404)
        );
        eventually!(to.count("files WHERE state = 'uploading'").await == 0);
        let unaccounted = "SELECT CAST((SELECT SUM(bytes) FROM usage) - (SELECT SUM(charged) FROM files) AS BIGINT)";
        assert_eq!(to.sql(unaccounted).await, Some(0));
        succeed(&mut new.setup.command(&["verify"])).await;
    }
}

#[tokio::test]
async fn damage_and_mistakes_are_reported() {
    let app = TestApp::start().await;
    let (sound, damaged) = (app.upload(b"hello").await, app.upload(b"hello").await);
    app.backends.tamper(id_of(&damaged), Some(b"jello".into())).await;
    let folder = app.path("backup").display().to_string();
    let (code, output, _) = run(&mut app.setup.command(&["backup", &folder])).await;
    assert!(code == 1 && output.contains(&format!("altered {}", id_of(&damaged))), "{output}");
    assert!(run(&mut app.setup.command(&["backup", &folder])).await.2.contains("not empty"));

    let new = Setup::new().await;
    assert!(run(&mut new.command(&["restore", "nowhere"])).await.2.contains("not a finished backup"));
    assert_eq!(run(&mut new.command(&["restore", &folder])).await.0, 1);
    let new = new.start().await;
    assert_eq!(
        (new.get("bob", &direct(&sound)).status().await, new.get("bob", &direct(&damaged)).status().await),
        (200, 500)
    );
    assert!(run(&mut Setup::on(&Backends::local()).command(&["verify"])).await.2.contains("no catalog"));
}

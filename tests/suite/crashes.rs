//! `kill -9` at seeded moments under mixed load. `CRASH_ROUNDS` sets how many.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::partners::direct;
use crate::resumable::{offset, patch, tus};
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Promise {
    Stored(usize),
    /// A removal was sent and not answered, so either outcome is right.
    MaybeRemoved(usize),
    Removed,
}

/// What the server has acknowledged.
#[derive(Default)]
struct Ledger {
    files: Mutex<HashMap<String, Promise>>,
    /// Each resumable upload's length and the offset last reported.
    uploads: Mutex<HashMap<String, (usize, usize)>>,
}

async fn work(app: &TestApp, ledger: &Ledger, random: &mut fastrand::Rng) -> reqwest::Result<()> {
    let size = if random.u8(..12) == 0 { random.usize(MIB..7 * MIB) } else { random.usize(2..200 * KIB) };
    let bytes = content(size);
    let upload = match random.u8(..4) {
        0 => app.post("alice", "/").body(bytes),
        1 => app.post("alice", "/").body(chunked(&bytes, 30_000)),
        2 => app.post_mixed("alice", &[(FILE_PART, &bytes)]),
        _ => {
            let created =
                tus(app, Method::POST, "alice", "/mcdata/uploads").header("upload-length", size).send().await?;
            let upload = header(&created, "location");
            for (from, to) in [(0, size / 2), (size / 2, size)] {
                ledger.uploads.lock().insert(upload.into(), (size, from));
                assert_eq!(patch(app, upload, from, &bytes[from..to]).send().await?.status(), 204);
            }
            ledger.uploads.lock().insert(upload.into(), (size, size));
            return Ok(());
        }
    };
    let response = upload.send().await?;
    assert_eq!(response.status(), 201);
    let path = direct(&response.json().await?);
    ledger.files.lock().insert(path.clone(), Promise::Stored(size));
    assert!(app.get("bob", &path).send().await?.bytes().await? == content(size));
    if random.bool() {
        ledger.files.lock().insert(path.clone(), Promise::MaybeRemoved(size));
        assert_eq!(app.delete("alice", &path).send().await?.status(), 204);
        ledger.files.lock().insert(path, Promise::Removed);
    }
    Ok(())
}

async fn assert_kept(app: &TestApp, path: &str, promise: Promise) {
    let response = app.get("bob", path).send().await.unwrap();
    match (promise, response.status().as_u16()) {
        (Promise::Stored(size) | Promise::MaybeRemoved(size), 200) => {
            assert!(response.bytes().await.unwrap() == content(size))
        }
        (Promise::Removed | Promise::MaybeRemoved(_), 404) => {}
        (_, status) => panic!("{path}: {promise:?} is now {status}"),
    }
}

#[tokio::test]
async fn no_kill_loses_an_upload_undoes_a_removal_or_leaves_an_orphan() {
    let rounds = std::env::var("CRASH_ROUNDS").map_or(5, |rounds| rounds.parse().unwrap());
    let mut app = Setup::new().await.with("lifetime.unfinished_upload = '20s'").start().await;
    let (mut all, mut moments) = (Vec::new(), fastrand::Rng::with_seed(23_282));
    for round in 0..rounds {
        let ledger = Ledger::default();
        let worker = async |n: u64| {
            let mut random = fastrand::Rng::with_seed(round * 100 + n);
            while work(&app, &ledger, &mut random).await.is_ok() {}
        };
        let kill = async {
            tokio::time::sleep(Duration::from_millis(moments.u64(50..700))).await;
            app.signal(rustix::process::Signal::KILL);
        };
        tokio::join!(join_all((0..6).map(worker)), kill);
        app.crash_and_restart().await;

        let mut files = ledger.files.into_inner();
        for (upload, (size, reported)) in ledger.uploads.into_inner() {
            let durable = offset(&app, &upload).await;
            assert!(durable >= reported, "{upload} fell back from {reported} to {durable}");
            patch(&app, &upload, durable, &content(size)[durable..]).expect(204).await;
            files.insert(upload.replace("uploads", "files"), Promise::Stored(size));
        }
        for (path, promise) in &files {
            assert_kept(&app, path, *promise).await;
        }
        all.extend(files);
    }

    for (path, promise) in &all {
        assert_kept(&app, path, *promise).await;
    }
    let backends = &app.backends;
    // A creation whose answer was lost leaves an empty resumable upload, which expires in its own time.
    let unfinished =
        "files WHERE state = 'uploading' AND id NOT IN (SELECT file_id FROM resumables WHERE received = 0)";
    for rows in [unfinished, "tasks", "multiparts", "segments"] {
        eventually!(backends.count(rows).await == 0);
    }
    assert_eq!(backends.objects().await.len() as i64, backends.count("files WHERE state = 'available'").await);
    // This also covers the files whose 201 was lost: whatever is visible is whole.
    let report = succeed(&mut app.setup.command(&["verify"])).await;
    assert!(!all.is_empty());
    println!("{rounds} kills, {} acknowledged uploads; {report}", all.len());
}

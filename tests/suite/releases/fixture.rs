//! Puts a private copy of what a release stored where today's binary will find it.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::*;
use crate::support::backends::Backends;
use crate::support::*;

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in entries(from) {
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target);
        } else {
            fs::copy(&path, target).unwrap();
        }
    }
}

/// Copies a data folder or a backup, with the empty shards that git does not keep.
fn copy_with_shards(from: &Path, to: &Path) {
    copy(from, to);
    (0..=u8::MAX).for_each(|shard| fs::create_dir_all(to.join(format!("blobs/{shard:02x}"))).unwrap());
}

fn setup(fixture: &Path, backends: &Arc<Backends>) -> Setup {
    copy(&fixture.join("policy"), &backends.path().join("policy"));
    if !fixture.starts_with(FIRST) {
        copy(&fixture.join("audit"), &backends.path().join("audit"));
    }
    Setup::on(backends).with(&read(&fixture.join("settings.toml")))
}

/// What must come of a fixture.
pub fn expected(fixture: &Path) -> Value {
    let mut expected: Value = serde_json::from_str(&read(&fixture.join("expected.json"))).unwrap();
    if fixture.starts_with(FIRST) {
        ["sip_series", "deposits", "lifted"].into_iter().for_each(|key| expected[key] = json!([]));
    }
    expected
}

pub fn sqlite(fixture: &Path) -> Setup {
    let backends = Backends::local();
    copy_with_shards(&fixture.join("data"), &backends.path().join("data"));
    setup(fixture, &backends)
}

pub async fn postgres(fixture: &Path) -> Setup {
    let backends = Backends::shared().await;
    let mut database = PgConnection::connect(backends.database_url.as_ref().unwrap().as_str()).await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(read(&fixture.join("catalog.sql")))).execute(&mut database).await.unwrap();
    let (store, blobs) = (backends.store(), fixture.join("data/blobs"));
    for object in entries(&blobs).flat_map(|path| if path.is_dir() { entries(&path).collect() } else { vec![path] }) {
        let key = object.strip_prefix(&blobs).unwrap().to_str().unwrap();
        store.put(&key.into(), fs::read(&object).unwrap().into()).await.unwrap();
    }
    setup(fixture, &backends)
}

pub async fn backup(fixture: &Path) -> Setup {
    let setup = setup(fixture, &Backends::from_environment().await);
    copy_with_shards(&fixture.join("backup"), &setup.backends.path().join("backup"));
    // The backup holds the records of damaged files, which a restore reports.
    let (code, output, errors) = run(&mut setup.command(&["restore", "backup"])).await;
    assert!(code == 1 && output.contains("restored "), "{output}{errors}");
    setup
}

/// A release gives most tasks up after an hour or a few days, and the collected reports were kept in the queue by a
/// timer of a century. So the copy's tasks are made due, and given until the year 9999. No other column is touched.
///
/// The timers of releases are held back, since one that has run out would race the notice that it was waiting on.
pub async fn wind_tasks(backends: &Backends) {
    backends.sql("UPDATE tasks SET due_at = created_at, give_up_at = 253402300799000").await;
    backends.sql("UPDATE tasks SET due_at = give_up_at - 1 WHERE lane = 'timers'").await;
}

pub async fn wind_lane(backends: &Backends, lane: &str) {
    backends.sql(&format!("UPDATE tasks SET due_at = created_at WHERE lane = '{lane}'")).await;
}

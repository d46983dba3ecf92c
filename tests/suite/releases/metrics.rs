//! The metrics.

use super::*;
use crate::partners::partner_settings;
use crate::support::backends::Backends;
use crate::support::certificates::Authority;
use crate::support::mock::{Mock, answer};
use crate::support::*;

/// Each family's type, and each sample's name and labels. Values may be there or not.
fn items(text: &str) -> Items {
    let mut items: Items = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(Into::into).collect();
    for sample in text.lines().filter(|line| !line.starts_with('#')) {
        let name = sample.split(['{', ' ']).next().unwrap();
        let labels = sample.split(['{', '}']).nth(1).into_iter().flat_map(|labels| labels.split(','));
        items.extend(labels.map(|label| format!("{name}{{{}}}", label.split('=').next().unwrap())));
        items.insert(name.into());
    }
    items
}

async fn items_of(app: &TestApp) -> Items {
    items(&app.get("admin", "/metrics").expect(200).await.text().await.unwrap())
}

#[tokio::test]
async fn every_released_metric_is_still_there_with_its_labels() {
    let partner = Mock::start(|_| answer(200, "", "hello")).await;
    // Only a disk has free space to report.
    let setup = Setup::on(&Backends::local()).with("limits = { user_quota = 1, max_files_per_user = 1 }");
    let setup = setup.file("ca.pem", Authority::new().pem());
    let app = setup.with(&partner_settings("a", "b", &partner.root, "ca = 'ca.pem'")).start().await;

    // A metric with labels shows only once it has counted something.
    app.post("alice", "/").body("hello").expect(507).await;
    let file = app.post("alice", "/").header("mcdata-emergency", "true").body("hello").expect_json(201).await;
    app.backends.tamper(id_of(&file), None).await;
    app.get("alice", url_of(&file)).expect(500).await;
    app.get("alice", &format!("/mcdata/files/{}/mcdata/files/1", partner.root)).expect_bytes(200).await;
    eventually!(app.metric("partner_retrievals").await > 0.0);
    app.post("alice", "/").body("one file too many").expect(507).await;
    eventually!(app.metric("certificate_end_timestamp_seconds").await > 0.0);

    let today = items_of(&app).await;
    for release in releases() {
        assert_kept(&release, &items(&read(&release.join("surface/metrics.txt"))), &today);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and S3"]
async fn every_released_metric_of_a_cluster_is_still_there_with_its_labels() {
    let app = Setup::on(&Backends::shared().await).start().await;
    let suspend = app.request(Method::PUT, "admin", "/v1/users/somebody/suspension");
    suspend.json(&json!({ "reason": "A change" })).expect(204).await;

    let today = items_of(&app).await;
    for release in releases_after_the_first() {
        assert_kept(&release, &items(&read(&release.join("surface/cluster-metrics.txt"))), &today);
    }
}

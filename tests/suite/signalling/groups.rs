//! The checks on a group outside an FD request, and temporary groups.

use super::*;
use crate::standard::{INCIDENT_9, LADDER_1};

#[tokio::test]
async fn discovery_for_a_group_makes_the_groups_checks() {
    let variant = |name: &str, from, to| GROUP.replace("engine-7", name).replace(from, to);
    let setup = Setup::new()
        .await
        .file("policy/groups/off.xml", variant("off", "<list>", "<gi:on-network-disabled/><list>"))
        .file("policy/groups/silent.xml", variant("silent", "group>true", "group>false"));
    let system = System::of(setup, "a", Core::start().await.into()).await;
    system.put_users(&format!("/v1/groups/{CREW}/affiliations"), &["alice"]).await;
    for (who, group, verdict) in [
        ("alice", "nobody", "404 113 "),
        ("alice", "off", "403 115 "),
        ("sam", "crew", "403 116 "),
        ("alice", "silent", "403 201 "),
        ("bob", "crew", "403 120 "),
        ("alice", "crew", "200"),
    ] {
        let params =
            "<request-type>msf-disc-req</request-type>".to_owned() + &uri_element("mcdata-calling-group-id", group);
        let got = system.send(who, &params, None, b"").await;
        assert!(got.starts_with(verdict), "{who} in {group}: {got}");
    }
}

#[tokio::test]
async fn a_report_from_outside_the_group_is_116_and_one_about_nothing_is_216() {
    let system = System::start("").await;
    assert_eq!(system.to_group("alice", CREW, &request(1, &[&file_url(&system.upload(10).await)])).await, "202");
    let in_crew = uri_element("mcdata-calling-group-id", CREW);
    for (who, n, verdict) in [("sam", 1, "403 116 "), ("sam", 2, "403 216 "), ("bob", 1, "202")] {
        let got = system.send(who, &in_crew, Some(&["alice"]), &report(n, 1)).await;
        assert!(got.starts_with(verdict), "{who} on {n}: {got}");
    }
}

#[tokio::test]
async fn a_temporary_group_reaches_whoever_is_affiliated_to_a_constituent() {
    let setup = Setup::new().await.file("policy/groups/a.xml", INCIDENT_9).file("policy/groups/b.xml", LADDER_1);
    let system = System::of(setup, "a", Core::start().await.into()).await;
    let url = system.upload(10).await;
    assert_eq!(system.to_group("alice", "incident-9", &request(1, &[&file_url(&url)])).await, "202");
    assert_eq!(system.got(REQUEST, 1).await, ["bob", "carol", "dana@b.example"]);
    system.put_users(&format!("/v1/groups/{ENGINE_7}/affiliations"), &["alice"]).await;
    assert_eq!(system.to_group("alice", "incident-9", &request(2, &[&file_url(&url)])).await, "202");
    assert_eq!(system.got(REQUEST, 2).await, ["bob", "carol"]);
    system.app.get("carol", &url).expect(200).await;
}

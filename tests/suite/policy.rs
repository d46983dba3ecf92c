//! Transmission and reception control.

use crate::support::*;

const GROUP: &str = include_str!("../fixtures/policy/groups/engine-7.xml");
const USER: &str = include_str!("../fixtures/policy/users/receive-only.xml");
const SERVICE: &str = include_str!("../fixtures/policy/service-config.xml");

/// Sends a file in every form of upload, checks that they agree, and returns the status.
pub async fn verdict(app: &TestApp, who: &str, group: Option<&str>, size: usize) -> u16 {
    let (bytes, group) = (content(size), group.map(id));
    let xml = info(&group.as_deref().map_or(ONE_TO_ONE_FD.into(), group_fd));
    let group = group.unwrap_or_default();
    let field = |name: &str| format!("Content-Disposition: form-data; name={name}\r\n");
    let form = multipart(&[(&field("file"), &bytes), (&field("group"), group.as_bytes())]);
    let tus = app.post(who, "/mcdata/uploads").header("tus-resumable", "1.0.0").header("upload-length", size);
    let mut statuses = Vec::new();
    for request in [
        app.post(who, &format!("/?group={group}")).body(bytes.clone()),
        app.post(who, &format!("/?group={group}")).body(chunked(&bytes, 16 * KIB)),
        app.post_mixed(who, &[(INFO_PART, xml.as_bytes()), (FILE_PART, &bytes)]),
        app.post_mixed(who, &[(FILE_PART, &bytes), (INFO_PART, xml.as_bytes())]),
        app.post(who, "/").header("content-type", "multipart/form-data; boundary=b1").body(form),
        tus.header("upload-metadata", format!("group {}", base64(&group))),
    ] {
        statuses.push(request.status().await);
    }
    assert!(statuses.iter().all(|status| *status == statuses[0]), "{who} to {group:?}, {size} bytes: {statuses:?}");
    statuses[0]
}

async fn assert_samples_hold(app: &TestApp) {
    for (who, group, size, status) in [
        ("alice", None, 2_000_000, 201),
        ("alice", None, 2_000_001, 413),
        ("display", None, 1, 403),
        ("alice", Some("engine-7"), 100_000, 201),
        ("alice", Some("engine-7"), 100_001, 413),
        ("bob", Some("engine-7"), 50_000, 201),
        ("bob", Some("engine-7"), 50_001, 413),
        ("sip:dana@B.example", Some("SIP:engine-7@A.EXAMPLE"), 1, 201),
        ("carol", Some("engine-7"), 200_000, 403),
        ("alice", Some("engine-8"), 1, 404),
    ] {
        assert_eq!(verdict(app, who, group, size).await, status, "{who} to {group:?}, {size} bytes");
    }
}

#[tokio::test]
async fn the_sample_documents_bind_every_form_of_upload() {
    assert_samples_hold(&Setup::new().await.with_policy().start().await).await;
}

#[tokio::test]
async fn documents_saved_by_other_tools_read_the_same() {
    let resave = |text: &str| {
        let text = text
            .replace("gi:", "x:")
            .replace("xmlns:gi", "xmlns:x")
            .replace(">true<", "> 1 <")
            .replace(">false<", ">\n0\n<");
        let text = text
            .replace("000<", "000 <!-- bytes --><")
            .replace("uri=\"sip", "uri=\" sip")
            .replace('\n', "\r\n")
            .replace("UTF-8", "UTF-16");
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>()
    };
    let setup = Setup::new()
        .await
        .with("policy.dir = 'p'")
        .file("p/Groups/a.XML", resave(GROUP))
        .file("p/users/a.xml", resave(USER));
    assert_samples_hold(&setup.file("p/service-config.xml", resave(SERVICE)).start().await).await;
}

#[tokio::test]
async fn each_rule_of_a_group_or_profile_is_enforced() {
    let end = "</list-service>";
    let only_bob = r#"<cp:identity><cp:one id="sip:bob@a.example"/></cp:identity>"#;
    let groups = [
        ("disabled", end, "<gi:on-network-disabled/></list-service>", 403, 403),
        (
            "preconfigured",
            end,
            "<gi:preconfigured-group-use-only>true</gi:preconfigured-group-use-only></list-service>",
            403,
            403,
        ),
        (
            "ordinary",
            end,
            "<gi:preconfigured-group-use-only>false</gi:preconfigured-group-use-only></list-service>",
            201,
            201,
        ),
        ("no-fd", "distribution>true", "distribution>false", 403, 403),
        ("sds-only", "mcdata.fd", "mcdata.sds", 403, 403),
        ("silent", "group>true", "group>false", 403, 403),
        ("no-rule", "mcdata-allow-transmit-data-in-this-group", "other", 403, 403),
        ("only-bob", "<is-list-member/>", only_bob, 403, 201),
        ("odd-condition", "<is-list-member/>", "<is-list-member/><cp:validity/>", 403, 403),
        ("other-id", r#"id uri="sip:alice@"#, r#"id uri="sip:alicia@"#, 403, 201),
    ];
    let mut setup = Setup::new().await.with_policy();
    for (name, from, to, ..) in groups {
        setup = setup.file(&format!("policy/groups/{name}.xml"), GROUP.replace("engine-7", name).replace(from, to));
    }
    setup = setup.file("policy/users/small.xml", USER.replace("display", "small").replace("false", "true"));
    let app = setup
        .file("policy/users/mute.xml", USER.replace("display", "mute").replace("allow-transmit-data", "other"))
        .start()
        .await;
    for (name, _, _, alice, bob) in groups {
        assert_eq!(
            (verdict(&app, "alice", Some(name), 1).await, verdict(&app, "bob", Some(name), 1).await),
            (alice, bob),
            "{name}"
        );
    }
    for (who, size, status) in [("small", 1_000_000, 201), ("small", 1_000_001, 413), ("mute", 1, 403)] {
        assert_eq!(verdict(&app, who, None, size).await, status);
    }
    let xml = info(ONE_TO_ONE_FD);
    let contradiction = app.post("alice", &format!("/?group={ENGINE_7}")).header("content-type", MIXED);
    contradiction
        .body(multipart(&[(INFO_PART, xml.as_bytes()), (FILE_PART, b"x")]))
        .expect_problem(400, "invalid_request")
        .await;
}

#[tokio::test]
async fn a_reload_takes_access_away_and_a_broken_one_changes_nothing() {
    let mut app = Setup::new().await.with_policy().start().await;
    let file = app.upload_with(&format!("group={ENGINE_7}"), b"hello").await;
    let reads = async |app: &TestApp, who| app.get(who, url_of(&file)).status().await;
    assert_eq!((reads(&app, "bob").await, reads(&app, "carol").await), (200, 403));

    app.write("policy/users/receive-only.xml", USER.replace(">1<", ">many<"));
    app.write("policy/groups/engine-7.xml", GROUP.replace("bob", "carol"));
    eventually!(
        app.log().contains("receive-only.xml: line 7: <MaxData1To1>") && app.metric("policy_faults").await == 1.0
    );
    assert_eq!(
        (reads(&app, "bob").await, reads(&app, "carol").await, verdict(&app, "display", None, 1).await),
        (200, 403, 403)
    );
    let (code, _, errors) = run(&mut app.setup.command(&["check"])).await;
    assert_eq!(code, 1, "{errors}");

    app.write("policy/users/receive-only.xml", USER);
    eventually!(reads(&app, "bob").await == 403);
    assert_eq!(reads(&app, "carol").await, 200);

    std::fs::remove_file(app.path("policy/groups/engine-7.xml")).unwrap();
    eventually!(reads(&app, "carol").await == 403);
    app.kill();
    let app = Setup::on(&app.backends).start().await;
    let status = app.get("carol", &format!("/mcdata/files/{}", id_of(&file))).status().await;
    assert_eq!(status, 403, "the mark outlives policy.dir");
}

#[tokio::test]
async fn a_broken_document_stops_the_start_naming_file_and_line() {
    let setup = Setup::new()
        .await
        .with_policy()
        .file("policy/groups/twin.xml", GROUP)
        .file("policy/groups/cut.xml", &GROUP[..330]);
    let (code, _, errors) = run(&mut setup.command(&["serve"])).await;
    assert!(code != 0 && errors.contains("cut.xml: line ") && errors.contains("twin.xml: the group"), "{errors}");
}

#[tokio::test]
async fn documents_in_subfolders_and_behind_links_are_read() {
    let setup = Setup::new().await.with("policy.dir = 'p'").file("p/service-config.xml", SERVICE);
    let setup = setup
        .file("p/users/station1/night/display.xml", USER)
        .file("elsewhere/engine-7.xml", GROUP)
        .file("p/groups/.old/twin.xml", GROUP);
    let path = |name| setup.backends.path().join(name);
    std::os::unix::fs::symlink(path("elsewhere"), path("p/groups/north")).unwrap();
    std::os::unix::fs::symlink(path("p/groups"), path("elsewhere/back")).unwrap();
    let report = succeed(&mut setup.command(&["check"])).await;
    assert!(
        report.contains("policy: groups: 1, user profiles: 1, service configuration: loaded")
            && !report.contains("warning"),
        "{report}"
    );
    assert_samples_hold(&setup.start().await).await;
}

#[tokio::test]
async fn whatever_looks_like_policy_and_has_no_effect_is_named() {
    let group = |name: &str, from, to| GROUP.replace("engine-7", name).replace(from, to);
    let slips = [
        (
            "service-config.xml",
            SERVICE.replace("fd-bytes", "fd-byte"),
            "line 6: <max-data-size-fd-byte> is not spelt as",
        ),
        ("users/a.xml", USER.replace("MaxData1To1", "MaxData1-1"), "<MaxData1To1>"),
        ("users/b.xml", USER.replace("Status>", "Staus>"), "<Staus> is not spelt as <Status>"),
        (
            "groups/a.xml",
            group("a", "</group>", "<gi:on-network-disabled/></group>"),
            "<on-network-disabled> is not where",
        ),
        ("groups/b.xml", group("b", "cp:conditions", "cp:condition"), "<conditions>"),
        ("groups/c.xml", group("c", "<is-list-member/>", "<cp:sphere value='work'/>"), "<sphere> is a condition"),
        ("groups/d.xml", group("d", "mcdata-allow-file", "allow-file"), "<mcdata-allow-file-distribution>"),
        ("groups/e.xml", group("e", "<list>", "<mcdata-on-network-disabled/><list>"), "<on-network-disabled>"),
        (
            "groups/f.xml",
            group("f", "<cp:actions>", "<cp:one id='sip:bob@a.example'/><cp:actions>"),
            "<one> is not where",
        ),
        ("users/f.xml", USER.replace("MaxData1To1", "MaxDataOneToOne"), "<MaxData1To1>"),
        (
            "users/g.xml",
            USER.replace("</Common>", "</Common><Common><MCDataUserID>sip:b@a</MCDataUserID></Common>"),
            "<MCDataUserID>",
        ),
        ("user/c.xml", USER.into(), "is not read"),
        ("users/d.xml.txt", USER.into(), "is not read"),
        ("users/e", USER.into(), "is not read"),
        ("service_config.xml", SERVICE.into(), "is not read"),
    ];
    let app = Setup::new().await.with_policy().file("policy/README", "Ask the duty officer.").start().await;
    slips.iter().for_each(|(name, text, _)| app.write(&format!("policy/{name}"), text));
    eventually!(app.metric("policy_warnings").await == slips.len() as f64);
    let status = app.get("admin", "/v1/status").expect_json(200).await;
    let console: Vec<String> = serde_json::from_value(status["policy_warnings"].clone()).unwrap();
    for said in [succeed(&mut app.setup.command(&["check"])).await, app.log(), console.join("\n")] {
        for (name, _, why) in &slips {
            assert!(
                said.lines().any(|line| line.contains(&format!("policy/{name}: ")) && line.contains(why)),
                "{name} in {said}"
            );
        }
    }
}

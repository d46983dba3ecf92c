//! Every refusal of TS 24.282 10.2.4.4.2, with its exact text and in its order.

use super::*;

const NOT_ONE: &str =
    "403 209 one FD SIGNALLING PAYLOAD message or FD HTTP TERMINATION message only must be present in FD request";
const TOO_MUCH: &str = "due to exceeding the maximum amount of data that can be sent in a single request";

#[tokio::test]
async fn a_malformed_request_gets_the_warning_of_its_first_fault() {
    let system = System::start("").await;
    let url = system.upload(10).await;
    let (good, xml, absent) = (
        request(1, &[&file_url(&url)]),
        info(ONE_TO_ONE_FD),
        file_url(&url.replace(&url[url.len() - 32..], &"0".repeat(32))),
    );
    let with_parts =
        async |parts: &[(&str, &[u8])]| system.exchange(&system.core.compose("alice", parts)).await.verdict();
    assert_eq!(with_parts(&[(INFO_PART, xml.as_bytes())]).await, "403 199 expected MIME bodies not in the request");
    assert_eq!(with_parts(&[(SIGNALLING_PART, &good)]).await, "403 199 expected MIME bodies not in the request");
    assert_eq!(
        with_parts(&[(INFO_PART, xml.as_bytes()), (SIGNALLING_PART, &good), (SIGNALLING_PART, &good)]).await,
        NOT_ONE
    );
    assert!(
        with_parts(&[(INFO_PART, b"<mcdatainfo>"), (SIGNALLING_PART, &good)])
            .await
            .starts_with("400 mcdata-info: line 1")
    );

    // None of these has the resource list that step 10 will ask for.
    let text = long_ie(0x78, b"\x01text");
    for (message, expected) in [
        (report(1, 1), NOT_ONE),
        (good[..20].to_vec(), NOT_ONE),
        (request(1, &[&[0xa1]]), "403 210 Only one File URL must be present in the FD request"),
        (request(1, &[&text, &absent]), "403 210 Only one File URL must be present in the FD request"),
        (request(1, &[&text]), "403 211 payload for an FD request is not FILEURL"),
        (request(1, &[&absent]), "403 212 file referenced by file URL does not exist"),
        (request(1, &[&file_url("https://elsewhere.example/1")]), "403 212 file referenced by file URL does not exist"),
        (good.clone(), "403 205 unable to determine targeted user for one-to-one FD"),
        ([&[0x42], &good[1..]].concat(), "403 protected signalling is not supported: this server holds no key"),
    ] {
        assert_eq!(system.send("alice", ONE_TO_ONE_FD, None, &message).await, expected);
    }
    assert_eq!(
        system.send("alice", ONE_TO_ONE_FD, Some(&["bob", "carol"]), &good).await,
        "403 205 unable to determine targeted user for one-to-one FD"
    );
    assert_eq!((system.app.backends.count("distributions").await, system.core.all().len()), (0, 0));
}

#[tokio::test]
async fn policy_and_affiliation_have_their_warnings() {
    let end = "</list-service>";
    let groups = [
        ("disabled", end, "<gi:on-network-disabled/></list-service>", "403 115 group is disabled"),
        (
            "fixed",
            end,
            "<gi:preconfigured-group-use-only>1</gi:preconfigured-group-use-only></list-service>",
            "403 167 call is not allowed on the preconfigured group",
        ),
        ("others", "sip:alice@", "sip:alicia@", "403 116 user is not part of the MCData group"),
        ("no-fd", "distribution>true", "distribution>false", "403 213 file distribution not allowed for this group"),
        ("sds", "mcdata.fd", "mcdata.sds", "488 214 FD services not supported for this group"),
        ("silent", "group>true", "group>false", "403 201 user not authorised to transmit data on this group identity"),
    ];
    let mut setup = Setup::new().await;
    for (name, from, to, _) in groups {
        // Each is too small for the file as well, which is checked later.
        setup = setup.file(
            &format!("policy/groups/{name}.xml"),
            GROUP.replace("engine-7", name).replace(from, to).replace("100000", "1"),
        );
    }
    let profile = include_str!("../../fixtures/policy/users/receive-only.xml")
        .replace("display", "small")
        .replace("false", "true");
    let system = System::of(setup.file("policy/users/small.xml", profile), "a", Core::start().await.into()).await;
    let message = request(1, &[&file_url(&system.upload(60_000).await), &available_for(60)]);
    for (name, _, _, expected) in groups {
        assert_eq!(system.to_group("alice", name, &message).await, expected);
    }
    assert_eq!(system.to_group("alice", "nobody", &message).await, "404 113 group document does not exist");
    assert_eq!(
        system.to_group("bob", CREW, &message).await,
        format!("403 208 user not authorised for MCData communications on this group identity {TOO_MUCH}")
    );
    assert_eq!(system.to_user("display", "bob", &message).await, "403 200 user not authorised to transmit data");
    assert_eq!(
        system.to_user("small", "bob", &request(1, &[&file_url(&system.upload(1_000_001).await)])).await,
        format!("403 202 user not authorised for one-to-one MCData communications {TOO_MUCH}")
    );

    let affiliations = format!("/v1/groups/{CREW}/affiliations");
    system.put_users(&affiliations, &["bob"]).await;
    assert_eq!(system.to_group("alice", CREW, &message).await, "403 120 user is not affiliated to this group");
    system.put_users(&affiliations, &["alice", "stranger"]).await;
    assert_eq!(system.to_group("alice", CREW, &message).await, "403 198 no users are affiliated to this group");

    assert_eq!(system.to_user("alice", "bob", &message).await, "202");
    assert!(system.to_user("alice", "carol", &message).await.starts_with("403 another request has this"));
    let restricted = request(2, &[&message[38..]]);
    assert!(system.to_user("carol", "dave", &restricted).await.contains("may not read the file"));
}

#[tokio::test]
async fn reports_and_terminations_have_their_warnings() {
    let system = System::start("").await;
    let url = system.upload(10).await;
    assert_eq!(system.to_user("alice", "bob", &request(1, &[&file_url(&url)])).await, "202");

    let uncorrelated = "403 216 unable to correlate the disposition notification";
    assert_eq!(system.send("bob", "", None, &report(1, 1)).await, "403 145 unable to determine called party");
    assert_eq!(system.send("bob", "", Some(&["alice"]), &report(2, 1)).await, uncorrelated);
    assert_eq!(system.send("bob", "", Some(&["carol"]), &report(1, 1)).await, uncorrelated);
    let for_bob = [report(1, 2), long_ie(0x51, id("bob").as_bytes())].concat();
    assert_eq!(system.send("carol", "", Some(&["alice"]), &for_bob).await, uncorrelated);

    let no_ids = "403 223 No Conversation ID or Message ID present";
    assert_eq!(system.to_user("alice", "bob", &termination(0, 1, &url)).await, no_ids);
    assert_eq!(system.to_user("alice", "bob", &[TERMINATION]).await, no_ids);
    assert_eq!(system.to_user("alice", "bob", &termination(2, 1, &url)).await, "404 224 No transmission available");
    assert!(system.to_user("bob", "alice", &termination(1, 1, &url)).await.starts_with("403 only the sender"));
    for kind in 2..=7 {
        assert!(system.to_user("alice", "bob", &termination(1, kind, &url)).await.starts_with("403"), "{kind}");
    }
    system.app.get("bob", &url).expect(200).await;
}

#[tokio::test]
async fn a_refused_emergency_leaves_the_group_as_it_was() {
    let system = System::start("").await;
    let payload = file_url(&system.upload(10).await);
    assert_eq!(system.to_user("alice", "dave", &request(1, &[&payload])).await, "202");
    let emergency = format!("{}<anyExt><emergency-ind>true</emergency-ind></anyExt>", group_fd(CREW));
    assert!(system.send("carol", &emergency, None, &request(2, &[&payload])).await.starts_with("403"));
    let group = system.app.get("server", &format!("/v1/groups/{CREW}")).expect_json(200).await;
    assert_eq!(group["in_progress"], Value::Null);
}

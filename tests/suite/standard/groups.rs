//! Group documents.

use super::*;

async fn sends(app: &TestApp, who: &str, group: &str) -> u16 {
    app.post(who, &format!("/?group={}", id(group))).body("x").status().await
}

async fn with_groups(variants: &[(&str, &str, &str)]) -> Setup {
    variants.iter().fold(Setup::new().await.with("policy.dir = 'policy'"), |setup, (name, from, to)| {
        setup.file(&format!("policy/groups/{name}.xml"), ENGINE.replace("engine-7", name).replace(from, to))
    })
}

#[tokio::test]
async fn a_document_with_an_unknown_element_that_must_be_understood_is_ignored() {
    let setup = with_groups(&[
        ("foreign", "<list>", "<v:curfew xmlns:v='urn:example:vendor' must-understand='true'/><list>"),
        ("future", "<list>", "<gi:mcdata-curfew oxe:must-understand='1'/><list>"),
        ("optional", "<list>", "<gi:mcdata-curfew must-understand='false'/><list>"),
        ("known", "<list>", "<gi:owner must-understand='true'>Fire</gi:owner><list>"),
    ])
    .await;
    let report = check(&setup).await;
    assert!(report.contains("warning: policy/groups/foreign.xml: line 6: <curfew> must be understood"), "{report}");
    assert_eq!(report.matches("warning: policy").count(), 2, "{report}");
    let app = setup.start().await;
    for (group, status) in [("foreign", 404), ("future", 404), ("optional", 201), ("known", 201)] {
        assert_eq!(sends(&app, "alice", group).await, status, "{group}");
    }
}

#[tokio::test]
async fn a_rule_for_many_holds_for_its_domain_less_its_exceptions() {
    let cases = [
        ("all", "<cp:many/>", [201, 201, 201]),
        ("ours", "<cp:many domain='A.example'/>", [201, 201, 403]),
        ("not-bob", "<cp:many><cp:except id='sips:bob@a.example'/></cp:many>", [201, 403, 201]),
        ("guests", "<cp:many><cp:except domain='a.example'/></cp:many>", [403, 403, 201]),
        ("either", "<cp:one id='sip:bob@a.example'/><cp:many domain='b.example'/>", [403, 201, 201]),
        ("mistyped", "<cp:many><cp:except id='bob@a.example'/></cp:many>", [403, 403, 403]),
    ];
    let conditions = cases.map(|(_, inside, _)| format!("<cp:identity>{inside}</cp:identity>"));
    let variants: Vec<_> =
        cases.iter().zip(&conditions).map(|(case, to)| (case.0, "<is-list-member/>", &**to)).collect();
    let setup = with_groups(&variants).await;
    let report = check(&setup).await;
    assert!(report.contains("mistyped.xml: line 16: <except>"), "{report}");
    assert_eq!(report.matches("warning: policy").count(), 1, "{report}");
    let app = setup.start().await;
    for (group, _, statuses) in cases {
        for (who, status) in ["alice", "bob", "sip:dana@b.example"].into_iter().zip(statuses) {
            assert_eq!(sends(&app, who, group).await, status, "{who} in {group}");
        }
        assert_eq!(sends(&app, "sam", group).await, 403, "a rule makes nobody a member");
    }
}

#[tokio::test]
async fn conditions_that_cannot_be_understood_open_a_rule_to_nobody() {
    let variants = [
        ("foreign", "<is-list-member/>", "<v:is-list-member xmlns:v='urn:example:vendor'/>"),
        ("misspelt", "cp:conditions", "cp:condition"),
        ("astray", "<cp:conditions><is-list-member/></cp:conditions>", "<conditions xmlns='urn:example:vendor'/>"),
        (
            "one",
            "<is-list-member/>",
            "<cp:identity><cp:one id='sip:alice@a.example'><on-duty xmlns='urn:v'/></cp:one></cp:identity>",
        ),
        ("many", "<is-list-member/>", "<cp:identity><cp:many><officers xmlns='urn:v'/></cp:many></cp:identity>"),
        ("domian", "<is-list-member/>", "<cp:identity><cp:many domian='b.example'/></cp:identity>"),
        (
            "except",
            "<is-list-member/>",
            "<cp:identity><cp:many><cp:except uri='sip:alice@a.example'/></cp:many></cp:identity>",
        ),
    ];
    let setup = with_groups(&variants).await;
    let report = check(&setup).await;
    let app = setup.start().await;
    for (group, ..) in variants {
        assert_eq!(sends(&app, "alice", group).await, 403, "{group}");
        assert!(report.contains(&format!("warning: policy/groups/{group}.xml: line 16: ")), "{group} in {report}");
    }
}

#[tokio::test]
async fn a_temporary_group_has_the_members_of_its_constituents() {
    let app = with_the_fullest_documents(Setup::new().await).start().await;
    let file = app.upload_with("group=sip:incident-9@a.example", b"x").await;
    for (who, status) in [("carol", 200), ("sip:dana@b.example", 200), ("ladder-1", 403), ("sam", 403)] {
        assert_eq!(app.get(who, url_of(&file)).status().await, status, "{who}");
    }
    assert_eq!(sends(&app, "ladder-1", "incident-9").await, 403);
    std::fs::remove_file(app.path("policy/groups/ladder-1.xml")).unwrap();
    eventually!(app.get("carol", url_of(&file)).status().await == 403);
}

#[tokio::test]
async fn a_member_for_voice_alone_and_an_entry_that_is_no_mcdata_id_are_no_members() {
    let more = "<entry uri='sip:voice@a.example'/><entry uri='sip:x@a.example'><gi:mcdata-mcdata-id uri='mailto:x@a.example'/></entry></list>";
    let voice = "<oxe:supported-services><oxe:service enabler='urn:urn-7:3gpp-service.ims.icsi.mcptt'/>";
    let document = ENGINE.replace("</list>", more).replace("<oxe:supported-services>", voice);
    let setup = Setup::new().await.with("policy.dir = 'policy'").file("policy/groups/a.xml", document);
    let report = check(&setup).await;
    assert!(report.contains("a.xml: line 13: <mcdata-mcdata-id> names nobody"), "{report}");
    assert!(report.contains("line 12: <entry> has no <mcdata-mcdata-id>"), "{report}");
    let app = setup.start().await;
    for (who, status) in [("alice", 201), ("voice", 403), ("x", 403)] {
        assert_eq!(sends(&app, who, "engine-7").await, status, "{who}");
    }
}

#[tokio::test]
async fn check_notes_a_rule_whose_namespace_is_mistyped() {
    let setup =
        with_groups(&[("a", "<list>", "<x:on-network-disabled xmlns:x='urn:3gp:ns:mcpttGroupInfo:1.0'/><list>")]).await;
    let report = check(&setup).await;
    assert!(report.contains("note: policy/groups/a.xml: line 6: <on-network-disabled> has no effect"), "{report}");
}

#[tokio::test]
async fn a_constituent_that_is_disabled_or_only_for_voice_adds_nobody() {
    let disabled = LADDER_1.replace("</list-service>", "<on-network-disabled/></list-service>");
    let for_voice = ENGINE.replace("mcdata.fd", "mcptt");
    let setup = with_the_fullest_documents(Setup::new().await).file("policy/groups/ladder-1.xml", disabled);
    let app = setup.file("policy/groups/engine-7.xml", for_voice).start().await;
    let file = app.post("server", "/?group=sip:incident-9@a.example").body("x").expect_json(201).await;
    for who in ["bob", "carol", "sip:dana@b.example"] {
        assert_eq!(
            (app.get(who, url_of(&file)).status().await, sends(&app, who, "incident-9").await),
            (403, 403),
            "{who}"
        );
    }
}

#[tokio::test]
async fn a_known_name_in_a_later_namespace_is_not_understood() {
    let later = "<x:status xmlns:x='urn:3gpp:ns:future:2.0' must-understand='true'/><list>";
    let app = with_groups(&[("later", "<list>", later)]).await.start().await;
    assert_eq!(sends(&app, "alice", "later").await, 404);
}

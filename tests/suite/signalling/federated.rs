//! Signalling between two systems.

use super::*;
use crate::partners::{DANA, partner_settings};

const REX: &str = "sip:rex@b.example";
const MEDICS: &str = "sip:medics@b.example";

/// System b hosts a group of dana, rex, and a's alice and bob.
async fn systems() -> (System, System) {
    let (a, b, core) = (Setup::new().await, Setup::new().await, std::sync::Arc::new(Core::start().await));
    let (a_root, b_root) = (a.root(), b.root());
    let b = b.with("policy.dir = 'policy'").file("policy/groups/medics.xml", group_document(MEDICS, &[DANA, REX]));
    let a = System::of(a.with(&partner_settings("a", "b", &b_root, "")).with("sip.tdc1 = '100ms'"), "a", core.clone());
    tokio::join!(a, System::of(b.with(&partner_settings("b", "a", &a_root, "")), "b", core))
}

/// Checks that a user of b was sent the prepended URL, and that it works.
async fn assert_reaches(b: &System, user: &str, url: &str) {
    let prepended = format!("{}/mcdata/files/{url}", b.app.root);
    let delivered = b.core.wait_for(user, REQUEST).await;
    assert!(delivered.signalling()[0].ends_with(&file_url(&prepended)));
    assert_eq!(delivered.info("mcdata-calling-user-id"), Some(id("alice")));
    b.app.get(user, &prepended).expect_bytes(200).await;
}

#[tokio::test]
async fn a_request_crosses_with_its_url_prepended_and_its_reports_travel_back() {
    let (a, b) = systems().await;
    let url = a.upload(2000).await;
    assert_eq!(a.to_user("alice", DANA, &request(1, &[TELL_ME, &file_url(&url)])).await, "202");
    assert_reaches(&b, DANA, &url).await;
    b.app.get(REX, &format!("/{url}")).expect(403).await;
    b.report(DANA, "alice", 1, 3).await;
    assert_eq!(
        a.core.wait_for("alice", REPORT).await.signalling(),
        [[report(1, 3), long_ie(0x51, DANA.as_bytes())].concat()]
    );
}

#[tokio::test]
async fn a_groups_member_at_a_partner_is_reached_and_told_once_of_the_end() {
    let (a, b) = systems().await;
    let url = a.upload(2000).await;
    assert_eq!(a.to_group("alice", ENGINE_7, &request(1, &[&file_url(&url)])).await, "202");
    assert_eq!(b.core.wait_for(DANA, REQUEST).await.info("mcdata-calling-group-id"), Some(ENGINE_7.into()));

    // Nobody but the partner's controlling function can end it there.
    let forged = [&[NOTICE, 2][..], &DATE, &ids(1)].concat();
    assert!(b.send(REX, "<request-type>notify</request-type>", None, &forged).await.starts_with("403"));
    assert_eq!(a.to_group("alice", ENGINE_7, &termination(1, 1, &url)).await, "202");
    b.core.wait_for(DANA, NOTICE).await;
    a.got(NOTICE, 1).await;
    assert_eq!(b.got(NOTICE, 1).await, ["bob", "dana@b.example", "fd@b.example"]);
}

#[tokio::test]
async fn a_partners_group_is_relayed_there_and_comes_back_for_our_own_members() {
    let (a, b) = systems().await;
    let url = a.upload(2000).await;
    assert_eq!(a.to_group("alice", MEDICS, &request(1, &[TELL_ME, &file_url(&url)])).await, "202");
    assert_reaches(&b, REX, &url).await;
    assert!(a.core.wait_for("bob", REQUEST).await.signalling()[0].ends_with(&file_url(&url)));
    a.app.get("bob", &url).expect(200).await;
    a.app.get("carol", &url).expect(403).await;
    b.report(REX, "alice", 1, 3).await;
    assert!(a.core.wait_for("alice", REPORT).await.signalling()[0].ends_with(REX.as_bytes()));

    // The partner's refusal is the sender's answer, and leaves the partner's users no right.
    let file = a.app.post("carol", "/").body("x").expect_json(201).await;
    assert_eq!(
        a.to_group("carol", MEDICS, &request(2, &[&file_url(url_of(&file))])).await,
        "403 116 user is not part of the MCData group"
    );
    b.app.get(REX, &format!("/{}", url_of(&file))).expect(404).await;
    a.app.get("carol", url_of(&file)).expect(200).await;
}

#[tokio::test]
async fn a_partners_alias_is_resolved_there_to_all_who_hold_it() {
    let (a, b) = systems().await;
    let (url, alias) = (a.upload(2000).await, "sip:duty@b.example");
    b.put_users(&format!("/v1/aliases/{alias}"), &[DANA, REX]).await;
    let to_alias =
        format!("{ONE_TO_ONE_FD}<anyExt><call-to-functional-alias-ind>true</call-to-functional-alias-ind></anyExt>");
    assert_eq!(a.send("alice", &to_alias, Some(&[alias]), &request(1, &[&file_url(&url)])).await, "202");
    for user in [DANA, REX] {
        assert_reaches(&b, user, &url).await;
        assert_eq!(b.core.wait_for(user, REQUEST).await.info("called-functional-alias-URI").as_deref(), Some(alias));
    }
}

#[tokio::test]
async fn a_partners_controller_cannot_act_as_one_of_our_users() {
    let (a, _b) = systems().await;
    let (url, partner) = (a.upload(2000).await, "sip:fd@b.example");
    assert_eq!(a.to_user("alice", "bob", &request(1, &[&file_url(&url)])).await, "202");
    let as_alice = |params: &str| params.to_owned() + &uri_element("mcdata-calling-user-id", "alice");
    let offer = request(2, &[&file_url(&url)]);
    let rejection = [report(1, 2), long_ie(0x51, id("bob").as_bytes())].concat();
    for (params, targets, message) in [
        (as_alice(&group_fd(ENGINE_7)), None, &offer),
        (as_alice(&group_fd(MEDICS)), Some(&["carol"][..]), &offer),
        (as_alice(ONE_TO_ONE_FD), Some(&["bob"]), &termination(1, 1, &url)),
        (String::new(), Some(&["alice"]), &rejection),
    ] {
        let verdict = a.send(partner, &params, targets, message).await;
        assert_eq!(verdict, "403 a partner system may speak only for its own users");
    }
    assert_eq!((a.app.get("bob", &url).status().await, a.app.get("carol", &url).status().await), (200, 403));
}

#[tokio::test]
async fn a_group_with_many_members_at_a_partner_crosses_in_messages_that_a_core_can_read() {
    let (mut a, b) = systems().await;
    let members: Vec<String> = (0..120).map(|n| format!("sip:{n:0200}@b.example")).collect();
    a.app
        .write("policy/groups/crew.xml", group_document(CREW, &members.iter().map(String::as_str).collect::<Vec<_>>()));
    a.app.crash_and_restart().await;
    assert_eq!(a.to_group("alice", CREW, &request(1, &[&file_url(&a.upload(2000).await)])).await, "202");
    a.got(REQUEST, 1).await;
    let reached = b.got(REQUEST, 1).await;
    assert_eq!(reached.iter().filter(|name| name.len() > 200).count(), members.len());
    assert!(a.core.all().iter().all(|message| message.head.len() + message.body.len() < 16 * KIB));
}

#[tokio::test]
async fn a_partners_open_file_can_be_forwarded_to_that_partners_group() {
    let (a, b) = systems().await;
    let url = url_of(&b.app.post(REX, "/").body("x").expect_json(201).await).to_owned();
    assert_eq!(a.to_group("alice", MEDICS, &request(1, &[&file_url(&url)])).await, "202");
    b.core.wait_for(DANA, REQUEST).await;
}

const IN_AN_EMERGENCY: &str = "<anyExt><emergency-ind>true</emergency-ind></anyExt>";

#[tokio::test]
async fn a_partners_refusal_of_an_emergency_comes_back_with_its_marks() {
    let (a, mut b) = systems().await;
    let forbidding = "<allow-MCData-emergency-call>false</allow-MCData-emergency-call></list-service>";
    b.app.write("policy/groups/medics.xml", group_document(MEDICS, &[DANA]).replace("</list-service>", forbidding));
    b.app.crash_and_restart().await;
    let message = request(1, &[&file_url(&a.upload(10).await)]);
    let answer = a.exchange(&a.compose("alice", &(group_fd(MEDICS) + IN_AN_EMERGENCY), None, &message)).await;
    assert_eq!(answer.verdict(), "403 user not authorised to declare this emergency");
    assert_eq!(answer.info("emergency-ind").as_deref(), Some("false"));
}

#[tokio::test]
async fn a_partners_alias_is_not_the_recipient_that_a_profile_fixes_for_emergencies() {
    let fixed = "<Common><One-to-One-Communication><anyExt><EmergencyCall><MCDataPrivateRecipient>
        <entry entry-info='UsePreConfigured'><uri-entry>sip:bob@a.example</uri-entry></entry>
        </MCDataPrivateRecipient></EmergencyCall></anyExt></One-to-One-Communication></Common>";
    let (mut a, _b) = systems().await;
    a.app.write("policy/users/alice.xml", crate::standard::profile("alice", fixed, crate::standard::TRANSMITS));
    a.app.crash_and_restart().await;
    let to_alias = "<call-to-functional-alias-ind>true</call-to-functional-alias-ind>";
    let params = format!("{ONE_TO_ONE_FD}{to_alias}{IN_AN_EMERGENCY}");
    let message = request(1, &[&file_url(&a.upload(10).await)]);
    let verdict = a.send("alice", &params, Some(&["sip:medic@b.example"]), &message).await;
    assert_eq!(verdict, "403 user not authorised to declare this emergency");
}

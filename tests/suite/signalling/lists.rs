//! The one-to-one lists of user profiles.

use super::*;
use crate::partners::{DANA, partner_settings};

fn profile(user: &str, lists: &str) -> String {
    include_str!("../../fixtures/policy/users/receive-only.xml")
        .replace("display", user)
        .replace("false", "true")
        .replace("</Common>", &format!("{lists}</Common>"))
}

fn listing(name: &str, user: &str) -> String {
    format!(
        "<{name}><One-to-One-CommunicationListEntry><MCData-ID><uri-entry>{}</uri-entry></MCData-ID></One-to-One-CommunicationListEntry></{name}>",
        id(user)
    )
}

#[tokio::test]
async fn a_list_may_hold_foreign_elements_and_users_who_are_known_only_off_the_network() {
    let off_network =
        "<One-to-One-CommunicationListEntry><ProSeUserID-entry><DiscoveryGroupID>0A0B0C</DiscoveryGroupID>
        <User-Info-ID>0A0B0C0D0E0F</User-Info-ID></ProSeUserID-entry></One-to-One-CommunicationListEntry>";
    let foreign = "<v:note xmlns:v='urn:example:vendor'>sip:carol@a.example</v:note>";
    let prose = "<One-to-One-CommunicationListEntry><MCData-ID><entry><uri-entry>sip:bob@a.example</uri-entry>
        <display-name>Bob</display-name></entry></MCData-ID></One-to-One-CommunicationListEntry>";
    let lists =
        [("alice", [prose, off_network, foreign].concat()), ("dave", off_network.into()), ("erin", foreign.into())];
    let setup = lists.iter().fold(Setup::new().await, |setup, (who, entries)| {
        let list = format!("<One-to-One-Communication>{entries}</One-to-One-Communication>");
        setup.file(&format!("policy/users/{who}.xml"), profile(who, &list))
    });
    let system = System::of(setup, "a", Core::start().await.into()).await;
    let url = url_of(&system.app.post("server", "/").body("x").expect_json(201).await).to_owned();
    let cases = [("alice", "bob", "202"), ("alice", "carol", "403"), ("dave", "bob", "403"), ("erin", "bob", "202")];
    for (n, (from, to, status)) in (1..).zip(cases) {
        assert!(system.to_user(from, to, &request(n, &[&file_url(&url)])).await.starts_with(status), "{from} to {to}");
    }
    assert_eq!(system.app.metric("policy_warnings").await, 0.0);
}

#[tokio::test]
async fn the_senders_list_and_the_recipients_both_count_for_partners_too_and_not_in_a_group() {
    let from_alice = listing("IncomingOne-to-OneCommunicationList", "alice");
    let from_anyone = format!(
        "{from_alice}<allow-one-to-one-communication-from-any-user>true</allow-one-to-one-communication-from-any-user>"
    );
    let setup = Setup::new()
        .await
        .with(&partner_settings("a", "b", "http://127.0.0.1:1", ""))
        .file("policy/users/alice.xml", profile("alice", &listing("One-to-One-Communication", "bob")))
        .file("policy/users/bob.xml", profile("bob", &from_alice))
        .file("policy/users/erin.xml", profile("erin", &from_anyone));
    let system = System::of(setup, "a", Core::start().await.into()).await;
    let url = url_of(&system.app.post("server", "/").body("x").expect_json(201).await).to_owned();
    let to_the_target = "403 229 one-to-one MCData communication not authorised to the targeted user";
    let from_the_sender = "403 230 one-to-one MCData communication not authorised from this originating user";
    let cases = [
        ("alice", "bob", "202"),
        ("alice", "carol", to_the_target),
        ("alice", DANA, to_the_target),
        ("carol", "bob", from_the_sender),
        ("carol", "erin", "202"),
    ];
    for (n, (from, to, verdict)) in (1..).zip(cases) {
        assert_eq!(system.to_user(from, to, &request(n, &[&file_url(&url)])).await, verdict, "{from} to {to}");
    }
    let as_dana = ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", DANA);
    assert_eq!(
        system.send("sip:fd@b.example", &as_dana, Some(&["bob"]), &request(8, &[&file_url(&url)])).await,
        from_the_sender
    );
    assert_eq!(system.to_group("carol", CREW, &request(9, &[&file_url(&url)])).await, "202");
    assert_eq!(system.got(REQUEST, 9).await, ["alice", "bob", "dave"]);
}

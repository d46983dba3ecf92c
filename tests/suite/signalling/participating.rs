//! Behind a participating function.

use super::*;

const PF: &str = "sip:pf@a.example";
const PSI: Option<&str> = Some("<sip:fd@a.example>");

fn named(who: &str, params: &str) -> String {
    params.to_owned() + &uri_element("mcdata-calling-user-id", who)
}

#[tokio::test]
async fn every_message_for_a_user_goes_to_their_participating_function_and_asserts_the_psi() {
    let system = System::start(&format!("sip.participating = '{PF}'")).await;
    let url = system.upload(10).await;
    for (sender, params, target, message, status) in [
        ("alice", "<request-type>msf-disc-req</request-type>", None, Vec::new(), "200"),
        ("alice", ONE_TO_ONE_FD, Some(&["bob"][..]), request(1, &[&file_url(&url)]), "202"),
        ("bob", "", Some(&["alice"]), report(1, 1), "202"),
        ("alice", "", None, termination(1, 1, &url), "202"),
    ] {
        assert_eq!(system.send(PF, &named(sender, params), target, &message).await, status);
        system.got(REQUEST, 1).await;
    }
    eventually!(system.core.all().len() == 5);
    let mut sent = Vec::new();
    for message in system.core.all() {
        assert_eq!((message.second_word(), message.header("p-asserted-identity")), (PF, PSI));
        sent.push((message.signalling().first().map(|octets| octets[0]), message.info("mcdata-request-uri").unwrap()));
    }
    sent.sort();
    let expected = [
        (None, "alice"),
        (Some(REQUEST), "bob"),
        (Some(REPORT), "alice"),
        (Some(NOTICE), "bob"),
        (Some(TERMINATION), "alice"),
    ];
    assert_eq!(sent, expected.map(|(kind, who)| (kind, id(who))));
    let stranger =
        system.send("sip:pf@other.example", &named("alice", ONE_TO_ONE_FD), Some(&["bob"]), &request(2, &[])).await;
    assert!(stranger.contains("may_name_sender does not list"), "{stranger}");
}

#[tokio::test]
async fn a_table_chooses_the_function_by_domain_and_a_partner_is_addressed_as_before() {
    let partner = crate::partners::partner_settings("a", "b", "http://127.0.0.1:1", "");
    let table =
        "{ 'A.example' = 'sip:pf@a.example', 'b.example' = 'sip:no@a.example', 'c.example' = 'sip:pf2@a.example' }";
    let system = System::start(&format!("sip.participating = {table}\n{partner}")).await;
    let url = system.upload(10).await;
    let routes = [
        ("bob", "pf"),
        ("sip:cy@c.example", "pf2"),
        ("sip:di@d.example", "sip:di@d.example"),
        ("sip:dana@b.example", "sip:fd@b.example"),
    ];
    for (n, (user, addressed)) in (1..).zip(routes) {
        let message = request(n, &[&file_url(&url)]);
        assert_eq!(system.send("pf2", &named("alice", ONE_TO_ONE_FD), Some(&[user]), &message).await, "202");
        let sent = system.core.wait_for(addressed, REQUEST).await;
        assert_eq!((sent.info("mcdata-request-uri"), sent.header("p-asserted-identity")), (Some(id(user)), PSI));
    }
}

#[tokio::test]
async fn a_listed_function_vouches_for_an_alias_and_its_own_identity_is_never_asserted() {
    let system = System::start(&format!("sip.may_name_sender = ['{PF}']")).await;
    let url = system.upload(10).await;
    let as_chief = named("alice", ONE_TO_ONE_FD) + &uri_element("functional-alias-URI", "chief");
    let message = request(1, &[&file_url(&url)]);
    assert_eq!(
        system.send("alice", &as_chief, Some(&["bob"]), &message).await,
        "403 the functional alias is not active for the sender"
    );
    assert_eq!(system.send(PF, &as_chief, Some(&["bob"]), &message).await, "202");
    let offer = system.core.wait_for("bob", REQUEST).await;
    assert_eq!((offer.info("functional-alias-URI"), offer.header("p-asserted-identity")), (Some(id("chief")), PSI));
    assert_eq!(system.send(PF, &named("alice", ""), None, &termination(1, 1, &url)).await, "202");
    assert_eq!(system.core.wait_for("alice", TERMINATION).await.header("p-asserted-identity"), PSI);
}

#[tokio::test]
async fn a_function_may_be_named_by_its_host_with_a_port_and_never_by_our_own_psi() {
    let system = System::start("sip.participating = 'sip:pf.a.example:5070;transport=udp'").await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    let params = named("alice", ONE_TO_ONE_FD);
    assert!(system.send("sip:eve@pf.a.example", &params, Some(&["bob"]), &message).await.starts_with("403"));
    assert_eq!(system.send("sip:pf.a.example", &params, Some(&["bob"]), &message).await, "202");

    let ourselves = "sip = { psi = 'sip:fd@a.example', participating = 'sip:fd@a.example', next_hop = '127.0.0.1:1' }";
    let (code, report, _) = run(&mut Setup::new().await.with(ourselves).command(&["check"])).await;
    assert_eq!(code, 1, "{report}");
    assert!(report.contains("sip.participating: must differ from sip.psi"), "{report}");
}

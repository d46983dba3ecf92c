//! What a participating function answers for a recipient.

use super::*;

const STORED: &str = "232 communication is stored for later delivery";

#[tokio::test]
async fn a_file_that_a_participating_function_stores_is_deferred_and_not_accepted() {
    let system =
        System::with_media("sip.participating = 'sip:pf@a.example'\nsip.may_name_sender = ['a.example']").await;
    system.core.let_ring(&["pf"]);
    let call = system.call("bob", 1, &offer_of(b"hello")).await;
    let invite = system.invitation("pf", 1).await;
    assert_eq!(invite.info("mcdata-request-uri"), Some(id("bob")));
    let mut store =
        system.accept_with("pf", 1, &format!("Warning: 370 proxy \"Little bandwidth\", 399 pf \"{STORED}\"\r\n")).await;
    assert_eq!(call.response("1 INVITE").await.verdict(), format!("200 {STORED}"));
    let as_bob = uri_element("mcdata-calling-user-id", "bob");
    assert_eq!(system.send("pf", &as_bob, Some(&["alice"]), &report(1, 4)).await, "202");

    let (mut alice, _) = call.connect().await;
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(store.receive(ALL).await, Some('$'));
    system.bye_for("pf", 1).await;
    assert!(system.got(REQUEST, 1).await.is_empty(), "the participating function delivers it");
    let reports = system.core.received("pf", REPORT);
    assert_eq!(reports.iter().map(|report| report.signalling()[0][1]).collect::<Vec<_>>(), [4]);
    assert_eq!(system.record(1).await["recipients"][0]["state"], "deferred");
}

#[tokio::test]
async fn a_recipient_who_answers_403_has_refused_and_is_not_asked_again() {
    let system = System::with_media("").await;
    system.core.let_ring(&["bob", "carol"]);
    let call = system.call(CREW, 1, &offer_of(b"hello")).await;
    system.respond(&system.invitation("bob", 1).await, 403, "bob", "", "").await;
    system.respond(&system.invitation("carol", 1).await, 488, "carol", "", "").await;
    let (mut alice, _) = call.connect().await;
    assert_eq!(alice.chunk(b"hello", 0..5, '$').await, "200 OK");
    assert_eq!(system.got(REQUEST, 1).await, ["carol", "dave"]);
    assert_eq!(system.record(1).await["recipients"][0]["state"], "rejected");
}

#[tokio::test]
async fn our_200_asserts_the_psi_and_every_dialog_of_a_session_has_its_identity() {
    let system = System::with_media("").await;
    let mut sessions = Vec::new();
    for n in [1, 2] {
        let answer = system.call("bob", n, &offer_of(b"hello")).await.response("1 INVITE").await;
        assert_eq!(answer.header("p-asserted-identity"), Some("<sip:fd@a.example>"));
        assert_eq!(answer.header("contact"), system.invitation("bob", n).await.header("contact"));
        sessions.push(answer.header("contact").unwrap().to_owned());
    }
    assert_ne!(sessions[0], sessions[1]);
}

#[tokio::test]
async fn the_sender_hears_why_a_participating_function_has_refused() {
    let system = System::with_media("").await;
    system.core.let_ring(&["bob"]);
    let call = system.call("bob", 1, &offer_of(b"hello")).await;
    let warning = "230 one-to-one MCData communication not authorised from this originating user";
    system
        .respond(&system.invitation("bob", 1).await, 403, "bob", &format!("Warning: 399 pf \"{warning}\"\r\n"), "")
        .await;
    assert_eq!(call.response("1 INVITE").await.verdict(), format!("403 {warning}"));
}

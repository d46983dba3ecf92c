//! Whom `send` and `receive` believe.

use super::*;
use crate::client::client;

/// Runs a client as bob, and returns the port on which it hears the core.
async fn handset(app: &TestApp, core: &Core, arguments: &[&str]) -> (Child, u16) {
    let mut command = client(app.backends.path(), "bob", &app.root, arguments);
    command.env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", core.port)).stdout(std::process::Stdio::null());
    let child = Child(command.spawn().unwrap());
    eventually!(!core.all().is_empty());
    let via = core.all()[0].header("via").unwrap().to_owned();
    (child, via.split([':', ';']).nth(1).unwrap().parse().unwrap())
}

#[tokio::test]
async fn a_handset_believes_only_asserted_senders_and_leaves_offers_to_the_network_while_it_sends() {
    let app = TestApp::start().await;
    app.write("plan.pdf", "x");
    let offer = request(1, &[&file_url(url_of(&app.upload(b"hello").await))]);
    let from_alice = info(&(ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", "alice")));
    let offer = [(INFO_PART, from_alice.as_bytes()), (SIGNALLING_PART, &offer[..])];
    let discovery = info("<request-type>msf-disc-res</request-type>");
    let discovery = [(INFO_PART, discovery.as_bytes())];

    for (arguments, taken) in [(&["receive"][..], "200"), (&["send", "plan.pdf", "--to", "sip:dave@a.example"], "480")]
    {
        let core = Core::start().await;
        let (_bob, port) = handset(&app, &core, arguments).await;
        for (from, parts, status) in [
            ("carol", &offer[..], "403"),
            ("alice", &offer, taken),
            ("carol", &discovery, "403"),
            ("fd", &discovery, "200"),
        ] {
            assert_eq!(core.exchange(port, &core.compose(from, parts)).await.second_word(), status, "{from}");
        }
    }
}

//! How the server appears to the systems that it calls.

use crate::support::mock::{Mock, answer};
use crate::support::*;

/// The names in the settings lead nowhere but through the proxy, which answers for all of them.
#[tokio::test]
async fn every_call_goes_through_the_proxy_and_only_our_own_networks_servers_are_told_our_identity() {
    let proxy = Mock::start(|request| match request.line() {
        line if line.contains("cms.invalid") => answer(404, "", ""),
        line if line.contains("idms.invalid") => answer(200, "", r#"{"keys": []}"#),
        line if line.starts_with("CONNECT") => answer(502, "", ""),
        _ => answer(200, "", "hello"),
    })
    .await;
    let app = TestApp::with(&format!(
        "identity = 'sip:cs@a.example'
         outbound_proxy = 'http://cs:p%40ss@127.0.0.1:{}'
         auth.issuers = [{{ jwks_url = 'http://idms.invalid/keys' }}]
         auth.local_key = 'issuer.key'
         policy.xcap.config_url = 'http://cms.invalid'
         message_stores = [{{ url = 'http://store.invalid/nms/v1/s' }}]
         webhooks = [{{ url = 'http://hook.invalid/', secret = 'whsec_a2V5' }}]
         partners = [{{ name = 'b', url = 'http://b.invalid/files', send_secret = 'from-a' }},
                     {{ name = 'c', url = 'https://c.invalid/files', send_secret = 'from-a' }}]",
        proxy.port
    ))
    .await;
    let token = succeed(&mut app.setup.command(&["token", "sip:alice@a.example"])).await;
    let as_alice = |method, target| app.anonymous(method, target).bearer_auth(token.trim());
    let payload = "http://store.invalid/nms/v1/s/sip%3Aalice%40a.example/objects/7/payload";
    let reference =
        multipart(&[(&format!("Content-Type: message/external-body; access-type=URL; URL=\"{payload}\"\r\n"), b"")]);
    as_alice(Method::POST, "/").header("content-type", MIXED).body(reference).expect(201).await;
    as_alice(Method::GET, "/mcdata/files/http://b.invalid/files/1").expect_bytes(200).await;
    as_alice(Method::GET, "/mcdata/files/https://c.invalid/files/1").expect(502).await;

    let (ours, alices) = (Some("\"sip:cs@a.example\""), Some("\"sip:alice@a.example\""));
    for (start, identity) in [
        ("GET http://cms.invalid/", ours),
        ("GET http://store.invalid/", ours),
        ("GET http://b.invalid/", alices),
        ("GET http://idms.invalid/", None),
        ("POST http://hook.invalid/", None),
        ("CONNECT c.invalid:443", None),
    ] {
        let find = || proxy.seen().into_iter().find(|request| request.line().starts_with(start));
        eventually!(find().is_some());
        let request = find().unwrap();
        assert_eq!(request.header("x-3gpp-asserted-identity"), identity, "{start}");
        assert_eq!(request.header("cache-control"), (!start.starts_with("CONNECT")).then_some("no-cache, no-store"));
        assert_eq!(request.header("proxy-authorization"), Some(&*format!("Basic {}", base64("cs:p@ss"))), "{start}");
    }
}

#[tokio::test]
async fn a_proxy_that_is_no_http_url_is_refused_without_showing_its_password() {
    for url in ["proxy.invalid:3128", "socks5://cs:hunter2@proxy.invalid", "http://cs:hunter2@proxy.invalid/path"] {
        let (code, report, _) =
            run(&mut Setup::new().await.with(&format!("outbound_proxy = '{url}'")).command(&["check"])).await;
        assert_eq!(code, 1, "{report}");
        assert!(report.contains("outbound_proxy: must be a URL such as"), "{report}");
        assert!(!report.contains("hunter2"), "{report}");
    }
}

#[tokio::test]
async fn check_says_that_a_failed_call_went_through_the_proxy() {
    let proxy = Mock::start(|_| answer(407, "", "")).await;
    let settings = format!("outbound_proxy = '{}'\npolicy.xcap.config_url = 'http://cms.invalid'", proxy.root);
    let report = run(&mut Setup::new().await.with(&settings).command(&["check"])).await.1;
    assert!(report.contains("problem: policy.xcap, through outbound_proxy: ") && report.contains("407"), "{report}");
}

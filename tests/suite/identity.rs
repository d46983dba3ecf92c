//! Tokens, service credentials and asserted identities.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as URL;
use parking_lot::Mutex;

use crate::support::mock::{Mock, answer};
use crate::support::*;

/// Signs by hand, so that the server's JWT library is not checked against itself.
pub enum Signer {
    Rsa(rsa::KeyPair),
    Elliptic(EcdsaKeyPair),
}

impl Signer {
    pub fn rsa() -> Self {
        Self::Rsa(rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap())
    }

    pub fn elliptic() -> Self {
        Self::Elliptic(EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    pub fn jwk(&self, kid: &str) -> Value {
        match self {
            Self::Rsa(key) => {
                let public = rsa::PublicKeyComponents::<Vec<u8>>::from(key.public_key());
                json!({ "kty": "RSA", "kid": kid, "n": URL.encode(public.n), "e": URL.encode(public.e) })
            }
            Self::Elliptic(key) => {
                let (x, y) = key.public_key().as_ref()[1..].split_at(32);
                json!({ "kty": "EC", "kid": kid, "crv": "P-256", "x": URL.encode(x), "y": URL.encode(y) })
            }
        }
    }

    fn pem(&self) -> String {
        let der = match self {
            Self::Rsa(key) => base64(key.public_key().as_der().unwrap().as_ref()),
            Self::Elliptic(key) => base64(key.public_key().as_der().unwrap().as_ref()),
        };
        format!("-----BEGIN PUBLIC KEY-----\n{der}\n-----END PUBLIC KEY-----\n")
    }

    /// `none` leaves the token unsigned, and `HS256` uses the public key as the secret.
    pub fn token(&self, algorithm: &str, kid: &str, changes: Value) -> String {
        let mut claims = json!({ "exp": unix_time() + 600, "scope": "openid 3gpp:mc:data_service", "mcdata_id": id("alice"), "client_id": "ue" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let message = format!(
            "{}.{}",
            URL.encode(json!({ "alg": algorithm, "kid": kid }).to_string()),
            URL.encode(claims.to_string())
        );
        let random = aws_lc_rs::rand::SystemRandom::new();
        let signature = match (algorithm, self) {
            ("none", _) => Vec::new(),
            ("HS256", _) => {
                let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, self.pem().as_bytes());
                aws_lc_rs::hmac::sign(&key, message.as_bytes()).as_ref().into()
            }
            (_, Self::Elliptic(key)) => key.sign(&random, message.as_bytes()).unwrap().as_ref().into(),
            (_, Self::Rsa(key)) => {
                let mut signed = vec![0; key.public_modulus_len()];
                let padding =
                    if algorithm == "PS256" { &signature::RSA_PSS_SHA256 } else { &signature::RSA_PKCS1_SHA256 };
                key.sign(padding, &random, message.as_bytes(), &mut signed).unwrap();
                signed
            }
        };
        format!("{message}.{}", URL.encode(signature))
    }
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// A server that trusts only the issuers in `settings`.
pub fn trusting(setup: Setup, settings: &str) -> Setup {
    setup.without("auth").with(settings)
}

pub async fn status(app: &TestApp, token: &str) -> u16 {
    app.anonymous(Method::GET, "/v1/files").bearer_auth(token).status().await
}

#[tokio::test]
async fn outside_tokens_are_checked_for_signature_time_audience_and_scope() {
    let (rsa, elliptic, stranger) = (Signer::rsa(), Signer::elliptic(), Signer::elliptic());
    let setup = Setup::new()
        .await
        .file("rsa.pem", rsa.pem())
        .file("ec.json", json!({ "keys": [{ "kty": "?" }, elliptic.jwk("e")] }).to_string());
    let issuers = "auth.issuers = [{ key_file = 'rsa.pem' }, { key_file = 'ec.json', issuer = 'idms', audience = 'cs', admin_scope = 'ops' }]";
    let app = trusting(setup, issuers).start().await;
    let named = |more: Value| {
        let mut claims = json!({ "iss": "idms", "aud": ["other", "cs"] });
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        claims
    };
    let cases = [
        (rsa.token("RS256", "any", json!({})), 200),
        (rsa.token("PS256", "any", json!({ "iss": "any", "aud": "any", "scope": ["3gpp:mc:data_service"] })), 200),
        (rsa.token("RS256", "any", json!({ "nbf": unix_time() + 20 })), 200),
        (elliptic.token("ES256", "e", named(json!({}))), 200),
        (elliptic.token("ES256", "e", named(json!({ "iss": null }))), 401),
        (elliptic.token("ES256", "e", named(json!({ "aud": null }))), 401),
        (elliptic.token("ES256", "e", named(json!({ "aud": "other" }))), 401),
        (stranger.token("ES256", "e", named(json!({}))), 401),
        (rsa.token("none", "any", json!({})), 401),
        (rsa.token("HS256", "any", json!({})), 401),
        (rsa.token("RS256", "any", json!({ "exp": unix_time() - 1 })), 401),
        (rsa.token("RS256", "any", json!({ "exp": null })), 401),
        (rsa.token("RS256", "any", json!({ "nbf": unix_time() + 300 })), 401),
        (rsa.token("RS256", "any", json!({ "scope": "3gpp:mc:data_service_x" })), 403),
        (rsa.token("RS256", "any", json!({ "mcdata_id": null })), 403),
        (rsa.token("RS256", "any", json!({ "mcdata_id": "partner:b" })), 403),
        (token("admin"), 401),
    ];
    for (index, (token, expected)) in cases.iter().enumerate() {
        assert_eq!(status(&app, token).await, *expected, "case {index}");
    }

    // Only a scope that the settings name, for that issuer, gives a role.
    let claims = named(json!({ "scope": "3gpp:mc:data_service mcdata:admin ops", "role": "admin" }));
    app.anonymous(Method::GET, "/metrics").bearer_auth(rsa.token("RS256", "any", claims.clone())).expect(403).await;
    app.anonymous(Method::GET, "/metrics").bearer_auth(elliptic.token("ES256", "e", claims)).expect(200).await;
    assert!(run(&mut app.setup.command(&["token", "sip:a@b"])).await.2.contains("auth.local_key"));
}

#[tokio::test]
async fn keys_rotate_without_a_restart_and_outlast_an_outage() {
    let (old, new) = (Signer::elliptic(), Signer::elliptic());
    let published = Arc::new(Mutex::new(Some(old.jwk("old"))));
    let keys = Arc::clone(&published);
    let idms = Mock::start(move |request| match (request.line(), &*keys.lock()) {
        (_, None) => answer(503, "", ""),
        ("GET /keys", Some(key)) => answer(200, "", json!({ "keys": [key] }).to_string()),
        _ => answer(
            200,
            "",
            json!({ "jwks_uri": format!("http://{}/keys", request.header("host").unwrap()) }).to_string(),
        ),
    })
    .await;
    let app =
        trusting(Setup::new().await, &format!("auth.issuers = [{{ discovery_url = '{}' }}]", idms.root)).start().await;
    let cached = old.token("ES256", "old", json!({}));
    assert_eq!(status(&app, &cached).await, 200);
    assert_eq!(idms.seen()[0].line(), "GET /.well-known/openid-configuration");

    *published.lock() = Some(new.jwk("new"));
    assert_eq!(status(&app, &new.token("ES256", "new", json!({}))).await, 200);
    assert_eq!(status(&app, &cached).await, 401, "a withdrawn key's tokens leave the cache");

    *published.lock() = None;
    let before = idms.connections();
    for n in 0..100 {
        assert_eq!(status(&app, &old.token("ES256", &n.to_string(), json!({}))).await, 401);
    }
    assert!(idms.connections() - before < 20, "unknown keys cause few fetches");
    assert_eq!(status(&app, &new.token("ES256", "new", json!({ "jti": 2 }))).await, 200);
}

#[tokio::test]
async fn without_keys_a_token_is_not_called_invalid_and_discovery_cannot_lead_elsewhere() {
    let elsewhere = Mock::start(|_| answer(200, "", "")).await;
    let document = json!({ "jwks_uri": elsewhere.root }).to_string();
    let idms = Mock::start(move |_| answer(200, "", &document)).await;
    let app =
        trusting(Setup::new().await, &format!("auth.issuers = [{{ discovery_url = '{}' }}]", idms.root)).start().await;
    assert_eq!(status(&app, &Signer::elliptic().token("ES256", "k", json!({}))).await, 503);
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_cached_token_still_expires_on_time() {
    let app = TestApp::start().await;
    let expiry = unix_time() + 3;
    let token = token_with(json!({ "mcdata_id": id("alice"), "exp": expiry }));
    assert_eq!(status(&app, &token).await, 200);
    tokio::time::sleep(
        Duration::from_secs(expiry) - SystemTime::UNIX_EPOCH.elapsed().unwrap() + Duration::from_millis(5),
    )
    .await;
    let response = app.anonymous(Method::GET, "/v1/files").bearer_auth(&token).expect(401).await;
    assert!(header(&response, "www-authenticate").starts_with("Bearer "));
}

#[tokio::test]
async fn a_service_sends_its_secret_as_bearer_or_basic() {
    let app = TestApp::with("auth.services = [{ name = 'dispatch', role = 'server', secret = 'a:secret' }]").await;
    let query = || app.anonymous(Method::POST, "/v1/availability").body(r#"{"urls": []}"#);
    query().header("authorization", "bearer  a:secret").expect(200).await;
    query().basic_auth("dispatch", Some("a:secret")).expect(200).await;
    query().basic_auth("other", Some("a:secret")).expect_problem(401, "invalid_token").await;
    query().basic_auth("dispatch", Some("a:secre")).expect(401).await;
    query().header("authorization", "Digest x").expect(401).await;
    query().expect_problem(403, "no_credentials").await;
}

#[tokio::test]
async fn only_a_named_proxy_may_assert_a_user() {
    let app = TestApp::with("auth.trusted_proxies = ['127.0.0.2/31']").await;
    let post = |from: [u8; 4], identities: &[&str]| {
        let client = reqwest::Client::builder().no_proxy().local_address(std::net::IpAddr::from(from)).build().unwrap();
        identities
            .iter()
            .fold(client.post(&app.root), |request, identity| request.header("x-3gpp-asserted-identity", *identity))
    };
    let (proxy, alice) = ([127, 0, 0, 2], "\"SIP:alice@A.example\"");
    let file = post(proxy, &[alice]).expect_json(201).await;
    assert_eq!(app.history(&file).await[0]["actor"], id("alice"));
    post([127, 0, 0, 1], &[alice]).expect(403).await;
    post(proxy, &[]).expect(403).await;
    post(proxy, &[alice, "\"sip:bob@a.example\""]).expect(403).await;
    post(proxy, &[alice]).bearer_auth("wrong").expect(401).await;
}

#[tokio::test]
async fn a_proxy_may_assert_a_listed_server_and_only_our_own_credentials_outweigh_its_word() {
    let app = TestApp::with(
        "auth.trusted_proxies = ['127.0.0.2']
         auth.asserted_servers = ['sip:cf@a.example']
         auth.services = [{ name = 'dispatch', role = 'server', secret = 'a secret of dispatch' }]",
    )
    .await;
    let asks = async |from: [u8; 4], who: &str, credentials: Option<String>| {
        let client = reqwest::Client::builder().no_proxy().local_address(std::net::IpAddr::from(from)).build().unwrap();
        let request = client.get(format!("{}/v1/groups/{ENGINE_7}", app.root));
        let request = request.header("x-3gpp-asserted-identity", format!("\"{}\"", id(who)));
        credentials.iter().fold(request, |request, value| request.header("authorization", value)).status().await
    };
    let proxy = [127, 0, 0, 2];
    for (from, who, credentials, status) in [
        (proxy, "cf", None, 200),
        (proxy, "alice", None, 403),
        ([127, 0, 0, 1], "cf", None, 403),
        (proxy, "cf", Some("Digest username=\"cf\"".into()), 200),
        (proxy, "cf", Some(format!("Basic {}", base64("cf:for the proxy"))), 200),
        (proxy, "alice", Some(format!("Basic {}", base64("dispatch:a secret of dispatch"))), 200),
        (proxy, "cf", Some(format!("bearer {}", token("alice"))), 403),
        (proxy, "cf", Some("Bearer".into()), 401),
    ] {
        assert_eq!(asks(from, who, credentials.clone()).await, status, "{who} from {from:?} with {credentials:?}");
    }
}

#[tokio::test]
async fn any_secret_of_a_list_is_accepted() {
    let setup = Setup::new().await.file("new", "service-new\n").with(
        "auth.services = [{ name = 'dispatch', role = 'server', secret = ['service-old', { file = 'new' }] }]
         partners = [{ name = 'b', url = 'http://127.0.0.1:1/f', accept_secret = ['partner-old', 'partner-new'] }]",
    );
    let app = setup.start().await;
    let file = app.upload(b"hello").await;
    for (secret, status) in
        [("service-old", 200), ("service-new", 200), ("partner-old", 200), ("partner-new", 200), ("other", 401)]
    {
        app.anonymous(Method::HEAD, url_of(&file)).bearer_auth(secret).expect(status).await;
    }
    app.anonymous(Method::HEAD, url_of(&file)).basic_auth("dispatch", Some("service-new")).expect(200).await;
}

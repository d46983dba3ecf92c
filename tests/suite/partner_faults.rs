//! A primary that is another product, or misbehaves; and URLs that only look like a partner's.

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;

use crate::partners::{DANA, partner_settings};
use crate::support::mock::{Mock, Seen, answer, unframed};
use crate::support::raw::Raw;
use crate::support::*;

/// Our server, its primary, and the prepended path of a file there.
async fn with_primary(
    settings: &str,
    reply: impl Fn(&Seen) -> Vec<u8> + Send + Sync + 'static,
) -> (TestApp, Mock, String) {
    let primary = Mock::start(reply).await;
    let app = Setup::new().await.with(&partner_settings("b", "a", &primary.root, "")).with(settings).start().await;
    let path = format!("/mcdata/files/{}/mcdata/files/1", primary.root);
    (app, primary, path)
}

#[tokio::test]
async fn a_chunked_primary_without_digest_or_sunset_works_and_never_sees_the_users_token() {
    let reply = |_: &Seen| {
        unframed(
            200,
            "Transfer-Encoding: chunked\r\nContent-Type: text/html\r\nSet-Cookie: a=b\r\n",
            "2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
        )
    };
    let (app, primary, path) = with_primary("lifetime.default = '10m'", reply).await;
    let path = path + "?sig=a%2Fb";
    let trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let first = app.get(DANA, &path).header("mcdata-emergency", "true").header("traceparent", trace).expect(200).await;
    assert_eq!((header(&first, "content-disposition"), first.headers().get("set-cookie")), ("attachment", None));
    let (etag, span) = (header(&first, "etag").to_owned(), header(&first, "x-request-id").to_owned());
    assert_eq!(first.bytes().await.unwrap(), "hello");

    let second = app.get(DANA, &path).header("range", "bytes=3-").header("if-range", etag).expect(206).await;
    assert_eq!(header(&second, "repr-digest"), digest_field(b"hello"));
    assert!((500.0..=600.0).contains(&seconds_until(&app.availability(&path).await["expires_at"])));
    let [request] = &primary.seen()[..] else { panic!("{:?}", primary.seen()) };
    assert_eq!(request.line(), "GET /mcdata/files/1?sig=a%2Fb");
    assert_eq!(request.header("authorization"), Some("Bearer from-b"));
    assert_eq!(request.header("x-3gpp-asserted-identity"), Some("\"sip:dana@b.example\""));
    assert_eq!(request.header("mcdata-emergency"), Some("true"));
    assert_eq!(request.header("traceparent"), Some(trace.replace("00f067aa0ba902b7", &span).as_str()));
}

#[tokio::test]
async fn no_reader_of_a_bad_fetch_gets_a_whole_response_and_nothing_is_kept() {
    let bytes = content(200 * KIB);
    let (length, wrong_digest) =
        (format!("Content-Length: {}\r\n", bytes.len() + 1), format!("Repr-Digest: {}\r\n", digest_field(b"other")));
    let chunks = [format!("{:x}\r\n", bytes.len()).as_bytes(), &bytes, b"\r\n"].concat();
    for reply in [
        unframed(200, &length, &bytes),
        unframed(200, &format!("{length}ETag: \"1\"\r\n"), &bytes),
        answer(200, &wrong_digest, &bytes),
        answer(200, &wrong_digest, ""),
        unframed(200, "Transfer-Encoding: chunked\r\n", &chunks),
        unframed(200, &format!("Transfer-Encoding: chunked\r\n{wrong_digest}"), [&chunks[..], b"0\r\n\r\n"].concat()),
        unframed(200, "", &bytes),
        answer(200, "Content-Encoding: gzip\r\n", &bytes),
    ] {
        let (app, _primary, path) = &with_primary("", move |_| reply.clone()).await;
        let read = async |_| match app.get(DANA, path).send().await {
            Ok(response) => assert!(response.status() == 502 || response.bytes().await.is_err()),
            Err(error) => assert!(error.is_request()),
        };
        join_all((0..5).map(read)).await;
        app.backends.assert_empty().await;
    }
}

#[tokio::test]
async fn a_resume_is_joined_only_to_the_same_content() {
    for (second_etag, succeeds) in [("1", true), ("2", false)] {
        // This primary ignores ranges.
        let reply = move |request: &Seen| match request.header("if-range") {
            None => unframed(200, "Content-Length: 10\r\nETag: \"1\"\r\n", "01234"),
            Some(_) => answer(200, &format!("ETag: \"{second_etag}\"\r\n"), "0123456789"),
        };
        let (app, primary, path) = with_primary("", reply).await;
        let got = async { app.get(DANA, &path).send().await?.error_for_status()?.text().await }.await;
        assert_eq!(got.ok().as_deref(), succeeds.then_some("0123456789"));
        assert_eq!(primary.seen()[1].header("range"), Some("bytes=5-9"));
    }
}

#[tokio::test]
async fn an_oversized_file_is_refused_on_its_declared_length_and_not_asked_for_again_at_once() {
    let (app, primary, path) =
        &with_primary("limits.max_file_size = 1000", |_| unframed(200, "Content-Length: 1001\r\n", "")).await;
    let details = join_all((0..30).map(|_| app.get(DANA, path).expect_problem(502, "upstream_failed"))).await;
    assert!(details.iter().all(|detail| detail.contains("1000 bytes")));
    assert!(primary.connections() < 10);
}

#[tokio::test]
async fn a_failure_is_forgotten_in_seconds_and_a_refusal_is_never_anothers() {
    let asked = AtomicUsize::new(0);
    let reply = move |request: &Seen| match (
        asked.fetch_add(1, Ordering::SeqCst),
        request.header("x-3gpp-asserted-identity"),
    ) {
        (0, _) => answer(404, "", ""),
        (1, _) => answer(401, "", ""),
        (_, Some("\"sip:dana@b.example\"")) => answer(200, "MCData-Access: restricted\r\n", "hello"),
        _ => answer(403, "", ""),
    };
    let (app, _primary, path) = &with_primary("", reply).await;
    app.get(DANA, path).expect(404).await;
    app.get(DANA, path).expect(502).await;
    eventually!(app.get("sip:rex@b.example", path).status().await == 403);
    let who = |n: usize| if n % 5 == 4 { DANA.to_owned() } else { format!("sip:rex{n}@b.example") };
    let statuses = join_all((0..20).map(|n| app.get(&who(n), path).status())).await;
    assert_eq!(statuses, [403, 403, 403, 403, 200].repeat(4));
}

#[tokio::test]
async fn a_silent_primary_is_a_504() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let root = format!("http://{}", silent.local_addr().unwrap());
    let app = Setup::new()
        .await
        .with(&partner_settings("b", "a", &root, ""))
        .with("limits.stall_timeout = '1s'")
        .start()
        .await;
    app.get(DANA, &format!("/{root}/mcdata/files/1")).expect_problem(504, "upstream_timeout").await;
}

#[tokio::test]
async fn look_alike_urls_and_redirects_lead_nowhere() {
    let other = Mock::start(|_| answer(200, "", "internal")).await;
    let location = format!("Location: {}/\r\n", other.root);
    let (app, primary, path) = with_primary("", move |_| answer(302, &location, "")).await;
    let (port, other_port) = (primary.port, other.port);
    // The same port on a longer host, which is loopback too.
    let longer_host = tokio::net::TcpListener::bind(("127.0.0.11", port)).await.unwrap();
    let files = format!("{}/mcdata/files", primary.root);
    for url in [
        format!("http://127.0.0.1:{other_port}/mcdata/files/1"),
        format!("http://127.0.0.11:{port}/mcdata/files/1"),
        format!("https://127.0.0.1:{port}/mcdata/files/1"),
        format!("http://127.0.0.1:{port}@127.0.0.1:{other_port}/mcdata/files/1"),
        format!("http://user@127.0.0.1:{port}/mcdata/files/1"),
        format!("{files}-private/1"),
        format!("{files}/"),
        files.clone(),
        format!("{files}/../../metrics"),
        format!("{files}/%2e%2E/private"),
        format!("{files}/..;/private"),
        format!("{files}/..%2Fprivate"),
        format!("{files}/..%5Cprivate"),
        format!("{files}/%252e%252e/private"),
        format!("{files}/1%00"),
        format!("{files}/http://127.0.0.1:{other_port}/1"),
    ] {
        let encoded = percent_encoding::utf8_percent_encode(&url, percent_encoding::NON_ALPHANUMERIC);
        for target in [
            format!("/mcdata/files/{url}"),
            format!("/mcdata/files/{encoded}"),
            format!("/mcdata/remote-files?url={encoded}"),
        ] {
            // By hand, since a client would resolve the dots itself.
            assert_eq!(Raw::request(&app, DANA, &format!("GET {target}"), "").await.status().await, 403, "{target}");
        }
        assert_eq!(app.availability(&url).await["reason"], "foreign");
    }
    assert_eq!(primary.connections(), 0);

    app.get(DANA, &path).expect(502).await;
    assert_eq!((primary.connections(), other.connections()), (1, 0));
    assert!(futures_util::FutureExt::now_or_never(longer_host.accept()).is_none());
}

#[tokio::test]
async fn a_partner_removes_only_copies_of_its_own_files_and_nothing_is_relayed() {
    let primary = Mock::start(|_| answer(200, "", "hello")).await;
    let both = partner_settings("b", "a", &primary.root, "") + &partner_settings("b", "c", "http://127.0.0.1:1", "");
    let app = TestApp::with(&both).await;
    let path = format!("/mcdata/files/{}/mcdata/files/1", primary.root);
    app.get(DANA, &path).expect_bytes(200).await;
    for method in [Method::GET, Method::HEAD, Method::DELETE] {
        app.anonymous(method, &path).bearer_auth("from-c").expect(403).await;
    }
    assert_eq!(app.backends.objects().await.len(), 1);
    for _ in 0..2 {
        app.anonymous(Method::DELETE, &path.replace("files/1", "files/%31")).bearer_auth("from-a").expect(204).await;
    }
    app.backends.assert_empty().await;
}

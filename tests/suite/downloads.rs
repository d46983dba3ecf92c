//! Ranges, conditions, headers and availability.

use crate::support::*;

#[tokio::test]
async fn a_download_has_the_promised_headers_and_cannot_run_as_a_page() {
    let app = TestApp::start().await;
    let svg = b"<svg xmlns='http://www.w3.org/2000/svg'><script>alert(1)</script></svg>";
    let file = app.upload_with("name=a.svg&type=image/svg%2Bxml", svg).await;
    let sunset = httpdate::fmt_http_date(humantime::parse_rfc3339(file["expires_at"].as_str().unwrap()).unwrap());
    for method in [Method::GET, Method::HEAD] {
        let response = app.request(method, "bob", url_of(&file)).header("accept-encoding", "gzip").expect(200).await;
        for (name, value) in [
            ("content-type", "image/svg+xml"),
            ("content-length", &svg.len().to_string()),
            ("etag", &format!("\"{}\"", sha256_hex(svg))),
            ("accept-ranges", "bytes"),
            ("repr-digest", &digest_field(svg)),
            ("sunset", &sunset),
            ("cache-control", "private, no-cache"),
            ("content-disposition", "attachment; filename=\"a.svg\""),
            ("x-content-type-options", "nosniff"),
            ("content-security-policy", "sandbox; default-src 'none'"),
        ] {
            assert_eq!(header(&response, name), value);
        }
        assert!(httpdate::parse_http_date(header(&response, "last-modified")).is_ok());
    }
}

#[tokio::test]
async fn single_ranges_follow_rfc_9110() {
    let app = TestApp::start().await;
    let bytes = content(500);
    let file = app.upload(&bytes).await;
    let get = |range: &str| app.get("bob", url_of(&file)).header("range", range);
    for (range, first, last) in [
        ("bytes=0-999", 0, 499),
        ("bytes=0-0", 0, 0),
        ("BYTES=499-", 499, 499),
        ("bytes=-100", 400, 499),
        ("bytes=-501", 0, 499),
        ("bytes=-99999999999999999999999", 0, 499),
        ("bytes=7-18446744073709551615", 7, 499),
        ("bytes=600-700, 10-19", 10, 19),
        ("bytes=10-30,20-40,0-15", 0, 40),
    ] {
        let response = get(range).expect(206).await;
        assert_eq!(header(&response, "content-range"), format!("bytes {first}-{last}/500"), "{range}");
        assert_eq!(response.bytes().await.unwrap(), bytes[first..=last]);
    }
    let too_many = format!("bytes={}", (0..65).map(|n| format!("{n}-{n}")).collect::<Vec<_>>().join(","));
    for range in ["bytes=500-", "bytes=10-1", "bytes=-0", "bytes=x", &too_many] {
        assert_eq!(header(&get(range).expect(416).await, "content-range"), "bytes */500");
    }
    assert!(get(&too_many).expect_problem(416, "range_not_satisfiable").await.contains("64"));
    assert_eq!(get("lines=1-2").expect_bytes(200).await, bytes);
    app.head("bob", url_of(&file)).header("range", "bytes=0-1").expect(200).await;

    let empty = app.upload(b"").await;
    app.get("bob", url_of(&empty)).header("range", "bytes=-5").expect(200).await;
    app.get("bob", url_of(&empty)).header("range", "bytes=0-").expect(416).await;
}

#[tokio::test]
async fn several_ranges_come_as_byteranges_in_the_order_asked() {
    let app = TestApp::start().await;
    let bytes = content(3 * MIB);
    let file = app.upload_with("type=video/mp4", &bytes).await;
    let response = app.get("bob", url_of(&file)).header("range", "bytes=-3, 5-2000000, 0-1").expect(206).await;
    let boundary =
        header(&response, "content-type").strip_prefix("multipart/byteranges; boundary=").unwrap().to_owned();
    let mut expected = Vec::new();
    for (first, last) in [(3 * MIB - 3, 3 * MIB - 1), (5, 2_000_000), (0, 1)] {
        expected.extend(
            format!(
                "--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes {first}-{last}/{}\r\n\r\n",
                3 * MIB
            )
            .bytes(),
        );
        expected.extend([&bytes[first..=last], b"\r\n"].concat());
    }
    expected.extend(format!("--{boundary}--\r\n").bytes());
    assert!(response.bytes().await.unwrap() == expected);
}

#[tokio::test]
async fn conditions_are_evaluated_in_the_rfcs_order() {
    let app = TestApp::start().await;
    let file = app.upload(b"hello").await;
    let response = app.head("bob", url_of(&file)).expect(200).await;
    let (etag, modified) = (header(&response, "etag"), header(&response, "last-modified"));
    let (weak, list, past) = (format!("W/{etag}"), format!("\"x\", {etag}"), "Mon, 01 Jan 2001 00:00:00 GMT");
    let range = ("range", "bytes=1-");
    let cases: &[(&[(&str, &str)], u16)] = &[
        (&[("if-match", &list)], 200),
        (&[("if-match", "*")], 200),
        (&[("if-match", &weak)], 412),
        (&[("if-unmodified-since", past)], 412),
        (&[("if-unmodified-since", modified)], 200),
        (&[("if-match", etag), ("if-unmodified-since", past)], 200),
        (&[("if-match", "\"x\""), ("if-none-match", etag)], 412),
        (&[("if-none-match", &weak), range], 304),
        (&[("if-none-match", "*")], 304),
        (&[("if-none-match", "\"x\""), ("if-modified-since", modified)], 200),
        (&[("if-modified-since", modified)], 304),
        (&[("if-modified-since", past)], 200),
        (&[("if-modified-since", "not a date")], 200),
        (&[("if-range", etag), range], 206),
        (&[("if-range", modified), range], 206),
        (&[("if-range", &weak), range], 200),
        (&[("if-range", past), range], 200),
    ];
    for (headers, status) in cases {
        let request =
            headers.iter().fold(app.get("bob", url_of(&file)), |request, (name, value)| request.header(*name, *value));
        assert_eq!(request.status().await, *status, "{headers:?}");
    }
    app.delete("alice", url_of(&file)).header("if-match", "\"x\"").expect_problem(412, "precondition_failed").await;
    app.delete("alice", url_of(&file)).header("if-match", etag).expect(204).await;
}

#[tokio::test]
async fn a_file_that_a_group_wants_is_served_from_memory_and_still_right() {
    let app = &TestApp::start().await;
    let bytes = &content(2 * MIB + 12_345);
    let file = &app.upload(bytes).await;
    let slice = |n: usize| async move {
        let (first, last) = (n * 41_111, (n * 41_111 + 1_100_000).min(bytes.len() - 1));
        let got = app.get("bob", url_of(file)).header("range", format!("bytes={first}-{last}")).expect_bytes(206).await;
        assert!(got == bytes[first..=last]);
    };
    eventually!({
        futures_util::future::join_all((0..50).map(slice)).await;
        app.metric("content_cache_hits").await > 50.0
    });
    app.delete("alice", url_of(file)).expect(204).await;
    app.get("bob", url_of(file)).expect(404).await;
}

#[tokio::test]
async fn the_batch_query_answers_in_order_with_reasons() {
    let app = TestApp::start().await;
    let (here, removed, expired) =
        (app.upload(b"hello").await, app.upload(b"").await, app.upload_with("ttl=1", b"").await);
    app.delete("alice", url_of(&removed)).expect(204).await;
    wait_until(&expired["expires_at"]).await;
    let unknown = format!("{}/mcdata/files/{}", app.root, "0".repeat(32));
    let urls =
        [url_of(&here), url_of(&removed), url_of(&expired), &unknown, "https://other.example/mcdata/files/1", "junk"];

    let query = |urls: &[&str]| app.post("server", "/v1/availability").json(&json!({ "urls": urls }));
    let results = query(&urls).expect_json(200).await["results"].take();
    let found = json!({ "url": urls[0], "available": true, "reason": null, "size": 5, "sha256": here["sha256"], "expires_at": here["expires_at"] });
    assert_eq!(results[0], found);
    for (index, reason) in (1..).zip(["removed", "expired", "unknown", "foreign", "foreign"]) {
        assert_eq!(
            results[index],
            json!({ "url": urls[index], "available": false, "reason": reason, "size": null, "sha256": null, "expires_at": null })
        );
    }
    query(&[urls[0]; 1000]).expect(200).await;
    assert!(query(&[urls[0]; 1001]).expect_problem(400, "invalid_request").await.contains("1000"));
    let detail =
        app.post("server", "/v1/availability").body(r#"{"urls": [7]}"#).expect_problem(400, "invalid_request").await;
    assert!(detail.contains("urls[0]"), "{detail}");
}

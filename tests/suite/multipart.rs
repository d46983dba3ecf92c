//! The 3GPP upload body, and forms.

use crate::support::*;

fn alices_info() -> String {
    info(&format!("{ONE_TO_ONE_FD}{}", uri_element("mcdata-calling-user-id", "alice")))
}

#[tokio::test]
async fn the_ways_that_senders_write_the_body_all_work() {
    let app = TestApp::start().await;
    let xml = alices_info();
    let usual = String::from_utf8(multipart(&[(INFO_PART, xml.as_bytes()), (FILE_PART, b"hello")])).unwrap();
    let text = |parts: &[(&str, &[u8])]| String::from_utf8(multipart(parts)).unwrap();
    let cases = [
        (MIXED, usual.clone()),
        ("Multipart/Mixed; charset=x; BOUNDARY=\"b 1;\"", usual.replace("--b1", "--b 1;")),
        (MIXED, format!("A preamble.\r\n{usual}An epilogue.")),
        (MIXED, format!("\r\n{}", usual.trim_end())),
        (MIXED, usual.replace("\r\n", "\n")),
        (MIXED, usual.replace("Content-Type: ", "content-type:\r\n\t")),
        (MIXED, text(&[("Content-Length: 5\r\n", b"hello"), (INFO_PART, xml.as_bytes())])),
        (MIXED, text(&[(INFO_PART, xml.as_bytes()), ("", b"hello")])),
    ];
    for (kind, body) in cases {
        for chunk in [1, 7, 4096] {
            let request =
                app.post("alice", "/mcdata/files").header("content-type", kind).body(chunked(body.as_bytes(), chunk));
            assert_eq!(request.expect_json(201).await["sha256"], sha256_hex(b"hello"), "{body}");
        }
    }
}

#[tokio::test]
async fn the_xml_part_is_read_in_any_usual_encoding() {
    let app = TestApp::start().await;
    let xml = info(&format!("{ONE_TO_ONE_FD}{}", uri_element("mcdata-calling-user-id", "zoë")));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.replace("UTF-8", "UTF-16").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    let with_charset = INFO_PART.replace("\r\n", "; charset=iso-8859-1\r\n");
    for (headers, bytes) in [
        (INFO_PART, xml.clone().into_bytes()),
        (INFO_PART, format!("\u{feff}{xml}").into_bytes()),
        (INFO_PART, utf16(&format!("\u{feff}{xml}"), u16::to_le_bytes)),
        (INFO_PART, utf16(&format!("\u{feff}{xml}"), u16::to_be_bytes)),
        (INFO_PART, utf16(&xml, u16::to_le_bytes)),
        (INFO_PART, latin1(&xml.replace("UTF-8", "ISO-8859-1"))),
        (&with_charset, latin1(&xml)),
    ] {
        // Only an exact reading of the name matches the token.
        app.post_mixed("zoë", &[(headers, &bytes), (FILE_PART, b"x")]).expect(201).await;
        app.post_mixed("zoe", &[(headers, &bytes), (FILE_PART, b"x")]).expect_problem(403, "forbidden").await;
    }
}

#[tokio::test]
async fn a_bad_body_is_refused_with_its_cause_and_leaves_nothing() {
    let app = TestApp::start().await;
    let xml = alices_info();
    let good = multipart(&[(INFO_PART, xml.as_bytes()), (FILE_PART, &content(600 * KIB))]);
    let with_info = |xml: &str| multipart(&[(FILE_PART, b"x"), (INFO_PART, xml.as_bytes())]);
    let file = |headers: &str| multipart(&[(headers, b"hello")]);
    let cases = [
        (good[..good.len() - 10].to_vec(), "incomplete_body", "closing delimiter"),
        (good[..good.len() - 4].to_vec(), "incomplete_body", "closing delimiter"),
        (b"no boundary here".to_vec(), "invalid_multipart", "never appears"),
        (content(MIB), "invalid_multipart", "256 KiB"),
        (multipart(&[(INFO_PART, xml.as_bytes())]), "invalid_multipart", "no file part"),
        (multipart(&[("", b"a"), ("", b"b")]), "invalid_multipart", "more than one file"),
        (file(&format!("X: {}\r\n", "x".repeat(9000))), "invalid_multipart", "8192 bytes"),
        (file("no colon\r\n"), "invalid_multipart", "header line"),
        (file("Content-Length: 4\r\n"), "length_mismatch", "declares 4"),
        (file("Content-Length: 6\r\n"), "length_mismatch", "declares 6"),
        (file(&format!("Content-Digest: {}\r\n", digest_field(b"other"))), "digest_mismatch", "sha-256"),
        (with_info("<mcdatainfo>\n<a></b>"), "invalid_xml", "line 2"),
        (with_info("<other/>"), "invalid_xml", "<mcdatainfo>"),
        (with_info("<!DOCTYPE a [<!ENTITY b 'c'>]><mcdatainfo/>"), "invalid_xml", "DTD"),
        (with_info(&"<a>".repeat(10_000)), "invalid_xml", "32 deep"),
        (with_info(&info(&" ".repeat(64 * KIB))), "invalid_xml", "64 KiB"),
        (with_info(&info("<request-type>group-fd</request-type>")), "invalid_xml", "mcdata-request-uri"),
        (with_info(&info("<request-type>group-sds</request-type>")), "invalid_xml", "one-to-one-fd or group-fd"),
        (with_info(&info(&group_fd("g").replace("Normal", "Encrypted"))), "invalid_xml", "encrypted"),
    ];
    for (body, code, cause) in cases {
        let detail =
            app.post("alice", "/mcdata/files").header("content-type", MIXED).body(body).expect_problem(400, code).await;
        assert!(detail.contains(cause), "{detail:?} does not name {cause:?}");
    }
    app.post("alice", "/")
        .header("content-type", "multipart/mixed")
        .body("x")
        .expect_problem(400, "invalid_multipart")
        .await;
    app.post_mixed("alice", &[("Content-Transfer-Encoding: base64\r\n", b"eA==")])
        .expect_problem(415, "unsupported_media")
        .await;
    app.backends.assert_empty().await;
}

#[tokio::test]
async fn a_form_has_one_file_and_may_carry_the_options() {
    let app = TestApp::start().await;
    let form = |parts: &[(&str, &[u8])]| {
        app.post("alice", "/").header("content-type", "multipart/form-data; boundary=b1").body(multipart(parts))
    };
    let field = |name: &str| format!("Content-Disposition: form-data; name=\"{name}\"\r\n");
    let photo = "Content-Disposition: form-data; name=\"photo\"; filename=\"é.jpg\"\r\nContent-Type: image/jpeg\r\n";

    let file = form(&[(&field("note"), b"ignored"), (photo, b"hello"), (&field("ttl"), b"500")]).expect_json(201).await;
    assert_eq!(
        (&file["name"], &file["content_type"], &file["size"]),
        (&json!("é.jpg"), &json!("image/jpeg"), &json!(5))
    );
    assert!((400.0..=500.0).contains(&seconds_until(&file["expires_at"])));

    let note = field("note");
    assert!(
        form(&[(note.as_str(), &b"x"[..]); 17]).expect_problem(400, "invalid_multipart").await.contains("16 parts")
    );
}

#[tokio::test]
async fn the_requests_digest_may_be_of_the_body_or_of_the_file() {
    let app = TestApp::start().await;
    let parts: &[(&str, &[u8])] = &[(FILE_PART, b"hello")];
    for (of, status) in [(&multipart(parts)[..], 201), (b"hello", 201), (b"other", 400)] {
        app.post_mixed("alice", parts).header("content-digest", digest_field(of)).expect(status).await;
    }
}

#[tokio::test]
async fn the_size_limit_counts_the_file_and_not_its_envelope() {
    let app = TestApp::with("limits = { max_file_size = 1000, user_quota = 1000 }").await;
    let xml = alices_info();
    app.post_mixed("alice", &[(INFO_PART, xml.as_bytes()), (FILE_PART, &content(1001))])
        .expect_problem(413, "too_large")
        .await;
    app.post_mixed("alice", &[(INFO_PART, xml.as_bytes()), (FILE_PART, &content(1000))]).expect(201).await;
}

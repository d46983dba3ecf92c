//! tus 1.0.

use reqwest::RequestBuilder;

use crate::support::raw::Raw;
use crate::support::*;

const BYTES: &str = "application/offset+octet-stream";

pub fn tus(app: &TestApp, method: Method, who: &str, target: &str) -> RequestBuilder {
    app.request(method, who, target).header("tus-resumable", "1.0.0")
}

fn post(app: &TestApp, length: usize) -> RequestBuilder {
    tus(app, Method::POST, "alice", "/mcdata/uploads").header("upload-length", length)
}

/// The paths of a new upload and of its file.
pub async fn create(app: &TestApp, length: usize) -> (String, String) {
    let response = post(app, length).expect(201).await;
    let path = |name| header(&response, name).parse::<url::Url>().unwrap().path().to_owned();
    (path("location"), path("mcdata-file-url"))
}

pub fn patch(app: &TestApp, upload: &str, offset: usize, bytes: &[u8]) -> RequestBuilder {
    tus(app, Method::PATCH, "alice", upload)
        .header("content-type", BYTES)
        .header("upload-offset", offset)
        .body(bytes.to_vec())
}

pub async fn offset(app: &TestApp, upload: &str) -> usize {
    header(&tus(app, Method::HEAD, "alice", upload).expect(200).await, "upload-offset").parse().unwrap()
}

/// A PATCH that promises `length` bytes, sends `bytes` and stays open.
pub async fn half_dead(app: &TestApp, upload: &str, length: usize, bytes: &[u8], more: &str) -> Raw {
    let headers = format!(
        "Tus-Resumable: 1.0.0\r\nContent-Type: {BYTES}\r\nUpload-Offset: 0\r\nContent-Length: {length}\r\nExpect: 100-continue\r\n{more}"
    );
    let mut raw = Raw::request(app, "alice", &format!("PATCH {upload}"), &headers).await;
    assert_eq!(raw.status().await, 100);
    raw.send(bytes).await;
    raw
}

#[tokio::test]
async fn an_upload_in_pieces_becomes_a_file_with_the_uploads_id() {
    let app = TestApp::start().await;
    let options = app.anonymous(Method::OPTIONS, "/mcdata/uploads").expect(204).await;
    assert_eq!(header(&options, "tus-extension"), "creation,creation-with-upload,expiration,checksum,termination");

    let bytes = content(11 * MIB);
    let metadata = format!("filename {},filetype {}, ttl {},flag", base64("é.mp4"), base64("video/mp4"), base64("600"));
    let created = post(&app, bytes.len())
        .header("upload-metadata", &metadata)
        .header("content-type", BYTES)
        .body(bytes[..100].to_vec())
        .expect(201)
        .await;
    let (upload, url) = (header(&created, "location"), header(&created, "mcdata-file-url"));
    assert_eq!((header(&created, "upload-offset"), header(&created, "tus-resumable")), ("100", "1.0.0"));
    assert_eq!(upload.replace("uploads", "files"), url);
    app.get("alice", url).expect(404).await;

    let state = tus(&app, Method::HEAD, "alice", upload).expect(200).await;
    assert_eq!(
        (header(&state, "upload-length"), header(&state, "upload-metadata")),
        (bytes.len().to_string().as_str(), metadata.as_str())
    );
    assert_eq!(header(&state, "cache-control"), "no-store");
    assert!(httpdate::parse_http_date(header(&state, "upload-expires")).is_ok());

    patch(&app, upload, 100, &bytes[100..9 * MIB]).expect(204).await;
    let last = tus(&app, Method::POST, "alice", upload)
        .header("x-http-method-override", "PATCH")
        .header("content-type", BYTES);
    last.header("upload-offset", 9 * MIB).body(chunked(&bytes[9 * MIB..], 70_000)).expect(204).await;
    assert!(app.get("bob", url).expect_bytes(200).await == bytes);
    assert_eq!(offset(&app, upload).await, bytes.len());
    let record = app.get("alice", &url.replace("/mcdata/", "/v1/")).expect_json(200).await;
    assert_eq!(
        (&record["name"], &record["content_type"], &record["sha256"]),
        (&json!("é.mp4"), &json!("video/mp4"), &json!(sha256_hex(&bytes)))
    );
    assert!(seconds_until(&record["expires_at"]) <= 600.0);
    eventually!(app.backends.objects().await == [id_of(&record)]);

    assert_eq!(app.get("bob", &create(&app, 0).await.1).expect_bytes(200).await, b"");
}

#[tokio::test]
async fn wrong_requests_are_refused_and_change_nothing() {
    let app = TestApp::with("limits = { max_file_size = 100, user_quota = 150 }").await;
    let (upload, _) = create(&app, 100).await;
    let old = app.post("alice", "/mcdata/uploads").header("tus-resumable", "0.2.2").expect(412).await;
    assert_eq!(header(&old, "tus-version"), "1.0.0");
    post(&app, 101).expect_problem(413, "too_large").await;
    post(&app, 51).expect_problem(507, "quota_exceeded").await;
    post(&app, 1).header("upload-metadata", "filename !!").expect_problem(400, "invalid_request").await;
    post(&app, 1).header("content-type", BYTES).body("xx").expect(413).await;
    tus(&app, Method::POST, "alice", "/mcdata/uploads").header("upload-defer-length", 1).expect(400).await;

    patch(&app, &upload, 5, b"x").expect_problem(409, "conflict").await;
    patch(&app, &upload, 0, &content(101)).expect(413).await;
    patch(&app, &upload, 0, b"").body(chunked(&content(101), 200)).expect(413).await;
    tus(&app, Method::PATCH, "alice", &upload).header("upload-offset", 0).body("x").expect(415).await;
    for who in ["bob", "admin"] {
        tus(&app, Method::HEAD, who, &upload).expect(404).await;
        tus(&app, Method::DELETE, who, &upload).expect(404).await;
        tus(&app, Method::PATCH, who, &upload)
            .header("content-type", BYTES)
            .header("upload-offset", 0)
            .body("x")
            .expect(404)
            .await;
    }
    assert_eq!((offset(&app, &upload).await, app.backends.count("files").await), (0, 1));
}

#[tokio::test]
async fn bytes_with_a_checksum_count_only_if_it_matches() {
    let app = TestApp::start().await;
    let bytes = content(9 * MIB);
    let (upload, url) = create(&app, bytes.len()).await;
    let sha1 = |bytes: &[u8]| {
        format!("sha1 {}", base64(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes)))
    };
    patch(&app, &upload, 0, &bytes)
        .header("upload-checksum", sha1(b"other"))
        .expect_problem(460, "checksum_mismatch")
        .await;
    patch(&app, &upload, 0, b"x").header("upload-checksum", "crc32 AAAA").expect(400).await;
    drop(
        half_dead(&app, &upload, bytes.len(), &bytes[..5 * MIB], &format!("Upload-Checksum: {}\r\n", sha1(&bytes)))
            .await,
    );
    assert_eq!((offset(&app, &upload).await, app.backends.objects().await.len()), (0, 0));
    patch(&app, &upload, 0, &bytes).header("upload-checksum", sha1(&bytes)).expect(204).await;
    assert!(app.get("bob", &url).expect_bytes(200).await == bytes);
}

#[tokio::test]
async fn bytes_before_a_cut_are_kept_and_the_offset_survives_a_kill() {
    let mut app = TestApp::start().await;
    let bytes = content(7 * MIB);
    let (upload, url) = create(&app, bytes.len()).await;
    drop(half_dead(&app, &upload, bytes.len(), &bytes[..5_000_001], "").await);
    eventually!(app.metric("active_transfers").await == 0.0);
    assert_eq!(offset(&app, &upload).await, 5_000_001);
    app.crash_and_restart().await;
    assert_eq!(offset(&app, &upload).await, 5_000_001);
    patch(&app, &upload, 5_000_001, &bytes[5_000_001..]).expect(204).await;
    assert!(app.get("bob", &url).expect_bytes(200).await == bytes);
}

#[tokio::test]
async fn a_resume_evicts_the_half_dead_request_and_learns_what_it_brought() {
    let app = TestApp::start().await;
    let (upload, url) = create(&app, 10).await;
    let mut earlier = half_dead(&app, &upload, 10, b"0123", "").await;
    assert_eq!(offset(&app, &upload).await, 4);
    assert_eq!(earlier.status().await, 409);
    patch(&app, &upload, 4, b"456789").expect(204).await;
    assert_eq!(app.get("bob", &url).expect_bytes(200).await, b"0123456789");
}

#[tokio::test]
async fn a_kill_between_the_last_byte_and_the_file_is_mended_by_the_next_request() {
    let mut app = TestApp::start().await;
    let (upload, url) = create(&app, 6).await;
    patch(&app, &upload, 0, b"hello").expect(204).await;
    app.kill();
    app.backends.sql("UPDATE files SET size = 5").await;
    app.start_again().await;
    assert_eq!(offset(&app, &upload).await, 5);
    assert_eq!(app.get("bob", &url).expect_bytes(200).await, b"hello");
}

#[tokio::test]
async fn termination_and_expiry_leave_nothing() {
    let app = TestApp::with("lifetime.unfinished_upload = '3s'").await;
    let ((terminated, _), (finished, url), (forgotten, _)) =
        (create(&app, 10).await, create(&app, 5).await, create(&app, 10).await);
    for upload in [&terminated, &finished, &forgotten] {
        patch(&app, upload, 0, b"hello").expect(204).await;
    }
    for upload in [&terminated, &finished] {
        tus(&app, Method::DELETE, "alice", upload).expect(204).await;
    }
    app.get("alice", &url).expect(404).await;
    app.backends.assert_empty().await;
    for upload in [&terminated, &finished, &forgotten] {
        tus(&app, Method::HEAD, "alice", upload).expect(404).await;
    }
}

#[tokio::test]
async fn digests_and_codings_are_checked_as_in_any_upload() {
    let app = TestApp::start().await;
    for (promised, status) in [(b"hello", 204), (b"other", 400)] {
        let created = post(&app, 5).header("repr-digest", digest_field(promised)).expect(201).await;
        let upload = header(&created, "location");
        let first = || patch(&app, upload, 0, b"he");
        first().header("content-digest", digest_field(b"xx")).expect_problem(400, "digest_mismatch").await;
        first().header("content-encoding", "gzip").expect(415).await;
        first().header("content-digest", digest_field(b"he")).expect(204).await;
        patch(&app, upload, 2, b"llo").expect(status).await;
        app.get("bob", header(&created, "mcdata-file-url")).expect(if status == 204 { 200 } else { 404 }).await;
    }
    let mut coded = Raw::request(&app, "alice", "POST /", "Transfer-Encoding: gzip, chunked\r\n").await;
    assert_eq!(coded.status().await, 415);
}

#[tokio::test]
async fn an_emergency_mark_on_any_request_stays_with_the_file() {
    let app = TestApp::start().await;
    let (upload, file) = create(&app, 5).await;
    patch(&app, &upload, 0, b"he").header("mcdata-emergency", "true").expect(204).await;
    patch(&app, &upload, 2, b"llo").expect(204).await;
    let record = app.get("alice", &file.replace("/mcdata/", "/v1/")).expect_json(200).await;
    assert_eq!(app.history(&record).await[0]["emergency"], true);
}

//! Two real systems, each the other's partner.

use std::sync::Arc;

use futures_util::future::join_all;

use crate::support::certificates::Authority;
use crate::support::proxy::Proxy;
use crate::support::raw::Raw;
use crate::support::*;

pub const DANA: &str = "sip:dana@b.example";
const REX: &str = "sip:rex@b.example";

/// System a is reached by b through `link`, which is also its public URL.
pub struct Pair {
    pub a: TestApp,
    pub b: TestApp,
    pub link: Proxy,
}

pub fn partner_settings(we: &str, they: &str, root: &str, more: &str) -> String {
    format!(
        "[[partners]]\nname = '{they}'\nurl = '{root}/mcdata/files'\ndomains = ['{they}.example']
         send_secret = 'from-{we}'\naccept_secret = 'from-{they}'\n{more}"
    )
}

impl Pair {
    pub async fn start(a_settings: &str, b_settings: &str) -> Self {
        Self::of(Setup::new().await.with(a_settings), Setup::new().await.with(b_settings)).await
    }

    pub async fn of(a: Setup, b: Setup) -> Self {
        let link = Proxy::to(a.port).await;
        let a_root = format!("http://127.0.0.1:{}", link.port);
        let a = a.with(&format!("public_url = '{a_root}'")).with(&partner_settings("a", "b", &b.root(), ""));
        let (a, b) = tokio::join!(a.start(), b.with(&partner_settings("b", "a", &a_root, "")).start());
        Self { a, b, link }
    }

    async fn transfers(&self) -> f64 {
        self.a.metric(r#"requests_total{operation="download",status="20"#).await
    }
}

/// The path of a file of a's, at b.
pub fn prepended(file: &Value) -> String {
    format!("/mcdata/files/{}", url_of(file))
}

/// The path of a file at its own server, which passes the link by.
pub fn direct(file: &Value) -> String {
    format!("/mcdata/files/{}", id_of(file))
}

#[tokio::test]
async fn every_form_of_prepended_url_serves_one_copy_with_the_originals_headers() {
    let pair = Pair::start("", "").await;
    let Pair { a, b, .. } = &pair;
    let file = a.upload_with("name=Zo%C3%AB.svg&type=image/svg%2Bxml", b"hello").await;
    let (url, original) = (url_of(&file), a.head("alice", &direct(&file)).expect(200).await);
    let encoded = url.replace(':', "%3A").replace('/', "%2F");

    b.head(DANA, &prepended(&file)).expect(200).await;
    assert_eq!(b.availability(&format!("{}{}", b.root, prepended(&file))).await["sha256"], file["sha256"]);
    assert_eq!(pair.transfers().await, 0.0, "HEAD and the batch query pull no content");
    for path in [
        prepended(&file),
        format!("/mcdata/files/{encoded}"),
        prepended(&file).replace("//", "/"),
        format!("/{url}"),
        format!("/mcdata/remote-files?url={encoded}"),
        format!("/mcdata/files/{}/mcdata/files/{url}", b.root),
    ] {
        let response = b.get(DANA, &path).expect(200).await;
        for name in [
            "etag",
            "last-modified",
            "sunset",
            "repr-digest",
            "content-type",
            "content-disposition",
            "content-security-policy",
        ] {
            assert_eq!(header(&response, name), header(&original, name), "{path}");
        }
        assert_eq!(response.bytes().await.unwrap(), "hello");
    }
    assert_eq!(pair.transfers().await, 1.0);

    let fetched = &a.history(&file).await[1];
    assert_eq!(
        (&fetched["action"], &fetched["actor"], &fetched["on_behalf_of"]),
        (&json!("fetched"), &json!("partner:b"), &json!(DANA))
    );
    let history = b.get("admin", &format!("/v1/remote-files/history?url={encoded}")).expect_json(200).await;
    assert_eq!(history["history"][0]["requests"], 6);
    // Our own URL is our file, a copy is not reachable by its id, and each system is also the other's primary.
    assert_eq!(
        a.get("bob", &format!("/mcdata/files/{}{}", b.root, prepended(&file))).expect_bytes(200).await,
        b"hello"
    );
    b.get("admin", &format!("/mcdata/files/{}", b.backends.objects().await[0])).expect(404).await;
    assert_eq!(a.get("bob", &prepended(&b.upload(b"back").await)).expect_bytes(200).await, b"back");
}

#[tokio::test]
async fn a_group_shares_one_retrieval_while_it_is_still_arriving() {
    let pair = Pair::start("", "").await;
    let Pair { a, b, link } = &pair;
    let bytes = Arc::new(content(6 * MIB));
    let file = a.upload(&bytes).await;
    link.ration(MIB);

    // The first reader leaves, and another never reads on.
    drop(b.get(DANA, &prepended(&file)).expect(200).await);
    let mut stuck = Raw::request(b, REX, &format!("GET {}", prepended(&file)), "").await;
    assert_eq!(stuck.status().await, 200);
    let start = async |n: usize| {
        let mut response = b.get(&format!("sip:user{n}@b.example"), &prepended(&file)).expect(200).await;
        (response.chunk().await.unwrap().unwrap(), response)
    };
    let readers = join_all((0..40).map(start)).await;
    assert_eq!(b.get(DANA, &prepended(&file)).header("range", "bytes=10-19").expect_bytes(206).await, bytes[10..20]);

    // The link drops, and comes back.
    link.cut();
    link.restore();
    for (first, rest) in readers {
        assert!([first, rest.bytes().await.unwrap()].concat() == *bytes);
    }
    assert_eq!(
        (a.metric(r#"requests_total{operation="download",status="200"#).await, pair.transfers().await),
        (1.0, 2.0)
    );
    assert!(link.downstream() < bytes.len() + MIB);
}

#[tokio::test]
async fn a_range_far_into_a_cold_file_does_not_wait_for_the_rest() {
    let Pair { a, b, link } = &Pair::start("", "").await;
    let bytes = content(24 * MIB);
    let file = a.upload(&bytes).await;
    // Pieces of 64 KiB no longer fit in this ration, but a small answer does.
    link.ration(MIB + 60 * KIB);
    let tail = b.get(DANA, &prepended(&file)).header("range", "bytes=-100").expect_bytes(206).await;
    assert_eq!(tail, bytes[bytes.len() - 100..]);
}

#[tokio::test]
async fn a_copy_is_served_without_the_primary_until_it_expires() {
    let Pair { mut a, b, link: _link } = Pair::start("", "").await;
    let file = a.upload_with("ttl=5", b"hello").await;
    b.get(DANA, &prepended(&file)).expect_bytes(200).await;
    a.kill();
    assert_eq!(b.get(REX, &prepended(&file)).expect_bytes(200).await, b"hello");
    assert_eq!(b.availability(url_of(&file)).await["available"], true);

    wait_until(&file["expires_at"]).await;
    b.get(REX, &prepended(&file)).expect_problem(502, "upstream_failed").await;
    assert_eq!(b.availability(url_of(&file)).await["reason"], "unreachable");
    b.backends.assert_empty().await;
}

#[tokio::test]
async fn after_a_204_the_partner_has_neither_record_nor_bytes() {
    let Pair { a, b, link: _link } = &Pair::start("", "").await;
    let file = a.upload(b"hello").await;
    for query in ["", "?k=1"] {
        b.get(DANA, &(prepended(&file) + query)).expect_bytes(200).await;
    }
    let record = a.get("alice", &format!("/v1/files/{}", id_of(&file))).expect_json(200).await;
    assert_eq!(record["partner_copies"][0]["partner"], "b");

    a.delete("alice", &direct(&file)).expect(204).await;
    assert_eq!((b.backends.objects().await.len(), b.backends.count("files").await), (0, 0));
    b.get(DANA, &prepended(&file)).expect(404).await;
    assert_eq!(b.availability(url_of(&file)).await["reason"], "unknown");
}

#[tokio::test]
async fn a_partner_that_is_down_is_told_when_it_is_back_even_after_a_restart() {
    let Pair { mut a, mut b, link: _link } = Pair::start("", "").await;
    let file = a.upload(b"hello").await;
    b.get(DANA, &prepended(&file)).expect_bytes(200).await;
    b.kill();
    assert_eq!(a.delete("alice", &direct(&file)).expect_json(202).await, json!({ "pending_partners": ["b"] }));
    assert_eq!(a.get("admin", "/v1/status").expect_json(200).await["unconfirmed_removals"][0]["file"], file["id"]);

    a.crash_and_restart().await;
    b.start_again().await;
    b.backends.assert_empty().await;
    a.backends.assert_empty().await;
}

#[tokio::test]
async fn a_removal_that_races_a_retrieval_wins() {
    let Pair { a, b, link } = &Pair::start("", "").await;
    for ration in [0, 100 * KIB] {
        // Small enough for the primary to have sent it all, so only the partner can stop it.
        let file = a.upload(&content(300 * KIB)).await;
        link.ration(ration);
        let read = async {
            let response = b.get(DANA, &prepended(&file)).send().await.unwrap();
            assert!(response.status() == 404 || response.bytes().await.is_err());
        };
        let remove = async {
            eventually!(a.backends.count("partner_copies").await == 1);
            a.delete("alice", &direct(&file)).expect(204).await;
            link.restore();
        };
        tokio::join!(read, remove);
        b.get(DANA, &prepended(&file)).expect(404).await;
        b.backends.assert_empty().await;
    }
}

#[tokio::test]
async fn a_copy_is_never_more_open_than_its_original() {
    let mut pair = Pair::of(Setup::new().await.with_policy(), Setup::new().await).await;
    let Pair { a, b, .. } = &pair;
    let file = a.upload(b"hello").await;
    let reads = async |b: &TestApp, who| b.get(who, &prepended(&file)).status().await;
    b.get(REX, &prepended(&file)).expect_bytes(200).await;

    a.distribute("m", url_of(&file), &[DANA, "sip:dora@b.example"], json!({})).expect(201).await;
    assert_eq!(b.backends.objects().await.len(), 0, "the open copy is withdrawn");
    let statuses = join_all([REX, DANA, "admin", "server", "bob"].map(|who| reads(b, who))).await;
    assert_eq!(statuses, [403, 200, 403, 403, 403]);
    eventually!(b.backends.count("files WHERE state = 'available'").await == 1);
    assert_eq!(join_all([REX, DANA, "admin", "server"].map(|who| reads(b, who))).await, [403, 200, 403, 403]);
    assert_eq!(
        (b.head(REX, &prepended(&file)).status().await, b.head("server", &prepended(&file)).status().await),
        (403, 200)
    );

    let asked = a
        .anonymous(Method::HEAD, &direct(&file))
        .bearer_auth("from-b")
        .header("x-3gpp-asserted-identity", format!("\"{DANA}\""))
        .expect(200)
        .await;
    let until = httpdate::parse_http_date(header(&asked, "mcdata-access-until")).unwrap();
    assert_eq!(header(&asked, "mcdata-access"), "restricted");
    assert!((240..=300).contains(&until.duration_since(std::time::SystemTime::now()).unwrap().as_secs()));

    // A forward needs the primary's yes for everyone; a distribution from the primary's own sender only tracks.
    b.distribute("f1", url_of(&file), &[REX], json!({ "sender": DANA })).expect(403).await;
    b.distribute("f2", url_of(&file), &["sip:dora@b.example"], json!({ "sender": DANA })).expect(201).await;
    let tracked = b.distribute("m", url_of(&file), &[DANA, REX], json!({})).expect_json(201).await;
    assert_eq!(tracked["recipient_url"], format!("{}{}", b.root, prepended(&file)));
    assert_eq!((reads(b, DANA).await, reads(b, REX).await), (200, 403));
    let recipients = b.get("server", "/v1/distributions/c/m").expect_json(200).await["recipients"].take();
    assert_eq!(recipients, json!([{ "id": DANA, "state": "completed" }, { "id": REX, "state": "pending" }]));

    // Without the primary, only a yes that was already given counts.
    pair.a.kill();
    assert_eq!((reads(&pair.b, DANA).await, reads(&pair.b, REX).await), (200, 502));
}

#[tokio::test]
async fn a_partners_name_as_recipient_admits_its_users_until_the_timer_ends() {
    let Pair { a, b, link: _link } = &Pair::start("", "").await;
    let file = a.upload(b"hello").await;
    let started = a
        .distribute("m", url_of(&file), &["partner:b"], json!({ "available_until": in_seconds(5.0) }))
        .expect_json(201)
        .await;
    b.get(REX, &prepended(&file)).expect_bytes(200).await;
    a.get(REX, &direct(&file)).expect(403).await;
    a.anonymous(Method::GET, &direct(&file))
        .bearer_auth("from-b")
        .header("x-3gpp-asserted-identity", "\"sip:alice@a.example\"")
        .expect(403)
        .await;
    wait_until(&started["available_until"]).await;
    b.get(REX, &prepended(&file)).expect(404).await;
}

#[tokio::test]
async fn copies_are_evicted_by_least_recent_use_and_uploads_never() {
    let pair = Pair::start("", "limits.partner_cache = 2500").await;
    let Pair { a, b, .. } = &pair;
    let own = b.upload(&content(5000)).await;
    let files = join_all([1000, 1001, 1002, 3000].map(|size| async move { a.upload(&content(size)).await })).await;
    for (index, transfers) in [(0, 1.0), (1, 2.0), (0, 2.0), (2, 3.0), (0, 3.0), (2, 3.0), (1, 4.0)] {
        let got = b.get(DANA, &prepended(&files[index])).expect_bytes(200).await;
        assert_eq!((json!(sha256_hex(&got)), pair.transfers().await), (files[index]["sha256"].clone(), transfers));
    }
    // One that could never be kept is refused, and costs the others nothing.
    b.get(DANA, &prepended(&files[3])).expect_problem(502, "upstream_failed").await;
    eventually!(b.backends.objects().await.len() == 3);
    assert!(b.backends.objects().await.iter().any(|object| object == id_of(&own)));
}

#[tokio::test]
async fn nobody_joins_the_retrieval_of_a_file_that_has_expired_meanwhile() {
    let Pair { a, b, link } = &Pair::start("", "").await;
    let file = a.upload_with("ttl=4", &content(MIB)).await;
    link.ration(200 * KIB);
    let _early = b.get(DANA, &prepended(&file)).expect(200).await;
    wait_until(&file["expires_at"]).await;
    b.get(REX, &prepended(&file)).expect(404).await;
}

#[tokio::test]
async fn a_retrieval_outlives_the_right_of_the_reader_who_started_it() {
    let Pair { a, b, link } = &Pair::start("", "").await;
    let bytes = content(MIB);
    let file = a.upload(&bytes).await;
    let brief = json!({ "available_until": in_seconds(4.0) });
    a.distribute("long", url_of(&file), &[REX], json!({})).expect(201).await;
    let brief = a.distribute("brief", url_of(&file), &[DANA], brief).expect_json(201).await;
    link.ration(200 * KIB);
    let _first = b.get(DANA, &prepended(&file)).expect(200).await;
    let second = b.get(REX, &prepended(&file)).expect(200).await;
    wait_until(&brief["available_until"]).await;
    link.cut();
    link.restore();
    assert!(second.bytes().await.unwrap() == bytes);
}

#[tokio::test]
async fn each_partner_has_its_own_authority_and_client_certificate() {
    let (authority, other) = (Authority::new(), Authority::new());
    let (certificate, key) = authority.issue();
    let a = authority.secure(Setup::new().await).with("tls.client_ca = 'ca.pem'");
    let mut a = a.with(&partner_settings("a", "b", "http://127.0.0.1:1", "")).start().await;
    a.http = authority
        .client()
        .identity(reqwest::Identity::from_pem(format!("{certificate}{key}").as_bytes()).unwrap())
        .build()
        .unwrap();
    let file = a.upload(b"hello").await;
    let identity = "client_cert = 'c.pem'\nclient_key = 'k.pem'";
    for (trusted, identity, status) in [(&authority, identity, 200), (&other, identity, 502), (&authority, "", 502)] {
        let b = Setup::new().await.file("a.pem", trusted.pem()).file("c.pem", &certificate).file("k.pem", &key);
        let b = b.with(&partner_settings("b", "a", &a.root, &format!("ca = 'a.pem'\n{identity}"))).start().await;
        b.get(DANA, &prepended(&file)).expect(status).await;
    }
}

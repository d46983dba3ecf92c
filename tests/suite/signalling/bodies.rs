//! The bodies of a MESSAGE: what is refused, what is relayed, and how it is framed.

use super::*;

const DISCOVERY: &str = "<request-type>msf-disc-req</request-type>";

#[tokio::test]
async fn signed_and_encrypted_xml_is_refused_with_its_warning() {
    let system = System::start("").await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    let signature =
        "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'><SignatureValue>AAAA</SignatureValue></Signature>";
    let secret =
        "<mcdata-calling-user-id><EncryptedData xmlns='http://www.w3.org/2001/04/xmlenc#'/></mcdata-calling-user-id>";
    let signatures = format!("<signatures xmlns='urn:3gpp:ns:mcpttSigned:1.0'>{signature}</signatures>");
    let hidden_bob = "sip:c4Hr;iv=45Rt;key-id=b7UJ;alg=128-aes-gcm@mc1-encryption.3gppnetwork.org";
    let (forged, hidden) = ("403 139 integrity protection check failed", "403 140 unable to decrypt XML content");
    for (params, target, part, verdict) in [
        (signature, "bob", None, forged),
        ("", "bob", Some(("Content-Type: application/vnd.3gpp.mcptt-signed+xml\r\n", "unreadable")), forged),
        (secret, "bob", Some(("Content-Type: application/xml\r\n", &signatures)), forged),
        (secret, "bob", None, hidden),
        ("<mcdata-client-id type='Encrypted'/>", "bob", None, hidden),
        ("", hidden_bob, None, hidden),
        ("", &hidden_bob.replace("encryption", "encrypted"), None, hidden),
        ("<v:Signature xmlns:v='urn:example:vendor' type='Encrypted'/>", "bob", None, "202"),
        ("<anyExt><signature>Carol</signature><file type='encrypted'/></anyExt>", "bob", None, "202"),
    ] {
        let (xml, targets) = (info(&format!("{ONE_TO_ONE_FD}{params}")), list(&[target]));
        let mut parts = vec![(INFO_PART, xml.as_bytes()), (LIST_PART, targets.as_bytes()), (SIGNALLING_PART, &message)];
        parts.extend(part.map(|(head, content)| (head, content.as_bytes())));
        assert_eq!(
            system.exchange(&system.core.compose("alice", &parts)).await.verdict(),
            verdict,
            "{params} {part:?}"
        );
    }
}

#[tokio::test]
async fn a_single_body_is_sent_bare() {
    let system = System::start("").await;
    assert_eq!(system.send("alice", DISCOVERY, None, b"").await, "200");
    let answer = system.core.first(&["MESSAGE sip:alice@"]).await;
    assert_eq!(answer.header("content-type"), Some("application/vnd.3gpp.mcdata-info+xml"));
    assert_eq!(answer.info("request-type").unwrap(), "msf-disc-res");
}

#[tokio::test]
async fn metadata_needs_no_separators() {
    let system = System::start("").await;
    let url = system.upload(10).await;
    for (n, before) in [(1, "size:10"), (2, "type:image/jpeg")] {
        let metadata = format!("file-selector:name:\"a.jpg\"{before}file-availability:Tue, 07 Nov 2023 06:10:24 +0000");
        let message = request(n, &[&file_url(&url), &long_ie(0x79, metadata.as_bytes())]);
        assert_eq!(system.to_user("alice", "bob", &message).await, "202");
        assert!((500.0..=720.0).contains(&seconds_until(&system.record(n).await["available_until"])));
    }
}

#[tokio::test]
async fn mcdata_info_is_relayed_whole_but_for_tokens_and_what_has_not_been_checked() {
    let system = System::start("").await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    let xml = format!(
        "<mcdatainfo xmlns='urn:3gpp:ns:mcdataInfo:1.0' xmlns:v='urn:example:vendor' v:group='B'><mcdata-Params>
           <mcdata-access-token><mcdataString>WITHHELD</mcdataString></mcdata-access-token>{ONE_TO_ONE_FD}
           <originated-by><mcdataURI>sip:WITHHELD@a.example</mcdataURI></originated-by>
           <v:group v:shift='B &amp; C' xml:lang='en'>north<!-- c --><v:unit>&lt;7&gt;</v:unit></v:group>
           <v:wrapper><v:mcdata-calling-user-id>sip:WITHHELD@a.example</v:mcdata-calling-user-id></v:wrapper>
           <anyExt><associated-group-id>{ENGINE_7}</associated-group-id><mc-org>WITHHELD</mc-org>
             <anyExt><mcdata-access-token>WITHHELD</mcdata-access-token></anyExt></anyExt>
         </mcdata-Params><v:outer>1</v:outer><anyExt><v:last>2</v:last></anyExt></mcdatainfo>"
    );
    let targets = list(&["bob"]);
    let parts = [(INFO_PART, xml.as_bytes()), (LIST_PART, targets.as_bytes()), (SIGNALLING_PART, &message)];
    assert_eq!(system.exchange(&system.core.compose("alice", &parts)).await.verdict(), "202");
    let relayed = system.core.wait_for("bob", REQUEST).await;
    for (name, text) in [("associated-group-id", ENGINE_7), ("group", "north<7>"), ("outer", "1"), ("last", "2")] {
        assert_eq!(relayed.info(name).as_deref(), Some(text));
    }
    let xml = String::from_utf8(relayed.parts("application/vnd.3gpp.mcdata-info+xml").remove(0)).unwrap();
    assert!(!xml.contains("WITHHELD"), "{xml}");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let group = document.descendants().find(|node| node.has_tag_name(("urn:example:vendor", "group"))).unwrap();
    assert_eq!(group.attribute(("urn:example:vendor", "shift")), Some("B & C"));
}

#[tokio::test]
async fn an_empty_mcdata_info_will_do_for_a_report_and_huge_extensions_are_refused() {
    let system = System::start("").await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    let huge = format!("<a>{}</a>", ">".repeat(17_000));
    let verdict = system.send("alice", &format!("{ONE_TO_ONE_FD}{huge}"), Some(&["bob"]), &message).await;
    assert!(verdict.starts_with("400") && verdict.contains("<a> makes the extensions exceed 64 KiB"), "{verdict}");

    assert_eq!(system.to_user("alice", "bob", &message).await, "202");
    let (empty, targets) = ("<mcdatainfo xmlns='urn:3gpp:ns:mcdataInfo:1.0'/>", list(&["alice"]));
    let parts = [(INFO_PART, empty.as_bytes()), (LIST_PART, targets.as_bytes()), (SIGNALLING_PART, &report(1, 1))];
    assert_eq!(system.exchange(&system.core.compose("bob", &parts)).await.verdict(), "202");
}

#[tokio::test]
async fn a_recipient_is_told_of_a_called_alias_only_if_they_hold_it() {
    let system = System::start("").await;
    system.put_users("/v1/aliases/sip:medic@a.example", &["carol"]).await;
    let url = system.upload(10).await;
    let params = ONE_TO_ONE_FD.to_owned() + &uri_element("called-functional-alias-URI", "medic");
    for (n, to, told) in [(1, "carol", Some(id("medic"))), (2, "bob", None)] {
        assert_eq!(system.send("alice", &params, Some(&[to]), &request(n, &[&file_url(&url)])).await, "202");
        assert_eq!(system.core.wait_for(to, REQUEST).await.info("called-functional-alias-URI"), told);
    }
}

#[tokio::test]
async fn extensions_are_relayed_at_about_the_size_that_they_had() {
    let system = System::start("").await;
    let message = request(1, &[&file_url(&system.upload(10).await)]);
    let points = r#"<v:point v:x='1'>""</v:point>"#.repeat(200);
    let params = format!("{ONE_TO_ONE_FD}<anyExt xmlns:v='urn:example:vendor:geometry'>{points}</anyExt>");
    assert_eq!(system.send("alice", &params, Some(&["bob"]), &message).await, "202");
    let relayed = system.core.wait_for("bob", REQUEST).await;
    assert!(relayed.body.len() < 8000, "{} bytes, and common SIP cores read 16 KiB", relayed.body.len());
    assert_eq!(String::from_utf8_lossy(&relayed.body).matches(":point ").count(), 200);
}

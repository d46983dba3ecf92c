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
        ("<v:Signature xmlns:v='urn:example:vendor' type='Encrypted'/>", "bob", None, "202"),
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

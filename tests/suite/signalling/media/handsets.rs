//! Handsets on the media plane, by hand: their dialogs, and their MSRP.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};

use crate::signalling::*;
use crate::support::raw::Raw;
use crate::support::sip;

const OWN_PATH: &str = "msrp://ue.a.example:7394/k3j9;tcp";
/// It goes with every request that mentions an alert.
pub const LOCATION: &[u8] = b"<location-info xmlns='urn:3gpp:ns:mcdataLocationInfo:1.0'><Report/></location-info>";
const LOCATION_PART: &str = "Content-Type: application/vnd.3gpp.mcdata-location-info+xml\r\n";

pub fn sdp(attributes: &str) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=message 7394 TCP/MSRP *\r\na=path:{OWN_PATH}\r\n{attributes}"
    )
}

pub fn offer_of(bytes: &[u8]) -> String {
    let hash = sha256_hex(bytes)
        .to_uppercase()
        .as_bytes()
        .chunks(2)
        .map(String::from_utf8_lossy)
        .collect::<Vec<_>>()
        .join(":");
    sdp(&format!(
        "a=sendonly\r\na=setup:actpass\r\na=file-selector:name:\"plan%20b.pdf\" type:application/pdf size:{} hash:sha-256:{hash}\r\n",
        bytes.len()
    ))
}

pub fn path_in(sdp: &[u8]) -> String {
    String::from_utf8_lossy(sdp).split("a=path:").nth(1).unwrap().lines().next().unwrap().into()
}

/// The sender's side of a dialog.
pub struct Call<'a> {
    system: &'a System,
    pub invite: Vec<u8>,
    pub id: String,
}

impl System {
    pub async fn with_media(settings: &str) -> Self {
        Self::with_media_on(Setup::new().await.capped().with(settings)).await
    }

    pub async fn with_media_on(setup: Setup) -> Self {
        let setup = setup.with("sip.transport = 'udp'\nsip.media.listen = '127.0.0.1:0'");
        Self::of(setup, "a", Core::start().await.into()).await
    }

    /// To the crew, or to `targets` if `params` say so. `fields` end in CRLF.
    pub async fn call_with(
        &self,
        from: &str,
        params: &str,
        targets: Option<&[&str]>,
        n: u8,
        sdp: &str,
        fields: &str,
    ) -> Call<'_> {
        let (xml, targets, signalling) = (info(params), targets.map(list), request(n, &[TELL_ME]));
        let mut parts = vec![
            ("Content-Type: application/sdp\r\n", sdp.as_bytes()),
            (INFO_PART, xml.as_bytes()),
            (SIGNALLING_PART, &signalling),
        ];
        parts.extend(targets.as_ref().map(|targets| (LIST_PART, targets.as_bytes())));
        parts.extend(params.contains("alert-ind").then_some((LOCATION_PART, LOCATION)));
        let Seen { head, body } = Seen::parse(&self.core.compose(from, &parts));
        let head = head
            .replace("MESSAGE", "INVITE")
            .replace("Max-F", &format!("Contact: <sip:{from}@ue.a.example>\r\n{fields}Max-F"));
        let invite = [head.as_bytes(), &body].concat();
        self.core.send(self.sip_port, &invite).await;
        Call { system: self, id: Seen::parse(&invite).header("call-id").unwrap().into(), invite }
    }

    pub async fn call(&self, to: &str, n: u8, sdp: &str) -> Call<'_> {
        match to {
            CREW => self.call_with("alice", &group_fd(CREW), None, n, sdp, "").await,
            user => self.call_with("alice", ONE_TO_ONE_FD, Some(&[user]), n, sdp, "").await,
        }
    }

    /// The `n`th INVITE for someone, counted from 1.
    pub async fn invitation(&self, who: &str, n: u8) -> Seen {
        let find = || {
            self.core
                .logged(&[&format!("INVITE {} ", id(who))])
                .into_iter()
                .find(|invite| invite.signalling()[0][6..38] == ids(n))
        };
        eventually!(find().is_some());
        find().unwrap()
    }

    pub async fn respond(&self, invite: &Seen, status: u16, tag: &str, fields: &str, sdp: &str) {
        let head = String::from_utf8(sip::response_to(invite, status)).unwrap();
        let to = invite.header("to").unwrap();
        let head = if to.contains(";tag=") {
            head
        } else {
            head.replace(&format!("To: {to}"), &format!("To: {to};tag={tag}"))
        };
        let rest = format!(
            "Contact: <sip:{tag}@ue.a.example>\r\n{fields}Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
            sdp.len()
        );
        self.core.send(self.sip_port, head.replace("Content-Length: 0\r\n\r\n", &rest).as_bytes()).await;
    }

    /// Accepts an INVITE, and binds its connection.
    pub async fn accept(&self, who: &str, n: u8) -> Msrp {
        self.accept_with(who, n, "").await
    }

    pub async fn accept_with(&self, who: &str, n: u8, fields: &str) -> Msrp {
        let invite = self.invitation(who, n).await;
        self.respond(&invite, 200, who, fields, &sdp("a=recvonly\r\na=setup:active\r\n")).await;
        let mut session = Msrp::connect(&path_in(&invite.body)).await;
        session.send("", None, '$').await;
        session
    }

    pub async fn send_in_dialog(&self, [from, to, call]: [&str; 3], sequence: &str, fields: &str, body: &[u8]) {
        let head = format!(
            "{} sip:fd@127.0.0.1 SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:{};branch=z9hG4bK{}\r\nFrom: {from}\r\nTo: {to}\r\n\
             Call-ID: {call}\r\nCSeq: {sequence}\r\n{fields}Content-Length: {}\r\n\r\n",
            sequence.split(' ').nth(1).unwrap(),
            self.core.port,
            uuid::Uuid::new_v4(),
            body.len()
        );
        self.core.send(self.sip_port, &[head.as_bytes(), body].concat()).await;
    }

    /// A request in the dialog of a recipient who has accepted request `n`, and its answer.
    pub async fn ask_as(&self, who: &str, n: u8, sequence: &str, fields: &str, body: &[u8]) -> Seen {
        let call = &self.tell_as(who, n, sequence, fields, body).await;
        let is_final = |seen: &Seen| seen.head.starts_with("SIP/") && !seen.second_word().starts_with('1');
        let answer = || self.core.logged(&[call, &format!("CSeq: {sequence}\r\n")]).into_iter().find(is_final);
        eventually!(answer().is_some());
        answer().unwrap()
    }

    /// The same without waiting for an answer. Returns the Call-ID.
    pub async fn tell_as(&self, who: &str, n: u8, sequence: &str, fields: &str, body: &[u8]) -> String {
        let invite = self.invitation(who, n).await;
        let (from, call) = (format!("{};tag={who}", invite.header("to").unwrap()), invite.header("call-id").unwrap());
        self.send_in_dialog([&from, invite.header("from").unwrap(), call], sequence, fields, body).await;
        call.into()
    }

    /// The request that someone gets within their dialog, once there is one with this `sequence`, which is like "2 INFO".
    pub async fn request_for(&self, who: &str, sequence: &str) -> Seen {
        let method = sequence.split(' ').nth(1).unwrap();
        self.core.first(&[&format!("{method} sip:{who}@ue."), &format!("CSeq: {sequence}\r\n")]).await
    }

    /// The `Reason` of the BYE that someone gets for request `n`.
    pub async fn bye_for(&self, who: &str, n: u8) -> Option<String> {
        let invite = self.invitation(who, n).await;
        self.core
            .first(&[&format!("BYE sip:{who}@"), invite.header("call-id").unwrap()])
            .await
            .header("reason")
            .map(Into::into)
    }
}

impl Call<'_> {
    pub fn responses(&self, sequence: &str) -> Vec<Seen> {
        let mut responses = self.system.core.logged(&[&self.id, &format!("CSeq: {sequence}\r\n")]);
        responses.retain(|seen| seen.head.starts_with("SIP/") && !seen.second_word().starts_with('1'));
        responses
    }

    pub async fn response(&self, sequence: &str) -> Seen {
        eventually!(!self.responses(sequence).is_empty());
        self.responses(sequence).remove(0)
    }

    /// A request in the dialog. `sequence` is like "2 BYE".
    pub async fn send(&self, sequence: &str, fields: &str) {
        self.send_with(sequence, fields, b"").await;
    }

    pub async fn send_with(&self, sequence: &str, fields: &str, body: &[u8]) {
        let answer = self.response("1 INVITE").await;
        let ends = [answer.header("from").unwrap(), answer.header("to").unwrap(), &self.id];
        self.system.send_in_dialog(ends, sequence, fields, body).await;
    }

    /// The same, and its answer.
    pub async fn ask(&self, sequence: &str, fields: &str, body: &[u8]) -> Seen {
        self.send_with(sequence, fields, body).await;
        self.response(sequence).await
    }

    /// Acknowledges the 200, and connects. Returns the file's URL too.
    pub async fn connect(&self) -> (Msrp, String) {
        let answer = self.response("1 INVITE").await;
        assert_eq!(answer.second_word(), "200", "{}", answer.head);
        self.send("1 ACK", "").await;
        (Msrp::connect(&path_in(&answer.body)).await, answer.header("mcdata-file-url").unwrap().into())
    }

    pub async fn bye(&self) -> Seen {
        self.system.core.first(&["BYE sip:alice@ue", &self.id]).await
    }
}

pub struct Msrp {
    pub raw: Raw,
    pub path: String,
    transactions: usize,
    /// Of the file, so far.
    pub received: Vec<u8>,
}

impl Msrp {
    pub async fn connect(path: &str) -> Self {
        Self::over(Raw::connect(path.split([':', '/']).nth(4).unwrap().parse().unwrap()).await, path)
    }

    pub fn over(raw: Raw, path: &str) -> Self {
        Self { raw, path: path.into(), transactions: 0, received: Vec::new() }
    }

    /// `fields` end in CRLF. The server may have closed the connection.
    pub async fn send(&mut self, fields: &str, body: Option<&[u8]>, flag: char) {
        self.transactions += 1;
        let id = format!("t{:04}", self.transactions);
        let head =
            format!("MSRP {id} SEND\r\nTo-Path: {}\r\nFrom-Path: {OWN_PATH}\r\nMessage-ID: m1\r\n{fields}", self.path);
        let body = body
            .map(|body| [b"Content-Type: application/vnd.3gpp.mcdata-file\r\n\r\n", body, b"\r\n"].concat())
            .unwrap_or_default();
        let _ =
            self.raw.0.write_all(&[head.as_bytes(), &body, format!("-------{id}{flag}\r\n").as_bytes()].concat()).await;
    }

    /// Sends `bytes[span]`, and returns the status and comment of the answer.
    pub async fn chunk(&mut self, bytes: &[u8], span: std::ops::Range<usize>, flag: char) -> String {
        self.send(&format!("Byte-Range: {}-{}/*\r\n", span.start + 1, span.end), Some(&bytes[span]), flag).await;
        self.verdict().await
    }

    pub async fn verdict(&mut self) -> String {
        self.frame().await.map_or("closed".into(), |(seen, _)| {
            seen.head.lines().next().unwrap().splitn(3, ' ').nth(2).unwrap().into()
        })
    }

    /// `None` once the connection has closed.
    pub async fn frame(&mut self) -> Option<(Seen, char)> {
        let mut frame = Vec::new();
        let end = loop {
            let start = frame.len();
            tokio::time::timeout(PATIENCE, self.raw.0.read_until(b'\n', &mut frame))
                .await
                .unwrap()
                .ok()
                .filter(|read| *read > 0)?;
            let id = frame.split(|octet| *octet == b' ').nth(1).unwrap();
            if frame[start..].starts_with(&[b"-------", id].concat()) {
                break start;
            }
        };
        let has_body = memchr::memmem::find(&frame[..end], b"\r\n\r\n").is_some();
        let seen =
            if has_body { Seen::parse(&frame[..end - 2]) } else { Seen::parse(&[&frame[..end], b"\r\n"].concat()) };
        Some((seen, frame[frame.len() - 3].into()))
    }

    /// Takes and answers chunks until it has `length` bytes or the file ends. Returns the last one's flag.
    pub async fn receive(&mut self, length: usize) -> Option<char> {
        loop {
            let (chunk, flag) = self.frame().await?;
            if chunk.header("content-type").is_none() {
                continue;
            }
            assert!(chunk.header("byte-range").unwrap().starts_with(&format!("{}-", self.received.len() + 1)));
            self.received.extend(&chunk.body);
            let answer = format!(
                "MSRP {0} 200 OK\r\nTo-Path: {1}\r\nFrom-Path: {OWN_PATH}\r\n-------{0}$\r\n",
                chunk.second_word(),
                self.path
            );
            let _ = self.raw.0.write_all(answer.as_bytes()).await;
            if flag != '+' || self.received.len() >= length {
                return Some(flag);
            }
        }
    }
}

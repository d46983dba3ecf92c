//! A SIP core by hand: it sends what a test spells out, answers what arrives, and routes between controlling functions.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::mock::Seen;
use super::{id, multipart};

pub const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";

/// SIP has HTTP's syntax, so a mock's request serves for both.
impl Seen {
    pub fn parse(octets: &[u8]) -> Self {
        let end = memchr::memmem::find(octets, b"\r\n\r\n").unwrap() + 4;
        Self { head: String::from_utf8_lossy(&octets[..end]).into(), body: octets[end..].into() }
    }

    /// A request's URI, or a response's status.
    pub fn second_word(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// A response's status, and the text of its warning.
    pub fn verdict(&self) -> String {
        let warning =
            self.header("warning").map(|warning| warning.strip_prefix("399 ").unwrap().split('"').nth(1).unwrap());
        format!("{} {}", self.second_word(), warning.unwrap_or_default()).trim().into()
    }

    pub fn parts(&self, kind: &str) -> Vec<Vec<u8>> {
        let own_kind = self.header("content-type").unwrap_or_default();
        let Some((_, boundary)) = own_kind.split_once("boundary=") else {
            return Vec::from_iter((own_kind == kind).then(|| self.body.clone()));
        };
        let delimiter = format!("\r\n--{boundary}");
        let body = [b"\r\n", &self.body[..]].concat();
        let starts: Vec<usize> = memchr::memmem::find_iter(&body, &delimiter).collect();
        let parts = starts.windows(2).map(|pair| Self::parse(&body[pair[0] + delimiter.len()..pair[1]]));
        parts.filter(|part| part.header("content-type") == Some(kind)).map(|part| part.body).collect()
    }

    pub fn signalling(&self) -> Vec<Vec<u8>> {
        self.parts(SIGNALLING)
    }

    /// The text of an element of the mcdata-info body.
    pub fn info(&self, name: &str) -> Option<String> {
        let xml = String::from_utf8(self.parts("application/vnd.3gpp.mcdata-info+xml").remove(0)).unwrap();
        let document = roxmltree::Document::parse(&xml).unwrap();
        let element = document.descendants().find(|node| node.has_tag_name(name))?;
        Some(element.descendants().filter(|node| node.is_text()).filter_map(|node| node.text()).collect())
    }
}

#[derive(Default)]
struct State {
    /// By Call-ID, so that a retransmission counts once.
    requests: Vec<Seen>,
    responses: HashMap<String, Seen>,
    /// Where each PSI is served, and who is waiting for the answer to what was routed there.
    routes: HashMap<String, u16>,
    routed: HashMap<String, SocketAddr>,
    /// What handsets answer, if not 200.
    status: Option<u16>,
    /// Every datagram, with its repeats.
    log: Vec<Seen>,
    /// Those whose INVITEs and INFOs are left for the test to answer. The others are absent.
    ringing: Vec<String>,
}

pub struct Core {
    pub port: u16,
    socket: Arc<UdpSocket>,
    state: Arc<Mutex<State>>,
    _task: AbortOnDropHandle<()>,
}

/// A MESSAGE as a participating function would pass it on.
pub fn message(transport: &str, port: u16, from: &str, content_type: &str, body: &[u8]) -> Vec<u8> {
    let (call, from) = (Uuid::new_v4(), id(from));
    let head = format!(
        "MESSAGE sip:fd@a.example SIP/2.0\r\nVia: SIP/2.0/{transport} 127.0.0.1:{port};branch=z9hG4bK{call}\r\nMax-Forwards: 70\r\n\
         f: <{from}>;tag=1\r\nt: <sip:fd@a.example>\r\nCall-ID: {call}\r\nCSeq: 1 MESSAGE\r\n\
         P-Asserted-Identity: \"A, <B>\" <{from}>\r\nc: {content_type}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

pub fn response_to(request: &Seen, status: u16) -> Vec<u8> {
    let echoed =
        ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| format!("{name}: {}\r\n", request.header(name).unwrap()));
    format!("SIP/2.0 {status} Mock\r\n{}Content-Length: 0\r\n\r\n", echoed.concat()).into()
}

impl State {
    /// What to send in answer to a datagram, and where.
    fn take(&mut self, octets: &[u8], from: SocketAddr) -> Option<(Vec<u8>, SocketAddr)> {
        let message = Seen::parse(octets);
        let call = message.header("call-id").unwrap().to_owned();
        self.log.push(message.clone());
        match message.head.split(' ').next().unwrap() {
            "ACK" => return None,
            "INVITE" => {
                return Some((
                    response_to(
                        &message,
                        if self.ringing.iter().any(|who| who == message.second_word()) { 180 } else { 480 },
                    ),
                    from,
                ));
            }
            "INFO" if self.ringing.iter().any(|who| who == message.second_word()) => return None,
            "BYE" | "CANCEL" | "UPDATE" | "INFO" => return Some((response_to(&message, 200), from)),
            _ => {}
        }
        if message.head.starts_with("SIP/") {
            self.responses.insert(call.clone(), message);
            return Some((octets.into(), *self.routed.get(&call)?));
        }
        let route = self.routes.get(message.second_word()).map(|port| SocketAddr::from(([127, 0, 0, 1], *port)));
        let answer =
            route.map_or_else(|| (response_to(&message, self.status.unwrap_or(200)), from), |to| (octets.into(), to));
        self.routed.extend(route.map(|_| (call.clone(), from)));
        if self.status.is_none() && self.requests.iter().all(|known| known.header("call-id") != Some(&call)) {
            self.requests.push(message);
        }
        Some(answer)
    }
}

impl Core {
    pub async fn start() -> Self {
        // A process that another test is just starting can hold a copy of the socket that probed the port.
        let (port, socket) = loop {
            let port = super::free_port();
            if let Ok(socket) = UdpSocket::bind(("127.0.0.1", port)).await {
                break (port, socket);
            }
        };
        let (socket, state) = (Arc::new(socket), Arc::new(Mutex::new(State::default())));
        let (listener, shared) = (Arc::clone(&socket), Arc::clone(&state));
        let task = tokio::spawn(async move {
            let mut buffer = vec![0; 65_535];
            while let Ok((length, from)) = listener.recv_from(&mut buffer).await {
                let answer = shared.lock().take(&buffer[..length], from);
                if let Some((octets, to)) = answer {
                    let _ = listener.send_to(&octets, to).await;
                }
            }
        });
        Self { port, socket, state, _task: AbortOnDropHandle::new(task) }
    }

    pub fn route(&self, psi: &str, port: u16) {
        self.state.lock().routes.insert(psi.into(), port);
    }

    /// Makes every handset answer `status`, and receive nothing, until this is `None` again.
    pub fn refuse_with(&self, status: Option<u16>) {
        self.state.lock().status = status;
    }

    pub fn let_ring(&self, users: &[&str]) {
        self.state.lock().ringing = users.iter().map(|who| id(who)).collect();
    }

    /// The datagrams whose heads have all of these in them.
    pub fn logged(&self, texts: &[&str]) -> Vec<Seen> {
        self.state.lock().log.iter().filter(|seen| texts.iter().all(|text| seen.head.contains(text))).cloned().collect()
    }

    pub async fn first(&self, texts: &[&str]) -> Seen {
        eventually!(!self.logged(texts).is_empty());
        self.logged(texts).remove(0)
    }

    pub fn compose(&self, from: &str, parts: &[(&str, &[u8])]) -> Vec<u8> {
        message("UDP", self.port, from, super::MIXED, &multipart(parts))
    }

    pub async fn send(&self, port: u16, message: &[u8]) {
        self.socket.send_to(message, ("127.0.0.1", port)).await.unwrap();
    }

    /// Sends a request, and returns its response.
    pub async fn exchange(&self, port: u16, request: &[u8]) -> Seen {
        let call = Seen::parse(request).header("call-id").unwrap().to_owned();
        self.send(port, request).await;
        eventually!(self.state.lock().responses.contains_key(&call));
        self.state.lock().responses.remove(&call).unwrap()
    }

    /// The requests for someone whose first FD message is of this type.
    pub fn received(&self, who: &str, message_type: u8) -> Vec<Seen> {
        self.all()
            .into_iter()
            .filter(|request| {
                request.second_word() == id(who) && request.signalling().first().is_some_and(|m| m[0] == message_type)
            })
            .collect()
    }

    pub async fn wait_for(&self, who: &str, message_type: u8) -> Seen {
        eventually!(!self.received(who, message_type).is_empty());
        self.received(who, message_type).remove(0)
    }

    pub fn all(&self) -> Vec<Seen> {
        self.state.lock().requests.clone()
    }
}

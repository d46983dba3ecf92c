//! UDP and TCP beneath rsipstack's transactions.
//!
//! The reading is ours because the library's cuts datagrams at 8 KiB and trusts a stream's Content-Length.
//! The choice of transport is ours because it has none.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rsipstack::sip::{SipMessage, Transport};
use rsipstack::transaction::endpoint::EndpointInnerRef;
use rsipstack::transport::tcp::TcpConnection;
use rsipstack::transport::udp::{UdpConnection, UdpInner};
use rsipstack::transport::{SipAddr, SipConnection};
use serde::Deserialize;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio_util::sync::CancellationToken;

use super::by_dialog::ByDialog;
use super::frames;
use super::next_hop::NextHop;
use super::outgoing::FinalResponse;
use crate::base::dscp::Dscp;
use crate::base::metrics::{METRICS, RequestLabels};
use crate::base::setting::Network;
use crate::formats::sip_framing::{Deframer, Frame, Item, Malformed, datagram};

/// A larger request goes by TCP if it can (RFC 3261 18.1.1).
const MAX_DATAGRAM: usize = 1300;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a stream that cannot be followed stays open for the answers that it is owed.
const LINGER: Duration = Duration::from_millis(500);
/// After TCP has failed, how long UDP is used without asking again.
const TCP_RETRY: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preference {
    /// By size, falling back to UDP.
    #[default]
    Auto,
    Udp,
    Tcp,
}

/// Is told of each message that is refused before anyone knows whose it is.
pub type OnRefusal = Arc<dyn Fn(Option<IpAddr>, &str) + Send + Sync>;

#[derive(Clone)]
pub struct Route {
    pub listen: SocketAddr,
    pub next_hop: NextHop,
    /// Without any, the next hop.
    pub trusted: Vec<Network>,
    pub preference: Preference,
    pub emergency_dscp: Option<Dscp>,
    pub on_refusal: OnRefusal,
}

enum Stream {
    Untried,
    /// The token is cancelled when it closes.
    Open(SipConnection, CancellationToken, SocketAddr),
    FailedAt(Instant),
}

pub struct Sockets {
    pub route: Route,
    /// Where the next hop can reach us.
    pub address: SocketAddr,
    /// The answers to our INVITEs, provisional ones too.
    pub invite_responses: Arc<ByDialog<FinalResponse>>,
    endpoint: EndpointInnerRef,
    ordinary: Path,
    /// Only where emergencies are marked, which is done to a whole socket.
    marked: Option<Path>,
    stop: CancellationToken,
}

/// How one request goes to the next hop.
#[derive(Clone)]
pub struct Way {
    pub connection: SipConnection,
    pub transport: Transport,
    pub destination: SipAddr,
    /// Cancelled when no answer can come this way any more.
    pub closed: CancellationToken,
}

impl Way {
    /// Whoever needs it to arrive sends it again.
    pub async fn send(&self, request: &rsipstack::sip::Request) {
        let _ = self.connection.send(request.clone().into(), Some(&self.destination)).await;
    }
}

/// The two ways to the next hop.
struct Path {
    udp: SipConnection,
    stream: tokio::sync::Mutex<Stream>,
}

impl Path {
    async fn over(socket: &Arc<UdpSocket>, address: SocketAddr) -> Self {
        let inner = UdpInner { conn: socket.clone(), addr: sip_address(Transport::Udp, address) };
        Self { udp: UdpConnection::attach(inner, None, None).await.into(), stream: Stream::Untried.into() }
    }
}

/// With `is_shared`, a second socket may send from the same port. The kernel then gives each some of what arrives.
fn bind_udp(address: SocketAddr, is_shared: bool) -> io::Result<Arc<UdpSocket>> {
    let socket = socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::DGRAM, None)?;
    socket.set_reuse_port(is_shared)?;
    socket.set_nonblocking(true)?;
    // A group answers all at once.
    let _ = socket.set_recv_buffer_size(4 << 20);
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into()).map(Arc::new)
}

pub fn sip_address(transport: Transport, address: SocketAddr) -> SipAddr {
    SipAddr::new(transport, address.into())
}

/// Both protocols on one port. If any port will do, the one that TCP got may be taken for UDP, so that is tried again.
async fn bind_both(listen: SocketAddr, is_shared: bool) -> io::Result<(TcpListener, Arc<UdpSocket>)> {
    let mut attempts = if listen.port() == 0 { 20 } else { 1 };
    loop {
        let tcp = TcpListener::bind(listen).await?;
        attempts -= 1;
        match bind_udp(tcp.local_addr()?, is_shared) {
            Err(_) if attempts > 0 => {}
            udp => return Ok((tcp, udp?)),
        }
    }
}

impl Sockets {
    pub async fn bind(route: Route, endpoint: EndpointInnerRef, stop: CancellationToken) -> io::Result<Arc<Self>> {
        let (listener, socket) = bind_both(route.listen, route.emergency_dscp.is_some()).await?;
        let mut address = listener.local_addr()?;
        let marked_socket =
            route.emergency_dscp.map(|dscp| bind_udp(address, true).inspect(|socket| dscp.mark(socket))).transpose()?;
        if address.ip().is_unspecified() {
            address.set_ip(local_address_towards(route.next_hop.address())?.ip());
        }
        let ordinary = Path::over(&socket, address).await;
        let marked = if let Some(socket) = &marked_socket { Some(Path::over(socket, address).await) } else { None };
        let sockets = Arc::new(Self {
            route,
            address,
            invite_responses: ByDialog::new(),
            endpoint,
            ordinary,
            marked,
            stop: stop.clone(),
        });
        for socket in std::iter::once(socket).chain(marked_socket) {
            tokio::spawn(stop.clone().run_until_cancelled_owned(Arc::clone(&sockets).read_datagrams(socket)));
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(sockets.route.next_hop.clone().follow()));
        tokio::spawn(stop.run_until_cancelled_owned(Arc::clone(&sockets).accept(listener)));
        Ok(sockets)
    }

    /// A stranger gets no answer, since its address may be forged.
    fn trusts(&self, peer: SocketAddr) -> bool {
        let trusted = match &self.route.trusted[..] {
            [] => self.route.next_hop.has(peer.ip()),
            networks => networks.iter().any(|network| network.contains(peer.ip())),
        };
        if !trusted {
            tracing::debug!(%peer, "ignored SIP from outside sip.trusted_peers");
            (self.route.on_refusal)(Some(peer.ip()), "the address is not among sip.trusted_peers");
        }
        trusted
    }

    /// Logs and counts a message that cannot be used, and returns its answer if it gets one.
    fn refuse(&self, malformed: &Malformed, peer: SocketAddr) -> Option<(Vec<u8>, SocketAddr)> {
        tracing::info!(%peer, status = malformed.status, warning = malformed.why, "SIP message refused");
        METRICS.requests.get_or_create(&RequestLabels { operation: "sip", status: malformed.status }).inc();
        (self.route.on_refusal)(Some(peer.ip()), malformed.why);
        frames::refusal(malformed, peer)
    }

    async fn deliver(
        &self,
        frame: Frame,
        connection: &SipConnection,
        transport: Transport,
        peer: SocketAddr,
    ) -> Result<(), Malformed> {
        let message = match frames::message(frame, peer)? {
            SipMessage::Response(response)
                if frames::sequence(&response.headers).is_some_and(|(_, method)| method == "INVITE") =>
            {
                let (call_id, tag) = (
                    frames::values(&response.headers, "Call-ID").next().map(String::from),
                    frames::tag(&response.headers, "From"),
                );
                self.invite_responses.deliver(call_id.unwrap_or_default(), tag.unwrap_or_default(), response.into());
                return Ok(());
            }
            message => message,
        };
        if self.endpoint.on_received_message(message, connection.clone(), &sip_address(transport, peer)).await.is_err()
        {
            tracing::debug!(%peer, "ignored a SIP message that fits no transaction");
        }
        Ok(())
    }

    async fn read_datagrams(self: Arc<Self>, socket: Arc<UdpSocket>) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            let Ok((length, peer)) = socket.recv_from(&mut buffer).await else { continue };
            if !self.trusts(peer) {
                continue;
            }
            let outcome = match datagram(&buffer[..length]) {
                Ok(Some(frame)) => self.deliver(frame, &self.ordinary.udp, Transport::Udp, peer).await,
                other => other.map(drop),
            };
            if let Some((answer, peer)) = outcome.err().and_then(|malformed| self.refuse(&malformed, peer)) {
                let _ = socket.send_to(&answer, peer).await;
            }
        }
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) if self.trusts(peer) => drop(self.adopt(stream)),
                Ok(_) => {}
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// Starts reading a stream. The token tells when it has closed.
    fn adopt(self: &Arc<Self>, stream: TcpStream) -> io::Result<(SipConnection, CancellationToken)> {
        stream.set_nodelay(true)?;
        rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
        rustix::net::sockopt::set_tcp_user_timeout(&stream, 30_000)?;
        let (peer, closed) = (stream.peer_addr()?, self.stop.child_token());
        let tcp = TcpConnection::from_stream(stream, sip_address(Transport::Tcp, self.address), None)
            .map_err(io::Error::other)?;
        let (sockets, connection, guard) =
            (Arc::clone(self), SipConnection::from(tcp.clone()), closed.clone().drop_guard());
        tokio::spawn(closed.clone().run_until_cancelled_owned(async move {
            let _ = sockets.read_stream(&tcp, peer).await;
            let _ = tcp.inner.close().await;
            drop(guard);
        }));
        Ok((connection, closed))
    }

    async fn read_stream(&self, tcp: &TcpConnection, peer: SocketAddr) -> Option<()> {
        let mut reader = tcp.inner.read_half.lock().await.take()?;
        let (connection, mut deframer, mut buffer) =
            (SipConnection::from(tcp.clone()), Deframer::default(), vec![0; 16 << 10]);
        let answer = async |malformed: Malformed| match self.refuse(&malformed, peer) {
            Some((answer, _)) => tcp.inner.send_raw(&answer).await.ok(),
            None => Some(()),
        };
        loop {
            match deframer.next_item() {
                Ok(Some(Item::Ping)) => tcp.inner.send_raw(b"\r\n").await.ok()?,
                Ok(Some(Item::Message(frame))) => {
                    if let Err(unusable) = self.deliver(frame, &connection, Transport::Tcp, peer).await {
                        answer(unusable).await?;
                    }
                }
                Ok(None) => {
                    let read = reader.read(&mut buffer).await.ok().filter(|&read| read > 0)?;
                    deframer.feed(&buffer[..read]);
                }
                Err(malformed) => break answer(malformed).await?,
            }
        }
        // Earlier requests are still being answered, and closing with unread input would reset those answers too.
        tokio::time::timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await.ok()?.ok().map(drop)
    }

    /// For a request of `size` bytes.
    pub async fn way_for(self: &Arc<Self>, size: usize, mark: Option<Dscp>) -> io::Result<Way> {
        let path = mark.and(self.marked.as_ref()).unwrap_or(&self.ordinary);
        let (preference, next_hop) = (self.route.preference, self.route.next_hop.address());
        let way = |connection: &SipConnection, transport, closed: &CancellationToken| Way {
            connection: connection.clone(),
            transport,
            destination: sip_address(transport, next_hop),
            closed: closed.clone(),
        };
        let udp = || Ok(way(&path.udp, Transport::Udp, &self.stop));
        if preference == Preference::Udp || (preference == Preference::Auto && size <= MAX_DATAGRAM) {
            return udp();
        }
        let mut stream = path.stream.lock().await;
        match &*stream {
            Stream::Open(_, closed, peer) if *peer != next_hop => closed.cancel(),
            Stream::Open(connection, closed, _) if !closed.is_cancelled() => {
                return Ok(way(connection, Transport::Tcp, closed));
            }
            Stream::FailedAt(failure) if preference == Preference::Auto && failure.elapsed() < TCP_RETRY => {
                return udp();
            }
            Stream::FailedAt(failure) if failure.elapsed() < Duration::from_millis(200) => {
                return Err(io::ErrorKind::NotConnected.into());
            }
            _ => {}
        }
        match self.connect(next_hop, mark).await {
            Ok((connection, closed)) => {
                *stream = Stream::Open(connection.clone(), closed.clone(), next_hop);
                Ok(way(&connection, Transport::Tcp, &closed))
            }
            Err(error) => {
                *stream = Stream::FailedAt(Instant::now());
                if preference == Preference::Auto { udp() } else { Err(error) }
            }
        }
    }

    /// From our own address, which is the one that the next hop trusts.
    async fn connect(
        self: &Arc<Self>,
        next_hop: SocketAddr,
        mark: Option<Dscp>,
    ) -> io::Result<(SipConnection, CancellationToken)> {
        let socket = if self.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        mark.unwrap_or_default().mark(&socket);
        socket.bind(SocketAddr::new(self.address.ip(), 0))?;
        self.adopt(tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(next_hop)).await??)
    }
}

/// The address that the kernel would send from. Nothing is sent.
pub fn local_address_towards(peer: SocketAddr) -> io::Result<SocketAddr> {
    let probe = std::net::UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    probe.connect(peer)?;
    probe.local_addr()
}

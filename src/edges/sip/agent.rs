//! Sends and receives SIP requests, with rsipstack's transactions for retransmission.
//! The controller and the client share it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use rsipstack::sip::{Method, Request, SipMessage};
use rsipstack::transaction::EndpointBuilder;
use rsipstack::transaction::endpoint::EndpointInnerRef;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::Transaction;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

use super::by_dialog::ByDialog;
use super::digest::Credentials;
use super::frames::values;
use super::inbox::{Inbox, Incoming};
use super::outgoing::{FinalResponse, Outgoing, USER_AGENT};
use super::transport::{Route, Sockets, Way};
use crate::base::error::{Code, Error, Result};
use crate::formats::policy_documents::FD_SERVICE;
use crate::formats::sip_identity::to_wire;
use crate::model::{McdataId, SignallingMessage};

/// A little more than timer F, in case the library's own does not fire.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(35);
/// A registrar and a proxy may each challenge, and each may then find its own nonce stale.
const MAX_CHALLENGES: usize = 4;
const FEATURE_TAGS: [&str; 2] =
    ["+g.3gpp.mcdata.fd", "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.fd\""];

/// A client prefers an identity and a service; the network asserts them.
pub enum Side {
    Client(Option<Credentials>),
    Network,
}

pub struct Agent {
    endpoint: EndpointInnerRef,
    pub(super) sockets: Arc<Sockets>,
    /// The requests within our dialogs.
    pub(super) dialogs: Arc<ByDialog<Incoming>>,
    side: Side,
    me: McdataId,
    _stop: DropGuard,
}

pub(super) fn unreachable(cause: impl std::fmt::Display) -> Error {
    Code::UpstreamFailed.because("the SIP core cannot be reached").caused_by(cause)
}

pub fn user_part(id: &McdataId) -> String {
    let uri = to_wire(id);
    uri.split_once(':').and_then(|(_, rest)| rest.split_once('@')).map_or("mcdata", |(user, _)| user).into()
}

impl Agent {
    pub async fn start(route: Route, side: Side, me: McdataId) -> anyhow::Result<(Self, Inbox)> {
        let (stop, listen) = (CancellationToken::new(), route.listen);
        let endpoint = EndpointBuilder::new().with_user_agent(USER_AGENT).with_cancel_token(stop.clone()).build();
        let sockets = Sockets::bind(route, Arc::clone(&endpoint.inner), stop.clone()).await;
        let sockets = sockets.with_context(|| format!("cannot listen for SIP on {listen}"))?;
        let dialogs = ByDialog::new();
        let inbox = Inbox::new(
            endpoint.incoming_transactions()?,
            Arc::clone(&sockets.route.on_refusal),
            Arc::clone(&dialogs),
            &me,
        );
        let agent =
            Self { endpoint: Arc::clone(&endpoint.inner), sockets, dialogs, side, me, _stop: stop.drop_guard() };
        tokio::spawn(async move { endpoint.serve().await });
        Ok((agent, inbox))
    }

    pub fn address(&self) -> SocketAddr {
        self.sockets.address
    }

    /// Sends a MESSAGE for the FD service.
    pub async fn send(&self, message: SignallingMessage) -> Result<FinalResponse> {
        self.transact(&mut self.for_the_service(Method::Message, message)?).await
    }

    pub(super) fn for_the_service(&self, method: Method, message: SignallingMessage) -> Result<Outgoing> {
        let to = message.to.ok_or_else(|| Code::InvalidRequest.because("the message has no recipient"))?;
        let (identity_header, service_header) = match self.side {
            Side::Client(_) => ("P-Preferred-Identity", "P-Preferred-Service"),
            Side::Network => ("P-Asserted-Identity", "P-Asserted-Service"),
        };
        let mut fields = Vec::from(FEATURE_TAGS.map(|tag| ("Accept-Contact", format!("*;{tag};require;explicit"))));
        fields.extend(message.identity.map(|identity| (identity_header, format!("<{}>", to_wire(&identity)))));
        fields.extend(message.reason.map(|reason| ("Reason", reason.to_string())));
        fields.extend(message.resource_priority.map(|values| ("Resource-Priority", values)));
        fields.extend([(service_header, FD_SERVICE.into()), ("Content-Type", message.content_type)]);
        Ok(Outgoing { fields, body: message.body, ..Outgoing::new(method, &self.me, &to) })
    }

    /// The network's end of a dialog is the focus of all its legs, which share its `session`.
    pub(super) fn dialog_contact(&self, session: Option<Uuid>) -> String {
        let parameter = session.map(|session| format!(";gr={}", session.simple())).unwrap_or_default();
        self.contact(&parameter) + if self.is_client() { "" } else { ";isfocus" }
    }

    fn contact(&self, uri_parameters: &str) -> String {
        format!("<sip:{}@{}{uri_parameters}>;{}", user_part(&self.me), self.address(), FEATURE_TAGS.join(";"))
    }

    pub(super) const fn is_client(&self) -> bool {
        matches!(self.side, Side::Client(_))
    }

    /// What the network asserts in a dialog's requests and answers (TS 24.282 6.3.7.1.23).
    pub(super) fn assertion(&self) -> Option<(&'static str, String)> {
        (!self.is_client()).then(|| ("P-Asserted-Identity", format!("<{}>", to_wire(&self.me))))
    }

    /// Binds this agent's address to its user for `seconds`, or with zero unbinds it. `sequence` rises with each call.
    /// Also returns the seconds that were granted.
    pub async fn register(&self, seconds: u64, sequence: &AtomicU32) -> Result<(FinalResponse, u64)> {
        let registrar = self.me.domain().map_or_else(|| self.sockets.route.next_hop.to_string(), Into::into);
        let mut request = Outgoing {
            uri: format!("sip:{registrar}"),
            call_id: format!("{}-{}", std::process::id(), self.address().port()),
            sequence: sequence.fetch_add(1, Relaxed),
            fields: vec![("Contact", self.contact("")), ("Expires", seconds.to_string())],
            ..Outgoing::new(Method::Register, &self.me, &self.me)
        };
        let response = self.transact(&mut request).await?;
        sequence.fetch_max(request.sequence + 1, Relaxed);
        let ours = values(&response.headers, "Contact")
            .flat_map(|contacts| contacts.split(','))
            .find(|contact| contact.contains(&self.address().to_string()));
        let granted =
            ours.and_then(|contact| contact.split(";expires=").nth(1)?.split(';').next()).or(response.field("Expires"));
        let granted = granted.and_then(|seconds| seconds.trim().parse().ok()).unwrap_or(seconds);
        Ok((response, granted))
    }

    pub(super) async fn transact(&self, request: &mut Outgoing) -> Result<FinalResponse> {
        for _ in 0..MAX_CHALLENGES {
            let response = self.transact_once(request).await?;
            if !self.answers_challenge(&response, request) {
                return Ok(response);
            }
        }
        self.transact_once(request).await
    }

    pub(super) fn answers_challenge(&self, response: &FinalResponse, request: &mut Outgoing) -> bool {
        matches!(&self.side, Side::Client(Some(credentials)) if credentials.answer(response, request))
    }

    async fn transact_once(&self, request: &Outgoing) -> Result<FinalResponse> {
        let (way, request_on_wire) = self.address_to_core(request).await?;
        let key = TransactionKey::from_request(&request_on_wire, TransactionRole::Client)
            .map_err(|error| request.unsendable(error))?;
        let mut transaction =
            Transaction::new_client(key, request_on_wire, Arc::clone(&self.endpoint), Some(way.connection));
        transaction.destination = Some(way.destination);
        let exchange = async {
            transaction.send().await.ok()?;
            loop {
                match transaction.receive().await? {
                    SipMessage::Response(response) if response.status_code.code() >= 200 => {
                        return Some(response.into());
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            biased;
            response = tokio::time::timeout(TRANSACTION_TIMEOUT, exchange) => response.ok().flatten().ok_or_else(|| unreachable("no answer")),
            () = way.closed.cancelled() => Err(unreachable("the connection has closed")),
        }
    }

    /// Chooses the transport, and writes the request for it.
    pub(super) async fn address_to_core(&self, request: &Outgoing) -> Result<(Way, Request)> {
        let mark = self.sockets.route.emergency_dscp.filter(|_| request.is_emergency());
        let way = self.sockets.way_for(request.size(), mark).await.map_err(unreachable)?;
        let via =
            format!("SIP/2.0/{} {};branch=z9hG4bK{};rport", way.transport, self.address(), Uuid::new_v4().simple());
        Ok((way, request.to_request(via)?))
    }
}

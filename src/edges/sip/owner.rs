//! What a dialog carries for its session: INFOs (RFC 6086), and re-INVITEs that change its priority.

use std::net::IpAddr;

use futures_util::future::BoxFuture;
use rsipstack::sip::Method;
use uuid::Uuid;

use super::inbox::{ALL_METHODS, Incoming};
use super::outgoing::Outgoing;
use super::reply::Reply;
use crate::formats::dialog_request::{DialogRequest, Purpose};
use crate::formats::message_bodies::Bodies;

const RELEASE_PACKAGE: &str = "g.3gpp.mcdata-com-release";
const INFO_PACKAGE: &str = "g.3gpp.mcdata-info";
/// For `Recv-Info`.
pub const PACKAGES: &str = "g.3gpp.mcdata-com-release, g.3gpp.mcdata-info";

/// Whoever a dialog is kept for. In a dialog that has none, these requests get 200 and have no effect.
pub trait Owner: Send {
    /// The session's identity, for our `Contact` (TS 24.282 4.2.2).
    fn session_id(&self) -> Option<Uuid> {
        None
    }

    fn answer(&mut self, request: DialogRequest, peer: Option<IpAddr>, call_id: Option<String>)
    -> BoxFuture<'_, Reply>;

    /// The next request to send. Nothing is lost if this future is dropped.
    fn next(&mut self) -> BoxFuture<'_, DialogRequest>;

    /// That request has had its answer, or never will.
    fn sent<'a>(&'a mut self, _request: &'a DialogRequest) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

impl Incoming {
    /// Reads an INFO, or a re-INVITE or UPDATE.
    pub(super) fn to_dialog_request(&self) -> Result<DialogRequest, Reply> {
        let package = self.field("Info-Package").and_then(|field| field.split(';').next()).map(str::trim);
        let purpose = match package.map(str::to_ascii_lowercase).as_deref() {
            _ if self.method() != Method::Info => Purpose::PriorityChange,
            Some(RELEASE_PACKAGE) | None => Purpose::Release,
            Some(INFO_PACKAGE) => Purpose::Correction,
            Some(_) => return Err(Reply::plain(469).with("Recv-Info", PACKAGES)),
        };
        let bodies = Bodies::parse(self.field("Content-Type").unwrap_or_default(), self.body())?;
        Ok(DialogRequest { purpose, bodies, reason: self.reason(), resource_priority: self.resource_priority() })
    }
}

impl Outgoing {
    pub(super) fn carry(&mut self, request: DialogRequest) {
        let package = match request.purpose {
            Purpose::Release => Some(RELEASE_PACKAGE),
            Purpose::Correction => Some(INFO_PACKAGE),
            Purpose::PriorityChange => None,
        };
        let (content_type, body) = request.bodies.encode();
        let fields = [
            ("Info-Package", package.map(Into::into)),
            ("Content-Disposition", package.map(|_| "Info-Package".into())),
            ("Reason", request.reason.map(|reason| reason.to_string())),
            ("Resource-Priority", request.resource_priority),
            ("Content-Type", Some(content_type)),
        ];
        self.fields.extend(fields.into_iter().filter_map(|(name, value)| Some((name, value?))));
        self.body = body;
    }
}

pub(super) async fn ask_owner(
    owner: &mut Option<Box<dyn Owner>>,
    request: DialogRequest,
    peer: Option<IpAddr>,
    call_id: Option<String>,
) -> Reply {
    match owner {
        Some(owner) => owner.answer(request, peer, call_id).await,
        None => Reply::OK,
    }
}

/// Answers a request that neither refreshes its dialog nor ends it.
pub(super) async fn answer_other(owner: &mut Option<Box<dyn Owner>>, request: Incoming) {
    let reply = match request.method() {
        Method::Info => match request.to_dialog_request() {
            Ok(content) => ask_owner(owner, content, request.peer(), request.call_id()).await,
            Err(refusal) => refusal,
        },
        method => Reply::plain(if method == Method::Options { 200 } else { 405 }).with("Allow", ALL_METHODS),
    };
    request.reply(reply).await;
}

//! The requests that arrive, and their answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{Headers, Method, Request};
use rsipstack::transaction::TransactionReceiver;
use rsipstack::transaction::transaction::Transaction;

use super::by_dialog::ByDialog;
use super::frames;
use super::frames::values;
use super::reply::Reply;
use super::transport::OnRefusal;
use crate::formats::parameters::Parameterised;
use crate::formats::sip_identity::{self, from_wire, to_wire};
use crate::model::{McdataId, Reason, SignallingMessage};

/// What a request may `Require`: caller preferences (RFC 3840), a list of recipients (RFC 5365, 5366), session timers,
/// and its priority (RFC 4412).
const EXTENSIONS: &[&str] = &["pref", "recipient-list-message", "recipient-list-invite", "timer", "resource-priority"];
pub const ALL_METHODS: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, MESSAGE, OPTIONS";
/// How long a message over UDP is repeated: 64 times T1.
pub const REPEATING: Duration = Duration::from_secs(32);

/// The requests that arrive outside a dialog, each once however often it was retransmitted.
pub struct Inbox {
    transactions: TransactionReceiver,
    on_refusal: OnRefusal,
    host: Arc<str>,
    dialogs: Arc<ByDialog<Incoming>>,
    pub takes_invites: bool,
}

pub struct Incoming {
    transaction: Transaction,
    host: Arc<str>,
}

impl Inbox {
    pub(super) fn new(
        transactions: TransactionReceiver,
        on_refusal: OnRefusal,
        dialogs: Arc<ByDialog<Incoming>>,
        me: &McdataId,
    ) -> Self {
        Self {
            transactions,
            dialogs,
            takes_invites: false,
            on_refusal,
            host: me.domain().unwrap_or("mcdata-cs").into(),
        }
    }

    /// What RFC 3261 8.2 refuses is answered here, and so is a request whose identity is in doubt.
    pub async fn next(&mut self) -> Option<(SignallingMessage, Incoming)> {
        loop {
            let incoming = Incoming { transaction: self.transactions.recv().await?, host: Arc::clone(&self.host) };
            let unclaimed = match (incoming.call_id(), incoming.to_tag()) {
                (Some(call_id), Some(tag)) => self.dialogs.deliver(call_id, tag, incoming),
                _ => Some(incoming),
            };
            let Some(mut incoming) = unclaimed else { continue };
            match self.inspect(&incoming).and_then(|()| self.read(&mut incoming)) {
                Ok(message) => return Some((message, incoming)),
                Err(reply) => drop(tokio::spawn(incoming.reply(reply))),
            }
        }
    }

    fn inspect(&self, incoming: &Incoming) -> Result<(), Reply> {
        let Request { method, headers, .. } = &incoming.transaction.original;
        let allow = |status| {
            Reply::plain(status).with("Allow", if self.takes_invites { ALL_METHODS } else { "MESSAGE, OPTIONS" })
        };
        let is_unknown = |tag: &&str| !EXTENSIONS.iter().any(|known| tag.eq_ignore_ascii_case(known));
        let unknown: Vec<&str> = frames::items(headers, "Require").filter(is_unknown).collect();
        match method {
            Method::Invite | Method::Bye | Method::Update | Method::Info if !self.takes_invites => Err(allow(405)),
            Method::Message | Method::Options | Method::Invite if !unknown.is_empty() => {
                Err(Reply::plain(420).with("Unsupported", unknown.join(", ")))
            }
            Method::Options => Err(allow(200)),
            // A core routes these without authenticating them, or looking at their identity.
            Method::Message | Method::Invite if incoming.to_tag().is_some() => Err(Reply::plain(481)),
            Method::Bye | Method::Update | Method::Info => Err(Reply::plain(481)),
            Method::Message | Method::Invite => Ok(()),
            _ => Err(allow(405)),
        }
    }

    fn read(&self, incoming: &mut Incoming) -> Result<SignallingMessage, Reply> {
        let identities = sip_identity::asserted(values(&incoming.transaction.original.headers, "P-Asserted-Identity"))
            .map_err(|why| {
                tracing::info!(status = 403, warning = why, "SIP request refused");
                (self.on_refusal)(incoming.peer(), why);
                Reply::refusal(403, why)
            });
        let mut identities = identities?.into_iter();
        Ok(SignallingMessage {
            to: from_wire(&incoming.transaction.original.uri.to_string()),
            identity: identities.next(),
            number: identities.next(),
            reason: incoming.reason(),
            resource_priority: incoming.resource_priority(),
            content_type: incoming.field("Content-Type").unwrap_or_default().into(),
            body: std::mem::take(&mut incoming.transaction.original.body),
        })
    }
}

impl Incoming {
    pub fn peer(&self) -> Option<IpAddr> {
        values(&self.transaction.original.headers, frames::PEER).last()?.parse().ok()
    }

    pub fn call_id(&self) -> Option<String> {
        self.field("Call-ID").map(Into::into)
    }

    pub fn field(&self, name: &'static str) -> Option<&str> {
        values(&self.transaction.original.headers, name).next()
    }

    /// Its `Reason`. If it has several, the first that has a text.
    pub(super) fn reason(&self) -> Option<Reason> {
        let all = frames::values(self.headers(), "Reason").flat_map(reasons);
        all.min_by_key(|reason| reason.text().is_none())
    }

    /// Its first few values that are well formed.
    pub(super) fn resource_priority(&self) -> Option<String> {
        let is_value = |value: &&str| {
            value.len() <= 129 && value.bytes().all(|c| c.is_ascii_alphanumeric() || b".-!%*_+`'~".contains(&c))
        };
        let values: Vec<&str> = frames::items(self.headers(), "Resource-Priority").filter(is_value).take(8).collect();
        (!values.is_empty()).then(|| values.join(", "))
    }

    pub(super) const fn headers(&self) -> &Headers {
        &self.transaction.original.headers
    }

    pub const fn method(&self) -> Method {
        self.transaction.original.method
    }

    pub fn is_invite(&self) -> bool {
        self.method() == Method::Invite
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.transaction.original.body
    }

    fn to_tag(&self) -> Option<String> {
        frames::tag(self.headers(), "To")
    }

    /// Every answer to it has the same.
    pub(super) fn own_tag(&mut self) -> String {
        self.to_tag().unwrap_or_else(|| {
            let tag = uuid::Uuid::new_v4().simple().to_string();
            let to = make_header("To", format!("{};tag={tag}", self.field("To").unwrap_or_default()));
            self.transaction.original.headers.unique_push(to);
            tag
        })
    }

    /// Tells the sender of an INVITE that its answer will take a while.
    pub async fn proceed(&mut self, status: u16) {
        if status > 100 {
            self.own_tag();
        }
        self.respond(Reply::plain(status)).await;
    }

    /// Resolves if an INVITE is cancelled, which then wants a 487.
    pub async fn cancelled(&mut self) {
        if self.transaction.receive().await.is_none() {
            std::future::pending().await
        }
    }

    /// Repeats the answer to an INVITE until its ACK has come, and returns whether it has.
    pub(super) async fn acknowledged(mut self) -> bool {
        tokio::time::timeout(REPEATING, self.transaction.receive()).await.is_ok_and(|ack| ack.is_some())
    }

    pub async fn reply(mut self, reply: Reply) {
        self.respond(reply).await;
        if self.is_invite() {
            tokio::spawn(self.acknowledged());
        }
    }

    pub(super) async fn respond(&mut self, reply: Reply) {
        let (kind, body) = reply.body().unzip();
        let headers = [
            ("Retry-After", reply.retry_after.then(|| fastrand::u8(1..=3).to_string())),
            ("Contact", reply.resolved.as_ref().map(|user| format!("<{}>", to_wire(user)))),
            ("Content-Type", kind.map(Into::into)),
        ];
        let warnings = reply.warnings_from(&self.host).into_iter().map(|warning| ("Warning", warning));
        let fields =
            warnings.chain(headers.into_iter().filter_map(|(name, value)| Some((name, value?)))).chain(reply.fields);
        let headers = fields.map(|(name, value)| make_header(name, value)).collect();
        // If it is lost, the request comes again.
        let _ = self.transaction.reply_with(reply.status.into(), headers, body.map(String::into_bytes)).await;
    }
}

fn reasons(field: &str) -> impl Iterator<Item = Reason> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let is_separator = move |c: char| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        c == ',' && !is_quoted
    };
    field.split(is_separator).filter_map(|value| {
        let reason = Parameterised::parse(value);
        let cause = reason.get("cause").and_then(|cause| cause.parse().ok());
        Reason::from_parts(value.split(';').next()?.trim(), cause, reason.get("text"))
    })
}

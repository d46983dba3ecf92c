//! What is known about a request besides its own text.

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;

use super::App;
use super::connection::{Connection, Emergency};
use super::unread::Unread;
use crate::base::error::Result;
use crate::formats::headers::{self, TRACEPARENT};
use crate::model::{Caller, File, Issued, Subject};
use crate::services::admission::InHand;

/// Ties an answer to its lines in the log. It is also our span's id in a W3C trace.
#[derive(Debug, Clone, Copy)]
pub struct RequestId(u64);

impl RequestId {
    pub fn to_header(self) -> HeaderValue {
        let mut digits = [b'0'; 16];
        let _ = hex::encode_to_slice(self.0.to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static(""))
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The part of a `traceparent` that is passed on.
#[derive(Debug, Clone, Copy)]
pub struct Trace {
    id: u128,
    flags: u8,
}

impl Trace {
    fn of(headers: &HeaderMap) -> Option<Self> {
        let field = headers::text(headers, &TRACEPARENT)
            .filter(|field| field.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-'))?;
        let mut fields = field.split('-');
        let mut next = |digits| {
            fields.next().filter(|field| field.len() == digits).and_then(|field| u128::from_str_radix(field, 16).ok())
        };
        let (version, id, parent, flags) = (next(2)?, next(32)?, next(16)?, next(2)?);
        (version != 0xff && id != 0 && parent != 0).then_some(Self { id, flags: flags as u8 })
    }

    pub fn id(self) -> String {
        format!("{:032x}", self.id)
    }
}

pub struct Exchange {
    pub id: RequestId,
    pub trace: Option<Trace>,
    pub connection: Arc<Connection>,
    pub body_read: AtomicBool,
    /// For the log.
    pub caller: OnceLock<Arc<Caller>>,
    /// For the audit trail: the file that it turned out to be about, what else is worth keeping, and whether it made the file.
    pub file: OnceLock<Subject>,
    pub note: OnceLock<String>,
    has_uploaded: AtomicBool,
    emergency: OnceLock<Emergency>,
    in_hand: Mutex<Option<InHand>>,
}

impl Exchange {
    pub fn new(connection: &Arc<Connection>, headers: &HeaderMap) -> Self {
        Self {
            id: RequestId(fastrand::u64(1..)),
            trace: Trace::of(headers),
            connection: Arc::clone(connection),
            body_read: false.into(),
            caller: OnceLock::new(),
            file: OnceLock::new(),
            note: OnceLock::new(),
            has_uploaded: false.into(),
            emergency: OnceLock::new(),
            in_hand: Mutex::default(),
        }
    }

    pub async fn authenticate(&self, app: &App, headers: &HeaderMap) -> Result<&Arc<Caller>> {
        let (caller, issued) = app.auth.authenticate(headers, self.connection.peer).await?;
        let caller = self.caller.get_or_init(|| caller);
        app.suspensions.refresh().await?;
        self.admit(app, caller, issued, headers)?;
        if let Caller::User(user) = &**caller {
            app.policy.admit(user).await?;
        }
        Ok(caller)
    }

    /// For the routes that tell of an outage. While the database is away, they go by the suspensions last known.
    pub async fn authenticate_in_any_case(&self, app: &App, headers: &HeaderMap) -> Result<&Arc<Caller>> {
        let (caller, issued) = app.auth.authenticate(headers, self.connection.peer).await?;
        let caller = self.caller.get_or_init(|| caller);
        let _ = tokio::time::timeout(Duration::from_secs(1), app.suspensions.refresh()).await;
        self.admit(app, caller, issued, headers).map(|()| caller)
    }

    fn admit(&self, app: &App, caller: &Caller, issued: Issued, headers: &HeaderMap) -> Result<()> {
        app.suspensions.check_caller(caller, issued)?;
        let emergency = headers::is_emergency(headers);
        self.connection.holder.get_or_init(|| caller.party().clone());
        *self.in_hand.lock() = Some(app.requests.take(caller, emergency)?);
        if emergency {
            self.favour();
        }
        Ok(())
    }

    /// What an answer of this size holds until the peer has taken it.
    pub fn unread(&self, bytes: u64) -> Unread {
        match self.in_hand.lock().take() {
            Some(mut in_hand) => {
                in_hand.answered_with(bytes);
                Unread::new(in_hand)
            }
            None => Unread::of_stranger(&self.connection),
        }
    }

    pub fn is_about(&self, file: &Subject) {
        self.file.get_or_init(|| file.without_query());
    }

    pub fn uploaded(&self, file: &File) {
        self.is_about(&file.subject());
        self.has_uploaded.store(true, Relaxed);
        self.note.get_or_init(|| {
            let (name, sha256) = (
                file.name.as_deref().unwrap_or("no name"),
                file.sha256.map(|sha256| sha256.to_string()).unwrap_or_default(),
            );
            format!("{name}; {} bytes; SHA-256 {sha256}; {}", file.size, file.scan)
        });
    }

    pub fn has_uploaded(&self) -> bool {
        self.has_uploaded.load(Relaxed)
    }

    pub fn is_emergency(&self) -> bool {
        self.emergency.get().is_some()
    }

    /// The request has turned out to be an emergency.
    pub fn favour(&self) {
        self.emergency.get_or_init(|| self.connection.emergency());
    }

    /// For the requests that we make on this one's behalf.
    pub fn traceparent(&self) -> Option<String> {
        self.trace.map(|trace| format!("00-{}-{}-{:02x}", trace.id(), self.id, trace.flags))
    }
}

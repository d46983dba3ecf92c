//! Distributions, for an MCData server that does its own signalling.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::{Extension, Json};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::edges::http::App;
use crate::edges::http::exchange::Exchange;
use crate::edges::http::extract::{Authenticated, Path, json, optional_json};
use crate::formats::audit_line;
use crate::model::{
    Caller, Deposit, Disposition, Distribution, DistributionId, DistributionState, McdataId, PartnerName, Party,
    Release, ReleaseStage, Releaser, Timestamp,
};
use crate::services::distributions::{FileRemoval, Forwarding, Request, Started};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct Ids {
    /// A UUID.
    conversation_id: String,
    /// A UUID.
    message_id: String,
}

impl Ids {
    fn for_server(self, caller: &Caller) -> Result<DistributionId> {
        caller.require_server()?;
        DistributionId::new(&self.conversation_id, &self.message_id).map_err(|why| Code::InvalidRequest.because(why))
    }
}

#[derive(Deserialize, ToSchema)]
struct NewDistribution {
    /// The file's URL, here or at a partner.
    url: String,
    sender: McdataId,
    /// MCData IDs, or `partner:NAME` for any user whom that partner asserts.
    #[schema(min_items = 1, max_items = 10000)]
    recipients: Vec<Party>,
    group: Option<McdataId>,
    /// What the sender asked for. The service configuration gives the default and the cap.
    available_until: Option<Timestamp>,
    #[schema(maximum = 255)]
    application_id: Option<u8>,
    extended_application_id: Option<String>,
    /// Put the file into the sender's message store too.
    deposit: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Recipient {
    id: Party,
    state: Disposition,
}

#[derive(Serialize, ToSchema)]
struct AnnouncedRelease {
    /// The authorised user, or null for the network.
    by: Option<McdataId>,
    stage: ReleaseStage,
    /// When it is stopped, unless the sender gets more time.
    due_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Distribution)]
pub struct View {
    conversation_id: String,
    message_id: String,
    url: String,
    /// The URL to send to recipients: prepended, where the file is a partner's.
    recipient_url: String,
    sender: McdataId,
    group: Option<McdataId>,
    application_id: Option<u8>,
    extended_application_id: Option<String>,
    state: DistributionState,
    available_until: Timestamp,
    recipients: Vec<Recipient>,
    /// Partners that have yet to drop a copy made while the file was open. Until they do, any of their users can read it.
    pending_partners: Vec<PartnerName>,
    /// Set while a release has been announced.
    release: Option<AnnouncedRelease>,
    deposit: Option<Deposit>,
}

impl View {
    pub async fn of(app: &App, distribution: Distribution) -> Result<Self> {
        let recipients = app.distributions.recipients(&distribution).await?;
        Ok(Self {
            url: app.urls.original(&distribution.subject),
            recipient_url: app.urls.for_our_users(&distribution.subject),
            state: distribution.state_at(now()),
            pending_partners: app.distributions.pending_partners(&distribution).await?,
            release: distribution
                .release
                .clone()
                .filter(|_| distribution.is_running(now()))
                .map(|Release { releaser: Releaser { by, .. }, stage, due_at }| AnnouncedRelease { by, stage, due_at }),
            conversation_id: distribution.id.conversation,
            message_id: distribution.id.message,
            sender: distribution.sender,
            deposit: distribution.deposit,
            group: distribution.group,
            application_id: distribution.application_id,
            extended_application_id: distribution.extended_application_id,
            available_until: distribution.available_until,
            recipients: recipients.into_iter().map(|(id, state)| Recipient { id, state }).collect(),
        })
    }
}

#[derive(Deserialize, ToSchema)]
struct Report {
    recipient: Party,
    /// Anything but `pending`.
    r#type: Disposition,
}

/// Start a distribution
///
/// Gives the recipients the right to read the file, and starts its availability timer. If the sender uploaded the
/// file, it becomes restricted.
#[utoipa::path(
    put, path = "/v1/distributions/{conversation_id}/{message_id}", tag = "distributions", params(Ids),
    request_body = NewDistribution,
    responses(
        (status = 201, description = "Started.", body = View),
        (status = 200, description = "The same request was made before.", body = View),
        (status = 404), (status = 408), (status = 409), (status = 413), (status = 502), (status = 504),
    )
)]
pub async fn start_distribution(
    State(app): State<App>,
    Extension(exchange): Extension<Arc<Exchange>>,
    Authenticated(caller): Authenticated,
    Path(ids): Path<Ids>,
    body: Body,
) -> Result<(StatusCode, Json<View>)> {
    let id = ids.for_server(&caller)?;
    let new: NewDistribution = json(body).await?;
    let request = Request {
        id,
        target: app.partners.resolve(&new.url).map_err(|error| Error { code: Code::NotFound, ..error })?,
        sender: new.sender,
        recipients: new.recipients,
        group: new.group,
        available_until: new.available_until,
        dated: None,
        application_id: new.application_id,
        extended_application_id: new.extended_application_id,
        signalling: None,
        deposit: new.deposit.unwrap_or(false),
        deliveries: Vec::new(),
    };
    exchange.is_about(&request.target.subject());
    exchange.note.get_or_init(|| audit_line::addressing(&request.sender, request.group.as_ref(), &request.recipients));
    let (status, distribution) = match app.distributions.start(request).await? {
        Started::New(distribution) => (StatusCode::CREATED, distribution),
        Started::Repeat(distribution) => (StatusCode::OK, distribution),
    };
    Ok((status, Json(View::of(&app, distribution).await?)))
}

/// Get a distribution
///
/// A download counts as `completed` once the recipient's connection has taken the file's last byte.
#[utoipa::path(
    get, path = "/v1/distributions/{conversation_id}/{message_id}", tag = "distributions", params(Ids),
    responses((status = 200, description = "Its state, and each recipient's.", body = View), (status = 404))
)]
pub async fn get_distribution(
    State(app): State<App>,
    Authenticated(caller): Authenticated,
    Path(ids): Path<Ids>,
) -> Result<Json<View>> {
    View::of(&app, app.distributions.get(&ids.for_server(&caller)?).await?).await.map(Json)
}

/// Terminate a distribution
///
/// The file is removed too if the sender uploaded it and no other timer runs.
#[utoipa::path(
    delete, path = "/v1/distributions/{conversation_id}/{message_id}", tag = "distributions", params(Ids),
    responses((status = 204, description = "It has ended."), (status = 404))
)]
pub async fn terminate_distribution(
    State(app): State<App>,
    Authenticated(caller): Authenticated,
    Path(ids): Path<Ids>,
) -> Result<StatusCode> {
    app.distributions
        .end(&ids.for_server(&caller)?, DistributionState::Terminated, FileRemoval::IfUnused)
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

/// Report what a recipient did
///
/// When every recipient has rejected the file, the distribution is withdrawn. Nothing undoes `completed`.
#[utoipa::path(
    post, path = "/v1/distributions/{conversation_id}/{message_id}/reports", tag = "distributions", params(Ids),
    request_body = Report,
    responses((status = 204, description = "Recorded."), (status = 404), (status = 408), (status = 413))
)]
pub async fn report_disposition(
    State(app): State<App>,
    Extension(exchange): Extension<Arc<Exchange>>,
    Authenticated(caller): Authenticated,
    Path(ids): Path<Ids>,
    body: Body,
) -> Result<StatusCode> {
    let id = ids.for_server(&caller)?;
    let report: Report = json(body).await?;
    exchange.note.get_or_init(|| format!("{} {}", report.recipient, report.r#type));
    if report.r#type == Disposition::Pending {
        return Err(Code::InvalidRequest.because("type must be accepted, rejected, deferred or completed"));
    }
    app.distributions
        .report(&id, &report.recipient, report.r#type, Forwarding::Nowhere)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ReleaseRequest {
    /// Tell the sender first, and stop when TDC3 has run out.
    #[serde(default)]
    warn: bool,
}

/// Release a distribution
///
/// Ends it as the network. That has the effect of a termination, and a sender who used SIP is told.
#[utoipa::path(
    post,
    path = "/v1/distributions/{conversation_id}/{message_id}/release",
    tag = "distributions",
    params(Ids),
    request_body = Option<ReleaseRequest>,
    responses(
        (status = 204, description = "It has ended."),
        (status = 202, description = "Its sender is being warned."),
        (status = 404),
        (status = 408),
        (status = 409),
        (status = 413),
    )
)]
pub async fn release_distribution(
    State(app): State<App>,
    Authenticated(caller): Authenticated,
    Path(ids): Path<Ids>,
    body: Body,
) -> Result<StatusCode> {
    let id = ids.for_server(&caller)?;
    let ReleaseRequest { warn } = optional_json(body).await?;
    let is_pending = if warn {
        app.distributions.announce_release(&id, Releaser::default()).await?
    } else {
        app.distributions.release(&id, Releaser::default()).await.map(|()| false)?
    };
    Ok(if is_pending { StatusCode::ACCEPTED } else { StatusCode::NO_CONTENT })
}

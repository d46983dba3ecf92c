//! Invites one recipient, and streams the file to them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use tokio_util::sync::CancellationToken;

use super::dialog::Dialog;
use super::media_plane::MediaPlane;
use super::outgoing::FinalResponse;
use crate::base::error::{Code, Result};
use crate::edges::msrp::{Endpoint, Piece};
use crate::formats::sdp::{self, Description, Setup};
use crate::formats::sip_identity::to_wire;
use crate::services::controller::{Leg, LegEnd, Participant, Source, Uptake};
use crate::services::downloads::Transfer;

/// How long a recipient has to answer, before the INVITE gives way to an FD request.
const RINGING: Duration = Duration::from_secs(60);
const PIECE: u64 = 64 << 10;
const DECLINED: u16 = 110;
const DEFERRED: u16 = 231;
const STORED: u16 = 232;

pub async fn run(plane: Arc<MediaPlane>, leg: Leg, participant: Participant) {
    leg.attend(async { invite(&plane, &leg, participant).await.unwrap_or(LegEnd::Missed) }).await;
}

async fn invite(plane: &MediaPlane, leg: &Leg, participant: Participant) -> Result<LegEnd> {
    let (endpoint, give_up) = (plane.endpoint()?, CancellationToken::new());
    let sdp = leg.file().offer(&endpoint.uri, uuid::Uuid::new_v4().simple().to_string());
    let referral = vec![("Referred-By", format!("<{}>", to_wire(leg.sender())))];
    let impatience = async {
        let _ = plane.sessions.draining.run_until_cancelled(tokio::time::timeout(RINGING, leg.ended())).await;
        give_up.cancel();
        std::future::pending().await
    };
    let (response, dialog) = tokio::select! {
        answered = plane.agent.invite(leg.invitation(&sdp), sdp.clone(), referral, Some(Box::new(participant)), &give_up) => answered?,
        () = impatience => return Ok(LegEnd::Missed),
    };
    let Some(dialog) = dialog else {
        return Ok(match response.status {
            _ if response.has_warning(DEFERRED) => LegEnd::Deferred,
            _ if response.has_warning(DECLINED) => LegEnd::Declined,
            403 => leg.refuse(response.warning),
            603 => LegEnd::Declined,
            _ => LegEnd::Missed,
        });
    };
    let source = Source { peer: None, request_id: response.field("Call-ID").map(Into::into) };
    let uptake = if response.has_warning(STORED) { Uptake::Later } else { Uptake::Live };
    let accepted = async { Result::Ok((way_to(plane, &response).await?, leg.accept(uptake, &source).await?)) };
    let (end, failure) = match accepted.await {
        Ok((way, mut transfer)) => {
            let failure = send(plane, leg, endpoint, way, &dialog, &mut transfer).await.err();
            (leg.conclude(transfer, &source, failure.as_ref()).await, failure)
        }
        Err(_) if response.bodies().sdp.is_some_and(|answer| sdp::declines(&answer)) => (LegEnd::Declined, None),
        Err(error) if uptake == Uptake::Later => (LegEnd::Deferred, Some(error)),
        Err(error) => (LegEnd::Missed, Some(error)),
    };
    failure
        .iter()
        .for_each(|error| tracing::info!(to = leg.recipient.as_str(), %error, "a leg on the media plane was cut"));
    dialog.hang_up(failure.as_ref().map(|error| &*error.detail)).await;
    Ok(end)
}

/// The recipient's answer, and where to connect if we must.
async fn way_to(plane: &MediaPlane, response: &FinalResponse) -> Result<(Description, Vec<SocketAddr>)> {
    let answer = response.description().map_err(|why| Code::InvalidRequest.because(why))?;
    // Without a role in the answer, RFC 4975 has the offerer connect. Some handsets connect all the same.
    let addresses =
        if answer.setup == Some(Setup::Active) { Vec::new() } else { plane.allowed_addresses(&answer).await };
    if addresses.is_empty() && answer.setup == Some(Setup::Passive) {
        return Err(
            Code::Forbidden.because("the answer is passive, and sip.media.connect_to does not list its address")
        );
    }
    Ok((answer, addresses))
}

async fn send(
    plane: &MediaPlane,
    leg: &Leg,
    endpoint: Endpoint,
    (answer, addresses): (Description, Vec<SocketAddr>),
    dialog: &Dialog,
    transfer: &mut Transfer,
) -> Result<()> {
    let ended =
        async || tokio::select! { error = plane.sessions.end_of(dialog) => error, error = leg.ended() => error };
    let connected = tokio::select! {
        connected = endpoint.connect(&answer.path, &addresses, plane.mark(leg.is_emergency())) => connected?,
        error = ended() => return Err(error),
    };
    let size = leg.length();
    let pieces = stream::try_unfold((transfer, 0..size.unwrap_or(u64::MAX)), async |(transfer, mut span)| {
        let bytes = transfer.next(&mut span, PIECE).await?;
        Ok(Some((Piece { bytes, is_last: span.is_empty() }, (transfer, span))))
    });
    connected.send_file(size, pieces, plane.switchboard.stall, ended(), drop).await
}

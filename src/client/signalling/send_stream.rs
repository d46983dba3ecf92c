//! Sends a file over the media plane (TS 24.282 6.2.2.3).

use std::path::Path;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::events::Event;
use super::send::{Sending, Sent};
use super::stream_release::StreamRelease;
use super::{Handset, MEDIA_STALL, addresses_of, encode, registration};
use crate::base::error::{Code, Error};
use crate::client::progress::Progress;
use crate::client::source::{Options, Source};
use crate::client::{Failure, Kind, Result};
use crate::edges::msrp::{Endpoint, Piece};
use crate::edges::sip::{Dialog, FILE_URL, FinalResponse};
use crate::fd::{Message, Metadata, Payload};
use crate::formats::message_bodies::Bodies;
use crate::formats::sdp::OfferedFile;

fn failure(error: Error) -> Failure {
    match error.code {
        Code::UpstreamFailed => Failure::new(
            Kind::Other,
            format!("the server did not take the file: {}", error.detail),
            "no recipient has it",
        ),
        _ => Failure::cut(format!("the file was not sent: {}", error.detail)),
    }
}

impl Handset {
    /// Returns once the server has the whole file. `give_up` cancels the INVITE, or aborts the file.
    pub async fn stream(
        &self,
        path: &Path,
        options: &Options,
        sending: &Sending,
        show_progress: bool,
        give_up: &CancellationToken,
        tell: &impl Fn(Event),
    ) -> Result<Sent> {
        let source = give_up.run_until_cancelled(Source::open(path, options)).await;
        let (source, outbox) = (source.ok_or_else(|| failure(interrupted()))??, self.outbox());
        let (mut sent, mut metadata, endpoint) =
            (sending.begin(), Metadata::default(), outbox.endpoint().map_err(failure)?);
        metadata.available_until = sending.available_until();
        sent.request.metadata = metadata.available_until.map(|_| metadata.to_string().into_bytes());
        (metadata.name, metadata.size, metadata.sha256) =
            (source.name.clone(), Some(source.size), Some(source.sha256.0));
        (metadata.content_type, metadata.description) =
            (Some(source.content_type.clone()), sending.description.clone());
        // An offer must have a date (10.2.5.2.1).
        metadata.date = Some(source.date);
        let sdp = OfferedFile::of(metadata).offer(&endpoint.uri, sent.request.message_id.simple().to_string());
        let (releasing, mut release_events) = mpsc::channel(16);
        let (answer, dialog) = loop {
            let bodies = outbox.bodies(
                sent.info.clone(),
                &sent.targets,
                vec![encode(&Message::SignallingPayload(sent.request.clone()))?],
            );
            let release = StreamRelease::new(releasing.clone(), sending.extend);
            let invite = Bodies { sdp: Some(sdp.clone().into()), ..bodies }.into_message(&self.psi, &self.me);
            match self
                .registration
                .agent
                .invite(invite, sdp.clone(), Vec::new(), Some(Box::new(release)), give_up)
                .await
                .map_err(|_| self.registration.unreachable())?
            {
                (answer, Some(dialog)) => break (answer, dialog),
                (_, None) if give_up.is_cancelled() => return Err(failure(interrupted())),
                (answer, None) => registration::wrong_password(&answer).map_or_else(|| sent.redirect(&answer), Err)?,
            }
        };
        let telling = async {
            while let Some(event) = release_events.recv().await {
                tell(event);
            }
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            never = telling => never,
            outcome = transmit(&source, endpoint, &answer, &dialog, Progress::new(show_progress), give_up) => outcome,
        };
        dialog.hang_up(outcome.as_ref().err().map(|error| &*error.detail)).await;
        outcome.map_err(failure)?;
        let url = answer.field(FILE_URL).unwrap_or_default().to_owned();
        sent.request.payloads.push(Payload::file_url(&url));
        tell(sent.event(url, answer));
        Ok(sent)
    }
}

fn interrupted() -> Error {
    Code::IncompleteBody.because("the sender was interrupted")
}

async fn transmit(
    source: &Source,
    endpoint: Endpoint,
    answer: &FinalResponse,
    dialog: &Dialog,
    progress: Progress,
    give_up: &CancellationToken,
) -> std::result::Result<(), Error> {
    let server = answer.description().map_err(|why| Code::InvalidRequest.because(why))?;
    let connecting = async { endpoint.connect(&server.path, &addresses_of(&server).await?, None).await };
    let connected = give_up.run_until_cancelled(connecting).await.ok_or_else(interrupted)??;
    let mut left = source.size;
    let pieces = source
        .stream(0..source.size, &Progress::hidden())
        .chain(stream::iter((left == 0).then(|| Ok(Default::default()))));
    let pieces =
        pieces.map_err(|error| Code::IncompleteBody.because(format!("it cannot be read: {error}"))).map_ok(|bytes| {
            left -= bytes.len() as u64;
            Piece { bytes, is_last: left == 0 }
        });
    let ended = async { give_up.run_until_cancelled(dialog.ended()).await.unwrap_or_else(interrupted) };
    progress.set_size(source.size);
    connected.send_file(Some(source.size), pieces, MEDIA_STALL, ended, |confirmed| progress.confirm(confirmed)).await
}

//! Answers an INVITE for the media plane, and saves the file that it brings.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::events::Choice;
use super::{Outbox, addresses_of};
use crate::base::error::{Code, Error, Result};
use crate::client::partial::Partial;
use crate::edges::msrp::{Endpoint, Receiving};
use crate::edges::sip::{Dialog, Incoming, Reply};
use crate::formats::file_name;
use crate::formats::sdp::{Description, Setup};

/// The server says BYE when it has had our last answer.
const PARTING: Duration = Duration::from_secs(5);

pub enum Streamed {
    Saved(PathBuf),
    Rejected,
    /// An FD request follows, unless the sender has failed.
    Deferred,
    Cancelled,
    Cut(Error),
}

pub async fn take(
    outbox: Outbox,
    mut incoming: Incoming,
    offer: Description,
    choice: oneshot::Receiver<Choice>,
    given_up: CancellationToken,
    folder: PathBuf,
) -> Streamed {
    incoming.proceed(180).await;
    let choice = tokio::select! { choice = choice => choice.ok(), () = incoming.cancelled() => None };
    let (reply, streamed) = match (choice, outbox.endpoint()) {
        (Some(Choice::Accept), Ok(endpoint)) => {
            let reply = Reply { sdp: Some(offer.answer(&endpoint.uri, Setup::Active)), ..Reply::OK };
            let dialog = incoming.accept(&outbox.registration.agent, &offer, reply, None).await;
            // A node that has lost its power says nothing, and another sends an FD request in its place.
            let saved = given_up.run_until_cancelled(save(endpoint, &offer, &dialog, &folder)).await;
            return match saved.unwrap_or_else(|| Err(Code::Unavailable.because("the network has given the stream up")))
            {
                Ok(path) => {
                    dialog.part(PARTING).await;
                    Streamed::Saved(path)
                }
                Err(error) => {
                    let error = if error.code == Code::IncompleteBody { dialog.explain(error).await } else { error };
                    dialog.hang_up(Some("the recipient could not take the file")).await;
                    Streamed::Cut(error)
                }
            };
        }
        (Some(Choice::Accept), Err(error)) => (Reply::plain(500), Streamed::Cut(error)),
        (Some(Choice::Reject), _) => (Reply::refusal(480, "110 user declined the call invitation"), Streamed::Rejected),
        (Some(Choice::Defer), _) => (Reply::refusal(480, "231 user deferred the call invitation"), Streamed::Deferred),
        (None, _) => (Reply::plain(487), Streamed::Cancelled),
    };
    incoming.reply(reply).await;
    streamed
}

/// A stream cannot be resumed, so its bytes are of no use once it has ended.
struct Scratch(Partial);

impl Drop for Scratch {
    fn drop(&mut self) {
        self.0.discard();
    }
}

async fn save(endpoint: Endpoint, offer: &Description, dialog: &Dialog, folder: &Path) -> Result<PathBuf> {
    let local = |error: std::io::Error| Code::StorageFull.because(format!("{}: {error}", folder.display()));
    let (mut scratch, offered) = (Scratch(Partial::of_stream(folder).map_err(local)?), &offer.file.metadata);
    let connected = endpoint.connect(&offer.path, &addresses_of(offer).await?, None).await?;
    let mut receiving = Receiving::new(connected, offered.size).patient();
    let saved = async {
        while let Some(bytes) = receiving.next(dialog.ended()).await? {
            scratch.0.append(&bytes).map_err(local)?;
        }
        if offered.sha256.is_some_and(|digest| digest != scratch.0.sha256().0) {
            return Err(Code::DigestMismatch.because("what arrived does not match the file's digest"));
        }
        scratch.0.save_beside(&offered.name.as_deref().and_then(file_name::clean).unwrap_or_default()).map_err(local)
    };
    let saved = saved.await;
    receiving.conclude(saved.as_ref().err().map(|error| error.code.title())).await;
    saved
}

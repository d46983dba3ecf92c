//! The sender's side of a session on the media plane: the stream becomes an ordinary file, with a distribution.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::Source;
use super::outcome::{Outcome, Rejection};
use super::participant::Participant;
use super::stream::{Stage, Stream, Uptake, WATCH};
use crate::base::error::{Code, Error, Result};
use crate::base::system::now;
use crate::formats::digest::Digests;
use crate::formats::sdp::Description;
use crate::model::{Caller, File, FileId, McdataId, Releaser, Sha256, SignallingMessage};
use crate::services::distributions::Reservation;
use crate::services::files::Files;
use crate::services::uploads::{Checks, Checksum, Terms, Upload};

/// How long a sender waits for any recipient's answer before we take the file for later: usually, and in an emergency.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(1));

/// It must end in `store` or `abandon`.
pub struct Session {
    pub description: Description,
    pub(super) message: SignallingMessage,
    pub(super) source: Source,
    pub(super) checksum: Option<Checksum>,
    pub(super) terms: Terms,
    pub(super) upload: Upload,
    pub(super) stream: Arc<Stream>,
    pub(super) streamed_to: HashSet<McdataId>,
    pub(super) reservation: Reservation,
}

impl Session {
    /// Where the file will be.
    pub fn url(&self) -> String {
        self.stream.controller.urls.file(self.upload.intake.file.id)
    }

    pub fn sender(&self) -> Participant {
        Participant::new(&self.stream, &self.stream.sender)
    }

    /// The length of the stream, if that is certain before its end.
    pub fn length(&self) -> Option<u64> {
        self.stream.bounds.exact_length()
    }

    pub const fn is_emergency(&self) -> bool {
        self.terms.emergency
    }

    /// Waits for the first recipient to accept, or for all to have answered.
    pub fn uptake(&self) -> impl Future<Output = Outcome<Uptake>> + use<> {
        let stream = Arc::clone(&self.stream);
        let (mut answers, patience) =
            (self.stream.answers.subscribe(), if self.is_emergency() { PATIENCE.1 } else { PATIENCE.0 });
        async move {
            let _ = tokio::time::timeout(
                patience,
                answers.wait_for(|answers| answers.accepted > 0 || answers.open <= answers.stored),
            )
            .await;
            match *answers.borrow() {
                answers if answers.declined == answers.everyone => Err(stream
                    .refusal
                    .get()
                    .map_or(Rejection::Declined, |warning| Rejection::NotAllowed(warning.clone().into()))),
                answers => Ok(if answers.accepted > 0 { Uptake::Live } else { Uptake::Later }),
            }
        }
    }

    /// The recipients are about to be invited. From then on the group is in the state that the request asks for.
    pub fn begin(&self) -> impl Future<Output = Outcome<()>> + use<> {
        let stream = Arc::clone(&self.stream);
        async move { Ok(stream.controller.raise_alarm(stream.group.as_ref(), stream.asked, &stream.sender).await?) }
    }

    /// Resolves when the session is released.
    pub fn released(&self) -> impl Future<Output = Error> {
        self.reservation.released().map(|releaser| released(&releaser))
    }

    pub async fn abandon(self, why: Error) {
        let _ = self.close(Err(why)).await;
    }

    /// Succeeds once the file is durable, agrees with its offer, and is certain to reach every recipient.
    pub async fn store(mut self, content: impl stream::Stream<Item = Result<Bytes>>) -> Result<()> {
        let outcome = self.ingest(content).await;
        self.close(outcome).await
    }

    async fn ingest(&mut self, content: impl stream::Stream<Item = Result<Bytes>>) -> Result<File> {
        let (Stream { controller, spool, record, sender, is_urgent, bounds, .. }, offered) =
            (&*self.stream, &self.description.file.metadata);
        // Without a spool the legs wait for the stored file. So they do if the spool's disk fails.
        let mut writer = match self.streamed_to.is_empty() || controller.files.scans() {
            true => None,
            false => controller.spooling.open(spool, &record.file, offered.size.unwrap_or(0)).await.ok(),
        };
        let mut checks = Checks::new(self.checksum.take(), Digests::default());
        self.upload.intake.flow.iter_mut().for_each(|flow| flow.follow(is_urgent));
        let mut length = 0;
        let mut first_octet = None;
        let content = pin!(content.and_then(|chunk| {
            length += chunk.len() as u64;
            first_octet = first_octet.or(chunk.first().copied());
            std::future::ready(bounds.check_growth(length, first_octet).map(|()| chunk))
        }));
        let interruption = async {
            tokio::select! {
                error = removal(&controller.files, record.file.id) => error,
                releaser = self.reservation.released() => released(&releaser),
                error = bounds.expired() => error,
            }
        };
        let shared = stream::try_unfold((content, &mut writer, &mut checks), async |(mut content, writer, checks)| {
            let Some(chunk) = content.try_next().await? else { return Ok(None) };
            checks.iter_mut().for_each(|checks| checks.update(&chunk));
            if let Some(spool) = writer.as_mut() {
                if spool.append(chunk.clone()).await.is_ok() { spool.release() } else { *writer = None }
            }
            Ok(Some((chunk, (content, writer, checks))))
        });
        let claimed = Digests::from(offered.sha256.map(Sha256));
        let digests = self.upload.intake.receive_until(shared, &[claimed], interruption).await?;
        if bounds.check_end(self.upload.intake.file.size)? {
            claimed
                .check(&digests)
                .and_then(|()| checks.map_or(Ok(()), Checks::verify))
                .map_err(|_| Code::DigestMismatch.because("the file does not match the hash in its offer"))?;
        }
        self.terms.emergency = is_urgent.load(Ordering::Relaxed);
        controller.uploads.publish(&Caller::User(sender.clone()), &self.terms, &mut self.upload.intake).await
    }

    async fn close(self, outcome: Result<File>) -> Result<()> {
        let Self { upload, stream, message, source, description, streamed_to, reservation, .. } = self;
        let controller = &stream.controller;
        let stored = upload.intake.close(outcome).await;
        controller.record_transfer("upload", &stream.sender, &stream.record.file, &source, stored.as_ref().err());
        let outcome = match &stored {
            Ok(file) => distribute(&stream, file, &message, &description, &streamed_to, &source).await,
            Err(error) => Err(error.clone()),
        };
        match &outcome {
            Ok(()) => {
                if let Err(error) = reservation.hand_over().await {
                    tracing::warn!(%error, "a release that began while the file arrived was not carried out");
                }
                stream.spool.give_up();
                stream.stage.send_replace(Stage::Distributed);
                tokio::spawn(stream.watch_distribution());
            }
            Err(error) => {
                tracing::info!(file = %stream.record.file.id, by = stream.sender.as_str(), %error, "a file on the media plane was not taken");
                // Any cause but a release is the sender's own business.
                let failure = reservation
                    .releaser()
                    .as_ref()
                    .map_or_else(|| Code::IncompleteBody.because("the sender's file did not arrive"), released);
                drop(reservation);
                stream.spool.end(Err(failure.clone()));
                stream.stage.send_replace(Stage::Over(failure));
            }
        }
        outcome
    }
}

fn released(releaser: &Releaser) -> Error {
    Code::Forbidden.because(releaser.stop_reason().text().unwrap_or("released").to_owned())
}

/// Resolves if the file is removed, on any node, while it arrives.
async fn removal(files: &Arc<Files>, id: FileId) -> Error {
    let files = Arc::clone(files);
    // A query must not stand still while the upload waits for its turn.
    let watching = tokio::spawn(async move {
        while !files.is_abandoned(id).await.unwrap_or(false) {
            tokio::time::sleep(WATCH).await;
        }
    });
    let _ = AbortOnDropHandle::new(watching).await;
    Code::NotFound.because("the file has been removed")
}

/// As if the sender had uploaded the file, and sent an FD request for it. Policy may have changed meanwhile.
async fn distribute(
    stream: &Stream,
    file: &File,
    message: &SignallingMessage,
    description: &Description,
    streamed_to: &HashSet<McdataId>,
    source: &Source,
) -> Result<()> {
    let controller = &stream.controller;
    tracing::info!(file = %file.id, size = file.size, by = file.uploader.as_str(), emergency = file.emergency, "uploaded");
    let outcome = async {
        let mut received = controller.read(message)?;
        received.bodies.mikey = received.bodies.mikey.take().or(description.file.mikey());
        let mut request = controller.media_request(&received, file.id, Some(file.size), streamed_to)?;
        request.granted = Some(stream.priority.lock().for_latecomers());
        let mut metadata = description.file.metadata.clone();
        (metadata.size, metadata.sha256) = (Some(file.size), file.sha256.map(|digest| digest.0));
        // The time that the file took to arrive is not taken from its recipients.
        metadata.available_until = request.asked_availability().map(|time| (now() + time).seconds());
        request.message.date_time = now().seconds();
        request.message.metadata = Some(metadata.to_string().into_bytes());
        let outcome = controller.distribute(&request).await;
        controller.record_of(Some(file.subject()), source, message, Some(&received), &outcome);
        outcome
    };
    let Err(refusal) = outcome.await else { return Ok(()) };
    let _ = controller.files.remove(&Caller::User(stream.sender.clone()), file.id, |_| Ok(())).await;
    Err(if refusal.is_transient() { Code::Unavailable } else { Code::Forbidden }.because(refusal.to_string()))
}

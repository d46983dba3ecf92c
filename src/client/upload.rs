//! Uploads in the 3GPP form (TS 24.282 10.2.2.1), and the choice between that and tus.

use std::path::Path;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use serde::{Deserialize, Serialize};

use super::progress::Progress;
use super::resumable::{Stored, location};
use super::source::{Options, Source};
use super::{Client, Failure, Info, Kind, Result, send};
use crate::formats::digest::{self};
use crate::formats::file_name;
use crate::formats::mcdata_info::{self, GROUP_FD, McdataInfo, ONE_TO_ONE_FD};
use crate::model::{Marks, Sha256, Timestamp};
use crate::stores::outbound;

/// Above this, tus is worth its extra round trips.
const LARGE: u64 = 8 << 20;
/// What a multipart request adds to its file, at most.
const ENVELOPE: u64 = 4 << 10;

/// The server's answer to an upload. Another product may give no more than the URL.
#[derive(Debug, Serialize, Deserialize)]
pub struct Uploaded {
    pub id: String,
    pub url: String,
    pub name: Option<String>,
    pub size: u64,
    pub content_type: String,
    pub sha256: Sha256,
    pub expires_at: Option<Timestamp>,
    pub restricted: bool,
    /// Whether the file has more by now than was sent.
    #[serde(skip)]
    pub has_grown: bool,
}

impl Client {
    pub async fn upload(&self, path: &Path, options: &Options) -> Result<Uploaded> {
        let source = Source::open(path, options).await?;
        let (progress, mut retry) = (Progress::new(self.show_progress), self.retry());
        progress.set_size(source.size);
        let (mut resumable, mut server_resumes) =
            (source.size > LARGE.min(source.chunk_size.saturating_sub(ENVELOPE)) || self.has_unfinished(&source), true);
        let stored = loop {
            if resumable && server_resumes {
                match self.upload_resumably(&source, &progress).await? {
                    Some(stored) => break stored,
                    None => server_resumes = false,
                }
            }
            match self.upload_whole(&source, &progress).await {
                Ok(stored) => break stored,
                Err(failure) => {
                    // A link that broke once will break again, so from now on what gets through should count.
                    resumable |= failure.kind == Kind::Interrupted && failure.status.is_none();
                    retry.after(source.explain(failure), &progress).await?;
                }
            }
        };
        self.confirm(source, stored).await
    }

    async fn upload_whole(&self, source: &Source, progress: &Progress) -> Result<Stored> {
        let info = McdataInfo {
            request_type: source
                .members_of
                .is_none()
                .then(|| if source.group.is_some() { GROUP_FD } else { ONE_TO_ONE_FD }.into()),
            request_uri: source.group.clone(),
            calling_user: self.token.user(),
            marks: Marks { emergency: self.emergency.then_some(true), ..Marks::default() },
            ..McdataInfo::default()
        };
        let boundary = uuid::Uuid::new_v4().simple();
        let opening = format!(
            "--{boundary}\r\nContent-Type: {}\r\n\r\n{}\r\n--{boundary}\r\nContent-Type: application/octet-stream\r\nContent-Length: {}\r\n\
             Content-Disposition: {}\r\nContent-Digest: {}\r\n\r\n",
            mcdata_info::MEDIA_TYPE,
            info.to_xml(),
            source.size,
            file_name::attachment(source.name.as_deref()),
            digest::field(source.sha256),
        );
        let closing = format!("\r\n--{boundary}--\r\n");
        let length = (opening.len() + closing.len()) as u64 + source.size;
        progress.confirm(0);
        let body = stream::iter([Ok(opening.into())])
            .chain(source.stream(0..source.size, progress))
            .chain(stream::iter([Ok(closing.into())]));
        let request = self
            .request(http::Method::POST, &self.urls.files.to_string())
            // The standard fixes the type of the part (TS 24.282 10.2.2.1).
            .query(&[("type", &source.content_type)])
            .query(&[("ttl", source.ttl)])
            .query(&[("members_of", &source.members_of)]);
        let request = request
            .header(CONTENT_TYPE, format!("multipart/mixed; boundary={boundary}"))
            .header(CONTENT_LENGTH, length);
        let response = send(request.body(reqwest::Body::wrap_stream(body)), progress).await?;
        let url = location(&response, LOCATION)?;
        let body =
            tokio::time::timeout(outbound::CALL_TIMEOUT, outbound::read_up_to("the server", response, 64 << 10)).await;
        let said: Option<Stored> = body.ok().and_then(|body| serde_json::from_slice(&body.ok()?).ok());
        Ok(Stored { url, ..said.unwrap_or_default() })
    }

    /// Asks what the server holds. A file that is not what we sent is removed, so that nobody gets it.
    async fn confirm(&self, source: Source, said: Stored) -> Result<Uploaded> {
        let url = said.url.clone();
        // The file is stored, so its URL must reach the user even if the token or the link has died since.
        let stored = match (Self { patience: Some(Duration::from_secs(2)), ..self.clone() }).info(&url).await {
            Ok(Info { size, sha256, expires_at, restricted, .. }) => {
                Stored { size, sha256, expires_at, restricted, ..said }
            }
            Err(_) => said,
        };
        if stored.sha256.is_some_and(|sha256| sha256 != source.sha256)
            || stored.size.is_some_and(|size| size != source.size)
        {
            self.remove(&url).await?;
            return Err(Failure::new(
                Kind::Corrupt,
                "the server's copy did not match the file",
                "if the file was still being written, wait and upload it again",
            ));
        }
        let has_grown = source.size_now() > source.size;
        let Source { name, size, content_type, sha256, .. } = source;
        let id = url.rsplit('/').next().unwrap_or_default().to_owned();
        Ok(Uploaded {
            id,
            url,
            name,
            size,
            content_type,
            sha256,
            expires_at: stored.expires_at,
            restricted: stored.restricted,
            has_grown,
        })
    }
}

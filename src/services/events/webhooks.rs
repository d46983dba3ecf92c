//! Events for other systems, signed as Standard Webhooks describes.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use http::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::base::error::{Error, Result};
use crate::base::setting::{DAY, Secret};
use crate::base::system::now;
use crate::formats::digest::sha256;
use crate::model::{Distribution, File, Lane, Origin, Party, PublicUrls, Task, Timestamp, UploadedFile, Work};
use crate::stores::outbound::{self, Outbound, Trust};

const PEER: &str = "the webhook receiver";
const RETRY_DAYS: u32 = 3;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: Url,
    secret: Secret,
    ca: Option<PathBuf>,
}

struct Receiver {
    lane: Lane,
    url: Url,
    key: hmac::Key,
    client: reqwest::Client,
}

impl Receiver {
    fn new(settings: &Settings, outbound: &Outbound) -> anyhow::Result<Self> {
        ensure!(matches!(settings.url.scheme(), "http" | "https"), "url must begin with https:// or http://");
        let secret = settings.secret.reveal();
        let key = STANDARD_NO_PAD.decode(secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('=')).ok();
        let key = key.filter(|key| !key.is_empty()).context("secret must be whsec_ followed by base64")?;
        Ok(Self {
            lane: Lane::Webhook(hex::encode(&sha256(settings.url.as_str()).0[..6])),
            url: settings.url.clone(),
            key: hmac::Key::new(hmac::HMAC_SHA256, &key),
            client: outbound.client(Trust::ca(settings.ca.as_deref()), outbound::CALL_TIMEOUT)?,
        })
    }
}

pub struct Webhooks {
    receivers: Vec<Receiver>,
    urls: PublicUrls,
}

impl Webhooks {
    pub fn new(settings: &[Settings], urls: PublicUrls, outbound: &Outbound) -> anyhow::Result<Self> {
        let mut receivers: Vec<Receiver> = Vec::new();
        for (index, settings) in settings.iter().enumerate() {
            let receiver = Receiver::new(settings, outbound).with_context(|| format!("webhooks[{index}]"))?;
            ensure!(
                receivers.iter().all(|other| other.url != receiver.url),
                "webhooks[{index}]: the URL is listed twice"
            );
            receivers.push(receiver);
        }
        Ok(Self { receivers, urls })
    }

    pub fn lanes(&self) -> impl Iterator<Item = Lane> {
        self.receivers.iter().map(|receiver| receiver.lane.clone())
    }

    /// The tasks that announce `file.uploaded`, `file.removed` or `file.expired`.
    pub fn file_event(&self, what: impl std::fmt::Display, file: &File, at: Timestamp) -> Vec<Task> {
        self.tasks(format_args!("file.{what}"), at, || {
            let mut data = json!(UploadedFile::new(file, &self.urls));
            data["uploader"] = json!(file.uploader);
            data
        })
    }

    /// The tasks that announce `file.infected`. Such a file never had a URL here.
    pub fn malware_event(&self, file: &File, signature: &str, at: Timestamp) -> Vec<Task> {
        self.tasks(format_args!("file.infected"), at, || {
            json!({
                "id": file.id,
                "name": file.name,
                "size": file.size,
                "sha256": file.sha256,
                "uploader": file.uploader,
                "origin": file.origin.as_ref().map(Origin::without_query),
                "signature": signature,
            })
        })
    }

    /// The tasks that announce how a distribution ended.
    pub fn distribution_event(&self, ended: &Distribution, outstanding: &[Party], at: Timestamp) -> Vec<Task> {
        self.tasks(format_args!("distribution.{}", ended.state), at, || {
            json!({
                "conversation_id": ended.id.conversation,
                "message_id": ended.id.message,
                "url": self.urls.original(&ended.subject),
                "sender": ended.sender,
                "application_id": ended.application_id,
                "extended_application_id": ended.extended_application_id,
                "pending_recipients": outstanding,
            })
        })
    }

    fn tasks(&self, kind: std::fmt::Arguments<'_>, at: Timestamp, data: impl FnOnce() -> Value) -> Vec<Task> {
        if self.receivers.is_empty() {
            return Vec::new();
        }
        let body = json!({ "type": kind.to_string(), "timestamp": at, "data": data() }).to_string();
        let task = |lane| Task::new(lane, Work::Webhook { body: body.clone() }, at, at + RETRY_DAYS * DAY);
        self.lanes().map(task).collect()
    }

    /// Each attempt is signed afresh, since receivers refuse an old timestamp.
    pub async fn deliver(&self, lane: &Lane, task_id: &str, body: String) -> Result<()> {
        let receiver = self.receivers.iter().find(|receiver| receiver.lane == *lane);
        let receiver = receiver.ok_or_else(|| Error::internal("no such webhook"))?;
        let (id, timestamp) = (format!("msg_{task_id}"), now().seconds());
        let signature = hmac::sign(&receiver.key, format!("{id}.{timestamp}.{body}").as_bytes());
        let request = receiver
            .client
            .post(receiver.url.clone())
            .timeout(outbound::CALL_TIMEOUT)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", STANDARD.encode(signature)));
        let response = request.body(body).send().await.map_err(|error| outbound::failure(PEER, error))?;
        if response.status().is_success() { Ok(()) } else { Err(outbound::unexpected(PEER, &response)) }
    }
}

//! Users' accounts in message stores: upload by reference from one (TS 24.282 10.2.2.1), and deposit into one (21.2.5A).

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::json;
use url::Url;

use crate::base::error::{Code, Error, Result};
use crate::base::setting::Secret;
use crate::formats::{file_name, headers};
use crate::model::{BaseUrl, Caller, Distribution, McdataId, Party};
use crate::services::admission::Calls;
use crate::stores::outbound::{self, Outbound, Trust};

const PEER: &str = "the message store";

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: BaseUrl,
    ca: Option<PathBuf>,
    deposit: Option<DepositSettings>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct DepositSettings {
    /// Our bearer token there. A store that goes by our asserted identity needs none.
    token: Option<Secret>,
    /// The service that the store's own credentials name here.
    fetches_as: Party,
}

/// The store that takes deposits.
pub struct Depository {
    url: BaseUrl,
    client: reqwest::Client,
    token: Option<Secret>,
    pub fetches_as: Party,
}

pub struct MessageStores {
    stores: Vec<(BaseUrl, reqwest::Client, Calls)>,
    pub depository: Option<Depository>,
}

impl MessageStores {
    pub fn new(settings: &[Settings], outbound: &Outbound, stall_timeout: Duration) -> anyhow::Result<Self> {
        let store = |(index, settings): (usize, &Settings)| {
            let client = outbound.identified_client(Trust::ca(settings.ca.as_deref()), stall_timeout);
            Ok((settings.url.clone(), client.with_context(|| format!("message_stores[{index}]"))?, Calls::new(PEER)))
        };
        let stores: Vec<_> = settings.iter().enumerate().map(store).collect::<anyhow::Result<_>>()?;
        let mut depositories = settings.iter().zip(&stores).filter_map(|(settings, (url, client, _))| {
            let DepositSettings { token, fetches_as } = settings.deposit.clone()?;
            Some(Depository { url: url.clone(), client: client.clone(), token, fetches_as })
        });
        let depository = depositories.next();
        ensure!(depositories.next().is_none(), "message_stores: only one can have deposit");
        ensure!(
            depository.as_ref().is_none_or(|store| store.token.is_some() || outbound.identity.is_some()),
            "message_stores: deposit needs a token, unless identity is set"
        );
        let names_a_store =
            |store: &Depository| store.url.path().rsplit_once('/').is_some_and(|(root, _)| root.ends_with("/nms/v1"));
        ensure!(
            depository.as_ref().is_none_or(names_a_store),
            "message_stores: for deposits, url must end in /nms/v1/ and the store's name"
        );
        Ok(Self { stores, depository })
    }

    /// Fetches a payload with the user's own `credentials`, which is why the URL is checked so closely.
    pub async fn fetch(
        &self,
        caller: &Caller,
        credentials: Option<&HeaderValue>,
        url: &str,
        emergency: bool,
    ) -> Result<(HeaderMap, impl Stream<Item = Result<Bytes>> + use<>)> {
        let url = Url::parse(url)
            .map_err(|error| Code::InvalidMultipart.because(format!("the external body's URL: {error}")))?;
        let store = self.stores.iter().find(|(base, ..)| base.relative(&url).is_some() && url.query().is_none());
        let (_, client, calls) =
            store.ok_or_else(|| Code::ForeignUrl.because("the URL is not that of a configured message store"))?;
        // Without a bearer token, the store would go by our own identity.
        let (Caller::User(user), Some(credentials)) = (caller, credentials.filter(|value| headers::is_bearer(value)))
        else {
            return Err(Code::Forbidden.because("an upload by reference needs the user's own access token"));
        };
        if box_of(&url).as_ref() != Some(user) {
            return Err(Code::Forbidden
                .because("the URL must be …/nms/v1/STORE/BOX/objects/ID/payload, where BOX is your MCData ID"));
        }
        let request = client.get(url).header(AUTHORIZATION, credentials).header(ACCEPT_ENCODING, "identity");
        let response = calls.send(request, Some(user), emergency).await?;
        match response.status() {
            StatusCode::OK => Ok((
                response.headers().clone(),
                response.bytes_stream().map_err(|error| outbound::failure(PEER, error)),
            )),
            StatusCode::NOT_FOUND => Err(Code::NotFound.because("the message store has no such object")),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(Code::Forbidden.because("the message store refused your token"))
            }
            _ => Err(outbound::unexpected(PEER, &response)),
        }
    }
}

impl Depository {
    /// Asks the store to fetch `url` into the sender's box. `Forbidden` means that it never will.
    pub async fn deposit(
        &self,
        distribution: &Distribution,
        recipients: &[Party],
        url: &str,
        content_type: &str,
    ) -> Result<()> {
        let Distribution { id, sender, group, .. } = distribution;
        let one = |value: &dyn ToString| vec![value.to_string()];
        let attributes = [
            ("Direction", one(&"Out")),
            ("Date", one(&distribution.created_at)),
            ("From", one(sender)),
            (
                "To",
                group.as_ref().map_or_else(|| recipients.iter().map(Party::to_string).collect(), |group| one(group)),
            ),
            ("Group-Id", group.iter().map(McdataId::to_string).collect()),
            ("Message-Id", one(&id.message)),
            ("Conversation-Id", one(&id.conversation)),
        ];
        let attributes: Vec<_> = attributes
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| json!({ "name": name, "value": value }))
            .collect();
        let part = json!({ "contentType": content_type, "href": url });
        let object = json!({ "object": { "attributes": { "attribute": attributes }, "payloadPart": [part] } });
        let request =
            self.client.post(format!("{}/{}/objects?retrieveFile=Yes", self.url, file_name::escaped(sender.as_str())));
        let request = self.token.iter().fold(request, |request, token| request.bearer_auth(token.reveal()));
        let response = outbound::send(PEER, request.json(&object)).await?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            // A token that is wrong can be put right.
            400..500 if ![401, 408, 429].contains(&response.status().as_u16()) => {
                Err(Error { code: Code::Forbidden, ..outbound::unexpected(PEER, &response) })
            }
            _ => Err(outbound::unexpected(PEER, &response)),
        }
    }
}

fn box_of(url: &Url) -> Option<McdataId> {
    match url.path_segments()?.collect::<Vec<_>>()[..] {
        [ref before @ .., "nms", "v1", _store, owner, "objects", _id, "payload"] if !before.contains(&"nms") => {
            percent_decode_str(owner).decode_utf8().ok()?.parse().ok()
        }
        _ => None,
    }
}

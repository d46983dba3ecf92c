//! The one HTTP client that the server calls other systems with.
//!
//! It follows no redirect and ignores the proxy variables, so it connects only to the URL that it is given, or to
//! `outbound_proxy`.
//! Every such URL is named in the settings, or lies beneath one that is.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue};
use reqwest::{Client, ClientBuilder, Identity, RequestBuilder, Response};
use serde::Deserialize;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use url::Url;

use crate::base::certificates::{self, Chain, Pinned};
use crate::base::error::{self, Code, Error, Result};
use crate::base::setting::Secret;
use crate::formats::headers::{self, ASSERTED_IDENTITY};
use crate::formats::sip_identity::to_wire;
use crate::model::McdataId;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a whole exchange that carries no file.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Default)]
pub struct Trust<'a> {
    /// Trusted in place of the system's roots.
    pub ca: Option<&'a Path>,
    /// The certificate and key that we present.
    pub identity: Option<(&'a Path, &'a Path)>,
}

impl<'a> Trust<'a> {
    pub const fn ca(ca: Option<&'a Path>) -> Self {
        Self { ca, identity: None }
    }
}

/// On a system without root certificates it trusts nobody, and plain HTTP still works.
pub fn build(trust: Trust<'_>, adjust: impl Fn(ClientBuilder) -> ClientBuilder) -> anyhow::Result<Client> {
    match adjust(builder(trust)?).build() {
        Err(_) if trust.ca.is_none() => Ok(adjust(builder(trust)?).tls_certs_only([]).build()?),
        built => Ok(built?),
    }
}

fn builder(trust: Trust<'_>) -> anyhow::Result<ClientBuilder> {
    let mut builder = Client::builder()
        .user_agent(concat!("mcdata-cs/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        // One connection a transfer:
        // on a shared HTTP/2 connection a large file would hold up a removal or an emergency.
        .http1_only()
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(Duration::from_secs(15))
        .pool_max_idle_per_host(16);
    let identity = trust.identity.map(|(certificate, key)| certificates::identity(certificate, key)).transpose()?;
    if let Some(ca) = trust.ca {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = Pinned::new(certificates::certificates(ca)?, |roots| {
            Ok(WebPkiServerVerifier::builder_with_provider(roots, Arc::clone(&provider)).build()?)
        })?;
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        builder = builder.tls_backend_preconfigured(match identity {
            Some((chain, key)) => config.with_client_auth_cert(chain, key)?,
            None => config.with_no_client_auth(),
        });
    } else if let Some((chain, key)) = identity {
        builder = builder.identity(Identity::from_pem(as_pem(&chain, &key).as_bytes())?);
    }
    Ok(builder)
}

/// Beside the system's roots, reqwest takes an identity only in this form.
fn as_pem(chain: &Chain, key: &PrivateKeyDer<'_>) -> String {
    let kind = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let blocks = chain.iter().map(|der| ("CERTIFICATE", der.as_ref())).chain([(kind, key.secret_der())]);
    blocks
        .map(|(kind, der)| format!("-----BEGIN {kind}-----\n{}\n-----END {kind}-----\n", STANDARD.encode(der)))
        .collect()
}

/// `outbound_proxy`. Its URL may hold a password.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "Secret")]
pub struct Proxy(reqwest::Proxy);

impl TryFrom<Secret> for Proxy {
    type Error = &'static str;

    fn try_from(url: Secret) -> Result<Self, Self::Error> {
        let url = Url::parse(url.reveal()).ok().filter(|url| url.scheme() == "http" && url.path() == "/");
        let proxy = url.and_then(|url| reqwest::Proxy::all(url).ok());
        proxy.map(Self).ok_or("must be a URL such as http://proxy.a.example:3128")
    }
}

/// How this server appears to the systems that it calls (TS 24.482 A.2.1.3).
#[derive(Debug, Clone, Default)]
pub struct Outbound {
    pub proxy: Option<Proxy>,
    pub identity: Option<McdataId>,
}

impl Outbound {
    /// A client that gives up on a peer that is silent for `stall_timeout`, however long the whole transfer takes.
    pub fn client(&self, trust: Trust<'_>, stall_timeout: Duration) -> anyhow::Result<Client> {
        build(trust, |client| self.through_proxy(client).read_timeout(stall_timeout))
    }

    /// The same, for our own network's servers, to which we assert our identity.
    pub fn identified_client(&self, trust: Trust<'_>, stall_timeout: Duration) -> anyhow::Result<Client> {
        let assertion = |id| (ASSERTED_IDENTITY, headers::value(format!("\"{}\"", to_wire(id))));
        let fields: HeaderMap = self.identity.iter().map(assertion).collect();
        build(trust, |client| self.through_proxy(client).read_timeout(stall_timeout).default_headers(fields.clone()))
    }

    /// A proxy's cache must neither answer with old policy or keys, nor keep a file.
    fn through_proxy(&self, client: ClientBuilder) -> ClientBuilder {
        let Some(Proxy(proxy)) = &self.proxy else { return client };
        let uncached = HeaderMap::from_iter([(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"))]);
        client.proxy(proxy.clone()).default_headers(uncached)
    }
}

/// Waits a bounded time for the head of the answer. Its body may take as long as it keeps moving.
pub async fn send(peer: &str, request: RequestBuilder) -> Result<Response> {
    match tokio::time::timeout(CALL_TIMEOUT, request.send()).await {
        Ok(response) => response.map_err(|error| failure(peer, error)),
        Err(_) => Err(Code::UpstreamTimeout.because(format!("{peer} did not answer in time"))),
    }
}

/// What our caller is told when `peer` fails. The URL is left out of the log, since its query may be a credential.
pub fn failure(peer: &str, error: reqwest::Error) -> Error {
    let failure = if error.is_timeout() {
        Code::UpstreamTimeout.because(format!("{peer} did not answer in time"))
    } else {
        Code::UpstreamFailed.because(format!("the connection to {peer} failed"))
    };
    failure.caused_by(error::chain(&error.without_url()))
}

pub fn unexpected(peer: &str, response: &Response) -> Error {
    Code::UpstreamFailed.because(format!("{peer} answered {}", response.status()))
}

/// The body of a successful answer, up to `limit` bytes.
pub async fn small_body(peer: &str, response: Response, limit: usize) -> Result<Bytes> {
    if !response.status().is_success() {
        return Err(unexpected(peer, &response));
    }
    read_up_to(peer, response, limit).await
}

pub async fn read_up_to(peer: &str, mut response: Response, limit: usize) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| failure(peer, error))? {
        body.extend_from_slice(&chunk);
        if body.len() > limit {
            return Err(Code::UpstreamFailed.because(format!("{peer} sent more than {limit} bytes")));
        }
    }
    Ok(body.into())
}

//! `check` and `health`.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use crate::app::config::Config;
use crate::app::stores::open_blobs;
use crate::edges::http::Tls;
use crate::services::auth::{Auth, LocalIssuer};
use crate::services::certificates::Watched;
use crate::services::events::Webhooks;
use crate::services::federation::Partners;
use crate::services::message_stores::MessageStores;
use crate::services::pairing;
use crate::services::policy::Policy;
use crate::services::scanning::Scanner;
use crate::stores::catalog::Catalog;
use crate::stores::outbound::{self, Trust};

#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    /// What was loaded, and warnings. These do not fail the check, since the server would start.
    notes: Vec<String>,
}

impl Findings {
    fn warn(&mut self, warnings: impl IntoIterator<Item = impl std::fmt::Display>) {
        self.notes.extend(warnings.into_iter().map(|warning| format!("warning: {warning}")));
    }

    fn note<T>(&mut self, outcome: anyhow::Result<T>) -> Option<T> {
        let note = |error: anyhow::Error| self.problems.push(format!("{error:#}"));
        outcome.map_err(note).ok()
    }
}

/// Goes on past each problem, so that one run reports them all. It creates and changes nothing.
pub async fn check(file: Option<&Path>) -> ExitCode {
    let (config, problems) = Config::load_leniently(file);
    let mut findings = Findings { problems, notes: Vec::new() };
    if let Some(config) = &config {
        findings.warn(config.warnings());
        check_parts(config, &mut findings).await;
    }
    if findings.problems.is_empty() {
        say!("ok: the settings and policy are valid, and the database and the store answer");
    }
    findings.problems.iter().for_each(|problem| say!("problem: {problem}"));
    findings.notes.iter().for_each(|note| say!("{note}"));
    if findings.problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn check_parts(config: &Config, findings: &mut Findings) {
    // A back end whose own settings are wrong would be replaced by the default, and reaching that says nothing.
    let is_sound = |findings: &Findings, key: &str| !findings.problems.iter().any(|problem| problem.starts_with(key));
    let (database_sound, storage_sound) = (is_sound(findings, "database_url"), is_sound(findings, "storage"));
    let stall_timeout = config.limits.stall_timeout;
    let outbound = config.outbound();
    let route = if outbound.proxy.is_some() { ", through outbound_proxy" } else { "" };
    match Policy::load(&config.policy, &outbound, config.limits.max_file_size) {
        Ok(policy) => {
            let doubts = findings.note(policy.probe().await.context(format!("policy.xcap{route}")));
            findings.notes.push(format!("policy: {}", policy.summary()));
            findings.notes.extend(policy.notes().iter().map(|note| format!("note: {note}")));
            findings.warn(policy.warnings().iter().chain(doubts.iter().flatten()));
        }
        Err(faults) => findings.problems.extend(faults),
    }
    findings.note(config.tls.as_ref().map(Tls::load).transpose());
    for status in config.certificates().iter().map(Watched::inspect).filter(|status| status.not_after.is_some()) {
        let faults = status.faults.iter().map(|fault| format!("{}: {fault}", status.setting));
        if status.is_unusable { findings.problems.extend(faults) } else { findings.warn(faults) }
    }
    findings.note(MessageStores::new(&config.message_stores, &outbound, stall_timeout));
    if let Some(scanner) = config.scan.as_ref().filter(|_| is_sound(findings, "scan")).map(Scanner::new)
        && findings.note(scanner.probe().await.context("scan.clamd")).is_some()
    {
        findings.warn(scanner.alarm());
    }
    let Some(urls) = findings.note(config.urls(config.listen)) else { return };
    findings.note(Webhooks::new(&config.webhooks, urls.clone(), &outbound));
    let partners = findings.note(Partners::new(&config.partners, urls, &outbound, stall_timeout));
    findings.note(check_folder("data_dir", &config.data_dir));
    findings.note(config.audit.as_ref().map_or(Ok(()), |audit| check_folder("audit.dir", &audit.dir)));
    let key = config.auth.local_key(&config.data_dir).filter(|key| key.try_exists().unwrap_or(true));
    let issuer = key.and_then(|key| findings.note(LocalIssuer::open(&key)));
    let credentials = partners.map(|partners| partners.credentials()).unwrap_or_default();
    if let Some(auth) = findings.note(Auth::new(&config.auth, issuer, credentials, &outbound)) {
        findings.problems.extend(auth.refresh_keys().await.iter().map(|fault| format!("auth.issuers{route}: {fault}")));
        findings.warn(auth.warnings());
    }
    let catalog = if database_sound { findings.note(Catalog::open_as_it_is(&config.catalog()).await) } else { None };
    match (&catalog, storage_sound.then(|| findings.note(open_blobs(config))).flatten()) {
        (Some(catalog), Some(blobs)) => drop(findings.note(pairing::judge(catalog.as_ref(), &blobs).await)),
        (None, Some(blobs)) => drop(findings.note(blobs.mark().await.context("storage"))),
        (_, None) => {}
    }
    match catalog {
        Some(Some(catalog)) => {
            findings.notes.extend(
                (!catalog.is_up_to_date()).then(|| "catalog: of an older release; the next start migrates it".into()),
            );
            catalog.close().await;
        }
        Some(None) => findings.notes.push("catalog: none yet; the first start makes one".into()),
        None => {}
    }
}

/// The folder, or the one in which it would be made, must be ours to write.
fn check_folder(setting: &'static str, folder: &Path) -> anyhow::Result<()> {
    let path = std::path::absolute(folder).context(setting)?;
    let existing = path.ancestors().find(|folder| folder.exists()).unwrap_or(&path);
    ensure!(existing.is_dir(), "cannot create {setting} {}: {} is not a folder", folder.display(), existing.display());
    rustix::fs::access(existing, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("{setting}: cannot write in {}", existing.display()))
}

pub async fn health(config: &Config) -> anyhow::Result<()> {
    let mut address = config.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    // The certificate is for the public name, and nothing secret is sent.
    let client = outbound::build(Trust::default(), |client| {
        client.tls_danger_accept_invalid_certs(true).timeout(outbound::CALL_TIMEOUT)
    })?;
    let response = client
        .get(format!("{}://{address}/readyz", config.scheme()))
        .send()
        .await
        .context("the server does not answer")?;
    ensure!(response.status().is_success(), "the server is not ready: {}", response.text().await?.trim());
    say!("ok");
    Ok(())
}

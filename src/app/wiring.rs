//! Gives each service the stores, settings and other services that it uses.

use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;

use super::stores::{open_as_they_are, open_stores};
use crate::app::config::Config;
use crate::edges::sip;
use crate::model::PublicUrls;
use crate::services::Services;
use crate::services::admission::{Requests, Slots, Space};
use crate::services::agreement::Agreement;
use crate::services::audit::Audit;
use crate::services::auth::{Auth, LocalIssuer};
use crate::services::certificates::Certificates;
use crate::services::disk_cache::DiskCache;
use crate::services::distributions::Distributions;
use crate::services::downloads::Downloads;
use crate::services::events::{History, Webhooks};
use crate::services::federation::{Federation, Partners};
use crate::services::files::{self, Files};
use crate::services::message_stores::MessageStores;
use crate::services::overview::Overview;
use crate::services::policy::Policy;
use crate::services::presence::Presence;
use crate::services::queue::Queue;
use crate::services::scanning::Scanner;
use crate::services::spooling::Spooling;
use crate::services::suspensions::Suspensions;
use crate::services::uploads::Uploads;
use crate::services::users::Users;
use crate::stores::Stores;
use crate::stores::trail::Reserve;

/// Opens the stores last, so that a slip in the settings stops a start before anything is migrated.
pub async fn services(config: &Config, urls: PublicUrls) -> anyhow::Result<(Services, Stores)> {
    let (limits, lifetimes) = (config.limits, config.lifetime.bounds());
    let outbound = config.outbound();
    let policy =
        Policy::load(&config.policy, &outbound, limits.max_file_size).map_err(|faults| anyhow!(faults.join("\n")))?;
    let partners = Arc::new(Partners::new(&config.partners, urls.clone(), &outbound, limits.stall_timeout)?);
    let webhooks = Arc::new(Webhooks::new(&config.webhooks, urls.clone(), &outbound)?);
    let key = config.auth.local_key(&config.data_dir);
    let auth = |key: Option<&Path>| {
        Auth::new(&config.auth, key.map(LocalIssuer::open).transpose()?, partners.credentials(), &outbound)
    };
    auth(key.as_deref().filter(|key| key.exists()))?;
    let message_stores = Arc::new(MessageStores::new(&config.message_stores, &outbound, limits.stall_timeout)?);

    let stores = open_stores(config).await?;
    // A start that is refused must leave no new key in the way of the one that a restore brings back.
    let auth = auth(key.as_deref())?;
    let catalog = || stores.catalog.clone();
    let (agreement, policy) = (Agreement::new(catalog()), Arc::new(policy.keeping_in(catalog())));
    let (history, space) =
        (Arc::new(History::new(catalog())), Space::new(stores.blobs.folder(), limits.min_free_space));
    let (slots, suspensions) =
        (Arc::new(Slots::new(&limits)), Arc::new(Suspensions::new(catalog(), agreement.clone(), policy.clone())));
    let audit = audit(config, "", stores.blobs.folder());
    let (settings, scanner) = (file_settings(config), config.scan.as_ref().map(Scanner::new));
    let own_space = space.or_that_of(&config.data_dir);
    let disk_cache = DiskCache::new(
        &config.data_dir,
        if stores.blobs.folder().is_none() { limits.disk_cache } else { 0 },
        own_space.clone(),
    );
    let parts = files::Parts {
        history: history.clone(),
        webhooks: webhooks.clone(),
        scanner: scanner.clone(),
        audit: audit.clone(),
        space: space.clone(),
        disk_cache: disk_cache.clone(),
    };
    let files = Arc::new(Files::new(stores.clone(), agreement.clone(), parts, settings));
    let spooling = Spooling { dir: config.data_dir.clone(), space: own_space, disk_cache: disk_cache.clone() };
    let federation = Arc::new(Federation::new(
        catalog(),
        files.clone(),
        history.clone(),
        partners.clone(),
        spooling.clone(),
        settings,
    ));
    let services = Services {
        certificates: Certificates::new(config.certificates()),
        queue: Arc::new(Queue::new(catalog(), config.maintenance.lease)),
        presence: Arc::new(Presence::new(catalog())),
        spooling,
        uploads: Arc::new(Uploads::new(
            catalog(),
            files.clone(),
            policy.clone(),
            suspensions.clone(),
            slots.clone(),
            limits.max_file_size,
            lifetimes,
        )),
        downloads: Arc::new(Downloads::new(
            files.clone(),
            history.clone(),
            partners.clone(),
            federation.clone(),
            policy.clone(),
            suspensions.clone(),
            slots.clone(),
        )),
        distributions: Arc::new(Distributions::new(
            catalog(),
            files.clone(),
            history.clone(),
            partners.clone(),
            federation.clone(),
            policy.clone(),
            suspensions.clone(),
            message_stores.clone(),
            lifetimes,
            config.sip.as_ref().map(sip::Settings::release_timers).unwrap_or_default(),
        )),
        overview: Overview::new(stores.clone(), space, history.clone(), files.clone(), federation.clone()),
        users: Users::new(catalog(), history.clone(), policy.clone(), suspensions.clone(), limits.user_quota),
        urls,
        policy,
        suspensions,
        disk_cache,
        agreement,
        audit,
        scanner,
        partners,
        webhooks,
        history,
        files,
        federation,
        auth,
        message_stores,
        slots,
        requests: Requests::new(&limits),
    };
    Ok((services, stores))
}

/// For a command that works on the stored files, and needs no key or policy.
pub async fn files(config: &Config) -> anyhow::Result<(Files, Stores)> {
    let webhooks = Webhooks::new(&config.webhooks, config.urls(config.listen)?, &config.outbound())?;
    let stores = open_as_they_are(config).await?;
    let (history, space) = (History::new(stores.catalog.clone()), Space::new(stores.blobs.folder(), 0));
    let disk_cache = DiskCache::new(&config.data_dir, 0, space.clone());
    let parts = files::Parts {
        history: history.into(),
        webhooks: webhooks.into(),
        scanner: None,
        audit: Audit::default(),
        space,
        disk_cache,
    };
    Ok((Files::new(stores.clone(), Agreement::new(stores.catalog.clone()), parts, file_settings(config)), stores))
}

/// `suffix` gives commands a chain of their own, since the server has locked its.
pub fn audit(config: &Config, suffix: &str, files: Option<&Path>) -> Audit {
    let folders = [Some(config.data_dir.as_path()), files].into_iter().flatten().map(Into::into).collect();
    let reserve = Reserve { bytes: config.limits.min_free_space / 2, folders };
    config
        .audit
        .as_ref()
        .map(|settings| Audit::new(settings, settings.node(config.listen.port()) + suffix, reserve))
        .unwrap_or_default()
}

const fn file_settings(config: &Config) -> files::Settings {
    files::Settings { limits: config.limits, lifetime: config.lifetime, maintenance: config.maintenance }
}

//! The policy documents in force: those in a folder, and behind them those of the XCAP servers.

mod folder;
mod inventory;
mod questions;
mod xcap;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use serde::Deserialize;

use self::folder::Folder;
pub use self::inventory::Inventory;
use self::xcap::{Content, Xcap};
use crate::base::metrics::{METRICS, level};
use crate::formats::policy_documents::Remarks;
use crate::model::policy::Rules;
use crate::stores::catalog::Catalog;
use crate::stores::outbound::Outbound;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub dir: Option<PathBuf>,
    xcap: Option<xcap::Settings>,
    /// Whether a user who has no profile is refused. Otherwise only the service's limits bind them.
    #[serde(deserialize_with = "crate::base::setting::flag")]
    require_profile: bool,
}

#[derive(Default)]
pub struct Policy {
    rules: ArcSwap<Rules>,
    folder: Option<Mutex<Folder>>,
    xcap: Option<Arc<Xcap>>,
    require_profile: bool,
    faults: ArcSwap<Vec<String>>,
    warnings: ArcSwap<Vec<String>>,
    notes: ArcSwap<Vec<String>>,
}

impl Policy {
    /// Fails with every fault in every document, each naming its file and line.
    pub fn load(settings: &Settings, outbound: &Outbound, max_file_size: u64) -> Result<Self, Vec<String>> {
        let xcap = settings
            .xcap
            .as_ref()
            .map(|xcap| Xcap::new(xcap, outbound, max_file_size, settings.require_profile))
            .transpose()
            .map_err(|error| vec![format!("policy.xcap: {error:#}")])?
            .map(Arc::new);
        let without_folder = Self { xcap, require_profile: settings.require_profile, ..Self::default() };
        let Some(dir) = &settings.dir else {
            if settings.require_profile && !without_folder.fetches_profiles() {
                return Err(vec!["policy.require_profile: needs policy.dir or policy.xcap.config_url".into()]);
            }
            return Ok(without_folder);
        };
        let mut folder = Folder::new(dir.clone(), max_file_size);
        folder.scan();
        let (rules, warnings) = (ArcSwap::from_pointee(folder.rules()?), ArcSwap::from_pointee(folder.warnings()));
        METRICS.policy_warnings.set(level(warnings.load().len()));
        let notes = ArcSwap::from_pointee(folder.notes());
        Ok(Self { rules, warnings, notes, folder: Some(Mutex::new(folder)), ..without_folder })
    }

    /// Where the last good copies of fetched documents are kept.
    pub fn keeping_in(mut self, catalog: Catalog) -> Self {
        self.xcap.iter_mut().filter_map(Arc::get_mut).for_each(|xcap| xcap.catalog = Some(catalog.clone()));
        self
    }

    /// How often to call `poll`, if at all.
    pub fn poll_interval(&self) -> Option<Duration> {
        self.xcap.as_ref().map(|xcap| (xcap.refresh / 10).min(Duration::from_secs(5)))
    }

    /// The job that keeps the fetched groups current, or the other documents. One server's silence does not delay the other's.
    pub async fn poll(&self, groups: bool) -> crate::base::error::Result<()> {
        let Some(xcap) = &self.xcap else { return Ok(()) };
        METRICS.policy_warnings.set(level(self.warnings().len()));
        xcap.poll(usize::from(!groups)).await
    }

    /// Reaches the XCAP servers, and returns what is doubtful about them.
    pub async fn probe(&self) -> crate::base::error::Result<Vec<String>> {
        match &self.xcap {
            Some(xcap) => xcap.probe().await,
            None => Ok(Vec::new()),
        }
    }

    /// What an operator should mend at the XCAP servers.
    pub fn alarm(&self) -> Option<String> {
        let faults = self.xcap.as_ref()?.faults();
        let (name, error) = faults.iter().min_by_key(|(name, _)| name.to_string())?;
        Some(format!("policy documents that cannot be fetched: {}, such as the {name}: {error}", faults.len()))
    }

    fn fetches_profiles(&self) -> bool {
        self.xcap.as_ref().is_some_and(|xcap| xcap.has_profiles())
    }

    fn rules(&self) -> Guard<Arc<Rules>> {
        self.rules.load()
    }

    /// Without any source of documents, a group is only a label.
    const fn is_enforced(&self) -> bool {
        self.folder.is_some() || self.xcap.is_some()
    }

    /// What keeps the files on disk from taking effect.
    pub fn faults(&self) -> Arc<Vec<String>> {
        self.faults.load_full()
    }

    /// What looks like policy and has no effect.
    pub fn warnings(&self) -> Vec<String> {
        let mut fetched = Vec::new();
        let has_warnings = |remarks: &Remarks| !remarks.warnings.is_empty();
        for (source, document) in self.xcap.iter().flat_map(|xcap| xcap.documents_with(has_warnings)) {
            fetched.extend(document.remarks.warnings.iter().map(|warning| format!("{source}: {warning}")));
        }
        let refuses_everyone = self.require_profile && self.rules().users.is_empty() && !self.fetches_profiles();
        let no_profiles = refuses_everyone
            .then(|| "policy.require_profile is set and there is no profile, so every user is refused".into());
        self.warnings.load().iter().cloned().chain(fetched).chain(no_profiles).collect()
    }

    /// What the documents say by the standard, and the server does not act on.
    pub fn notes(&self) -> Vec<String> {
        let has_notes = |remarks: &Remarks| !remarks.notes.is_empty();
        let noted: Vec<_> = self.xcap.iter().flat_map(|xcap| xcap.documents_with(has_notes)).collect();
        let fetched = Remarks::distinct_notes(noted.iter().map(|(source, document)| (source, &document.remarks)));
        self.notes.load().iter().cloned().chain(fetched).collect()
    }

    /// What is in force, in words.
    pub fn summary(&self) -> String {
        let rules = self.rules();
        if !self.is_enforced() {
            return "none, since policy.dir is not set: a group is only a label".into();
        }
        let contents: Vec<Content> = self.xcap.iter().flat_map(|xcap| xcap.contents()).collect();
        let service = match rules.service {
            Some(_) => "loaded",
            None if contents.iter().any(|content| matches!(content, Content::Service(_))) => "fetched",
            None => "none",
        };
        let fetched = self.xcap.as_ref().map(|_| {
            let groups = contents.iter().filter(|content| matches!(content, Content::Group(_))).count();
            let users = contents.iter().filter(|content| matches!(content, Content::User(_))).count();
            format!("; others come by XCAP, so far {groups} groups and {users} user profiles")
        });
        format!(
            "groups: {}, user profiles: {}, service configuration: {service}{}",
            rules.groups.len(),
            rules.users.len(),
            fetched.unwrap_or_default()
        )
    }

    /// Takes up changes, all or none. This blocks on the disk.
    pub fn reload(&self) {
        let Some(mut folder) = self.folder.as_ref().map(Mutex::lock) else { return };
        if !folder.scan() {
            return;
        }
        let faults = match folder.rules() {
            Ok(rules) => {
                tracing::info!(groups = rules.groups.len(), users = rules.users.len(), "policy reloaded");
                self.rules.store(Arc::new(rules));
                self.notes.store(Arc::new(folder.notes()));
                let warnings = Arc::new(folder.warnings());
                let known: HashSet<String> = self.warnings.swap(Arc::clone(&warnings)).iter().cloned().collect();
                warnings
                    .iter()
                    .filter(|warning| !known.contains(*warning))
                    .for_each(|warning| tracing::warn!("{warning}"));
                METRICS.policy_warnings.set(level(warnings.len()));
                Vec::new()
            }
            Err(faults) => faults,
        };
        for fault in &faults {
            tracing::error!(fault, "policy not reloaded; the last good set stays in force");
        }
        METRICS.policy_faults.set(level(faults.len()));
        self.faults.store(Arc::new(faults));
    }
}

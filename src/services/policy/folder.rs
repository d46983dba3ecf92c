//! Reads `policy.dir`, parsing only the files that changed.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use crate::base::setting::MIB;
use crate::formats::policy_documents::{Groups, Parsed, Remarks};
use crate::formats::{policy_documents, xml};
use crate::model::McdataId;
use crate::model::policy::{Group, Rules, ServiceConfig, UserProfile};

const MAX_DOCUMENT_BYTES: u64 = 16 * MIB;

enum Document {
    Service(Arc<ServiceConfig>),
    Groups(Vec<Arc<Group>>),
    IgnoredGroups(Vec<McdataId>),
    User(Box<UserProfile>),
    /// A file that is not read as policy.
    Other,
}

/// What a file must hold, by its place in the folder.
#[derive(Clone, Copy)]
enum Kind {
    Service,
    Groups,
    User,
}

const NOT_READ: &str =
    "is not read, so it has no effect; documents are service-config.xml, and *.xml beneath groups/ and users/";

/// Inode, size and change time. Unlike the modification time, no tool can preserve the last.
type Version = Option<(u64, u64, i64, i64)>;

pub struct Folder {
    dir: PathBuf,
    max_file_size: u64,
    documents: BTreeMap<PathBuf, (Version, Parsed<Document>)>,
    unreadable: Option<String>,
}

impl Folder {
    pub const fn new(dir: PathBuf, max_file_size: u64) -> Self {
        Self { dir, max_file_size, documents: BTreeMap::new(), unreadable: None }
    }

    /// Returns whether anything changed.
    pub fn scan(&mut self) -> bool {
        let listing = self.list().map_err(|error| format!("cannot read policy.dir {}: {error}", self.dir.display()));
        let unreadable = listing.as_ref().err().cloned();
        let mut changed = std::mem::replace(&mut self.unreadable, unreadable) != self.unreadable;
        let mut before = std::mem::take(&mut self.documents);
        for (path, kind) in listing.unwrap_or_default() {
            let version = path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
            let entry = before.remove(&path).filter(|(known, _)| *known == version).unwrap_or_else(|| {
                changed = true;
                (version, read(&path, kind, self.max_file_size))
            });
            self.documents.insert(path, entry);
        }
        changed || !before.is_empty()
    }

    /// Every file, with its kind if it is a document.
    /// Names are matched without case, since a document that was passed over would lift its limits.
    fn list(&self) -> io::Result<Vec<(PathBuf, Option<Kind>)>> {
        let mut paths = Vec::new();
        walk(&self.dir, &mut Vec::new(), &mut paths)?;
        let kind = |path: &Path| {
            let name = path.strip_prefix(&self.dir).ok()?.to_string_lossy().to_ascii_lowercase();
            match name.strip_suffix(".xml")?.split('/').collect::<Vec<_>>()[..] {
                ["service-config"] => Some(Kind::Service),
                ["groups", _, ..] => Some(Kind::Groups),
                ["users", _, ..] => Some(Kind::User),
                _ => None,
            }
        };
        Ok(paths.into_iter().map(|path| (path.clone(), kind(&path))).collect())
    }

    fn parsed(&self) -> impl Iterator<Item = (&Path, &Document, &Remarks)> {
        let parsed = self.documents.iter().filter_map(|(path, (_, parsed))| Some((path, parsed.as_ref().ok()?)));
        parsed.map(|(path, (document, remarks))| (path.as_path(), document, remarks))
    }

    /// What looks like policy and has no effect.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (path, _, remarks) in self.parsed() {
            warnings.extend(remarks.warnings.iter().map(|what| format!("{}: {what}", path.display())));
        }
        if self.parsed().all(|(_, document, _)| matches!(document, Document::Other)) {
            let dir = self.dir.display();
            warnings.push(format!("policy.dir {dir} holds no document, so no group exists and nobody is limited"));
        }
        warnings
    }

    pub fn notes(&self) -> Vec<String> {
        Remarks::distinct_notes(self.parsed().map(|(path, _, remarks)| (path.display(), remarks)))
    }

    pub fn rules(&self) -> Result<Rules, Vec<String>> {
        let mut rules = Rules::default();
        let mut faults: Vec<String> = self.unreadable.iter().cloned().collect();
        let mut profiles: HashMap<String, Vec<&UserProfile>> = HashMap::new();
        for (path, (_, document)) in &self.documents {
            match document.as_ref().map(|(document, _)| document) {
                Ok(Document::Other) => {}
                Err(fault) => faults.push(format!("{}: {fault}", path.display())),
                Ok(Document::Service(service)) => {
                    if rules.service.replace(Arc::clone(service)).is_some() {
                        faults.push(format!("{}: there is another service configuration", path.display()));
                    }
                }
                Ok(Document::Groups(groups)) => {
                    for group in groups {
                        if rules.groups.insert(group.id.clone(), Arc::clone(group)).is_some() {
                            faults.push(format!("{}: the group {} is already defined", path.display(), group.id));
                        }
                    }
                }
                Ok(Document::IgnoredGroups(ids)) => rules.ignored_groups.extend(ids.iter().cloned()),
                Ok(Document::User(profile)) => {
                    profiles.entry(profile.id.party().address().into()).or_default().push(profile);
                }
            }
        }
        rules.users = profiles
            .into_iter()
            .filter_map(|(user, profiles)| Some((user, UserProfile::in_force(&profiles)?.into())))
            .collect();
        if faults.is_empty() { Ok(rules) } else { Err(faults) }
    }
}

/// Follows links, as a mounted ConfigMap needs, but not back into a folder that it is in. Hidden names are left out.
fn walk(folder: &Path, within: &mut Vec<(u64, u64)>, files: &mut Vec<PathBuf>) -> io::Result<()> {
    let identity = folder.metadata().map(|folder| (folder.dev(), folder.ino()))?;
    if within.contains(&identity) {
        return Ok(());
    }
    within.push(identity);
    let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", folder.display()));
    for entry in fs::read_dir(folder).map_err(named)? {
        let entry = entry?;
        let name = entry.file_name();
        if name.as_encoded_bytes().starts_with(b".") || name == "lost+found" {
            continue;
        }
        let kind = entry.file_type()?;
        // A link to nothing may be a folder of documents that is not mounted.
        let is_folder = kind.is_dir()
            || (kind.is_symlink()
                && entry
                    .path()
                    .metadata()
                    .map_err(|error| io::Error::other(format!("{}: {error}", entry.path().display())))?
                    .is_dir());
        if is_folder { walk(&entry.path(), within, files)? } else { files.push(entry.path()) }
    }
    within.pop();
    Ok(())
}

fn read(path: &Path, kind: Option<Kind>, max_file_size: u64) -> Parsed<Document> {
    let file = path.metadata().map_err(|error| error.to_string())?;
    let Some(kind) = kind else {
        let warnings = Vec::from_iter((file.is_file() && looks_like_xml(path)).then(|| NOT_READ.into()));
        return Ok((Document::Other, Remarks { warnings, notes: Vec::new() }));
    };
    if !file.is_file() {
        return Err("it is not a regular file".into());
    }
    if file.len() > MAX_DOCUMENT_BYTES {
        return Err("a policy document may have at most 16 MiB".into());
    }
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    match kind {
        Kind::Service => policy_documents::service_config(&bytes)
            .map(|(service, remarks)| (Document::Service(service.into()), remarks)),
        Kind::Groups => policy_documents::groups(&bytes).map(|(groups, remarks)| match groups {
            Groups::Read(groups) => (Document::Groups(groups.into_iter().map(Arc::new).collect()), remarks),
            Groups::Ignored(ids) => (Document::IgnoredGroups(ids), remarks),
        }),
        Kind::User => policy_documents::user_profile(&bytes, max_file_size)
            .map(|(profile, remarks)| (Document::User(profile.into()), remarks)),
    }
}

fn looks_like_xml(path: &Path) -> bool {
    let mut start = Vec::new();
    let _ = fs::File::open(path).and_then(|file| file.take(8 << 10).read_to_end(&mut start));
    path.file_name().is_some_and(|name| name.to_string_lossy().to_ascii_lowercase().contains(".xml"))
        || xml::root_name(&start).is_some()
}

//! What every release promised, held against today's binary.
//!
//! `tests/releases/pin` writes a folder for each release, and each test here runs over all of them. Those folders are
//! never edited: when a test fails, it is today's binary that has broken a promise.

mod audit;
mod commands;
mod fixture;
mod library;
mod metrics;
mod openapi;
mod routes;
mod settings;
mod stored;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Things that a release offers, each in words that a failure can show.
type Items = BTreeSet<String>;

/// It had no audit trail, mark in its store, suspensions, deposits, releases, XCAP or metrics of a cluster.
const FIRST: &str = "tests/releases/824497f";

fn releases() -> Vec<PathBuf> {
    let is_release = |path: &PathBuf| path.is_dir() && !path.ends_with("pinning");
    let releases: Vec<_> = entries(Path::new("tests/releases")).filter(is_release).collect();
    assert!(!releases.is_empty());
    releases
}

fn releases_after_the_first() -> Vec<PathBuf> {
    let releases: Vec<_> = releases().into_iter().filter(|release| !release.starts_with(FIRST)).collect();
    assert!(!releases.is_empty());
    releases
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    entries.map(|entry| entry.unwrap().path())
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Additions pass.
fn assert_kept(release: &Path, released: &Items, today: &Items) {
    assert!(!released.is_empty(), "nothing was read from {}", release.display());
    let gone: Vec<&str> = released.difference(today).map(String::as_str).collect();
    assert!(gone.is_empty(), "gone since {}:\n{}", release.display(), gone.join("\n"));
}

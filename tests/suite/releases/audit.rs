//! A release's audit trail still verifies, and today's binary carries its chains on.

use super::*;
use crate::support::*;

/// The lines of one node, across its files.
fn chain(dir: &Path, node: &str) -> String {
    let is_of_node = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_str().unwrap();
        name.starts_with(&format!("{node}.")) && name.ends_with(".jsonl")
    };
    entries(dir).filter(is_of_node).collect::<BTreeSet<_>>().iter().map(|path| read(path)).collect()
}

/// By now `app` has answered an admin, and a command has been run with its settings.
pub async fn assert_carried_on(fixture: &Path, app: &TestApp) {
    for node in ["pinned", "pinned-commands"] {
        let (released, today) = (chain(&fixture.join("audit"), node), chain(&app.path("audit"), node));
        let added =
            today.strip_prefix(&released).unwrap_or_else(|| panic!("the released lines of {node} have changed"));
        let next: Value = serde_json::from_str(added.lines().next().expect("no line was added")).unwrap();
        assert_eq!(next["prev"], sha256_hex(released.lines().last().unwrap().as_bytes()), "{node}");
    }
    succeed(&mut app.setup.command(&["audit", "verify"])).await;
}

#[tokio::test]
async fn every_releases_audit_trail_verifies_until_its_last_line_is_changed() {
    for folder in releases_after_the_first().iter().map(|release| release.join("sqlite")) {
        let (setup, expected) = (fixture::sqlite(&folder), fixture::expected(&folder));
        let report = succeed(&mut setup.command(&["audit", "verify"])).await;
        let hashes = expected["audit_hashes"].as_array().unwrap();
        assert!(!hashes.is_empty() && hashes.iter().all(|hash| report.contains(hash.as_str().unwrap())), "{report}");

        // No line follows the last one, so only the released head can show this.
        let files = entries(&setup.backends.path().join("audit"));
        let last = files.filter(|path| path.extension().unwrap() == "jsonl").max().unwrap();
        let lines = read(&last);
        let (before, after) = lines.rsplit_once("\"done\"").unwrap();
        fs::write(&last, format!("{before}\"DONE\"{after}")).unwrap();
        let (code, report, _) = run(&mut setup.command(&["audit", "verify"])).await;
        assert!(code == 1 && report.contains("broken"), "{report}");
    }
}

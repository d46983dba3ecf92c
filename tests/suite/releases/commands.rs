//! The command line, as `--help` gives it.

use std::process::Command;

use super::*;
use crate::support::*;

/// The text of each `[LABEL: TEXT]`.
fn notes<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    text.split('[').filter_map(move |note| note.strip_prefix(label)?.strip_prefix(": ")?.split(']').next())
}

/// The flags and arguments in a command's help, with their variables and values.
fn items(command: &str, help: &str) -> Items {
    let (mut items, mut arguments, mut subject) = (Items::from([command.to_owned()]), 0, String::new());
    for line in help.lines().skip_while(|line| !line.starts_with("Usage:")) {
        let text = line.trim_start();
        let head = text.split("  ").next().unwrap();
        // Descriptions on lines of their own are indented further.
        let begins_entry = (2..=6).contains(&(line.len() - text.len()));
        if begins_entry && head.starts_with('-') {
            let takes = if head.contains(" <") { " VALUE" } else { "" };
            for flag in head.split([' ', ',']).filter(|word| word.starts_with('-')) {
                subject = format!("{command} {flag}{takes}");
                items.insert(subject.clone());
            }
        } else if begins_entry && head.starts_with(['<', '[']) {
            // Its place counts, and its name does not.
            arguments += 1;
            subject = format!("{command} ARGUMENT-{arguments}");
            items.insert(subject.clone());
            items.extend(head.starts_with('[').then(|| format!("{subject} may be left out")));
        }
        let variables = notes(text, "env").filter_map(|note| note.split('=').next());
        items.extend(variables.map(|variable| format!("{subject} from {variable}")));
        let listed = text.strip_prefix("- ").and_then(|value| value.split(':').next());
        let values = notes(text, "possible values").flat_map(|note| note.split(", ")).chain(listed);
        items.extend(values.map(|value| format!("{subject} = {value}")));
    }
    items
}

#[tokio::test]
async fn every_released_command_flag_argument_and_variable_is_still_taken() {
    for release in releases() {
        let (mut released, mut today) = (Items::new(), Items::new());
        for path in entries(&release.join("surface/help")) {
            // The help of `audit verify` is in audit.verify.txt.
            let command = &path.file_stem().unwrap().to_str().unwrap().replace('.', " ");
            released.extend(items(command, &read(&path)));
            let mut binary = Command::new(env!("CARGO_BIN_EXE_mcdata-cs"));
            let words = command.split(' ').filter(|word| *word != "mcdata-cs");
            if let (0, help, _) = run(binary.args(words).arg("--help")).await {
                today.extend(items(command, &help));
            }
        }
        assert_kept(&release, &released, &today);
    }
}

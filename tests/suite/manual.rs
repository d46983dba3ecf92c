//! What the README, the examples and the released formats promise.

use std::fs;
use std::process::Command;

use crate::support::backends::Backends;
use crate::support::*;

#[tokio::test]
async fn the_readmes_round_trip_works_on_a_server_with_no_settings() {
    let (folder, port, binary) = (tempfile::tempdir().unwrap(), free_port(), env!("CARGO_BIN_EXE_mcdata-cs"));
    let log = folder.path().join("log");
    let mut serve = Command::new(binary);
    serve
        .arg("serve")
        .current_dir(&folder)
        .env("MCDATA_LISTEN", format!("127.0.0.1:{port}"))
        .stderr(fs::File::create(&log).unwrap());
    let _server = Child(serve.spawn().unwrap());
    eventually!(fs::read_to_string(&log).unwrap().contains(" token sip:"));
    assert!(fs::read_to_string(&log).unwrap().contains(&format!("listening on http://127.0.0.1:{port}")));

    let readme = fs::read_to_string("README.md").unwrap();
    fs::write(folder.path().join("README.md"), &readme).unwrap();
    let blocks = readme.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    let scripts: Vec<&str> = blocks.filter(|block| block.contains("mcdata-cs token sip:")).collect();
    assert!(scripts.iter().any(|script| script.contains("curl ")));
    for script in scripts {
        let script = script.replace("target/release/mcdata-cs", binary).replace(":8080", &format!(":{port}"));
        let mut shell = Command::new("bash");
        succeed(
            shell
                .args(["-eo", "pipefail", "-c", &script])
                .current_dir(&folder)
                .env("MCDATA_SERVER", format!("http://127.0.0.1:{port}")),
        )
        .await;
        assert_eq!(fs::read_to_string(folder.path().join("copy.md")).unwrap(), readme);
        fs::remove_file(folder.path().join("copy.md")).unwrap();
    }
}

#[tokio::test]
async fn curl_uploads_in_all_three_forms_and_resumes_a_download() {
    let app = TestApp::start().await;
    let bytes = content(2 * MIB);
    app.write("photo.jpg", &bytes);
    app.write("info.xml", info(ONE_TO_ONE_FD));
    let curl = async |arguments: &[&str]| {
        let mut curl = Command::new("curl");
        succeed(
            curl.current_dir(app.backends.path())
                .args(["-sS", "--fail-with-body", "--oauth2-bearer", &token("alice")])
                .args(arguments),
        )
        .await
    };
    let mixed = [
        "-H",
        "Content-Type: multipart/mixed",
        "-F",
        "=<info.xml;type=application/vnd.3gpp.mcdata-info+xml",
        "-F",
        "=@photo.jpg",
    ];
    for form in [&mixed[..], &["-F", "file=@photo.jpg"], &["--data-binary", "@photo.jpg"]] {
        let file: Value =
            serde_json::from_str(&curl(&[form, &[&format!("{}/mcdata/files", app.root)]].concat()).await).unwrap();
        app.write("copy", &bytes[..1234]);
        curl(&["-C", "-", "-o", "copy", url_of(&file)]).await;
        assert!(fs::read(app.path("copy")).unwrap() == bytes);
        assert!(curl(&["-I", url_of(&file)]).await.starts_with("HTTP/1.1 200"));
        curl(&["-X", "DELETE", url_of(&file)]).await;
    }
    app.backends.assert_empty().await;
}

#[tokio::test]
async fn the_example_configuration_loads_as_it_is_and_with_everything_switched_on() {
    let example = fs::read_to_string("examples/mcdata.toml").unwrap();
    let (certificate, key) = certificates::Authority::new().issue();
    let setup = Setup::on(&Backends::local())
        .with_policy()
        .file("cert.pem", &certificate)
        .file("key.pem", key)
        .file("ca.pem", certificate);
    let setup = setup.file("secrets/mcdata-server", "1").file("secrets/s3", "2");
    let everything: String = example
        .lines()
        .map(|line| format!("{}\n", line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)))
        .collect();
    // `check` would call the systems that the second names, so `token` reads it:
    // that loads the settings and nothing more.
    for (settings, arguments) in [(&example, &["check"][..]), (&everything, &["token", "sip:a@b"])] {
        fs::write(setup.backends.path().join("example.toml"), settings).unwrap();
        succeed(
            Command::new(env!("CARGO_BIN_EXE_mcdata-cs"))
                .current_dir(setup.backends.path())
                .args(arguments)
                .args(["--config", "example.toml"]),
        )
        .await;
    }
}

/// A database records each migration's checksum, and refuses to open if one has changed.
#[test]
fn released_migrations_are_never_edited() {
    for line in fs::read_to_string("migrations/SHA256SUMS").unwrap().lines() {
        let (digest, name) = line.split_once("  ").unwrap();
        assert_eq!(
            sha256_hex(&fs::read(format!("migrations/{name}")).unwrap()),
            digest,
            "add a new migration instead of changing {name}"
        );
    }
}

//! What only the kernel can show.

use std::process::{Command, Stdio};

use crate::support::backends::Backends;
use crate::support::*;

/// `kill -9` cannot tell a synced file from a cached one. The order of system calls can.
#[tokio::test]
#[ignore = "needs strace"]
async fn file_directory_and_database_are_synced_before_the_201_is_written() {
    let app = Setup::on(&Backends::local()).start().await;
    let mut strace = Command::new("strace");
    strace
        .args([
            "-f",
            "-y",
            "-e",
            "trace=fsync,fdatasync,write,writev,sendto,sendmsg",
            "-p",
            &app.pid().to_string(),
            "-o",
        ])
        .arg(app.path("trace"));
    let _strace = Child(strace.stderr(Stdio::null()).spawn().unwrap());
    let trace = || std::fs::read_to_string(app.path("trace")).unwrap_or_default();
    eventually!(app.anonymous(Method::GET, "/healthz").status().await == 200 && trace().contains("HTTP/1.1 200"));
    let file = app.upload(&content(MIB)).await;
    eventually!(trace().contains("HTTP/1.1 201"));

    // A call that another thread interrupts is finished on a later line.
    let trace = trace();
    let lines: Vec<&str> = trace.lines().collect();
    let synced_after = |from: usize, path: &str| {
        let start = (from..lines.len())
            .find(|&n| lines[n].contains("sync(") && lines[n].contains(&format!("{path}>")))
            .unwrap_or_else(|| panic!("{path}\n{trace}"));
        let thread = lines[start].split(' ').next().unwrap();
        (start..lines.len()).find(|&n| lines[n].starts_with(thread) && lines[n].ends_with("= 0")).unwrap()
    };
    let (name, folder) = (id_of(&file), format!("blobs/{}", &id_of(&file)[..2]));
    let writes = |n: &usize| lines[*n].contains("writev(") && lines[*n].contains(&format!("{name}>"));
    assert!(
        synced_after(0, "catalog.sqlite-wal") < (0..lines.len()).find(writes).unwrap(),
        "the row comes before the bytes"
    );
    let last_write = (0..lines.len()).rfind(writes).unwrap();
    let durable = [name, &folder, "catalog.sqlite-wal"].into_iter().fold(last_write, synced_after);
    assert!(durable < lines.iter().position(|line| line.contains("HTTP/1.1 201")).unwrap(), "{trace}");
}

struct Tmpfs(std::path::PathBuf);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn a_full_disk_gives_507_while_download_and_removal_work_and_the_server_recovers() {
    let backends = Backends::local();
    let disk = Tmpfs(backends.path().join("data"));
    std::fs::create_dir(&disk.0).unwrap();
    succeed(Command::new("mount").args(["-t", "tmpfs", "-o", "size=48m", "tmpfs"]).arg(&disk.0)).await;
    let mut app = Setup::on(&backends).start().await;
    let bytes = content(MIB);
    let (kept, removed) = (app.upload(&bytes).await, app.upload(&bytes).await);
    app.distribute("m", url_of(&removed), &["bob"], json!({})).expect(201).await;
    eventually!(app.path("data/catalog.ballast").exists());
    let objects = backends.objects().await;

    app.post("alice", "/").body(content(50 * MIB)).expect_problem(507, "storage_full").await;
    app.post("alice", "/").body(chunked(&content(50 * MIB), 100_000)).expect_problem(507, "storage_full").await;
    // Something else takes the space that an upload was promised.
    let mut promised =
        raw::Raw::request(&app, "alice", "POST /", &format!("Expect: 100-continue\r\nContent-Length: {}\r\n", 8 * MIB))
            .await;
    assert_eq!(promised.status().await, 100);
    let fill = |name: &str| assert!(std::fs::write(disk.0.join(name), vec![1; 48 * MIB]).is_err());
    fill("ballast of another program");
    promised.send(content(8 * MIB)).await;
    assert_eq!(promised.status().await, 507);
    assert_eq!(backends.objects().await, objects);

    fill("more");
    app.post("alice", "/").body("x").expect(507).await;
    assert!(app.get("bob", url_of(&removed)).expect_bytes(200).await == bytes);
    app.delete("alice", url_of(&removed)).expect(204).await;
    app.crash_and_restart().await;
    assert!(app.get("bob", url_of(&kept)).expect_bytes(200).await == bytes);

    std::fs::remove_file(disk.0.join("ballast of another program")).unwrap();
    let again = app.upload(&bytes).await;
    eventually!(app.path("data/catalog.ballast").metadata().unwrap().len() == 4 * MIB as u64);
    for file in [kept, again] {
        app.delete("alice", url_of(&file)).expect(204).await;
    }
    backends.assert_empty().await;
}

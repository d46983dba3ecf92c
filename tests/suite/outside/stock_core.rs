//! Debian's own Kamailio configuration, with passwords on.

use super::cores::{Kamailio, behind, handset};
use crate::support::*;

async fn stock_kamailio(app: &TestApp, core: u16, controller: u16) -> Kamailio {
    let tables = std::path::Path::new("/usr/share/kamailio/dbtext/kamailio");
    app.write("subscribers/version", std::fs::read(tables.join("version")).unwrap());
    let users = "1:alice:a.example:alice's:x:x\n2:bob:a.example:bob's:x:x\n";
    app.write("subscribers/subscriber", std::fs::read_to_string(tables.join("subscriber")).unwrap() + users);
    let local = format!(
        "#!define WITH_AUTH\n#!define DBURL \"text://{}\"\n#!define MCDATA_PSI \"sip:fd@a.example\"\n#!define MCDATA_IP 127.0.0.2\n\
         #!define MCDATA_HOP \"sip:127.0.0.2:{controller}\"\nlisten=127.0.0.1:{core}\nalias=\"a.example\"\nauto_aliases=no\n\
         loadmodule \"db_text.so\"\n",
        app.path("subscribers").display()
    );
    app.write("kamailio-local.cfg", local);
    let stock = std::fs::read_to_string("/etc/kamailio/kamailio.cfg").unwrap();
    let config = stock.replacen("route(AUTH);", "route(MCDATA);", 1).replacen(
        "route(WITHINDLG);",
        "route(MCDATA_IN_DIALOG); route(WITHINDLG);",
        1,
    ) + &std::fs::read_to_string("examples/signalling/stock-core.cfg").unwrap();
    Kamailio::with(app, "kamailio", &config, core).await
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn a_user_who_was_offline_gets_the_file_across_restarts_and_is_back_soon_after_the_core() {
    let (port, controller) = (free_port(), free_port());
    let mut app = TestApp::with(&behind(port, controller)).await;
    let core = stock_kamailio(&app, port, controller).await;
    app.write("plan.pdf", content(5000));
    let send = "send plan.pdf --to sip:bob@a.example --sip-password";
    let (code, _, errors) = run(&mut handset(&app, port, "alice", &format!("{send} bob's"))).await;
    assert!(code == 3 && errors.contains("--sip-password"), "{errors}");
    succeed(&mut handset(&app, port, "alice", &format!("{send} alice's --wait 1ms"))).await;
    eventually!(app.log().contains("the SIP core answered 404"));

    drop(core);
    app.crash_and_restart().await;
    let core = stock_kamailio(&app, port, controller).await;
    let mut receive = handset(&app, port, "bob", "receive --dir inbox --answer accept --sip-password bob's");
    let _bob = Child(receive.stdout(std::process::Stdio::null()).spawn().unwrap());
    eventually!(std::fs::read(app.path("inbox/plan.pdf")).is_ok_and(|bytes| bytes == content(5000)));

    // This core keeps its registrations in memory.
    drop(core);
    let _core = stock_kamailio(&app, port, controller).await;
    let told = succeed(&mut handset(&app, port, "alice", &format!("{send} alice's --expect 1 --wait 90s"))).await;
    assert!(told.ends_with("sip:bob@a.example completed\n"), "{told}");
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn send_shows_a_release_and_asks_for_more_time() {
    let (port, controller) = (free_port(), free_port());
    let app = Setup::new().await.with(&behind(port, controller)).with("sip.extension = '1s'").start().await;
    let _core = stock_kamailio(&app, port, controller).await;
    app.write("plan.pdf", "x");
    let mut send =
        handset(&app, port, "alice", "send plan.pdf --to sip:bob@a.example --sip-password alice's --extend --json");
    let _alice = Child(send.stdout(std::fs::File::create(app.path("screen")).unwrap()).spawn().unwrap());
    let events = || -> Vec<Value> {
        std::fs::read_to_string(app.path("screen")).unwrap().lines().flat_map(serde_json::from_str).collect()
    };
    eventually!(!events().is_empty());
    let [conversation, message] =
        ["conversation_id", "message_id"].map(|name| events()[0][name].as_str().unwrap().to_owned());
    app.post("server", &format!("/v1/distributions/{conversation}/{message}/release"))
        .json(&json!({ "warn": true }))
        .expect(202)
        .await;
    eventually!(events().len() == 4);
    assert_eq!(
        events()[1..],
        [
            json!({ "event": "intent_to_release", "by": null }),
            json!({ "event": "extension", "granted": true }),
            json!({ "event": "stopped", "by": null })
        ]
    );
}

#[tokio::test]
#[ignore = "needs a mount namespace"]
async fn the_next_hop_is_followed_when_its_name_gets_another_address() {
    let (port, sip_port, app) = (free_port(), free_port(), Setup::new().await);
    let sip =
        format!("sip = {{ listen = '127.0.0.1:{sip_port}', psi = 'sip:fd@a.example', next_hop = 'core.test:{port}' }}");
    let app = app.with(&sip).file("hosts", "127.0.0.7 core.test\n").file("nsswitch", "hosts: files\n").stopped();
    let (serve, mut unshare) = (app.setup.command(&["serve"]), std::process::Command::new("unshare"));
    let script = r#"mount --bind hosts /etc/hosts && mount --bind nsswitch /etc/nsswitch.conf && exec "$@""#;
    unshare
        .args(["-rm", "sh", "-c", script, "-"])
        .arg(serve.get_program())
        .args(serve.get_args())
        .current_dir(app.backends.path());
    let _server = Child(unshare.stderr(std::process::Stdio::null()).spawn().unwrap());
    eventually!(is_listening(app.port).await);
    std::fs::write(app.path("hosts"), "127.0.0.8 core.test\n").unwrap();

    let core = tokio::net::UdpSocket::bind(("127.0.0.8", port)).await.unwrap();
    let xml = info("<request-type>msf-disc-req</request-type>");
    let mut buffer = [0; 4096];
    eventually!({
        let discovery = sip::message("UDP", port, "alice", "application/vnd.3gpp.mcdata-info+xml", xml.as_bytes());
        core.send_to(&discovery, ("127.0.0.1", sip_port)).await.unwrap();
        pause(0.2).await;
        core.try_recv(&mut buffer).is_ok() && buffer.starts_with(b"MESSAGE sip:alice")
    });
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn no_offer_or_identity_passes_from_user_to_user_by_claiming_a_dialog() {
    let (port, app, bob, erin) =
        (free_port(), TestApp::start().await, sip::Core::start().await, sip::Core::start().await);
    let _core = stock_kamailio(&app, port, free_port()).await;
    for (part, status) in [((INFO_PART, info(ONE_TO_ONE_FD)), "403"), (("", "hello".into()), "200")] {
        let request = String::from_utf8(erin.compose("chief", &[(part.0, part.1.as_bytes())])).unwrap();
        let request = request.replacen("sip:fd@a.example", &format!("sip:bob@127.0.0.1:{}", bob.port), 1);
        let request = request
            .replace(
                "t: <sip:fd@a.example>",
                &format!("To: <sip:bob@a.example>;tag=9\r\nRoute: <sip:127.0.0.1:{port};lr>"),
            )
            .replace("\nf:", "\nFrom:");
        if status == "403" {
            assert_eq!(erin.exchange(port, request.as_bytes()).await.second_word(), status);
        } else {
            erin.send(port, request.as_bytes()).await;
        }
    }
    eventually!(!bob.all().is_empty());
    assert_eq!((bob.all().len(), bob.all()[0].header("p-asserted-identity")), (1, None));
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn a_release_or_an_upgrade_within_a_dialog_goes_to_the_controlling_function_and_nowhere_else() {
    let (port, hop, app) = (free_port(), free_port(), TestApp::start().await);
    let (bob, erin) = (sip::Core::start().await, sip::Core::start().await);
    let controller = tokio::net::UdpSocket::bind(("127.0.0.2", hop)).await.unwrap();
    let _core = stock_kamailio(&app, port, hop).await;
    let mut buffer = [0; 4096];
    for method in ["INFO", "INVITE"] {
        let request = String::from_utf8(erin.compose("erin", &[(INFO_PART, info("").as_bytes())])).unwrap();
        let in_dialog = format!("To: <sip:fd@a.example>;tag=9\r\nRoute: <sip:127.0.0.1:{port};lr>");
        let request = request.replacen("sip:fd@a.example", &format!("sip:bob@127.0.0.1:{}", bob.port), 1);
        let request = request.replace("t: <sip:fd@a.example>", &in_dialog).replace("\nf:", "\nFrom:");
        erin.send(port, request.replace("MESSAGE", method).as_bytes()).await;
        eventually!(controller.try_recv(&mut buffer).is_ok() && buffer.starts_with(method.as_bytes()));
    }
    assert!(bob.logged(&[]).is_empty());
}

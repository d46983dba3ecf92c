//! Whom `send` and `receive` believe.

use super::*;
use crate::client::client;
use crate::support::mock::{Mock, answer};
use crate::support::proxy::Proxy;

/// Runs a client as bob, and returns the port on which it hears the core.
async fn handset(app: &TestApp, core: &Core, arguments: &[&str]) -> (Child, u16) {
    let mut command = client(app.backends.path(), "bob", &app.root, arguments);
    command.env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", core.port)).stdout(std::process::Stdio::null());
    let child = Child(command.spawn().unwrap());
    eventually!(!core.all().is_empty());
    let via = core.all()[0].header("via").unwrap().to_owned();
    (child, via.split([':', ';']).nth(1).unwrap().parse().unwrap())
}

#[tokio::test]
async fn a_handset_believes_only_asserted_senders_and_leaves_offers_to_the_network_while_it_sends() {
    let app = TestApp::start().await;
    app.write("plan.pdf", "x");
    let offer = request(1, &[&file_url(url_of(&app.upload(b"hello").await))]);
    let from_alice = info(&(ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", "alice")));
    let offer = [(INFO_PART, from_alice.as_bytes()), (SIGNALLING_PART, &offer[..])];
    let discovery = info("<request-type>msf-disc-res</request-type>");
    let discovery = [(INFO_PART, discovery.as_bytes())];
    let notice = [&[NOTICE, 2][..], &DATE, &ids(9)].concat();
    let notice = [(SIGNALLING_PART, &notice[..])];

    for (arguments, taken) in [(&["receive"][..], "200"), (&["send", "plan.pdf", "--to", "sip:dave@a.example"], "480")]
    {
        let core = Core::start().await;
        let (_bob, port) = handset(&app, &core, arguments).await;
        for (from, parts, status) in [
            ("carol", &offer[..], "403"),
            ("alice", &offer, taken),
            ("carol", &discovery, "403"),
            ("fd", &discovery, "200"),
            ("fd", &notice, taken),
        ] {
            assert_eq!(core.exchange(port, &core.compose(from, parts)).await.second_word(), status, "{from}");
        }
    }
}

fn offer_from_alice(core: &Core, url: &str) -> Vec<u8> {
    let xml = info(&(ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", "alice")));
    core.compose("alice", &[(INFO_PART, xml.as_bytes()), (SIGNALLING_PART, &request(1, &[TELL_ME, &file_url(url)]))])
}

fn reports(core: &Core) -> Vec<u8> {
    let messages = core.all().into_iter().filter(|request| request.head.starts_with("MESSAGE"));
    messages.map(|report| report.signalling()[0][1]).collect()
}

#[tokio::test]
async fn a_deferred_offer_outlasts_a_restart_of_receive() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    let (bob, port) = handset(&app, &core, &["receive", "--answer", "defer"]).await;
    let contact = core.all()[0].header("contact").unwrap().to_owned();
    assert!(contact.contains(";+g.3gpp.mcdata.fd") && contact.contains(";+g.3gpp.icsi-ref=\"urn%3Aurn-7"));
    assert_eq!(
        core.exchange(port, &offer_from_alice(&core, url_of(&app.upload_with("name=plan", b"hello").await)))
            .await
            .verdict(),
        "200"
    );
    eventually!(reports(&core) == [4]);
    drop(bob);
    let _bob = handset(&app, &core, &["receive", "--answer", "accept"]).await;
    eventually!(reports(&core).ends_with(&[1, 3]));
    assert_eq!(std::fs::read(app.path("plan")).unwrap(), b"hello");
}

#[tokio::test]
async fn with_a_dead_token_receive_takes_no_offer_until_its_file_has_a_new_one() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    let url = url_of(&app.upload(b"hello").await).to_owned();
    app.write("token", token_with(json!({ "mcdata_id": id("bob"), "exp": 1 })));
    let (_bob, port) = handset(&app, &core, &["receive", "--answer", "accept", "--token-file", "token"]).await;
    assert_eq!(core.exchange(port, &offer_from_alice(&core, &url)).await.verdict(), "480");
    assert_eq!(reports(&core), [0; 0]);
    app.write("token", token("bob") + "\r\n");
    assert_eq!(core.exchange(port, &offer_from_alice(&core, &url)).await.verdict(), "200");
    eventually!(reports(&core) == [1, 3]);
}

#[tokio::test]
async fn send_keeps_its_client_id_and_its_emergency_until_that_is_cancelled() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    app.write("plan.pdf", "x");
    let command = async |arguments: &str| {
        let mut command = client(app.backends.path(), "alice", &app.root, &arguments.split(' ').collect::<Vec<_>>());
        succeed(command.env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", core.port))).await
    };
    let (send, thread) =
        (format!("send plan.pdf --group {CREW} --wait 1ms"), [hex::encode([0xc0; 16]), hex::encode([7; 16])]);
    command(&format!(
        "{send} --alert --application-metadata floor=2 --conversation {} --reply-to {}",
        thread[0], thread[1]
    ))
    .await;
    command(&format!("{send} --members sip:bob@a.example --deposit")).await;
    assert!(command(&format!("info {}", command("upload plan.pdf").await.trim())).await.contains("emergency"));
    assert_eq!(command("cancel-emergency").await, "cancelled\n");
    command(&send).await;

    std::fs::read_dir(app.path(".state/mcdata-cs"))
        .unwrap()
        .for_each(|entry| std::fs::write(entry.unwrap().path(), "").unwrap());
    assert_eq!(command("cancel-emergency").await, "you were not in the emergency state\n");

    let sent: Vec<Seen> = core.all().into_iter().filter(|request| request.head.starts_with("MESSAGE")).collect();
    let marked =
        |name| sent.iter().map(|request| request.info(name).is_some_and(|mark| mark == "true")).collect::<Vec<_>>();
    assert_eq!(
        [marked("emergency-ind"), marked("alert-ind"), marked("deposit-file-ind")],
        [[true, true, false], [true, false, false], [false, true, false]]
    );
    assert!(
        sent.iter()
            .all(|request| request.info("mcdata-client-id").unwrap() == sent[0].info("mcdata-client-id").unwrap())
    );
    let reply = sent[0].signalling().remove(0);
    assert_eq!((&reply[6..22], &reply[38..55]), (&[0xc0; 16][..], &[&[0x21][..], &[7; 16]].concat()[..]));
    assert!(memchr::memmem::find(&reply, &long_ie(0x53, b"floor=2")).is_some());
    assert!(String::from_utf8_lossy(&sent[1].parts("application/resource-lists+xml")[0]).contains("sip:bob@a.example"));
}

#[tokio::test]
async fn a_file_for_chosen_members_has_the_groups_limit_and_no_other_member_reads_it() {
    let system = System::start("").await;
    system.app.write("policy/groups/crew.xml", group_document(CREW, &[]).replace("100000", "20000000"));
    eventually!(system.app.post("alice", &format!("/?members_of={CREW}")).body(content(3 * MIB)).status().await == 201);
    for size in [3 * MIB, 9 * MIB] {
        system.app.write("plan.pdf", content(size));
        let arguments = ["send", "plan.pdf", "--group", CREW, "--members", "sip:carol@a.example", "--wait", "1ms"];
        let mut send = client(system.app.backends.path(), "alice", &system.app.root, &arguments);
        let (code, told, errors) = run(send
            .env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", system.core.port))
            .env("MCDATA_PSI", "sip:mock@a.example"))
        .await;
        assert!(code == 0 && errors.contains("no report has come from sip:carol@a.example"), "{errors}");
        system.app.head("bob", told.trim().strip_prefix("sent ").unwrap()).expect(403).await;
    }
}

#[tokio::test]
async fn receive_tries_a_download_again_when_the_server_is_back() {
    let (mut app, core) = (TestApp::start().await, Core::start().await);
    let url = url_of(&app.upload_with("name=plan", b"hello").await).to_owned();
    app.kill();
    let (_bob, port) = handset(&app, &core, &["receive", "--answer", "accept", "--retry-for", "1ms"]).await;
    core.exchange(port, &offer_from_alice(&core, &url)).await;
    eventually!(reports(&core) == [1]);
    pause(0.5).await;
    app.start_again().await;
    eventually!(app.path("plan").exists());
}

#[tokio::test]
async fn receive_tries_a_download_again_when_a_gateway_has_found_its_route() {
    let setup = Setup::new().await;
    let (link, gateway) = (Proxy::to(setup.port).await, Mock::start(|_| answer(404, "", "no route")).await);
    let app = setup.with(&format!("public_url = 'http://127.0.0.1:{}'", link.port)).start().await;
    let (core, file) = (Core::start().await, app.upload_with("name=plan", b"hello").await);
    let server = format!("http://127.0.0.1:{}", link.port);
    let (_bob, port) = handset(&app, &core, &["receive", "--answer", "accept", "--server", &server]).await;
    link.lead_to(gateway.port);
    link.cut();
    link.restore();
    core.exchange(port, &offer_from_alice(&core, url_of(&file))).await;
    eventually!(gateway.seen().iter().any(|seen| seen.line().starts_with("GET")));
    link.lead_to(app.port);
    eventually!(app.path("plan").exists());
}

#[tokio::test]
async fn receive_leaves_a_silent_stream_when_the_request_for_its_file_comes() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    let (_bob, port) = handset(&app, &core, &["receive", "--answer", "accept"]).await;
    let node = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let sdp = format!(
        "v=0\r\nc=IN IP4 127.0.0.1\r\nm=message {0} TCP/MSRP *\r\na=sendonly\r\na=path:msrp://127.0.0.1:{0}/s;tcp\r\na=file-selector:size:5\r\n",
        node.local_addr().unwrap().port()
    );
    let xml = info(&(ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", "alice")));
    let parts = [
        ("Content-Type: application/sdp\r\n", sdp.as_bytes()),
        (INFO_PART, xml.as_bytes()),
        (SIGNALLING_PART, &request(1, &[TELL_ME])),
    ];
    let Seen { head, body } = Seen::parse(&core.compose("fd", &parts));
    let head = head.replace("MESSAGE", "INVITE").replace("Max-F", "Contact: <sip:fd@a.example>\r\nMax-F");
    core.send(port, &[head.as_bytes(), &body].concat()).await;
    let _silent = tokio::time::timeout(std::time::Duration::from_secs(30), node.accept()).await.unwrap().unwrap();

    let file = app.upload_with("name=plan", b"hello").await;
    eventually!(core.exchange(port, &offer_from_alice(&core, url_of(&file))).await.verdict() == "200");
    eventually!(std::fs::read(app.path("plan")).is_ok_and(|bytes| bytes == b"hello"));
}

#[tokio::test]
async fn send_stops_at_a_signal_while_it_reads_a_pipe() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    for way in [None, Some("--media-plane")] {
        let mut send = client(app.backends.path(), "alice", &app.root, &["send", "-", "--to", "sip:bob@a.example"]);
        send.args(way).env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", core.port));
        let mut send = Child(send.stdin(std::process::Stdio::piped()).spawn().unwrap());
        let mut pipe = send.0.stdin.take().unwrap();
        // More than a pipe holds, so the reading has begun.
        let writing = move || std::io::Write::write_all(&mut pipe, &content(2 * MIB)).map(|()| pipe);
        let _still_open = tokio::task::spawn_blocking(writing).await.unwrap().unwrap();
        send.signal(rustix::process::Signal::TERM);
        eventually!(send.0.try_wait().unwrap().is_some_and(|status| !status.success()));
    }
    app.backends.assert_empty().await;
}

#[tokio::test]
async fn receive_drops_a_request_with_two_payloads() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    let (_bob, port) = handset(&app, &core, &["receive", "--answer", "accept"]).await;
    let url = url_of(&app.upload(b"hello").await).to_owned();
    let xml = info(&(ONE_TO_ONE_FD.to_owned() + &uri_element("mcdata-calling-user-id", "alice")));
    let doubled = request(2, &[&file_url(&url), &file_url(&url)]);
    let doubled = core.compose("alice", &[(INFO_PART, xml.as_bytes()), (SIGNALLING_PART, &doubled)]);
    for offer in [doubled, offer_from_alice(&core, &url)] {
        assert_eq!(core.exchange(port, &offer).await.verdict(), "200");
    }
    eventually!(reports(&core).ends_with(&[3]));
    assert_eq!(reports(&core), [1, 3], "only the second was taken");
}

#[tokio::test]
async fn an_emergency_on_the_media_plane_has_a_false_alert_a_date_and_no_imminent_peril() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    app.write("plan.pdf", "x");
    let arguments = ["send", "plan.pdf", "--group", CREW, "--media-plane", "--emergency", "--imminent-peril"];
    let _bob = handset(&app, &core, &[&arguments[..], &["--server", &app.root]].concat()).await;
    let invite = core.first(&["INVITE sip:"]).await;
    let marks = ["emergency-ind", "alert-ind", "imminentperil-ind"].map(|name| invite.info(name));
    assert_eq!(marks, [Some("true".into()), Some("false".into()), None]);
    assert!(String::from_utf8_lossy(&invite.parts("application/sdp")[0]).contains("\r\na=file-date:creation:\""));
}

#[tokio::test]
async fn send_asks_for_more_time_when_its_stream_is_about_to_be_released() {
    let (app, core) = (TestApp::start().await, Core::start().await);
    app.write("plan.pdf", "x");
    core.let_ring(&["fd"]);
    let arguments = ["send", "plan.pdf", "--group", CREW, "--media-plane", "--extend", "--server", &app.root];
    let (_bob, port) = handset(&app, &core, &arguments).await;
    let invite = core.first(&["INVITE sip:"]).await;
    // It takes the connection, and never answers the file.
    let (_media, address) = crate::support::mock::silent().await;
    let media_port = address.rsplit(':').next().unwrap();
    let sdp = format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\nm=message {media_port} TCP/MSRP *\r\na=path:msrp://127.0.0.1:{media_port}/s;tcp\r\n"
    );
    let system = System { app, core: core.into(), sip_port: port };
    system.respond(&invite, 200, "fd", "", &sdp).await;
    system.core.first(&["ACK sip:"]).await;
    let fields = format!("Info-Package: g.3gpp.mcdata-com-release\r\n{SIGNALLING_PART}");
    let from = format!("{};tag=fd", invite.header("to").unwrap());
    let ends = [&*from, invite.header("from").unwrap(), invite.header("call-id").unwrap()];
    system.send_in_dialog(ends, "1 INFO", &fields, &[0x0a, 1]).await;
    assert_eq!(system.request_for("fd", "2 INFO").await.signalling(), [[0x0a, 2]]);
}

#[tokio::test]
async fn send_says_how_to_leave_an_emergency_that_the_server_has_refused() {
    let forbidden =
        crate::standard::profile("bob", "", "<allow-emergency-group-call>false</allow-emergency-group-call>");
    let system =
        System::of(Setup::new().await.file("policy/users/bob.xml", forbidden), "a", Core::start().await.into()).await;
    system.app.write("plan.pdf", "x");
    let mut send = client(
        system.app.backends.path(),
        "bob",
        &system.app.root,
        &["send", "plan.pdf", "--group", CREW, "--emergency"],
    );
    let errors = run(send.env("MCDATA_SIP_CORE", format!("127.0.0.1:{}", system.core.port))).await.2;
    assert!(errors.contains("run mcdata-cs cancel-emergency, and send it again"), "{errors}");
}

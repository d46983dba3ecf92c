//! The media plane against sipp, Kamailio's MSRP relay and tshark.

use std::fs;
use std::process::Command;

use super::cores::{Kamailio, behind, handset, sipp};
use crate::standard::{TRANSMITS, profile};
use crate::support::*;

#[tokio::test]
#[ignore = "needs sipp"]
async fn sipp_plays_an_invite_and_its_refusals_over_udp_and_tcp() {
    let (core, port) = (sip::Core::start().await, free_port());
    let sip = format!(
        "sip = {{ listen = '127.0.0.1:{port}', psi = 'sip:fd@a.example', next_hop = '127.0.0.1:{}', media.listen = '127.0.0.1:0' }}",
        core.port
    );
    let app = Setup::new().await.with_policy().with(&sip).start().await;
    let offer = |size: usize| {
        format!(
            "v=0\r\nm=message 7394 TCP/MSRP *\r\na=sendonly\r\na=path:msrp://ue.a.example:7394/k3j9;tcp\r\na=file-selector:size:{size}\r\n"
        )
    };
    let scenario: Vec<&str> = include_str!("../../outside/fd_invite.xml")
        .split("<!-- refused -->")
        .flat_map(|part| part.split("<!-- accepted -->"))
        .collect();
    for (n, transport) in [(1, "u1"), (2, "t1")] {
        for (params, sdp, status, warning) in [
            (ONE_TO_ONE_FD.into(), offer(5).replace("a=path", "a=road"), "488", "no msrp: URI"),
            (ONE_TO_ONE_FD.into(), offer(3 * MIB), "403", "220 user not authorised"),
            (group_fd(ENGINE_7), offer(MIB), "403", "219 user not authorised"),
            (group_fd("nobody"), offer(5), "404", "113 group document"),
            (ONE_TO_ONE_FD.into(), offer(5), "200", "232 communication is stored"),
        ] {
            let (request, list) = (
                [&[0x02, 0, 0x6b, 0x49, 0xd2, 0][..], &[n; 32], &[0xa1]].concat(),
                "<resource-lists><entry uri=\"sip:bob@a.example\"/></resource-lists>",
            );
            let (xml, signalling) = (info(&params), format!("Content-Type: {}\r\n", sip::SIGNALLING));
            app.write(
                "body.bin",
                multipart(&[
                    ("Content-Type: application/sdp\r\n", sdp.as_bytes()),
                    (INFO_PART, xml.as_bytes()),
                    ("", list.as_bytes()),
                    (&signalling, &request),
                ]),
            );
            let ending = if status == "200" { scenario[2].into() } else { format!("{}</scenario>", scenario[1]) };
            succeed(&mut sipp(
                &app,
                &(scenario[0].replace("STATUS", status).replace("WARNING", warning) + &ending),
                transport,
                free_port(),
                port,
            ))
            .await;
        }
    }
    app.backends.assert_empty().await;
}

/// Streams a file from `send` to `receive`, and checks that it came by MSRP.
async fn stream(app: &TestApp, core: u16, size: usize) {
    app.write("plan.pdf", content(size));
    app.write("inbox/.mcdata-stream-0.part", "x");
    let mut receive = handset(app, core, "bob", "receive --dir inbox --answer accept --count 1 --json");
    let mut bob = Child(receive.stdout(fs::File::create(app.path("screen")).unwrap()).spawn().unwrap());
    let screen = || fs::read_to_string(app.path("screen")).unwrap();
    eventually!(screen().contains("registered"));
    let told = succeed(&mut handset(
        app,
        core,
        "alice",
        "send plan.pdf --to sip:bob@a.example --media-plane --expect 1 --ttl 90s",
    ))
    .await;
    assert!(told.ends_with("sip:bob@a.example accepted\nsip:bob@a.example completed\n"), "{told}");
    assert!(
        fs::read(app.path("inbox/plan.pdf")).unwrap() == content(size) && !screen().contains("http"),
        "{}",
        screen()
    );
    assert!(
        (30.0..92.0)
            .contains(&seconds_until(&app.get("alice", "/v1/files").expect_json(200).await["files"][0]["expires_at"]))
    );
    assert_eq!(fs::read_dir(app.path("inbox")).unwrap().count(), 1, "the part of a run that was killed has gone");
    eventually!(bob.0.try_wait().unwrap().is_some_and(|status| status.success()));
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn both_legs_pass_through_kamailios_msrp_relay() {
    let (core, controller, relay) = (free_port(), free_port(), free_port());
    let app = Setup::new().await.with(&behind(core, controller)).with("sip.media.listen = '127.0.0.2:0'").start().await;
    let _relay = Kamailio::with(
        &app,
        "relay",
        &include_str!("../../outside/msrp_relay.cfg").replace("RELAY", &relay.to_string()),
        relay,
    )
    .await;
    let through_it = format!(
        r"if (is_method('INVITE') && has_body()) subst_body('#a=path:#a=path:msrp://127.0.0.1:{relay}/r;tcp #');"
    );
    let config = fs::read_to_string("examples/signalling/kamailio.cfg")
        .unwrap()
        .replace("15060", &core.to_string())
        .replace("15062", &controller.to_string());
    let config = config.replace("record_route();", &format!("{{ record_route(); {through_it} }}"))
        + &format!("reply_route {{ {through_it} return 1; }}\n");
    let _core = Kamailio::with(&app, "core", &config, core).await;
    stream(&app, core, 300_000).await;
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn the_clients_say_that_an_alert_was_refused_and_why_a_stream_was_cut() {
    let (core, controller) = (free_port(), free_port());
    let in_a_second = "<Common><TxRxControl><MaxTime1To1>PT1S</MaxTime1To1></TxRxControl></Common>";
    let no_alert = format!("{TRANSMITS}<allow-activate-emergency-alert>false</allow-activate-emergency-alert>");
    let app = Setup::new()
        .await
        .with(&behind(core, controller))
        .with("sip.media.listen = '127.0.0.2:0'\npolicy.dir = 'policy'\nlimits.ingress_rate = '200KiB'")
        .file("policy/users/alice.xml", profile("alice", "", &no_alert))
        .file("policy/users/carol.xml", profile("carol", in_a_second, TRANSMITS))
        .file("short", "x")
        .file("long", content(5 * MIB))
        .start()
        .await;
    let _core = Kamailio::start(&app, core, controller).await;
    let mut receive = handset(&app, core, "bob", "receive --dir inbox --answer accept --json");
    let _bob = Child(receive.stdout(fs::File::create(app.path("screen")).unwrap()).spawn().unwrap());
    let screen = || fs::read_to_string(app.path("screen")).unwrap();
    eventually!(screen().contains("registered"));

    let told =
        succeed(&mut handset(&app, core, "alice", "send short --to sip:bob@a.example --media-plane --alert")).await;
    assert!(told.contains("(user not authorised to raise this alert"), "{told}");
    let errors = run(&mut handset(&app, core, "carol", "send long --to sip:bob@a.example --media-plane")).await.2;
    assert!(errors.contains("time limit"), "{errors}");
    eventually!(screen().contains("\"cut\""));
    assert!(screen().contains("the sender's file did not arrive"), "{}", screen());
}

#[tokio::test]
#[ignore = "needs Kamailio, and tshark with the right to capture"]
async fn tshark_finds_nothing_malformed_in_a_session() {
    let (core, controller, media) = (free_port(), free_port(), free_port());
    let app = Setup::new()
        .await
        .with(&behind(core, controller))
        .with(&format!("sip.media.listen = '127.0.0.2:{media}'"))
        .start()
        .await;
    let _core = Kamailio::start(&app, core, controller).await;
    let mut capture = Command::new("dumpcap");
    capture.args(["-q", "-i", "lo", "-w", "-", "-f", &format!("port {core} or port {controller} or port {media}")]);
    let capture = Child(
        capture
            .stdout(fs::File::create(app.path("capture")).unwrap())
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually!(app.path("capture").metadata().unwrap().len() > 0);
    stream(&app, core, 3000).await;

    let frames = async || {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-Y", "sip or msrp", "-T", "fields", "-r"]).arg(app.path("capture"));
        tshark.args(
            ["sip.Method", "msrp.method", "msrp.status.code", "msrp.cnt.flg", "_ws.malformed", "_ws.expert.message"]
                .iter()
                .flat_map(|field| ["-e", field]),
        );
        let ports = [
            ("udp", core, "sip"),
            ("tcp", core, "sip"),
            ("udp", controller, "sip"),
            ("tcp", controller, "sip"),
            ("tcp", media, "msrp"),
        ];
        run(tshark.args(
            ports.iter().flat_map(|(layer, port, protocol)| ["-d".into(), format!("{layer}.port=={port},{protocol}")]),
        ))
        .await
        .1
    };
    let mut read;
    eventually!({
        read = frames().await;
        read.matches("BYE").count() >= 4
    });
    drop(capture);
    assert!(
        read.matches("SEND").count() >= 4 && read.contains("\t200") && !read.to_lowercase().contains("malformed"),
        "{read}"
    );
}

//! The controlling function. Messages are built by hand from the tables of TS 24.282, not by the server's own encoder.

mod bodies;
mod cores;
mod custody;
mod deposit;
mod endings;
mod fan_out;
mod federated;
mod groups;
mod handset;
mod identity;
mod lists;
mod media;
mod participating;
mod refusals;
mod release;
mod resilience;

use crate::support::mock::Seen;
use crate::support::sip::{Core, SIGNALLING};
use crate::support::*;

const GROUP: &str = include_str!("../../fixtures/policy/groups/engine-7.xml");
const CREW: &str = "sip:crew@a.example";
const SIGNALLING_PART: &str = "Content-Type: application/vnd.3gpp.mcdata-signalling\r\n";
const LIST_PART: &str = "Content-Type: application/resource-lists+xml\r\n";
const REQUEST: u8 = 0x02;
const REPORT: u8 = 0x06;
const NOTICE: u8 = 0x09;
const TERMINATION: u8 = 0x0d;
/// In 2023, so the senders' clocks are far from ours.
const DATE: [u8; 5] = [0, 0x65, 0x49, 0xd2, 0];
/// The element that asks to hear of completed downloads.
const TELL_ME: &[u8] = &[0x91];

/// The conversation and message IDs of the request numbered `n`.
fn ids(n: u8) -> Vec<u8> {
    [[0xc0; 16], [n; 16]].concat()
}

fn distribution_path(n: u8) -> String {
    format!("/v1/distributions/{}/{}", hex::encode([0xc0; 16]), hex::encode([n; 16]))
}

fn long_ie(identifier: u8, value: &[u8]) -> Vec<u8> {
    [&[identifier][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

fn file_url(url: &str) -> Vec<u8> {
    long_ie(0x78, &[&[4], url.as_bytes()].concat())
}

fn request(n: u8, elements: &[&[u8]]) -> Vec<u8> {
    [&[REQUEST][..], &DATE, &ids(n), &elements.concat()].concat()
}

fn report(n: u8, disposition: u8) -> Vec<u8> {
    [&[REPORT, disposition][..], &DATE, &ids(n)].concat()
}

fn termination(n: u8, kind: u8, url: &str) -> Vec<u8> {
    [&[TERMINATION][..], &ids(n), &[kind], &file_url(url)].concat()
}

/// Metadata that asks for so long after `DATE`.
fn available_for(seconds: u64) -> Vec<u8> {
    let date = DATE.iter().fold(0, |date, octet| date << 8 | u64::from(*octet));
    let until = std::time::UNIX_EPOCH + std::time::Duration::from_secs(date + seconds);
    long_ie(0x79, format!("name:\"a\" size:1;file-availability:{}", httpdate::fmt_http_date(until)).as_bytes())
}

fn list(users: &[&str]) -> String {
    let entries: String = users.iter().map(|user| format!("<entry uri=\"{}\"/>", id(user))).collect();
    format!("<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>")
}

/// A group document like the sample's, whose third member is `members` in place of dana.
fn group_document(group: &str, members: &[&str]) -> String {
    let entries: String = members.iter().map(|member| format!("<entry uri=\"{}\"/>", id(member))).collect();
    GROUP.replace(ENGINE_7, group).replace("<entry uri=\"sip:dana@b.example\"/>", &entries)
}

struct System {
    app: TestApp,
    core: std::sync::Arc<Core>,
    sip_port: u16,
}

impl System {
    /// With the sample policy, and a crew of alice, bob, carol and dave.
    async fn start(settings: &str) -> Self {
        Self::of(Setup::new().await.capped().with(settings), "a", Core::start().await.into()).await
    }

    async fn of(setup: Setup, domain: &str, core: std::sync::Arc<Core>) -> Self {
        let (sip_port, psi) = (free_port(), format!("sip:fd@{domain}.example"));
        core.route(&psi, sip_port);
        let sip =
            format!("sip = {{ listen = '127.0.0.1:{sip_port}', psi = '{psi}', next_hop = '127.0.0.1:{}' }}", core.port);
        let setup = if domain == "a" {
            setup.with_policy().file("policy/groups/crew.xml", group_document(CREW, &["carol", "dave"]))
        } else {
            setup
        };
        Self { app: setup.with(&sip).start().await, core, sip_port }
    }

    async fn upload(&self, size: usize) -> String {
        url_of(&self.app.upload(&content(size)).await).into()
    }

    fn compose(&self, from: &str, params: &str, targets: Option<&[&str]>, message: &[u8]) -> Vec<u8> {
        let (xml, targets) = (info(params), targets.map(list));
        let mut parts = vec![(SIGNALLING_PART, message), (INFO_PART, xml.as_bytes())];
        parts.extend(targets.as_ref().map(|targets| (LIST_PART, targets.as_bytes())));
        self.core.compose(from, &parts)
    }

    async fn exchange(&self, request: &[u8]) -> Seen {
        self.core.exchange(self.sip_port, request).await
    }

    /// Returns the status and the warning's text.
    async fn send(&self, from: &str, params: &str, targets: Option<&[&str]>, message: &[u8]) -> String {
        self.exchange(&self.compose(from, params, targets, message)).await.verdict()
    }

    async fn to_user(&self, from: &str, to: &str, message: &[u8]) -> String {
        self.send(from, ONE_TO_ONE_FD, Some(&[to]), message).await
    }

    async fn to_group(&self, from: &str, group: &str, message: &[u8]) -> String {
        self.send(from, &group_fd(group), None, message).await
    }

    async fn report(&self, from: &str, sender: &str, n: u8, disposition: u8) {
        assert_eq!(self.send(from, "", Some(&[sender]), &report(n, disposition)).await, "202");
    }

    async fn record(&self, n: u8) -> Value {
        self.app.get("server", &distribution_path(n)).expect_json(200).await
    }

    async fn put_users(&self, path: &str, users: &[&str]) {
        let users: Vec<_> = users.iter().map(|user| id(user)).collect();
        self.app.request(Method::PUT, "server", path).json(&json!({ "users": users })).expect(204).await;
    }

    /// Waits until nothing is left to send, and returns who got messages of one type about request `n`.
    async fn got(&self, message_type: u8, n: u8) -> Vec<String> {
        eventually!(self.app.backends.count("tasks WHERE lane LIKE 'sip%'").await == 0);
        let is_it = |message: &Vec<u8>| message[0] == message_type && memchr::memmem::find(message, &ids(n)).is_some();
        let about_it = self.core.all().into_iter().filter(|request| request.parts(SIGNALLING).iter().any(is_it));
        let mut names: Vec<String> =
            about_it.map(|request| request.second_word().replace("sip:", "").replace("@a.example", "")).collect();
        names.sort();
        names
    }
}

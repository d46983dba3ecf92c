//! Policy documents as an operator's own servers write them, with everything that their schemas allow.

mod groups;
mod profiles;
mod xcap;

use crate::support::*;

pub const SERVICE: &str = include_str!("../../fixtures/standard/service-config.xml");
pub const LADDER_1: &str = include_str!("../../fixtures/standard/groups/ladder-1.xml");
pub const INCIDENT_9: &str = include_str!("../../fixtures/standard/groups/incident-9.xml");
const ALICE: &str = include_str!("../../fixtures/standard/users/alice-0.xml");
const ALICES_SPARE: &str = include_str!("../../fixtures/standard/users/alice-1.xml");
const BOB: &str = include_str!("../../fixtures/standard/users/bob-3.xml");
const ENGINE: &str = include_str!("../../fixtures/policy/groups/engine-7.xml");

pub fn with_the_fullest_documents(setup: Setup) -> Setup {
    setup
        .with("policy.dir = 'policy'")
        .file("policy/service-config.xml", SERVICE)
        .file("policy/groups/ladder-1.xml", LADDER_1)
        .file("policy/groups/incident-9.xml", INCIDENT_9)
        .file("policy/groups/engine-7.xml", ENGINE)
        .file("policy/users/alice-0.xml", ALICE)
        .file("policy/users/alice-1.xml", ALICES_SPARE)
        .file("policy/users/bob-3.xml", BOB)
}

/// A profile with `inside` at its top level, and one rule with these `actions`.
pub fn profile(who: &str, inside: &str, actions: &str) -> String {
    format!(
        "<mcdata-user-profile xmlns='urn:3gpp:ns:mcdata:user-profile:1.0' xmlns:cp='urn:ietf:params:xml:ns:common-policy'
           xmlns:v='urn:example:vendor' XUI-URI='{}' user-profile-index='0'>{inside}
           <cp:ruleset><cp:rule id='r'><cp:actions>{actions}</cp:actions></cp:rule></cp:ruleset></mcdata-user-profile>",
        id(who)
    )
}

pub const TRANSMITS: &str = "<allow-transmit-data>true</allow-transmit-data>";

async fn check(setup: &Setup) -> String {
    succeed(&mut setup.command(&["check"])).await
}

/// The content server's main job, for one picture sent one-to-one and to a group.
async fn share_a_picture(app: &TestApp) {
    let picture = include_bytes!("../../../docs/console.png");
    for (params, strangers) in [(ONE_TO_ONE_FD.to_owned(), 200), (group_fd("ladder-1"), 403)] {
        let xml = info(&(params + &uri_element("mcdata-calling-user-id", "alice")));
        let file = app.post_mixed("alice", &[(INFO_PART, xml.as_bytes()), (FILE_PART, picture)]).expect_json(201).await;
        let url = url_of(&file);
        let range = async |range| app.get("bob", url).header("range", range).expect_bytes(206).await;
        assert!([range("bytes=0-4999").await, range("bytes=5000-").await].concat() == picture);
        app.get("sam", url).expect(strangers).await;
        app.head("server", url).expect(200).await;
        app.delete("alice", url).expect(204).await;
        app.head("server", url).expect(404).await;
    }
}

#[tokio::test]
async fn with_the_fullest_documents_a_picture_is_shared_and_nothing_is_warned_of() {
    let setup = with_the_fullest_documents(Setup::new().await);
    let report = check(&setup).await;
    assert!(report.contains("groups: 3, user profiles: 2") && !report.contains("warning: policy"), "{report}");
    let app = setup.start().await;
    share_a_picture(&app).await;
    assert_eq!(app.metric("policy_warnings").await, 0.0);
}

#[tokio::test]
async fn check_notes_once_each_standard_element_that_does_less_than_it_says() {
    let setup = with_the_fullest_documents(Setup::new().await)
        .file("policy/service-config.xml", SERVICE.replace("integrity-protection>false", "integrity-protection>true"))
        .file("policy/groups/ladder-1.xml", LADDER_1.replace("mcdata-protect-media>false", "mcdata-protect-media>1"));
    let report = check(&setup).await;
    for (file, element) in [
        ("service-config.xml", "integrity-protection"),
        ("groups/ladder-1.xml", "mcdata-protect-media"),
        ("groups/ladder-1.xml", "mcdata-max-time-in-single-request"),
        ("users/alice-0.xml", "MaxTime1To1"),
        ("users/alice-0.xml", "MCDataContentServerURI"),
    ] {
        let notes: Vec<_> = report.lines().filter(|line| line.contains(&format!("<{element}>"))).collect();
        assert_eq!(notes.len(), 1, "{element} in {report}");
        assert!(notes[0].starts_with(&format!("note: policy/{file}: line ")), "{report}");
        assert!(notes[0].contains("no effect"), "{report}");
    }
    assert!(!report.contains("confidentiality-protection"), "a switch that is off is obeyed: {report}");
}

//! User profiles.

use super::*;
use crate::policy::verdict;

const BARRED: &str = "<allow-transmit-data>false</allow-transmit-data>";
const DISABLED: &str = "<Status>false</Status>";
const PRE_SELECTED: &str = "<Pre-selected-indication/>";

async fn with_profiles(profiles: &[String]) -> Setup {
    let setup = Setup::new().await.with("policy.dir = 'policy'");
    profiles.iter().enumerate().fold(setup, |setup, (n, text)| setup.file(&format!("policy/users/{n}.xml"), text))
}

fn max_data(megabytes: &str) -> String {
    format!("<Common><TxRxControl><MaxData1To1>{megabytes}</MaxData1To1></TxRxControl></Common>")
}

#[tokio::test]
async fn the_one_to_one_limit_is_in_megabytes_and_one_that_looks_like_bytes_is_warned_of() {
    let setup = with_profiles(&[
        profile("alice", &max_data("+01"), TRANSMITS),
        profile("bob", &max_data("5000000"), TRANSMITS),
        profile("carol", &max_data(&"9".repeat(30)), TRANSMITS),
    ])
    .await;
    let report = check(&setup).await;
    assert!(report.contains("warning: policy/users/1.xml: line 2: <MaxData1To1> allows 5000000 megabytes"), "{report}");
    assert!(!report.contains("0.xml"), "{report}");
    let app = setup.start().await;
    for (who, size, status) in [
        ("alice", 1_000_000, 201),
        ("alice", 1_000_001, 413),
        ("sips:alice@a.example", 1_000_001, 413),
        ("carol", 1_000_001, 201),
    ] {
        assert_eq!(verdict(&app, who, None, size).await, status, "{who}, {size} bytes");
    }
}

#[tokio::test]
async fn the_pre_selected_profile_holds_and_a_user_is_stopped_only_when_none_is_enabled() {
    let users = [
        ("spare", [("", TRANSMITS), (DISABLED, BARRED)], 200, 201),
        ("chosen", [("", BARRED), (PRE_SELECTED, TRANSMITS)], 200, 201),
        ("muted", [(PRE_SELECTED, BARRED), ("", TRANSMITS)], 200, 403),
        ("unsure", [("", TRANSMITS), ("", BARRED)], 200, 403),
        ("fallback", [("<Status>0</Status><Pre-selected-indication/>", BARRED), ("", TRANSMITS)], 200, 201),
        ("gone", [(DISABLED, TRANSMITS), (DISABLED, TRANSMITS)], 403, 403),
    ];
    let profiles = users.map(|(who, profiles, ..)| profiles.map(|(inside, actions)| profile(who, inside, actions)));
    let app = with_profiles(profiles.as_flattened()).await.start().await;
    for (who, _, lists, uploads) in users {
        assert_eq!(app.get(who, "/v1/files").status().await, lists, "{who}");
        assert_eq!(verdict(&app, who, None, 1).await, uploads, "{who}");
    }
}

#[tokio::test]
async fn a_profile_binds_to_its_user_in_the_schemas_form_and_the_proses() {
    let named = |who: &str| format!("<uri-entry>{}</uri-entry><display-name>Captain</display-name>", id(who));
    let owned =
        |inside: String| profile("xui", &format!("<Common><MCDataUserID>{inside}</MCDataUserID></Common>"), BARRED);
    let profiles = [owned(named("alice")), owned(format!("<entry index='0'>{}</entry>", named("bob")))];
    let app = with_profiles(&profiles).await.start().await;
    for who in ["alice", "bob"] {
        assert_eq!(verdict(&app, who, None, 1).await, 403, "{who}");
    }
}

#[tokio::test]
async fn neither_a_foreign_element_nor_somebody_elses_rule_grants_or_takes_a_right() {
    let only_for = |who: &str| {
        format!("<cp:conditions><cp:identity><cp:one id='{}'/></cp:identity></cp:conditions><cp:actions>", id(who))
    };
    let setup = with_profiles(&[
        profile("alice", "<v:Status>on duty</v:Status><v:extra><MaxData1To1>none</MaxData1To1></v:extra>", TRANSMITS),
        profile("bob", "", "<v:allow-transmit-data>true</v:allow-transmit-data>"),
        profile("carol", "", TRANSMITS).replace("<cp:actions>", &only_for("carol")),
        profile("dave", "", TRANSMITS).replace("<cp:actions>", &only_for("carol")),
    ])
    .await;
    let report = check(&setup).await;
    assert!(!report.contains("warning: policy"), "{report}");
    let app = setup.start().await;
    for (who, status) in [("alice", 201), ("bob", 403), ("carol", 201), ("dave", 403)] {
        assert_eq!(verdict(&app, who, None, 1).await, status, "{who}");
    }
}

#[tokio::test]
async fn a_rule_may_name_its_user_by_the_xui_and_nothing_outside_the_rules_outweighs_it() {
    let for_xui =
        "<cp:conditions><cp:identity><cp:one id='sip:xui@a.example'/></cp:identity></cp:conditions><cp:actions>";
    let as_alice = "<Common><MCDataUserID><uri-entry>sip:alice@a.example</uri-entry></MCDataUserID></Common>";
    let profiles = [
        profile("xui", as_alice, TRANSMITS).replace("<cp:actions>", for_xui),
        profile("bob", &format!("<OffNetwork><anyExt>{TRANSMITS}</anyExt></OffNetwork>"), BARRED),
    ];
    let app = with_profiles(&profiles).await.start().await;
    for (who, status) in [("alice", 201), ("bob", 403)] {
        assert_eq!(verdict(&app, who, None, 1).await, status, "{who}");
    }
}

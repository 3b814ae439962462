//! Against slapd.

use serde_json::json;

use super::servers::{BASE, Directory, group, person};
use super::{Held, STAFF, claim, gateway, start, try_password};
use crate::factors::{Phone, asked};
use crate::kerberos::realm::Realm;
use crate::support::{Backend, EVERYONE, Gateway, LOCAL, PASSWORD, free_port, sleep};

const ADA: &str = "uid=ada,dc=example,dc=test";

#[tokio::test]
async fn every_spelling_is_one_user_with_one_lockout_and_a_name_stays_text() {
    let directory = Directory::openldap().await;
    directory.apply(&["a*", "b(x)", "c\\d"].map(person).concat()).await;
    let (gateway, _backend) = start(&directory, "limits.login_attempts = 5", EVERYONE).await;
    let spellings = ["ADA", "CORP\\ada", "ada@example.test", "Ada.x@mail.test", "ａｄａ"];
    let id = claim(&gateway, "ada", "x-forwarded-user").await;
    assert_eq!((&id[..4], id.len()), ("dir:", 40));
    for name in spellings {
        assert_eq!(claim(&gateway, name, "x-forwarded-user").await, id, "{name}");
    }
    for name in ["a*", "b(x)", "c\\d"] {
        assert_eq!(claim(&gateway, name, "x-forwarded-preferred-username").await, name);
    }
    for name in [
        "*",
        "ad*",
        "ada)(uid=*",
        "*)(|(uid=ada",
        "ada\0",
        "\\61da",
        "ada\\",
        "*@mail.test",
        "ada@other.test",
        "{username}",
    ] {
        try_password(&gateway, name, PASSWORD).await.expect_problem(401, "auth_invalid");
    }
    // This server takes an empty password for an anonymous bind.
    try_password(&gateway, "a*", "").await.expect(401);
    for name in spellings {
        try_password(&gateway, name, "wrong").await.expect(401);
    }
    try_password(&gateway, "ada", PASSWORD).await.expect(429);
}

#[tokio::test]
async fn a_renamed_user_stays_with_their_factor_and_a_reused_name_is_someone_else() {
    let directory = Directory::openldap().await;
    let (gateway, _backend) = start(&directory, "", EVERYONE).await;
    let (held, id) = (Held::by(&gateway, "ada").await, claim(&gateway, "ada", "x-forwarded-user").await);
    held.browser.post("/_auth/session/step-up").json(&json!({ "password": PASSWORD })).await.expect(204);
    Phone::enrol_in(&held.browser).await;
    directory
        .apply(&format!("dn: {ADA}\nchangetype: modrdn\nnewrdn: uid=lovelace\ndeleteoldrdn: 1\n\n{}", person("ada")))
        .await;
    assert_eq!(held.statuses().await, [200, 200]);
    let seen = held.browser.get("/").await.echo();
    assert_eq!(
        [seen.header("x-forwarded-user"), seen.header("x-forwarded-preferred-username")],
        [Some(&*id), Some("lovelace")]
    );
    try_password(&gateway, "lovelace", PASSWORD).await.expect_problem(401, "second_factor_required");
    assert_ne!(claim(&gateway, "ada", "x-forwarded-user").await, id);
}

#[tokio::test]
async fn groups_come_by_search_or_member_of_nested_and_past_a_page_and_rules_take_a_name_or_a_dn() {
    let (directory, backend) = (Directory::openldap().await, Backend::start().await);
    let many: String = (0..400).map(|number| group(&format!("g{number}"), ADA)).collect();
    let posing = group(&format!("cn=root,ou=groups,{BASE}"), ADA);
    let circle =
        format!("dn: cn=staff,ou=groups,{BASE}\nchangetype: modify\nadd: member\nmember: cn=all,ou=groups,{BASE}\n\n");
    directory.apply(&[many, posing, circle, group("R&D, Paris", &format!("cn=all,ou=groups,{BASE}"))].concat()).await;
    let rules = format!(
        "admit = {{ groups = ['CN=Staff, OU=Groups, {BASE}'] }}\nroles = {{ ops = ['all'], last = ['g399'], admin = ['cn=root,ou=groups,{BASE}'] }}\n"
    );
    for (keys, count, roles) in [
        ("", 403, "last,ops,user"),
        ("group_filter = ''", 403, "last,ops,user"),
        ("group_filter = '(member={dn})'", 403, "last,ops,user"),
        ("nested_groups = false", 401, "last,user"),
    ] {
        let gateway = gateway(
            "roles = { ops = [], last = [] }",
            &(directory.config(&[&directory.urls[0]]) + &rules + keys),
            &backend,
        )
        .await;
        let seen = gateway.signed_in("ada").await.get("/").await.echo();
        let groups = seen.header("x-forwarded-groups").unwrap();
        assert_eq!((groups.split(',').count(), seen.header("x-forwarded-roles")), (count, Some(roles)), "{keys}");
        assert_eq!(groups.contains("R&D%2C Paris"), count == 403);
    }
}

#[tokio::test]
async fn a_user_who_is_locked_expired_out_of_the_group_or_deleted_loses_session_and_token() {
    let directory = Directory::openldap().await;
    let (gateway, _backend) = start(&directory, "", STAFF).await;
    let staff = format!("cn=staff,ou=groups,{BASE}");
    for (dn, attribute, value, before) in [
        (ADA, "pwdAccountLockedTime", "000001010000Z", ""),
        (ADA, "shadowExpire", "1", ""),
        (&staff, "member", BASE, ADA),
    ] {
        let held = Held::by(&gateway, "ada").await;
        directory.set(dn, attribute, value).await;
        assert!(held.are_refused().await, "{attribute}");
        assert_ne!(try_password(&gateway, "ada", PASSWORD).await.status, 200, "{attribute}");
        directory.set(dn, attribute, before).await;
        held.browser.get("/").await.expect(401);
    }
    let held = Held::by(&gateway, "ada").await;
    directory.apply(&format!("dn: {ADA}\nchangetype: delete\n")).await;
    assert!(held.are_refused().await);
}

#[tokio::test]
async fn a_server_that_is_down_or_silent_is_passed_over_and_with_none_left_nobody_is_signed_out() {
    let (directory, backend) = (Directory::openldap().await, Backend::start().await);
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dead = [format!("ldap://127.0.0.1:{}", free_port()), format!("ldaps://{}", silent.local_addr().unwrap())];
    let gateway = gateway(
        "limits.provider_timeout = '3s'",
        &(directory.config(&[&dead[0], &dead[1], &directory.urls[0]]) + STAFF),
        &backend,
    )
    .await;
    let held = Held::by(&gateway, "ada").await;
    directory.signal("STOP");
    assert_eq!(held.statuses().await, [503, 503]);
    try_password(&gateway, "ada", PASSWORD).await.expect_problem(503, "provider_unavailable");
    directory.signal("CONT");
    assert_eq!(held.statuses().await, [200, 200]);
}

#[tokio::test]
async fn check_binds_looks_a_user_up_and_says_what_is_wrong() {
    let directory = Directory::openldap().await;
    let good = directory.config(&[&directory.urls[0]]) + STAFF + "roles = { admin = ['all'] }\n";
    let without_ca = good.lines().filter(|line| !line.starts_with("ca =")).collect::<Vec<_>>().join("\n");
    for (config, user, code, words) in [
        (good.clone(), "ada", 0, "ada has the groups [all, staff] and the roles [admin, user]"),
        (without_ca.clone(), "ada", 0, "takes the bind"),
        (without_ca + "\ntls = true", "ada", 1, "certificate"),
        (good.clone(), "doorward", 1, "does not admit"),
        (good.clone(), "nobody", 1, "not in the directory"),
        (good.replace(PASSWORD, "wrong"), "ada", 1, "`bind_password`"),
        (good.replace("base_dn = '", "base_dn = 'ou=none,"), "ada", 1, "ou=none"),
        (good.replace(PASSWORD, ""), "ada", 2, "bind_"),
        (good.replace("ldap://", "https://"), "ada", 2, "ldaps://"),
        (good.clone() + "user_filter = '(uid=%s)'", "ada", 2, "{username}"),
        (good.clone() + "user_filter = '(uid:caseExactMatch:={username})'", "ada", 2, "plain `=`"),
    ] {
        Gateway::new(&config).run(&["check", "--online", "--user", user]).await.expect(code, words);
    }
}

#[tokio::test]
async fn kerberos_users_take_their_groups_from_the_directory_and_lose_them_there() {
    let (directory, realm, backend) = (Directory::openldap().await, Realm::start().await, Backend::start().await);
    directory.apply(&(person("ana") + &group("ops", &format!("uid=ana,{BASE}")))).await;
    let rest = format!(
        "groups_from = 'dir'\nadmit = {{ groups = ['ops', 'bob'] }}\n{}sign_in = false\n{}",
        directory.config(&[&directory.urls[1]]),
        backend.upstream()
    );
    let gateway = realm.gateway(realm.port, "session.token_lifetime = '2s'", &rest).started().await;
    realm.kinit("ana").await;
    let by_ticket = gateway.client();
    by_ticket.visit("/_auth/login").header("authorization", realm.negotiate().await).await.expect(303);
    let seen = by_ticket.get("/").await.echo();
    assert_eq!(
        [seen.header("x-forwarded-user"), seen.header("x-forwarded-groups")],
        [Some("corp:ana@EXAMPLE.TEST"), Some("ops")]
    );
    try_password(&gateway, "bob", PASSWORD).await.expect(403);
    try_password(&gateway, "ada", PASSWORD).await.expect(401);

    let held = Held::by(&gateway, "ana").await;
    directory.set(&format!("cn=ops,ou=groups,{BASE}"), "member", BASE).await;
    sleep(2.1).await;
    assert!(matches!(by_ticket.get("/").await.status, 401 | 403));
    assert!(held.are_refused().await);
}

#[tokio::test]
async fn a_persons_entry_is_no_group_and_a_list_of_groups_that_is_cut_off_is_refused() {
    let directory = Directory::openldap().await;
    let posing = |name: &str| {
        format!(
            "dn: uid={name},{BASE}\nchangetype: modify\nadd: objectClass\nobjectClass: extensibleObject\n-\n\
                 add: memberUid\nmemberUid: ada\n-\nadd: cn\ncn: platform\n\n"
        )
    };
    directory.apply(&[person("eve"), posing("ada"), posing("eve")].concat()).await;
    let (gateway, _backend) = start(&directory, "", EVERYONE).await;
    assert_eq!(claim(&gateway, "ada", "x-forwarded-groups").await, "all,staff");

    let posix =
        |n| format!("dn: cn=p{n},ou=groups,{BASE}\nobjectClass: posixGroup\ngidNumber: {n}\nmemberUid: ada\n\n");
    directory.apply(&(0..30).map(posix).collect::<String>()).await;
    assert_eq!(claim(&gateway, "ada", "x-forwarded-groups").await.split(',').count(), 32);
    directory.apply(&person("limited")).await;
    let config = (directory.config(&[&directory.urls[1]]) + EVERYONE).replace("uid=doorward", "uid=limited");
    Gateway::new(&config).run(&["check", "--online", "--user", "ada"]).await.expect(1, "size limit");
}

#[tokio::test]
async fn a_user_who_is_locked_while_asked_for_their_code_gets_no_access() {
    let directory = Directory::openldap().await;
    let (gateway, _backend) = start(&directory, "", EVERYONE).await;
    let (mut phone, browser) = (Phone::enrol(&gateway, "ada").await, gateway.client());
    let url =
        asked(&browser, browser.post("/_auth/login").form(&[("username", "ada"), ("password", PASSWORD)]).await).await;
    directory.set(ADA, "pwdAccountLockedTime", "000001010000Z").await;
    sleep(2.1).await;
    browser.post(&url).form(&[("code", &phone.recovery_code())]).await;
    browser.get("/").await.expect(401);
}

#[tokio::test]
async fn a_helpdesk_cannot_manage_a_user_whom_the_directory_has_since_made_an_admin() {
    let directory = Directory::openldap().await;
    let rules = format!("{EVERYONE}user_claim = 'preferred_username'\nroles = {{ admin = ['root'] }}\n{LOCAL}");
    let (gateway, _backend) = start(&directory, "roles.helpdesk = ['admin:users']", &rules).await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let form = |password| {
        gateway.post("/_auth/login").form(&[("provider", "dir"), ("username", "ada"), ("password", password)])
    };
    form(PASSWORD).await.expect(303);
    let desk = gateway.signed_in("desk").await;
    desk.delete("/_auth/users/dir:ada/factors").await.expect(204);
    directory.apply(&group("root", ADA)).await;
    sleep(2.1).await;
    desk.delete("/_auth/users/dir:ada/factors").await.expect(403);

    assert!(form("wrong").await.text().contains(r#"value="dir" selected"#));
    gateway.log_line(&["sign_in_failed", r#""on":"dir:ada""#]).await;
}

//! Against Samba. A domain takes long to set up, so one test has it all.

use super::servers::{BASE, Directory, domain_user};
use super::{Held, STAFF, claim, gateway, try_password};
use crate::support::{Backend, PASSWORD};

fn dn(name: &str) -> String {
    format!("cn={name},cn=Users,{BASE}")
}

#[tokio::test]
async fn users_keep_their_guid_get_nested_groups_and_are_told_why_only_with_the_right_password() {
    let (directory, backend) = (Directory::active_directory().await, Backend::start().await);
    let names = ["ada", "bo", "cy", "di"];
    let members: String = names.iter().map(|name| format!("member: {}\n", dn(name))).collect();
    let groups = format!(
        "dn: {0}\nobjectClass: group\n{members}\ndn: {1}\nobjectClass: group\nmember: {0}\n\n",
        dn("team"),
        dn("staff")
    );
    directory.apply(&(names.map(domain_user).concat() + &groups)).await;
    let by_member_of =
        gateway("", &(directory.config(&[&directory.urls[0]]) + STAFF + "group_filter = ''"), &backend).await;
    let gateway = gateway("", &(directory.config(&[&directory.urls[1]]) + STAFF), &backend).await;
    let id = claim(&by_member_of, "ada", "x-forwarded-user").await;
    for name in ["ADA", "CORP\\ada", "ada@example.test"] {
        assert_eq!(claim(&gateway, name, "x-forwarded-user").await, id);
    }
    assert_eq!(claim(&gateway, "ada", "x-forwarded-groups").await, "staff,team");
    let ada = Held::by(&gateway, "ada").await;
    directory.set(&dn("ada"), "sAMAccountName", "lovelace").await;
    assert_eq!(ada.statuses().await, [200, 200]);
    assert_eq!(claim(&gateway, "lovelace", "x-forwarded-user").await, id);

    let unknown = try_password(&gateway, "nobody", "wrong").await.expect(401).string("detail");
    for (name, attribute, value, words) in [
        ("bo", "userAccountControl", "514", "disabled"),
        ("cy", "accountExpires", "130000000000000000", "expired"),
        ("di", "pwdLastSet", "0", "change your password"),
    ] {
        let held = Held::by(&gateway, name).await;
        directory.set(&dn(name), attribute, value).await;
        assert_eq!(try_password(&gateway, name, "wrong").await.expect(401).string("detail"), unknown);
        assert!(try_password(&gateway, name, PASSWORD).await.expect(403).string("detail").contains(words), "{name}");
        assert_eq!(held.are_refused().await, name != "di", "{name}");
    }
    for _ in 0..4 {
        assert_eq!(try_password(&gateway, "lovelace", "wrong").await.expect(401).string("detail"), unknown);
    }
    assert!(try_password(&gateway, "lovelace", PASSWORD).await.expect(403).string("detail").contains("locked"));
    assert_eq!(ada.statuses().await, [200, 200]);
}

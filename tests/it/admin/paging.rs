//! One order across pages, full pages, and a way back.

use serde_json::{Value, json};

use super::commands::Terminal;
use super::{Store, Team, call, column};
use crate::support::{ADMIN, Client, Gateway, setting};

on_both_stores! {
    users_have_one_order_and_a_search_finds_them_all,
    every_list_can_be_read_back_to_its_first_page,
}

fn ids(pages: &[Vec<Value>]) -> Vec<String> {
    column(&pages.concat(), "id").into_iter().map(Into::into).collect()
}

/// Where the link with this label leads.
fn link(html: &str, label: &str) -> Option<String> {
    let (before, _) = html.split_once(&format!(">{label}</a>"))?;
    let address = before.rsplit_once("href=\"")?.1.split('"').next()?;
    Some(address.replace("&amp;", "&").replace("&#38;", "&"))
}

async fn table(browser: &Client, address: &str) -> (String, String) {
    let html = browser.visit(address).await.expect(200).text();
    let rows = html.split_once("<tbody>").unwrap().1.split_once("</tbody>").unwrap().0.to_owned();
    (rows, html)
}

#[tokio::test]
async fn by_default_a_list_of_20_000_is_sorted() {
    let schema: Value = serde_json::from_str(&Gateway::unconfigured().run(&["schema"]).await.stdout).unwrap();
    let limits = &schema["properties"]["limits"];
    let limits = limits["$ref"].as_str().and_then(|place| schema.pointer(&place[1..])).unwrap_or(limits);

    assert!(limits["properties"]["sorted_list_size"]["default"].as_u64() >= Some(20_000), "{limits}");
}

/// The list grows to exactly the most that is sorted, whatever that is. `tests/floods` runs this with 20,000 users.
async fn users_have_one_order_and_a_search_finds_them_all(store: Store) {
    // More than the store reads in one stretch.
    let count = setting("LISTED_USERS", 600);
    // The admin, zana and aaron come on top.
    let team =
        Team::on(store, &format!("limits.api_rate = '100000/1m'\nlimits.sorted_list_size = {}", count + 3)).await;
    let name = |number: u64| match number % 10 {
        0 => format!("Diana{number:05}"),
        _ => format!("user{number:05}"),
    };
    let mut all: Vec<_> = (0..count).rev().map(name).chain(["zana".into()]).collect();
    for some in all.chunks(1000) {
        team.call("POST /user-imports", json!(format!("username\n{}", some.join("\n")))).await.expect(200);
    }
    all.push(ADMIN.into());
    all.sort_by_key(|name| name.to_lowercase());
    let with_ana: Vec<_> = all.iter().filter(|name| name.contains("ana")).cloned().collect();

    for (query, size, expected) in
        [("", 50, &all), ("search=ANA", 50, &with_ana), ("search=ana&limit=10", 10, &with_ana)]
    {
        let pages = team.pages(&format!("/users?{query}"), "users").await;
        assert_eq!(&ids(&pages), expected, "{query}");
        assert_eq!(pages.len(), expected.len().div_ceil(size), "{query}");
    }
    assert_eq!(Terminal::new(&team, &team.admin).column("user list --limit 100000", "ID").await, all);
    assert!(team.read("/users?search=zana&limit=1").await["next"].is_null());

    // Someone who comes or changes between two pages moves nobody else. The other replica may give the next page.
    let first = team.read("/users").await;
    let replica = if team.nats.is_some() { Some(team.replica().await) } else { None };
    let other = replica.as_ref().unwrap_or(&team.gateway);
    call(other, &team.admin, "POST /users", json!({ "username": "aaron" })).await.expect(201);
    let line = format!("GET /users?after={}", first["next"].as_str().unwrap());
    let second = call(other, &team.admin, &line, Value::Null);
    assert_eq!(column(second.await.json()["users"].as_array().unwrap(), "id"), all[50..100]);
    assert_eq!(team.read("/users").await["users"][0]["id"], "aaron");
    team.change("aaron", json!({ "email": "zana@example.com" })).await.expect(200);
    assert_eq!(ids(&team.pages("/users?search=zana&limit=1", "users").await), ["zana", "aaron"]);

    let browser = team.signed_in(ADMIN).await;
    let page = |query: Option<String>| format!("/_auth/admin/users{}", query.unwrap());
    let (first, html) = table(&browser, "/_auth/admin/users?search=user").await;
    assert_eq!((first.matches("<tr>").count(), link(&html, "Previous page")), (50, None));
    let (second, html) = table(&browser, &page(link(&html, "Next page"))).await;
    let (_, third) = table(&browser, &page(link(&html, "Next page"))).await;
    assert_ne!(first, second);
    assert_eq!(table(&browser, &page(link(&third, "Previous page"))).await.0, second);
    assert_eq!(table(&browser, &page(link(&html, "Previous page"))).await.0, first);
    assert_eq!(table(&browser, &page(link(&third, "First page"))).await.0, first);
}

async fn every_list_can_be_read_back_to_its_first_page(store: Store) {
    let team = Team::on(store, "").await;
    let (mut sessions, mut tokens) = (Vec::new(), Vec::new());
    for name in ["ana", "bob", "cy", "di"] {
        team.add_user(name, &[]).await;
        for _ in 0..2 {
            let access = team.access_token(name).await;
            sessions.push(super::session_id(&team, &access).await);
            let new = json!({ "name": "script", "scopes": ["*"] });
            tokens.push(call(&team, &access, "POST /tokens", new).await.expect(201).string("id"));
        }
    }
    assert_eq!(ids(&team.pages("/tokens?all=true&limit=3", "tokens").await), tokens);
    let mut listed = ids(&team.pages("/sessions?all=true&limit=3", "sessions").await);
    listed.retain(|id| sessions.contains(id));
    assert_eq!(listed, sessions);
    for list in ["sessions", "tokens"] {
        team.call(&format!("DELETE /users/bob/{list}"), Value::Null).await.expect(204);
    }

    for (path, field, size) in [
        ("/users?", "users", 2),
        ("/sessions?all=true", "sessions", 2),
        ("/sessions?user=ana", "sessions", 1),
        ("/tokens?all=true", "tokens", 2),
        ("/tokens?user=cy", "tokens", 1),
        ("/audit?event=token_created", "records", 2),
    ] {
        let read = async |cursor: &str| team.read(&format!("{path}&limit={size}&{cursor}")).await;
        let mut pages = vec![read("").await];
        while let Some(next) = pages.last().unwrap()["next"].as_str() {
            assert_eq!(pages.last().unwrap()[field].as_array().unwrap().len(), size, "{path}");
            pages.push(read(&format!("after={next}")).await);
        }
        let mut page = pages.pop().unwrap();
        assert!(!pages.is_empty() && page[field] != json!([]), "{path}: {page}");
        while let Some(earlier) = pages.pop() {
            page = read(&format!("before={}", page["previous"].as_str().unwrap())).await;
            assert_eq!(page, earlier, "{path}");
        }
        assert!(page["previous"].is_null(), "{path}");
    }

    // The only row of the last page goes.
    let cursor = team.read("/tokens?all=true&limit=5").await["next"].as_str().unwrap().to_owned();
    team.call(&format!("DELETE /tokens/{}", tokens[7]), Value::Null).await.expect(204);
    let empty = team.read(&format!("/tokens?all=true&limit=5&after={cursor}")).await;
    let back = team.read(&format!("/tokens?all=true&limit=5&before={}", empty["previous"].as_str().unwrap())).await;
    assert_eq!((&empty["tokens"], back["tokens"].as_array().unwrap().len()), (&json!([]), 5));
}

#[tokio::test]
async fn a_list_that_is_too_long_to_sort_still_has_everything() {
    let team = Team::start("limits.sorted_list_size = 2").await;
    for name in ["ana", "bob", "cy"] {
        team.add_user(name, &[]).await;
        team.personal_token(name, &["*"]).await;
    }
    for (list, least) in [("users", 4), ("sessions", 4), ("tokens", 3)] {
        let found = ids(&team.pages(&format!("/{list}?all=true&limit=2"), list).await);
        assert!(found.len() >= least && found.iter().all(|id| found.iter().filter(|own| *own == id).count() == 1));
        team.call(&format!("GET /{list}?all=true&after=1.a"), Value::Null).await.expect_problem(400, "bad_request");
    }
}

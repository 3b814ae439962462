//! Over random configs, `doorward test` and `explain` say what the running gateway does.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::Value;

use crate::oauth_server::{App, wiki};
use crate::support::{Backend, Client, Gateway, LOCAL, Reply};

const ROLES: &str = "roles = { staff = ['reports:read'], guest = [] }\ntrusted_proxies = ['127.0.0.1']\n";
const USERS: [(&str, &[&str]); 3] = [("ana", &[]), ("gil", &["guest"]), ("sue", &["staff"])];
const RULES: &[&str] = &["", "", "roles = ['guest']", "permission = 'reports:read'", "require = 'second_factor'"];
const WAYS: &[&str] = &["allow = ['anyone']", "allow = ['token']", "allow = ['network']\nnetworks = ['10.1.0.0/16']"];
const PATHS: &[&str] =
    &["/a/x", "/b/x", "/A/x", "/%61/x", "/b/..%2Fa/x", "/a/x?_method=DELETE", "/home/gil/x", "/other"];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn config(rng: &mut Rng, backend: &Backend) -> String {
    let default = pick(rng, &["", "access.default_roles = ['staff']", "access.default_roles = ['guest']"]);
    let mut text = format!("{ROLES}{default}{LOCAL}{}{}{}\n", backend.upstream(), wiki(), pick(rng, RULES));
    for path in ["/a/*", "/a/*", "/b/*", "/home/{user}/*", "/*"] {
        let rules = if rng.u8(..3) == 0 { WAYS } else { RULES };
        let rule = if path.contains('{') { "owner = 'user'" } else { pick(rng, rules) };
        let methods = pick(rng, &["", "", "methods = ['GET']", "methods = ['DELETE']"]);
        let from = pick(rng, &["", "", "from = ['10.0.0.0/8']"]);
        text += &format!("[[routes]]\nupstream = 'app'\npath = '{path}'\n{rule}\n{methods}\n{from}\n");
    }
    text
}

fn verdict_of(reply: &Reply) -> &'static str {
    match reply.status {
        200 => "allow",
        _ if reply.string("code") == "auth_required" => "sign-in",
        _ if reply.string("code") == "step_up_required" => "step-up",
        400 | 403 | 404 => "deny",
        _ => panic!("{reply:?}"),
    }
}

async fn verdict_of_sign_in(app: &App, browser: &Client) -> &'static str {
    let reply = browser.visit(&app.url(&[])).await;
    match reply.header("location") {
        None if reply.status == 403 => "deny",
        Some(address) if address.starts_with("https://wiki.example.com/callback?code=") => "allow",
        Some(address) if address.contains("require=") => "step-up",
        _ => panic!("{reply:?}"),
    }
}

#[tokio::test]
async fn test_and_explain_agree_with_real_requests() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(&format!("{ROLES}{LOCAL}")).await;
    let mut users = Vec::new();
    for (id, roles) in USERS {
        gateway.add_user(id, roles).await;
        users.push((id, roles, gateway.signed_in(id).await, gateway.personal_token(id, &["app:read"]).await.1));
    }
    let mut seen = BTreeSet::new();
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let config = config(rng, &backend);
        gateway.configure(&config);
        gateway.reload().await;
        let mut cases = String::new();
        for number in 0..60 {
            let method = pick(rng, &["GET", "GET", "POST", "DELETE"]);
            let path = pick(rng, PATHS);
            let address = pick(rng, &["10.1.2.3", "10.2.0.1", "192.0.2.7"]);
            let (id, roles, browser, token) = &users[rng.usize(..users.len())];
            let mut flags = vec![format!("--user={id}")];
            flags.extend(roles.iter().map(|role| format!("--role={role}")));
            let user = format!("user.id = '{id}'\nuser.roles = {roles:?}");
            let (request, user) = match rng.u8(..4) {
                0 => {
                    flags.clear();
                    (gateway.request(method, path), String::new())
                }
                1 => {
                    flags.push("--scope=app:read".into());
                    (gateway.request(method, path).bearer(token), format!("{user}\nuser.scopes = ['app:read']"))
                }
                _ => (browser.request(method, path).header("sec-fetch-site", "same-origin"), user),
            };
            let real = verdict_of(&request.header("x-forwarded-for", address).await);
            seen.insert(real);
            cases +=
                &format!("[[cases]]\nrequest = '{method} {path}'\naddress = '{address}'\nexpect = '{real}'\n{user}\n");
            if number < 5 {
                let mut args = vec!["explain", method, path, "--json", "--from", address];
                args.extend(flags.iter().map(String::as_str));
                let answer: Value = serde_json::from_str(&gateway.run(&args).await.stdout).unwrap();
                assert_eq!(answer["verdict"], real, "seed {seed}: {args:?}\n{config}");
            }
        }
        for (_, roles, browser, _) in &users {
            let real = verdict_of_sign_in(&App::wiki(&gateway), browser).await;
            cases += &format!("[[cases]]\nclient = 'wiki'\nuser.roles = {roles:?}\nexpect = '{real}'\n");
        }
        gateway = gateway.file("cases.toml", &cases);
        let output = gateway.run(&["test", "cases.toml"]).await;
        assert_eq!(output.code, Some(0), "seed {seed}: {output:?}\n{config}\n{cases}");
    }
    assert_eq!(Vec::from_iter(seen), ["allow", "deny", "sign-in", "step-up"]);
}

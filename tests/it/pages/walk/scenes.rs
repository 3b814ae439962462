//! Where the walk starts: a company with one of everything, and the pages that nothing links to.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::Response;
use serde_json::json;

use super::walker::{Scene, Walk, Walker};
use crate::device::approved_pair;
use crate::factors::Phone;
use crate::k8shell::{Cluster, clients::confirmation};
use crate::ldap::servers::{BASE, Directory, group, person};
use crate::oauth_server::{App, wiki};
use crate::support::{
    ADMIN, Backend, EVERYONE, Form, Gateway, LOCAL, Oidc, PASSWORD, Smtp, free_port, full, links_on, sleep,
};
use crate::withdrawals::credentials::{Secret, Token, invitation};

/// Passkeys need a host name.
const TOP: &str = "public_url = 'http://localhost:$PORT'\n";

const ROUTES: &str = "
[upstreams.whoami]
servers = ['builtin:whoami']

[[routes]]
path = '/wiki/*'
upstream = 'whoami'
title = 'Wiki'

[[routes]]
path = '/payroll/*'
upstream = 'whoami'
require = 'second_factor'

[[routes]]
path = '/vault/*'
upstream = 'whoami'
require = 'passkey'

[[routes]]
path = '/ops/*'
upstream = 'whoami'
roles = ['admin']

[[routes]]
path = '/down/*'
upstream = 'down'
";

/// It offers a session with no account.
const SANDBOX: &str = "
[profiles.sandbox]
upstream = 'whoami'
networks = ['127.0.0.0/8']
roles = ['admin']

[[routes]]
path = '/db/*'
profiles = ['sandbox']
";

fn on(gateway: &Gateway, path: &str) -> String {
    format!("http://localhost:{}{path}", gateway.port)
}

fn port_of(address: &str) -> u16 {
    url::Url::parse(address).unwrap().port().unwrap()
}

/// As apps do, it redirects after an answer that is posted to it.
async fn app_with_callback() -> Backend {
    Backend::with(async |request: http::Request<hyper::body::Incoming>| match request.method().as_str() {
        "POST" => Response::builder().status(303).header("location", "/").body(full("")).unwrap(),
        _ => Backend::echo(request).await,
    })
    .await
}

/// `root` follows the other routes.
pub async fn walk_all(walk: Walk, root: &str) -> Vec<String> {
    let (app, smtp, k8shell) = tokio::join!(app_with_callback(), Smtp::start("starttls"), Cluster::start(""));
    let [mut company, mut branch, mut fresh, mut laptop, mut bank] = [(); 5].map(|()| Gateway::unconfigured());
    let oidc = Oidc::start(&[&branch.origin]).await;
    let ports = [
        company.port,
        branch.port,
        fresh.port,
        laptop.port,
        bank.port,
        k8shell.a.port,
        port_of(&app.url),
        port_of(&oidc.issuer),
    ];
    let walker = Walker::start(walk, &ports).await;
    let routes = format!("[upstreams.down]\nservers = ['http://127.0.0.1:{}']\n{ROUTES}{root}", free_port());

    let callback = format!("{}/callback", app.url);
    company.configure(&company_config(&callback, &smtp, &routes));
    company.restart().await;
    let scenes = company_scenes(&company, &walker, &smtp, &callback).await;
    walker.walk_restoring(&mut company, &scenes).await;

    let directory = Directory::openldap().await;
    branch.configure(&branch_config(&directory, &oidc, &routes));
    branch.restart().await;
    let scenes = branch_scenes(&branch, &directory, &oidc, &app).await;
    walker.walk_restoring(&mut branch, &scenes).await;

    fresh.configure(&format!("{TOP}[providers.local]\nkind = 'password'\nargon2 = {{ memory_mib = 1 }}\n{routes}"));
    fresh.restart().await;
    walker.walk(&[Scene::of("first", "admin").at(fresh.setup_link().await).one_step()]).await;

    laptop.configure(&format!("{TOP}{LOCAL}{SANDBOX}{routes}"));
    laptop.restart().await;
    walker.walk(&[Scene::of(ADMIN, "local").at(on(&laptop, "/_auth/login?profile=sandbox&rd=/db/")).one_step()]).await;
    let with_no_profile = Scene::of(ADMIN, "no profile").with_cookies_of(&laptop.signed_in(ADMIN).await);
    walker.walk(&[with_no_profile.at(on(&laptop, "/db/")).refused().shallow()]).await;

    walk_bank(&walker, &mut bank, &routes).await;
    walk_k8shell(&walker, &k8shell).await;

    walker.faults().await
}

/// Its cookie is strict, and every sign-in soon counts as old. No form here changes anything, so nothing is put back.
async fn walk_bank(walker: &Walker, gateway: &mut Gateway, routes: &str) {
    let config = |rate| {
        format!(
            "{TOP}api.max_age = '1s'\nsession.same_site = 'strict'\nlimits.sign_in_rate = '{rate}'\n{LOCAL}{routes}"
        )
    };
    gateway.configure(&config("1000/1m"));
    gateway.restart().await;
    let browser = gateway.client();
    browser.post("/_auth/login").form(&[("username", ADMIN), ("password", PASSWORD)]).await.expect(200);
    sleep(1.1).await;
    let form = Form::on(&browser.navigate("/_auth/account").await, "Create token");
    let interrupted = form.filled(&browser, &[("do", "create-token"), ("name", "script")]).await.expect(401);
    let onward = interrupted.url.join(&links_on(&interrupted)[0].1).unwrap();
    let (_, resumed) = onward.query_pairs().find(|(name, _)| name == "rd").unwrap();

    let url = |path: &str| on(gateway, path);
    let admin = Scene::of(ADMIN, "admin of a bank").with_cookies_of(&browser).shallow();
    let admin = admin.meeting("This needs a sign-in within the last");
    let scenes = [
        admin.at(url("/_auth/account")).pressing(&["Create token"]),
        admin.at(url(&resumed)).pressing(&["Create token"]).meeting("Nothing has changed yet").one_step(),
        admin.at(url("/_auth/device")),
        admin.at(url("/payroll/")).posted().refused(),
        admin.at(url("/_auth/step-up?require=nothing")).refused(),
        admin.at(url("/_auth/step-up?require=nothing")).posted().refused(),
        admin.signed_out().at(url("/wiki/")).posted().refused(),
        admin.signed_out().at(url("/wiki/")).pressing(&["Sign in"]),
    ];
    walker.walk(&scenes).await;

    let root_is_down = "[[routes]]\npath = '/'\nupstream = 'down'\n[upstreams.down]";
    let config_with_hosts = format!("api.hosts = ['localhost']\n{}", config("1000/1m"));
    gateway.configure(&config_with_hosts.replace("[upstreams.down]", root_is_down));
    gateway.reload().await;
    let on_another_host = admin.signed_out().at(gateway.endpoint("/account"));
    walker.walk(&[admin.at(on(gateway, "/")).refused(), on_another_host.refused()]).await;

    gateway.configure(&config("1/1h"));
    gateway.reload().await;
    let limited = "/_auth/password/reset?token=spent";
    gateway.get(limited).await;
    walker.walk(&[admin.signed_out().at(on(gateway, limited)).refused()]).await;
}

/// Each answer to its CLI spends a sign-in.
async fn walk_k8shell(walker: &Walker, cluster: &Cluster) {
    for label in [&["Allow"], &["Deny"]] {
        let (browser, page) = confirmation(cluster, label[0]).await;
        let alice = Scene::of("alice", "user").with_cookies_of(&browser);
        walker.walk(&[alice.at(page.url.as_str()).pressing(label).one_step().shallow()]).await;
    }
}

fn company_config(callback: &str, smtp: &Smtp, routes: &str) -> String {
    let client = |name| format!("[clients.{name}]\nsecret = 'a-secret-for-{name}'\nredirect_uris = ['{callback}']\n");
    format!(
        "{TOP}roles.helpdesk = ['admin:users']\naccounts.allow_delete = true\nlimits.sign_in_rate = '1000/1m'\n\
         {LOCAL}registration = true\n{}{}consent = true\n{}roles = ['admin']\n\
         [clients.kube]\ndevice_flow = true\n{routes}",
        smtp.config,
        client("wiki"),
        client("ops"),
    )
}

async fn company_scenes(gateway: &Gateway, walker: &Walker, smtp: &Smtp, callback: &str) -> Vec<Scene> {
    let url = |path: &str| on(gateway, path);
    let admin_token = gateway.access_token(ADMIN).await;
    for (name, roles) in [("ana", &[][..]), ("desk", &["helpdesk"]), ("pia", &["admin"]), ("tom", &[])] {
        let user =
            json!({ "username": name, "password": PASSWORD, "email": format!("{name}@example.com"), "roles": roles });
        gateway.api(&admin_token, "POST /users").json(&user).await.expect(201);
    }
    let invited = invitation(gateway, &admin_token, "guest").await;
    gateway.api(&admin_token, "POST /users").json(&json!({ "username": "left" })).await.expect(201);
    gateway.api(&admin_token, "PATCH /users/left").json(&json!({ "disabled": true })).await.expect(200);
    Secret::of_new_account(gateway, &admin_token, "ci", &[]).await;
    Token::make_for(gateway, &admin_token, "ci").await;
    let ana_token = gateway.access_token("ana").await;
    Token::make(gateway, &ana_token).await;
    let paused = Token::make(gateway, &ana_token).await;
    gateway
        .api(&admin_token, &format!("PATCH /tokens/{}", paused.id))
        .json(&json!({ "active": false }))
        .await
        .expect(200);
    let joining = json!({ "username": "zoe", "email": "zoe@example.com", "password": PASSWORD });
    gateway.post("/_auth/register").json(&joining).await.expect(202);
    let confirmation = smtp.email("zoe@example.com", "Confirm").await.link().to_owned();

    let ana_browser = gateway.signed_in("ana").await;
    approved_pair(gateway, &ana_browser, "").await;
    let terminal = gateway.post("/_auth/oauth/device").form(&[("client_id", "doorward-cli")]).await.expect(200);
    let ana = Scene::of("ana", "user").with_cookies_of(&ana_browser).typing("user_code", &terminal.string("user_code"));
    let of_app = gateway.post("/_auth/oauth/device").form(&[("client_id", "kube"), ("scope", "openid")]).await;
    let authorize = |client| {
        let asked = App::wiki(gateway).url(&[("client_id", client), ("redirect_uri", callback)]);
        asked.replace(&gateway.origin, &url(""))
    };

    let tom_before_his_factor = gateway.signed_in("tom").await;
    let tom_browser = gateway.signed_in("tom").await;
    let mut tom = Scene::of("tom", "user with a factor").with_cookies_of(&tom_browser);
    tom.totp_secret = Some(Phone::enrol_in(&tom_browser).await.secret);

    let pia = Scene::of("pia", "user").with_cookies_of(&gateway.signed_in("pia").await);
    let pia = walker.add_passkey(pia.at(url("/_auth/factors/new"))).await;

    let admin = Scene::of(ADMIN, "admin").with_cookies_of(&gateway.signed_in(ADMIN).await);
    let desk = Scene::of("desk", "helpdesk").with_cookies_of(&gateway.signed_in("desk").await);
    let stepping_down = admin.at(url("/_auth/admin/user?id=admin")).unticking("roles");
    vec![
        ana.at(url("/_auth/apps")),
        ana.at(url("/_auth/logout")),
        ana.at(url("/_auth/oauth/logout")),
        ana.at(url("/_auth/device")),
        ana.at(of_app.string("verification_uri_complete")).pressing(&["Allow"]),
        ana.at(of_app.string("verification_uri_complete")).pressing(&["Deny"]),
        ana.at(url("/payroll/")),
        ana.at(authorize("wiki")),
        ana.at(authorize("ops")).refused(),
        ana.at(authorize("wiki") + "&response_mode=form_post").pressing(&["Allow", "Continue"]),
        ana.at(authorize("ops") + "&response_mode=form_post").pressing(&["Back to the app"]).refused(),
        ana.at(url("/ops/")).refused(),
        ana.at(url("/down/")).refused(),
        ana.at(url("/_auth/nothing")).refused(),
        ana.at(url("/_auth/admin/users")).refused(),
        ana.at(url("/_auth/oauth/logout?client_id=wiki&post_logout_redirect_uri=http://localhost/")).refused(),
        admin.at(url("/_auth/admin/user?id=nobody")).refused(),
        ana.signed_out().at(url("/_auth/callback?state=spent")).refused(),
        tom.at(url("/_auth/account")),
        tom.at(url("/vault/")),
        tom.clone().with_cookies_of(&tom_before_his_factor).at(url("/payroll/")),
        tom.signed_out().at(url("/wiki/")),
        admin.at(url("/_auth/admin")),
        stepping_down.pressing(&["Save", "Save"]).meeting("needs the permission admin:users"),
        desk.at(url("/_auth/admin")),
        pia.signed_out().at(url("/wiki/")),
        ana.signed_out().at(url("/_auth/signed-out")),
        ana.signed_out().at(url(&format!("/_auth/password/reset?token={invited}"))),
        ana.signed_out().at(url("/_auth/password/reset?token=spent")).refused(),
        ana.signed_out().at(confirmation),
    ]
}

/// Its people are in a directory or at an OpenID provider, and the password of its own admin has expired.
fn branch_config(directory: &Directory, oidc: &Oidc, routes: &str) -> String {
    format!(
        "roles.ops = []\nsecond_factor.required_for = ['ops']\naccounts.allow_delete = true\n\
         limits.sign_in_rate = '1000/1m'\n{LOCAL}password_lifetime = '1s'\n\
         {}{EVERYONE}roles = {{ admin = ['admins'], ops = ['ops'] }}\n{}{EVERYONE}{}\
         [[routes]]\npath = '/mcp'\nupstream = 'down'\nmcp = true\n{routes}",
        directory.config(&[&directory.urls[1]]),
        oidc.config("company"),
        wiki(),
    )
}

async fn branch_scenes(gateway: &Gateway, directory: &Directory, oidc: &Oidc, app: &Backend) -> Vec<Scene> {
    let member = |name, of| person(name) + &group(of, &format!("uid={name},{BASE}"));
    directory.apply(&(member("root", "admins") + &member("olga", "ops"))).await;
    let signed_in = async |name| {
        let browser = gateway.client();
        let form = [("provider", "dir"), ("username", name), ("password", PASSWORD)];
        browser.post("/_auth/login").form(&form).await.expect(303);
        browser
    };
    let of_directory = |name, rights| Scene::of(name, rights).typing("provider", "dir");

    let ada_browser = signed_in("ada").await;
    App::wiki(gateway).sign_in(&ada_browser, &[]).await;
    let ada = of_directory("ada", "user").with_cookies_of(&ada_browser);
    let root = of_directory("root", "admin").with_cookies_of(&signed_in("root").await);
    let agent = App::register(gateway, "/mcp").await.url(&[("redirect_uri", &format!("{}/cb", app.url))]);

    let alice_browser = gateway.client();
    oidc.sign_in(&alice_browser, "/_auth/login/company?rd=/wiki/", "alice").await.expect(200);
    let alice = of_directory("alice", "user").with_cookies_of(&alice_browser).typing("username", "ada");

    sleep(1.0).await;
    let expired = Scene::of(ADMIN, "admin").typing("provider", "local").meeting("Your password has expired");
    let page = gateway.url("/wiki/");
    let step_up = gateway.endpoint("/step-up?max_age=0&rd=/wiki/");
    vec![
        expired.at(&page).pressing(&["Sign in", "Change and sign in"]),
        ada.signed_out().at(&page).pressing(&["Sign in"]),
        of_directory("olga", "user").at(&page).pressing(&["Sign in", "Add the app"]),
        ada.at(gateway.endpoint("/account")).meeting("Doorward cannot tell it so"),
        ada.at(&step_up).pressing(&["Continue"]),
        ada.at(agent).pressing(&["Allow"]),
        alice.at(&step_up),
        root.at(gateway.endpoint("/admin")),
    ]
}

pub async fn walk_a_bad_site() -> Vec<String> {
    const HOME: &str = "<a href='/gone'>Gone</a><a href='/stuck'>Stuck</a><a href='/notice'>First</a><a href='/notice?bad'>Second</a>\
         <form method='post'><button>Count</button></form>\
         <a href='/night'>Night</a><form method='post' action='/race'><button>Race</button></form>";
    const NIGHT: &str =
        "<style>@media (prefers-color-scheme: dark) and (max-width: 30rem) { p { color: #eee } }</style><p>Dim</p>";
    let racing = Arc::new(AtomicUsize::new(0));
    let sent = Arc::new(AtomicUsize::new(0));
    let site = Backend::with(move |request| {
        let (status, main) = match request.uri().path() {
            "/" if request.method() == "POST" => {
                (200, format!("<p>{}</p>{HOME}", sent.fetch_add(1, Ordering::Relaxed)))
            }
            "/" => (200, HOME.into()),
            "/notice" => {
                let notice = if request.uri().query().is_some() { "<p>Made.</p><input>" } else { "<p>Saved.</p>" };
                (200, format!("<div role='status'>{notice}</div><a href='/'>Home</a>"))
            }
            "/night" => (200, format!("{NIGHT}<a href='/'>Home</a>")),
            "/race" => (200, format!("<p>{}</p><a href='/'>Home</a>", racing.fetch_add(1, Ordering::Relaxed))),
            "/_auth/user" => (200, String::new()),
            "/stuck" => (200, String::new()),
            _ => (404, HOME.into()),
        };
        let page = format!("<!doctype html><link rel='stylesheet' href='/assets/style.css'><h1>Bad</h1>{main}");
        let racing = (request.uri().path() == "/race").then(|| racing.clone());
        async move {
            // Its answers differ only while another is being handled.
            if let Some(racing) = racing {
                sleep(0.5).await;
                racing.fetch_sub(1, Ordering::Relaxed);
            }
            Response::builder().status(status).header("content-type", "text/html").body(full(page)).unwrap()
        }
    })
    .await;
    let walker = Walker::start(Walk { repeats: true, inspects: true }, &[port_of(&site.url)]).await;
    walker.walk(&[Scene::of("anyone", "none").with_session("any").at(format!("{}/", site.url))]).await;
    walker.faults().await
}

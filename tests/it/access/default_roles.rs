//! `access.default_roles`.

use crate::oauth_server::{App, wiki};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Socket};

const ROLES: &str = "roles = { staff = [], guest = ['reports:read'] }\n";
const DEFAULT: &str = "access.default_roles = ['staff']\n";
const ROUTES: &str = r#"routes = [
    { upstream = "app", path = "/public", allow = ["anyone"] },
    { upstream = "app", path = "/role", roles = ["guest"] },
    { upstream = "app", path = "/all", roles = ["user"] },
    { upstream = "app", path = "/permission", permission = "reports:read" },
    { upstream = "app", path = "/home/{user}", owner = "user" },
    { upstream = "app", path = "/jobs", allow = ["network", "session"], networks = ["127.0.0.0/8"] },
    { upstream = "app", path = "/mcp", mcp = true },
    { upstream = "app", title = "The plain app" },
]
"#;

#[tokio::test]
async fn a_reload_closes_just_what_names_no_rule_and_another_opens_it() {
    let backend = Backend::start().await;
    let config =
        |top: &str| format!("include = ['app.toml']\n{top}{ROLES}{ROUTES}{LOCAL}{}{}", backend.upstream(), wiki());
    let team = format!(
        "[upstreams.team]\nservers = ['{}']\n[[routes]]\nhost = 'team.test'\nupstream = 'team'",
        Backend::start().await.url
    );
    let mut gateway = Gateway::new(&config("")).file("app.toml", team).started().await;
    gateway.add_user("gil", &["guest"]).await;
    gateway.add_user("sue", &["staff"]).await;
    let (gil, sue) = (gateway.signed_in("gil").await, gateway.signed_in("sue").await);
    let token = gateway.personal_token("gil", &["*"]).await.1;
    let app = App::wiki(&gateway);
    let app_token = app.sign_in(&gil, &[]).await.string("access_token");
    gateway.api(&app_token, "GET /oauth/userinfo").await.expect(200);
    let agent = App::register(&gateway, "/mcp").await;
    let socket = Socket::open(gateway.port, "/live", &[("cookie", &gil.cookie_header("/"))]).await.unwrap();
    assert!(gil.navigate("/_auth/apps").await.text().contains("The plain app"));

    gateway.configure(&config(DEFAULT));
    gateway.reload().await;

    socket.closed().await;
    for path in ["/public", "/role", "/all", "/permission", "/home/gil", "/_auth/user"] {
        gil.get(path).await.expect(200);
    }
    for path in ["/", "/jobs"] {
        gil.get(path).await.expect(403);
        sue.get(path).await.expect(200);
    }
    gateway.get("/jobs").await.expect(200);
    gateway.get("/").bearer(&token).await.expect(403);
    let included = gateway.get(&format!("http://team.test:{}/", gateway.port)).bearer(&token).await.expect(403);
    assert!(included.text().contains("the role staff"), "{included:?}");
    assert_ne!(gateway.api(&app_token, "GET /oauth/userinfo").await.status, 200);
    gil.visit(&app.url(&[])).await.expect(403);
    gil.visit(&agent.url(&[])).await.expect(403);
    app.sign_in(&sue, &[]).await;
    agent.sign_in(&sue, &[]).await;
    assert!(!gil.navigate("/_auth/apps").await.text().contains("The plain app"));

    gateway.configure(&config(""));
    gateway.reload().await;
    gil.get("/").await.expect(200);
}

#[tokio::test]
async fn it_covers_the_route_that_is_not_written() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("{DEFAULT}{ROLES}{LOCAL}{}", backend.upstream())).await;
    gateway.signed_in(ADMIN).await.get("/").await.expect(403);
}

#[tokio::test]
async fn check_recommends_it_and_briefly_lists_what_every_user_can_reach() {
    let check = async |config: String| Gateway::new(&config).run(&["check"]).await;
    let open = check(format!("{ROLES}{ROUTES}{}", wiki())).await.expect(0, "recommended: access.default_roles");
    let listed = "4 routes and 1 client:\n  routes[2]: /all\n  routes[5]: /jobs\n  routes[6]: /mcp\n  routes[7]: /*\n  clients.wiki\n";
    assert!(open.stdout.ends_with(listed), "{open:?}");

    let closed = check(format!("{DEFAULT}{ROLES}{ROUTES}{}", wiki())).await;
    assert!(closed.stdout.ends_with("1 route and 0 clients:\n  routes[2]: /all\n"), "{closed:?}");
    assert!(!closed.stdout.contains("default_roles"), "{closed:?}");

    let many = (0..10_000).map(|at| format!("[[routes]]\nupstream = 'app'\npath = '/{at}'\n")).collect();
    assert!(check(many).await.expect(0, "and 9990 more").stdout.lines().count() < 40);

    check("access.default_roles = []".into()).await.expect(2, "an empty list");
    check(format!("{ROLES}access.default_roles = ['staf']")).await.expect(2, "did you mean `staff`");
}

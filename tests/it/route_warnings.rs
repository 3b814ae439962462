//! Routes that admit more than they seem to. Each example that a warning gives must really get past the guard.

use crate::support::{Gateway, LOCAL};

const ADMIN_TREE: &str = "path = '/admin/*', roles = ['admin']";

fn config(routes: &[&str]) -> String {
    let route =
        |keys: &&str| format!("{{ {keys}{} }}", if keys.contains("upstream") { "" } else { ", upstream = 'app'" });
    let upstreams = "upstreams.app.servers = 'builtin:whoami'\nupstreams.other.servers = 'builtin:whoami'";
    let routes = routes.iter().map(route).collect::<Vec<_>>().join(", ");
    format!("roles.staff = ['reports:read']\n{upstreams}\nroutes = [{routes}]\n{LOCAL}")
}

#[tokio::test]
async fn check_and_the_start_name_both_routes_and_a_request_that_gets_past() {
    let on_host = format!("host = 'app.test', {ADMIN_TREE}");
    for (routes, example, advice) in [
        (["path = '/admin/', roles = ['admin']", "path = '/*'"], "GET other.example/admin/example", "\"/admin/*\""),
        (
            ["path = '/admin', permission = 'reports:read'", "path = '/*'"],
            "GET other.example/admin/example",
            "\"/admin/*\"",
        ),
        (["path = '/pay/', require = 'passkey'", "path = '/*'"], "GET other.example/pay/example", "\"/pay/*\""),
        (["host = 'app.test', max_age = '5m'", "max_age = '1h'"], "GET other.example/example", "upstream of its own"),
        (
            ["host = 'app.test', path_regex = '^/admin/', roles = ['admin']", "path = '/*'"],
            "GET other.example/admin/example",
            "upstream of its own",
        ),
        ([&on_host, "path = '/*'"], "GET other.example/admin/example", "upstream of its own"),
        (["host = 'www.test', allow = ['anyone']", ADMIN_TREE], "GET www.test/admin/example", "upstream of its own"),
        ([ADMIN_TREE, "path = '/pub/*', strip_prefix = '/pub'"], "GET other.example/pub/admin/example", "route above"),
        (
            ["path = '/v1/keys', strip_prefix = '/v1', methods = ['POST'], roles = ['staff']", "path = '/*'"],
            "POST other.example/keys",
            "route above",
        ),
    ] {
        let gateway = Gateway::start(&config(&routes)).await;
        let output = gateway.run(&["check"]).await.expect(0, example).expect(0, advice);
        assert!(output.stderr.contains("routes[0]") && output.stderr.contains("routes[1]"), "{output:?}");
        gateway.log_line(&["check the config", example]).await;

        gateway.add_user("ana", &[]).await;
        let (method, (host, path)) =
            example.split_once(' ').map(|(method, rest)| (method, rest.split_once('/').unwrap())).unwrap();
        let request = gateway.request(method, &format!("/{path}")).header("host", host);
        request.bearer(&gateway.access_token("ana").await).await.expect(200);
    }
}

#[tokio::test]
async fn routes_that_say_what_they_mean_get_no_warning() {
    let on_host = format!("host = 'app.test', {ADMIN_TREE}");
    let cases: [&[&str]; 9] = [
        &[ADMIN_TREE, "path = '/*'"],
        &["path = '/assets/*', allow = ['anyone']", "path = '/*'"],
        &["path = '/admin/health', allow = ['anyone']", ADMIN_TREE, "path = '/*'"],
        &["path = '/admin', roles = ['admin']", "path = '/admin/*'", "path = '/*'"],
        &[&on_host, "upstream = 'other'"],
        &[&on_host, ADMIN_TREE, "path = '/*'"],
        &["host = 'a.test'", "host = 'b.test'"],
        &["host = 'a.test', permission = 'reports:read'", "host = 'b.test', permission = 'reports:read'"],
        &[
            "path = '/pub/admin/*', roles = ['admin'], strip_prefix = '/pub'",
            "path = '/pub/*', strip_prefix = '/pub'",
            ADMIN_TREE,
        ],
    ];
    for routes in cases {
        assert_eq!(Gateway::new(&config(routes)).run(&["check"]).await.expect(0, "ok").stderr, "", "{routes:?}");
    }
}

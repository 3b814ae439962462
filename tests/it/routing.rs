//! Which route a request gets, and that no spelling of a path or a host gets a weaker one.

use serde_json::json;

use crate::backends::{ISSUER, Listener, get_exactly, jwt};
use crate::support::{Backend, Gateway, LOCAL, Reply, raw};

/// Each route leads to an upstream named by its position, from 1, which the backend sees as the `Host`.
async fn gateway(backend: &Backend, routes: &[&str]) -> Gateway {
    let mut config = format!("{LOCAL}{ISSUER}roles = {{ admin = [\"admins\"] }}\n");
    for (number, keys) in (1..).zip(routes) {
        config += &format!("[upstreams.route{number}]\nservers = [\"{}\"]\nhost = \"route{number}\"\n", backend.url);
        config += &format!("[[routes]]\nupstream = \"route{number}\"\n{}\n", keys.replace("; ", "\n"));
    }
    Gateway::start(&config).await
}

/// The position of the route that was taken, or nothing for a 404.
#[track_caller]
fn route_of(reply: Reply) -> Option<u8> {
    if reply.status == 404 {
        reply.expect_problem(404, "not_found");
        return None;
    }
    reply.echo().header("host").unwrap().strip_prefix("route").unwrap().parse().ok()
}

fn as_member_of(group: &str) -> String {
    format!("Authorization: Bearer {}\r\n", jwt(json!({ "groups": [group] })))
}

#[tokio::test]
async fn the_first_route_whose_path_matches_wins_and_none_is_a_404() {
    let backend = Backend::start().await;
    let routes = [
        "path = '/exact'",
        "path = '/users/{name}/avatar'",
        "path = '/users/*'",
        "path = '/{team}/settings'",
        "path = '/'",
    ];
    let gateway = gateway(&backend, &routes).await;
    let caller = as_member_of("staff");
    for (target, expected) in [
        ("/exact", Some(1)),
        ("/exact?/users/", Some(1)),
        ("/exactly", None),
        ("/exact/more", None),
        ("/users/ann/avatar", Some(2)),
        ("/users/ann/bob/avatar", Some(3)),
        ("/users", Some(3)),
        ("/users/", Some(3)),
        ("/usersx", None),
        ("/users/settings", Some(3)),
        ("/ops/settings", Some(4)),
        ("/", Some(5)),
        ("/nowhere?/exact", None),
    ] {
        let before = backend.hits();
        assert_eq!(route_of(get_exactly(&gateway, target, &caller).await), expected, "{target}");
        assert_eq!(backend.hits() - before, usize::from(expected.is_some()), "{target}");
    }
}

#[tokio::test]
async fn a_refusal_by_the_first_match_does_not_fall_through_to_a_later_route() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["path = '/admin/*'; roles = ['admin']", "allow = ['anyone']"]).await;
    get_exactly(&gateway, "/admin", "").await.expect_problem(401, "auth_required");
    get_exactly(&gateway, "/admin", &as_member_of("staff")).await.expect_problem(403, "auth_forbidden");
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn routes_are_chosen_by_method_and_get_includes_head() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["methods = ['GET']", "methods = ['PUT', 'PROPFIND']"]).await;
    let token = jwt(json!({}));
    for (method, expected) in [("GET", Some(1)), ("PUT", Some(2)), ("PROPFIND", Some(2)), ("POST", None)] {
        assert_eq!(route_of(gateway.request(method, "/").bearer(&token).await), expected, "{method}");
    }
    gateway.request("HEAD", "/").bearer(&token).await.expect(200);
    assert_eq!((&*backend.last().method, backend.last().header("host")), ("HEAD", Some("route1")));
}

#[tokio::test]
async fn a_host_in_capitals_or_with_a_port_or_a_final_dot_gets_the_same_route() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["host = 'app.example.com'; allow = ['anyone']", "allow = ['anyone']"]).await;
    for (host, expected) in [
        ("app.example.com", 1),
        ("APP.Example.COM", 1),
        ("app.example.com:8443", 1),
        ("app.example.com.", 1),
        ("APP.EXAMPLE.COM.:80", 1),
        ("example.com", 2),
        ("x.app.example.com", 2),
        ("app.example.com.evil.test", 2),
        ("[::1]:8080", 2),
    ] {
        assert_eq!(route_of(gateway.get("/").header("host", host).await), Some(expected), "{host}");
    }
}

#[tokio::test]
async fn a_second_name_for_the_host_does_not_open_a_guarded_one() {
    let backend = Backend::start().await;
    let routes =
        "[[routes]]\nhost = 'private.test'\nupstream = 'app'\n[[routes]]\nupstream = 'app'\nallow = ['anyone']";
    let gateway = Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await;
    for head in [
        "GET http://private.test/ HTTP/1.1\r\nHost: public.test",
        "GET http://public.test/ HTTP/1.1\r\nHost: private.test",
        "GET / HTTP/1.1\r\nHost: public.test\r\nHost: private.test",
        "GET / HTTP/1.1\r\nHost: public.test, private.test",
        "GET / HTTP/1.1\r\nHost: public.test@private.test",
        "GET / HTTP/1.1\r\nHost: private.test@public.test",
        "GET / HTTP/1.1\r\nHost: private.test:80:80",
        "GET / HTTP/1.1\r\nHost: public.test\r\nX-Forwarded-Host: private.test",
        "GET / HTTP/1.1\r\nHost: private.test\r\nX-Forwarded-Host: public.test",
    ] {
        let reply = raw(gateway.port, format!("{head}\r\n\r\n")).await;
        if !matches!(reply.status, 400 | 401) {
            let echo = reply.echo();
            assert_eq!([echo.header("host"), echo.header("x-forwarded-host")], [Some("public.test"); 2], "{head}");
        }
    }
}

#[tokio::test]
async fn a_client_cannot_choose_the_server_or_have_its_request_traced() {
    let (backend, bystander) = (Backend::start().await, Listener::start().await);
    let gateway = gateway(&backend, &["allow = ['anyone']"]).await;
    let address = bystander.url.strip_prefix("http://").unwrap();
    raw(gateway.port, format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n\r\n")).await.expect(405);
    for method in ["TRACE", "trace"] {
        gateway.request(method, "/").await.expect(405);
    }
    assert_eq!(backend.hits(), 0);

    let absolute = raw(gateway.port, format!("GET http://{address}/x?y HTTP/1.1\r\nHost: {address}\r\n\r\n")).await;
    assert_eq!(absolute.echo().target, "/x?y");
    bystander.assert_no_caller();
}

#[tokio::test]
async fn strip_prefix_takes_the_prefix_and_nothing_else() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["path = '/api/*'; strip_prefix = '/api'; allow = ['anyone']"]).await;
    for (target, expected) in [
        ("/api/users", "/users"),
        ("/api/", "/"),
        ("/api", "/"),
        ("/api?q=/api", "/?q=/api"),
        ("/api/api/x", "/api/x"),
        ("/api/team%2Fapp?a=%20", "/team%2Fapp?a=%20"),
    ] {
        let echo = get_exactly(&gateway, target, "").await.echo();
        assert_eq!((&*echo.target, echo.header("x-forwarded-prefix")), (expected, Some("/api")), "{target}");
    }
}

#[tokio::test]
async fn ordinary_paths_and_all_queries_arrive_as_sent() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["allow = ['anyone']"]).await;
    for target in [
        "/api/projects/team%2Fapp",
        "/api/projects/team%2fapp/",
        "/Mixed/Case",
        "/caf%C3%A9/a%20b/%7Euser/100%25",
        "/.well-known/a..b/.../file.tar.gz",
        "/a+b/c:d/e@f/g,h=i",
        "/matrix;v=1/x",
        "/doubled//slash",
        "/?",
        "/search?q=../../x&r=%2e%2e%2f&s=//;&t=%zz&t=a+b",
    ] {
        assert_eq!(get_exactly(&gateway, target, "").await.echo().target, target);
    }
}

#[tokio::test]
async fn a_dot_segment_in_any_reading_is_a_400() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["path = '/assets/*'; allow = ['anyone']", "roles = ['admin']"]).await;
    for target in [
        "/assets/../admin",
        "/assets/..",
        "/assets/./app.js",
        "/assets/%2e%2e/admin",
        "/assets/%2E%2E/admin",
        "/assets/.%2e/admin",
        "/assets/%252e%252e/admin",
        "/assets/%2e./admin",
        "/assets/..%2fadmin",
        "/assets/x%2F..%2F..%2Fadmin",
        "/assets/..\\admin",
        "/assets/..%5cadmin",
        "/assets/x\\..\\..\\admin",
        "/assets/..;/admin",
        "/assets/..;x=1/admin",
        "/assets/%2e%2e;/admin",
        "/assets//../admin",
        "/admin/../assets/app.js",
    ] {
        for caller in ["", &as_member_of("admins")] {
            assert_eq!(get_exactly(&gateway, target, caller).await.status, 400, "{target}");
        }
    }
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn a_path_that_is_public_in_only_some_readings_is_not_public() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend, &["path = '/assets/*'; allow = ['anyone']", ""]).await;
    for target in [
        "/admin?x=/assets/",
        "/admin?/assets/app.js",
        "/admin;/assets/app.js",
        "/admin/assets/app.js",
        "/assetsx",
        "/ASSETS/app.js",
        "//assets/app.js",
        "/assets%2Fapp.js",
        "/assets\\app.js",
        "/assets;v=1/app.js",
    ] {
        assert_eq!(get_exactly(&gateway, target, "").await.status, 401, "{target}");
    }
    assert_eq!(backend.hits(), 0);
    assert_eq!(route_of(get_exactly(&gateway, "/assets/app.js", "").await), Some(1));
}

#[tokio::test]
async fn a_path_that_is_guarded_in_any_reading_is_guarded() {
    let backend = Backend::start().await;
    let routes =
        ["path = '/app/admin/*'; roles = ['admin']", "path = '/report'; roles = ['admin']", "allow = ['anyone']"];
    let gateway = gateway(&backend, &routes).await;
    let (staff, admin) = (as_member_of("staff"), as_member_of("admins"));
    for target in [
        "//app/admin",
        "/app//admin/users",
        "/app\\admin",
        "/app/admin\\users",
        "/app%5Cadmin",
        "/app/admin;x=1",
        "/app;jsessionid=1/admin/users",
        "/app/;/admin",
        "/app%2Fadmin",
        "/app/admin%2fusers",
        "/app/%2Fadmin",
        "/app/ADMIN",
        "/App/Admin/users",
        "/app/%61dmin",
        "/app/%41dmin",
        "/APP;x/%2fAdmin",
        "//host/app/admin",
        "/REPORT",
        "/report/",
        "/report;pdf",
        "/%72eport",
    ] {
        let before = backend.hits();
        assert_eq!(get_exactly(&gateway, target, "").await.status, 401, "{target}");
        assert_eq!(get_exactly(&gateway, target, &staff).await.status, 403, "{target}");
        assert_eq!(backend.hits(), before, "{target}");
        assert_eq!(get_exactly(&gateway, target, &admin).await.echo().target, target);
    }
    assert_eq!(route_of(get_exactly(&gateway, "/app/administration", "").await), Some(3));
}

#[tokio::test]
async fn stripping_a_prefix_does_not_make_a_guarded_path_out_of_a_public_one() {
    let backend = Backend::start().await;
    let routes =
        ["path = '/api/admin/*'; strip_prefix = '/api'", "path = '/api/*'; strip_prefix = '/api'; allow = ['anyone']"];
    let gateway = gateway(&backend, &routes).await;
    // Once stripped, the last two start with two slashes, and a URL parser takes `host` for a host.
    for target in ["/api/admin", "/api//admin", "/api//host/admin", "/api/\\host/admin"] {
        let status = get_exactly(&gateway, target, "").await.status;
        assert!(matches!(status, 400 | 401), "{status} for {target}");
    }
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn the_prefix_is_doorwards_and_all_other_paths_are_the_backends() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("prefix = '/gate'\n{LOCAL}{ISSUER}{}", backend.upstream())).await;
    let token = jwt(json!({}));
    gateway.get("/gate/healthz").await.expect(200);
    get_exactly(&gateway, "/gate/../admin", &as_member_of("staff")).await.expect_problem(404, "not_found");
    gateway.get("/gate/unknown").bearer(&token).await.expect_problem(404, "not_found");
    assert_eq!(backend.hits(), 0);
    for path in ["/gateway", "/_auth/healthz", "/login", "/x/gate/healthz"] {
        gateway.get(path).await.expect(401);
        assert_eq!(gateway.get(path).bearer(&token).await.echo().target, path);
    }
}

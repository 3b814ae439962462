//! `request_headers` and `response_headers`.

use crate::support::{ADMIN, Backend, Gateway, LOCAL};

#[tokio::test]
async fn they_replace_or_remove_a_clients_in_any_spelling_and_a_routes_beat_its_upstreams() {
    let backend = Backend::start().await;
    let settings = "request_headers = { X-Tenant = 'acme', Authorization = { env = 'APP_BASIC' }, X-Debug = false }\n\
                    response_headers = { X-Frame-Options = 'DENY', Content-Type = false }\n\
                    [[routes]]\npath = '/beta/*'\nupstream = 'app'\nrequest_headers.X-Tenant = 'beta'\nresponse_headers.X-Frame-Options = false\n\
                    [[routes]]\nupstream = 'app'";
    let gateway = Gateway::new(&format!("{LOCAL}{}{settings}", backend.upstream()))
        .env("APP_BASIC", "Basic YQ==\n")
        .started()
        .await;
    let browser = gateway.signed_in(ADMIN).await;
    for (path, tenant, framing) in [("/", "acme", Some("DENY")), ("/beta/a", "beta", None)] {
        let names = ["x-tenant", "x_tenant", "x-debug", "X_DEBUG", "authorization"];
        let reply = names
            .iter()
            .fold(browser.get(path), |request, name| request.header(name, "forged"))
            .header("connection", "x-tenant")
            .await;
        assert_eq!((reply.header("x-frame-options"), reply.header("content-type")), (framing, None));
        let seen = reply.echo();
        assert_eq!((seen.header("x-tenant"), seen.header("authorization")), (Some(tenant), Some("Basic YQ==")));
        assert!(!format!("{seen:?}").contains("forged"), "{seen:?}");
    }
}

#[tokio::test]
async fn none_can_say_who_is_calling_or_break_the_framing() {
    let base = "headers.X-Org = 'org'\n[upstreams.app]\nservers = 'builtin:whoami'\njwt_header = 'X-Jwt'\n";
    let requests = [
        "X-Forwarded-User",
        "x_forwarded_roles",
        "X_Org",
        "X-Jwt",
        "Remote-User",
        "X-Auth-Request-Email",
        "X-Forwarded-For",
        "Host",
        "Cookie",
        "Content-Length",
        "Connection",
    ];
    let lines =
        requests.iter().flat_map(|name| ["'a'", "false"].map(|value| format!("request_headers.{name} = {value}")));
    let others = [
        "response_headers.Transfer-Encoding = 'a'",
        "response_headers.Set-Cookie = 'a=b'",
        "request_headers.X-A = true",
        "request_headers.X-A = \"a\\nb\"",
    ];
    for line in lines.chain(others.map(String::from)) {
        for place in ["", "[[routes]]\nupstream = 'app'\n"] {
            Gateway::new(&format!("{base}{place}{line}"))
                .run(&["check"])
                .await
                .expect(2, line.split(' ').next().unwrap());
        }
    }
}

#[tokio::test]
async fn whoami_hides_a_secret_one() {
    let config = format!(
        "{LOCAL}[upstreams.app]\nservers = 'builtin:whoami'\nrequest_headers = {{ X-Key = {{ env = 'KEY' }}, X-Tenant = 'acme' }}"
    );
    let gateway = Gateway::new(&config).env("KEY", "hush").started().await;
    let shown = gateway.signed_in(ADMIN).await.get("/").await.expect(200).text();
    assert!(shown.contains("acme") && !shown.contains("hush"), "{shown}");
}

//! Behind each ingress, a page on another origin can read a backend's response, which need have no CORS headers.

use super::servers::Ingress;
use super::{ROUTES, trusting};
use crate::oauth_server::{App, wiki};
use crate::support::{ADMIN, Backend, Client, Gateway, LOCAL, Reply, free_port};

const API: &str = "[[routes]]\npath = '/api/*'\nname = 'api'\naudience = 'api'\n";
const APPS_ORIGIN: &str = "https://wiki.example.com";
const LISTED_ORIGIN: &str = "https://spa.test";

/// With the query `own`, it allows the page and its cookie itself. With `half`, it allows cookies and names no origin,
/// as Express's `cors` does for an origin that it does not list.
async fn backend() -> Backend {
    Backend::with(async |request: http::Request<_>| {
        let query = request.uri().query().map(String::from);
        let origin = request.headers().get("origin").filter(|_| query.as_deref() == Some("own")).cloned();
        let mut response = Backend::echo(request).await;
        let headers = response.headers_mut();
        headers.insert("vary", "Accept".parse().unwrap());
        if let Some(origin) = origin {
            headers.insert("access-control-allow-origin", origin);
        }
        if query.is_some() {
            headers.insert("access-control-allow-credentials", "true".parse().unwrap());
        }
        response
    })
    .await
}

/// Joined as a browser joins them, so a doubled header shows.
fn lines(reply: &Reply, name: &str) -> String {
    reply.headers.get_all(name).iter().map(|line| line.to_str().unwrap()).collect::<Vec<_>>().join(", ")
}

fn allowed(reply: &Reply) -> [String; 2] {
    ["access-control-allow-origin", "access-control-allow-credentials"].map(|name| lines(reply, name))
}

async fn pages_read_the_backends_responses(kind: &str) {
    let port = free_port();
    let top = format!("public_url = 'http://127.0.0.1:{port}'\n{}", trusting(kind));
    let gateway = Gateway::start(&format!("{top}{LOCAL}{API}{ROUTES}{}audiences = ['api']", wiki())).await;
    let backend = backend().await;
    let _ingress = Ingress::start(kind, port, &gateway, &backend).await;
    let from = |origin: &str, method: &str, path: &str| {
        Client::new().request(method, &format!("http://127.0.0.1:{port}{path}")).header("origin", origin)
    };
    let tokens = App::wiki(&gateway).sign_in(&gateway.signed_in(ADMIN).await, &[("audience", "api")]).await;
    let token = tokens.string("access_token");

    let preflight = |origin| {
        let request = from(origin, "OPTIONS", "/api/a").header("access-control-request-method", "POST");
        request.header("access-control-request-headers", "authorization,content-type")
    };
    assert_eq!(allowed(&preflight(APPS_ORIGIN).await.expect(204)), [APPS_ORIGIN, ""]);
    assert_eq!(allowed(&preflight("https://other.test").await), ["", ""]);
    assert_eq!(backend.hits(), 0);

    let answer = from(APPS_ORIGIN, "POST", "/api/a").bearer(&token).await.expect(200);
    assert_eq!(allowed(&answer), ["*", ""]);
    assert_eq!(lines(&answer, "access-control-expose-headers"), "*");
    let vary = lines(&answer, "vary");
    assert!(vary.contains("Accept") && (vary.contains("Origin") || kind == "traefik"), "{answer:?}");
    assert_eq!(answer.header("x-site"), (kind == "nginx").then_some("inherited"));
    assert_eq!(answer.echo().header("authorization"), None);
    let [origin, _] = allowed(&from(APPS_ORIGIN, "POST", "/api/a?own").bearer(&token).await.expect(200));
    assert!(["*", APPS_ORIGIN].contains(&origin.as_str()), "{origin}");

    let cookie = gateway.cookie(ADMIN).await;
    let with_cookie = async |origin, path| from(origin, "GET", path).header("cookie", &cookie).await.expect(200);
    assert_eq!(allowed(&with_cookie(LISTED_ORIGIN, "/shared/a?own").await), [LISTED_ORIGIN, "true"]);
    let added = if kind == "traefik" { ["", ""] } else { [LISTED_ORIGIN, "true"] };
    assert_eq!(allowed(&with_cookie(LISTED_ORIGIN, "/shared/a").await), added);
    assert_ne!(allowed(&with_cookie(APPS_ORIGIN, "/api/a?half").await), [APPS_ORIGIN, "true"]);
    let plain = with_cookie(APPS_ORIGIN, "/app/a").await;
    assert!(plain.headers.keys().all(|name| !name.as_str().starts_with("access-control-")), "{plain:?}");
    assert_eq!(lines(&plain, "vary"), "Accept");

    App::wiki(&gateway).post("revoke", &[("token", &token)], &[]).await.expect(200);
    let refused = from(APPS_ORIGIN, "POST", "/api/a").bearer(&token).await.expect(401);
    assert_eq!(allowed(&refused), [APPS_ORIGIN, ""]);
    assert_eq!(lines(&refused, "access-control-expose-headers"), "*");
}

macro_rules! behind {
    ($($kind:ident),*) => {
        $(#[tokio::test]
        async fn $kind() {
            pages_read_the_backends_responses(stringify!($kind)).await;
        })*
    };
}

behind!(nginx, caddy, traefik, envoy, envoy_grpc);

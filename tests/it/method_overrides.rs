//! Requests that ask their backend to take them for another method.

use http::Request;

use crate::backends::{Link, Protocol, Puppet, channel, next_data};
use crate::support::{ADMIN, Backend, Gateway, LOCAL};

const ROUTES: &str = r#"routes = [
    { upstream = "app", path = "/notes", methods = ["DELETE", "PURGE", "MOVE"], roles = ["admin"] },
    { upstream = "app", path = "/notes" },
    { upstream = "app", path = "/forms", methods = ["GET", "POST"] },
    { upstream = "app", path = "/mcp", mcp = true },
]"#;

async fn start() -> (Backend, Gateway) {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("{ROUTES}{LOCAL}{}", backend.upstream())).await;
    (backend, gateway)
}

#[tokio::test]
async fn an_override_reaches_the_backend_only_for_a_caller_who_may_use_both_methods() {
    let (_backend, gateway) = start().await;
    gateway.add_user("ana", &[]).await;
    let (admin, ana) = (gateway.access_token(ADMIN).await, gateway.access_token("ana").await);
    for name in ["x-http-method-override", "x-http-method", "x-method-override", "x_http_method_override"] {
        for value in ["DELETE", "delete"] {
            let request = gateway.post("/notes").header(name, value);
            request.clone().bearer(&ana).await.expect_problem(403, "auth_forbidden");
            let seen = request.bearer(&admin).await.echo();
            assert_eq!((&*seen.method, seen.header(name)), ("POST", Some(value)));
        }
    }
    let names = ["_method", "a&%5Fmethod", "_method=PUT&.method", "%20_method", "+_method", "_method%00x", "_method[]"];
    for name in names.into_iter().chain(["a=1;_method", "_METHOD", "_HttpMethod"]) {
        let target = format!("/notes?{name}=D%65lete");
        gateway.post(&target).bearer(&ana).await.expect(403);
        assert_eq!(gateway.post(&target).bearer(&admin).await.echo().target, target);
    }
    for method in ["PURGE", "move"] {
        gateway.post(&format!("/notes?_method={method}")).bearer(&ana).await.expect(403);
        gateway.post("/notes").form(&[("_method", method)]).bearer(&ana).await.expect(403);
    }
    gateway.get("/notes?_method=move").bearer(&ana).await.echo();
    for target in ["/notes?_method=search", "/notes?pay_method=delete", "/forms?_method=DELETE"] {
        gateway.post(target).bearer(&ana).await.echo();
    }

    let (_, reader) = gateway.personal_token(ADMIN, &["app:read"]).await;
    for write in [gateway.get("/notes").header("x-http-method", "PUT"), gateway.get("/notes?_method=PUT")] {
        write.clone().bearer(&reader).await.expect_problem(403, "insufficient_scope");
        write.header("cookie", gateway.cookie(ADMIN).await).header("sec-fetch-site", "cross-site").await.expect(403);
    }
    gateway.post("/notes").header("x-http-method", "GET").bearer(&reader).await.expect(403);
}

#[tokio::test]
async fn an_override_that_cannot_be_followed_is_refused_with_the_reason() {
    let (backend, gateway) = start().await;
    let admin = gateway.access_token(ADMIN).await;
    for (method, target, values, words) in [
        ("POST", "/forms", &["DELETE"][..], "DELETE, which no route"),
        ("GET", "/forms?_method=DELETE", &[], "DELETE, which no route"),
        ("POST", "/notes", &["TRACE"], "does not name a method"),
        ("POST", "/notes", &["PUT, DELETE"], "does not name a method"),
        ("POST", "/notes", &["PUT", "DELETE"], "another method"),
        ("POST", "/notes", &["HEAD"], "HEAD"),
        ("POST", "/mcp", &["GET"], "as GET"),
        ("POST", "/_auth/tokens", &["DELETE"], "as DELETE"),
    ] {
        let request = gateway.request(method, target).bearer(&admin);
        let request = values.iter().fold(request, |request, value| request.header("x-http-method-override", value));
        let detail = request.await.expect_problem(400, "bad_request").string("detail");
        assert!(detail.contains(words), "{target} {values:?}: {detail}");
    }
    assert_eq!(backend.hits(), 0);
}

const FORM: &str = "application/x-www-form-urlencoded";
const PARTS: &str = "multipart/form-data; boundary=b";

fn part(name: &str, value: &str) -> String {
    format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
}

#[tokio::test]
async fn a_forms_method_is_authorized_like_one_in_the_query() {
    let (backend, gateway) = start().await;
    gateway.add_user("ana", &[]).await;
    let admin = gateway.access_token(ADMIN).await;
    let ana = gateway.access_token("ana").await;
    for filler in [String::new(), "x".repeat(1_100_000)] {
        for (content_type, body) in [
            (Some(FORM), format!("a={filler}&_method=delete")),
            (None, format!("a={filler}&_method=delete&b=1")),
            (Some(PARTS), part("a", &filler) + &part("_method", "delete") + "--b--\r\n"),
            (Some("application/json"), format!(r#"{{"a":"{filler}","_method":"delete"}}"#)),
        ] {
            let post = |path, body: &str| {
                content_type.iter().fold(gateway.post(path).body(body), |post, text| post.header("content-type", text))
            };
            let hits = backend.hits();
            post("/notes", &body).bearer(&ana).await.expect_problem(403, "auth_forbidden");
            assert!(!filler.is_empty() || backend.hits() == hits);
            let allowed = body.replace("delete", "patch");
            for (path, body, token) in [("/notes", &allowed, &ana), ("/notes", &body, &admin), ("/forms", &body, &ana)]
            {
                assert!(post(path, body).bearer(token).await.echo().body == *body, "{path} {content_type:?}");
            }
        }
    }
    gateway.log_line(&["denied", "ana", "the body has `_method=DELETE`"]).await;

    let upload = part("page", "<input name=\"_method\" value=\"PUT\">\nDelete\n") + "--b--\r\n";
    gateway.post("/notes").header("content-type", PARTS).body(upload).bearer(&ana).await.echo();

    let typed = |content_type| gateway.post("/notes").header("content-type", content_type).body("_method=DELETE");
    typed("text/plain").bearer(&ana).await.echo();
    typed("text/plain").header("connection", "content-type").bearer(&ana).await.expect(403);
    typed(FORM).header("content-encoding", "gzip").bearer(&ana).await.expect_problem(400, "bad_request");
    typed(FORM).header("content-encoding", "gzip").bearer(&admin).await.echo();
}

#[tokio::test]
async fn a_forms_method_meets_the_other_routes_origins_signature_and_rate_limit() {
    let backend = Backend::start().await;
    let routes = r#"routes = [
        { upstream = "app", path = "/signed", methods = ["DELETE"], signed = true },
        { upstream = "app", path = "/limited", methods = ["DELETE"], rate_limit = "1/1h" },
        { upstream = "app", methods = ["POST"], origins = ["https://spa.test"] },
        { upstream = "app" },
    ]"#;
    let gateway = Gateway::start(&format!("{routes}{LOCAL}{}", backend.upstream())).await;
    let (_, token) = gateway.personal_token(ADMIN, &["app:write"]).await;
    let cookie = gateway.cookie(ADMIN).await;
    let post = |path, method| gateway.post(path).form(&[("_method", method)]);
    for (method, statuses) in [("post", [200; 4]), ("delete", [403, 403, 200, 429])] {
        let seen = [
            post("/a", method).header("cookie", &cookie).header("origin", "https://spa.test").await.status,
            post("/signed", method).bearer(&token).await.status,
            post("/limited", method).bearer(&token).await.status,
            post("/limited", method).bearer(&token).await.status,
        ];
        assert_eq!(seen, statuses, "{method}");
    }
}

#[tokio::test]
async fn a_watched_upload_streams_and_the_backend_never_has_the_whole_of_a_refused_method() {
    let mut puppet = Puppet::start().await;
    let routes = "routes = [{ upstream = 'app', methods = ['POST'], allow = ['anyone'] }, { upstream = 'app' }]";
    for (protocol, scheme) in [(Protocol::Http1, "http"), (Protocol::Http2, "h2c")] {
        let upstream = puppet.backend.upstream().replace("http:", &format!("{scheme}:"));
        let gateway = Gateway::start(&format!("{routes}{LOCAL}{upstream}")).await;
        let mut link = Link::open(gateway.port, protocol).await;
        let (feed, body) = channel();
        let request = Request::post("/").header("content-type", FORM).body(body).unwrap();
        let upload = async {
            feed.data("_method=delete").await;
            let (request, answer) = puppet.next().await;
            let mut received = request.into_body();
            assert_eq!(next_data(&mut received).await.unwrap(), "_method=delet");
            feed.data("d&_method=DELETE").await;
            assert_eq!(next_data(&mut received).await.unwrap(), "ed&_method=DELET");
            drop(feed);
            assert_eq!(next_data(&mut received).await, None);
            answer
        };
        assert_eq!(tokio::join!(link.send(request), upload).0.status(), 401);
    }
}

//! Calls put straight to the gRPC service, for what the real Envoy would not send, or not from loopback.

use http::Request;
use http_body_util::BodyExt;
use prost::encoding::{decode_varint, encode_varint};

use super::{ROUTES, trusting};
use crate::backends::{Authority, Link, Protocol};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, full};

pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";

fn field(number: u64, value: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint((number << 3) | 2, &mut bytes);
    encode_varint(value.as_ref().len() as u64, &mut bytes);
    [&bytes, value.as_ref()].concat()
}

fn nested(numbers: &[u64], value: impl AsRef<[u8]>) -> Vec<u8> {
    numbers.iter().rev().fold(value.as_ref().to_vec(), |inner, number| field(*number, inner))
}

/// The values at a path of field numbers. A number comes as its digits.
fn values(mut message: &[u8], path: &[u64]) -> Vec<Vec<u8>> {
    let Some((wanted, rest)) = path.split_first() else { return vec![message.to_vec()] };
    let mut found = Vec::new();
    while !message.is_empty() {
        let key = decode_varint(&mut message).unwrap();
        let number = decode_varint(&mut message).unwrap();
        let value = match key & 7 {
            2 => message.split_off(..number as usize).unwrap().to_vec(),
            _ => number.to_string().into_bytes(),
        };
        found.extend((key >> 3 == *wanted).then(|| values(&value, rest)).into_iter().flatten());
    }
    found
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// A `CheckRequest` about a GET over http to app.test, from `source`.
fn question(source: &str, path: &str, headers: &[(&str, &str)]) -> Vec<u8> {
    let mut http = [field(2, "GET"), field(4, path), field(5, "app.test"), field(6, "http")].concat();
    http.extend(headers.iter().flat_map(|(name, value)| field(3, [field(1, name), field(2, value)].concat())));
    field(1, [nested(&[1, 1, 1, 2], source), nested(&[4, 2], http)].concat())
}

struct Answer {
    grpc_status: String,
    message: Vec<u8>,
}

impl Answer {
    fn texts(&self, path: &[u64]) -> Vec<String> {
        values(&self.message, path).into_iter().map(|bytes| String::from_utf8(bytes).unwrap()).collect()
    }

    /// `pass`, the status that the client gets, or why the call failed.
    fn outcome(&self) -> String {
        match (&*self.grpc_status, self.texts(&[1, 1]).is_empty()) {
            ("0", true) => "pass".into(),
            ("0", false) => self.texts(&[2, 1, 1]).concat(),
            (failure, _) => format!("grpc-status {failure}"),
        }
    }

    /// What the backend gets in a header.
    fn header(&self, name: &str) -> String {
        let option = values(&self.message, &[3, 2, 1]).into_iter().find(|pair| values(pair, &[1]) == [name.as_bytes()]);
        String::from_utf8(values(&option.unwrap(), &[2]).concat()).unwrap()
    }
}

async fn send(link: &mut Link, body: Vec<u8>, more: &[(&str, &str)]) -> Answer {
    let request = Request::post(PATH).header("content-type", "application/grpc").header("te", "trailers");
    let request = more.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let (head, body) = link.send(request.body(full(body)).unwrap()).await.into_parts();
    let body = body.collect().await.ok();
    let status = body.as_ref().and_then(|body| body.trailers()).unwrap_or(&head.headers)["grpc-status"].clone();
    let message = body.unwrap_or_default().to_bytes().get(5..).unwrap_or_default().to_vec();
    Answer { grpc_status: status.to_str().unwrap().into(), message }
}

async fn ask(gateway: &Gateway, message: &[u8]) -> Answer {
    send(&mut Link::open(gateway.port, Protocol::Http2).await, framed(message), &[]).await
}

fn config(top: &str, routes: &str) -> String {
    format!("{top}\n{}{LOCAL}{routes}{ROUTES}", trusting("envoy_grpc"))
}

#[tokio::test]
async fn a_bad_message_fails_its_call_and_a_bad_request_is_refused_to_its_client() {
    let gateway = Gateway::start(&config("", "")).await;
    let mut link = Link::open(gateway.port, Protocol::Http2).await;
    let public = |headers: &[(&str, &str)]| framed(&question("192.0.2.7", "/public/a", headers));
    let good = public(&[]);
    let to = |path| framed(&question("192.0.2.7", path, &[]));
    let with = |number, value: &[u8]| framed(&[&good[5..], &nested(&[1, 4, 2, number], value)].concat());

    for (what, body, outcome) in [
        ("no message", Vec::new(), "grpc-status 3"),
        ("an empty message", framed(&[]), "grpc-status 3"),
        ("half a message", good[..good.len() / 2].to_vec(), "grpc-status 3"),
        ("two messages", good.repeat(2), "grpc-status 3"),
        ("a compressed one", [&[1], &good[1..]].concat(), "grpc-status 3"),
        ("no protobuf", framed(&[0xff; 20]), "grpc-status 3"),
        ("a TCP connection", framed(&nested(&[1, 1, 1, 1, 2], "192.0.2.7")), "grpc-status 3"),
        ("a body that fits", with(11, &vec![b'x'; 900 << 10]), "pass"),
        ("a body that does not", with(11, &vec![b'x'; 1 << 20]), "grpc-status 8"),
        ("a large head", public(&[("x-note", &"x".repeat(65 << 10))]), "431"),
        ("many headers", public(&[("a", "b"); 1001]), "431"),
        ("a line end", public(&[("x-note", "a\r\nb: c")]), "400"),
        ("a bad name", public(&[("x note", "a")]), "400"),
        ("a fragment", to("/public/a#/../../app/a"), "400"),
        ("a whole URL", to("http://open.test/app/a"), "400"),
        ("no path", to(""), "400"),
        ("two hosts", with(5, b"app.test,open.test"), "400"),
        ("no host", with(5, b""), "400"),
        ("a bad method", with(2, b"G T"), "400"),
        ("TRACE", with(2, b"TRACE"), "405"),
        ("a good one", good.clone(), "pass"),
    ] {
        assert_eq!(send(&mut link, body, &[]).await.outcome(), outcome, "{what}");
    }
    gateway.post(PATH).await.expect_problem(400, "bad_request");
    gateway.get("/_auth/verify").await.expect(404);
}

#[tokio::test]
async fn from_judges_the_address_that_envoy_saw() {
    let route =
        "[[routes]]\npath = '/office'\nname = 'app'\nallow = ['anyone']\nfrom = ['10.0.0.0/8', '127.0.0.0/8']\n";
    let gateway = Gateway::start(&config("", route)).await;
    for (source, outcome) in [("10.1.2.3", "pass"), ("192.0.2.7", "403"), ("", "403")] {
        let message = question(source, "/office", &[("x-forwarded-for", "10.9.9.9")]);
        assert_eq!(ask(&gateway, &message).await.outcome(), outcome, "{source}");
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_may_call_and_only_for_itself() {
    let mut gateway = Gateway::start(&config("", "")).await;
    let message = question("192.0.2.7", "/public/a", &[]);
    for passed_along in [("x-forwarded-proto", "https"), ("via", "1.1 balancer")] {
        let mut link = Link::open(gateway.port, Protocol::Http2).await;
        assert_eq!(send(&mut link, framed(&message), &[passed_along]).await.outcome(), "grpc-status 7");
    }

    gateway.configure(&config("", "").replace("127.0.0.1/32", "192.0.2.0/24"));
    gateway.reload().await;
    assert_eq!(ask(&gateway, &message).await.outcome(), "grpc-status 7");
    gateway.log_line(&["127.0.0.1 asked for forward-auth, and is not in `trusted_proxies`"]).await;
}

#[tokio::test]
async fn without_the_key_the_path_is_the_backends() {
    let backend = Backend::start().await;
    let open = "[[routes]]\nupstream = 'app'\nallow = ['anyone']\n";
    let gateway = Gateway::start(&format!("{}{LOCAL}{}{open}", trusting("envoy"), backend.upstream())).await;
    assert_eq!(gateway.post(PATH).await.echo().target, PATH);
}

#[tokio::test]
async fn headers_choose_no_host_and_give_an_address_only_from_a_trusted_source() {
    let office = "[[routes]]\npath = '/office'\nname = 'app'\nallow = ['network']\nnetworks = ['10.0.0.0/8']\n";
    let top = "public_url = 'http://app.test'";
    let mut gateway = Gateway::start(&config(top, office)).await;
    let (stranger, balancer) = ("192.0.2.7", "127.0.0.1");

    for name in ["host", ":authority", "x-forwarded-host"] {
        assert_eq!(ask(&gateway, &question(stranger, "/app/a", &[(name, "open.test")])).await.outcome(), "401");
    }
    for (source, said, outcome) in [
        ("10.0.0.1", "", "pass"),
        ("::ffff:10.0.0.1", "192.0.2.7", "pass"),
        (stranger, "10.0.0.1", "401"),
        (stranger, "10.0.0.1,192.0.2.7", "401"),
        ("", "10.0.0.1", "401"),
        (balancer, "10.0.0.1", "pass"),
        (balancer, "10.0.0.1,127.0.0.1", "pass"),
        (balancer, "10.0.0.1,192.0.2.7", "401"),
    ] {
        let answer = ask(&gateway, &question(source, "/office", &[("x-forwarded-for", said)])).await;
        assert_eq!(answer.outcome(), outcome, "{source} says {said}");
    }
    let said = [("x-forwarded-for", "10.0.0.1"), ("x-forwarded-proto", "https")];
    for (source, told) in [(stranger, ["192.0.2.7", "http"]), (balancer, ["10.0.0.1, 127.0.0.1", "https"])] {
        let answer = ask(&gateway, &question(source, "/public/a", &said)).await;
        assert_eq!(said.map(|(name, _)| answer.header(name)), told);
    }

    gateway.configure(&config(&format!("{top}\nclient_ip_header = 'X-Real-IP'"), office));
    gateway.reload().await;
    for (source, outcome) in [(stranger, "401"), (balancer, "pass")] {
        assert_eq!(ask(&gateway, &question(source, "/office", &[("x-real-ip", "10.0.0.1")])).await.outcome(), outcome);
    }
}

#[tokio::test]
async fn a_call_over_tls_is_logged_and_audited_as_the_request_that_it_is_about() {
    let authority = Authority::new();
    let identity = authority.issue("127.0.0.1");
    let gateway = Gateway::new(&config("tls = { certificate = 'a.pem', key = 'a.key' }", ""));
    let gateway = gateway.file("a.pem", identity.certificate).file("a.key", identity.key);
    let gateway = gateway.trusting(&authority.pem()).started().await;
    let (_, token) = gateway.personal_token(ADMIN, &["other:read"]).await;

    let message = question("192.0.2.7", "/app/report", &[("x-api-key", &token), ("x-request-id", "from-envoy")]);
    let mut link = Link::open_tls(gateway.port, Protocol::Http2, &authority).await;
    assert_eq!(send(&mut link, framed(&message), &[]).await.outcome(), "403");

    gateway.log_line(&["/app/report", "192.0.2.7", "from-envoy", "insufficient_scope", "403"]).await;
    let admin = gateway.access_token(ADMIN).await;
    crate::support::eventually("the denial is audited", async || {
        let records = gateway.audit_records(&admin, "event=denied").await;
        records.iter().any(|record| record.to_string().contains("GET /app/report on app.test"))
    })
    .await;
}

#[tokio::test]
async fn an_outage_of_the_store_is_a_503_for_the_client_and_no_failed_call() {
    let nats = Nats::start().await;
    let gateway = Gateway::start(&config(&nats.config(), "")).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    drop(nats);
    assert_eq!(ask(&gateway, &question("192.0.2.7", "/app/a", &[("x-api-key", &token)])).await.outcome(), "503");
}

#[tokio::test]
async fn check_allows_on_a_named_route_what_grpc_can_do() {
    let mut gateway = Gateway::unconfigured();
    for (keys, with_grpc) in [
        ("websocket_query = 'token'", ""),
        ("request_headers = { X-Tenant = 'a', X-Debug = false }", ""),
        ("response_headers = { X-Tenant = 'a' }", ""),
        ("response_headers = { Server = false }", "Envoy cannot be told to remove"),
        ("request_headers = { X-Assertion = 'a' }", "this header cannot be set"),
        ("signs_out = true", "needs Doorward to carry the request"),
    ] {
        for (kind, error) in [("envoy", "needs Doorward to carry the request"), ("envoy_grpc", with_grpc)] {
            gateway
                .configure(&format!("{}jwt_header = 'X-Assertion'\n[[routes]]\nname = 'app'\n{keys}", trusting(kind)));
            gateway.run(&["check"]).await.expect(if error.is_empty() { 0 } else { 2 }, error);
        }
    }
    gateway.configure(&format!("forward_auth.grpc = true\n{}", Backend::start().await.upstream()));
    gateway.run(&["check"]).await.expect(2, "list Envoy in `trusted_proxies`");
}

#[tokio::test]
async fn an_included_route_that_passes_authorization_does_not_pass_doorwards_tokens() {
    let route = "[[routes]]\nhost = 'app.test'\nname = 'team'\nallow = ['anyone']\npass_authorization = true";
    let gateway = Gateway::new(&config("include = ['team.toml']", "")).file("team.toml", route).started().await;
    for (token, is_removed) in [(gateway.access_token(ADMIN).await, true), ("the-apps-own".into(), false)] {
        let answer = ask(&gateway, &question("192.0.2.7", "/", &[("authorization", &format!("Bearer {token}"))])).await;
        assert_eq!(answer.outcome(), "pass");
        assert_eq!(answer.texts(&[3, 5]).contains(&"authorization".into()), is_removed);
    }
}

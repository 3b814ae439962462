//! Bounds on what a client may cost, and answers to requests that make no sense.

use http::Request;
use http_body_util::BodyExt;
use serde_json::json;
use tokio::join;

use crate::backends::{
    Authority, ISSUER, Link, Listener, Protocol, Puppet, Wire, channel, get_exactly, jwt, next_data, open_gateway,
    soon, text,
};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, PASSWORD, Socket, eventually, full, raw, sleep};

const GET: &str = "GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n";

async fn start(limits: &str) -> (Backend, Gateway) {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], &format!("[limits]\n{limits}")).started().await;
    (backend, gateway)
}

#[tokio::test]
async fn a_head_may_have_64_kib_and_no_more() {
    let (backend, gateway) = start("").await;
    let filler = |kib: usize| "x".repeat(kib * 1024);
    let echo = get_exactly(&gateway, "/", &format!("X-Big: {}\r\n", filler(63))).await.echo();
    assert_eq!(echo.header("x-big"), Some(&*filler(63)));

    let many: String = (0..33).map(|number| format!("X-{number}: {}\r\n", filler(2))).collect();
    for lines in [format!("X-Big: {}\r\n", filler(65)), many] {
        assert_eq!(get_exactly(&gateway, "/", &lines).await.status, 431);
    }
    let long_target = get_exactly(&gateway, &format!("/{}", filler(65)), "").await;
    assert!(matches!(long_target.status, 414 | 431), "{long_target:?}");
    assert_eq!(backend.hits(), 1);
}

#[tokio::test]
async fn an_http_2_head_has_the_same_bound() {
    let (backend, gateway) = start("").await;
    for (kib, status) in [(60, 200), (65, 431)] {
        let request = Request::get("/").header("x-big", "x".repeat(kib * 1024)).body(full("")).unwrap();
        assert_eq!(Link::open(gateway.port, Protocol::Http2).await.send(request).await.status(), status);
    }
    assert_eq!(backend.hits(), 1);
}

#[tokio::test]
async fn a_body_for_doorward_itself_is_bounded_in_size_and_time() {
    let (_backend, gateway) = start("header_timeout = '2s'").await;
    let head = "POST /_auth/session HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n";
    let size = (1 << 20) + 1;
    let body = " ".repeat(size);
    for framing in [
        format!("Content-Length: {size}\r\n\r\n{body}"),
        format!("Transfer-Encoding: chunked\r\n\r\n{size:x}\r\n{body}\r\n0\r\n\r\n"),
    ] {
        raw(gateway.port, format!("{head}{framing}")).await.expect_problem(413, "too_large");
    }
    let stalled = raw(gateway.port, format!("{head}Content-Length: 100\r\n\r\n{{")).await;
    assert!(matches!(stalled.status, 400 | 408), "{stalled:?}");
    assert_eq!(gateway.post("/").body(body).await.echo().body.len(), size, "a backend's bodies have no bound");
}

#[tokio::test]
async fn a_head_that_does_not_arrive_in_time_loses_its_connection() {
    let (backend, gateway) = start("header_timeout = '1s'\nkeep_alive = '10m'").await;
    let stall = async |bytes: &str| {
        let mut client = Wire::connect(gateway.port).await;
        client.write(bytes).await;
        client.closed().await;
    };
    let trickle = async |after_a_request: bool| {
        let mut client = Wire::connect(gateway.port).await;
        if after_a_request {
            client.write(GET).await;
            client.message().await;
        }
        client.write("GET / HTTP/1.1\r\nX-Slow: ").await;
        eventually("a trickled head is cut off", async || client.try_write("x").await.is_err()).await;
    };
    join!(stall(""), stall("GET / HTTP/1.1\r\nHost"), stall("PRI * HTTP/2.0\r\n"), trickle(false), trickle(true));
    assert_eq!(backend.hits(), 1);
}

#[tokio::test]
async fn a_tls_handshake_that_stalls_loses_its_connection() {
    let (backend, authority) = (Backend::start().await, Authority::new());
    let identity = authority.issue("127.0.0.1");
    let keys = "[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'\n[limits]\nheader_timeout = '2s'";
    let gateway = open_gateway(&[&backend.url], keys).file("cert.pem", identity.certificate);
    let gateway = gateway.file("key.pem", identity.key).trusting(&authority.pem()).started().await;
    let mut client = Wire::connect(gateway.port).await;
    client.write([0x16, 3, 1]).await;
    gateway.get("/").await.expect(200);
    assert_eq!(client.closed().await, "");
}

#[tokio::test]
async fn an_idle_connection_outlives_the_head_timeout_and_closes_after_keep_alive() {
    let (_backend, gateway) = start("header_timeout = '1s'\nkeep_alive = '5s'").await;
    let idle = async |protocol| {
        let mut link = Link::open(gateway.port, protocol).await;
        for pause in [2.5, 0.0] {
            let response = link.send(Request::get("/").body(full("")).unwrap()).await;
            assert_eq!(response.status(), 200);
            text(response.into_body()).await;
            sleep(pause).await;
        }
        eventually(&format!("an idle {protocol:?} connection is closed"), async || link.is_closed()).await;
    };
    join!(idle(Protocol::Http1), idle(Protocol::Http2));
}

#[tokio::test]
async fn a_response_or_an_upload_that_falls_silent_is_ended() {
    let silent = async |protocol| {
        let mut puppet = Puppet::start().await;
        let gateway = open_gateway(&[&puppet.backend.url], "[limits]\nsilence = '2s'").started().await;
        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        let request = Request::get("/").body(full("")).unwrap();
        let (response, _) = join!(link.send(request), puppet.answer("text/event-stream", body));
        assert_eq!(next_data(&mut response.into_body()).await, None, "{protocol:?}");
        feed.abandoned().await;

        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        feed.data("the first half").await;
        let (response, ()) = join!(link.try_send(Request::put("/").body(body).unwrap()), async {
            let (request, _answer) = puppet.next().await;
            let upload = soon("the upload to end", request.into_body().collect()).await;
            assert!(upload.is_err(), "half an upload looked whole over {protocol:?}");
        });
        assert!(!response.is_ok_and(|response| response.status().is_success()));
    };
    join!(silent(Protocol::Http1), silent(Protocol::Http2));
}

#[tokio::test]
async fn a_websocket_stays_open_while_it_is_used_and_closes_after_silence() {
    let (_backend, gateway) = start("silence = '3s'\nkeep_alive = '1s'\nheader_timeout = '1s'").await;
    let mut socket = Socket::open(gateway.port, "/", &[]).await.unwrap();
    for _ in 0..18 {
        assert!(socket.echoes().await);
        sleep(0.25).await;
    }
    socket.closed().await;
}

#[tokio::test]
async fn connections_past_the_limit_get_a_503_until_one_closes() {
    let (_backend, gateway) = start("connections = 3").await;
    let mut held = Vec::new();
    // The readiness probe's own connection may take a moment to be counted out.
    eventually("three WebSockets are open", async || {
        held.extend(Socket::open(gateway.port, "/", &[]).await);
        held.len() == 3
    })
    .await;
    raw(gateway.port, GET).await.expect(503);
    for socket in &mut held {
        assert!(socket.echoes().await);
    }
    held.pop();
    eventually("there is room again", async || raw(gateway.port, GET).await.status == 200).await;
}

#[tokio::test]
async fn a_malformed_request_gets_a_4xx_and_reaches_no_backend() {
    let (backend, gateway) = start("").await;
    for head in [
        &b"nonsense"[..],
        b"\0\xff\xfe\x01",
        b"GET  HTTP/1.1\r\nHost: a",
        b"G\x7fT / HTTP/1.1\r\nHost: a",
        b"GET /a b HTTP/1.1\r\nHost: a",
        b"GET /a\0b HTTP/1.1\r\nHost: a",
        b"GET /a%00b HTTP/1.1\r\nHost: a",
        b"GET relative HTTP/1.1\r\nHost: a",
        b"GET * HTTP/1.1\r\nHost: a",
        b"GET / HTTP/9.9\r\nHost: a",
        b"GET / HTTP/1.1",
        b"GET / HTTP/1.1\r\nHost: a\r\nHost: b",
        b"GET / HTTP/1.1\r\nHost: a b",
        b"GET / HTTP/1.1\r\nHost: a/b",
        b"GET / HTTP/1.1\r\nHost: \xff",
        b"GET / HTTP/1.1\r\nHost: a\r\nno colon",
        b"GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-User : admin",
        b"GET / HTTP/1.1\r\nHost: a\r\nX-A: 1\r\n X-Forwarded-User: admin",
        b"GET / HTTP/1.1\r\nHost: a\r\nX-A: 1\rX-Forwarded-User: admin",
        b"GET / HTTP/1.1\r\nHost: a\r\nX-A: \0",
    ] {
        let reply = raw(gateway.port, [head, b"\r\n\r\n"].concat()).await;
        assert!((400..500).contains(&reply.status), "{} for {}", reply.status, head.escape_ascii());
    }
    assert_eq!(backend.hits(), 0);
    gateway.get("/").await.expect(200);
}

#[tokio::test]
async fn a_malformed_cookie_or_token_gets_a_401() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}{ISSUER}{}", backend.upstream())).await;
    let session = gateway.signed_in(ADMIN).await.cookie("doorward_session").unwrap();
    let (access, refresh) = gateway.token_pair(ADMIN).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let external = jwt(json!({}));

    let junk =
        ["", " ", "=", "\"", "%", "%00", ".", "..", "a.b.c", "e30.e30.", "*", ">", "山田", "dw_", "dw_*", "dw_山田"];
    let mut values: Vec<Vec<u8>> = junk.map(Vec::from).into();
    values.extend([b"\xff\xfe".into(), vec![b'A'; 30_000], refresh.into()]);
    for good in [&session, &access, &token, &external] {
        let mut altered = good.clone().into_bytes();
        let position = good.len() - 10;
        altered[position] = if altered[position] == b'A' { b'B' } else { b'A' };
        values.extend([altered, good[..position].into(), format!("{good}A").into(), format!("{good} {good}").into()]);
    }
    let places =
        [("cookie", "doorward_session="), ("authorization", "Bearer "), ("authorization", ""), ("x-api-key", "")];
    for (name, lead) in places {
        for value in &values {
            let reply = gateway.get("/").header(name, [lead.as_bytes(), value].concat()).await;
            assert_eq!(reply.status, 401, "{name}: {lead}{:.200}", value.escape_ascii().to_string());
        }
    }

    gateway.get("/").bearer(&session).await.expect(401);
    for misplaced in [&access, &token, &external] {
        gateway.get("/").header("cookie", format!("doorward_session={misplaced}")).await.expect(401);
    }
    assert_eq!(backend.hits(), 0);
    assert!(!gateway.stderr().contains("panicked"), "{}", gateway.stderr());
}

#[tokio::test]
async fn framing_that_cannot_be_read_is_a_400() {
    let (backend, gateway) = start("").await;
    for framing in [
        "Content-Length: 4\r\nContent-Length: 5",
        "Content-Length: 4, 5",
        "Content-Length: -5",
        "Content-Length: +5",
        "Content-Length: 0x5",
        "Content-Length: 99999999999999999999999",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding : chunked",
    ] {
        let reply = raw(gateway.port, format!("POST / HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n0\r\n\r\n")).await;
        assert_eq!(reply.status, 400, "{framing}");
    }
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn a_broken_chunk_is_the_clients_fault() {
    let (_backend, gateway) = start("").await;
    let request = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\nzz\r\n";
    raw(gateway.port, request).await.expect(400);
}

#[tokio::test]
async fn a_request_inside_a_body_never_reaches_a_backend_as_a_request() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], "[[routes]]\npath = '/private'\nupstream = 'app'").started().await;
    let inner = "GET /private HTTP/1.1\r\nHost: a\r\n\r\n";
    let (length, chunked) = (inner.len(), format!("{:x}\r\n{inner}\r\n0\r\n\r\n", inner.len()));
    for method in ["POST", "GET"] {
        for framing in [
            format!("Content-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n{chunked}"),
            format!("Transfer-Encoding: chunked\r\nContent-Length: 4\r\n\r\n{chunked}"),
            format!("Connection: Content-Length\r\nContent-Length: {length}\r\n\r\n{inner}"),
            format!("Connection: Transfer-Encoding\r\nTransfer-Encoding: chunked\r\n\r\n{chunked}"),
        ] {
            let before = backend.hits();
            let reply = raw(gateway.port, format!("{method} / HTTP/1.1\r\nHost: a\r\n{framing}")).await;
            let forwarded = reply.status != 400;
            if forwarded {
                let echo = reply.echo();
                assert_eq!(echo.body, inner, "{method} {framing}");
                assert!(echo.header("content-length").is_none() || echo.header("transfer-encoding").is_none());
            }
            // On the same connection to the backend, this comes after anything that was smuggled.
            assert_eq!(gateway.get("/next").await.echo().target, "/next");
            assert_eq!(backend.hits() - before, usize::from(forwarded) + 1, "{method} {framing}");
        }
    }
}

#[tokio::test]
async fn what_a_backend_sends_beyond_its_response_reaches_no_other_client() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let (first, _open) = join!(gateway.get("/first"), async {
        let mut server = backend.accept().await;
        server.message().await;
        server
            .write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstale")
            .await;
        server
    });
    assert_eq!(first.expect(200).text(), "");
    let (second, _) = join!(gateway.get("/second"), async { backend.accept().await.serve().await });
    assert_eq!(second.expect(200).text(), "ok");
}

#[tokio::test]
async fn large_unfinished_bodies_for_doorward_itself_are_bounded_in_sum_and_keep_no_small_one_out() {
    let (_backend, gateway) = start("header_timeout = '10m'").await;
    let padding = " ".repeat(16 * 1024);
    let mut unfinished = Vec::new();
    for _ in 0..40 {
        let mut client = Wire::connect(gateway.port).await;
        let head = "POST /_auth/session HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 1000000\r\n\r\n";
        client.write(format!("{head}{padding}")).await;
        unfinished.push(client);
    }
    let body = json!({ "username": ADMIN, "password": PASSWORD }).to_string() + &padding;
    let large = gateway.post("/_auth/session").header("content-type", "application/json").body(body);
    let gets = async |status| large.clone().try_send().await.is_ok_and(|reply| reply.status == status);

    eventually("a large body is refused", async || gets(429).await).await;
    gateway.token_pair(ADMIN).await;

    drop(unfinished);
    eventually("a large body is taken again", async || gets(200).await).await;
}

#[tokio::test]
async fn a_health_check_over_http_1_0_needs_no_host() {
    let (_backend, gateway) = start("").await;
    for endpoint in ["healthz", "readyz"] {
        raw(gateway.port, format!("GET /_auth/{endpoint} HTTP/1.0\r\n\r\n")).await.expect(200);
    }
}

#[tokio::test]
async fn a_405_lists_the_methods_that_are_allowed() {
    let (_backend, gateway) = start("").await;
    for (path, expected) in [("/_auth/user", ["GET", "HEAD"].as_slice()), ("/_auth/session/refresh", &["POST"])] {
        let reply = gateway.request("PUT", path).await.expect_problem(405, "method_not_allowed");
        let mut allowed: Vec<_> = reply.header("allow").expect("no Allow").split(',').map(str::trim).collect();
        allowed.sort_unstable();
        assert_eq!(allowed, expected, "{path}");
    }
}

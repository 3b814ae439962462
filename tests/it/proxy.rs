//! Getting a request to a backend and its response back: protocols, upstreams, failures and retries.

use futures_util::{SinkExt, StreamExt};
use http::{Request, Response, Version};
use tokio::join;
use tokio::net::TcpStream;

use crate::backends::{Authority, Link, Listener, Protocol, Server, Wire, channel, open_gateway, soon, text};
use crate::support::{Backend, Echo, Gateway, Socket, free_port, full, raw, sleep};

const TLS: &str = "[tls]\ncertificate = \"cert.pem\"\nkey = \"key.pem\"";

async fn tls_gateway(backend: &Backend, authority: &Authority) -> Gateway {
    let identity = authority.issue("127.0.0.1");
    let gateway = open_gateway(&[&backend.url], TLS).trusting(&authority.pem());
    gateway.file("cert.pem", identity.certificate).file("key.pem", identity.key).started().await
}

fn dead_server() -> String {
    format!("http://127.0.0.1:{}", free_port())
}

async fn post_hello(link: &mut Link) -> (Version, Echo) {
    let response = link.send(Request::post("/a/b?c=d").body(full("hello")).unwrap()).await;
    assert_eq!(response.status(), 200);
    let version = response.version();
    let echo: Echo = serde_json::from_str(&text(response.into_body()).await).unwrap();
    assert_eq!((&*echo.method, &*echo.target, &*echo.body), ("POST", "/a/b?c=d", "hello"));
    (version, echo)
}

#[tokio::test]
async fn both_http_versions_are_served_with_and_without_tls() {
    let (backend, authority) = (Backend::start().await, Authority::new());
    let (plain, secure) = join!(open_gateway(&[&backend.url], "").started(), tls_gateway(&backend, &authority));
    for (protocol, expected) in [(Protocol::Http1, Version::HTTP_11), (Protocol::Http2, Version::HTTP_2)] {
        for (scheme, port, mut link) in [
            ("http", plain.port, Link::open(plain.port, protocol).await),
            ("https", secure.port, Link::open_tls(secure.port, protocol, &authority).await),
        ] {
            let (version, echo) = post_hello(&mut link).await;
            assert_eq!(version, expected);
            assert_eq!(echo.version, "HTTP/1.1");
            assert_eq!(echo.header("host"), Some(&*format!("127.0.0.1:{port}")));
            assert_eq!(echo.header("x-forwarded-proto"), Some(scheme));
        }
    }
}

#[tokio::test]
async fn plain_http_to_a_tls_listener_reaches_no_backend() {
    let backend = Backend::start().await;
    let gateway = tls_gateway(&backend, &Authority::new()).await;
    assert_ne!(raw(gateway.port, "GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n").await.status, 200);
    assert_eq!(backend.hits(), 0);
    gateway.get("/").await.expect(200);
}

#[tokio::test]
async fn an_http_1_0_client_is_served() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    assert_eq!(raw(gateway.port, "GET /old HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").await.echo().target, "/old");
}

#[tokio::test]
async fn every_kind_of_upstream_is_reached_over_one_kept_connection() {
    let authority = Authority::new();
    for (server, keys, version) in [
        (Server::plain("http").await, "", "HTTP/1.1"),
        (Server::tls(&authority.issue("127.0.0.1")).await, "ca = \"ca.pem\"", "HTTP/1.1"),
        (Server::plain("h2c").await, "", "HTTP/2.0"),
        (Server::unix(), "", "HTTP/1.1"),
    ] {
        let gateway = open_gateway(&[&server.url], keys).file("ca.pem", authority.pem()).started().await;
        for protocol in Protocol::BOTH.repeat(5) {
            let (_, echo) = post_hello(&mut Link::open(gateway.port, protocol).await).await;
            assert_eq!(echo.version, version, "{} from {protocol:?}", server.url);
        }
        assert_eq!(server.connections(), 1, "{}", server.url);
    }
}

#[tokio::test]
async fn websockets_reach_https_and_unix_upstreams() {
    let authority = Authority::new();
    for (server, keys) in [(Server::tls(&authority.issue("127.0.0.1")).await, "ca = \"ca.pem\""), (Server::unix(), "")]
    {
        let gateway = open_gateway(&[&server.url], keys).file("ca.pem", authority.pem()).started().await;
        assert!(Socket::open(gateway.port, "/", &[]).await.unwrap().echoes().await, "{}", server.url);
    }
}

#[tokio::test]
async fn an_https_upstream_that_cannot_prove_its_name_gets_no_request() {
    let (trusted, unknown) = (Authority::new(), Authority::new());
    for (case, identity, keys) in [
        ("another authority", unknown.issue("127.0.0.1"), "ca = \"ca.pem\""),
        ("another name", trusted.issue("other.example"), "ca = \"ca.pem\""),
        ("no ca configured", trusted.issue("127.0.0.1"), ""),
    ] {
        let server = Server::tls(&identity).await;
        let gateway = open_gateway(&[&server.url], keys).file("ca.pem", trusted.pem()).started().await;
        gateway.get("/").await.expect_problem(502, "upstream_unavailable");
        assert_eq!(server.connections(), 0, "{case}");
        gateway.log_line(&["upstream_unavailable", "certificate"]).await;
    }
}

#[tokio::test]
async fn an_upstream_can_be_given_its_own_host() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], "host = \"app.internal\"").started().await;
    let echo = gateway.get("/").header("host", "www.example").await.echo();
    assert_eq!((echo.header("host"), echo.header("x-forwarded-host")), (Some("app.internal"), Some("www.example")));
}

#[tokio::test]
async fn a_backends_status_headers_and_body_come_back_as_they_are() {
    let backend = Backend::with(async |request| {
        let response = Response::builder().status(&request.uri().path()[1..]);
        let response = response.header("location", "/next").header("link", "<a>").header("link", "<b>");
        response.body(full("from the backend")).unwrap()
    })
    .await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    for status in [200, 201, 302, 401, 404, 418, 500, 503] {
        let reply = gateway.get(&format!("/{status}")).navigation().await.expect(status);
        assert_eq!((&*reply.text(), reply.header("location")), ("from the backend", Some("/next")));
        assert_eq!(reply.headers.get_all("link").iter().collect::<Vec<_>>(), ["<a>", "<b>"]);
    }
    assert_eq!(backend.hits(), 8, "an error status is an answer, and is not retried");
    assert_eq!(gateway.request("HEAD", "/200").await.expect(200).header("content-length"), Some("16"));
}

#[tokio::test]
async fn requests_are_spread_over_an_upstreams_servers() {
    let (first, second) = (Backend::start().await, Backend::start().await);
    let gateway = open_gateway(&[&first.url, &second.url], "").started().await;
    for _ in 0..30 {
        gateway.get("/").await.expect(200);
    }
    assert!(first.hits() > 0 && second.hits() > 0, "{} and {}", first.hits(), second.hits());
}

#[tokio::test]
async fn a_server_that_refuses_connections_is_passed_over_even_for_a_post() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&dead_server(), &backend.url, &dead_server()], "").started().await;
    for _ in 0..6 {
        assert_eq!(gateway.post("/").body("only once").await.echo().body, "only once");
    }
    assert_eq!(backend.hits(), 6);
}

#[tokio::test]
async fn an_upstream_with_no_live_server_is_a_502_until_one_is_back() {
    let port = free_port();
    let gateway = open_gateway(&[&dead_server(), &format!("http://127.0.0.1:{port}")], "").started().await;
    let reply = gateway.get("/").await.expect_problem(502, "upstream_unavailable");
    assert!(!reply.text().contains(&port.to_string()), "the client learns an inner address: {reply:?}");

    let _backend = Backend::on(port, Backend::echo).await;
    gateway.get("/").await.expect(200);
}

/// A gateway with one idle connection to the backend, and the backend's end of it.
async fn with_idle_connection(backend: &Listener) -> (Gateway, Wire) {
    let gateway = open_gateway(&[&backend.url], "response_timeout = \"5s\"").started().await;
    let (reply, wire) = join!(gateway.get("/first"), async {
        let mut wire = backend.accept().await;
        wire.serve().await;
        wire
    });
    reply.expect(200);
    (gateway, wire)
}

#[tokio::test]
async fn an_idempotent_request_with_no_body_is_sent_again_when_an_idle_connection_closes_under_it() {
    for method in ["GET", "DELETE"] {
        let backend = Listener::start().await;
        let (gateway, mut idle) = with_idle_connection(&backend).await;
        let (reply, head) = join!(gateway.request(method, "/second").header("x-note", "kept"), async {
            idle.message().await;
            drop(idle);
            backend.accept().await.serve().await
        });
        reply.expect(200);
        assert!(head.starts_with(&format!("{} /second ", method.to_lowercase())), "{head}");
        assert!(head.contains("x-note: kept") && head.contains("x-request-id: "), "{head}");
    }
}

#[tokio::test]
async fn a_request_that_may_have_had_an_effect_is_not_sent_again() {
    for (method, body, answer) in [
        ("POST", "", ""),
        ("POST", "pay 10", ""),
        ("PATCH", "", ""),
        ("PUT", "new contents", ""),
        ("GET", "", "this is not HTTP\r\n\r\n"),
    ] {
        let backend = Listener::start().await;
        let (gateway, mut idle) = with_idle_connection(&backend).await;
        let (reply, ()) = join!(gateway.request(method, "/second").body(body), async move {
            idle.message().await;
            idle.write(answer).await;
        });
        reply.expect_problem(502, "upstream_unavailable");
        backend.assert_no_caller();
    }
}

#[tokio::test]
async fn a_request_that_breaks_a_new_connection_is_not_sent_again() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "response_timeout = \"5s\"").started().await;
    let (reply, _) = join!(gateway.get("/"), async { backend.accept().await.message().await });
    reply.expect_problem(502, "upstream_unavailable");
    backend.assert_no_caller();
}

#[tokio::test]
async fn a_post_takes_a_new_connection_when_the_backend_has_closed_the_idle_one() {
    let backend = Listener::start().await;
    let (gateway, idle) = with_idle_connection(&backend).await;
    drop(idle);
    // A round trip through the one worker, after which it has seen the close.
    gateway.get("/_auth/healthz").await.expect(200);
    let (reply, head) = join!(gateway.post("/second").body("pay 10"), async { backend.accept().await.serve().await });
    reply.expect(200);
    assert!(head.starts_with("post /second "), "{head}");
}

#[tokio::test]
async fn a_backend_that_does_not_answer_is_a_504_and_is_hung_up_on() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "response_timeout = \"1s\"").started().await;
    for (method, body) in [("GET", ""), ("POST", "a body")] {
        let (reply, heard) =
            join!(gateway.request(method, "/").body(body), async { backend.accept().await.closed().await });
        reply.expect_problem(504, "upstream_timeout");
        assert!(heard.starts_with(method) && heard.ends_with(body), "{heard}");
    }
    backend.assert_no_caller();
}

#[tokio::test]
async fn a_server_that_never_finishes_connecting_is_passed_over() {
    let (mute, authority) = (Listener::start().await, Authority::new());
    let server = Server::tls(&authority.issue("127.0.0.1")).await;
    let servers = [&*mute.url.replace("http", "https"), &server.url];
    let gateway = open_gateway(&servers, "connect_timeout = \"2s\"\nca = \"ca.pem\"").file("ca.pem", authority.pem());
    let gateway = gateway.started().await;
    for _ in 0..2 {
        assert_eq!(gateway.post("/").body("hello").await.echo().body, "hello");
    }
    assert_ne!(mute.accept().await.closed().await, "", "the mute server was tried");
}

#[tokio::test]
async fn a_slow_upload_is_not_a_timeout() {
    let backend = Backend::start().await;
    let keys = "response_timeout = \"2s\"\n[limits]\nheader_timeout = \"2s\"\nkeep_alive = \"2s\"";
    let gateway = open_gateway(&[&backend.url], keys).started().await;
    let upload = async |protocol| {
        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        let (response, ()) = join!(link.send(Request::put("/").body(body).unwrap()), async move {
            feed.data("one ").await;
            sleep(3.5).await;
            feed.data("two").await;
        });
        assert_eq!(response.status(), 200, "{protocol:?}");
        assert_eq!(serde_json::from_str::<Echo>(&text(response.into_body()).await).unwrap().body, "one two");
    };
    join!(upload(Protocol::Http1), upload(Protocol::Http2));
}

#[tokio::test]
async fn a_client_that_expects_100_continue_is_told_to_send_its_body() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let mut client = Wire::connect(gateway.port).await;
    let head =
        "PUT / HTTP/1.1\r\nHost: 127.0.0.1\r\nExpect: 100-continue\r\nContent-Length: 5\r\nConnection: close\r\n\r\n";
    client.write(head).await;
    assert!(client.head().await.starts_with("http/1.1 100 "));
    client.write("hello").await;
    assert!(client.head().await.starts_with("http/1.1 200 "));
    assert!(client.closed().await.contains(r#""body":"hello""#));
}

#[tokio::test]
async fn a_client_that_leaves_frees_the_backend() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let mut client = Wire::connect(gateway.port).await;
    client.write("GET /slow HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n").await;
    let mut server = backend.accept().await;
    server.message().await;
    drop(client);
    assert_eq!(server.closed().await, "");
}

#[tokio::test]
async fn a_backend_can_refuse_an_upload_before_it_ends() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    for protocol in Protocol::BOTH {
        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        feed.data("the first part").await;
        let (response, _open) = join!(link.send(Request::put("/").body(body).unwrap()), async {
            let mut server = backend.accept().await;
            server.head().await;
            server.write("HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 8\r\n\r\ntoo much").await;
            server
        });
        assert_eq!(response.status(), 413, "{protocol:?}");
        assert_eq!(text(response.into_body()).await, "too much");
    }
}

#[tokio::test]
async fn a_response_arrives_whole_however_the_backend_frames_it() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let chunks = "\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
    for response in [
        "HTTP/1.0 200 OK\r\n\r\nhello".into(),
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhello".into(),
        format!("HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked{chunks}"),
        format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\nTransfer-Encoding: chunked{chunks}"),
    ] {
        let (reply, ()) = join!(gateway.get("/"), async {
            let mut server = backend.accept().await;
            server.head().await;
            server.write(&response).await;
        });
        assert_eq!(reply.expect(200).text(), "hello", "{response}");
    }
}

#[tokio::test]
async fn a_websocket_works_over_tls() {
    let (backend, authority) = (Backend::start().await, Authority::new());
    let gateway = tls_gateway(&backend, &authority).await;
    let stream = TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap();
    let stream = authority.connector(&["http/1.1"]).connect("127.0.0.1".try_into().unwrap(), stream).await.unwrap();
    let handshake = tokio_tungstenite::client_async(gateway.origin.replace("https", "wss"), stream);
    let (mut socket, _) = soon("the handshake", handshake).await.unwrap();
    socket.send("hello".into()).await.unwrap();
    assert_eq!(soon("the echo", socket.next()).await.unwrap().unwrap(), "hello".into());
}

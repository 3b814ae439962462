//! What stays open: event streams, large bodies, WebSockets and gRPC, and how each of them ends.

use std::cell::Cell;

use aws_lc_rs::digest::{Context, SHA256};
use futures_util::{SinkExt, StreamExt};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::join;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;

use crate::backends::{
    Authority, Feed, Link, Listener, Protocol, Puppet, Server, Wire, channel, get_exactly, next_data, open_gateway,
    soon, text,
};
use crate::support::{ADMIN, Backend, Body, Echo, Gateway, LOCAL, Socket, eventually, free_port, full, sleep};

const MIB: usize = 1 << 20;
const HANDSHAKE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                         Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n";

/// Opens an event stream, and gives the backend's end and the client's.
async fn events(gateway: &Gateway, puppet: &mut Puppet, protocol: Protocol, header: (&str, &str)) -> (Feed, Incoming) {
    let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
    let request = Request::get("/events").header(header.0, header.1).body(full("")).unwrap();
    let (response, _) = join!(link.send(request), puppet.answer("text/event-stream", body));
    assert_eq!(response.status(), 200);
    (feed, response.into_body())
}

const NO_CREDENTIAL: (&str, &str) = ("accept", "text/event-stream");

async fn assert_passes(feed: &Feed, body: &mut Incoming, data: &'static str) {
    feed.data(data).await;
    assert_eq!(next_data(body).await.as_deref(), Some(data.as_bytes()));
}

#[tokio::test]
async fn each_event_passes_before_the_next_is_written_for_longer_than_any_timeout() {
    let watch = async |protocol| {
        let mut puppet = Puppet::start().await;
        let keys =
            "response_timeout = \"2s\"\n[limits]\nheader_timeout = \"2s\"\nkeep_alive = \"2s\"\nsilence = \"3s\"";
        let gateway = open_gateway(&[&puppet.backend.url], keys).started().await;
        let (feed, mut body) = events(&gateway, &mut puppet, protocol, NO_CREDENTIAL).await;
        for _ in 0..20 {
            assert_passes(&feed, &mut body, "data: tick\n\n").await;
            sleep(0.25).await;
        }
        drop(feed);
        assert_eq!(text(body).await, "");
    };
    join!(watch(Protocol::Http1), watch(Protocol::Http2));
}

#[tokio::test]
async fn a_stream_ends_at_one_side_when_the_other_leaves() {
    let mut puppet = Puppet::start().await;
    let gateway = open_gateway(&[&puppet.backend.url], "").started().await;
    for protocol in Protocol::BOTH {
        let (feed, body) = events(&gateway, &mut puppet, protocol, NO_CREDENTIAL).await;
        drop(body);
        feed.abandoned().await;

        let (feed, mut body) = events(&gateway, &mut puppet, protocol, NO_CREDENTIAL).await;
        assert_passes(&feed, &mut body, "the first half").await;
        feed.break_off().await;
        assert!(soon("the end", body.collect()).await.is_err(), "half a body looked whole over {protocol:?}");
    }
}

/// Writes 256 MiB while nothing reads, until the writer is held up; then reads it all and compares.
async fn assert_flows_with_back_pressure(feed: Feed, mut body: Incoming) {
    const TOTAL: usize = 256 * MIB;
    let written = Cell::new(0);
    let write = async {
        let (feed, mut digest) = (feed, Context::new(&SHA256));
        for number in 0..TOTAL / MIB {
            let chunk = vec![number as u8; MIB];
            digest.update(&chunk);
            feed.data(chunk).await;
            written.set(written.get() + MIB);
        }
        digest.finish()
    };
    let read = async {
        let mut before = usize::MAX;
        while std::mem::replace(&mut before, written.get()) != written.get() {
            sleep(0.5).await;
        }
        // The kernel's buffers for two connections can hold some tens of MiB.
        assert!(before < TOTAL / 3, "{} MiB were taken with nobody reading", before / MIB);
        let mut digest = Context::new(&SHA256);
        while let Some(data) = next_data(&mut body).await {
            digest.update(&data);
        }
        digest.finish()
    };
    let (sent, received) = join!(write, read);
    assert_eq!(sent.as_ref(), received.as_ref());
}

fn resident_mib(gateway: &Gateway) -> usize {
    let ps = std::process::Command::new("ps").args(["-o", "rss=", "-p", &gateway.pid().to_string()]).output().unwrap();
    str::from_utf8(&ps.stdout).unwrap().trim().parse::<usize>().unwrap() / 1024
}

#[tokio::test]
async fn large_uploads_and_downloads_stream_with_back_pressure_in_flat_memory() {
    let mut puppet = Puppet::start().await;
    let gateway = open_gateway(&[&puppet.backend.url], "").started().await;
    let before = resident_mib(&gateway);
    for protocol in Protocol::BOTH {
        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        let (response, ()) = join!(link.send(Request::put("/upload").body(body).unwrap()), async {
            let (request, answer) = puppet.next().await;
            assert_flows_with_back_pressure(feed, request.into_body()).await;
            answer.with("text/plain", full("stored"));
        });
        assert_eq!(text(response.into_body()).await, "stored");

        let (feed, body) = events(&gateway, &mut puppet, protocol, NO_CREDENTIAL).await;
        assert_flows_with_back_pressure(feed, body).await;
    }
    let after = resident_mib(&gateway);
    assert!(after < before + 48, "memory went from {before} MiB to {after} MiB");
}

#[tokio::test]
async fn a_websocket_carries_messages_both_ways_for_a_known_caller_only() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}{}", backend.upstream())).await;
    assert_eq!(Socket::open(gateway.port, "/ws", &[("accept", "text/html")]).await.err(), Some(401));
    assert_eq!(backend.hits(), 0);

    let cookie = gateway.cookie(ADMIN).await;
    let headers = [("cookie", &*cookie), ("origin", &gateway.origin)];
    let mut socket = Socket::open(gateway.port, "/ws?room=1", &headers).await.unwrap();
    let seen = backend.last();
    assert_eq!((&*seen.target, seen.header("x-forwarded-user")), ("/ws?room=1", Some(ADMIN)));
    assert_eq!(seen.header("cookie"), None);
    for message in [Message::text("Zoë 山田"), Message::binary(vec![7; 2 * MIB])] {
        socket.0.send(message.clone()).await.unwrap();
        assert!(soon("the echo", socket.0.next()).await.unwrap().unwrap() == message);
    }
    socket.0.close(None).await.unwrap();
    socket.closed().await;
}

#[tokio::test]
async fn a_handshake_that_the_backend_declines_opens_no_tunnel() {
    let backend = Backend::with(async |_| Response::new(full("no WebSockets here"))).await;
    let routes = "[[routes]]\npath = \"/private\"\nupstream = \"app\"";
    let gateway = open_gateway(&[&backend.url], routes).started().await;
    let mut client = Wire::connect(gateway.port).await;
    client.write(format!("GET /ws HTTP/1.1\r\nHost: 127.0.0.1\r\n{HANDSHAKE}\r\n")).await;
    assert!(client.message().await.starts_with("http/1.1 200 "));

    client.write("GET /private HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n").await;
    let rest = client.closed().await;
    assert!(rest.is_empty() || rest.starts_with("HTTP/1.1 401 "), "{rest}");
    assert_eq!(backend.hits(), 1);
}

#[tokio::test]
async fn a_101_opens_no_tunnel_unless_a_websocket_was_asked_for_and_granted() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let h2c = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n";
    for (asked, granted) in [("", "websocket"), (h2c, "h2c"), (HANDSHAKE, "h2c")] {
        let (reply, head) = join!(get_exactly(&gateway, "/", asked), async {
            let mut server = backend.accept().await;
            let head = server.head().await;
            server.write(format!("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: {granted}\r\n\r\n")).await;
            server.closed().await;
            head
        });
        reply.expect_problem(502, "upstream_unavailable");
        assert!(!head.contains("h2c") && !head.contains("http2-settings"), "{head}");
    }
}

fn grpc(path: &str, body: Body) -> Request<Body> {
    Request::post(path).header("content-type", "application/grpc").header("te", "trailers").body(body).unwrap()
}

#[tokio::test]
async fn grpc_streams_both_ways_and_keeps_its_trailers() {
    let mut puppet = Puppet::start().await;
    let gateway = open_gateway(&[&puppet.backend.url.replace("http", "h2c")], "").started().await;
    let mut link = Link::open(gateway.port, Protocol::Http2).await;
    let ((client, up), (server, down)) = (channel(), channel());
    let (response, request) = join!(link.send(grpc("/chat.Chat/Talk", up)), puppet.answer("application/grpc", down));
    assert_eq!(request.uri().path(), "/chat.Chat/Talk");
    assert_eq!(request.headers()["te"], "trailers");

    let (mut up, mut down) = (request.into_body(), response.into_body());
    for _ in 0..3 {
        assert_passes(&client, &mut up, "\0\0\0\0\x04ping").await;
        assert_passes(&server, &mut down, "\0\0\0\0\x04pong").await;
    }
    drop(client);
    assert_eq!(text(up).await, "");
    server.trailers(&[("grpc-status", "9"), ("grpc-message", "not%20now")]).await;
    let end = soon("the trailers", down.collect()).await.unwrap();
    let trailers = end.trailers().expect("no trailers");
    assert_eq!([&trailers["grpc-status"], &trailers["grpc-message"]], ["9", "not%20now"]);
}

#[tokio::test]
async fn grpc_reaches_an_https_upstream_over_http_2() {
    let authority = Authority::new();
    let server = Server::tls(&authority.issue("127.0.0.1")).await;
    let gateway = open_gateway(&[&server.url], "ca = \"ca.pem\"").file("ca.pem", authority.pem()).started().await;
    let response = Link::open(gateway.port, Protocol::Http2).await.send(grpc("/a.B/C", full("\0\0\0\0\0"))).await;
    let echo: Echo = serde_json::from_str(&text(response.into_body()).await).unwrap();
    assert_eq!((&*echo.version, echo.header("te")), ("HTTP/2.0", Some("trailers")));
}

#[tokio::test]
async fn a_grpc_call_is_refused_with_a_grpc_status() {
    let upstream = format!("[upstreams.app]\nservers = [\"h2c://127.0.0.1:{}\"]", free_port());
    let route = "[[routes]]\npath = \"/chat.Chat/*\"\nupstream = \"app\"";
    let gateway = Gateway::start(&format!("{LOCAL}\n{upstream}\n{route}")).await;
    let (_, reader) = gateway.personal_token(ADMIN, &["app:read"]).await;
    let (_, writer) = gateway.personal_token(ADMIN, &["app:write"]).await;
    let mut link = Link::open(gateway.port, Protocol::Http2).await;
    for (name, path, token, status) in [
        ("UNAUTHENTICATED", "/chat.Chat/Talk", None, "16"),
        ("UNAUTHENTICATED", "/chat.Chat/Talk", Some("dw_unknown"), "16"),
        ("PERMISSION_DENIED", "/chat.Chat/Talk", Some(&*reader), "7"),
        ("UNIMPLEMENTED", "/other.Service/Call", Some(&*writer), "12"),
        ("UNAVAILABLE", "/chat.Chat/Talk", Some(&*writer), "14"),
    ] {
        let mut request = grpc(path, full("\0\0\0\0\0"));
        if let Some(token) = token {
            request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        }
        let (head, body) = link.send(request).await.into_parts();
        assert_eq!(head.status, 200, "{name}");
        assert_eq!(head.headers["content-type"], "application/grpc", "{name}");
        assert_eq!(head.headers["grpc-status"], status, "{name}");
        assert!(head.headers.contains_key("grpc-message"), "{name}");
        assert_eq!(text(body).await, "", "{name}");
    }
}

#[tokio::test]
async fn revoking_a_credential_ends_its_event_stream_and_no_other() {
    let mut puppet = Puppet::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}{}", puppet.backend.upstream())).await;
    let admin = gateway.access_token(ADMIN).await;
    let (_, kept) = gateway.personal_token(ADMIN, &["app:read"]).await;
    let (other_feed, mut other) = events(&gateway, &mut puppet, Protocol::Http1, ("x-api-key", &kept)).await;

    for protocol in Protocol::BOTH {
        let (id, token) = gateway.personal_token(ADMIN, &["app:read"]).await;
        let cookie = gateway.cookie(ADMIN).await;
        for (credential, revoke) in [
            (("x-api-key", &*token), gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&admin)),
            (("cookie", &*cookie), gateway.delete("/_auth/session").header("cookie", &cookie)),
        ] {
            let (feed, mut body) = events(&gateway, &mut puppet, protocol, credential).await;
            assert_passes(&feed, &mut body, "data: before\n\n").await;
            revoke.await.expect(204);
            assert_eq!(next_data(&mut body).await, None, "{} over {protocol:?}", credential.0);
            feed.abandoned().await;
        }
    }
    assert_passes(&other_feed, &mut other, "data: still here\n\n").await;
}

#[tokio::test]
async fn revoking_a_token_ends_its_long_poll_and_its_grpc_call() {
    let mut puppet = Puppet::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}{}", puppet.backend.upstream().replace("http", "h2c"))).await;
    let admin = gateway.access_token(ADMIN).await;
    let revoke = async |id| gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&admin).await.expect(204);

    let (id, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let (reply, _unanswered) = join!(gateway.get("/poll").bearer(&token), async {
        let call = puppet.next().await;
        revoke(id).await;
        call
    });
    reply.expect_problem(401, "auth_invalid");

    let (id, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let (mut link, (_feed, body)) = (Link::open(gateway.port, Protocol::Http2).await, channel());
    let mut call = grpc("/chat.Chat/Listen", full(""));
    call.headers_mut().insert("x-api-key", token.parse().unwrap());
    let (response, _) = join!(link.send(call), puppet.answer("application/grpc", body));
    revoke(id).await;
    let end = soon("the trailers", response.into_body().collect()).await.unwrap();
    assert_eq!(end.trailers().expect("no trailers")["grpc-status"], "16");
}

#[tokio::test]
async fn sigterm_stops_listening_and_lets_requests_under_way_finish() {
    for protocol in Protocol::BOTH {
        let mut puppet = Puppet::start().await;
        let gateway = open_gateway(&[&puppet.backend.url], "[limits]\ndrain = \"10m\"").started().await;
        let mut idle = Wire::connect(gateway.port).await;
        idle.write("GET /_auth/healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n").await;
        idle.message().await;

        let mut link = Link::open(gateway.port, protocol).await;
        let (response, ()) = join!(link.send(Request::get("/slow").body(full("")).unwrap()), async {
            let (_request, answer) = puppet.next().await;
            gateway.terminate();
            let address = ("127.0.0.1", gateway.port);
            eventually("new connections are refused", async || TcpStream::connect(address).await.is_err()).await;
            assert_eq!(idle.closed().await, "");
            answer.with("text/plain", full("finished"));
        });
        assert_eq!(text(response.into_body()).await, "finished");
        assert_eq!(gateway.exited().await.code(), Some(0));
    }
}

#[tokio::test]
async fn sigterm_waits_for_an_endless_stream_only_as_long_as_drain() {
    let mut puppet = Puppet::start().await;
    let gateway = open_gateway(&[&puppet.backend.url], "[limits]\ndrain = \"1s\"").started().await;
    let (_feed, mut body) = events(&gateway, &mut puppet, Protocol::Http1, NO_CREDENTIAL).await;
    gateway.stop().await;
    assert_eq!(next_data(&mut body).await, None);
}

#[tokio::test]
async fn sigterm_ends_an_open_websocket_by_the_end_of_drain() {
    let backend = Backend::start().await;
    let gateway = open_gateway(&[&backend.url], "[limits]\ndrain = \"1s\"").started().await;
    let mut socket = Socket::open(gateway.port, "/", &[]).await.unwrap();
    assert!(socket.echoes().await);
    gateway.stop().await;
    socket.closed().await;
}

#[tokio::test]
async fn clients_that_stop_reading_do_not_stall_others_on_a_shared_h2c_connection() {
    let mut puppet = Puppet::start().await;
    let gateway = open_gateway(&[&puppet.backend.url.replace("http", "h2c")], "").started().await;
    let mut stalled = Vec::new();
    for _ in 0..6 {
        stalled.push(events(&gateway, &mut puppet, Protocol::Http1, NO_CREDENTIAL).await);
    }
    let fill = async |feed: &Feed| {
        while tokio::time::timeout(std::time::Duration::from_secs(2), feed.data(vec![0; MIB])).await.is_ok() {}
    };
    futures_util::future::join_all(stalled.iter().map(|(feed, _)| fill(feed))).await;

    let (feed, mut body) = events(&gateway, &mut puppet, Protocol::Http1, NO_CREDENTIAL).await;

    assert_passes(&feed, &mut body, "data: for a client that reads\n\n").await;
}

#[tokio::test]
async fn signing_out_stops_an_upload_that_the_backend_has_already_answered() {
    let backend = Listener::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}[upstreams.app]\nservers = [{:?}]", backend.url)).await;
    let access = gateway.access_token(ADMIN).await;
    let mut client = Wire::connect(gateway.port).await;
    let head = format!("POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {access}\r\nContent-Length: 9999");
    client.write(head + "\r\n\r\n").await;
    let mut server = backend.accept().await;
    server.head().await;
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").await;
    assert!(client.message().await.starts_with("http/1.1 200 "));
    client.write("before\r\n\r\n").await;
    assert!(server.head().await.starts_with("before"));

    gateway.delete("/_auth/session").bearer(&access).await.expect(204);

    // The gateway may have hung up already.
    let _ = client.try_write("after").await;
    assert_eq!(server.closed().await, "");
}

//! When a backend's connection is used again, and how many an upstream gets.

use tokio::join;

use crate::backends::{Listener, Wire, open_gateway};
use crate::support::{ADMIN, Gateway, LOCAL, eventually, sleep};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const ENDLESS: &str = "HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n";

async fn ask(gateway: &Gateway, method: &str, rest: &str) -> Wire {
    let mut client = Wire::connect(gateway.port).await;
    client.write(format!("{method} / HTTP/1.1\r\nHost: 127.0.0.1\r\n{rest}")).await;
    client
}

#[tokio::test]
async fn a_connection_on_which_a_body_may_lie_unread_is_closed() {
    let (whole, half) = ("Content-Length: 2\r\n\r\nhi", "Content-Length: 4\r\n\r\nhi");
    for client_kind in ["", "preserve_header_case = true"] {
        for (setting, method, body, status, is_told) in [
            ("", "GET", whole, "200 OK", true),
            ("", "DELETE", whole, "200 OK", true),
            ("", "POST", whole, "403 Forbidden", false),
            ("", "POST", half, "200 OK", false),
            ("reuse_connections = false", "POST", whole, "200 OK", true),
        ] {
            let backend = Listener::start().await;
            let gateway = open_gateway(&[&backend.url], &format!("{client_kind}\n{setting}")).started().await;
            let (mut client, mut server) = (ask(&gateway, method, body).await, backend.accept().await);
            assert_eq!(server.head().await.contains("connection: close"), is_told, "{setting} {method}");
            server.write(OK.replace("200 OK", status)).await;
            client.message().await;
            if body == half {
                client.write("hi").await;
            }
            server.closed().await;
        }
    }
}

#[tokio::test]
async fn a_request_is_not_sent_again_once_its_answer_has_begun() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "").started().await;
    let (mut client, mut server) = (ask(&gateway, "POST", "Content-Length: 2\r\n\r\nhi").await, backend.accept().await);
    server.serve().await;
    client.message().await;

    let mut client = ask(&gateway, "DELETE", "\r\n").await;
    server.head().await;
    server.write("HTTP/1.1 200 OK\r\n").await;
    drop(server);
    assert!(client.head().await.starts_with("http/1.1 502"));
    backend.assert_no_caller();
}

#[tokio::test]
async fn an_upload_keeps_its_place_after_an_early_answer() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "max_connections = 1").started().await;
    let (mut client, mut server) = (ask(&gateway, "POST", "Content-Length: 9\r\n\r\nhi").await, backend.accept().await);
    server.head().await;
    server.write(OK).await;
    client.message().await;
    gateway.get("/").await.expect_problem(503, "busy");
    drop(client);
    join!(gateway.get("/"), async { backend.accept().await.serve().await }).0.expect(200);
}

fn limited(backend: &Listener, most: u32) -> String {
    format!("{LOCAL}[upstreams.app]\nservers = {:?}\nmax_connections = {most}", backend.url)
}

/// A request that has reached the backend, and has no answer yet.
async fn hold(gateway: &Gateway, backend: &Listener, token: &str) -> (Wire, Wire) {
    let client = ask(gateway, "GET", &format!("Authorization: Bearer {token}\r\n\r\n")).await;
    let mut server = backend.accept().await;
    server.head().await;
    (client, server)
}

#[tokio::test]
async fn requests_under_way_count_toward_the_limit_after_a_reload() {
    let backend = Listener::start().await;
    let mut gateway = Gateway::start(&limited(&backend, 1)).await;
    let token = gateway.access_token(ADMIN).await;
    let first = hold(&gateway, &backend, &token).await;
    crate::operations::reconfigure(&mut gateway, &limited(&backend, 2)).await;
    let second = hold(&gateway, &backend, &token).await;
    gateway.get("/").bearer(&token).await.expect_problem(503, "busy");

    crate::operations::reconfigure(&mut gateway, &limited(&backend, 1)).await;
    drop(first);
    gateway.get("/").bearer(&token).await.expect_problem(503, "busy");
    drop(second);
    hold(&gateway, &backend, &token).await;
}

#[tokio::test]
async fn a_request_whose_token_is_revoked_while_it_waits_is_not_forwarded() {
    let backend = Listener::start().await;
    let gateway = Gateway::start(&limited(&backend, 1)).await;
    let (admin, (id, token)) = (gateway.access_token(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    let held = hold(&gateway, &backend, &admin).await;
    let (reply, ()) = join!(gateway.get("/").bearer(&token), async {
        sleep(0.2).await;
        gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&admin).await.expect(204);
        drop(held);
    });
    // On a busy machine its wait may run out first.
    assert!(matches!(reply.status, 401 | 503), "{}", reply.status);
    backend.assert_no_caller();
}

#[tokio::test]
async fn an_mcp_call_whose_token_is_revoked_while_its_body_arrives_is_not_forwarded() {
    let backend = Listener::start().await;
    let config =
        format!("{LOCAL}[upstreams.app]\nservers = {:?}\n[[routes]]\nupstream = 'app'\nmcp = true", backend.url);
    let gateway = Gateway::start(&config).await;
    let (admin, (id, token)) = (gateway.access_token(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    let body = r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#;
    let lines = format!("Content-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue", body.len());
    let mut client = ask(&gateway, "POST", &format!("Authorization: Bearer {token}\r\n{lines}\r\n\r\n")).await;
    assert!(client.head().await.starts_with("http/1.1 100"));
    gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&admin).await.expect(204);
    client.write(body).await;
    assert!(client.head().await.starts_with("http/1.1 401"));
    backend.assert_no_caller();
}

#[tokio::test]
async fn a_revoked_download_gives_its_place_back_although_nobody_reads_it() {
    let backend = Listener::start().await;
    let gateway = Gateway::start(&limited(&backend, 1)).await;
    let (admin, (id, token)) = (gateway.access_token(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    let (_client, mut server) = hold(&gateway, &backend, &token).await;
    server.write(ENDLESS).await;
    while tokio::time::timeout(std::time::Duration::from_secs(1), server.write(vec![0; 1 << 20])).await.is_ok() {}
    gateway.get("/").bearer(&admin).await.expect_problem(503, "busy");
    gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&admin).await.expect(204);
    drop(backend);
    eventually("the backend is tried", async || gateway.get("/").bearer(&admin).await.status == 502).await;
}

#[tokio::test]
async fn a_request_that_shutdown_cuts_off_is_logged() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "[limits]\ndrain = '1s'").started().await;
    let (_client, mut server) = (ask(&gateway, "PURGE", "\r\n").await, backend.accept().await);
    server.head().await;
    gateway.stop().await;
    gateway.log_line(&["PURGE", "499"]).await;
}

#[tokio::test]
async fn a_small_body_arrives_whole_however_much_of_it_came_with_its_head() {
    let backend = Listener::start().await;
    let gateway = open_gateway(&[&backend.url], "reuse_connections = false").started().await;
    let body = "hello\r\n\r\n";
    for (early, late) in [0, 3, body.len()].map(|at| body.split_at(at)) {
        let mut client = ask(&gateway, "POST", &format!("Content-Length: 9\r\n\r\n{early}")).await;
        let mut server = backend.accept().await;
        assert!(server.head().await.contains("content-length: 9\r\n"));
        client.write(late).await;
        assert_eq!(server.head().await, body);
    }
}

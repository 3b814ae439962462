//! What real backends do: redirect to themselves, hang up early, spell headers their own way, and sign their own certificates.

use futures_util::future::join_all;
use http::Response;

use crate::backends::{Authority, Identity, Listener, Server, Wire, open_gateway};
use crate::support::{Backend, Gateway, LOCAL, Nats, SECRET, full, raw};

#[tokio::test]
async fn a_redirect_leads_to_the_public_address_with_the_prefix_once() {
    let backend = Backend::with(|request| {
        let to = request.headers()["x-to"].clone();
        std::future::ready(
            Response::builder()
                .status(302)
                .header("refresh", format!("0; url={}", to.to_str().unwrap()))
                .header("refresh", format!("1,{}", to.to_str().unwrap()))
                .header("refresh", format!("2; URL = '{}'", to.to_str().unwrap()))
                .header("location", to)
                .body(full(""))
                .unwrap(),
        )
    })
    .await;
    let route = |path: &str, upstream: &str, more: &str| {
        format!("[[routes]]\npath = '{path}'\nupstream = '{upstream}'\nallow = ['anyone']\n{more}\n")
    };
    let upstreams = format!(
        "{0}[upstreams.other]\nservers = '{1}'\n[upstreams.asis]\nservers = '{1}'\nrewrite_redirects = false\n",
        backend.upstream(),
        backend.url
    );
    let routes = [
        route("/pypi/*", "app", "strip_prefix = '/pypi'"),
        route("/wiki/*", "other", ""),
        route("/asis/*", "asis", "strip_prefix = '/asis'"),
        route("/*", "other", ""),
    ];
    let gateway = Gateway::start(&format!("{LOCAL}{upstreams}{}", routes.concat())).await;
    for (asked, sent, expected) in [
        ("/a", "$BACKEND/home?x=1#top", "$PUBLIC/home?x=1#top"),
        ("/a", "http://localhost:$PORT/home", "$PUBLIC/home"),
        ("/a", "//127.0.0.1:$PORT//evil.test", "$PUBLIC//evil.test"),
        ("/a", "/home", "/home"),
        ("/pypi/a", "/simple/", "/pypi/simple/"),
        ("/pypi/a", "/pypi/simple/", "/pypi/simple/"),
        ("/pypi/a", "/pypiserver", "/pypi/pypiserver"),
        ("/pypi/a", "$BACKEND/simple/", "$PUBLIC/pypi/simple/"),
        ("/pypi/a", "$PUBLIC/simple/", "$PUBLIC/pypi/simple/"),
        ("/pypi/a", "$PUBLIC/pypi?x", "$PUBLIC/pypi?x"),
        ("/pypi/a", "b/", "b/"),
        ("/pypi/a", "/wiki/page", "/wiki/page"),
        ("/pypi/a", "/_auth/logout", "/_auth/logout"),
        ("/pypi/a", "https://id.example.com/login", "https://id.example.com/login"),
        ("/pypi/a", "http://127.0.0.1:9/callback", "http://127.0.0.1:9/callback"),
        ("/asis/a", "$BACKEND/home", "$BACKEND/home"),
    ] {
        let port = backend.url.rsplit(':').next().unwrap();
        let fill = |text: &str| {
            text.replace("$BACKEND", &backend.url).replace("$PUBLIC", &gateway.origin).replace("$PORT", port)
        };
        let reply = gateway.get(asked).header("x-to", fill(sent)).await;
        assert_eq!(reply.header("location"), Some(&*fill(expected)), "{asked} {sent}");
        let refreshes: Vec<_> = reply.headers.get_all("refresh").iter().map(|value| value.to_str().unwrap()).collect();
        assert_eq!(refreshes, ["0; url=$", "1,$", "2; URL = '$'"].map(|form| form.replace('$', &fill(expected))));
    }
    let as_nginx = backend.url.replace("127.0.0.1", "app.test") + "/dir/";
    let reply = gateway.get("/pypi/dir").header("host", "app.test").header("x-to", as_nginx).await;
    assert_eq!(reply.header("location"), Some("http://app.test/pypi/dir/"));
}

#[tokio::test]
async fn a_backend_that_refuses_an_upload_and_hangs_up_is_always_heard() {
    let listener = Listener::start().await;
    let gateway = open_gateway(&[&listener.url], "").started().await;
    let upload = format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 8000000\r\n\r\n{}", "x".repeat(8_000_000));
    for _ in 0..30 {
        let backend = async {
            let mut wire = listener.accept().await;
            wire.head().await;
            wire.write("HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\nConnection: close\r\n\r\nbig").await;
        };
        // Like most clients, it reads only once all is written, and gives up if that fails.
        let client = async {
            let mut wire = Wire::connect(gateway.port).await;
            wire.write(&upload).await;
            wire.message().await
        };
        let ((), answer) = tokio::join!(backend, client);
        assert!(answer.starts_with("http/1.1 413") && answer.contains("content-length: 3"), "{answer}");
    }
}

#[tokio::test]
async fn a_backend_that_hangs_up_after_its_head_gives_that_status_and_a_body_that_is_not_whole() {
    let listener = Listener::start().await;
    let gateway = open_gateway(&[&listener.url], "").started().await;
    for framing in ["Content-Length: 9", "Transfer-Encoding: chunked"].repeat(15) {
        let backend = async {
            let mut wire = listener.accept().await;
            wire.head().await;
            wire.write(format!("HTTP/1.1 500 Oops\r\n{framing}\r\n\r\n")).await;
        };
        let ((), response) = tokio::join!(backend, gateway.get("/").stream());
        let response = response.unwrap();
        assert_eq!(response.status(), 500);
        assert!(response.bytes().await.is_err());
    }
}

#[tokio::test]
async fn hundreds_of_cookies_arrive() {
    let listener = Listener::start().await;
    let gateway = open_gateway(&[&listener.url], "").started().await;
    let cookies: String = (0..400).map(|at| format!("Set-Cookie: c{at}=1\r\n")).collect();
    let backend = async {
        let mut wire = listener.accept().await;
        wire.head().await;
        wire.write(format!(
            "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 204 No Content\r\nContent-Length: 5\r\n{cookies}\r\n"
        ))
        .await;
    };
    let ((), reply) = tokio::join!(backend, raw(gateway.port, "GET / HTTP/1.1\r\nHost: a\r\n\r\n"));
    assert_eq!(reply.header("content-length"), None);
    assert_eq!(reply.expect(204).set_cookies().len(), 400);

    let backend = Backend::with(|_| {
        let cookies =
            (0..110).fold(Response::builder(), |head, at| head.header("set-cookie", format!("c{at}={:0200}", 1)));
        std::future::ready(cookies.body(full("")).unwrap())
    })
    .await;
    let gateway = open_gateway(&[&backend.url.replace("http:", "h2c:")], "").started().await;
    let reply = raw(gateway.port, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert_eq!(reply.expect(200).set_cookies().len(), 110);
}

#[tokio::test]
async fn header_names_keep_their_capitals_on_request_and_a_handshake_has_the_usual_ones() {
    let handshake =
        "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-key: a\r\nsec-websocket-version: 13\r\n";
    for (setting, lines, answer, at_backend, at_client) in [
        (
            "preserve_header_case = true",
            "SOAPAction: x\r\n",
            "204 OK\r\nX-SOAP-iD: 1",
            &["\nSOAPAction: x", "\nX-Forwarded-For: "][..],
            "\nX-SOAP-iD: 1",
        ),
        ("", "SOAPAction: x\r\n", "204 OK\r\nX-SOAP-iD: 1", &["\nsoapaction: x"], "\nx-soap-id: 1"),
        (
            "",
            handshake,
            "101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: b",
            &["\nSec-WebSocket-Key: a", "\nUpgrade: websocket", "\nHost: a"],
            "\nSec-WebSocket-Accept: b",
        ),
    ] {
        let listener = Listener::start().await;
        let gateway = open_gateway(&[&listener.url], setting).started().await;
        let mut client = Wire::connect(gateway.port).await;
        client.write(format!("GET / HTTP/1.1\r\nHost: a\r\n{lines}\r\n")).await;
        let mut backend = listener.accept().await;
        let head = backend.exact_head().await;
        assert!(at_backend.iter().all(|line| head.contains(line)), "{head}");
        backend.write(format!("HTTP/1.1 {answer}\r\n\r\n")).await;
        let head = client.exact_head().await;
        assert!(head.contains(at_client), "{head}");
    }
}

#[tokio::test]
async fn a_self_signed_certificate_in_ca_is_trusted_and_no_other() {
    let (identity, another) = (Identity::by_openssl(), Identity::by_openssl());
    let server = Server::tls(&identity).await;
    let nats = Nats::new("tls { cert_file: cert.pem, key_file: key.pem }")
        .file("cert.pem", &identity.certificate)
        .file("key.pem", &identity.key)
        .started()
        .await;
    for (ca, expected) in [(&identity.certificate, "ok     "), (&another.certificate, "FAILED ")] {
        let config = format!(
            "secret = '{SECRET}'\nstore = {{ url = '{}', ca = 'ca.pem' }}\n[upstreams.app]\nservers = '{1}'\nca = 'ca.pem'\n\
             [issuers.ci]\nissuer = 'ci'\naudience = 'api'\njwks_url = '{1}'\nca = 'ca.pem'\nadmit.everyone = true",
            nats.url, server.url
        );
        let said = Gateway::new(&config).file("ca.pem", ca).run(&["check", "--online"]).await.stdout;
        assert!(["store", "upstreams.app"].iter().all(|what| said.contains(&format!("{expected}{what}"))), "{said}");
        // The echo is no key set, which shows only once TLS has worked.
        assert_eq!(said.contains("is not the JSON expected"), expected.starts_with("ok"), "{said}");
    }
}

#[tokio::test]
async fn a_certificate_may_name_server_name_or_else_the_host_or_the_address() {
    let authority = Authority::new();
    let cases = [
        ("app.internal", "", 502),
        ("app.internal", "server_name = 'app.internal'", 200),
        ("app.internal", "host = 'app.internal:8443'", 200),
        ("127.0.0.1", "host = 'app.internal'", 200),
        ("127.0.0.1", "server_name = 'app.internal'", 502),
        ("app.internal", "host = 'app.internal'\nserver_name = 'other.internal'", 502),
    ];
    let run = async |(name, setting, status): (&str, &str, u16)| {
        let server = Server::tls(&authority.issue(name)).await;
        let gateway = open_gateway(&[&server.url], &format!("ca = 'ca.pem'\n{setting}"))
            .file("ca.pem", authority.pem())
            .started()
            .await;
        assert_eq!(gateway.get("/").await.status, status, "{name} {setting}");
        if status == 502 {
            gateway.log_line(&["`server_name`"]).await;
        }
    };
    join_all(cases.map(run)).await;
}

#[tokio::test]
async fn a_body_that_ends_when_tls_is_closed_with_no_alert_is_whole() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let (ca, acceptor) = crate::mocks::server::private_ca();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let gateway = open_gateway(&[&url], "ca = 'ca.pem'").file("ca.pem", ca).started().await;
    let backend = async {
        let mut stream = acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
        assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
        stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nwhole").await.unwrap();
        stream.flush().await.unwrap();
    };
    assert_eq!(tokio::join!(backend, gateway.get("/").into_future()).1.text(), "whole");
}

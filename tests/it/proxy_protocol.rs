//! `listener.proxy_protocol`, with a real Traefik as the TCP load balancer.

use crate::backends::PUBLIC;
use crate::support::{Backend, Folder, Gateway, LOCAL, eventually, free_port, raw};

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 198.51.100.9\r\n\r\n";

async fn gateway(trusted: &str, backend: &Backend) -> Gateway {
    let mut gateway = Gateway::new(&format!(
        "trusted_proxies = ['{trusted}']\nlistener.proxy_protocol = true\n{LOCAL}{}{PUBLIC}",
        backend.upstream()
    ));
    gateway.spawn(&[]);
    gateway.log_line(&["listening"]).await;
    gateway
}

#[tokio::test]
async fn both_versions_name_the_client_whose_own_headers_then_count_for_nothing() {
    let backend = Backend::start().await;
    let gateway = gateway("127.0.0.1", &backend).await;
    for version in [1, 2] {
        let (folder, port) = (Folder::new(), free_port());
        folder.write(
            "tcp.toml",
            format!(
                "tcp.routers.all = {{ rule = 'HostSNI(`*`)', service = 'door' }}\ntcp.serversTransports.proxy.proxyProtocol.version = {version}\n\
             [tcp.services.door.loadBalancer]\nserversTransport = 'proxy'\nservers = [{{ address = '127.0.0.1:{}' }}]",
                gateway.port
            ),
        );
        let line = format!(
            "traefik --global.checknewversion=false --providers.file.filename=tcp.toml --entrypoints.in.address=127.0.0.1:{port}"
        );
        let _traefik = folder.serve(&line, port).await;
        let curl = format!("curl -s --interface 127.0.0.7 -H 'X-Forwarded-For: 198.51.100.9' http://127.0.0.1:{port}/");
        eventually("Traefik passes it on", async || folder.run(&curl).await.stdout.contains("x-forwarded-for")).await;
        assert_eq!(backend.last().header("x-forwarded-for"), Some("127.0.0.7"));
    }
}

#[tokio::test]
async fn a_trusted_proxy_must_send_a_good_header_and_nobody_else_may() {
    let backend = Backend::start().await;
    let (trusting, other) = (gateway("127.0.0.1", &backend).await, gateway("10.0.0.0/8", &backend).await);
    let good = "PROXY TCP6 2001:db8::1 ::1 4000 443\r\n";
    assert_eq!(raw(trusting.port, format!("{good}{GET}")).await.echo().header("x-forwarded-for"), Some("2001:db8::1"));
    raw(trusting.port, format!("PROXY UNKNOWN\r\n{GET}")).await.expect(200);
    for bad in ["", "PROXY TCP4 nonsense\r\n", &format!("PROXY {}", "9".repeat(200))] {
        raw(trusting.port, format!("{bad}{GET}")).await.expect(0);
    }
    trusting.log_line(&["listener.proxy_protocol"]).await;

    raw(other.port, format!("{good}{GET}")).await.expect(400);
    assert_eq!(raw(other.port, GET).await.echo().header("x-forwarded-for"), Some("127.0.0.1"));
    Gateway::new("listener.proxy_protocol = true").run(&["check"]).await.expect(2, "trusted_proxies");
}

#[tokio::test]
async fn behind_a_balancer_that_ends_tls_backends_are_told_https() {
    let backend = Backend::start().await;
    let top = "public_url = 'https://app.test'\ntrusted_proxies = ['127.0.0.1']\nlistener.proxy_protocol = true";
    let mut gateway = Gateway::new(&format!("{top}\n{LOCAL}{}{PUBLIC}", backend.upstream()));
    gateway.spawn(&[]);
    gateway.log_line(&["listening"]).await;
    let seen = raw(gateway.port, format!("PROXY TCP4 192.0.2.1 127.0.0.1 4000 443\r\n{GET}")).await.echo();
    assert_eq!(seen.header("x-forwarded-proto"), Some("https"));
}

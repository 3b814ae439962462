//! A backend whose name moves. nss_wrapper gives the gateway a hosts file of its own.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use http::{Request, Response};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::backends::{Link, Protocol, channel, next_data, open_gateway, text};
use crate::support::{Body, Gateway, eventually, free_port, full};

/// It answers with its own address, but for the first request, which gets `first` if there is one.
async fn serve(address: &'static str, port: u16, first: Option<Body>) -> JoinSet<()> {
    let listener = TcpListener::bind((address, port)).await.unwrap();
    let first = Arc::new(Mutex::new(first));
    let service = service_fn(move |_| {
        let body = first.lock().take().unwrap_or_else(|| full(address));
        async { Ok::<_, Infallible>(Response::new(body)) }
    });
    JoinSet::from_iter([async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (builder, service) = (auto::Builder::new(TokioExecutor::new()), service.clone());
            tokio::spawn(async move { builder.serve_connection(TokioIo::new(stream), service).await });
        }
    }])
}

fn point_name_at(gateway: &Gateway, address: &str) {
    let (new, hosts) = (gateway.dir().join("hosts.new"), gateway.dir().join("hosts"));
    std::fs::write(&new, format!("{address} app.test\n")).unwrap();
    std::fs::rename(new, hosts).unwrap();
}

async fn follows(scheme: &str, setting: &str) {
    let (port, (feed, events)) = (free_port(), channel());
    let _servers = (serve("127.0.0.1", port, Some(events)).await, serve("127.0.0.2", port, None).await);
    let folder = format!("target/test-tools/libnss-wrapper-unpacked/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let library = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join("libnss_wrapper.so");
    assert!(library.exists(), "{} is missing; tests/run installs it", library.display());
    let gateway = open_gateway(&[&format!("{scheme}://app.test:{port}")], setting);
    point_name_at(&gateway, "127.0.0.1");
    let gateway =
        gateway.env("LD_PRELOAD", library.to_str().unwrap()).env("NSS_WRAPPER_HOSTS", "hosts").started().await;

    let mut link = Link::open(gateway.port, Protocol::Http1).await;
    let mut stream = link.send(Request::get("/").body(full("")).unwrap()).await.into_body();
    let server = async || gateway.get("/").await.expect(200).text();
    assert_eq!(server().await, "127.0.0.1");
    let mut signed_in = Link::open(gateway.port, Protocol::Http1).await;
    let mut private_server = async || {
        let request = Request::get("/").header("authorization", "NTLM TlRMTVNTUAA=").body(full("")).unwrap();
        text(signed_in.send(request).await.into_body()).await
    };
    assert_eq!(private_server().await, "127.0.0.1");
    // That request has taken the shared connection for itself.
    assert_eq!(server().await, "127.0.0.1");
    point_name_at(&gateway, "127.0.0.2");
    eventually("requests go to the new server", async || server().await == "127.0.0.2").await;
    assert_eq!(private_server().await, "127.0.0.2");

    // What was under way is finished, and its connection is not used again.
    feed.data("still open").await;
    assert_eq!(next_data(&mut stream).await.unwrap(), "still open");
    drop(feed);
    assert_eq!(next_data(&mut stream).await, None);
    assert_eq!(server().await, "127.0.0.2");
}

#[tokio::test]
async fn busy_connections_follow_a_name_while_the_old_server_stays_up() {
    tokio::join!(follows("http", ""), follows("http", "preserve_header_case = true"), follows("h2c", ""));
}

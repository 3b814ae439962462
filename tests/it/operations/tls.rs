//! Certificates from files, and the redirect from plain HTTP.

use std::os::unix::fs::symlink;

use super::{REFUSED, RELOADED, answered, der, served, write};
use crate::backends::Authority;
use crate::support::{Gateway, LOCAL, eventually, free_port, raw};

const FILES: &str = "[tls]\ncertificate = \"main.pem\"\nkey = \"main.key\"\n";

/// Writes `<stem>.pem` and `<stem>.key`, and gives the certificate.
fn certify(gateway: &Gateway, authority: &Authority, stem: &str, name: &str) -> String {
    let identity = authority.issue(name);
    write(gateway, &format!("{stem}.pem"), &identity.certificate);
    write(gateway, &format!("{stem}.key"), identity.key);
    identity.certificate
}

#[tokio::test]
async fn each_name_gets_its_own_certificate_and_any_other_the_first() {
    let more = |stem| format!("[[tls.certificates]]\ncertificate = \"{stem}.pem\"\nkey = \"{stem}.key\"\n");
    let authority = Authority::new();
    let gateway = Gateway::new(&format!("{FILES}{}{}{LOCAL}", more("wiki"), more("wild"))).trusting(&authority.pem());
    let [main, wiki, wild] = [("main", "127.0.0.1"), ("wiki", "wiki.test"), ("wild", "*.apps.test")]
        .map(|(stem, name)| Some(der(&certify(&gateway, &authority, stem, name))));
    let gateway = gateway.started().await;

    // A client sends no name when it connects to an address.
    for (name, expected) in [("127.0.0.1", &main), ("wiki.test", &wiki), ("WIKI.test", &wiki), ("a.apps.test", &wild)] {
        assert_eq!(&served(gateway.port, name, &authority.pem()).await, expected, "{name}");
    }
    for name in ["other.test", "a.b.apps.test"] {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap();
        let error = authority.connector(&[]).connect(name.try_into().unwrap(), stream).await.unwrap_err().to_string();
        assert!(error.contains("only valid for") && error.contains("127.0.0.1"), "{name}: {error}");
    }
}

#[tokio::test]
async fn a_changed_certificate_is_served_once_its_key_has_come_too() {
    let authority = Authority::new();
    let gateway = Gateway::new(&format!("{FILES}{LOCAL}")).trusting(&authority.pem());
    let old = certify(&gateway, &authority, "main", "127.0.0.1");
    let mut gateway = gateway.started().await;
    let (port, root, new) = (gateway.port, authority.pem(), authority.issue("127.0.0.1"));

    let line = answered(&mut gateway, REFUSED, |gateway| write(gateway, "main.pem", &new.certificate)).await;
    assert!(line.contains("the key does not fit"), "{line}");
    assert_eq!(served(port, "127.0.0.1", &root).await, Some(der(&old)));

    answered(&mut gateway, RELOADED, |gateway| write(gateway, "main.key", &new.key)).await;
    assert_eq!(served(port, "127.0.0.1", &root).await, Some(der(&new.certificate)));
}

#[tokio::test]
async fn a_certificate_changes_when_a_link_above_it_moves_as_in_kubernetes() {
    let authority = Authority::new();
    let gateway = Gateway::new(&format!("{FILES}{LOCAL}")).trusting(&authority.pem());
    let dir = gateway.dir().to_owned();
    let [_, new] = ["one", "two"].map(|version| {
        std::fs::create_dir(dir.join(version)).unwrap();
        certify(&gateway, &authority, &format!("{version}/main"), "127.0.0.1")
    });
    for (target, link) in [("one", "..data"), ("..data/main.pem", "main.pem"), ("..data/main.key", "main.key")] {
        symlink(target, dir.join(link)).unwrap();
    }
    let gateway = gateway.started().await;

    symlink("two", dir.join("..next")).unwrap();
    std::fs::rename(dir.join("..next"), dir.join("..data")).unwrap();

    eventually("the new one is served", async || {
        served(gateway.port, "127.0.0.1", &authority.pem()).await.expect("a handshake failed") == der(&new)
    })
    .await;
}

#[tokio::test]
async fn plain_http_is_redirected_and_only_ever_to_one_of_our_hosts() {
    let (authority, plain) = (Authority::new(), free_port());
    let top = "public_url = \"https://app.test\"\nhosts = [\"wiki.test\"]\n";
    let gateway = Gateway::new(&format!("{top}{FILES}redirect = \"127.0.0.1:{plain}\"\n{LOCAL}"));
    certify(&gateway, &authority, "main", "127.0.0.1");
    let _gateway = gateway.trusting(&authority.pem()).started().await;

    for (request, host, location) in [
        ("GET /a/b%20c?d=e&f", "app.test", "https://app.test/a/b%20c?d=e&f"),
        ("POST /form", "app.test:80", "https://app.test/form"),
        ("GET /page", "WIKI.test", "https://wiki.test/page"),
        ("GET /page", "stranger.test", "https://app.test/page"),
        ("GET //stranger.test/", "app.test", "https://app.test//stranger.test/"),
        ("GET http://stranger.test/page", "stranger.test", "https://app.test/page"),
        ("OPTIONS *", "app.test", "https://app.test/"),
        ("GET /.well-known/acme-challenge/x", "app.test", "https://app.test/.well-known/acme-challenge/x"),
    ] {
        let reply = raw(plain, format!("{request} HTTP/1.1\r\nHost: {host}\r\n\r\n")).await;
        assert_eq!((reply.status, reply.header("location")), (308, Some(location)), "{request} at {host}");
    }
}

#[tokio::test]
async fn check_says_what_is_wrong_with_tls() {
    let (authority, mut gateway) = (Authority::new(), Gateway::unconfigured());
    for stem in ["main", "other"] {
        certify(&gateway, &authority, stem, "app.test");
    }
    let acme = "[tls.acme]\ndirectory = \"https://127.0.0.1:$PORT/dir\"\n";
    for (config, expected) in [
        ("[tls]\ncertificate = \"main.pem\"".to_owned(), "`key` is missing"),
        ("[tls]\nredirect = \"127.0.0.1:$PORT\"".into(), "`certificate` is missing"),
        (FILES.replace("main.key", "other.key"), "the key does not fit"),
        (FILES.replace("main.key", "main.pem"), "holds no private key"),
        (format!("{FILES}[[tls.certificates]]\ncertificate = \"lost.pem\"\nkey = \"main.key\""), "lost.pem"),
        (acme.into(), "ACME cannot issue a certificate for [\"127.0.0.1\"]"),
        (format!("{acme}domains = [\"*.app.test\"]"), "no wildcard"),
        (format!("{acme}domains = []"), "ACME cannot issue a certificate for"),
        (format!("{}domains = [\"app.test\"]", acme.replace("https", "http")), "ACME needs https"),
    ] {
        gateway.configure(&config);
        let output = gateway.run(&["check"]).await;
        assert!(output.code == Some(2) && output.stderr.contains(expected), "{config}: {output:?}");
    }
}

//! `check --no-secrets`, for a machine that has the config and nothing else.

use super::{INCLUDE, WHOAMI, app, put};
use crate::support::Gateway;

/// Each needs something that is not there.
const SECTIONS: [&str; 10] = [
    "secret = { env = 'MASTER' }",
    "store = { url = 'nats://nats.test', user = 'a', password = { file = 'p' }, ca = 'ca', certificate = 'c', key = 'k' }",
    "tls = { certificate = 'cert.pem', key = 'key.pem' }",
    "upstreams.app = { servers = 'https://app.test', ca = 'ca.pem', request_headers.x-key = { file = 'key' } }",
    "clients.board = { redirect_uris = ['https://board.test/'], secret = { env = 'BOARD' } }",
    "providers.local = { kind = 'password', policy.min_length = 200, admin = { username = 'a', password.env = 'P' } }",
    "providers.gh = { kind = 'github', client_id = 'a', client_secret.env = 'GH', admit.everyone = true }",
    "providers.k = { kind = 'kerberos', realm = 'A.TEST', service = 'HTTP/a.test', kdc = 'kdc.test', keytab = 'tab', \
     admit.everyone = true }",
    "issuers.a = { issuer = 'a', audience = 'a', public_key.file = 'a.pem', algorithms = ['RS256'], admit.everyone = true }",
    "issuers.b = { issuer = 'b', audience = 'b', secret.env = 'B', admit.everyone = true }",
];

#[tokio::test]
async fn a_missing_secret_variable_key_or_certificate_is_no_error() {
    for section in SECTIONS {
        let gateway = Gateway::new(section);
        gateway.run(&["check"]).await.expect(2, "error: ");
        gateway.run(&["check", "--no-secrets"]).await.expect(0, "ok: ");
    }
}

#[tokio::test]
async fn all_else_is_still_checked() {
    let all = format!("{INCLUDE}{}\n", SECTIONS.join("\n"));
    let check = async |gateway: Gateway| gateway.run(&["check", "--no-secrets"]).await;
    let with_app = |keys: &str| {
        let gateway = Gateway::new(&all);
        put(&gateway, "a.toml", app("wiki", "wiki.test", WHOAMI, keys));
        gateway
    };

    check(with_app("request_headers.x-key = { file = 'key' }")).await.expect(0, "ok: 2 routes");
    check(with_app("request_headers.x-key = { env = 'KEY' }")).await.expect(2, "cannot read an environment variable");
    check(with_app("roles = ['clerk']")).await.expect(2, "unknown role `clerk`");
    check(Gateway::new(&format!("{all}tokens.prefix = '!'"))).await.expect(2, "tokens.prefix");
    check(Gateway::new(&all).env("MASTER", "short")).await.expect(2, "shorter than 32");
    check(Gateway::new(&all).file("cert.pem", "text")).await.expect(2, "holds no readable certificate");
    check(Gateway::new(&all).file("key.pem", "text")).await.expect(2, "holds no private key");
    check(Gateway::new(&all).file("tab", "text")).await.expect(2, "is not a keytab");
    Gateway::new("").run(&["check", "--no-secrets", "--online"]).await.expect(2, "cannot be used with");
}

#[tokio::test]
async fn a_providers_required_secret_may_be_left_to_an_override() {
    for keys in [
        "kind = 'github', client_id = 'a', admit.everyone = true",
        "kind = 'ldap', url = 'ldaps://ldap.test', base_dn = 'dc=a', bind_dn = 'cn=a', admit.everyone = true",
        "kind = 'password', admin.username = 'a'",
    ] {
        let gateway = Gateway::new(&format!("providers.main = {{ {keys} }}"));
        gateway.run(&["check"]).await.expect(2, "error: ");
        gateway.run(&["check", "--no-secrets"]).await.expect(0, "ok: ");
    }
}

//! `doorward check`: what it refuses, what it warns of, and how it says so.

use std::fmt::Write;

use crate::support::Gateway;

/// Marks the line that the message must name.
const HERE: &str = "# <";
/// Lines that the cases below share, by the name that stands for them.
const SNIPPETS: [(&str, &str); 5] = [
    ("$OIDC", "[providers.id]\nkind = 'oidc'\nissuer = 'https://id.test'\nclient_id = 'doorward'"),
    ("$ISSUER", "[issuers.ci]\nissuer = 'https://ci.test'\naudience = 'api'\n$OPEN"),
    ("$ROUTE", "[upstreams.app]\nservers = ['builtin:whoami']\n[[routes]]\nupstream = 'app'"),
    ("$PASSWORD", "[providers.local]\nkind = 'password'"),
    ("$OPEN", "admit = { everyone = true }"),
];

/// The config, then what the first line (key and cause) and the fix must contain.
#[rustfmt::skip]
const WRONG: &[(&str, &str, &str)] = &[
    ("workers = 2\nlisten = 127.0.0.1:8080 # <", "", "quotes"),
    ("prefix = “/auth” # <", "", "straight quotes"),
    ("workers = 2\nworkers = 3 # <", "duplicate key", "TOML"),
    ("workers = 2\nlistn = '127.0.0.1:8080' # <", "unknown key `listn`", "did you mean `listen`?"),
    ("[sesion] # <\nidle = '1h'", "unknown key `sesion`", "did you mean `session`?"),
    ("[session]\nidle = '1h'\nlifetme = '1d' # <", "session.lifetme: unknown key", "did you mean `lifetime`?"),
    ("[log]\nxyzzy = 1 # <", "unknown key `xyzzy`", "format, access"),
    ("$OIDC\nadmit = { email_domain = ['a.test'] } # <", "unknown key `email_domain`", "`email_domains`?"),
    ("$ROUTE\n[[routes]]\nupstream = 'app'\npermision = 'a:b' # <", "routes[1].permision", "`permission`?"),
    ("$ROUTE\nallow = ['anyon'] # <", "unknown value `anyon`", "did you mean `anyone`?"),
    ("$ROUTE\n[[routes]]\nupstream = 'ap' # <", "unknown upstream `ap`", "did you mean `app`?"),
    ("$ROUTE\nroles = ['admn'] # <", "unknown role `admn`", "did you mean `admin`?"),
    ("[providers.id]\nkind = 'odic' # <", "unknown value `odic`", "oidc"),
    ("listen = 'localhost' # <", "listen: this is not an IP address and a port", "127.0.0.1:8080"),
    ("listen = '127.0.0.1:0' # <", "port 0", "choose a port"),
    ("workers = 0 # <", "workers", "above zero"),
    ("workers = 'two' # <", "workers", "whole number"),
    ("public_url = 'app.test' # <", "public_url", "https://"),
    ("prefix = 'auth/' # <", "cannot be the prefix", "/_auth"),
    ("trusted_proxies = [\n'::1',\n'10.0.0.0/33', # <\n]", "\"10.0.0.0/33\" is not a network", "10.0.0.0/8"),
    ("[session]\nidle = 30 # <", "session.idle", "\"30m\""),
    ("[session]\nidle = 'a while' # <", "is not a duration", "a number and a unit"),
    ("[session]\nidle = '0s' # <", "too short", "1s"),
    ("[session]\ncookie = 'a;b' # <", "cannot be the cookie's name", "letters"),
    ("[limits]\nsign_in_rate = '0/1m' # <", "is not a rate", "100/15m"),
    ("secret = 'hunter2' # <", "shorter than 32", "doorward secret"),
    ("secret = { env = 'UNSET' } # <", "UNSET is not set", "doorward secret"),
    ("secret = { file = 'absent' } # <", "cannot read absent", "doorward secret"),
    ("[store]\nurl = 'nats://127.0.0.1:4222' # <", "master secret", "doorward secret"),
    ("[store]\nurl = 'nats://me:hunter2@127.0.0.1' # <", "holds a login", "store.password"),
    ("[tls]\ncertificate = 'absent.pem' # <\nkey = 'key.pem'", "cannot read absent.pem", "readable file"),
    ("[tls]\ncertificate = 'config.toml' # <\nkey = 'key.pem'", "no readable certificate", "PEM"),
    ("\n[tls] # <\ncertificate = 'cert.pem'", "`key` is missing", "add `key"),
    ("\n[providers.id] # <\nkind = 'gitlab'\nclient_id = 'x'", "no `admit` rule", "email_domains"),
    ("\n[providers.id] # <\nkind = 'oidc'\nclient_id = 'x'\n$OPEN", "`issuer` is missing", "add issuer"),
    ("[providers.id]\nkind = 'github'\nissuer = 'https://git.test' # <", "has no `issuer`", "`url`"),
    ("$OIDC\nadmit = { groups = [] } # <", "no `admit` rule", "everyone = true"),
    ("$OIDC\nadmit = { everyone = true, groups = ['a'] } # <", "would void the other rules", "one or the other"),
    ("$OIDC\nadmit = { email_domains = ['@a.test'] } # <", "would match nobody", "example.com"),
    ("$OIDC\n$OPEN\nroles = { editor = ['a'] } # <", "unknown role `editor`", "admin"),
    ("$OIDC\n$OPEN\nscopes = ['email'] # <", "needs the scope `openid`", "add it"),
    ("$OIDC\n$OPEN\nauth_params = { state = 'x' } # <", "sets `state` itself", "remove"),
    ("$OIDC\n$OPEN\nclient_secret = 7355608 # <", "client_secret", "env"),
    ("$PASSWORD\nadmin = { username = 'root', password = 'hunter2' } # <", "at least 8 characters", "password"),
    ("$PASSWORD\nargon2 = { memory_mib = 0 } # <", "out of range", "memory_mib"),
    ("\n[issuers.ci] # <\nissuer = 'https://ci.test'\n$OPEN", "`audience` is missing", "add `audience"),
    ("\n[issuers.ci] # <\nissuer = 'https://ci.test'\naudience = 'api'", "no `admit` rule", "subjects"),
    ("[issuers.me]\nissuer = 'http://127.0.0.1:8080' # <\naudience = 'app'\n$OPEN", "Doorward itself", "`iss`"),
    ("$ISSUER\nsecret = 'hunter2' # <", "shorter than 32", "doorward secret"),
    ("$ISSUER\nsecret = '-----BEGIN PUBLIC KEY-----0123456789' # <", "this is a PEM key", "public_key"),
    ("$ISSUER\npublic_key = 'ci.pem' # <", "not an RSA", "PEM"),
    ("$ISSUER\nalgorithms = ['none'] # <", "unknown value `none`", "RS256"),
    ("[roles]\nadmin = ['a:b'] # <", "always has every permission", "another name"),
    ("[roles]\nreader = ['*:read'] # <", "*:read", ""),
    ("[headers]\nX-Forwarded-User = 'email' # <", "already has a meaning", "another name"),
    ("[upstreams.app]\nservers = ['localhost:3000'] # <", "not a server's address", "http://host:port"),
    ("[upstreams.app]\nservers = ['http://127.0.0.1:3000/v1'] # <", "has a path", "remove"),
    ("[upstreams.app]\nservers = ['http://me:hunter2@127.0.0.1'] # <", "holds a login", "http://host:port"),
    ("$ROUTE\npath = 'api/*' # <", "must start with a slash", ""),
    ("$ROUTE\npath = '/_auth/x' # <", "Doorward's own", "prefix"),
    ("$ROUTE\nhost = 'a.*.test' # <", "is not a host", "any one label"),
    ("$ROUTE\nmethods = ['TRACE'] # <", "TRACE", "never forwarded"),
    ("$ROUTE\nallow = [] # <", "an empty list", "remove the key"),
    ("$ROUTE\nallow = ['anyone'] # <\nroles = ['admin']", "would do nothing", "remove `anyone`"),
    ("$ROUTE\npath = '/u/{name}'\nowner = 'user' # <", "has no {user}", "parameters"),
    ("$ROUTE\npath = '/api/*'\nstrip_prefix = '/v1' # <", "does not start with", "first segments"),
    ("$ROUTE\norigins = ['*'] # <", "origins", "https://"),
];

#[rustfmt::skip]
const DOUBTFUL: &[(&str, &str, &str)] = &[
    ("public_url = 'http://app.test' # <", "plain http", "use https"),
    ("public_url = 'https://app.test' # <", "something else ends TLS", "trusted_proxies"),
    ("trusted_proxies = ['0.0.0.0/0'] # <", "any client can claim any address", "only your proxies"),
    ("$OIDC\n$OPEN\nscopes = ['openid'] # <", "no refresh token", "offline_access"),
    ("[providers.g]\nkind = 'oidc'\nissuer = 'https://accounts.google.com' # <\nclient_id = 'x'\n$OPEN",
        "no refresh token", "access_type"),
    ("$OIDC\n$OPEN\nuser_prefix = 'x:'\n$ISSUER\nuser_prefix = 'x:' # <", "same X-Forwarded-User", "user_prefix"),
    ("$PASSWORD\n$ISSUER\nuser_prefix = '' # <", "the password provider", "user_prefix"),
    ("$ROUTE\n[[routes]] # <\npath = '/admin/*'\nupstream = 'app'", "never matches", "move it above"),
];

/// Checks every case, and describes each one whose exit code or message is not the expected one.
async fn mismatches(cases: &[(&str, &str, &str)], code: i32, label: &str) -> String {
    let mut report = String::new();
    for (config, cause, fix) in cases {
        let config = SNIPPETS.iter().fold(config.to_string(), |config, (name, text)| config.replace(name, text));
        let line = config.lines().position(|line| line.ends_with(HERE)).unwrap() + 1;
        let output = Gateway::unconfigured().file("config.toml", &config).run(&["check"]).await;
        let (said_cause, said_fix) = output.stderr.split_once("\n  fix: ").unwrap_or_default();
        let is_right = output.code == Some(code)
            && said_cause.contains(&format!("{label}config.toml:{line}: "))
            && said_cause.contains(cause)
            && said_fix.contains(fix)
            && !["hunter2", "7355608"].iter().any(|secret| output.stderr.contains(secret));
        if !is_right {
            writeln!(report, "{config}\nwanted line {line}, {cause:?} and {fix:?}; got {output:?}\n").unwrap();
        }
    }
    report
}

#[tokio::test]
async fn a_wrong_config_is_named_by_file_line_cause_and_fix_and_no_secret_is_repeated() {
    let report = mismatches(WRONG, 2, "").await;
    assert!(report.is_empty(), "{report}");
}

#[tokio::test]
async fn a_doubtful_config_passes_with_a_warning() {
    let report = mismatches(DOUBTFUL, 0, "warning: ").await;
    assert!(report.is_empty(), "{report}");
}

#[tokio::test]
async fn a_sound_config_passes_with_no_warning_and_nothing_is_written() {
    let gateway = Gateway::new(crate::support::LOCAL);
    let output = gateway.run(&["check"]).await;
    assert_eq!((output.code, &*output.stderr), (Some(0), ""));
    assert_eq!(std::fs::read_dir(gateway.dir()).unwrap().count(), 1);
}

#[tokio::test]
async fn a_wrong_config_stops_the_start_with_the_message_of_check() {
    let gateway = Gateway::new("[session]\nlifetme = '1d'");
    let (served, checked) = (gateway.run(&[]).await, gateway.run(&["check"]).await);
    assert_eq!(served.code, Some(2));
    assert!(served.stderr.contains("config.toml:4"), "{served:?}");
    assert_eq!(served.stderr, checked.stderr);
}

#[tokio::test]
async fn a_file_that_is_absent_or_not_text_is_named() {
    let utf16: Vec<u8> = "workers = 2".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let gateway = Gateway::unconfigured().file("latin1.toml", b"\n# Zo\xeb").file("unmarked.toml", utf16);
    std::fs::create_dir(gateway.dir().join("folder.toml")).unwrap();
    for (name, cause) in [
        ("absent.toml", "cannot read"),
        ("folder.toml", "cannot read"),
        ("latin1.toml", "line 2"),
        ("unmarked.toml", "UTF-16"),
    ] {
        let output = gateway.run(&["check", "--config", name]).await;
        assert_eq!(output.code, Some(2), "{output:?}");
        assert!([name, cause, "fix: "].iter().all(|part| output.stderr.contains(part)), "{output:?}");
    }
}

//! What an included file may not have. Only `check` reads these files, so nothing is connected to.

use super::{WHOAMI, app, gateway, link, put};
use crate::support::{Backend, SECRET, free_port};

fn client(id: &str, uri: &str, keys: &str) -> String {
    format!("[clients.{id}]\nredirect_uris = ['{uri}']\n{keys}\n")
}

#[tokio::test]
async fn two_files_share_no_host_name_or_server_whichever_comes_first() {
    let backend = Backend::start().await;
    let port = backend.url.rsplit(':').next().unwrap();
    let one = app("wiki", "wiki.apps.test", &backend.url, "")
        + "[[routes]]\nhost = '*.docs.test'\nname = 'docs'\n"
        + &client("board", "https://board.test/in", "");
    let at_host = |host: &str| app("x", host, WHOAMI, "");
    let at_server = |server: &str| app("x", "x.test", &format!("{server}:{port}"), "");
    let logout = format!("backchannel_logout_uri = '{}/out'", backend.url);
    let cases = [
        (at_host("WIKI.apps.test."), "the host wiki.apps.test"),
        (at_host("*.Apps.test"), "*.apps.test"),
        (at_host("a.docs.test"), "*.docs.test"),
        (at_host("*.docs.test."), "*.docs.test"),
        (at_host("board.test"), "the host board.test"),
        (client("x", "https://wiki.apps.test:8443/in", ""), "the host wiki.apps.test"),
        (client("x", "https://x.test/", "jwks_url = 'https://a.docs.test/'"), "*.docs.test"),
        (client("x", "https://x.test/", "url = 'https://a.docs.test/'"), "*.docs.test"),
        (client("x", "https://x.test/", "post_logout_redirect_uris = ['https://a.docs.test/']"), "*.docs.test"),
        (app("Wiki", "x.test", WHOAMI, ""), "the name `wiki`"),
        (app("docs", "x.test", WHOAMI, ""), "the name `docs`"),
        (app("board", "x.test", WHOAMI, ""), "the name `board`"),
        ("[[routes]]\nhost = 'x.test'\nname = 'wiki'".into(), "the name `wiki`"),
        (client("board", "https://x.test/", ""), "the name `board`"),
        (at_server("https://LOCALHOST."), "the server localhost:"),
        (at_server("h2c://0x7f.1"), "the server localhost:"),
        (at_server("http://[::ffff:127.0.0.1]"), "the server localhost:"),
        (client("x", "https://x.test/", &logout), "the server localhost:"),
    ];
    let trusted = "trusted_proxies = ['127.0.0.1']\n";
    let (apps, central) = (gateway(trusted, &[]), gateway(&format!("{trusted}{one}"), &[]));
    for (other, cause) in &cases {
        for (first, second) in [(&one, other), (other, &one)] {
            put(&apps, "a.toml", first);
            put(&apps, "b.toml", second);
            apps.run(&["check"]).await.expect(2, cause).expect(2, "is also in apps.d/b.toml");
        }
        put(&central, "a.toml", other);
        central.run(&["check"]).await.expect(2, cause).expect(2, "is also in the main file");
    }

    let neighbour = app("x", "x.apps.test", WHOAMI, "") + &client("x", "https://board.test/x", "");
    put(&central, "a.toml", neighbour + &app("deeper", "a.b.docs.test", WHOAMI, ""));
    central.run(&["check"]).await.expect(0, "ok: 4 routes");
}

#[tokio::test]
async fn a_file_cannot_take_or_use_what_is_the_gateways() {
    let (metrics, nats) = (free_port(), free_port());
    let main = format!(
        "public_url = 'http://auth.main.test:$PORT'\nhosts = ['old.test']\napi.hosts = ['api.test']\nsecret = '{SECRET}'
        metrics.listen = '127.0.0.1:{metrics}'\nstore.url = 'nats://localhost:{nats}'\n{}[profiles.p]\nupstream = 'central'",
        app("central", "central.test", WHOAMI, "")
    );
    let gateway = gateway(&main, &[]).env("TOKEN", SECRET);
    let with = |keys: &str| app("x", "x.test", WHOAMI, keys);
    let at_port = |port: u16| app("x", "x.test", &format!("http://127.0.0.1:{port}"), "");
    for (text, cause) in [
        (
            app("x", "Auth.main.test", WHOAMI, ""),
            "a.toml:4: routes[0].host: the host auth.main.test is also in the main",
        ),
        (app("x", "*.main.test", WHOAMI, ""), "`public_url`"),
        (app("x", "old.test", WHOAMI, ""), "`hosts`"),
        (app("x", "api.test", WHOAMI, ""), "`api.hosts`"),
        (app("x", "central.test:8443", WHOAMI, ""), "is not a host"),
        (with("").replace("host = 'x.test'", ""), "a.toml:3: routes[0]: `host` is missing"),
        (at_port(gateway.port), "`listen`"),
        (at_port(metrics), "`metrics.listen`"),
        (at_port(nats), "`store.url`"),
        (app("x", "x.test", "unix:app.sock", ""), "only the main file can name a Unix socket"),
        (at_port(free_port()).replace("'http://", "\"http://\\n").replace("']", "\"]"), "a control character"),
        ("[[routes]]\nhost = 'x.test'\nupstream = 'central'".into(), "unknown upstream `central`"),
        ("[[routes]]\nhost = 'x.test'\nprofiles = ['p']".into(), "profiles belong to the main file"),
        ("[[routes]]\nhost = 'x.test'\nname = 'x'".into(), "no ingress is trusted"),
        (with("path = '/_auth/login'"), "are Doorward's own"),
        (with("allow = ['negotiate']"), "needs a provider of kind"),
        (with("request_headers.x-a = { env = 'TOKEN' }"), "cannot read an environment variable"),
        (client("x", "https://x.test/", "secret = { env = 'TOKEN' }"), "cannot read an environment variable"),
        (client("x", "https://x.test/", "consent = false"), "without asking"),
        ("[roles]\nuser = ['*']".into(), "an included file has only"),
        ("[providers.x]\nkind = 'password'".into(), "an included file has only"),
        ("include = ['*']".into(), "an included file has only"),
        (format!("#{}", "x".repeat(4 << 20)), "4 MiB"),
    ] {
        put(&gateway, "a.toml", text);
        gateway.run(&["check"]).await.expect(2, cause).expect(2, "apps.d/a.toml");
    }

    put(&gateway, "a.toml", with(""));
    let gateway = gateway.env("DOORWARD_UPSTREAMS__X__SERVERS", WHOAMI);
    gateway.run(&["check"]).await.expect(2, "the name `x` is also in the main file");
}

#[tokio::test]
async fn a_file_reads_only_files_beside_it_that_are_no_other_files_secret() {
    let reading = |name: &str, path: &str| {
        app(name, &format!("{name}.test"), WHOAMI, &format!("request_headers.x-key = {{ file = '{path}' }}"))
    };
    let files = [("own", "1"), ("b.key", "2"), ("master", SECRET), ("b.toml", &reading("b", "b.key"))];
    let gateway = gateway("secret = { file = 'apps.d/master' }", &files).file("outside", "3");
    link(&gateway, "escape", "../outside");
    link(&gateway, "up", "..");
    link(&gateway, "alias", "b.key");
    put(&gateway, "sub/own", "4");
    let absolute = gateway.dir().join("apps.d/own");

    for (path, code, words) in [
        ("./own", 0, "ok"),
        ("sub/own", 0, "ok"),
        ("../outside", 2, "leads out of"),
        ("sub/../own", 2, "leads out of"),
        (absolute.to_str().unwrap(), 2, "leads out of"),
        ("escape", 2, "leads out of"),
        ("up/outside", 2, "leads out of"),
        ("sub", 2, "not an ordinary file"),
        ("alias", 2, "b.key is also in apps.d/b.toml"),
        ("master", 2, "is also in the main file, at `secret`"),
    ] {
        put(&gateway, "a.toml", reading("a", path));
        gateway.run(&["check"]).await.expect(code, words);
        gateway.run(&["check", "--no-secrets"]).await.expect(code, words);
    }
    put(&gateway, "a.toml", "[upstreams.a]\nservers = 'builtin:whoami'\nca = '../missing.pem'");
    gateway.run(&["check", "--no-secrets"]).await.expect(2, "leads out of");
}

#[tokio::test]
async fn include_is_refused_where_every_backend_gets_a_credential_for_the_others() {
    let gateway = gateway("oauth2_proxy.pass_access_token = true", &[]);
    gateway.run(&["check"]).await.expect(2, "include: [oauth2_proxy] gives every backend a token");
}

#[tokio::test]
async fn check_warns_of_settings_that_included_hosts_lack_or_weaken() {
    let main = "public_url = 'https://auth.main.test'\nsession.cookie_domain = 'main.test'\n[tls.acme]";
    let gateway = gateway(main, &[("a.toml", &app("a", "a.main.test", WHOAMI, ""))]);
    let output = gateway.run(&["check"]).await;
    output.expect(0, "will not get a certificate for a.main.test").expect(0, "the cookie that opens all the others");
}

#[tokio::test]
async fn there_can_be_ten_thousand_files() {
    let gateway = gateway("", &[]);
    (0..10_000).for_each(|number| put(&gateway, &format!("{number}.toml"), ""));
    gateway.run(&["check"]).await.expect(0, "ok: 0 routes");
    put(&gateway, "more.toml", "");
    gateway.run(&["check"]).await.expect(2, "apps.d/more.toml: there can be 10000 included files at most");
}

/// An app with a host for each route. `#` in `keys` is the route's number.
fn many(name: &str, count: usize, keys: &str) -> String {
    let route = |at: usize| {
        format!("[[routes]]\nhost = '{at}.{name}.test'\nupstream = '{name}'\n{}\n", keys.replace('#', &at.to_string()))
    };
    app(name, &format!("{name}.test"), WHOAMI, "") + &(1..count).map(route).collect::<String>()
}

#[tokio::test]
async fn the_file_that_adds_most_gives_way_at_the_limit_on_routes() {
    let gateway = gateway("", &[]);
    for (name, count) in [("a", 4), ("b", 12_500), ("c", 12_499), ("d", 12_499), ("e", 12_499)] {
        put(&gateway, &format!("{name}.toml"), many(name, count, ""));
    }
    gateway.run(&["check"]).await.expect(2, "apps.d/b.toml:3: routes: there are 50001 routes");
}

#[tokio::test]
async fn one_file_has_limits_of_its_own_on_routes_and_on_the_memory_of_regular_expressions() {
    let gateway = gateway("", &[]);
    for (count, keys, code, words) in [
        (10_000, "path_regex = '^/app#/(v1|v2)/'", 0, "ok: 10000 routes"),
        (12_501, "", 2, "a.toml:3: routes: there are 12501 routes, and an included file can have 12500 at most"),
        (2_000, "path_regex = 'a{1900}'", 2, "path_regex: with this one, the file's regular expressions need over 32"),
        (9, &format!("except_path_regex = '{}'", "(a)".repeat(400)), 2, "need over 32 MiB"),
        (2, "path_regex = '('", 2, "this is not a regular expression"),
    ] {
        put(&gateway, "a.toml", many("a", count, keys));
        gateway.run(&["check"]).await.expect(code, words);
    }
}

//! A reload parses only the routes and upstreams whose text has changed, and must read the file as a start does.

use super::{REFUSED, RELOADED, answered, reconfigure, write};
use crate::support::{Backend, Gateway};

const GUARDED: &str = "[[routes]]\nupstream = 'app'\n";
const OPEN: &str = "[[routes]]\npath = '/open'\nupstream = 'app'\nallow = ['anyone']\n";

#[tokio::test]
async fn headers_count_only_where_toml_takes_them_for_headers() {
    let backend = Backend::start().await;
    let upstream = backend.upstream();
    let mut gateway = Gateway::start(&format!("{upstream}{GUARDED}")).await;
    let marked = "[routes.response_headers]\nx-mark = 'set'\n";
    let quoted = format!(
        "[issuers.ci]\nissuer = 'ci'\naudience = 'a'\nadmit.everyone = true\nsecret = \"\"\"{}",
        "x".repeat(32)
    );
    for (routes, status, mark) in [
        (format!("{OPEN}{marked}{GUARDED}"), 200, Some("set")),
        (format!("{OPEN}{GUARDED}{marked}").replace('\n', "\r\n"), 200, None),
        (format!("{OPEN}[log]\n{marked}{GUARDED}"), 200, Some("set")),
        (format!("{quoted}\n{OPEN}[not a header]\"\"\"\n{GUARDED}"), 401, None),
        (format!("[log]\n  {GUARDED}{OPEN}"), 401, None),
    ] {
        reconfigure(&mut gateway, &format!("{upstream}{routes}")).await;
        let reply = gateway.get("/open").await;
        assert_eq!((reply.status, reply.header("x-mark")), (status, mark), "{routes}");
    }
    let twice = format!("{upstream}{GUARDED}{upstream}");
    assert!(answered(&mut gateway, REFUSED, |gateway| gateway.configure(&twice)).await.contains("duplicate"));
}

#[tokio::test]
async fn a_route_whose_text_is_the_same_follows_its_upstream_its_file_and_its_line() {
    let [first, second] = [Backend::start().await, Backend::start().await];
    let routes = format!("{OPEN}request_headers.x-key.file = 'key'\n{GUARDED}");
    let config = |backend: &Backend, between: &str| format!("{}{between}{routes}", backend.upstream());
    let mut gateway = Gateway::new(&config(&first, "")).file("key", "one").started().await;
    reconfigure(&mut gateway, &config(&first, "# Both routes are parsed here.\n")).await;

    reconfigure(&mut gateway, &config(&second, "[upstreams.a]\nservers = 'builtin:whoami'\n")).await;
    drop(first);
    answered(&mut gateway, RELOADED, |gateway| write(gateway, "key", "two")).await;
    assert_eq!(gateway.get("/open").await.echo().header("x-key"), Some("two"));

    // The first hides both routes, and the second takes their upstream away.
    for (text, answer, key) in [
        (config(&second, GUARDED), "never matches", "routes[2]"),
        (config(&second, "").replace("upstreams.app", "upstreams.b"), REFUSED, "routes[0].upstream"),
    ] {
        answered(&mut gateway, answer, |gateway| gateway.configure(&text)).await;
        let checked = gateway.run(&["check"]).await;
        let said = checked.stdout + &checked.stderr;
        let (before, _) = said.split_once(&format!(": {key}")).unwrap();
        let line = before.rsplit(':').next().unwrap();
        gateway.log_line(&[&format!(".toml:{line}"), key]).await;
    }
}

#[tokio::test]
async fn the_environment_means_the_same_at_a_reload() {
    let backend = Backend::start().await;
    let moved = format!("[upstreams.my-app]\nservers = 'http://127.0.0.1:1'\n{}", OPEN.replace("'app'", "'my-app'"));
    let keyed = format!("{}{OPEN}request_headers.x-key.env = 'DOORWARD_PREFIX'\n", backend.upstream());
    for (config, variable, value) in
        [(moved, "DOORWARD_UPSTREAMS__MY_APP__SERVERS", &*backend.url), (keyed, "DOORWARD_PREFIX", "/open")]
    {
        let mut gateway = Gateway::new(&config).env(variable, value).started().await;
        reconfigure(&mut gateway, &format!("{config}\n")).await;
        gateway.get("/open").await.expect(200);
    }
}

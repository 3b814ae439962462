//! Included files that come, change, go bad and go while Doorward runs.

use super::{OPEN, REFUSED, WHOAMI, app, becomes, gateway, link, main_file, marked, put, remove, version, versioned};
use crate::support::{Backend, Gateway, Metrics, SECRET, eventually, write_volume};

#[tokio::test]
async fn a_removed_files_host_is_refused_and_does_not_fall_to_a_weaker_route() {
    let central = Backend::start().await;
    let main =
        |top: &str| format!("{top}\n{}[[routes]]\nupstream = 'app'\n{OPEN}\n{}", central.upstream(), marked("main"));
    let mut gateway = gateway(&main(""), &[]).started().await;
    let guarded = app("pay", "pay.test", WHOAMI, "") + &app("teams", "*.teams.test", WHOAMI, "");
    assert_eq!(version(&gateway, "pay.test").await, "main");

    put(&gateway, "pay.toml", &guarded);
    becomes(&gateway, "pay.test", "401").await;
    std::fs::remove_dir_all(gateway.dir().join("apps.d")).unwrap();
    gateway.log_line(&["WARN", "apps.d/pay.toml: pay.test is no longer in this file"]).await;
    gateway.reload().await;
    for (host, wanted) in [("pay.test", "404"), ("a.teams.test", "404"), ("other.test", "main")] {
        assert_eq!(version(&gateway, host).await, wanted, "{host}");
    }

    put(&gateway, "teams.toml", app("teams", "*.teams.test", WHOAMI, ""));
    gateway.configure(&main_file(&main("hosts = ['pay.test']")));
    becomes(&gateway, "pay.test", "main").await;
    becomes(&gateway, "a.teams.test", "401").await;
}

#[tokio::test]
async fn a_bad_file_keeps_its_last_good_version_and_holds_up_no_other() {
    let (metrics, backend) = (Metrics::new(), Backend::start().await);
    let keys = format!("{OPEN}\nrequest_headers.x-key = {{ file = 'key' }}");
    let good = app("a", "a.test", &backend.url, &keys) + &marked("1");
    let files = [("a.toml", &*good), ("key", "first"), ("b.toml", &versioned("b", "1"))];
    let mut gateway = gateway(&metrics.config(), &files).started().await;
    let is_ok = "included_file_ok{file=\"apps.d/a.toml\"}";
    assert_eq!(metrics.value(is_ok).await, 1.0);

    put(&gateway, "a.toml", good.clone() + "[[routes");
    remove(&gateway, "key");
    put(&gateway, "b.toml", versioned("b", "2"));
    gateway.log_line(&["ERROR", REFUSED, "apps.d/a.toml:9"]).await;
    becomes(&gateway, "b.test", "2").await;
    assert_eq!([metrics.value(is_ok).await, metrics.value("config_ok").await], [0.0, 0.0]);
    gateway.run(&[]).await.expect(2, "apps.d/a.toml:9");
    gateway.run(&["backup", "backup"]).await.expect(0, "");

    // Other settings, under which every file is checked again.
    gateway.configure(&main_file(&format!("{}roles.clerk = []", metrics.config())));
    gateway.reload().await;
    assert_eq!(version(&gateway, "a.test").await, "1");
    assert_eq!(backend.last().header("x-key"), Some("first"));

    put(&gateway, "a.toml", "");
    gateway.log_line(&[REFUSED, "the file is empty"]).await;
    put(&gateway, "a.toml", good.replace("'1'", "'2'"));
    gateway.log_line(&[REFUSED, "cannot read apps.d/key"]).await;
    assert_eq!(version(&gateway, "a.test").await, "1");
    put(&gateway, "key", "second");
    becomes(&gateway, "a.test", "2").await;
    assert_eq!(backend.last().header("x-key"), Some("second"));
    metrics.becomes("config_ok", 1.0).await;
}

#[tokio::test]
async fn a_host_stays_with_the_file_that_had_it_whatever_their_names() {
    let on = |name: &str, host: &str| app(name, host, WHOAMI, OPEN) + &marked(name);
    let gateway = gateway("", &[("m.toml", &on("m", "m.test")), ("n.toml", &on("n", "n.test"))]).started().await;
    let change = async |files: &[(&str, String)]| {
        gateway.pause();
        files.iter().for_each(|(name, text)| put(&gateway, name, text));
        gateway.resume();
        gateway.reload().await;
    };

    // `a` is refused for the one host, and so is no rival to `y` for the other.
    let greedy = on("a", "m.test") + &on("a2", "y.test");
    change(&[("a.toml", greedy), ("z.toml", on("z", "m.test")), ("y.toml", on("y", "y.test"))]).await;
    for loser in ["a", "z"] {
        gateway.log_line(&[REFUSED, &format!("{loser}.toml:4: routes[0].host"), "also in apps.d/m.toml"]).await;
    }
    becomes(&gateway, "y.test", "y").await;
    assert_eq!(version(&gateway, "m.test").await, "m");

    change(&[("a.toml", on("a", "new.test")), ("z.toml", on("z", "new.test"))]).await;
    gateway.log_line(&[REFUSED, "a.toml:4", "also in apps.d/z.toml"]).await;
    gateway.log_line(&[REFUSED, "z.toml:4", "also in apps.d/a.toml"]).await;
    assert_eq!(version(&gateway, "new.test").await, "404");

    change(&[("m.toml", on("m", "n.test")), ("n.toml", on("n", "m.test"))]).await;
    becomes(&gateway, "m.test", "n").await;
    gateway.log_line(&["WARN", "m.toml: m.test has passed from this file to apps.d/n.toml"]).await;
    remove(&gateway, "a.toml");
    becomes(&gateway, "new.test", "z").await;
}

#[tokio::test]
async fn a_main_file_that_does_not_fit_the_included_ones_is_refused_and_holds_up_none() {
    let clerks = app("pay", "pay.test", WHOAMI, "roles = ['clerk']");
    let files = [("pay.toml", &*clerks), ("a.toml", &versioned("a", "1"))];
    let mut gateway = gateway("roles.clerk = []", &files).started().await;

    gateway.configure(&main_file(""));
    gateway.log_line(&["the new config is refused", "pay.toml:6: routes[0].roles: unknown role `clerk`"]).await;
    let taking = app("central", "pay.test", WHOAMI, OPEN) + &marked("main");
    gateway.configure(&main_file(&format!("roles.clerk = []\n{taking}")));
    gateway.log_line(&["the new config is refused", "config.toml:8", "also in apps.d/pay.toml"]).await;

    put(&gateway, "a.toml", versioned("a", "2"));
    becomes(&gateway, "a.test", "2").await;
    assert_eq!(version(&gateway, "pay.test").await, "401");
    remove(&gateway, "pay.toml");
    becomes(&gateway, "pay.test", "main").await;
}

#[tokio::test]
async fn a_kubernetes_volume_adds_changes_and_removes_files_and_their_secrets() {
    let backend = Backend::start().await;
    let secret = app("a", "a.test", &backend.url, OPEN) + "request_headers.x-version = { file = 'key' }";
    let gateway = gateway("", &[]);
    let volume = gateway.dir().join("apps.d");
    write_volume(&volume, &[("a.toml", &secret), ("key", "1"), ("b.toml", &versioned("b", "1"))]);
    let gateway = gateway.started().await;
    assert_eq!([version(&gateway, "a.test").await, version(&gateway, "b.test").await], ["1", "1"]);

    write_volume(&volume, &[("a.toml", &secret), ("key", "2"), ("c.toml", &versioned("c", "1"))]);

    for (host, wanted) in [("a.test", "2"), ("b.test", "404"), ("c.test", "1")] {
        becomes(&gateway, host, wanted).await;
    }
    assert!(!gateway.stderr().contains(REFUSED));
}

#[tokio::test]
async fn a_file_that_never_stands_still_holds_up_no_other() {
    let gateway = gateway("", &[("a.toml", &versioned("a", "1"))]).started().await;

    put(&gateway, "b.toml", versioned("b", "1"));
    let mut count = 0;
    eventually("the other file is taken up", async || {
        count += 1;
        put(&gateway, "a.toml", versioned("a", &count.to_string()));
        version(&gateway, "b.test").await == "1"
    })
    .await;

    becomes(&gateway, "a.test", &count.to_string()).await;
}

#[tokio::test]
async fn a_refused_link_takes_nothing_from_the_file_that_it_leads_to() {
    let (central, team) = (Backend::start().await, Backend::start().await);
    let main = app("main", "main.test", &central.url, OPEN) + "request_headers.x-version.file = 'main.key'";
    let keyed = app("a", "a.test", &team.url, OPEN) + "request_headers.x-version.file = 'key'";
    let files = [("a.toml", &*keyed), ("key", "1"), ("b.toml", &versioned("b", "1"))];
    let mut gateway = gateway(&main, &files).file("main.key", "1").started().await;

    remove(&gateway, "key");
    link(&gateway, "key", "../main.key");
    gateway.log_line(&[REFUSED, "leads out of"]).await;
    remove(&gateway, "a.toml");
    link(&gateway, "a.toml", "b.toml");
    gateway.log_line(&[REFUSED, "also in apps.d/b.toml"]).await;
    std::fs::write(gateway.dir().join("main.key"), "2").unwrap();
    gateway.configure(&main_file(&format!("roles.clerk = []\n{main}")));
    becomes(&gateway, "main.test", "2").await;
    put(&gateway, "b.toml", versioned("b", "2"));

    becomes(&gateway, "b.test", "2").await;
    assert_eq!(version(&gateway, "a.test").await, "1");
}

#[tokio::test]
async fn a_missing_secret_of_the_main_file_holds_up_no_included_one() {
    let main = "[issuers.ci]\nissuer = 'ci'\naudience = 'a'\nsecret.file = 'ci.key'\nadmit.everyone = true";
    let gateway = gateway(main, &[("a.toml", &versioned("a", "1"))]).file("ci.key", SECRET).started().await;

    std::fs::remove_file(gateway.dir().join("ci.key")).unwrap();
    gateway.log_line(&["the new config is refused", "ci.key"]).await;
    put(&gateway, "a.toml", versioned("a", "2"));

    becomes(&gateway, "a.test", "2").await;
}

#[tokio::test]
async fn a_refused_file_is_read_again_only_when_it_or_the_settings_change() {
    let mut gateway = gateway("", &[("a.toml", &versioned("a", "1"))]).started().await;
    let reads = |gateway: &Gateway| {
        let count = |name: &str| {
            let is_read = |line: &&str| line.contains("reading an included file") && line.contains(name);
            gateway.stderr().lines().filter(is_read).count()
        };
        ["clerks.toml", "keyless.toml", "rival.toml"].map(count)
    };
    for (name, text) in [
        ("clerks.toml", app("clerks", "clerks.test", WHOAMI, "roles = ['clerk']")),
        ("keyless.toml", app("keyless", "keyless.test", WHOAMI, "request_headers.x-key.file = 'key'")),
        ("rival.toml", app("rival", "a.test", WHOAMI, OPEN) + &marked("rival")),
    ] {
        put(&gateway, name, text);
        gateway.log_line(&[REFUSED, name]).await;
    }

    put(&gateway, "a.toml", versioned("a", "2"));
    becomes(&gateway, "a.test", "2").await;
    remove(&gateway, "a.toml");
    becomes(&gateway, "a.test", "rival").await;
    gateway.reload().await;
    assert_eq!(reads(&gateway), [1, 1, 1]);

    gateway.configure(&main_file("roles.clerk = []"));
    becomes(&gateway, "clerks.test", "401").await;
}

#[tokio::test]
async fn a_route_that_is_dropped_or_narrowed_does_not_fall_to_a_route_with_no_host_in_silence() {
    let main =
        format!("[upstreams.app]\nservers = ['{WHOAMI}']\n[[routes]]\npath = '/site/*'\nupstream = 'app'\n{OPEN}");
    // A route before and after, and whether some of its requests now get the main file's.
    let cases = [
        ("path = '/site/admin/*'", "path = '/other'", true),
        ("", "path = '/site/admin/*'", true),
        ("path = '/{any}/a'", "path = '/{any}/a'\nmethods = ['POST']", true),
        ("", "except_path_regex = 'css$'", true),
        ("path_regex = 'a|b'", "path_regex = 'a'", true),
        ("", "websockets = false", true),
        ("path = '/site/admin/*'", "path = '/site/*'", false),
        ("path_regex = 'a'", "path_regex = 'a'\nroles = ['admin']", false),
        ("path = '/elsewhere/*'", "path = '/other'", false),
    ];
    let file = |keys: [&str; 9]| {
        let each =
            keys.iter().enumerate().map(|(at, keys)| app(&format!("h{at}"), &format!("h{at}.test"), WHOAMI, keys));
        each.collect::<String>()
    };
    let gateway = gateway(&main, &[("a.toml", &file(cases.map(|case| case.0)))]).started().await;
    let admin_page = || gateway.get("/site/admin/a").header("host", "h0.test");
    admin_page().await.expect(401);

    put(&gateway, "a.toml", file(cases.map(|case| case.1)));
    gateway.reload().await;

    admin_page().await.expect(200);
    let first = "apps.d/a.toml: the route for h0.test/site/admin/* (it was routes[0])";
    gateway.log_line(&["WARN", first, "the main file's routes[0] (/site/*)"]).await;
    for (at, case) in cases.iter().enumerate() {
        assert_eq!(gateway.stderr().contains(&format!("the route for h{at}.test")), case.2, "{case:?}");
    }
}

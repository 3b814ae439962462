//! Included files that come, change, go bad and go while Doorward runs.

use super::{OPEN, REFUSED, WHOAMI, app, becomes, gateway, link, main_file, marked, put, remove, version, versioned};
use crate::support::{Backend, Gateway, Metrics, eventually};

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

/// As the kubelet does it: a new hidden folder, one rename of `..data`, and only then the visible links.
fn swap_volume(gateway: &Gateway, number: usize, files: &[(&str, &str)]) {
    let folder = gateway.dir().join("apps.d");
    let hidden = format!("..2027_01_02.{number}");
    files.iter().for_each(|(name, text)| put(gateway, &format!("{hidden}/{name}"), text));
    link(gateway, "..data_tmp", &hidden);
    std::fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
    for (name, _) in files.iter().filter(|(name, _)| !folder.join(name).is_symlink()) {
        link(gateway, name, &format!("..data/{name}"));
    }
    _ = std::fs::remove_dir_all(folder.join(format!("..2027_01_02.{}", number - 1)));
}

#[tokio::test]
async fn a_kubernetes_volume_adds_changes_and_removes_files_and_their_secrets() {
    let backend = Backend::start().await;
    let secret = app("a", "a.test", &backend.url, OPEN) + "request_headers.x-version = { file = 'key' }";
    let gateway = gateway("", &[]);
    swap_volume(&gateway, 1, &[("a.toml", &secret), ("key", "1"), ("b.toml", &versioned("b", "1"))]);
    let gateway = gateway.started().await;
    assert_eq!([version(&gateway, "a.test").await, version(&gateway, "b.test").await], ["1", "1"]);

    swap_volume(&gateway, 2, &[("a.toml", &secret), ("key", "2"), ("c.toml", &versioned("c", "1"))]);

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

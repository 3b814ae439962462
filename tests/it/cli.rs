//! The command line: where settings come from, `explain` and `secret`.

use serde_json::json;

use crate::support::{ADMIN, Gateway, LOCAL, PASSWORD, SECRET};

const POLICY: &str = r#"
[roles]
analyst = ["reports:read"]

[upstreams.app]
servers = ["builtin:whoami"]

[[routes]]
path = "/assets/*"
upstream = "app"
allow = ["anyone"]

[[routes]]
path = "/reports/*"
methods = ["GET"]
upstream = "app"
permission = "reports:read"

[[routes]]
path = "/users/{user}/*"
upstream = "app"
owner = "user"

[[routes]]
host = "wiki.test"
upstream = "app"
"#;

/// The same text as editors and shells on different systems save it.
fn encodings(text: &str) -> [(&'static str, Vec<u8>); 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        ("UTF-8", text.into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("UTF-16LE", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-8 with a mark", windows.into()),
    ]
}

#[tokio::test]
async fn a_config_and_a_secret_file_mean_the_same_in_every_encoding() {
    let password = "pässwörd 山田 ";
    for (at, (name, secret)) in encodings(&format!("{password}\n")).into_iter().enumerate() {
        let gateway = Gateway::unconfigured();
        let local = LOCAL.replace(&format!("{PASSWORD:?}"), "{ file = \"password.txt\" }");
        let config = format!("listen = \"127.0.0.1:{}\"\n{local}label = \"Zoë\"\n", gateway.port);
        let gateway = gateway.file("config.toml", &encodings(&config)[at].1).file("password.txt", secret);
        let gateway = gateway.started().await;
        let reply = gateway.post("/_auth/session").json(&json!({"username": ADMIN, "password": password})).await;
        assert_eq!(reply.status, 200, "{name}");
        assert_eq!(gateway.get("/_auth/providers").await.json()["providers"][0]["label"], "Zoë", "{name}");
    }
}

#[tokio::test]
async fn the_line_of_a_fault_is_the_same_in_every_encoding() {
    for (name, config) in encodings("# 山田\n\n[session]\nlifetme = \"1d\"\n") {
        let output = Gateway::unconfigured().file("config.toml", config).run(&["check"]).await;
        assert!(output.stderr.contains("config.toml:4: "), "{name}: {output:?}");
    }
}

#[tokio::test]
async fn relative_paths_start_at_the_config_file() {
    let mut gateway = Gateway::new(&format!("secret = {{ file = \"master\" }}\ndata_dir = \"state\"\n{LOCAL}"));
    let etc = gateway.dir().join("etc");
    std::fs::create_dir(&etc).unwrap();
    std::fs::rename(gateway.dir().join("config.toml"), etc.join("doorward.toml")).unwrap();
    std::fs::write(etc.join("master"), SECRET).unwrap();
    gateway.spawn(&["serve", "--config", "etc/doorward.toml"]);
    gateway.wait_until_ok("/readyz").await;
    assert!(etc.join("state/doorward.redb").exists());
}

#[tokio::test]
async fn the_environment_beats_the_file_and_a_flag_beats_both() {
    let config = format!("data_dir = \"from-file\"\nsession.token_lifetime = \"1h\"\n{LOCAL}");
    let mut gateway = Gateway::new(&config.replace("providers.local", "providers.our-staff"))
        .env("DOORWARD_DATA_DIR", "from-environment")
        .env("DOORWARD_WORKERS", "1")
        .env("DOORWARD_TRUSTED_PROXIES", r#"["10.0.0.0/8"]"#)
        .env("DOORWARD_SESSION__TOKEN_LIFETIME", "2m")
        .env("DOORWARD_SESSION__SINGLE", "true")
        .env("DOORWARD_PROVIDERS__OUR_STAFF__ADMIN__PASSWORD", "12345678")
        // Kubernetes sets this one for a service called doorward.
        .env("DOORWARD_PORT", "tcp://127.0.0.1:80");
    gateway.spawn(&["--data-dir", "from-flag"]);
    gateway.wait_until_ok("/readyz").await;
    let exist = ["from-file", "from-environment", "from-flag"].map(|name| gateway.dir().join(name).exists());
    assert_eq!(exist, [false, false, true]);

    let sign_in = || gateway.post("/_auth/session").json(&json!({"username": ADMIN, "password": "12345678"}));
    let first = sign_in().await.expect(200);
    assert!((100..=120).contains(&first.json()["expires_in"].as_u64().unwrap()), "{first:?}");
    sign_in().await.expect(200);
    gateway.get("/").bearer(&first.string("access_token")).await.expect(401);
}

#[tokio::test]
async fn a_wrong_override_is_blamed_on_its_variable() {
    for (variable, value, said) in [
        ("DOORWARD_SESSION__IDLE", "a while", "is not a duration"),
        ("DOORWARD_SESSION__LIFETME", "1d", "did you mean `lifetime`?"),
        ("DOORWARD_WORKERS", "0", "above zero"),
        ("DOORWARD_SECRET", "short", "doorward secret"),
    ] {
        let output = Gateway::new("session.idle = \"1h\"").env(variable, value).run(&["check"]).await;
        assert_eq!(output.code, Some(2), "{output:?}");
        assert!(output.stderr.contains(variable) && output.stderr.contains(said), "{output:?}");
        assert!(!output.stderr.contains("config.toml"), "{output:?}");
    }
}

#[tokio::test]
async fn a_port_that_is_taken_stops_the_start_and_is_named() {
    let gateway = Gateway::new(LOCAL);
    let _holder = std::net::TcpListener::bind(("127.0.0.1", gateway.port)).unwrap();
    let output = gateway.run(&[]).await;
    assert!(matches!(output.code, Some(1 | 2)), "{output:?}");
    assert!(output.stderr.contains(&format!("127.0.0.1:{}", gateway.port)), "{output:?}");
}

#[tokio::test]
async fn secret_prints_a_new_master_secret_that_check_accepts() {
    let gateway = Gateway::new("secret = { file = \"master\" }");
    let (first, second) = (gateway.run(&["secret"]).await, gateway.run(&["secret"]).await);
    assert_eq!((first.code, first.stdout.lines().count()), (Some(0), 1), "{first:?}");
    assert!(first.stdout.trim().len() >= 43, "fewer than 256 bits: {first:?}");
    assert_ne!(first.stdout, second.stdout);
    assert_eq!(gateway.file("master", first.stdout).run(&["check"]).await.code, Some(0));
}

#[tokio::test]
async fn explain_names_the_route_and_gives_the_verdict_of_the_running_gateway() {
    let gateway = Gateway::start(&format!("{LOCAL}{POLICY}")).await;
    gateway.add_user("ada", &["analyst"]).await;
    gateway.add_user("bob", &[]).await;
    let (ada, bob) = ("--user ada --role analyst", "--user bob");
    for (method, target, caller, scope, passes, said) in [
        ("GET", "/assets/app.js", "", None, true, "/assets/*"),
        ("GET", "/reports/1?x=/assets/", "", None, false, "/reports/*"),
        ("GET", "/reports/1", ada, None, true, "reports:read"),
        ("GET", "/reports/1", bob, None, false, "reports:read"),
        ("GET", "/reports/1", ada, Some("reports:*"), true, "reports:read"),
        ("GET", "/reports/1", ada, Some("app:read"), false, "reports:read"),
        ("GET", "/reports/1", bob, Some("*"), false, "reports:read"),
        ("POST", "/reports/1", ada, None, false, ""),
        ("PUT", "/users/bob/photo", bob, None, true, "/users/{user}/*"),
        ("PUT", "/users/bob/photo", bob, Some("app:read"), false, "app:write"),
        ("PUT", "/users/bob/photo", ada, None, false, "/users/{user}/*"),
        ("PUT", "/users/bob/photo", "--user admin --role admin", None, true, "/users/{user}/*"),
        ("GET", "http://wiki.test:$PORT/page", bob, None, true, "wiki.test"),
        ("GET", "/page", bob, None, false, ""),
    ] {
        let target = target.replace("$PORT", &gateway.port.to_string());
        let url = if target.starts_with('/') { gateway.url(&target) } else { target };
        let mut args = vec!["explain", method, &url];
        args.extend(caller.split_whitespace().chain(scope.into_iter().flat_map(|scope| ["--scope", scope])));
        let output = gateway.run(&args).await;
        assert_eq!(output.code, Some(0), "{args:?}: {output:?}");
        let verdict = output.stdout.lines().find(|line| line.starts_with("verdict")).unwrap();
        assert_eq!(verdict.contains("refused"), !passes, "{args:?}: {output:?}");
        assert!(output.stdout.contains(said) && (!passes || verdict.contains("pass")), "{args:?}: {output:?}");

        let request = gateway.request(method, &url);
        let request = match (caller.split(' ').nth(1), scope) {
            (None, _) => request,
            (Some(user), None) => request.bearer(&gateway.access_token(user).await),
            (Some(user), Some(scope)) => request.bearer(&gateway.personal_token(user, &[scope]).await.1),
        };
        assert_eq!(request.await.status == 200, passes, "{args:?}");
    }
}

#[tokio::test]
async fn explain_judges_a_path_as_written_and_not_as_a_browser_would_tidy_it() {
    let gateway = Gateway::new(POLICY);
    for path in ["/reports/../assets/x", "/assets/%2e%2e/reports/1"] {
        let output = gateway.run(&["explain", "GET", &gateway.url(path)]).await;
        assert!(
            output.stdout.lines().any(|line| line.starts_with("verdict") && line.contains("refused")),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn a_wrong_command_line_exits_with_2_and_names_the_argument() {
    let gateway = Gateway::new(POLICY);
    for (args, said) in [
        (&["chek"][..], "check"),
        (&["--listen", "8080"], "--listen"),
        (&["--upstream", "localhost:3000"], "--upstream"),
        (&["explain", "GET"], "URL"),
        (&["explain", "GET", "http://a b/"], "a b"),
        (&["explain", "GET", "http://wiki.test/", "--role", "analist"], "analist"),
        (&["explain", "GET", "http://wiki.test/", "--scope", "*:read"], "*:read"),
    ] {
        let output = gateway.run(args).await;
        assert!(output.code == Some(2) && output.stderr.contains(said), "{args:?}: {output:?}");
    }
}

#[tokio::test]
async fn setting_a_secret_after_a_start_without_one_keeps_the_embedded_stores_data() {
    let mut gateway = Gateway::start(LOCAL).await;
    gateway.add_user("ann", &[]).await;
    let (cookie, (_, token)) = (gateway.cookie("ann").await, gateway.personal_token("ann", &["*"]).await);
    gateway.stop().await;

    gateway.configure(&format!("secret = \"{SECRET}\"\n{LOCAL}"));
    gateway.restart().await;

    for credential in [("cookie", &cookie), ("x-api-key", &token)] {
        assert_eq!(gateway.get("/_auth/user").header(credential.0, credential.1).await.expect(200).string("id"), "ann");
    }
    gateway.token_pair("ann").await;
}

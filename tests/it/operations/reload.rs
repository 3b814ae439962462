//! Changing the config and replacing the process, while requests and streams go on.

use std::cell::Cell;

use futures_util::future::join_all;
use http::Request;
use http_body_util::BodyExt;
use tokio::join;

use super::{REFUSED, RELOADED, answered, hang_up, write};
use crate::backends::{Link, Protocol, Puppet, channel, next_data, soon, text};
use crate::support::{
    ADMIN, Backend, Client, Gateway, LOCAL, Nats, SECRET, Socket, eventually, free_port, full, sleep,
};

const OPEN: &str = "allow = [\"anyone\"]";

fn route(path: &str, keys: &str) -> String {
    format!("\n[[routes]]\npath = \"{path}\"\nupstream = \"app\"\n{keys}\n")
}

fn config(top: &str, backend: &Backend, routes: &str) -> String {
    format!("{top}\nlog.access = false\n{LOCAL}{}{routes}", backend.upstream())
}

#[tokio::test]
async fn a_changed_file_takes_effect_and_signs_nobody_out() {
    let (old, new) = (Backend::start().await, Backend::start().await);
    let mut gateway = Gateway::start(&config("", &old, &route("/*", ""))).await;
    let (browser, access) = (gateway.signed_in(ADMIN).await, gateway.access_token(ADMIN).await);
    gateway.get("/open").await.expect(401);

    let changed = config("", &new, &(route("/open", OPEN) + &route("/*", "")));
    answered(&mut gateway, RELOADED, |gateway| gateway.configure(&changed)).await;

    gateway.get("/open").await.expect(200);
    browser.get("/private").await.expect(200);
    gateway.get("/private").bearer(&access).await.expect(200);
    assert_eq!((old.hits(), new.hits()), (0, 3));
}

#[tokio::test]
async fn sighup_reloads_although_no_watched_file_has_changed() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(&config("", &backend, &route("/*", ""))).await;
    let changed = config("secret = { file = \"late\" }", &backend, &route("/*", OPEN));
    answered(&mut gateway, REFUSED, |gateway| gateway.configure(&changed)).await;
    write(&gateway, "late", SECRET);

    answered(&mut gateway, RELOADED, |gateway| hang_up(gateway)).await;

    gateway.get("/").await.expect(200);
}

#[tokio::test]
async fn a_reload_gives_no_new_allowance_of_bad_credentials() {
    let backend = Backend::start().await;
    let limited = |path| config("limits.bad_credential_rate = '5/1h'", &backend, &route(path, ""));
    let mut gateway = Gateway::start(&limited("/*")).await;
    let guess = async |gateway: &Gateway| gateway.get("/a").bearer("a.b.c").await.status;
    eventually("guesses are held back", async || guess(&gateway).await == 429).await;

    answered(&mut gateway, RELOADED, |gateway| gateway.configure(&limited("/a"))).await;

    let statuses = [guess(&gateway).await, guess(&gateway).await, guess(&gateway).await];
    assert!(statuses.contains(&429), "{statuses:?}");
}

#[tokio::test]
async fn a_wrong_config_is_reported_and_none_of_it_takes_effect() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(&config("workers = 1", &backend, &route("/*", ""))).await;
    let browser = gateway.signed_in(ADMIN).await;
    let opened = |top: &str| config(&format!("workers = 1\n{top}"), &backend, &route("/*", OPEN));
    let address = format!("127.0.0.1:{}", free_port());

    for (wrong, parts) in [
        (opened("") + "[[routes", ["config.toml", "]"]),
        (opened("prefx = \"/a\""), ["prefx", "prefix"]),
        (opened("") + "[[routes]]\npath = \"/x\"\nupstream = \"lost\"", ["config.toml", "lost"]),
        (opened("").replace("workers = 1", "workers = 2"), ["workers", "restart"]),
        (opened(&format!("listen = \"{address}\"")), ["listen", "restart"]),
        (opened(&format!("metrics.listen = \"{address}\"")), ["metrics.listen", "restart"]),
        (opened("data_dir = \"other\""), ["data_dir", "restart"]),
        (opened(&format!("secret = \"{SECRET}\"\nstore.url = \"nats://{address}\"")), ["store", "restart"]),
    ] {
        let line = answered(&mut gateway, REFUSED, |gateway| gateway.configure(&wrong)).await;
        assert!(parts.iter().all(|part| line.contains(part)), "{parts:?} in {line}");
        gateway.get("/").await.expect(401);
    }
    answered(&mut gateway, "the file is empty", |gateway| write(gateway, "config.toml", "")).await;
    answered(&mut gateway, "cannot read", |gateway| std::fs::remove_file(gateway.dir().join("config.toml")).unwrap())
        .await;
    browser.get("/").await.expect(200);
    gateway.get("/").await.expect(401);

    answered(&mut gateway, RELOADED, |gateway| gateway.configure(&opened(""))).await;
    gateway.get("/").await.expect(200);
}

#[tokio::test]
async fn open_websockets_are_judged_again_under_the_new_routes() {
    let backend = Backend::start().await;
    let before = [route("/kept", ""), route("/raised", ""), route("/gone", ""), route("/public", OPEN)].concat();
    let after = [route("/kept", ""), route("/raised", "roles = [\"admin\"]"), route("/public", "")].concat();
    let mut gateway = Gateway::start(&config("", &backend, &before)).await;
    gateway.add_user("ana", &[]).await;
    let (port, ana, admin) = (gateway.port, gateway.access_token("ana").await, gateway.access_token(ADMIN).await);
    let open = async |path, token: &str| {
        Socket::open(port, path, &[("authorization", &format!("Bearer {token}"))]).await.unwrap()
    };
    let mut staying = [open("/kept", &ana).await, open("/raised", &admin).await];
    let mut ending =
        [open("/raised", &ana).await, open("/gone", &ana).await, Socket::open(port, "/public", &[]).await.unwrap()];
    for socket in staying.iter_mut().chain(&mut ending) {
        assert!(socket.echoes().await);
    }

    answered(&mut gateway, RELOADED, |gateway| gateway.configure(&config("", &backend, &after))).await;

    join_all(ending.map(Socket::closed)).await;
    for socket in &mut staying {
        assert!(socket.echoes().await);
    }
}

#[tokio::test]
async fn an_event_stream_outlives_a_reload_unless_its_route_now_refuses_it() {
    let mut puppet = Puppet::start().await;
    let [open, closed] = [OPEN, ""].map(|keys| config("", &puppet.backend, &route("/*", keys)));
    let mut gateway = Gateway::start(&open).await;
    let mut streams = Vec::new();
    for protocol in Protocol::BOTH {
        let (mut link, (feed, body)) = (Link::open(gateway.port, protocol).await, channel());
        let request = Request::get("/events").body(full("")).unwrap();
        let (response, _) = join!(link.send(request), puppet.answer("text/event-stream", body));
        streams.push((feed, response.into_body()));
    }

    answered(&mut gateway, RELOADED, |gateway| hang_up(gateway)).await;
    for (feed, body) in &mut streams {
        feed.data("data: still here\n\n").await;
        assert_eq!(next_data(body).await.as_deref(), Some(&b"data: still here\n\n"[..]));
    }

    gateway.configure(&closed);
    for (feed, body) in streams {
        feed.abandoned().await;
        _ = soon("the client's end", body.collect()).await;
    }
}

/// A header for a cookie, an access token and a personal access token.
async fn credentials(gateway: &Gateway) -> [(&'static str, String); 3] {
    [
        ("cookie", gateway.cookie(ADMIN).await),
        ("authorization", format!("Bearer {}", gateway.access_token(ADMIN).await)),
        ("x-api-key", gateway.personal_token(ADMIN, &["*"]).await.1),
    ]
}

/// Slow enough that requests are nearly always under way.
async fn slow_backend() -> Backend {
    Backend::with(async |request| {
        sleep(0.03).await;
        Backend::echo(request).await
    })
    .await
}

#[tokio::test]
async fn a_hundred_reloads_under_load_fail_no_request_and_drop_no_connection() {
    let backend = slow_backend().await;
    let step = |number: u32| config("", &backend, &(route(&format!("/step/{number}"), OPEN) + &route("/*", "")));
    let mut gateway = Gateway::start(&step(0)).await;
    let (port, client, credentials) = (gateway.port, gateway.client(), credentials(&gateway).await);
    let mut socket = Socket::open(port, "/socket", &[(credentials[1].0, &credentials[1].1)]).await.unwrap();
    let is_done = Cell::new(false);

    let on_new_connections = async {
        while !is_done.get() {
            let echo = client.post("/").header(credentials[2].0, &credentials[2].1).body("data").await.echo();
            assert_eq!((echo.header("x-forwarded-user"), &*echo.body), (Some(ADMIN), "data"));
        }
    };
    let on_one_connection = async |protocol, (name, value): &(&str, String)| {
        let mut link = Link::open(port, protocol).await;
        while !is_done.get() {
            let response = link.send(Request::get("/").header(*name, value).body(full("")).unwrap()).await;
            assert_eq!(response.status(), 200);
            assert!(text(response.into_body()).await.contains("x-forwarded-user"));
        }
    };
    let reloads = async {
        for number in 1..=100 {
            gateway.configure(&step(number));
            hang_up(&gateway);
            let path = format!("/step/{number}");
            eventually("the new route holds", async || client.get(&path).await.status == 200).await;
        }
        is_done.set(true);
    };
    join!(
        on_new_connections,
        on_one_connection(Protocol::Http1, &credentials[0]),
        on_one_connection(Protocol::Http2, &credentials[1]),
        reloads
    );

    assert!(socket.echoes().await);
    assert!(backend.hits() > 300, "only {} requests", backend.hits());
}

#[tokio::test]
async fn a_rolling_restart_under_load_fails_no_request() {
    let (backend, nats) = (slow_backend().await, Nats::start().await);
    let first = Gateway::start(&config(&nats.config(), &backend, &route("/*", ""))).await;
    let top = format!("public_url = \"{}\"\n{}", first.origin, nats.config());
    let mut replicas = [first, Gateway::start(&config(&top, &backend, &route("/*", ""))).await];
    let (origins, credentials) = (replicas.each_ref().map(|one| one.url("/")), credentials(&replicas[0]).await);
    let (client, out_of_rotation, is_done) = (Client::new(), Cell::new(None), Cell::new(false));
    let answers = [Cell::new(0), Cell::new(0)];

    // As a load balancer does: it takes turns, and tries the other replica only if it could not connect.
    let load = async |(name, value): &(&str, String)| {
        let mut at = 0;
        while !is_done.get() {
            at = 1 - out_of_rotation.get().unwrap_or(at);
            let send =
                |to: usize| client.post(&origins[to]).header(name, value).header("sec-fetch-site", "same-origin");
            let reply = match send(at).try_send().await {
                Err(error) if error.is_connect() => send(1 - at).await,
                reply => reply.unwrap(),
            };
            assert_eq!(reply.echo().header("x-forwarded-user"), Some(ADMIN));
            answers[at].update(|count| count + 1);
        }
    };
    let roll = async {
        let serves = async |at: usize| {
            let before = answers[at].get();
            eventually("the replica takes load", async || answers[at].get() > before + 10).await;
        };
        for at in [0, 1, 0, 1] {
            serves(at).await;
            out_of_rotation.set(Some(at));
            replicas[at].stop().await;
            replicas[at].restart().await;
            out_of_rotation.set(None);
            serves(at).await;
        }
        is_done.set(true);
    };
    join!(join_all(credentials.iter().map(load)), roll);
}

#[tokio::test]
async fn a_reload_says_which_keys_of_the_store_wait_for_a_restart() {
    let nats = crate::support::Nats::start().await;
    let mut gateway = Gateway::start(&nats.config()).await;
    gateway.configure(&format!("{}store.user = 'new'\nstore.password = 'hunter2'", nats.config()));

    let line = gateway.log_line(&["not in force until a restart"]).await;

    assert_eq!(line["keys"], "store.user, store.password");
}

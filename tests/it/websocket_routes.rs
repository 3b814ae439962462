//! A WebSocket starts as a GET, and can write anything.

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Socket};

const ADMINS_DO_THE_REST: &str = "[[routes]]\nupstream = 'app'\nroles = ['admin']\n";

fn config(backend: &Backend, reading: &str, rest: &str) -> String {
    let top = "trusted_proxies = ['127.0.0.1']\nforward_auth.ingress = 'traefik'\n";
    format!("{top}{LOCAL}{}[[routes]]\nupstream = 'app'\nmethods = ['GET']\n{reading}\n{rest}", backend.upstream())
}

#[tokio::test]
async fn a_handshake_passes_as_the_route_says_in_the_proxy_in_forward_auth_and_in_explain() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(LOCAL).await;
    gateway.add_user("ana", &[]).await;
    let (ana, admin) = (gateway.cookie("ana").await, gateway.cookie(ADMIN).await);
    let open_to_all = "[[routes]]\nupstream = 'app'\n";

    for (reading, rest, user_passes, admin_passes, is_asked) in [
        ("", ADMINS_DO_THE_REST, false, true, true),
        ("path = '/live/*'", ADMINS_DO_THE_REST, false, true, true),
        ("websockets = true", ADMINS_DO_THE_REST, true, true, false),
        ("websockets = false", ADMINS_DO_THE_REST, false, true, false),
        ("path = '/live'", ADMINS_DO_THE_REST, true, true, false),
        ("", "", true, true, true),
        ("websockets = false", "", false, false, false),
        ("websockets = false\nroles = ['admin']", open_to_all, false, true, false),
    ] {
        let case = format!("{reading} / {rest}");
        gateway.configure(&config(&backend, reading, rest));
        gateway.reload().await;
        assert_eq!(gateway.run(&["check"]).await.stderr.contains("`websockets = true`"), is_asked, "{case}");

        for (cookie, role, passes) in [(&ana, "user", user_passes), (&admin, "admin", admin_passes)] {
            let opened = Socket::open(gateway.port, "/live", &[("cookie", cookie)]).await;
            assert_eq!(opened.err(), (!passes).then_some(403), "{role}: {case}");
            let question =
                [("x-forwarded-method", "GET"), ("x-forwarded-host", "127.0.0.1"), ("x-forwarded-uri", "/live")];
            let ask =
                question.into_iter().fold(gateway.get("/_auth/verify"), |ask, (name, value)| ask.header(name, value));
            let answer = ask.header("cookie", cookie).header("sec-websocket-version", "13").await;
            assert_eq!(answer.status == 200, passes, "{role}: {case}");
            let explained = gateway.run(&["explain", "GET", "ws://127.0.0.1/live", "--role", role]).await;
            assert_eq!(explained.stdout.contains("verdict   pass"), passes, "{role}: {case}");
        }
        gateway.get("/live").header("cookie", &admin).await.expect(200);
    }
}

#[tokio::test]
async fn an_open_websocket_closes_when_a_reload_takes_it_away() {
    let backend = Backend::start().await;
    let mut gateway =
        Gateway::start(&config(&backend, "allow = ['anyone']\nwebsockets = true", ADMINS_DO_THE_REST)).await;
    let socket = Socket::open(gateway.port, "/live", &[]).await.unwrap();

    gateway.configure(&config(&backend, "allow = ['anyone']", ADMINS_DO_THE_REST));

    socket.closed().await;
    gateway.get("/live").await.expect(200);
}

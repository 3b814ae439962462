//! A route's `from`.

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Socket};

const INSIDE: &str = "10.1.2.3";
const OUTSIDE: &str = "192.0.2.7";
/// The proxy's own address is among them, and must not count for its clients.
const ROUTES: &str = r#"routes = [
    { upstream = "app", path = "/office/*", from = ["10.0.0.0/8", "127.0.0.0/8"], title = "The office" },
    { upstream = "app", path = "/board/*", from = ["10.0.0.0/8", "127.0.0.0/8"], allow = ["anyone"] },
    { upstream = "app", path = "/notes", methods = ["DELETE"], from = ["10.0.0.0/8"] },
    { upstream = "app", allow = ["anyone"] },
]
"#;

fn config(backend: &Backend, top: &str) -> String {
    format!("trusted_proxies = ['127.0.0.1']\n{top}\n{ROUTES}{LOCAL}{}", backend.upstream())
}

#[tokio::test]
async fn it_narrows_and_never_replaces_a_sign_in_in_the_proxy_in_forward_auth_and_in_explain() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(&config(&backend, "")).await;
    let token = gateway.access_token(ADMIN).await;
    let cases = [
        ("/office/a", INSIDE, true, 200),
        ("/office/a", INSIDE, false, 401),
        ("/office/a", OUTSIDE, true, 403),
        ("/office/a", OUTSIDE, false, 403),
        ("/office/a", "10.1.2.3, 192.0.2.7", true, 403),
        ("/office/a", "unknown", true, 403),
        ("/board/a", "::ffff:10.1.2.3", false, 200),
        ("/board/a", OUTSIDE, false, 403),
        ("/BOARD/a", OUTSIDE, false, 403),
        ("/%62oard/a", OUTSIDE, false, 403),
        ("/x", OUTSIDE, false, 200),
    ];
    for way in ["proxy", "traefik", "caddy", "nginx", "envoy"] {
        if way != "proxy" {
            gateway.configure(&config(&backend, &format!("forward_auth.ingress = '{way}'")));
            gateway.reload().await;
        }
        for (path, address, is_signed_in, status) in cases {
            let verify = gateway.get("/_auth/verify");
            let request = match way {
                "proxy" => gateway.get(path),
                "envoy" => gateway.get(&format!("/_auth/verify{path}")),
                "nginx" => verify.header("x-original-method", "GET").header("x-original-url", gateway.url(path)),
                _ => verify
                    .header("x-forwarded-method", "GET")
                    .header("x-forwarded-host", "127.0.0.1")
                    .header("x-forwarded-uri", path),
            };
            let request = if is_signed_in { request.bearer(&token) } else { request };
            assert_eq!(request.header("x-forwarded-for", address).await.status, status, "{way}: {path} from {address}");
        }
    }
    gateway.get("/_auth/verify/board/a").await.expect(403);
    let beside_the_proxy = "routes = [{ upstream = 'app', allow = ['anyone'], from = ['127.0.0.0/8'] }]";
    let silent = Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{beside_the_proxy}")).await;
    silent.get("/").await.expect(403);
    silent.get("/").header("x-forwarded-for", "127.0.0.2").await.expect(200);
    for (path, address, is_signed_in, status) in cases.into_iter().filter(|case| [INSIDE, OUTSIDE].contains(&case.1)) {
        let mut args = vec!["explain", "GET", path, "--from", address];
        args.extend(is_signed_in.then_some("--user=admin"));
        let verdict = if status == 200 { "verdict   pass".into() } else { format!("refused, {status}") };
        gateway.run(&args).await.expect(0, &verdict);
    }
}

#[tokio::test]
async fn it_holds_for_a_forms_method_the_launcher_and_an_open_stream() {
    let backend = Backend::start().await;
    let mut gateway = Gateway::start(&config(&backend, "")).await;
    let (token, browser) = (gateway.access_token(ADMIN).await, gateway.signed_in(ADMIN).await);
    for (address, status) in [(INSIDE, 200), (OUTSIDE, 403)] {
        let form = gateway.post("/notes").bearer(&token).form(&[("_method", "DELETE")]);
        form.header("x-forwarded-for", address).await.expect(status);
        let launcher = browser.visit("/_auth/apps").header("x-forwarded-for", address).await.expect(200);
        assert_eq!(launcher.text().contains("The office"), address == INSIDE);
    }

    let open = async |address| Socket::open(gateway.port, "/board/live", &[("x-forwarded-for", address)]).await;
    let (mut kept, cut) = (open(INSIDE).await.unwrap(), open("10.200.0.1").await.unwrap());
    gateway.configure(&config(&backend, "").replace("10.0.0.0/8", "10.1.0.0/16"));
    gateway.reload().await;
    cut.closed().await;
    assert!(kept.echoes().await);
}

#[tokio::test]
async fn a_request_that_is_not_known_must_meet_every_from_by_an_address_that_is() {
    let routes =
        "routes = [{ name = 'app', path = '/board', allow = ['anyone'], from = ['10.0.0.0/8'] }, { name = 'app' }]";
    for (top, inside) in [("", 403), ("client_ip_header = 'X-Forwarded-For'", 202)] {
        let gateway =
            Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{top}\n{routes}\n[oauth2_proxy]\n{LOCAL}")).await;
        let token = gateway.access_token(ADMIN).await;
        for (address, status) in [(INSIDE, inside), (OUTSIDE, 403)] {
            gateway.get("/_auth/auth").bearer(&token).header("x-forwarded-for", address).await.expect(status);
        }
    }
}

#[tokio::test]
async fn check_refuses_a_bad_list_and_warns_of_a_way_around() {
    let around =
        "path = '/board'\nallow = ['anyone']\nfrom = ['10.0.0.0/8']\n[[routes]]\nupstream = 'app'\nallow = ['anyone']";
    for (keys, code, words) in
        [("from = []", 2, "an empty list"), ("from = ['office']", 2, "not a network"), (around, 0, "asks for less")]
    {
        Gateway::new(&format!("[[routes]]\nupstream = 'app'\n{keys}")).run(&["check"]).await.expect(code, words);
    }
}

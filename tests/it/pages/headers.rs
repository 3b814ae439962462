//! Security headers, on Doorward's own answers and on a backend's, and `[branding]` as it is served.

use http::Response;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, full};

#[tokio::test]
async fn own_pages_forbid_framing_sniffing_caching_and_foreign_content() {
    let gateway = Gateway::start(LOCAL).await;
    let admin = gateway.signed_in(ADMIN).await;
    let pages = [
        (gateway.client(), "/_auth/login", 200),
        (gateway.client(), "/_auth/password/reset?token=stale", 400),
        (gateway.client(), "/_auth/nothing", 404),
    ];
    let own = ["/", "/_auth/account", "/_auth/admin", "/_auth/admin/audit", "/_auth/device", "/_auth/logout"];
    let pages = pages.iter().map(|(client, path, status)| (client, *path, *status));

    for (client, path, status) in pages.chain(own.map(|path| (&admin, path, 200))) {
        let page = client.visit(path).await.expect(status);
        let policy = page.header("content-security-policy").unwrap_or_default();
        for directive in ["default-src 'none'", "script-src 'self'", "base-uri 'none'", "frame-ancestors 'none'"] {
            assert!(policy.split("; ").any(|own| own == directive), "{path}: {policy}");
        }
        assert!(!policy.contains("unsafe"), "{path}: {policy}");
        for (name, value) in [
            ("cache-control", "no-store"),
            ("referrer-policy", "strict-origin"),
            ("x-content-type-options", "nosniff"),
            ("x-frame-options", "DENY"),
        ] {
            assert_eq!(page.header(name), Some(value), "{path}: {name}");
        }
    }
}

#[tokio::test]
async fn a_backends_answers_get_security_headers_on_request_and_keep_their_own() {
    let answer = async |_| Response::builder().header("referrer-policy", "no-referrer").body(full("")).unwrap();
    let backend = Backend::with(answer).await;
    let https = "public_url = 'https://127.0.0.1:$PORT'\ntrusted_proxies = ['127.0.0.0/8']";
    let (nosniff, frames, year) = (Some("nosniff"), Some("SAMEORIGIN"), Some("max-age=31536000"));

    for (top, key, expected) in [
        (https, "", [None, None, None]),
        ("", "security_headers = true", [nosniff, frames, None]),
        (https, "security_headers = true", [nosniff, frames, year]),
    ] {
        let route = "[[routes]]\nupstream = 'app'\nallow = ['anyone']";
        let gateway = Gateway::start(&format!("{top}{}{key}\n{route}", backend.upstream())).await;
        let reply = gateway.get("/").await.expect(200);
        let names = ["x-content-type-options", "x-frame-options", "strict-transport-security"];
        assert_eq!(names.map(|name| reply.header(name)), expected, "{top} {key}");
        assert_eq!(reply.headers.get_all("referrer-policy").iter().collect::<Vec<_>>(), ["no-referrer"]);
        assert_eq!(reply.header("content-security-policy"), None);
    }
}

#[tokio::test]
async fn the_logo_is_public_and_cannot_run_scripts_of_its_own() {
    let logo = r#"<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>"#;
    let config = "prefix = '/door'\n[branding]\nlogo = 'Acme.SVG'";
    let gateway = Gateway::new(config).file("Acme.SVG", logo).started().await;

    assert!(gateway.client().navigate("/").await.text().contains(r#"src="/door/assets/logo""#));
    let reply = gateway.get("/door/assets/logo").await.expect(200);

    assert_eq!((reply.text().as_str(), reply.header("content-type")), (logo, Some("image/svg+xml")));
    assert!(reply.header("content-security-policy").unwrap().contains("script-src 'self';"));
}

#[tokio::test]
async fn branding_that_cannot_be_shown_is_refused_by_name() {
    let long = format!("name = '{}'", "n".repeat(65));
    for line in ["name = ''", r#"name = "two\nlines""#, &long, "logo = 'absent.png'", "logo = 'config.toml'"] {
        let output = Gateway::new(&format!("[branding]\n{line}")).run(&["check"]).await;
        assert_eq!(output.code, Some(2), "{line}");
        assert!(output.stderr.contains(&format!("branding.{}", &line[..4])), "{line}: {}", output.stderr);
    }
}

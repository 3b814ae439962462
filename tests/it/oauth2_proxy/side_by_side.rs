//! The real oauth2-proxy and the imported config get the same flags, provider, backend, ingress and requests, one after
//! the other on the same port. What clients and backends see must be equal.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::dangerous::insecure_decode_claims;
use serde_json::{Value, json};

use super::{Imported, holding, refusal};
use crate::mocks::keys::epoch;
use crate::recipes::gitea::Gitea;
use crate::support::{
    Backend, Browser, CLIENT_SECRET, Client, Folder, Gateway, Oidc, Program, Reply, Request, eventually, free_port,
};

const FLAGS: &str = "--provider=oidc --client-id=doorward --cookie-secret=0123456789abcdef0123456789abcdef --cookie-secure=false \
                     --code-challenge-method=S256 --skip-provider-button=true";
const CALLBACK: &str = "--redirect-url=$FRONT/oauth2/callback";
const AT_BACKEND: &str = "x-forwarded-user x-forwarded-email x-forwarded-groups x-forwarded-preferred-username x-forwarded-access-token \
                          authorization x-real-ip x-forwarded-prefix x-user x-auth-request-user x-auth-request-email";
const AT_CLIENT: &str = "x-auth-request-user x-auth-request-email x-auth-request-groups x-auth-request-preferred-username \
                         x-auth-request-access-token authorization";

const NGINX: &str = "daemon off; master_process off; pid nginx.pid; events {} http { access_log off; client_body_temp_path a;
    proxy_temp_path b; fastcgi_temp_path c; uwsgi_temp_path d; scgi_temp_path e; proxy_buffer_size 32k; proxy_buffers 4 32k;
    server { listen 127.0.0.1:$FRONT_PORT;
        location /oauth2/ { proxy_pass $PROXY; proxy_set_header Host $http_host; proxy_set_header X-Real-IP $remote_addr;
            proxy_set_header X-Auth-Request-Redirect $request_uri; }
        location = /oauth2/auth { proxy_pass $PROXY; proxy_set_header Host $http_host; proxy_set_header X-Real-IP $remote_addr;
            proxy_set_header X-Forwarded-Uri $request_uri; proxy_set_header Content-Length ''; proxy_pass_request_body off; }
        location / { auth_request /oauth2/auth; error_page 401 = @sign_in; auth_request_set $user $upstream_http_x_auth_request_user;
            proxy_set_header X-User $user; proxy_pass $BACKEND; }
        location @sign_in { return 302 /oauth2/sign_in?rd=$scheme://$http_host$request_uri; } } }";

const TRAEFIK: &str = r#"
[http]
services.app.loadBalancer.servers = [{ url = "$BACKEND" }]
services.proxy.loadBalancer.servers = [{ url = "$PROXY" }]
routers.proxy = { rule = "PathPrefix(`/oauth2/`)", service = "proxy" }
routers.app = { rule = "PathPrefix(`/`)", service = "app", middlewares = $MIDDLEWARES }
middlewares.root.forwardAuth = { address = "$PROXY/", trustForwardHeader = true, authResponseHeaders = ["X-Auth-Request-User"] }
middlewares.auth.forwardAuth = { address = "$PROXY/oauth2/auth", trustForwardHeader = true, authResponseHeaders = ["X-Auth-Request-Email"] }
middlewares.errors.errors = { status = ["401-403"], service = "proxy", query = "/oauth2/sign_in?rd={url}", statusRewrites = { "401" = 302 } }
"#;

#[derive(Clone, Copy)]
enum Ingress {
    None,
    Nginx,
    /// With these middlewares.
    Traefik(&'static str),
}

/// One of the two, and what has been seen of it.
struct Trial<'a> {
    front: &'a str,
    oidc: &'a Oidc,
    seen: BTreeMap<String, Value>,
}

impl Trial<'_> {
    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.front)
    }

    /// Tokens differ from run to run, so only their kind is compared.
    async fn note(&mut self, what: &str, reply: Reply) {
        let tokens = self.oidc.seen().await.tokens;
        let name = |value: &str| match value.trim_start_matches("Bearer ") {
            jwt if insecure_decode_claims::<Value>(jwt).is_ok() => value.replace(jwt, "(a JWT)"),
            token if tokens.iter().any(|known| known == token) => value.replace(token, "(a token)"),
            _ => value.into(),
        };
        let mut seen = json!({ "status": reply.status });
        for header in AT_CLIENT.split_whitespace().filter(|_| reply.status == 202) {
            seen[header] = json!(reply.header(header).map(name));
        }
        if let Ok(echo) = serde_json::from_slice::<crate::support::Echo>(&reply.body) {
            seen["backend"] = json!([&echo.method, &echo.target]);
            for header in AT_BACKEND.split_whitespace() {
                seen[header] = json!(echo.header(header).filter(|value| !value.is_empty()).map(name));
            }
        } else if reply.status == 200 {
            seen["body"] = serde_json::from_slice(&reply.body).unwrap_or(json!(reply.text()));
        }
        self.seen.insert(what.into(), seen);
    }

    /// As a script that wants JSON.
    async fn ask(&mut self, what: &str, request: Request) {
        self.note(what, request.header("accept", "application/json").await).await;
    }

    async fn sign_in(&mut self, account: &str, path: &str) -> Client {
        let client = Client::new();
        let page = self.oidc.sign_in_if_asked(&client, &self.url(path), account).await;
        self.note(&format!("{account} opens {path}"), page).await;
        client
    }
}

/// Returns what both gave.
async fn compare(flags: &str, ingress: Ingress, requests: impl AsyncFn(&mut Trial<'_>)) -> BTreeMap<String, Value> {
    let (mut gateway, backend, folder) = (Gateway::unconfigured(), Backend::start().await, Folder::new());
    let front_port = if matches!(ingress, Ingress::None) { gateway.port } else { free_port() };
    let front = format!("http://127.0.0.1:{front_port}");
    let oidc = Oidc::start(&[&front]).await;
    oidc.register(json!({ "redirect_uris": [format!("{front}/oauth2/callback")] })).await;
    for (name, email, is_verified, groups) in [
        ("ada", "ada@example.com", json!(true), json!(["ops", "CN=x,OU=y"])),
        ("eve", "eve@eu.example.com", json!(true), json!(["sales"])),
        ("unmarked", "una@example.com", Value::Null, json!(["ops"])),
        ("unverified", "uri@example.com", json!(false), json!(["ops"])),
    ] {
        let mut claims = json!({ "preferred_username": name, "email": email, "email_verified": is_verified, "groups": groups, "department": "d@example.org" });
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        oidc.account(name, claims).await;
    }
    let (port, proxy) = (gateway.port, gateway.origin.clone());
    let fill = |text: &str| {
        text.replace("$FRONT_PORT", &front_port.to_string())
            .replace("$FRONT", &front)
            .replace("$BACKEND", &backend.url)
            .replace("$PROXY", &proxy)
    };
    let flags = format!(
        "{FLAGS} --client-secret={CLIENT_SECRET} --oidc-issuer-url={} --http-address=127.0.0.1:{port} {}",
        oidc.issuer,
        fill(flags)
    );
    let _ingress: Option<Program> = match ingress {
        Ingress::None => None,
        Ingress::Nginx => {
            Some(folder.write("nginx.conf", fill(NGINX)).serve("nginx -e stderr -p . -c nginx.conf", front_port).await)
        }
        Ingress::Traefik(middlewares) => {
            folder.write("routes.toml", fill(TRAEFIK).replace("$MIDDLEWARES", middlewares));
            let line = format!(
                "traefik --global.checknewversion=false --providers.file.filename=routes.toml --entrypoints.web.address=127.0.0.1:{front_port}"
            );
            Some(folder.serve(&line, front_port).await)
        }
    };
    let run = async || {
        let probe = Client::new().get(&format!("{front}/oauth2/auth"));
        eventually("the ingress reaches it", async || !matches!(probe.clone().await.status, 404 | 502)).await;
        let mut trial = Trial { front: &front, oidc: &oidc, seen: BTreeMap::new() };
        requests(&mut trial).await;
        trial.seen
    };

    let real = folder.serve(&format!("oauth2-proxy {flags}"), port).await;
    let theirs = run().await;
    drop(real);
    let words = shlex::split(&flags).unwrap();
    Imported::by(&gateway, &words.iter().map(String::as_str).collect::<Vec<_>>()).await;
    gateway.spawn(&[]);
    gateway.log_line(&["listening"]).await;
    let ours = run().await;
    let differences: Vec<_> = theirs
        .iter()
        .filter(|(what, seen)| ours[*what] != **seen)
        .map(|(what, seen)| format!("{what}:\n  oauth2-proxy {seen}\n  Doorward     {}", ours[what]))
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    ours
}

async fn usual_requests(trial: &mut Trial<'_>) {
    for path in ["/", "/ping", "/ready", "/robots.txt", "/oauth2/auth", "/oauth2/userinfo"] {
        trial.ask(&format!("a stranger gets {path}"), Client::new().get(&trial.url(path))).await;
    }
    let ada = trial.sign_in("ada", "/report?year=2026").await;
    for path in [
        "/oauth2/userinfo",
        "/oauth2/auth",
        "/oauth2/auth?allowed_groups=ops",
        "/oauth2/auth?allowed_groups=dev",
        "/oauth2/auth?allowed_emails=eve@example.com",
    ] {
        trial.ask(&format!("ada gets {path}"), ada.get(&trial.url(path))).await;
    }
    trial.ask("ada posts", ada.post(&trial.url("/orders")).body("x")).await;
    trial
        .ask(
            "ada forges a claim",
            ada.get(&trial.url("/")).header("x-forwarded-user", "root").header("x-forwarded-groups", "root"),
        )
        .await;
    trial.ask("ada sends the app's token", ada.get(&trial.url("/")).bearer("the-apps-own")).await;
    ada.visit(&trial.url("/oauth2/sign_out?rd=/bye")).await.expect(302);
    trial.ask("ada has signed out", ada.get(&trial.url("/"))).await;
}

#[tokio::test]
async fn alone_with_each_set_of_headers() {
    let base = format!("{CALLBACK} --upstream=$BACKEND --email-domain=example.com --set-xauthrequest");
    for more in [
        "",
        "--pass-access-token --pass-authorization-header --set-authorization-header",
        "--prefer-email-to-user --basic-auth-password=shared --set-basic-auth",
    ] {
        let seen = compare(&format!("{base} {more}"), Ingress::None, usual_requests).await;
        assert_eq!(seen["ada posts"]["x-forwarded-groups"], "ops,CN=x,OU=y");
    }
}

#[tokio::test]
async fn the_same_people_get_in() {
    for (rules, admitted) in [
        ("--email-domain=*", 3),
        ("--email-domain=example.com", 2),
        ("--email-domain=.example.com", 1),
        ("--email-domain=example.com --insecure-oidc-allow-unverified-email", 3),
        ("--email-domain=* --allowed-group=ops", 2),
        ("--email-domain=example.org --oidc-email-claim=department", 4),
    ] {
        let seen = compare(&format!("{CALLBACK} --upstream=$BACKEND {rules}"), Ingress::None, async |trial| {
            let start = Client::new().visit(&trial.url("/oauth2/start")).await.location();
            trial.seen.insert("asks for groups".into(), json!(start.contains("groups")));
            for account in ["ada", "eve", "unmarked", "unverified"] {
                trial.sign_in(account, "/").await;
            }
            // oauth2-proxy refuses an unverified email with a 500.
            trial.seen.values_mut().filter(|seen| seen["status"] == 500).for_each(|seen| seen["status"] = json!(403));
        })
        .await;
        assert_eq!(seen.values().filter(|seen| seen["status"] == 200).count(), admitted, "{rules}");
    }
}

#[tokio::test]
async fn the_same_requests_skip_the_sign_in() {
    let rules = r"--skip-auth-route=^/public/ '--skip-auth-route=POST=^/(hook|push)$' '--skip-auth-regex=\.css$' --skip-auth-preflight";
    let seen =
        compare(&format!("{CALLBACK} --upstream=$BACKEND --email-domain=* {rules}"), Ingress::None, async |trial| {
            for line in [
                "GET /public/a",
                "GET /public",
                "GET /publicity",
                "POST /hook",
                "GET /hook",
                "POST /push/x",
                "GET /a/b.css",
                "GET /a?b.css",
                "OPTIONS /a",
            ] {
                let (method, path) = line.split_once(' ').unwrap();
                trial.ask(line, Client::new().request(method, &trial.url(path))).await;
            }
        })
        .await;
    assert_eq!(seen.values().filter(|seen| seen["status"] == 200).count(), 4);
}

#[tokio::test]
async fn bearer_jwts_pass_and_reach_the_backend() {
    for more in ["", "--pass-access-token --set-authorization-header"] {
        let flags = format!(
            "{CALLBACK} --upstream=$BACKEND --email-domain=example.com --set-xauthrequest --skip-jwt-bearer-tokens --oidc-extra-audience=api {more}"
        );
        let seen = compare(&flags, Ingress::None, async |trial| {
            for (what, audience, email, signer) in [
                ("an ID token", "doorward", "ada@example.com", "provider"),
                ("an extra audience", "api", "ada@example.com", "provider"),
                ("another audience", "other", "ada@example.com", "provider"),
                ("a forgery", "doorward", "ada@example.com", "stranger"),
            ] {
                let claims =
                    json!({ "iss": trial.oidc.issuer, "aud": audience, "sub": "ada", "email": email, "exp": epoch(600), "nonce": "n", "groups": ["ops"] });
                let jwt = trial.oidc.sign(signer, "JWT", &claims).await;
                for path in ["/", "/oauth2/auth"] {
                    trial.ask(&format!("{what} at {path}"), Client::new().get(&trial.url(path)).bearer(&jwt)).await;
                }
                let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{jwt}:x-oauth-basic")));
                let status = Client::new().get(&trial.url("/oauth2/auth")).header("authorization", basic).await.status;
                trial.seen.insert(format!("{what} as a name"), json!(status));
            }
            usual_requests(trial).await;
        })
        .await;
        assert_eq!(seen["an ID token at /"]["authorization"], "Bearer (a JWT)");
    }
}

#[tokio::test]
async fn with_no_redirect_url_a_trusted_proxys_headers_and_a_list_of_return_hosts() {
    let flags = "--upstream=$BACKEND --email-domain=* --reverse-proxy --whitelist-domain=.example.test";
    let seen = compare(flags, Ingress::None, async |trial| {
        let ada = trial.sign_in("ada", "/a?b=1").await;
        trial
            .ask(
                "forwarded",
                ada.get(&trial.url("/")).header("x-real-ip", "192.0.2.1").header("x-forwarded-prefix", "/app"),
            )
            .await;
        let start =
            Client::new().visit(&trial.url("/oauth2/start")).header("x-forwarded-host", "app.example.test:8443").await;
        let callback = url::Url::parse(&start.location())
            .unwrap()
            .query_pairs()
            .find(|(name, _)| name == "redirect_uri")
            .unwrap()
            .1
            .into_owned();
        trial.seen.insert("callback".into(), json!(callback));
        for back in [
            "https://app.example.test/x",
            "http://example.test/",
            "https://app.example.test:8443/x",
            "https://example.test.evil.test/",
            "//evil.test",
        ] {
            let client = Client::new();
            let callback = trial.oidc.authorize(&client, &trial.url(&format!("/oauth2/start?rd={back}")), "ada").await;
            trial.seen.insert(back.into(), json!(client.visit(&callback).await.location()));
        }
    })
    .await;
    assert_eq!(seen["https://app.example.test/x"], "https://app.example.test/x");
}

#[tokio::test]
async fn behind_nginx_and_traefik_as_its_docs_set_them_up() {
    let flags = format!(
        "{CALLBACK} --email-domain=* --reverse-proxy --set-xauthrequest --skip-auth-route=^/public/ --upstream=static://202 --whitelist-domain=127.0.0.1:*"
    );
    for ingress in [Ingress::Nginx, Ingress::Traefik(r#"["root"]"#), Ingress::Traefik(r#"["errors", "auth"]"#)] {
        let seen = compare(&flags, ingress, async |trial| {
            let ada = trial.sign_in("ada", "/report?year=2026").await;
            trial.ask("ada posts", ada.post(&trial.url("/orders")).header("origin", trial.front)).await;
            trial.ask("an open path", Client::new().get(&trial.url("/public/a"))).await;
            trial.ask("a script", Client::new().get(&trial.url("/private"))).await;
            trial.note("curl", Client::new().get(&trial.url("/private")).await).await;
            trial
                .ask("a forged path", Client::new().get(&trial.url("/private")).header("x-forwarded-uri", "/public/a"))
                .await;
        })
        .await;
        assert_eq!(seen["ada opens /report?year=2026"]["backend"], json!(["GET", "/report?year=2026"]));
        assert_eq!((&seen["an open path"]["status"], seen["a forged path"].get("backend")), (&json!(200), None));
    }
}

#[tokio::test]
async fn the_github_provider_pointed_at_gitea_gives_the_same_user_and_groups() {
    let (gitea, backend, mut gateway) = (Gitea::start().await, Backend::start().await, Gateway::unconfigured());
    gitea.api("POST", "/orgs", json!({ "username": "acme" })).await;
    let mut seen = Vec::new();
    for is_real in [true, false] {
        let ((id, secret), browser, folder) =
            (gitea.register(&gateway.url("/oauth2/callback")).await, Browser::start().await, Folder::new());
        let flags = format!(
            "{FLAGS} --provider=github --client-id={id} --client-secret={secret} --login-url={0}/login/oauth/authorize \
             --redeem-url={0}/login/oauth/access_token --validate-url={0}/api/v1/user/emails --email-domain=* --github-org=acme \
             --http-address=127.0.0.1:{1} --redirect-url={2} --upstream={3}",
            gitea.url,
            gateway.port,
            gateway.url("/oauth2/callback"),
            backend.url
        );
        let _real =
            if is_real { Some(folder.serve(&format!("oauth2-proxy {flags}"), gateway.port).await) } else { None };
        if !is_real {
            Imported::by(&gateway, &flags.split_whitespace().collect::<Vec<_>>()).await;
            gateway.spawn(&[]);
            gateway.log_line(&["listening"]).await;
        }
        gitea.sign_in(&browser, &gateway.url("/")).await;
        seen.push(
            ["user", "email", "groups"]
                .map(|name| backend.last().header(&format!("x-forwarded-{name}")).map(String::from)),
        );
    }
    assert_eq!(seen[0], seen[1]);
    assert_eq!(seen[1][2].as_deref(), Some("acme,acme:Owners"));
}

/// Each flag of the real program, with a value of its type, is carried over, needless, explained, or stops the import.
#[tokio::test]
async fn the_import_knows_every_option() {
    let help = Folder::new().run("oauth2-proxy --help").await;
    let flags: Vec<_> = (help.stdout + &help.stderr)
        .lines()
        .filter_map(|line| {
            let mut words = line.trim().strip_prefix("--")?.split(' ');
            Some((words.next()?.to_owned(), words.next()?.to_owned()))
        })
        .collect();
    assert!(flags.len() > 160, "{flags:?}");
    let base = "provider = 'oidc'\noidc_issuer_url = 'https://id.example.com'\nclient_id = 'a'\nclient_secret = 'b'\nemail_domains = '*'\nupstreams = 'http://app'";
    let (gateway, mut unknown) = (holding(base), Vec::new());
    for (flag, kind) in flags {
        let value = match &*kind {
            "" => "true",
            "duration" => "1m",
            _ => "1",
        };
        let output = gateway.run(&["import", "oauth2-proxy", "old.cfg", &format!("--{flag}={value}")]).await;
        assert!(matches!(output.code, Some(0 | 2)), "{flag}: {output:?}");
        unknown.extend(output.stderr.contains("check its spelling").then_some(flag));
    }
    assert_eq!(unknown, [""; 0]);
    assert!(refusal(&gateway, &["old.cfg", "--github-repo=a/b"]).await.contains("github_repo"));
}

//! One sign-in for many hosts: the handoff, and `cookie_domain`.

use crate::support::{ADMIN, Backend, COOKIE, Client, EVERYONE, Gateway, LOCAL, PASSWORD, Reply, Site};

const HOSTS: &str = "hosts = [\"wiki.test\", \"shop.example\"]\n";

fn on(gateway: &Gateway, host: &str, path: &str) -> String {
    format!("http://{host}:{}{path}", gateway.port)
}

async fn with_passwords(top: &str) -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&format!("{top}{}{LOCAL}", backend.upstream())).await, backend)
}

/// Navigates to `url`, and gives the address that would finish the handoff without visiting it.
async fn ticket(client: &Client, url: &str) -> String {
    let mut next = url.to_owned();
    for _ in 0..10 {
        next = client.visit(&next).await.location();
        if next.contains("/handoff/finish?") {
            return next;
        }
    }
    panic!("a redirect loop at {next}");
}

fn sets_session(reply: &Reply) -> bool {
    reply.set_cookies().iter().any(|cookie| cookie.name() == COOKIE)
}

#[tokio::test]
async fn unrelated_domains_share_one_sign_in_and_one_callback_url() {
    // The provider knows only the main host's callback.
    let site = Site::start(HOSTS, EVERYONE).await;
    let (client, wiki) = (site.gateway.client(), on(&site.gateway, "wiki.test", "/page?a=b%26c"));

    let callback = site.oidc.authorize(&client, &wiki, "alice").await;
    assert!(callback.starts_with(&site.gateway.endpoint("/callback?")), "{callback}");
    assert_eq!(client.navigate(&callback).await.url.as_str(), wiki);

    let mut cookies = Vec::new();
    for url in [wiki, on(&site.gateway, "shop.example", "/cart"), site.gateway.url("/")] {
        let page = client.navigate(&url).await;
        assert_eq!(page.url.as_str(), url);
        let seen = page.echo();
        assert_eq!((seen.header("x-forwarded-user"), seen.header("cookie")), (Some("company:alice"), None));
        let cookie = client.cookie_header(&url).split("; ").find(|own| own.starts_with(COOKIE)).unwrap().to_owned();
        assert!(!cookies.contains(&cookie), "{url} has another host's cookie");
        cookies.push(cookie);
    }
    assert_eq!(site.oidc.seen().await.sign_ins, 1);
}

#[tokio::test]
async fn a_ticket_works_once() {
    let (gateway, _backend) = with_passwords(HOSTS).await;
    let (client, wiki) = (gateway.signed_in(ADMIN).await, on(&gateway, "wiki.test", "/page"));
    let ticket = ticket(&client, &wiki).await;
    let binding = client.cookie_header(&wiki);

    assert!(sets_session(&client.visit(&ticket).await.expect(303)));

    assert!(!sets_session(&Client::new().visit(&ticket).header("cookie", binding).await.expect(400)));
    let back_button = client.visit(&ticket).await;
    assert_eq!((back_button.location(), sets_session(&back_button)), (wiki, false));
}

#[tokio::test]
async fn a_ticket_is_no_good_in_another_browser_or_on_another_host_or_altered() {
    let (gateway, backend) = with_passwords(HOSTS).await;
    let (client, wiki) = (gateway.signed_in(ADMIN).await, on(&gateway, "wiki.test", "/page"));
    let other = Client::new();
    other.navigate(&wiki).await.expect(200);

    let taken = ticket(&client, &wiki).await;
    assert!(!sets_session(&other.visit(&taken).await.expect(400)));

    let moved = ticket(&client, &wiki).await.replace("wiki.test", "shop.example");
    assert!(!sets_session(&client.visit(&moved).header("cookie", client.cookie_header(&wiki)).await.expect(400)));

    let altered = ticket(&client, &wiki).await.replace("ticket=", "ticket=AAAA");
    assert!(!sets_session(&client.visit(&altered).await.expect(400)));
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn whoever_lures_a_browser_into_their_own_handoff_cannot_finish_it() {
    let (gateway, _backend) = with_passwords(HOSTS).await;
    let (victim, lurer) = (gateway.signed_in(ADMIN).await, Client::new());
    let lure = lurer.visit(&on(&gateway, "wiki.test", "/_auth/login")).await.location();

    let ticket = ticket(&victim, &lure).await;
    victim.visit(&ticket).await.expect(400);

    assert!(!sets_session(&lurer.visit(&ticket).await.expect(400)));
}

#[tokio::test]
async fn a_hosts_cookie_is_good_on_that_host_only() {
    let (gateway, _backend) = with_passwords(HOSTS).await;
    let (client, wiki) = (gateway.signed_in(ADMIN).await, on(&gateway, "wiki.test", "/"));
    client.navigate(&wiki).await.echo();
    let cookie = client.cookie_header(&wiki);

    for (host, status) in [("wiki.test", 200), ("shop.example", 401), ("127.0.0.1", 401), ("unlisted.test", 401)] {
        Client::new().get(&on(&gateway, host, "/")).header("cookie", &cookie).await.expect(status);
    }
    // Nor does it buy a ticket for another host.
    let thief = Client::new();
    let handoff = thief.visit(&on(&gateway, "shop.example", "/_auth/login")).await.location();
    let next = thief.visit(&handoff).header("cookie", &cookie).await.location();
    assert!(next.starts_with(&gateway.endpoint("/login?")), "{next}");
    thief.visit(&handoff.replace("127.0.0.1", "wiki.test")).header("cookie", &cookie).await.expect(400);
}

#[tokio::test]
async fn a_host_that_the_config_does_not_name_gets_no_handoff() {
    let (gateway, _backend) = with_passwords(HOSTS).await;
    let (client, unlisted) = (gateway.signed_in(ADMIN).await, on(&gateway, "unlisted.test", "/"));

    client.navigate(&unlisted).await;

    client.get(&unlisted).await.expect(401);
}

#[tokio::test]
async fn a_logout_on_any_host_ends_the_session_on_all() {
    let (gateway, _backend) = with_passwords(HOSTS).await;
    let homes = ["127.0.0.1", "wiki.test", "shop.example"].map(|host| on(&gateway, host, "/"));

    for leaving in &homes[..2] {
        let (client, mut cookies) = (gateway.signed_in(ADMIN).await, Vec::new());
        let waiting = ticket(&client, &homes[2]).await;
        for home in &homes {
            client.navigate(home).await.echo();
            cookies.push(client.cookie_header(home));
        }

        client.post(&format!("{leaving}_auth/logout")).header("sec-fetch-site", "same-origin").await.expect(303);

        for (home, cookie) in homes.iter().zip(cookies) {
            Client::new().get(home).header("cookie", cookie).await.expect(401);
        }
        assert!(!sets_session(&client.visit(&waiting).await));
    }
}

#[tokio::test]
async fn a_handoff_can_finish_on_another_replica_and_is_then_spent_on_both() {
    let (site, second, _nats) = Site::replicated(HOSTS, EVERYONE).await;
    let (client, wiki) = (site.sign_in("alice").await, on(&site.gateway, "wiki.test", "/"));
    let ticket = ticket(&client, &wiki).await;
    let binding = client.cookie_header(&wiki);

    client.visit(&ticket.replace(&wiki, &on(&second, "wiki.test", "/"))).await.expect(303);

    assert_eq!(client.get(&wiki).await.echo().header("x-forwarded-user"), Some("company:alice"));
    Client::new().visit(&ticket).header("cookie", binding).await.expect(400);
}

#[tokio::test]
async fn hosts_under_cookie_domain_share_one_cookie_and_others_still_get_their_own() {
    let top =
        format!("public_url = \"http://auth.corp.test:$PORT\"\n{HOSTS}[session]\ncookie_domain = \"corp.test\"\n");
    let (gateway, _backend) = with_passwords(&top).await;
    let (client, app) = (Client::new(), on(&gateway, "app.corp.test", "/page?a=1"));
    let login = on(&gateway, "auth.corp.test", "/_auth/login");
    let sign_in = async |rd: &str| {
        let form = [("username", ADMIN), ("password", PASSWORD), ("rd", rd)];
        client.post(&login).header("sec-fetch-site", "same-origin").form(&form).await.expect(303)
    };
    let domain = |reply: &Reply| reply.set_cookies()[0].domain().map(String::from);

    let page = client.navigate(&app).await.expect(200);
    assert!(page.url.as_str().starts_with(&login), "{page:?}");
    assert_eq!(sign_in(&on(&gateway, "notcorp.test", "/")).await.header("location"), Some("/"));
    let entered = sign_in(&page.url.query_pairs().find(|(name, _)| name == "rd").unwrap().1).await;
    assert_eq!((entered.location(), domain(&entered)), (app.clone(), Some("corp.test".into())));
    // This client keeps cookies by host, so it is told to do what `Domain` makes a browser do.
    let shared = client.cookie_header(&login);
    assert_eq!(client.get(&app).header("cookie", &shared).await.echo().header("x-forwarded-user"), Some(ADMIN));

    let wiki = on(&gateway, "wiki.test", "/");
    assert_eq!(domain(&client.visit(&ticket(&client, &wiki).await).await), None);
    client.get(&wiki).await.echo();

    let logout = client.post(&on(&gateway, "app.corp.test", "/_auth/logout")).header("cookie", &shared);
    assert_eq!(domain(&logout.header("sec-fetch-site", "same-origin").await.expect(303)), Some("corp.test".into()));
    client.get(&wiki).await.expect(401);
}

#[tokio::test]
async fn check_refuses_hosts_and_cookie_domains_that_cannot_work() {
    for (line, cause) in [
        ("hosts = ['a.*.corp.test']", "is not a host"),
        ("hosts = ['http://wiki.test']", "scheme"),
        ("session.cookie_domain = 'other.test'", "not under it"),
        ("session.cookie_domain = 'orp.test'", "not under it"),
    ] {
        let output =
            Gateway::new(&format!("public_url = 'https://auth.corp.test'\n{line}\n{LOCAL}")).run(&["check"]).await;
        assert!(output.code == Some(2) && output.stderr.contains(cause), "{line}: {output:?}");
    }
}

//! Finding one route among a thousand.

use crate::support::{Backend, Gateway, LOCAL};

const TEAMS: usize = 200;

/// Five routes for each team. `strip_prefix` and the upstream show which of them took a request.
fn routes(team: usize) -> String {
    let route = |keys: String| format!("[[routes]]\n{keys}\n");
    let open = "allow = ['anyone']";
    [
        format!("path = '/t{team}/Vault/*'\nupstream = 'app'"),
        format!("host = 'h{team}.test'\npath = '/t{team}/*'\nupstream = 'other'\nstrip_prefix = '/t{team}'\n{open}"),
        format!("path = '/{{any}}/home{team}/{{name}}'\nupstream = 'app'\nowner = 'name'"),
        format!(
            "path = '/t{team}/docs/{{id}}'\nmethods = ['GET']\nupstream = 'app'\nstrip_prefix = '/t{team}/docs'\n{open}"
        ),
        format!("path = '/t{team}/*'\nupstream = 'app'\n{open}"),
    ]
    .map(route)
    .concat()
}

#[tokio::test]
async fn the_first_route_that_fits_is_found_among_a_thousand() {
    let (app, other) = (Backend::start().await, Backend::start().await);
    let upstreams = format!("{}[upstreams.other]\nservers = ['{}']\n", app.upstream(), other.url);
    let gateway = Gateway::start(&format!("{LOCAL}{upstreams}{}", (0..TEAMS).map(routes).collect::<String>())).await;
    gateway.add_user("ana", &[]).await;
    let (client, ana) = (gateway.client(), gateway.access_token("ana").await);

    for team in [0, 1, 10, 100, TEAMS - 1] {
        let numbered = |text: &str| text.replace('#', &team.to_string());
        let ask = |method, host, path| client.request(method, &numbered(path)).header("host", numbered(host));
        for (method, host, path, backend, forwarded) in [
            ("GET", "any.test", "/t#", &app, "/t#"),
            ("GET", "any.test", "/t#/docs/7", &app, "/7"),
            ("PUT", "any.test", "/t#/docs/7", &app, "/t#/docs/7"),
            ("GET", "any.test", "/t#/docs/7/8", &app, "/t#/docs/7/8"),
            ("GET", "any.test", "/t#/Docs/7", &app, "/t#/Docs/7"),
            ("GET", "any.test", "/t#/Vaults", &app, "/t#/Vaults"),
            ("GET", "any.test", "/t#/caf%C3%A9", &app, "/t#/caf%C3%A9"),
            ("GET", "h#.test", "/t#/docs/7", &other, "/docs/7"),
            ("GET", "H#.TEST:81", "/t#/home#/bob", &other, "/home#/bob"),
            ("GET", "h77.test", "/t#/docs/7", &app, "/7"),
        ] {
            let before = backend.hits();
            let seen = ask(method, host, path).await.echo();
            assert_eq!((backend.hits() - before, seen.target), (1, numbered(forwarded)), "{team}: {host}{path}");
        }
        for (host, path, anonymous, as_ana) in [
            ("any.test", "/t#/Vault/a", 401, 200),
            ("h#.test", "/t#/Vault", 401, 200),
            ("any.test", "/t#/vault/a", 401, 200),
            ("h#.test", "/t#/VAULT/", 401, 200),
            ("any.test", "/t#/%56ault/a", 401, 200),
            ("any.test", "/t#/home#/ana", 401, 200),
            ("any.test", "/t#/home#/bob", 401, 403),
            ("any.test", "/t#/HOME#/bob", 401, 403),
            ("any.test", "/elsewhere/home#/ana", 401, 200),
            ("any.test", "/T#/docs/7", 404, 404),
            ("h#.test", "/t#x/docs/7", 404, 404),
        ] {
            let found = (ask("GET", host, path).await.status, ask("GET", host, path).bearer(&ana).await.status);
            assert_eq!(found, (anonymous, as_ana), "{team}: {host}{path}");
        }
    }
}

#[tokio::test]
async fn a_guard_among_many_regular_expressions_holds_for_every_reading_of_a_path() {
    let open = |team| format!("[[routes]]\npath_regex = '^/t{team}/'\nupstream = 'app'\nallow = ['anyone']\n");
    let guard = |team| format!("[[routes]]\npath_regex = '/(vault|safe){team}$'\nupstream = 'app'\n");
    let gateway = Gateway::start(&(0..TEAMS).map(guard).chain((0..TEAMS).map(open)).collect::<String>()).await;
    for (path, status) in [
        ("/t7/a", 200),
        ("/t7/vault7x", 200),
        ("/t7/vault199", 401),
        ("/t7/caf%C3%A9/safe0", 401),
        ("/t7/VAULT19/", 401),
        ("/t7/%76ault19", 401),
        ("/t200/a", 404),
    ] {
        assert_eq!(gateway.get(path).await.status, status, "{path}");
    }
}

#[tokio::test]
async fn the_one_host_that_lacks_a_guard_is_named_among_many() {
    let host = |team| {
        let route = format!("[[routes]]\nhost = 'h{team}.test'\nupstream = 'app'\n");
        let guard = if team == 150 { String::new() } else { format!("{route}path = '/admin/*'\nroles = ['admin']\n") };
        guard + &route
    };
    let output = Gateway::new(&(0..TEAMS).map(host).collect::<String>()).run(&["check"]).await;
    assert_eq!(output.stderr.matches("warning: ").count(), TEAMS - 1);
    assert_eq!(output.stderr.matches("GET h150.test/admin/example gets there by routes[300]").count(), TEAMS - 1);
}

#[tokio::test]
async fn a_config_can_have_fifty_thousand_routes_in_sixteen_mib() {
    let routes = "[[routes]]\n".repeat(50_001);
    Gateway::new(&routes).run(&["check"]).await.expect(2, "there are 50001 routes").expect(2, "50000 at most");
    let comment = |bytes: usize| format!("#{}\n", "x".repeat(bytes));
    Gateway::new(&comment(5 << 20)).run(&["check"]).await.expect(0, "ok");
    Gateway::new(&comment(16 << 20)).run(&["check"]).await.expect(2, "larger than 16 MiB");
}

#[tokio::test]
async fn check_says_when_there_are_too_many_pairs_of_routes_to_compare() {
    let host = |team| {
        let route = format!("[[routes]]\nhost = 'h{team}.test'\nupstream = 'app'\n");
        format!("{route}path = '/docs{team}/*'\n{route}permission = 'team{team}:use'\nroles = ['admin']\n")
    };
    let output = Gateway::new(&(0..600).map(host).collect::<String>()).run(&["check"]).await;
    assert_eq!(output.expect(0, "ok").stderr.matches("were not checked").count(), 1);
}

#[tokio::test]
async fn a_thousand_regular_expressions_on_two_hosts_are_all_compared() {
    let route = |number: usize| {
        let keys = format!("host = 'h{}.test'\npath_regex = '^/t{number}/'\npermission = 't{number}:use'", number % 2);
        format!("[[routes]]\nupstream = 'app'\n{keys}\n")
    };
    let open = "[[routes]]\nupstream = 'app'\nhost = 'h0.test'\npath_regex = '^/t999/'\n";
    let output = Gateway::new(&((0..1000).map(route).collect::<String>() + open)).run(&["check"]).await;
    assert!(output.stderr.contains("GET h0.test/t999/example gets there by routes[1000]"), "{output:?}");
    assert_eq!(output.stderr.matches("warning: ").count(), 1);
}

#[tokio::test]
async fn routes_that_the_index_cannot_tell_apart_are_compared_only_so_far() {
    for keys in ["except_path_regex = '^/t#/'", "path_regex = '^.{#}$'"] {
        let route =
            |at: usize| format!("[[routes]]\nupstream = 'app'\n{}\n", keys.replace('#', &(at % 50).to_string()));
        let output = Gateway::new(&(0..1500).map(route).collect::<String>()).run(&["check"]).await;
        assert_eq!(output.expect(0, "ok").stderr.matches("were not checked").count(), 1, "{keys}");
    }
}

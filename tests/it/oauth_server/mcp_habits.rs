//! What MCP clients and servers do that a plain proxy would break.

use super::mcp_sdks::python;
use super::*;
use crate::backends::soon;
use crate::support::{Folder, Nats, free_port, full, sleep};

/// Starlette redirects a mount's path to the one with a final slash, and builds the address from `Host`.
async fn mounted_server() -> Backend {
    Backend::with(async |request: http::Request<hyper::body::Incoming>| {
        if request.uri().path() != "/mcp" {
            return Backend::echo(request).await;
        }
        let location = format!("http://{}/mcp/", request.headers()["host"].to_str().unwrap());
        http::Response::builder().status(307).header("location", location).body(full("")).unwrap()
    })
    .await
}

#[tokio::test]
async fn a_call_arrives_when_the_server_redirects_to_a_final_slash() {
    let stripped = "[[routes]]\npath = '/notes/mcp'\nstrip_prefix = '/notes'\nupstream = 'app'\nmcp = true\n\
        tools = { 'delete_*' = 'tools:admin', '*' = 'tools:use' }\n";
    for last_route in ["", "[[routes]]\nupstream = 'app'"] {
        let routes = format!("{stripped}{last_route}");
        let scene = Scene::before(mounted_server().await, Gateway::unconfigured(), "", &routes).await;
        for path in ["/mcp", "/notes/mcp"] {
            let token = App::register(&scene, path).await.sign_in(&scene.browser, &[]).await.string("access_token");
            let call = |url: &str, tool: &str| scene.post(url).bearer(&token).json(&tool_call(tool));
            let moved = call(path, "add").await.expect(307).location();
            assert_eq!(moved, scene.url(&format!("{path}/")));
            assert_eq!(call(&moved, "add").await.echo().target, "/mcp/");
            call(&moved, "delete_note").await.expect(403);
        }
    }
}

#[tokio::test]
async fn a_resource_above_an_only_server_means_that_server() {
    let backend = Backend::start().await;
    let routes = "[[routes]]\npath = '/v1/mcp'\nupstream = 'app'\nmcp = true\n[[routes]]\npath = '/'\nupstream = 'app'";
    let gateway = Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await;
    let (agent, browser) = (App::register(&gateway, "/").await, gateway.signed_in(ADMIN).await);
    for path in ["", "/", "/v1"] {
        let url = gateway.url(path);
        let resource = [("resource", url.as_str())];
        let tokens = agent.redeem(&agent.code(&browser, &resource).await, &resource).await.expect(200);
        gateway.get("/v1/mcp").bearer(&tokens.string("access_token")).await.expect(200);
        gateway.get("/").bearer(&tokens.string("access_token")).await.expect(401);
    }
    for url in [gateway.url("/v2"), gateway.url("/v"), "https://other.test".into()] {
        assert_eq!(answer(&agent.ask(&browser, &[("resource", &url)]).await)["error"], "invalid_target", "{url}");
    }
}

#[tokio::test]
async fn a_client_that_names_no_resource_gets_the_one_server_that_has_its_scopes() {
    let server = |name: &str| {
        format!(
            "[upstreams.{name}]\nservers = ['builtin:whoami']\n\
             [[routes]]\nhost = '{name}.test'\npath = '/mcp'\nupstream = '{name}'\nmcp = true\n"
        )
    };
    let gateway = Gateway::start(&format!("{LOCAL}{}{}", server("notes"), server("mail"))).await;
    let agent = App::register(&gateway, "/").await;
    let browser = gateway.signed_in(ADMIN).await;
    let asking = |scope| [("resource", ""), ("scope", scope)];

    let code = agent.code(&browser, &asking("offline_access notes:read")).await;
    let token = agent.redeem(&code, &[("resource", "")]).await.expect(200).string("access_token");
    gateway.get("/mcp").header("host", "notes.test").bearer(&token).await.expect(200);
    gateway.get("/mcp").header("host", "mail.test").bearer(&token).await.expect(401);
    for scope in ["", "notes:read mail:read"] {
        assert_eq!(answer(&agent.ask(&browser, &asking(scope)).await)["error"], "invalid_target", "{scope}");
    }
}

#[tokio::test]
async fn within_the_grace_a_shared_refresh_token_gets_one_that_works_however_far_behind_it_is() {
    let scene = Scene::start("session.refresh_grace = '5m'\nsession.token_lifetime = '3s'", "").await;
    let (agent, first) = scene.agent().await;
    let shared = first.string("refresh_token");
    let mut newest = shared.clone();
    for _ in 0..3 {
        newest = agent.refresh(&newest).await.expect(200).string("refresh_token");
    }
    sleep(3.1).await;

    let other_window = agent.refresh(&shared).await.expect(200);

    scene.get("/mcp").bearer(&other_window.string("access_token")).await.expect(200);
    assert_eq!(other_window.string("refresh_token"), newest);
    agent.refresh(&newest).await.expect(200);
}

#[tokio::test]
async fn a_later_rotation_does_not_lengthen_an_earlier_tokens_grace() {
    let scene = Scene::start("session.refresh_grace = '1s'", "").await;
    let (agent, first) = scene.agent().await;
    let second = agent.refresh(&first.string("refresh_token")).await.expect(200);
    sleep(1.1).await;
    let third = agent.refresh(&second.string("refresh_token")).await.expect(200);
    expect_error(agent.refresh(&first.string("refresh_token")).await, 400, "invalid_grant");
    scene.get("/mcp").bearer(&third.string("access_token")).await.expect(401);
}

/// Reads a stream until it has `words`, and gives all that was read.
async fn read_until(stream: &mut reqwest::Response, words: &str) -> String {
    let mut text = String::new();
    while !text.contains(words) || !text.trim_end_matches('\r').ends_with('\n') {
        text += str::from_utf8(&soon("an event", stream.chunk()).await.unwrap().unwrap()).unwrap();
    }
    text
}

#[tokio::test]
async fn the_python_sdks_sse_server_works_under_a_prefix() {
    let (folder, port) = (Folder::new(), free_port());
    let _server = folder.serve(&python(&format!("mcp_server.py {port} sse")), port).await;
    let route = format!(
        "[upstreams.notes]\nservers = ['http://127.0.0.1:{port}']\n\
         [[routes]]\npath = '/notes/*'\nstrip_prefix = '/notes'\nupstream = 'notes'\nmcp = true"
    );
    let scene = Scene::start("", &route).await;
    let token = App::register(&scene, "/notes/sse").await.sign_in(&scene.browser, &[]).await.string("access_token");

    let mut stream = scene.get("/notes/sse").bearer(&token).stream().await.unwrap();

    let event = read_until(&mut stream, "session_id").await;
    let address = event.lines().find_map(|line| line.strip_prefix("data: ")).unwrap();
    let ping = json!({ "jsonrpc": "2.0", "id": 7, "method": "ping" });
    scene.post(address).bearer(&token).json(&ping).await.expect(202);
    assert!(read_until(&mut stream, "\"id\":7").await.contains("event: message"));
}

#[tokio::test]
async fn each_way_to_name_an_sse_endpoint_becomes_a_public_address() {
    let backend = Backend::with(async |request: http::Request<hyper::body::Incoming>| {
        let address = request.headers()["x-endpoint"].to_str().unwrap();
        let events = format!(": hello\r\n\r\ndata:{address}\r\nevent:endpoint\r\n\r\ndata: /kept\r\n\r\n");
        http::Response::builder().header("content-type", "text/event-stream").body(full(events)).unwrap()
    });
    let route = "[[routes]]\npath = '/notes/*'\nstrip_prefix = '/notes'\nupstream = 'app'\nmcp = true";
    let scene = Scene::before(backend.await, Gateway::unconfigured(), "", route).await;
    for (stream, named, public) in [
        ("/notes/sse", "/messages/?id=1", "/notes/messages/?id=1"),
        ("/notes/sse", "/notes/messages?id=1", "/notes/messages?id=1"),
        ("/notes/sse", "/other/messages", "/notes/other/messages"),
        ("/notes/sse", "http://10.0.0.5:8000/messages?id=1", "/notes/messages?id=1"),
        ("/notes/sse", "messages?id=1", "messages?id=1"),
        ("/notes/notes/sse", "/notes/messages", "/notes/notes/messages"),
        ("/mcp", "http://localhost:8000/mcp?id=1", "/mcp?id=1"),
    ] {
        let events = scene.browser.get(stream).header("x-endpoint", named).await.expect(200).text();
        assert_eq!(events, format!(": hello\n\nevent:endpoint\ndata: {public}\n\ndata: /kept\n\n"));
    }
}

#[tokio::test]
async fn a_device_flow_that_names_a_server_opens_only_that_one() {
    let scene = Scene::start("", "").await;
    let (own, other) = (scene.url("/mcp"), scene.url("/other/mcp"));
    let named = [("resource", own.as_str())];
    for (when_opening, when_collecting) in [(&named[..], &[][..]), (&[], &named), (&named, &named)] {
        let terminal = Terminal::open(&scene, when_opening).await;
        assert_eq!(terminal.page(&scene.browser).await.text().contains(&own), !when_opening.is_empty());
        terminal.allow(&scene.browser, &[]).await;
        let first = terminal.collect(&scene, when_collecting).await.expect(200);
        let form = [("grant_type", "refresh_token"), ("refresh_token", &first.string("refresh_token"))];
        let second = scene.post("/_auth/oauth/token").form(&form).await.expect(200);
        for token in [first.string("access_token"), second.string("access_token")] {
            scene.post("/mcp").bearer(&token).json(&tool_call("add")).await.expect(200);
            for path in ["/", "/other/mcp", "/_auth/user", "/_auth/oauth/userinfo"] {
                scene.get(path).bearer(&token).await.expect(401);
            }
        }
        let token = second.string("access_token");
        for _ in 0..2 {
            scene.post("/_auth/oauth/revoke").form(&[("token", &token)]).await.expect(200);
        }
        scene.post("/mcp").bearer(&token).json(&tool_call("add")).await.expect(401);
    }

    let narrow = Terminal::open(&scene, &[("resource", &own), ("scope", "app:read")]).await;
    narrow.allow(&scene.browser, &[]).await;
    let token = narrow.collect(&scene, &[]).await.string("access_token");
    scene.post("/mcp").bearer(&token).json(&tool_call("add")).await.expect_problem(403, "insufficient_scope");
    let terminal = Terminal::open(&scene, &named).await;
    terminal.allow(&scene.browser, &[]).await;
    expect_error(terminal.collect(&scene, &[("resource", &other)]).await, 400, "invalid_target");
    let foreign = [("client_id", "cli"), ("resource", "https://other.test/mcp")];
    expect_error(scene.post("/_auth/oauth/device").form(&foreign).await, 400, "invalid_target");
}

#[tokio::test]
async fn beside_the_last_release_a_bound_terminal_opens_nothing_more_and_both_sign_with_one_key() {
    let nats = Nats::start().await;
    let backend = Backend::start().await;
    let config = Scene::config(&backend, &format!("public_url = 'http://127.0.0.1'\n{}", nats.config()), "");
    let older = Gateway::new(&config).previous().started().await;
    let before = older.access_token(ADMIN).await;
    let newer = Gateway::start(&config).await;
    let browser = newer.signed_in(ADMIN).await;
    let kept = newer.get("/_auth/jwks.json").await.json()["keys"].take();
    assert_eq!(kept.as_array().unwrap().len(), 2);
    assert_eq!(part(&newer.access_token(ADMIN).await, 0)["kid"], part(&before, 0)["kid"]);
    assert_eq!(part(&before, 0)["kid"], kept[0]["kid"]);

    for replica in [&newer, &older] {
        let terminal = Terminal::open(&newer, &[("resource", "http://127.0.0.1/mcp")]).await;
        let code = terminal.0.string("user_code");
        let form = [("user_code", code.as_str()), ("decision", "allow")];
        browser.post("/_auth/device").form(&form).await.expect(200);
        let token = terminal.collect(replica, &[]).await.expect(200).string("access_token");
        for asked in [&older, &newer] {
            assert!(matches!(asked.get("/").bearer(&token).await.status, 401 | 403));
        }
    }
}

#[tokio::test]
async fn a_servers_own_challenge_does_not_reach_the_client() {
    let backend = Backend::with(async |request: http::Request<hyper::body::Incoming>| {
        let challenge = r#"Bearer resource_metadata="http://10.0.0.5:8000/.well-known/oauth-protected-resource""#;
        let response = http::Response::builder().status(request.uri().query().unwrap());
        response.header("www-authenticate", challenge).body(full("")).unwrap()
    });
    let scene = Scene::before(backend.await, Gateway::unconfigured(), "", "").await;
    let token = scene.agent().await.1.string("access_token");
    for (given, shown) in [(401, 502), (403, 403)] {
        let reply = scene.post(&format!("/mcp?{given}")).bearer(&token).json(&tool_call("add")).await.expect(shown);
        assert_eq!(reply.header("www-authenticate"), None);
    }
    scene.log_line(&["the MCP server answered 401", "upstreams.app.request_headers"]).await;
    assert!(scene.browser.get("/?401").await.expect(401).header("www-authenticate").unwrap().contains("10.0.0.5"));
}

//! What passes to an MCP server, and what comes back.

use std::sync::Arc;

use parking_lot::Mutex;

use super::*;
use crate::backends::{channel, soon};
use crate::support::{Socket, full};

#[tokio::test]
async fn a_refusal_leads_to_the_metadata_and_any_page_may_read_both() {
    let scene = Scene::start("", "").await;
    let origin = |request: Request| request.header("origin", "https://client.test");
    for path in ["/mcp", "/other/v1/mcp"] {
        let refused = origin(scene.post(path)).await.expect(401);
        let address = scene.url(&format!("/.well-known/oauth-protected-resource{path}"));
        assert!(
            refused.header("www-authenticate").unwrap().contains(&format!("resource_metadata=\"{address}\"")),
            "{refused:?}"
        );
        assert!(refused.header("access-control-expose-headers").unwrap().contains("WWW-Authenticate"));
        let metadata = scene.get(&address).await.expect(200).json();
        assert_eq!(
            [&metadata["resource"], &metadata["authorization_servers"][0]],
            [&scene.url(path), &scene.endpoint("")]
        );
    }
    scene.get("/.well-known/oauth-protected-resource/public").await.expect(404);
    let open = [
        "/mcp",
        "/.well-known/oauth-protected-resource/mcp",
        "/.well-known/oauth-authorization-server",
        "/_auth/oauth/token",
        "/_auth/oauth/register",
    ];
    for path in open {
        let asked = origin(scene.request("OPTIONS", path)).header("access-control-request-method", "POST");
        let allowed = asked.header("access-control-request-headers", "authorization").await.expect(204);
        assert_eq!(
            ["origin", "headers", "credentials"].map(|name| allowed.header(&format!("access-control-allow-{name}"))),
            [Some("*"), Some("authorization"), None]
        );
        assert_eq!(origin(scene.get(path)).await.header("access-control-allow-origin"), Some("*"), "{path}");
    }
    origin(scene.browser.post("/mcp")).json(&tool_call("add")).await.expect(403);
    assert_eq!(scene.backend.hits(), 0);
}

#[tokio::test]
async fn a_tool_needs_its_permission_and_scope_and_each_call_is_audited_without_its_arguments() {
    let scene = Scene::start("", "").await;
    let (agent, tokens) = scene.agent().await;
    let call = |token: &str, tool| scene.post("/mcp").bearer(token).json(&tool_call(tool));
    let token = tokens.string("access_token");
    let seen = call(&token, "add").await.echo();
    assert_eq!(
        (seen.header("x-forwarded-user"), seen.header("authorization"), &seen.body),
        (Some("ada"), None, &tool_call("add").to_string())
    );
    for tool in ["delete_note", "DELETE_note", "delete_"] {
        call(&token, tool).await.expect_problem(403, "auth_forbidden");
    }
    admin(&scene, "PATCH /users/ada", json!({ "roles": ["operator"] })).await.expect(200);
    let lacking = call(&token, "delete_note").await.expect_problem(403, "insufficient_scope");
    assert!(lacking.header("www-authenticate").unwrap().ends_with(r#"scope="tools:admin tools:use""#), "{lacking:?}");
    let wider = agent.sign_in(&scene.browser, &[("scope", "tools:admin tools:use")]).await;
    call(&wider.string("access_token"), "delete_note").await.expect(200);

    let (_, personal) = scene.personal_token("ada", &["tools:use"]).await;
    call(&personal, "add").await.expect(200);
    call(&personal, "delete_note").await.expect(403);
    call(&scene.personal_token("ada", &["account:read"]).await.1, "add").await.expect(403);
    assert_eq!(scene.backend.hits(), 3);

    let trail = admin(&scene, "GET /audit?event=tool_call", json!({})).await.expect(200);
    let first = trail.json()["records"][7].take();
    assert_eq!(
        [&first["user"], &first["target"], &first["detail"]],
        ["ada", "add", &format!("allowed on app, through client {}", agent.id)]
    );
    assert!(!(trail.text() + &scene.stderr()).contains("secret-argument"));
    scene
        .run(&["explain", "POST", "/mcp", "--user", "bo", "--tool", "delete_note"])
        .await
        .expect(0, "needs the permission tools:admin");
}

#[tokio::test]
async fn what_two_parsers_could_read_differently_is_refused() {
    let scene = Scene::start("", "").await;
    let token = scene.agent().await.1.string("access_token");
    let send = |body: Vec<u8>| scene.post("/mcp").bearer(&token).body(body);
    let json = |body: &str| send(body.into()).header("content-type", "application/json");
    let (allowed, hidden) = (tool_call("add").to_string(), tool_call("delete_note").to_string());
    let bodies = [
        r#"{"method":"tools/call","params":{"name":"add","name":"delete_note"}}"#,
        r#"{"method":"tools/call","params":{"name":"add","n\u0061me":"delete_note"}}"#,
        r#"{"method":"tools/call","params":{"name":"add","Name":"delete_note"}}"#,
        r#"{"method":"tools/call","params":{"name":"add","name\u0000":"delete_note"}}"#,
        r#"{"method":"tools/call","params":{"name":"add"},"paramſ":{"name":"delete_note"}}"#,
        r#"{"method":"ping","method":"tools/call","params":{"name":"delete_note"}}"#,
        r#"{"method":"ping","Method":"tools/call","params":{"name":"delete_note"}}"#,
        r#"{"method":"Tools/Call","params":{"name":"delete_note"}}"#,
        r#"{"method":"tools/call ","params":{"name":"delete_note"}}"#,
        r#"{"method":["tools/call"],"params":{"name":"delete_note"}}"#,
        r#"{"method":"tools/call","params":["delete_note"]}"#,
        r#"{"method":"tools/call","params":{"name":["delete_note"]}}"#,
        r#"{"method":"tools/call","params":{"name":" delete_note"}}"#,
        r#"{"method":"tools/call","params":{"name":"ｄelete_note"}}"#,
        &format!("[{allowed},{hidden}]"),
        &format!("{allowed}\n{hidden}"),
        &format!("\u{feff}{hidden}"),
    ];
    let others = [
        send(hidden.encode_utf16().flat_map(u16::to_le_bytes).collect()).header("content-type", "application/json"),
        send(allowed.clone().into()).header("content-type", "application/json; charset=utf-7"),
        send(allowed.clone().into()).header("content-type", "application/x-www-form-urlencoded"),
        json(&allowed).header("content-encoding", "gzip"),
        json(&allowed).header("mcp-name", "delete_note"),
        json(&allowed).header("mcp-name", "add").header("mcp_name", "=?base64?ZGVsZXRlX25vdGU=?="),
        json(r#"{"method":"ping"}"#).header("mcp-method", "tools/call"),
        json(r#"{"method":"resources/read","params":{"uri":"a:b"}}"#).header("mcp-name", "a:c"),
        json("").header("mcp-method", "tools/call"),
    ];
    for request in bodies.into_iter().map(json).chain(others) {
        request.await.expect_problem(400, "bad_request");
    }
    json(&hidden.replace("tools/call", r"tools\/c\u0061ll").replace("delete", r"d\u0065lete")).await.expect(403);
    scene.request("PUT", "/mcp").bearer(&token).json(&tool_call("delete_note")).await.expect(403);
    let head =
        format!("POST /mcp HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\nContent-Length: 4194305\r\n\r\n");
    crate::support::raw(scene.port, head).await.expect(413);
    assert_eq!(
        Socket::open(scene.port, "/mcp", &[("authorization", &format!("Bearer {token}"))]).await.unwrap_err(),
        403
    );
    assert_eq!(scene.backend.hits(), 0);

    json(&allowed).header("mcp-method", "tools/call").header("mcp-name", "=?base64?YWRk?=").await.expect(200);
    json(&allowed.replace("\"secret-argument\"", &("[".repeat(500_000) + &"]".repeat(500_000)))).await.expect(200);
    json(r#"{"jsonrpc":"2.0","id":1,"result":{}}"#).await.expect(200);
}

#[tokio::test]
async fn a_list_is_filtered_in_json_and_in_a_stream_that_passes_at_once_and_closes_on_revocation() {
    const LIST: &str =
        r#"{"id":1,"result":{"tools":[{"name":"add","n":1.10},{"name":"delete_note"}],"cacheScope":"public"}}"#;
    const SHOWN: &str = r#"{"id":1,"result":{"tools":[{"name":"add","n":1.10}],"cacheScope":"private"}}"#;
    let (feed, body) = channel();
    let body = Arc::new(Mutex::new(Some(body)));
    let backend = Backend::with(move |request| {
        let (kind, body) = if request.method() == "GET" {
            ("text/event-stream", body.lock().take().unwrap())
        } else {
            ("application/json", full(LIST))
        };
        async move { http::Response::builder().header("content-type", kind).body(body).unwrap() }
    });
    let scene = Scene::before(backend.await, Gateway::unconfigured(), "", "").await;
    let (agent, tokens) = scene.agent().await;
    let (token, list) = (tokens.string("access_token"), json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/list" }));
    assert_eq!(scene.post("/mcp").bearer(&token).header("accept-encoding", "gzip").json(&list).await.text(), SHOWN);
    assert_eq!(scene.backend.last().header("accept-encoding"), None);

    let mut stream = scene.get("/mcp").bearer(&token).stream().await.unwrap();
    for (sent, shown) in [
        (": ping\n".to_owned(), ": ping\n".to_owned()),
        (format!("data: {LIST}\r\n\r\n"), format!("data: {SHOWN}\n\n")),
    ] {
        feed.data(sent).await;
        assert_eq!(soon("an event", stream.chunk()).await.unwrap().unwrap(), shown);
    }
    agent.post("revoke", &[("token", &tokens.string("refresh_token"))], &[]).await.expect(200);
    assert!(soon("the stream's end", stream.chunk()).await.is_err());
}

#[tokio::test]
async fn check_refuses_an_mcp_route_that_could_not_keep_its_promise() {
    for (keys, words) in [
        ("upstream = 'app'\nmcp = true\nallow = ['anyone']", "would open the MCP server to all"),
        ("upstream = 'app'\nmcp = true\npass_authorization = true", "must not get it"),
        ("upstream = 'app'\ntools = { '*' = 'a' }", "add `mcp = true`"),
        ("name = 'app2'\nmcp = true\ntools = { '*' = 'a' }", "does not see the body"),
    ] {
        let config = format!("{LOCAL}[upstreams.app]\nservers = ['builtin:whoami']\n[[routes]]\n{keys}");
        Gateway::new(&config).run(&["check"]).await.expect(2, words);
    }
}
